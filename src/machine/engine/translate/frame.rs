//! What translated code keeps where: in the host's registers, in the frame, and in a cell for each access.

use std::mem::offset_of;

use crate::address::PAGE_SIZE;
use crate::machine::cpu::coprocessor::Coprocessor;
use crate::machine::engine::host::asm::{Place, RBP, RBX, RCX, RDI, RDX, RSI, Reg};
use crate::machine::replay::{Carried, Ledger, Recent, Storage, Tags};

// `rax` holds the status flags, as `lahf` and `seto al` leave them. The three scratch registers need no REX prefix,
// so they can stand beside `ah`.

/// The guest's address, and then the host's for the same bytes.
pub const ADDRESS: Reg = RSI;
pub const ENTRY: Reg = RDI;
pub const TEMP: Reg = RBP;
pub const FRAME: Reg = Reg(15);

/// The host's register for each of the guest's. The others stay in the frame.
pub const HOMES: [Option<Reg>; 16] = {
    let mut homes = [None; 16];
    (homes[0], homes[1], homes[2], homes[3]) = (Some(Reg(8)), Some(RCX), Some(RDX), Some(RBX));
    (homes[4], homes[5], homes[6], homes[7]) = (Some(Reg(12)), Some(Reg(13)), Some(Reg(9)), Some(Reg(10)));
    (homes[8], homes[12]) = (Some(Reg(11)), Some(Reg(14)));
    homes
};

/// The place of a field of the frame.
macro_rules! field {
    ($($name:ident).+) => {
        $crate::machine::engine::host::asm::Place::at(super::frame::FRAME, std::mem::offset_of!(super::frame::Frame, $($name).+) as i32)
    };
}
pub(super) use field;

/// Where a general register of the guest lies.
pub fn home(number: usize) -> Place {
    HOMES[number].map_or_else(|| slot(number), Place::Reg)
}

/// Where it lies outside translated code.
pub fn slot(number: usize) -> Place {
    Place::at(FRAME, (offset_of!(Frame, regs) + 8 * number) as i32)
}

/// The entries in each of the frame's tables of pages.
pub const PAGES: usize = 1 << 16;

/// A page of memory that the TLB lets one kind of access through to.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Page {
    pub virt: u64,
    /// From a virtual address to the host's.
    pub distance: u64,
}

impl Page {
    /// An entry that fits no address that leads to it. Most are zeros, so that the host need not back them.
    pub fn none(index: usize) -> Page {
        // An access that starts in the last page may end in the first.
        let is_at_end = (index + 1) % PAGES <= 1;
        Page { virt: if is_at_end { u64::MAX } else { 0 }, distance: 0 }
    }

    /// Where in `Frame::pages` a table starts.
    pub fn table(user: bool, write: bool) -> usize {
        (2 * usize::from(user) + usize::from(write)) * PAGES
    }

    pub fn index(virt: u64) -> usize {
        (virt / u64::from(PAGE_SIZE)) as usize % PAGES
    }
}

/// A segment, of which the offsets below `end` need no further look.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Extent {
    pub base: u64,
    pub end: u64,
}

/// The bits of `Frame::usable` and `Frame::ready`.
pub const X87: u8 = 1;
pub const SSE: u8 = 2;
/// Only in `ready`: the host has the guest's MXCSR.
pub const MXCSR: u8 = 4;

/// The pinned page that the stack was last found in. Each distance leads from a virtual address to the host's.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct StackPage {
    pub virt: u64,
    /// All ones if there is none, and else 0.
    pub is_unknown: u64,
    pub distance: u64,
    /// From twice the address to its tag, and from four times the address to its origin.
    pub tags: u64,
    pub origins: u64,
}

/// The last load from a device's register. No device changes under translated code, so the same load gives the same.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Peek {
    /// Null if there has been none.
    pub cell: *const Cell,
    pub offset: u64,
    /// The alert bits, which it left as they were.
    pub alert: u64,
    pub value: u64,
}

