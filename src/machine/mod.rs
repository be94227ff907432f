//! A single-processor PC: processor, memory, devices and firmware. It knows no types.

pub mod board;
pub mod cpu;
pub mod firmware;
pub mod observer;
pub mod ram;

use crate::address::{Phys, Virt};
use board::Board;
use cpu::Cpu;
use observer::{Observer, View};
use ram::Ram;

/// What executes the guest's ordinary instructions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Engine {
    /// Pre-decoded blocks, with Unicorn for the instructions that they lack.
    #[default]
    Fast,
    /// Unicorn alone.
    Unicorn,
}

/// One link in the chain of exceptions that ended in a triple fault.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FaultRecord {
    pub vector: u8,
    pub error_code: Option<u32>,
    /// The faulting address of a page fault.
    pub address: Option<Virt>,
    pub pc: Virt,
    /// The cause in plain words, such as "the IDT ends before vector 14".
    pub cause: String,
}

/// Why [`Machine::run`] returned. The run can go on after any of them up to `Watchpoint`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The instruction count reached the bound.
    Bound,
    /// The board has console output, or has otherwise asked for the host's attention.
    Attention,
    /// The processor waits in `hlt` with interrupts on. `timer` says whether a timer will wake it;
    /// running on skips to that event. Without one, only input can.
    Idle {
        timer: bool,
    },
    /// The observer asked for a pause.
    Observer,
    /// The next instruction is at a breakpoint.
    Breakpoint,
    /// The last instruction touched a watched address.
    Watchpoint {
        address: Virt,
        write: bool,
    },
    /// The guest wrote this value to the exit port.
    Exit(u32),
    /// The guest turned the power off.
    PowerOff,
    /// The guest asked for a reset.
    Reset,
    /// `hlt`, or a jump to itself, with interrupts off.
    Halt,
    TripleFault(Vec<FaultRecord>),
    /// The guest needs something that this machine lacks; the text says what.
    Unsupported(String),
}

/// The whole PC, watched by an observer.
pub struct Machine<O: Observer> {
    pub cpu: Cpu,
    pub ram: Ram,
    pub board: Board,
    pub observer: O,
}

impl<O: Observer> Machine<O> {
    pub fn new(cpu: Cpu, ram: Ram, board: Board, observer: O, engine: Engine) -> Result<Self, String> {
        todo!()
    }

    /// Runs until exactly `bound` instructions have been executed since power-on, or until another
    /// stop. Where a run is cut into calls changes nothing that the guest can see.
    pub fn run(&mut self, bound: u64) -> Stop {
        todo!()
    }

    /// Instructions executed since power-on. Each iteration of a `rep` counts as one.
    pub fn instructions(&self) -> u64 {
        todo!()
    }

    /// The observer, with a view of the machine for its queries.
    pub fn inspect(&mut self) -> (&mut O, View<'_>) {
        todo!()
    }

    /// Hands every live site to [`Observer::settle`].
    pub fn settle(&mut self) {
        todo!()
    }

    pub fn set_breakpoint(&mut self, at: Virt, on: bool) {
        todo!()
    }

    pub fn set_watchpoint(&mut self, at: Virt, len: u32, read: bool, write: bool, on: bool) {
        todo!()
    }

    /// Writes guest memory through paging for a debugger. False if a page is not mapped.
    pub fn poke(&mut self, at: Virt, bytes: &[u8]) -> bool {
        todo!()
    }
}
