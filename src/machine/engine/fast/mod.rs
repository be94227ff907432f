//! The fast path: each common integer instruction has a handler, specialised for its shape.
//!
//! A handler does its instruction and calls the next handler in tail position, so a chain of blocks runs
//! without returning. On anything unusual it changes nothing and hands its op to the general path: a page's
//! first use, a device, a page crossing, a store near code, a fault, or an observer that wants a closer look.

mod arithmetic;
mod bus;
mod choose;
mod control;
mod data;
mod operand;

use std::ptr::NonNull;

use iced_x86::{FlowControl, Mnemonic, Register};

use super::blocks::{Context, Op};
use crate::machine::Machine;
use crate::machine::cpu::decode::{Class, Decoded};
use crate::machine::cpu::fault::{Fault, Outcome};
use crate::machine::cpu::paging::Intent;
use crate::machine::cpu::processor::Processor;
use crate::machine::cpu::tlb::Right;
use crate::machine::observer::{Access, Direction, Observer};
use bus::{Bus, Quick, Stage};
pub use choose::{Choice, choose};
pub use operand::Args;

/// The most instructions between returns to the run loop. It bounds the host's stack in a build that does
/// not turn the calls in tail position into jumps.
const SLICE: u64 = if cfg!(debug_assertions) { 1 << 8 } else { 1 << 12 };

/// An op for the general path, or none if `ip` has been set and its block must be looked up.
type Exit<O> = Option<NonNull<Op<O>>>;

/// # Safety
/// The op must be one of a live block that `choose` gave this handler, and `State` must be current.
pub type Handler<O> = unsafe fn(&mut Machine<O>, NonNull<Op<O>>) -> Exit<O>;

/// An instruction's effect on the general path, where its operands have been located already.
pub type Staged = fn(&mut Stage, &Args) -> Option<Flow>;

#[derive(Default)]
pub struct State {
    /// The instructions that may still run, counted at the start of the current block.
    budget: i64,
    /// What the current ring needs of a TLB entry.
    read: Right,
    write: Right,
}

/// Where execution goes on.
#[derive(Clone, Copy)]
pub enum Flow {
    Next,
    /// At `Args::immediate`.
    Branch,
    Jump(u64),
}

/// What an instruction does, written once for both paths.
trait Semantics: 'static {
    /// None, with nothing changed, if the bus refuses or a division faults.
    fn run(bus: &mut impl Bus, args: &Args) -> Option<Flow>;
}

impl<O: Observer> Machine<O> {
    /// Runs from `op`, which is at `ip`, and stays short of `limit`. It gives the op at the new `ip` if
    /// that is for the general path, or if its patience has run out.
    #[inline]
    pub(super) fn run_quickly(&mut self, op: NonNull<Op<O>>, context: Context, limit: u64) -> Exit<O> {
        // SAFETY: `op` is live.
        let Some(room) = unsafe { op.as_ref() }.room(limit - self.runner.instructions) else { return Some(op) };
        let room = room.min(SLICE) as i64;
        let right = |intent| Right::to(intent, context.mode.user()).in_memory();
        // SAFETY: `op` is live, and so is every op that a handler goes on to or returns.
        unsafe {
            let budget = room + i64::from(op.as_ref().through - 1);
            let state = &mut self.runner.quick;
            (state.budget, state.read, state.write) = (budget, right(Intent::Read), right(Intent::Write));
            let exit = if op.as_ref().through == 1 { start(self, op) } else { dispatch(self, op) };
            if let Some(&Op { through, ip, .. }) = exit.map(|op| op.as_ref()) {
                self.runner.quick.budget -= i64::from(through - 1);
                self.cpu.ip = ip;
            }
            self.runner.instructions += (room - self.runner.quick.budget) as u64;
            exit
        }
    }
}

/// Runs an ordinary instruction on the general path.
#[inline]
pub fn run_staged(
    processor: &mut Processor,
    staged: Staged,
    args: &Args,
    decoded: &Decoded,
    accesses: &[Access],
) -> Outcome {
    let read = accesses.first().filter(|access| access.direction != Direction::Write);
    let value = read.map_or(0, |access| processor.read(access));
    let mut stage = Stage { cpu: processor.cpu, value };
    let flow = staged(&mut stage, args).ok_or_else(Fault::division)?;
    let value = stage.value;
    if let Some(access) = accesses.last().filter(|access| access.direction != Direction::Read) {
        processor.write(access, value);
    }
    processor.cpu.ip = match flow {
        Flow::Next => decoded.next_ip(),
        Flow::Branch => args.immediate,
        Flow::Jump(target) => target,
    };
    Ok(())
}