/// The machine while translated code runs. What that code reads most comes first, where a displacement is one byte.
#[repr(C, align(64))]
pub struct Frame {
    /// The instructions that may still run, counted at the start of the current block.
    pub budget: i64,
    pub ledger: Ledger,
    pub stack: StackPage,
    /// Its `table` and `tags` are divided by the size of an element, and `table` goes by host address. `origins` is
    /// divided too, and is the distance from `tags`.
    pub storage: Storage,
    pub epoch: u64,
    /// `MARKED` four times.
    pub marks: u64,
    /// The same of `KEPT`.
    pub kept: u64,
    /// The time stamp at which the budget will be 0.
    pub time: u64,
    /// The host's address of the guest's memory.
    pub ram: usize,
    /// The host's stack pointer while no call is under way.
    pub bottom: usize,
    /// What an instruction with two accesses has read.
    pub carried: u64,
    /// The flags but for the status flags, and those of them that only the general path may change.
    pub control: u32,
    pub fixed: u32,
    /// The ring may not change IF.
    pub unprivileged: u8,
    /// It may not read the time stamp.
    pub timeless: u8,
    /// The parts of the coprocessor whose instructions can raise nothing, and the same once the host holds its state.
    pub usable: u8,
    pub ready: u8,
    pub regs: [u64; 16],
    pub peek: Peek,
    pub status: u64,
    pub segments: [Extent; 6],
    pub coprocessor: *mut Coprocessor,
    /// The address of the last x87 instruction.
    pub x87_ip: u64,
    /// The way out: an op for the general path, or else null and the next instruction's address.
    pub exit: *mut (),
    pub ip: u64,
    pub machine: *mut (),
    pub compute: usize,
    pub host_mxcsr: u32,
    /// What the host's coprocessor held on the way out.
    pub saved: Coprocessor,
    /// A cache of the TLB. A page that holds decoded code is never entered for writing.
    pub pages: [Page; 4 * PAGES],
}

/// What an access needs beyond its address and its observer's consent.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Proviso {
    None,
    Aligned,
    /// It reads a divisor, which must exceed a bound, if need be after adding one.
    Divisor,
    SignedDivisor,
    /// It reads the flags, and must leave the fixed ones.
    Flags,
    /// It reads the x87's control word, which must mask every exception.
    Masks,
}

/// Serves one instruction that has an access or another condition.
#[repr(C, align(32))]
pub struct Cell {
    pub passes: Tags,
    /// The same origin four times.
    pub origins: [u32; 4],
    pub context: u64,
    /// How much more often swift code has run it than the instruction before it in its stretch.
    pub gained: i64,
    /// What a write of eight bytes or more leaves.
    pub tags: Tags,
    /// The runs of careful code that the observer has not been told of.
    pub runs: u64,
    pub recent: Recent,
    /// Null unless its recipe has a `Carry`.
    pub carried: *mut Carried,
    pub helper: usize,
    pub op: *mut (),
    pub size: u32,
    /// The segment of each access, unless it is known to be flat.
    pub segments: [Option<u8>; 2],
    pub user: bool,
    /// Its read passes by the tags alone.
    pub repeats: bool,
    pub proviso: Proviso,
}

/// The place of a field of the cell at an address.
macro_rules! cell {
    ($address:expr, $name:ident) => {
        $crate::machine::engine::host::asm::Place::Near($address + std::mem::offset_of!(super::frame::Cell, $name))
    };
}
pub(super) use cell;

/// The same for a `Carried`.
macro_rules! carried {
    ($address:expr, $name:ident) => {
        $crate::machine::engine::host::asm::Place::Near(
            $address + std::mem::offset_of!($crate::machine::replay::Carried, $name),
        )
    };
}
pub(super) use carried;

/// The entries in a table of jumps.
pub const JUMPS: usize = 1 << 14;
pub const JUMP_HASH: u32 = 0x9e37_79b1;

/// For each hash of an address, the checked entry of a block that may lie there.
pub type Jumps = [usize; JUMPS];

pub fn jump_index(ip: u64) -> usize {
    ((ip as u32).wrapping_mul(JUMP_HASH) >> (32 - JUMPS.ilog2())) as usize
}
