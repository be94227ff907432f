//! Translates hot blocks into code for an x86-64 host.
//!
//! That code keeps the guest's registers in the host's and runs the guest's own instructions. Before each access it
//! finds the page and replays the observer's outcome, or else asks the observer's quick method. Like a handler, it
//! changes nothing on anything unusual, and leaves the instruction to the general path.
//!
//! Only the general path changes mappings, modes and code, and it never runs under translated code. So a page of code
//! is checked when it is entered through the table of jumps, and never within itself or on a return.

mod access;
mod batch;
mod block;
mod carry;
mod conditions;
mod effect;
mod emitter;
mod find;
mod frame;
mod gates;
mod helpers;
mod rewrite;
mod sort;
mod stretch;
mod transfer;

use std::io;
use std::ptr::NonNull;

use rustc_hash::FxHashMap;

use super::blocks::{Context, Op};
use super::host::asm::Asm;
use super::host::space::Space;
use super::host::{self};
use crate::address::Phys;
use crate::machine::Machine;
use crate::machine::cpu::flags::{CONTROL, IF};
use crate::machine::cpu::{CR0_EM, CR0_TS, CR4_OSFXSR, CR4_TSD, CYCLES_PER_TICK, Cpu, FS};
use crate::machine::observer::Observer;
use crate::machine::replay::{KEPT, MARKED};
use frame::{Cell, Extent, Frame, Jumps, PAGES, Page, SSE, X87, jump_index};
use gates::Gates;

/// A block is translated when it starts for this time. Translating it costs about as much as so many runs.
const USUAL_PATIENCE: u16 = 64;
/// The most instructions between returns to the run loop. Each may be a call, and take a word of the host's stack.
const SLICE: u64 = 1 << 14;
/// The room for code and for its data. When either is full, all blocks are dropped.
const CODE_SIZE: usize = if cfg!(test) { 3 << 20 } else { 192 << 20 };
const DATA_SIZE: usize = size_of::<Frame>().next_multiple_of(1 << 20) + if cfg!(test) { 3 << 20 } else { 64 << 20 };
/// More than a batch takes of either.
const BATCH_SIZE: usize = 2 << 20;

/// What an op keeps of its translation.
pub struct Translated {
    entry: usize,
    /// The entry that checks the address and the page, if the op starts its block.
    outer: Option<NonNull<u8>>,
    page: NonNull<Guard>,
    cell: Option<NonNull<Cell>>,
    /// Its code only leaves it to the general path.
    stops: bool,
    starts_stretch: bool,
    /// Each time that swift code passes it is a run.
    counts: bool,
}

impl Translated {
    /// The runs that translated code has replayed since the last call. It is due for each op of a block in turn, with
    /// `passes` handed on.
    pub fn take_runs(&mut self, passes: &mut i64) -> u64 {
        if self.starts_stretch {
            *passes = 0;
        }
        // SAFETY: the space outlasts every op that points into it, and no code runs now.
        let Some(cell) = self.cell.map(|mut cell| unsafe { cell.as_mut() }) else { return 0 };
        *passes += std::mem::take(&mut cell.gained);
        std::mem::take(&mut cell.runs) + if self.counts { *passes as u64 } else { 0 }
    }
}

/// Stands for a page of code at one address and in one context.
#[repr(C)]
struct Guard {
    /// The last epoch of the TLB in which the page was found there, or 0 once its blocks have been dropped.
    epoch: u64,
    jumps: NonNull<Jumps>,
}

pub struct Translator {
    /// None if nothing is to be translated.
    patience: Option<u16>,
    /// Made for the first hot block.
    started: Option<Started>,
    /// The entries of `Frame::pages` that are in use, and the count of code pages for which they hold.
    cached: Vec<u32>,
    code_pages: u64,
}

struct Started {
    space: Space,
    frame: NonNull<Frame>,
    gates: Gates<usize>,
    jumps: FxHashMap<Context, NonNull<Jumps>>,
    /// By the number of the physical page, then by context and by the offset of the page in the code segment.
    guards: FxHashMap<u32, FxHashMap<(Context, u64), NonNull<Guard>>>,
}

