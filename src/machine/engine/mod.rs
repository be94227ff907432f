//! The run loop. It keeps time, takes interrupts, and hands each instruction to the path that runs it.
//!
//! Both engines walk the same decoded blocks. `general` runs any one instruction with all checks, and
//! lets `unicorn` or `fast` compute an ordinary one. `fast` also runs whole blocks, for as long as
//! nothing unusual happens, and `translate` turns the hot ones into the host's code. `native` computes what
//! concerns the x87 and SSE, for both engines.

mod blocks;
mod debug;
mod fast;
mod fetch;
mod general;
mod host;
mod native;
#[cfg(test)]
mod tests;
mod translate;
mod unicorn;

use std::collections::VecDeque;
use std::ptr::NonNull;

use iced_x86::InstructionInfoFactory;

use super::cpu::fault::NMI;
use super::cpu::flags::IF;
use super::cpu::interrupt::TripleFault;
use super::cpu::processor::Processor;
use super::observer::{Event, Observer};
use super::{Engine, Machine, Stop};
use crate::address::{PAGE_SIZE, Phys};
use blocks::{Blocks, Context, Op};
use debug::Debugger;
pub use debug::Watchpoint;
use native::Native;
use translate::Translator;
use unicorn::Reference;

/// The state of the run loop.
pub struct Runner<O: Observer> {
    engine: Engine,
    pub instructions: u64,
    /// The ticks that `hlt` has skipped.
    skipped: u64,
    /// No interrupt is taken while the count of instructions is this.
    no_interrupt_at: Option<u64>,
    /// `Stop::Idle` has announced the present wait.
    idle_announced: bool,
    /// One instruction can give several reasons to stop.
    stops: VecDeque<Stop>,
    pub blocks: Blocks<O>,
    pub debugger: Debugger,
    factory: InstructionInfoFactory,
    quick: fast::State,
    translator: Translator,
    native: Native,
    reference: Reference,
}

impl<O: Observer> Runner<O> {
    pub fn new(engine: Engine) -> Result<Self, String> {
        Ok(Self {
            engine,
            instructions: 0,
            skipped: 0,
            no_interrupt_at: None,
            idle_announced: false,
            stops: VecDeque::new(),
            blocks: Blocks::new(),
            debugger: Debugger::default(),
            factory: InstructionInfoFactory::new(),
            quick: fast::State::default(),
            translator: Translator::new(engine == Engine::Fast)?,
            native: Native::default(),
            reference: Reference::new()?,
        })
    }

    #[inline]
    pub fn now(&self) -> u64 {
        self.instructions.saturating_add(self.skipped)
    }
}

/// What follows an instruction of the general path.
enum After {
    /// The instruction at `ip`, in the same context.
    Continue,
    /// The run loop must look at the board, the stops and the mode again.
    Attend,
}

impl<O: Observer> Machine<O> {
    pub(super) fn run_to(&mut self, bound: u64) -> Stop {
        self.report_external_writes();
        loop {
            if let Some(stop) = self.runner.stops.pop_front() {
                return stop;
            }
            if self.runner.instructions >= bound {
                return Stop::Bound;
            }
            if self.now() >= self.board.next_event() {
                self.board.advance(self.now());
                self.collect_board_stop();
            }
            let interrupted = self.is_interrupted();
            if interrupted && self.runner.no_interrupt_at != Some(self.runner.instructions) {
                self.take_interrupt();
            } else if self.cpu.halted && !interrupted {
                self.wait();
            } else if self.runner.stops.is_empty() {
                let ticks = if interrupted { 1 } else { self.board.next_event().saturating_sub(self.now()).max(1) };
                self.execute(bound.min(self.runner.instructions.saturating_add(ticks)));
            }
        }
    }

    #[inline]
    fn is_interrupted(&self) -> bool {
        self.cpu.flag(IF) && self.board.interrupt_pending() || self.takes_nmi()
    }

    #[inline]
    fn takes_nmi(&self) -> bool {
        self.board.nmi_pending() && !self.cpu.blocks_nmi
    }

    fn take_interrupt(&mut self) {
        (self.cpu.halted, self.runner.idle_announced) = (false, false);
        let vector = if self.takes_nmi() {
            self.board.take_nmi();
            self.cpu.blocks_nmi = true;
            NMI
        } else {
            self.board.acknowledge()
        };
        let delivery = self.processor().interrupt(vector);
        self.conclude(delivery);
        // The handler gets to run an instruction, so that even a storm of interrupts reaches the bound.
        self.runner.no_interrupt_at = Some(self.runner.instructions);
    }

