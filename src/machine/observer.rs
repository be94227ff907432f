//! The narrow interface through which every engine feeds the one checker.
//!
//! The general path is [`Observer::step`]: the engine translates an instruction's memory operands,
//! and only when none faults shows them to the observer, before the instruction has any effect.
//!
//! The quick path is an option for an engine. When `alert() & interest(site) == 0` it may instead
//! call the one quick method that fits the instruction's shape, or none if the instruction touches
//! no memory and is no `sub esp`. A quick method that returns false has changed nothing, and the
//! engine must call `step`. One that returns true has done what `step` would have. Quick methods
//! take only accesses of 1, 2, 4 or 8 bytes to memory, within one page. On the stack, `size` is that
//! of a word: 4, or 8 in 64-bit code.

use iced_x86::Instruction;

use super::cpu::{Cpu, paging};
use super::ram::Ram;
use super::replay::{Carried, Learnt, Ledger, Recipe, Storage};
use crate::address::{PAGE_SIZE, Phys, Virt};

/// A look at the machine that has no effect on it.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub cpu: &'a Cpu,
    pub ram: &'a Ram,
    /// The number of instructions before the current one.
    pub instructions: u64,
}

impl View<'_> {
    /// Walks the page tables without permission checks, and sets no accessed bit.
    pub fn translate(&self, at: Virt) -> Option<Phys> {
        Some(paging::frame_of(self.cpu, self.ram, at)?.plus(at.low() % PAGE_SIZE))
    }

    /// Where each page-table entry lies that a walk reads, and its size. The last may be one that is not present.
    pub fn entries(&self, at: Virt) -> Vec<(Phys, u32)> {
        let mut entries = Vec::new();
        let _ = paging::walk_showing(self.cpu, self.ram, at, |place, size| entries.push((place, size)));
        entries
    }

    /// Reads memory through paging. False if part of it is unmapped or is no memory.
    pub fn read(&self, mut at: Virt, mut into: &mut [u8]) -> bool {
        while !into.is_empty() {
            let len = into.len().min(at.left_in_page() as usize);
            let Some(bytes) = self.translate(at).and_then(|phys| self.ram.get(phys, len as u32)) else {
                return false;
            };
            into[..len].copy_from_slice(bytes);
            (at, into) = (at.plus(len as u32), &mut into[len..]);
        }
        true
    }

    pub fn read_u32(&self, at: Virt) -> Option<u32> {
        self.read_value(at, 4).map(|value| value as u32)
    }

    /// A little-endian value of at most 8 bytes.
    pub fn read_value(&self, at: Virt, size: u32) -> Option<u64> {
        if at.left_in_page() >= 8
            && let Some(&bytes) = self.ram.get(self.translate(at)?, 8).and_then(<[u8]>::first_chunk)
        {
            return Some(u64::from_le_bytes(bytes) & u64::MAX.checked_shr(64 - 8 * size).unwrap_or(0));
        }
        let mut bytes = [0; 8];
        self.read(at, &mut bytes[..size as usize]).then(|| u64::from_le_bytes(bytes))
    }
}

/// A decoded instruction and where it lies. `instruction.ip()` is the offset in the code segment.
pub struct Code<'a> {
    pub instruction: &'a Instruction,
    pub pc: Virt,
    pub phys: Phys,
    /// It is 32-bit or 64-bit code in protected mode, in a ring other than 3.
    pub kernel: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
    /// A read, and then a write of the same bytes.
    Modify,
}

/// One memory operand. Bytes at or beyond [`Ram::size`] belong to a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub direction: Direction,
    pub virt: Virt,
    pub phys: Phys,
    /// The start of the second page, if the access crosses into one.
    pub next_page: Phys,
    pub size: u32,
}

impl Access {
    /// Where the byte at `index` lies.
    #[inline]
    pub fn byte(&self, index: u32) -> Phys {
        match index.checked_sub(self.virt.left_in_page()) {
            Some(over) => self.next_page.plus(over),
            None => self.phys.plus(index),
        }
    }
}

/// Iterations of `rep movs` or `rep stos` that stay within one page of memory on each side.
///
/// No iteration reads what an earlier one wrote, so a copy has the effect of `memmove`.
#[derive(Clone, Copy, Debug)]
pub struct Repeat {
    /// The lowest address read; none for `stos`.
    pub from: Option<(Virt, Phys)>,
    /// The lowest address written.
    pub to: (Virt, Phys),
    /// The bytes moved by one iteration.
    pub unit: u32,
    pub count: u32,
    /// The direction flag is set, so the highest element goes first.
    pub downward: bool,
}

/// Something that happened outside an instruction's operands. It is reported after the fact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// An interrupt, an exception, `int n`, a call gate, `sysenter` or `syscall` has entered its handler.
    /// The frame came first, as `ProcessorWrite`s.
    Entered { vector: Option<u8>, from_pc: Virt, from_sp: Virt, from_kernel: bool },
    /// `iret`, a far return, `sysexit` or `sysret`, which began with this stack pointer, has finished.
    Returned { from_pc: Virt, from_sp: Virt },
    /// A task switch has replaced all registers.
    TaskSwitched,
    /// The processor wrote a stack frame or a task state. Accessed, dirty and busy bits are not reported.
    ProcessorWrite { phys: Phys, len: u32 },
    /// The loader, the firmware, a device or a debugger wrote memory.
    ExternalWrite { phys: Phys, len: u32 },
    /// A device read memory by DMA, because of the current instruction.
    ExternalRead { phys: Phys, len: u32 },
}

