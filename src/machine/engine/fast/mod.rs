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
mod fuse;
mod operand;

use std::ptr::NonNull;

use iced_x86::{FlowControl, Mnemonic, Register};

use super::blocks::{BLOCK_LENGTH, Context, Op};
use crate::machine::Machine;
use crate::machine::cpu::decode::{Class, Decoded};
use crate::machine::cpu::fault::{Fault, Outcome};
use crate::machine::cpu::paging::Intent;
use crate::machine::cpu::processor::Processor;
use crate::machine::cpu::tlb::Right;
use crate::machine::observer::{Access, Direction, Observer};
pub use bus::Pages;
use bus::{Bus, Quick, Stage};
pub use choose::{Choice, choose};
pub use operand::Args;

/// The most instructions between returns to the run loop. It bounds the host's stack in a build that does
/// not turn the calls in tail position into jumps.
const SLICE: u64 = if cfg!(debug_assertions) { 1 << 8 } else { 1 << 12 };

/// An op for the general path, or none if `eip` has been set and its block must be looked up.
type Exit<O> = Option<NonNull<Op<O>>>;

/// # Safety
/// The op must be one of a live block that `choose` gave this handler, and `State` must be current.
pub type Handler<O> = unsafe fn(&mut Machine<O>, NonNull<Op<O>>) -> Exit<O>;

/// An instruction's effect on the general path, where its operands have been located already.
pub type Staged = fn(&mut Stage, &Args) -> Option<Flow>;

/// How many calls deep returns are foreseen.
const RETURNS: usize = 16;

pub struct State<O: Observer> {
    /// The instructions that may still run, counted at the start of the current block.
    budget: i64,
    /// What the current ring needs of a TLB entry.
    read: Right,
    write: Right,
    /// The end marks after the calls that have not returned since `run_quickly` began, as a ring. They let
    /// the host start on the caller's next ops while the return address is still on its way.
    returns: [Option<NonNull<Op<O>>>; RETURNS],
    depth: usize,
}

impl<O: Observer> State<O> {
    pub fn new() -> Self {
        Self { budget: 0, read: Right::default(), write: Right::default(), returns: [None; RETURNS], depth: 0 }
    }
}

/// Where execution goes on.
#[derive(Clone, Copy)]
pub enum Flow {
    Next,
    /// At `Args::immediate`.
    Branch,
    Jump(u32),
    /// The same two for a call, whose op ends its block.
    Call,
    CallTo(u32),
    Return(u32),
}

/// What an instruction does, written once for both paths.
trait Semantics: 'static {
    /// Its handler first tries the eager bus, which is inlined and makes no call.
    const EAGER: bool;

    /// None, with nothing changed, if the bus refuses or a division faults.
    fn run(bus: &mut impl Bus, args: &Args) -> Option<Flow>;
}

impl<O: Observer> Machine<O> {
    /// Runs from `op`, which is at `eip`, and stays short of `limit`. It gives the op at the new `eip` if
    /// that is for the general path.
    #[inline]
    pub(super) fn run_quickly(&mut self, op: NonNull<Op<O>>, context: Context, limit: u64) -> Exit<O> {
        // A block starts only if all of it fits, and never reaches the limit. So no interrupt falls in one.
        let Some(room) = (limit - self.runner.instructions).checked_sub(BLOCK_LENGTH as u64 + 1) else {
            return Some(op);
        };
        let room = room.min(SLICE) as i64;
        let right = |intent| Right::to(intent, context.mode.user()).in_memory();
        // SAFETY: `op` is live, and so is every op that a handler goes on to or returns.
        unsafe {
            let budget = room + i64::from(op.as_ref().through - 1);
            let state = &mut self.runner.quick;
            (state.budget, state.depth, state.read, state.write) =
                (budget, 0, right(Intent::Read), right(Intent::Write));
            let exit = dispatch(self, op);
            if let Some(Op { through, detail: Some(detail), .. }) = exit.map(|op| op.as_ref()) {
                self.runner.quick.budget -= i64::from(through - 1);
                self.cpu.eip = detail.decoded.instruction.ip32();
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
    processor.cpu.eip = match flow {
        Flow::Next => decoded.instruction.next_ip32(),
        Flow::Branch | Flow::Call => args.immediate,
        Flow::Jump(target) | Flow::CallTo(target) | Flow::Return(target) => target,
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
        && instruction.op0_register() != Register::ESP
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

/// The handler of an instruction that always takes the general path.
unsafe fn general<O: Observer>(_: &mut Machine<O>, op: NonNull<Op<O>>) -> Exit<O> {
    Some(op)
}

/// The same as a way out of other handlers. Being cold, it keeps their usual course free of taken branches.
#[cold]
#[inline(never)]
fn give_up<O: Observer>(op: NonNull<Op<O>>) -> Exit<O> {
    std::hint::black_box(Some(op))
}

/// The handler of one instruction.
unsafe fn single<O: Observer, S: Semantics>(machine: &mut Machine<O>, op: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        attempt::<O, S, true>(
            machine,
            op,
            #[inline(always)]
            |machine, flow| follow(machine, op, flow),
        )
    }
}

/// The handler of an instruction that cannot jump, and of the one after it.
unsafe fn pair<O: Observer, A: Semantics, B: Semantics>(machine: &mut Machine<O>, op: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        if const { A::EAGER || B::EAGER } {
            return both::<O, A, B, true>(machine, op);
        }
        // With no way out between two ops on registers, the compiler drops the flags that the second overwrites.
        if machine.observer.alert() & (op.as_ref().interest | op.add(1).as_ref().interest) != 0 {
            return apart::<O, A>(machine, op);
        }
        both::<O, A, B, false>(machine, op)
    }
}

#[inline(always)]
unsafe fn both<O: Observer, A: Semantics, B: Semantics, const FIRST: bool>(
    machine: &mut Machine<O>,
    op: NonNull<Op<O>>,
) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        let second = op.add(1);
        attempt::<O, A, FIRST>(
            machine,
            op,
            #[inline(always)]
            |machine, _| {
                attempt::<O, B, FIRST>(
                    machine,
                    second,
                    #[inline(always)]
                    |machine, flow| follow(machine, second, flow),
                )
            },
        )
    }
}

/// Runs the first op of a pair by itself.
#[cold]
#[inline(never)]
unsafe fn apart<O: Observer, A: Semantics>(machine: &mut Machine<O>, op: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above.
    unsafe { single::<O, A>(machine, op) }
}

/// Takes over when the eager bus has refused. It is a function of its own, so that the eager handler
/// makes no call that returns, and has no registers to save.
#[cold]
#[inline(never)]
unsafe fn retry<O: Observer, S: Semantics>(machine: &mut Machine<O>, op: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        attempt::<O, S, false>(
            machine,
            op,
            #[inline(always)]
            |machine, flow| follow(machine, op, flow),
        )
    }
}

