//! What translated code calls when it cannot replay an outcome: the observer's quick methods, as a handler would.
//!
//! A helper also refills the frame's cache of pages, and brings the cell up to date. It may run with the guest's x87
//! and SSE control state, so it must do no floating-point arithmetic, and the quick methods do none.

use std::ptr::{NonNull, null_mut};

use super::frame::{Cell, Frame, Page, Peek, Proviso};
use super::sort::Touch;
use crate::address::{PAGE_SIZE, Phys, Virt};
use crate::machine::Machine;
use crate::machine::cpu::coprocessor::X87_MASKS;
use crate::machine::cpu::mask_of;
use crate::machine::cpu::paging::Intent;
use crate::machine::cpu::tlb::Right;
use crate::machine::engine::blocks::Op;
use crate::machine::observer::Observer;
use crate::machine::replay::{CHUNK, Storage};

/// Takes a cell, the offset of the first access, a second offset or a value, and the frame. It gives the host's address
/// of the last access, or null for a refusal.
type Helper = unsafe extern "C" fn(*mut Cell, u64, u64, *mut Frame) -> *mut u8;

/// The helper for an instruction. Each common size has its own, in which the quick method is specialised.
pub fn helper<O: Observer>(touch: Touch, size: u32) -> usize {
    macro_rules! choose {
        ($($touch:ident: $($size:literal)|+),+) => {
            match (touch, size) {
                $($((Touch::$touch, $size) => ask::<O, { Touch::$touch as u8 }, $size> as Helper,)+)+
                (Touch::Grow, _) => ask::<O, { Touch::Grow as u8 }, 0>,
                (Touch::LoadCoprocessor, _) => ask::<O, { Touch::LoadCoprocessor as u8 }, 0>,
                (Touch::StoreCoprocessor, _) => ask::<O, { Touch::StoreCoprocessor as u8 }, 0>,
                _ => ask::<O, { Touch::None as u8 }, 0>,
            }
        };
    }
    let helper = choose!(Load: 1 | 2 | 4 | 8, Store: 1 | 2 | 4 | 8, Modify: 1 | 2 | 4 | 8, Copy: 1 | 2 | 4 | 8,
        Push: 4 | 8, PushMemory: 4 | 8, Call: 4 | 8, CallMemory: 4 | 8, Return: 4 | 8);
    helper as usize
}

/// # Safety
/// Only translated code may call it, with its own cell and frame. The machine is not borrowed while that runs.
unsafe extern "C" fn ask<O: Observer, const TOUCH: u8, const SIZE: u32>(
    cell: *mut Cell,
    offset: u64,
    extra: u64,
    frame: *mut Frame,
) -> *mut u8 {
    // SAFETY: see above. Code runs only while its ops are live, and an instruction has a site.
    let (cell, frame, machine, op) = unsafe {
        (&mut *cell, &mut *frame, &mut *(*frame).machine.cast::<Machine<O>>(), &mut *(*cell).op.cast::<Op<O>>())
    };
    op.count_detour(0);
    let size = if SIZE == 0 { cell.size } else { SIZE };
    let mut answer = None;
    if let Some(site) = op.site.as_mut().filter(|_| frame.ledger.alert & op.interest == 0) {
        machine.observer.take_back(&frame.ledger);
        answer = Asking { machine, frame, cell, size }.ask::<TOUCH>(site, offset, extra);
        // SAFETY: a cell's `Carried` lies in the space too.
        if let Some((own, new)) = unsafe { cell.carried.as_mut() }.zip(machine.observer.take_carried()) {
            *own = *new;
        }
        frame.borrow_ledger(&mut machine.observer);
        cell.learn(&machine.observer, site);
    }
    answer.map_or_else(|| frame.refuse(cell.op), |address| address as *mut u8)
}