/// Watches every instruction and access of a machine.
pub trait Observer {
    /// What the observer keeps with a decoded instruction. An engine may bind an instruction many
    /// times, ahead of its execution, or without ever executing it.
    type Site;

    /// The alert bits that no quick method sets, and that do not last. Translated code does not run under them.
    const PASSING: u64 = 0;
    /// The alert bits under which no quick method accepts a site that has an interest in them.
    const GRAVE: u64 = 0;

    fn bind(&mut self, code: &Code, view: &View) -> Self::Site;

    /// Takes the counts that the quick path left in a site, and the runs that translated code has `replayed`. Due before
    /// a site is dropped.
    fn settle(&mut self, site: &mut Self::Site, replayed: u64);

    /// An instruction is about to run, and `view` shows the state before it.
    ///
    /// `accesses` holds its memory operand and its near-stack operand, reads before writes. The
    /// stack block of `pusha` and `popa` is one access. A string instruction comes once for each
    /// iteration that `repeat` does not cover, and with no access if its count is zero. What far
    /// transfers and interrupts do on the stack is not listed: see [`Event`].
    fn step(&mut self, site: &mut Self::Site, instruction: &Instruction, view: &View, accesses: &[Access]);

    /// These iterations are about to run. Every engine cuts a `rep` into the same pieces.
    fn repeat(&mut self, site: &mut Self::Site, view: &View, repeat: &Repeat);

    /// The current instruction raises an exception, which is about to be delivered. It may have had no `step`.
    /// A page fault has an address.
    fn faulting(&mut self, _view: &View, _address: Option<Virt>) {}

    fn event(&mut self, view: &View, event: Event);

    /// Asked once the instruction of a `step`, `repeat` or `event` has finished. True pauses the
    /// machine with `Stop::Observer`.
    fn finish(&mut self, view: &View) -> bool;

    /// What needs care at present. Any other method may change it.
    fn alert(&self) -> u64;

    /// The alert bits that keep this site off the quick path. Constant for a site.
    fn interest(site: &Self::Site) -> u64;

    /// An ordinary instruction that touches no memory, when `alert() & interest(site) != 0`.
    fn compute(&mut self, site: &mut Self::Site) -> bool;

    /// The instruction's one access is a read, of `value`. This includes `pop reg` and `leave`. It may
    /// also be of a device's register whose reading has no effect.
    fn load(&mut self, site: &mut Self::Site, at: Phys, size: u32, value: u64) -> bool;

    /// The instruction's one access is a write of `value`, but no push.
    fn store(&mut self, site: &mut Self::Site, at: Phys, size: u32, value: u64) -> bool;

    /// The instruction's one access reads `value` and writes the same bytes.
    fn modify(&mut self, site: &mut Self::Site, at: Phys, size: u32, value: u64) -> bool;

    /// A push of `value`, from a register, an immediate or the flags. `sp` is the new stack pointer.
    fn push(&mut self, site: &mut Self::Site, sp: Virt, at: Phys, size: u32, value: u64) -> bool;

    /// A push of `value`, read from memory.
    fn push_memory(&mut self, site: &mut Self::Site, from: Phys, value: u64, sp: Virt, at: Phys, size: u32) -> bool;

    /// A near call, direct or through a register.
    fn call(&mut self, site: &mut Self::Site, sp: Virt, at: Phys, size: u32) -> bool;

    /// A near return. `sp` is the old stack pointer.
    fn ret(&mut self, site: &mut Self::Site, sp: Virt, at: Phys, size: u32) -> bool;

    /// `sub esp, len` with an immediate `len > 0`, where the new space, from `at`, is within a page.
    fn grow(&mut self, site: &mut Self::Site, sp: Virt, at: Phys, len: u32) -> bool;

    /// A `movs` without `rep`.
    fn copy(&mut self, site: &mut Self::Site, from: Phys, to: Phys, size: u32) -> bool;

    // Only translated code uses the rest. See [`super::replay`].

    /// A near call to `value`, read from memory.
    fn call_memory(&mut self, site: &mut Self::Site, from: Phys, value: u64, sp: Virt, at: Phys, size: u32) -> bool;

    /// An x87, MMX or SSE instruction reads `value`, of up to 16 bytes. It sees to `Lanes` itself.
    fn load_coprocessor(&mut self, site: &mut Self::Site, at: Phys, value: &[u8]) -> bool;

    /// Such an instruction writes up to 16 bytes.
    fn store_coprocessor(&mut self, site: &mut Self::Site, at: Phys, size: u32) -> bool;

    /// `is_growth` says that the instruction is one for `grow`.
    fn recipe(&self, _site: &Self::Site, _is_growth: bool) -> Recipe {
        Recipe::default()
    }

    /// Due again after each of the site's quick methods.
    fn learnt(&self, _site: &Self::Site) -> Learnt {
        Learnt::default()
    }

    /// The outcome of the last quick method, if that was of its site's `Carry`.
    fn take_carried(&mut self) -> Option<&Carried> {
        None
    }

    /// It holds until the observer itself moves, or `Ledger::moves` changes.
    fn storage(&mut self) -> Storage {
        Storage::default()
    }

    /// It holds until any other method is called, before which `take_back` is due.
    fn lend(&mut self) -> Ledger {
        Ledger { alert: self.alert(), ..Ledger::default() }
    }

    fn take_back(&mut self, _ledger: &Ledger) {}
}
