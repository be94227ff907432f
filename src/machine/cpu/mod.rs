//! The processor: its architectural state, and all of its behaviour that both engines share.
//!
//! An engine computes ordinary instructions. Paging, segments, interrupts, tasks, string instructions
//! and system instructions are here, as methods of `Processor`.

pub(super) mod code_map;
mod control;
pub mod coprocessor;
mod cpuid;
pub(super) mod decode;
pub(super) mod fault;
pub mod flags;
pub mod inspect;
pub(super) mod interrupt;
mod model;
pub(super) mod operands;
pub(super) mod paging;
mod ports;
pub(super) mod processor;
mod segment;
mod strings;
mod system;
mod system_call;
mod task;
pub(super) mod tlb;
mod transfer;

use crate::address::Virt;
pub use control::CYCLES_PER_TICK;
use control::ModelRegisters;
use flags::Status;
pub use model::Model;
pub use segment::Segment;

pub const EAX: usize = 0;
pub const ECX: usize = 1;
pub const EDX: usize = 2;
pub const EBX: usize = 3;
pub const ESP: usize = 4;
pub const EBP: usize = 5;
pub const ESI: usize = 6;
pub const EDI: usize = 7;
pub const R11: usize = 11;
/// How many general registers there are. Only 64-bit code can name the upper eight.
pub const REGISTERS: usize = 16;

pub const ES: usize = 0;
pub const CS: usize = 1;
pub const SS: usize = 2;
pub const DS: usize = 3;
pub const FS: usize = 4;
pub const GS: usize = 5;

pub const CR0_PE: u32 = 1 << 0;
pub const CR0_MP: u32 = 1 << 1;
pub const CR0_EM: u32 = 1 << 2;
pub const CR0_TS: u32 = 1 << 3;
pub const CR0_ET: u32 = 1 << 4;
pub const CR0_WP: u32 = 1 << 16;
pub const CR0_PG: u32 = 1 << 31;

pub const CR4_TSD: u32 = 1 << 2;
pub const CR4_DE: u32 = 1 << 3;
pub const CR4_PSE: u32 = 1 << 4;
pub const CR4_PAE: u32 = 1 << 5;
pub const CR4_OSFXSR: u32 = 1 << 9;
pub const CR4_FSGSBASE: u32 = 1 << 16;
pub const CR4_SMEP: u32 = 1 << 20;

/// The bits of DR6 and DR7 that always read as 1.
const DR6_ONES: u64 = 0xffff_0ff0;
const DR7_ONES: u64 = 1 << 10;

/// The ring of user programs.
pub const USER_RING: u8 = 3;

/// The register that locates the GDT or the IDT.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Table {
    pub base: u64,
    pub limit: u16,
}

/// The one copy of the architectural state.
#[derive(Clone, Debug, Default)]
pub struct Cpu {
    /// The general registers, in encoding order. Outside 64-bit code the first eight have no upper halves.
    pub regs: [u64; REGISTERS],
    /// `eip` or `rip`.
    pub ip: u64,
    pub segments: [Segment; 6],
    pub cr0: u32,
    pub cr2: u64,
    pub cr3: u64,
    pub cr4: u32,
    pub gdt: Table,
    pub idt: Table,
    pub ldt: Segment,
    pub task: Segment,
    pub version: super::Version,
    pub model: Model,
    /// Where the host cannot run x87 and SSE instructions, Unicorn holds their registers instead.
    pub coprocessor: coprocessor::Coprocessor,
    pub(super) status: Status,
    /// EFLAGS without the six status flags.
    pub(super) control_flags: u32,
    pub(super) debug: [u64; 8],
    /// It waits in `hlt`.
    pub(super) halted: bool,
    /// It has taken an NMI, and no `iret` has run since.
    pub(super) blocks_nmi: bool,
    cpl: u8,
    msrs: ModelRegisters,
}