/// # Safety
/// As for `ask`.
pub unsafe extern "C" fn compute<O: Observer>(op: NonNull<Op<O>>, _: u64, _: u64, frame: *mut Frame) -> *mut u8 {
    // SAFETY: see `ask`.
    unsafe { (*op.as_ptr()).count_detour(0) };
    // SAFETY: the same.
    let (frame, machine, site) =
        unsafe { (&mut *frame, &mut *(*frame).machine.cast::<Machine<O>>(), &mut (*op.as_ptr()).site) };
    machine.observer.take_back(&frame.ledger);
    let done = site.as_mut().is_some_and(|site| machine.observer.compute(site));
    frame.ledger.alert = machine.observer.alert();
    if done { op.as_ptr().cast() } else { frame.refuse(op.as_ptr().cast()) }
}

impl Frame {
    fn refuse(&mut self, op: *mut ()) -> *mut u8 {
        self.exit = op;
        null_mut()
    }

    #[inline(always)]
    pub fn borrow_ledger(&mut self, observer: &mut impl Observer) {
        let ledger = observer.lend();
        if std::mem::replace(&mut self.ledger, ledger).moves != ledger.moves {
            self.stack.is_unknown = u64::MAX;
            self.borrow_storage(observer);
        }
    }

    pub fn borrow_storage(&mut self, observer: &mut impl Observer) {
        let storage = observer.storage();
        let table = (storage.table / size_of::<u32>()).wrapping_sub(self.ram / CHUNK as usize);
        let (tags, origins) = (storage.tags / size_of::<u16>(), storage.origins / size_of::<u32>());
        self.storage = Storage { table, tags, origins: origins.wrapping_sub(tags), ..storage };
    }
}

impl Cell {
    #[inline(always)]
    pub fn learn<O: Observer>(&mut self, observer: &O, site: &O::Site) {
        let learnt = observer.learnt(site);
        (self.passes, self.context, self.origins) = (learnt.passes, learnt.context, [learnt.origin; 4]);
    }
}

struct Asking<'a, O: Observer> {
    machine: &'a mut Machine<O>,
    frame: &'a mut Frame,
    cell: &'a Cell,
    size: u32,
}

