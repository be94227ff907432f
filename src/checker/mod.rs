//! Shadow memory, registers and stacks: turns accesses into findings. It knows no engine.

pub mod finding;
pub mod listener;
pub mod settings;

use std::ops::Range;
use std::rc::Rc;

use iced_x86::Instruction;

use crate::address::{Phys, Virt};
use crate::debuginfo::{FileId, Pc, Program};
use crate::machine::observer::{Access, Code, Event, Observer, Repeat, View};
use finding::{Content, Finding, Thread, Write};
use listener::Listener;
use settings::Settings;

/// Counts of the kernel's accesses. Call `Machine::settle` first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub accesses: u64,
    pub typed_accesses: u64,
    /// Those of compiled code, outside the function's own stack frame.
    pub data_accesses: u64,
    pub typed_data_accesses: u64,
    /// Findings past the limit.
    pub dropped_findings: u64,
}

pub struct Checker {
    findings: Vec<Finding>,
}

impl Checker {
    pub fn new(program: Rc<Program>, settings: Settings, memory_size: u32) -> Self {
        Self { findings: Vec::new() }
    }

    /// Types the initialised globals of a file that the loader has put in memory. Call it before the run.
    pub fn loaded(&mut self, file: FileId) {}

    /// Call it before the run.
    pub fn set_listener(&mut self, listener: Box<dyn Listener>) {}

    /// The distinct findings in order of appearance. Each new one pauses the machine.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    pub fn stats(&self) -> Stats {
        Stats::default()
    }

    /// The untyped sites among `data_accesses` with their counts, hottest first.
    pub fn untyped_sites(&self) -> Vec<(Pc, u64)> {
        Vec::new()
    }

    /// What a byte is, and what made it so.
    pub fn shadow(&self, at: Phys) -> Option<(Content, Write)> {
        None
    }

    /// The current instruction, then the calls that led to it.
    pub fn backtrace(&mut self, view: &View) -> Vec<Pc> {
        Vec::new()
    }

    pub fn thread(&self) -> Option<&Thread> {
        None
    }
}

impl Observer for Checker {
    type Site = ();
    fn bind(&mut self, code: &Code, view: &View) {}
    fn settle(&mut self, site: &mut ()) {}
    fn step(&mut self, site: &mut (), instruction: &Instruction, view: &View, accesses: &[Access]) {}
    fn repeat(&mut self, site: &mut (), view: &View, repeat: &Repeat) {}
    fn event(&mut self, view: &View, event: Event) {}
    fn finish(&mut self, view: &View) -> bool {
        false
    }
    fn alert(&self) -> u32 {
        0
    }
    fn interest(site: &()) -> u32 {
        0
    }
    fn load(&mut self, site: &mut (), at: Phys, size: u32, value: u32) -> bool {
        true
    }
    fn store(&mut self, site: &mut (), at: Phys, size: u32) -> bool {
        true
    }
    fn modify(&mut self, site: &mut (), at: Phys, size: u32, value: u32) -> bool {
        true
    }
    fn push(&mut self, site: &mut (), esp: u32, at: Phys) -> bool {
        true
    }
    fn push_memory(&mut self, site: &mut (), from: Phys, value: u32, esp: u32, at: Phys) -> bool {
        true
    }
    fn call(&mut self, site: &mut (), esp: u32, at: Phys) -> bool {
        true
    }
    fn ret(&mut self, site: &mut (), at: Phys) -> bool {
        true
    }
    fn grow(&mut self, site: &mut (), esp: u32, at: Phys, len: u32) -> bool {
        true
    }
    fn copy(&mut self, site: &mut (), from: Phys, to: Phys, size: u32) -> bool {
        true
    }
}