/// Does the instruction and goes on with `then`, or else passes it to what can do it.
#[inline(always)]
unsafe fn attempt<O: Observer, S: Semantics, const FIRST: bool>(
    machine: &mut Machine<O>,
    mut op: NonNull<Op<O>>,
    then: impl FnOnce(&mut Machine<O>, Flow) -> Exit<O>,
) -> Exit<O> {
    // SAFETY: see above. An instruction has a site.
    unsafe {
        let Op { interest, args, site, pages, .. } = op.as_mut();
        if FIRST && machine.observer.alert() & *interest != 0 {
            return alerted(machine, op);
        }
        let site = site.as_mut().unwrap_unchecked();
        if const { FIRST && S::EAGER } {
            match S::run(&mut Quick::<O, true> { machine, site, pages }, args) {
                Some(flow) => then(machine, flow),
                None => retry::<O, S>(machine, op),
            }
        } else {
            match S::run(&mut Quick::<O, false> { machine, site, pages }, args) {
                Some(flow) => then(machine, flow),
                None => give_up(op),
            }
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
unsafe fn follow<O: Observer>(machine: &mut Machine<O>, op: NonNull<Op<O>>, flow: Flow) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        let state = &mut machine.runner.quick;
        if matches!(flow, Flow::Call | Flow::CallTo(_)) {
            state.returns[state.depth % RETURNS] = Some(op.add(1));
            state.depth += 1;
        }
        match flow {
            Flow::Next => dispatch(machine, op.add(1)),
            Flow::Branch | Flow::Call => branch(machine, op),
            Flow::Return(target) if state.depth > 0 => {
                state.depth -= 1;
                match state.returns[state.depth % RETURNS] {
                    Some(mark) if mark.as_ref().args.immediate == target => follow_link(machine, op, mark),
                    _ => jump(machine, op, target),
                }
            }
            Flow::Jump(target) | Flow::CallTo(target) | Flow::Return(target) => jump(machine, op, target),
        }
    }
}

#[inline(always)]
unsafe fn jump<O: Observer>(machine: &mut Machine<O>, op: NonNull<Op<O>>, target: u32) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        match spend(machine, op).then(|| machine.runner.blocks.jump(target)).flatten() {
            Some(first) => dispatch(machine, first),
            None => leave(machine, target),
        }
    }
}

/// Goes to the op's direct target. It is also the handler of a block's end mark.
#[inline(always)]
unsafe fn branch<O: Observer>(machine: &mut Machine<O>, op: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above.
    unsafe { follow_link(machine, op, op) }
}

/// Leaves a block after `last`, for the direct target of `op`.
#[inline(always)]
unsafe fn follow_link<O: Observer>(machine: &mut Machine<O>, last: NonNull<Op<O>>, mut op: NonNull<Op<O>>) -> Exit<O> {
    // SAFETY: see above.
    unsafe {
        let may_go_on = spend(machine, last);
        let op = op.as_mut();
        if may_go_on {
            if let Some(first) = op.link {
                return dispatch(machine, first);
            }
            if let Some(first) = machine.runner.blocks.jump(op.args.immediate) {
                if op.may_link {
                    op.link = Some(first);
                }
                return dispatch(machine, first);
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
fn leave<O: Observer>(machine: &mut Machine<O>, target: u32) -> Exit<O> {
    machine.cpu.eip = target;
    None
}