/// Whether an instruction changes only registers and flags, cannot fail, and is followed by the next.
pub fn only_computes(decoded: &Decoded) -> bool {
    let instruction = &decoded.instruction;
    decoded.class == Class::Ordinary
        && decoded.operands.is_empty()
        && instruction.flow_control() == FlowControl::Next
        && !matches!(instruction.mnemonic(), Mnemonic::Div | Mnemonic::Idiv)
        && !matches!(instruction.op0_register(), Register::ESP | Register::RSP)
}

fn staged<S: Semantics>(stage: &mut Stage, args: &Args) -> Option<Flow> {
    S::run(stage, args)
}

// The functions below share the contract of `Handler`. Under it, each pointer that they follow is to an op of
// a live block, as no block is dropped while a handler runs. An instruction is never last in its block.

#[inline(always)]
unsafe fn dispatch<O: Observer>(machine: &mut Machine<O>, op: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above.
    unsafe { (op.as_ref().handler)(machine, op) }
}

/// Runs a block from its first op, unless the block is hot.
#[inline(always)]
unsafe fn start<O: Observer>(machine: &mut Machine<O>, mut first: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        let patience = &mut first.as_mut().patience;
        *patience = patience.saturating_sub(1);
        if *patience == 0 { Some(first) } else { dispatch(machine, first) }
    }
}

/// The handler of an instruction that always takes the general path.
unsafe fn general<O: Observer>(_: &mut Machine<O>, op: NonNull<Op<O>>) -> Exit<O> {
    Some(op)
}

/// The handler of one instruction. It goes on to the next, or else passes the instruction to what can do it.
unsafe fn single<O: Observer, S: Semantics>(machine: &mut Machine<O>, mut op: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above. An instruction has a site.
    unsafe {
        let Op { interest, args, site, .. } = op.as_mut();
        if machine.observer.alert() & *interest != 0 {
            return alerted(machine, op);
        }
        match S::run(&mut Quick { machine, site: site.as_mut().unwrap_unchecked() }, args) {
            Some(Flow::Next) => dispatch(machine, op.add(1)),
            Some(Flow::Branch) => branch(machine, op),
            Some(Flow::Jump(target)) => jump(machine, op, target),
            None => Some(op),
        }
    }
}

/// Takes over when the observer is on alert for the instruction, and offers it one that only computes.
#[cold]
#[inline(never)]
unsafe fn alerted<O: Observer>(machine: &mut Machine<O>, mut op: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        let Op { interest, args, computes: true, site: Some(site), detail: Some(detail), .. } = op.as_mut() else {
            return Some(op);
        };
        if !machine.observer.compute(site) {
            return Some(op);
        }
        if machine.observer.alert() & *interest == 0 {
            return dispatch(machine, op);
        }
        detail.staged.and_then(|staged| staged(&mut Stage { cpu: &mut machine.cpu, value: 0 }, args));
        dispatch(machine, op.add(1))
    }
}

#[inline(always)]
unsafe fn jump<O: Observer>(machine: &mut Machine<O>, op: NonNull<Op<O>>, target: u64) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        match spend(machine, op).then(|| machine.runner.blocks.jump(target)).flatten() {
            Some(first) => start(machine, first),
            None => leave(machine, target),
        }
    }
}

/// Goes to the op's direct target. It is also the handler of a block's end mark.
#[inline(always)]
unsafe fn branch<O: Observer>(machine: &mut Machine<O>, mut op: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        let may_go_on = spend(machine, op);
        let op = op.as_mut();
        if may_go_on {
            if let Some(first) = op.link {
                return start(machine, first);
            }
            if let Some(first) = machine.runner.blocks.jump(op.args.immediate) {
                if op.may_link {
                    op.link = Some(first);
                }
                return start(machine, first);
            }
        }
        leave(machine, op.args.immediate)
    }
}

/// Counts the block's instructions through `op`, and says whether another block may start.
#[inline(always)]
unsafe fn spend<O: Observer>(machine: &mut Machine<O>, op: NonNull<Op<O>>) -> bool {
    // SAFETY: see above.
    machine.runner.quick.budget -= i64::from(unsafe { op.as_ref() }.through);
    machine.runner.quick.budget >= 0
}

#[cold]
#[inline(never)]
fn leave<O: Observer>(machine: &mut Machine<O>, target: u64) -> Exit<O> {
    machine.cpu.ip = target;
    None
}