impl Cpu {
    /// Real mode with interrupts off, about to execute `cs:ip`.
    pub fn real_mode(cs: u16, ip: u16) -> Self {
        const INTERRUPT_VECTOR_TABLE: Table = Table { base: 0, limit: 0x3ff };
        let mut segments = [Segment::real(0, 0); 6];
        segments[CS] = Segment::real(cs, 0);
        Self {
            ip: ip.into(),
            segments,
            cr0: CR0_ET,
            idt: INTERRUPT_VECTOR_TABLE,
            debug: [0, 0, 0, 0, 0, 0, DR6_ONES, DR7_ONES],
            ..Self::default()
        }
    }

    #[inline]
    pub fn eflags(&self) -> u32 {
        self.control_flags | self.status.bits() | flags::ALWAYS_SET
    }

    pub fn set_eflags(&mut self, value: u32) {
        self.control_flags = value & flags::CONTROL;
        self.status = Status::from_bits(value);
    }

    #[cfg(test)]
    pub(super) fn assume_user_ring(&mut self) {
        self.cpl = USER_RING;
    }

    /// The current privilege level.
    #[inline]
    pub fn cpl(&self) -> u8 {
        self.cpl
    }

    /// The linear address of the next instruction.
    #[inline]
    pub fn pc(&self) -> Virt {
        self.address_in(CS, self.ip)
    }

    /// The lower half of a general register.
    #[inline]
    pub fn reg32(&self, register: usize) -> u32 {
        self.regs[register] as u32
    }

    /// Long mode is active: it runs 64-bit code, or older code in compatibility mode.
    #[inline]
    pub fn in_long_mode(&self) -> bool {
        self.msrs.in_long_mode()
    }

    #[inline]
    pub fn runs_64_bits(&self) -> bool {
        self.in_long_mode() && self.segments[CS].is_long()
    }

    /// The size of a pointer in the code that it runs, if that is no 16-bit code.
    #[inline]
    pub fn word(&self) -> u32 {
        if self.runs_64_bits() { 8 } else { 4 }
    }

    /// The linear address of an offset in a segment, whatever its limit. In 64-bit code only FS and GS have bases.
    #[inline]
    pub fn address_in(&self, segment: usize, offset: u64) -> Virt {
        let at = self.segments[segment].base.wrapping_add(offset);
        match self.runs_64_bits() {
            true => Virt(if segment < FS { offset } else { at }),
            false => Virt::from32(at as u32),
        }
    }

    /// The address `bytes` further on. Outside long mode it wraps at 4 GiB.
    #[inline]
    pub fn after(&self, at: Virt, bytes: u32) -> Virt {
        if self.in_long_mode() { at.plus(bytes) } else { at.plus32(bytes) }
    }

    /// It runs 32-bit or 64-bit protected-mode code in a ring other than 3.
    #[inline]
    pub fn in_kernel(&self) -> bool {
        self.uses_descriptors() && (self.segments[CS].is_big() || self.runs_64_bits()) && !self.in_user_ring()
    }

    #[inline]
    pub(super) fn in_user_ring(&self) -> bool {
        self.cpl == USER_RING
    }

    /// Whether any of these flags, which are no status flags, is set.
    #[inline]
    pub(super) fn flag(&self, mask: u32) -> bool {
        self.control_flags & mask != 0
    }

    #[inline]
    pub(super) fn iopl(&self) -> u8 {
        ((self.control_flags & flags::IOPL) >> flags::IOPL.trailing_zeros()) as u8
    }

    /// Protected mode proper: neither real nor virtual-8086 mode.
    #[inline]
    fn uses_descriptors(&self) -> bool {
        self.cr0 & CR0_PE != 0 && !self.flag(flags::VM)
    }

    /// Replaces the low bits of a register that `mask` selects. A write of 32 bits clears the upper half.
    #[inline]
    fn merge(&mut self, register: usize, mask: u64, value: u64) {
        let kept = if mask < mask_of(4) { self.regs[register] & !mask } else { 0 };
        self.regs[register] = kept | value & mask;
    }
}

/// The mask of a value of 1 to 8 bytes.
#[inline(always)]
pub const fn mask_of(size: u32) -> u64 {
    u64::MAX >> (64 - 8 * size)
}

/// Widens a signed value of 1 to 8 bytes.
#[inline(always)]
pub const fn sign_extend(value: u64, size: u32) -> i64 {
    let spare = 64 - 8 * size;
    (value << spare) as i64 >> spare
}