impl Translator {
    /// `TYSEM_TRANSLATE_AFTER` is for tests and for finding faults. It takes a number of runs, or `never`.
    pub fn new(wanted: bool) -> Result<Self, String> {
        let patience = match std::env::var("TYSEM_TRANSLATE_AFTER").as_deref() {
            Err(_) => Some(USUAL_PATIENCE),
            Ok("never") => None,
            Ok(text) => Some(text.parse().ok().filter(|&runs| runs > 0).ok_or_else(|| {
                format!("TYSEM_TRANSLATE_AFTER is `{text}`, but must be `never` or a number from 1 to {}", u16::MAX)
            })?),
        };
        Ok(Self::with_patience(patience.filter(|_| wanted)))
    }

    pub fn with_patience(patience: Option<u16>) -> Self {
        Self { patience: patience.filter(|_| host::is_supported()), started: None, cached: Vec::new(), code_pages: 0 }
    }

    /// What `Op::patience` starts as.
    pub fn patience(&self) -> u16 {
        self.patience.unwrap_or(u16::MAX)
    }

    /// The blocks of the physical page with this number are being dropped.
    pub fn drop_page(&mut self, page: u32) {
        for mut guard in
            self.started.as_mut().and_then(|started| started.guards.remove(&page)).unwrap_or_default().into_values()
        {
            // SAFETY: the guard lies in the space, and no code runs now.
            unsafe { guard.as_mut().epoch = 0 };
        }
    }
}

impl Started {
    fn new() -> io::Result<Self> {
        let mut space = Space::new(CODE_SIZE, DATA_SIZE)?;
        let mut asm = Asm::new(space.next_code());
        let gates = gates::emit(&mut asm);
        space.add_code(&asm.finish())?;
        let mut frame = space.allocate::<Frame>();
        // SAFETY: zeros are a valid frame.
        let Frame { pages, marks, kept, stack, .. } = unsafe { frame.as_mut() };
        for index in (0..pages.len()).step_by(PAGES).flat_map(|first| [first, first + PAGES - 1]) {
            pages[index] = Page::none(index);
        }
        [*marks, *kept] = [MARKED, KEPT].map(|bit| u64::from(bit) * 0x0001_0001_0001_0001);
        stack.is_unknown = u64::MAX;
        Ok(Self { space, frame, gates, jumps: FxHashMap::default(), guards: FxHashMap::default() })
    }
}

/// One by one, as a wide load would have to wait for the stores that have just written them.
#[inline(always)]
fn copy_registers(to: &mut [u64; 16], from: &[u64; 16]) {
    // SAFETY: it reads through a reference.
    to.iter_mut().zip(from).for_each(|(to, from)| *to = unsafe { std::ptr::read_volatile(from) });
}

impl Frame {
    #[inline]
    fn load(&mut self, cpu: &mut Cpu, context: Context, interrupt_pending: bool) {
        copy_registers(&mut self.regs, &cpu.regs);
        (self.status, self.control) = (host::pack_flags(cpu.status), cpu.control_flags);
        let unprivileged = cpu.cpl() > cpu.iopl();
        (self.unprivileged, self.timeless) = (unprivileged.into(), (cpu.cpl() != 0 && cpu.cr4 & CR4_TSD != 0).into());
        self.fixed = if unprivileged || interrupt_pending { CONTROL } else { CONTROL & !IF };
        let first = if context.mode.flat_data() { FS } else { 0 };
        for (extent, segment) in self.segments.iter_mut().zip(&cpu.segments).skip(first) {
            let end = if segment.contains(0, 1) { u64::from(segment.limit) + 1 } else { 0 };
            *extent = Extent { base: segment.base, end };
        }
        self.usable = match cpu.cr0 & (CR0_EM | CR0_TS) == 0 && cpu.coprocessor.masks_everything() {
            true if cpu.cr4 & CR4_OSFXSR != 0 => X87 | SSE,
            true => X87,
            false => 0,
        };
        self.peek.cell = std::ptr::null();
        (self.ready, self.x87_ip, self.coprocessor) = (0, cpu.coprocessor.ip, &raw mut cpu.coprocessor);
    }