    /// Announces a wait in `hlt`, and the next time skips to its end.
    fn wait(&mut self) {
        let (now, event, runner) = (self.now(), self.board.next_wake(), &mut self.runner);
        let timer = event != u64::MAX;
        if !self.cpu.flag(IF) {
            runner.stops.push_back(Stop::Halt);
        } else if timer && runner.idle_announced {
            runner.instructions += 1;
            runner.skipped += event.saturating_sub(now + 1);
            runner.idle_announced = false;
        } else {
            runner.stops.push_back(Stop::Idle { timer });
            runner.idle_announced = timer;
        }
    }

    /// Runs handlers, translated code, or the one after the other. It gives the op at the new `ip` if that is for the
    /// general path.
    #[inline]
    fn run_blocks(&mut self, op: NonNull<Op<O>>, context: Context, limit: u64) -> Option<NonNull<Op<O>>> {
        // SAFETY: both ops are instructions of live blocks.
        let is_hot = |op: NonNull<Op<O>>| unsafe { op.as_ref() }.patience == 0;
        let op = if is_hot(op) { op } else { self.run_quickly(op, context, limit)? };
        if is_hot(op) { self.run_translated(op, context, limit) } else { Some(op) }
    }

    /// Runs instructions until their count is `limit`, or something needs attention.
    fn execute(&mut self, limit: u64) {
        let context = Context::of(&self.cpu);
        let careful = self.needs_care();
        let quick = self.runner.engine == Engine::Fast && !careful;
        let mut next: Option<NonNull<Op<O>>> = None;
        while self.runner.instructions < limit {
            let Some(mut op) = next.or_else(|| self.fetch(context)) else { return };
            if quick {
                match self.run_blocks(op, context, limit) {
                    Some(unusual) => op = unusual,
                    None => {
                        next = None;
                        continue;
                    }
                }
            }
            let epoch = self.internals.tlb.epoch();
            // SAFETY: `op` is an instruction of a live block, as only `fetch` drops blocks.
            let (after, following) =
                unsafe { (self.interpret(op, context, limit, careful), Op::following(op, self.cpu.ip)) };
            if matches!(after, After::Attend) {
                return;
            }
            next = following.filter(|_| epoch == self.internals.tlb.epoch() && !self.internals.code.has_outdated());
        }
    }

    #[inline]
    pub(super) fn processor(&mut self) -> Processor<'_> {
        let now = self.now();
        Processor {
            cpu: &mut self.cpu,
            ram: &mut self.ram,
            board: &mut self.board,
            internals: &mut self.internals,
            now,
        }
    }

    /// Tells the observer how an instruction or a delivery ended, and gathers the reasons to stop.
    #[inline]
    fn conclude(&mut self, delivery: Result<(), TripleFault>) {
        if !self.internals.events.is_empty() {
            self.report_events();
        }
        let (observer, view) = self.inspect();
        if observer.finish(&view) {
            self.runner.stops.push_front(Stop::Observer);
        }
        if let Err(chain) = delivery {
            self.runner.stops.push_back(Stop::TripleFault(chain));
        }
    }

    fn report_events(&mut self) {
        let mut events = std::mem::take(&mut self.internals.events);
        let (observer, view) = self.inspect();
        events.drain(..).for_each(|event| observer.event(&view, event));
        self.internals.events = events;
    }

    /// Outdates the code that the loader, a device or a debugger has overwritten, and tells the observer.
    pub(super) fn report_external_writes(&mut self) {
        for range in self.ram.take_external_writes().into_iter().filter(|range| !range.is_empty()) {
            for page in range.start / PAGE_SIZE..=(range.end - 1) / PAGE_SIZE {
                let start = Phys::from32(range.start.max(page * PAGE_SIZE));
                self.internals.code.note_write(start, start.left_in_page().min(range.end - start.low()));
            }
            let (observer, view) = self.inspect();
            observer
                .event(&view, Event::ExternalWrite { phys: Phys::from32(range.start), len: range.end - range.start });
        }
    }

    fn report_external_reads(&mut self) {
        for (phys, len) in self.ram.take_external_reads() {
            let (observer, view) = self.inspect();
            observer.event(&view, Event::ExternalRead { phys, len });
        }
    }

    #[inline]
    fn collect_board_stop(&mut self) {
        if let Some(stop) = self.board.take_stop() {
            self.runner.stops.push_back(stop);
        }
    }
}
