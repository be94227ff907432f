//! Shadow memory, registers and stacks: turns accesses into findings. It knows no engine.
//!
//! An instruction is [bound](bind) to a [`site`] once. When it runs, [`quick`] handles the accesses whose outcome is
//! already known, and [`step`] the others: [`read`] asks [`decode`] whether the bytes decode and puts the answer in
//! the [`registers`], [`write`] carries it back to the [`shadow`], and [`raise`] reports it when the value is used.

mod allocators;
mod arithmetic;
mod bind;
mod bits;
mod by_value;
mod calls;
pub mod concrete;
mod coprocessor;
mod decode;
mod esp;
pub mod finding;
mod flow;
mod globals;
pub mod listener;
mod loads;
mod lookahead;
mod masks;
mod memo;
mod observe;
mod origin;
mod quick;
mod quick_site;
mod raise;
mod read;
mod registers;
mod reordered;
mod repeat;
pub mod routines;
pub mod settings;
mod shadow;
mod shape;
mod site;
mod stacks;
mod statements;
mod step;
mod tag;
mod tail_calls;
mod tracer;
mod write;

use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::address::Phys;
use crate::debuginfo::{FileId, Pc, Program};
use crate::semantics::{Assumption, Variant};
use crate::typing::Typing;
use calls::Context;
use finding::{Content, Finding, Thread, Write};
use listener::Listener;
use settings::Settings;

/// Counts of the kernel's accesses. Call `Machine::settle` first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub accesses: u64,
    /// Those with a known type, and the steps of copies and fills.
    pub typed_accesses: u64,
    /// Those of compiled code outside the function's own stack frame, string instructions aside.
    pub data_accesses: u64,
    pub typed_data_accesses: u64,
    /// Findings past the limit.
    pub dropped_findings: u64,
}

pub struct Checker {
    program: Rc<Program>,
    has_types: bool,
    settings: Settings,
    typing: Typing,
    sites: site::Sites,
    routines: routines::Routines,
    statements: statements::Statements,
    tags: tag::Tags,
    origins: origin::Origins,
    verdicts: memo::Verdicts,

    shadow: shadow::Shadow,
    /// The lanes behind the bytes that are tagged as held.
    held: FxHashMap<Phys, registers::Lane>,
    /// The last typed value of each bound byte that an untyped write has replaced.
    overwritten: FxHashMap<Phys, (tag::Tag, u8)>,
    has_bound_copies: bool,
    /// The kernel has begun to use bound objects, so foreign bytes are no longer their initial values.
    booted: bool,
    /// Files whose globals are yet to be typed.
    unplaced: Vec<FileId>,
    /// Files whose code has run.
    started: Vec<FileId>,

    registers: registers::Registers,
    loads: loads::Loads,
    context: Context,
    copy_call: write::CopyCall,
    recent_origins: memo::RecentOrigins,
    unfinished: Option<observe::Unfinished>,

    stacks: stacks::Stacks,
    saved_esps: esp::SavedEsps,
    unfounded: Option<Box<masks::Unfounded>>,
    allocators: allocators::Allocators,
    concrete: concrete::Concrete,
    findings: raise::Findings,
    tracer: tracer::Tracer,
}

impl Checker {
    pub fn new(program: Rc<Program>, settings: Settings, memory_size: u32) -> Self {
        Self {
            has_types: program.has_types(),
            typing: Typing::new(program.clone()),
            sites: site::Sites::new(),
            routines: routines::Routines::new(program.clone(), settings.copy_routines.clone()),
            statements: statements::Statements::default(),
            tags: tag::Tags::new(),
            origins: origin::Origins::new(),
            verdicts: memo::Verdicts::new(),
            shadow: shadow::Shadow::new(memory_size),
            held: FxHashMap::default(),
            overwritten: FxHashMap::default(),
            has_bound_copies: false,
            booted: false,
            unplaced: Vec::new(),
            started: Vec::new(),
            registers: registers::Registers::new(),
            loads: loads::Loads::default(),
            context: Context::default(),
            copy_call: write::CopyCall::default(),
            recent_origins: memo::RecentOrigins::new(),
            unfinished: None,
            stacks: stacks::Stacks::new(&settings.stacks, &program),
            saved_esps: esp::SavedEsps::default(),
            unfounded: None,
            allocators: allocators::Allocators::new(&settings.allocators),
            concrete: concrete::Concrete::default(),
            findings: raise::Findings::default(),
            tracer: tracer::Tracer::default(),
            settings,
            program,
        }
    }

    /// Call it before the run.
    pub fn set_listener(&mut self, listener: Box<dyn Listener>) {
        self.tracer.set(listener);
    }

    /// The distinct findings in order of appearance. Each new one pauses the machine.
    pub fn findings(&self) -> &[Finding] {
        &self.findings.all
    }

    pub fn stats(&self) -> Stats {
        Stats { dropped_findings: self.findings.dropped, ..self.sites.stats() }
    }

    /// The untyped sites among `data_accesses` with their counts, hottest first.
    pub fn untyped_sites(&self) -> Vec<(Pc, u64)> {
        self.sites.untyped()
    }

    /// What a byte is, and what made it so.
    pub fn shadow(&self, at: Phys) -> Option<(Content, Write)> {
        let cell = self.shadow.covers(at).then(|| self.resolved(at))?;
        let ty = self.tags.meaning(cell.tag).map(|(scalar, _)| scalar.ty);
        Some((self.content(cell.tag), Write { ty, ..self.write_of(cell.origin, None) }))
    }

    pub fn thread(&self) -> Option<&Thread> {
        self.stacks.thread()
    }

    fn assumes(&self, assumption: Assumption) -> bool {
        self.settings.assumptions.contains(assumption)
    }

    fn checks_aliases(&self) -> bool {
        self.settings.variant != Variant::Plain && !self.assumes(Assumption::Alias)
    }
}