    #[inline]
    fn unload(&self, cpu: &mut Cpu) {
        copy_registers(&mut cpu.regs, &self.regs);
        (cpu.status, cpu.control_flags) = (host::unpack_flags(self.status), self.control);
        if self.ready & X87 != 0 {
            cpu.coprocessor.adopt(&self.saved, self.x87_ip);
        }
    }
}

impl<O: Observer> Machine<O> {
    /// Like `run_quickly`, for an op whose patience has run out. It translates the op's block if that is still to do.
    #[inline]
    pub(super) fn run_translated(
        &mut self,
        op: NonNull<Op<O>>,
        context: Context,
        limit: u64,
    ) -> Option<NonNull<Op<O>>> {
        // SAFETY: `op` is live, as is every op that translated code leaves with.
        let Op { translated, through, interest, .. } = unsafe { op.as_ref() };
        let (Some(translated), Some(started)) = (translated, &self.runner.translator.started) else {
            self.translate(op, context);
            return None;
        };
        // SAFETY: as above.
        let room = unsafe { op.as_ref() }.room(limit - self.runner.instructions);
        let would_stop = translated.stops || self.observer.alert() & (O::PASSING | O::GRAVE & interest) != 0;
        let Some(room) = room.filter(|_| !would_stop) else { return Some(op) };
        let (room, epoch, enter, frame) =
            (room.min(SLICE) as i64, self.internals.tlb.epoch(), started.gates.enter, started.frame);
        // SAFETY: the frame, the guard and its table lie in the space, and nothing else refers to them now. The code
        // reaches only those, cells, the shadow, the coprocessor's state and the guest's memory.
        unsafe {
            self.prepare_frame(&mut *frame.as_ptr(), context);
            // The op has just been reached through the present mappings.
            let guard = &mut *translated.page.as_ptr();
            guard.epoch = epoch;
            if let Some(outer) = translated.outer {
                guard.jumps.as_mut()[jump_index(self.cpu.ip)] = outer.as_ptr() as usize;
            }
            (*frame.as_ptr()).budget = room + i64::from(through - 1);
            (*frame.as_ptr()).time = self.processor().time_stamp().wrapping_add(room as u64 * CYCLES_PER_TICK);
            (*frame.as_ptr()).machine = std::ptr::from_mut(self).cast();
            std::mem::transmute::<usize, unsafe extern "C" fn(NonNull<Frame>, usize)>(enter)(frame, translated.entry);

            let frame = frame.as_ref();
            frame.unload(&mut self.cpu);
            self.observer.take_back(&frame.ledger);
            let exit = NonNull::new(frame.exit.cast::<Op<O>>());
            let (ip, done) = match exit.map(|op| op.as_ref()) {
                Some(&Op { through, ip, .. }) => (ip, through - 1),
                _ => (frame.ip, 0),
            };
            self.cpu.ip = ip;
            self.runner.instructions += (room - frame.budget + i64::from(done)) as u64;
            exit
        }
    }

    #[inline]
    fn prepare_frame(&mut self, frame: &mut Frame, context: Context) {
        let (translator, epoch) = (&mut self.runner.translator, self.internals.tlb.epoch());
        let code_pages = self.internals.code.pages_ever();
        if (frame.epoch, translator.code_pages) != (epoch, code_pages) {
            translator.cached.drain(..).for_each(|index| frame.pages[index as usize] = Page::none(index as usize));
            (frame.epoch, translator.code_pages, frame.stack.is_unknown) = (epoch, code_pages, u64::MAX);
        }
        frame.compute = helpers::compute::<O> as *const () as usize;
        frame.ram = self.ram.get_mut(Phys(0), 0).map_or(0, |memory| memory.as_mut_ptr() as usize);
        frame.borrow_ledger(&mut self.observer);
        frame.borrow_storage(&mut self.observer);
        frame.load(&mut self.cpu, context, self.board.interrupt_pending());
    }
}