impl<O: Observer> Asking<'_, O> {
    #[inline(always)]
    fn ask<const TOUCH: u8>(&mut self, site: &mut O::Site, offset: u64, extra: u64) -> Option<usize> {
        let (is, size) = (|touch: Touch| TOUCH == touch as u8, self.size);
        let has_two = is(Touch::PushMemory) || is(Touch::CallMemory) || is(Touch::Copy);
        let reads = has_two || is(Touch::Load) || is(Touch::LoadCoprocessor) || is(Touch::Return) || is(Touch::Grow);
        let linear = self.linear(0, offset)?;
        // New stack space is no access, so it must leave the TLB as it is.
        let Some(first) = self.find(linear, !reads, !is(Touch::Grow)) else {
            return if is(Touch::Load) { self.peek(site, offset, linear) } else { None };
        };
        let last = if has_two { self.find(self.linear(1, extra)?, true, true)? } else { first };
        let value = if has_two || is(Touch::Load) || is(Touch::Modify) || size == 2 { self.value(first) } else { 0 };
        if has_two {
            self.frame.carried = value;
        }
        if !self.proviso_holds(linear, value, extra) {
            return None;
        }
        let observer = &mut self.machine.observer;
        let accepted = match () {
            _ if is(Touch::Load) => observer.load(site, first, size, value),
            _ if is(Touch::Store) => observer.store(site, first, size, extra),
            _ if is(Touch::Modify) => observer.modify(site, first, size, value),
            _ if is(Touch::Push) => observer.push(site, Virt(offset), first, size, extra),
            _ if is(Touch::PushMemory) => observer.push_memory(site, first, value, Virt(extra), last, size),
            _ if is(Touch::Call) => observer.call(site, Virt(offset), first, size),
            _ if is(Touch::CallMemory) => observer.call_memory(site, first, value, Virt(extra), last, size),
            _ if is(Touch::Return) => observer.ret(site, Virt(offset), first, size),
            _ if is(Touch::Grow) => observer.grow(site, Virt(offset), first, size),
            _ if is(Touch::Copy) => observer.copy(site, first, last, size),
            _ if is(Touch::LoadCoprocessor) => {
                observer.load_coprocessor(site, first, self.machine.ram.get(first, size)?)
            }
            _ if is(Touch::StoreCoprocessor) => observer.store_coprocessor(site, first, size),
            _ => false,
        };
        accepted.then_some(self.frame.ram + last.0 as usize)
    }

    /// The linear address of the first or the second access, if it is in its segment and in one page.
    #[inline(always)]
    fn linear(&self, which: usize, offset: u64) -> Option<Virt> {
        let cpu = &self.machine.cpu;
        let linear = match self.cell.segments[which].map(usize::from) {
            None => Virt(offset),
            Some(register) => (cpu.runs_64_bits() || cpu.segments[register].contains(offset as u32, self.size))
                .then(|| cpu.address_in(register, offset))?,
        };
        (linear.offset_in_page() + self.size <= PAGE_SIZE).then_some(linear)
    }

    /// Where the bytes lie, if they are memory that the access may reach and, for a write, no code.
    #[inline(always)]
    fn find(&mut self, at: Virt, write: bool, may_walk: bool) -> Option<Phys> {
        let page = self.frame.pages[Page::table(self.cell.user, write) + Page::index(at.0)];
        match page.virt == at.0 - u64::from(at.offset_in_page()) {
            true => Some(Phys(at.0.wrapping_add(page.distance) - self.frame.ram as u64)),
            false => self.find_through_tlb(at, write, may_walk),
        }
    }

    #[inline(never)]
    fn find_through_tlb(&mut self, at: Virt, write: bool, may_walk: bool) -> Option<Phys> {
        let (machine, user, intent) =
            (&mut *self.machine, self.cell.user, if write { Intent::Write } else { Intent::Read });
        if may_walk && machine.internals.tlb.lacks(at) {
            machine.processor().fill_tlb_quietly(at, intent);
        }
        let phys = machine.internals.tlb.lookup(at, Right::to(intent, user).in_memory())?;
        let code = &machine.internals.code;
        if write && code.has_code_in_page(phys) {
            return (!code.is_near_code(phys) && !code.is_near_code(phys.plus(self.size - 1))).then_some(phys);
        }
        let index = Page::table(user, write) + Page::index(at.0);
        if self.frame.pages[index].virt == Page::none(index).virt {
            machine.runner.translator.cached.push(index as u32);
        }
        let distance = (self.frame.ram as u64 + phys.0).wrapping_sub(at.0);
        self.frame.pages[index] = Page { virt: at.0 - u64::from(at.offset_in_page()), distance };
        Some(phys)
    }

    #[inline(always)]
    fn value(&self, at: Phys) -> u64 {
        let mut bytes = [0; 8];
        if let Some((to, from)) = bytes.get_mut(..self.size as usize).zip(self.machine.ram.get(at, self.size)) {
            to.copy_from_slice(from);
        }
        u64::from_le_bytes(bytes)
    }

    #[inline(always)]
    fn proviso_holds(&self, at: Virt, value: u64, bound: u64) -> bool {
        match self.cell.proviso {
            Proviso::None => true,
            Proviso::Aligned => at.0.is_multiple_of(16),
            Proviso::Divisor => value > bound,
            Proviso::SignedDivisor => value.wrapping_add(1) & mask_of(self.size) > bound,
            Proviso::Flags => (value as u32 ^ self.frame.control) & self.frame.fixed == 0,
            Proviso::Masks => value as u16 & X87_MASKS == X87_MASKS,
        }
    }

    /// A load of a device's register whose reading has no effect. The instruction finds its value in the frame.
    #[inline(never)]
    fn peek(&mut self, site: &mut O::Site, offset: u64, at: Virt) -> Option<usize> {
        let phys = self.machine.internals.tlb.lookup(at, Right::to(Intent::Read, self.cell.user))?;
        let is_simple = self.size <= 4 && self.cell.proviso == Proviso::None;
        let value = is_simple.then(|| self.machine.board.mmio_peek(phys, self.size as u8))??.into();
        let (observer, alert) = (&mut self.machine.observer, self.frame.ledger.alert);
        observer.load(site, phys, self.size, value).then_some(())?;
        let repeats = self.cell.repeats && observer.alert() == alert && observer.take_carried().is_none();
        self.frame.peek = Peek { cell: if repeats { self.cell } else { std::ptr::null() }, offset, alert, value };
        Some(&raw const self.frame.peek.value as usize)
    }
}
