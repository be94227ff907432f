//! What the checker works out once for each instruction, so that running it takes little.

use std::rc::Rc;

use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpKind, Register};
use rustc_hash::FxHashMap;

use super::calls::Context;
use super::finding::Cause;
use super::flow::{self, Flow, Operand, Uses};
use super::lookahead::{self, Fate};
use super::origin::{Deed, Origin, Record};
use super::quick_site::QuickSite;
use super::registers::{Gpr, WIDEST, alert};
use super::routines::Routine;
use super::shape::{Place, Shape};
use super::statements;
use super::tag::Tag;
use super::{Checker, Stats};
use crate::debuginfo::{Pc, ScalarKind};
use crate::machine::cpu::ESP;
use crate::machine::observer::{Code, View};
use crate::semantics::Assumption;
use crate::typing::{self, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SiteId(pub(super) u32);

impl SiteId {
    /// All code of ring 3 and of 16-bit modes, which is not checked.
    pub const UNCHECKED: SiteId = SiteId(u32::MAX);
}

/// Sites with equal shapes get equal verdicts on equal tags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShapeId(pub u32);

/// What an instruction does to `esp`, apart from pushing and popping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EspChange {
    None,
    /// It moves within the stack. Space that it gains is unspecified if `fresh`.
    Adjust {
        fresh: bool,
    },
    /// It takes a new value, maybe in another stack.
    Load,
}

pub struct Site {
    pub id: SiteId,
    pub pc: Pc,
    pub flow: Flow,
    pub uses: Uses,
    pub typing: typing::Site,
    /// The shapes of the memory that it reads and writes. One that it does not have is empty.
    pub read: Shape,
    pub write: Shape,
    pub read_id: ShapeId,
    pub reads_memory: bool,
    pub writes_memory: bool,
    pub esp: EspChange,
    /// The origin of what it does to its own stack frame, which needs no callers.
    pub frame_origin: Option<Origin>,
    /// The value that it loads becomes `esp`.
    pub feeds_esp: bool,
    /// It stores `esp` outside the stack.
    pub saves_esp: bool,
    /// It is the entry of an allocator or a copy routine.
    pub is_watched_entry: bool,
    pub is_traced: bool,
    /// A concrete structure has to see its accesses.
    pub is_concrete: bool,
    /// It never takes the quick path.
    pub always: bool,
    accesses: u8,
    typed_accesses: u8,
    /// Its operand counts for the share of typed accesses outside the stack.
    is_data: bool,
}

pub struct Sites {
    all: Vec<Rc<Site>>,
    runs: Vec<u64>,
    known: FxHashMap<(Pc, Instruction), SiteId>,
    shapes: FxHashMap<Shape, ShapeId>,
    info: InstructionInfoFactory,
}

impl Sites {
    pub fn new() -> Self {
        let (known, shapes) = Default::default();
        Self { all: Vec::new(), runs: Vec::new(), known, shapes, info: InstructionInfoFactory::new() }
    }

    #[inline]
    pub fn get(&self, id: SiteId) -> Option<&Rc<Site>> {
        self.all.get(id.0 as usize)
    }

    pub fn find(&self, pc: Pc, instruction: Instruction) -> Option<&Rc<Site>> {
        self.get(*self.known.get(&(pc, instruction))?)
    }

    pub fn count(&mut self, id: SiteId, runs: u64) {
        if let Some(total) = self.runs.get_mut(id.0 as usize) {
            *total += runs;
        }
    }

    fn with_runs(&self) -> impl Iterator<Item = (&Rc<Site>, u64)> {
        self.all.iter().zip(self.runs.iter().copied())
    }

    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        for (site, runs) in self.with_runs() {
            stats.accesses += runs * u64::from(site.accesses);
            stats.typed_accesses += runs * u64::from(site.typed_accesses);
            stats.data_accesses += runs * u64::from(site.is_data);
            stats.typed_data_accesses += runs * u64::from(site.is_data && site.typed_accesses > 0);
        }
        stats
    }

    pub fn untyped(&self) -> Vec<(Pc, u64)> {
        let untyped = self.with_runs().filter(|(site, runs)| site.is_data && site.typed_accesses == 0 && *runs > 0);
        let mut untyped: Vec<_> = untyped.map(|(site, runs)| (site.pc, runs)).collect();
        untyped.sort_by_key(|&(pc, runs)| (std::cmp::Reverse(runs), pc));
        untyped
    }
}

const WHOLE_ESP: Operand = Operand::Gpr(Gpr::whole(ESP));

impl Checker {
    pub(super) fn bind_site(&mut self, code: &Code, view: &View) -> QuickSite {
        if !code.kernel {
            return QuickSite::unchecked();
        }
        let key = (self.pc_at(view, code.pc), *code.instruction);
        let id = match self.sites.known.get(&key) {
            Some(&id) => id,
            None => {
                let site = self.analyse(key.0, code, view);
                let id = site.id;
                self.sites.all.push(Rc::new(site));
                self.sites.runs.push(0);
                self.sites.known.insert(key, id);
                id
            }
        };
        let site = &self.sites.all[id.0 as usize];
        let mark = Context::mark(code.instruction.next_ip32());
        QuickSite::new(site, site.interest(), mark, self.assumes(Assumption::Zero))
    }

    fn analyse(&mut self, pc: Pc, code: &Code, view: &View) -> Site {
        let instruction = code.instruction;
        let info = self.sites.info.info(instruction);
        let uses = Uses::of(instruction, info);
        let memory: Vec<_> = info.used_memory().iter().map(|used| used.access()).collect();
        let typing = self.typing.site(pc);
        let mut site = Site {
            id: SiteId(self.sites.all.len() as u32),
            pc,
            flow: Flow::of(instruction, &uses),
            read: Shape::default(),
            write: Shape::default(),
            read_id: ShapeId::default(),
            reads_memory: memory.iter().any(|access| flow::reads(*access)),
            writes_memory: memory.iter().any(|access| flow::writes(*access)),
            esp: esp_change(instruction, &uses, &typing, typing.compiled || !self.has_types),
            frame_origin: None,
            feeds_esp: false,
            saves_esp: false,
            is_watched_entry: self.allocators.is_entry(pc.address) || self.routines.is_entry_of_copy(pc),
            is_traced: false,
            is_concrete: false,
            always: false,
            accesses: memory.len().min(2) as u8,
            typed_accesses: 0,
            is_data: false,
            uses,
            typing,
        };
        if !memory.is_empty() {
            self.shape_operands(&mut site, instruction);
            self.follow_load(&mut site, code, view);
            site.is_traced = self.tracer.wants(pc, &site.typing.access);
            site.is_concrete = self.bind_concrete(&site);
        }
        if site.typing.allocates || site.esp == (EspChange::Adjust { fresh: true }) {
            site.frame_origin = Some(self.origins.add(Record::new(Deed::Plain(Cause::NewFrame), &[pc])));
        } else if site.writes_memory && site.write.place == Place::Local {
            site.frame_origin = Some(self.origins.add(Record::new(Deed::Plain(Cause::Store), &[pc])));
        }
        let fresh_id = ShapeId(self.sites.shapes.len() as u32);
        site.read_id = *self.sites.shapes.entry(site.read.clone()).or_insert(fresh_id);
        site.saves_esp = site.write.place == Place::Object
            && !site.typing.access.on_stack
            && matches!(site.flow, Flow::Move { to: Operand::Memory, from: WHOLE_ESP, .. });
        site.always = site.is_watched_entry
            || site.is_traced
            || site.is_concrete
            || site.feeds_esp
            || site.saves_esp
            || site.typing.masks_esp.is_some()
            || site.esp != EspChange::None && !is_plain_growth(instruction)
            || matches!(site.flow, Flow::Input(_) | Flow::Output(_))
            || self.checks_aliases() && (site.read.is_bound() || site.write.is_bound());
        site
    }

    fn shape_operands(&mut self, site: &mut Site, instruction: &Instruction) {
        let access = &site.typing.access;
        let explicit = (0..instruction.op_count()).any(|operand| instruction.op_kind(operand) == OpKind::Memory);
        let pushed = instruction.stack_pointer_increment();
        let size = match instruction.memory_size().size() {
            0 if instruction.code() == iced_x86::Code::Leaved => 4,
            0 => pushed.unsigned_abs().min(4) as u8,
            size => size.min(WIDEST) as u8,
        };
        let by_esp = if explicit { instruction.memory_base() == Register::ESP } else { pushed != 0 };
        let on_stack = access.on_stack || by_esp || site.flow == Flow::Leave;
        // What is reached through an index or a pointer is an object, even on the stack.
        let is_slot = on_stack
            && instruction.memory_index() == Register::None
            && (by_esp || !explicit || access.role != Role::Element);
        let is_move = matches!(site.flow, Flow::Move { .. } | Flow::Insert { .. });
        let mut classes = access.parts.iter().filter_map(|part| part.bound);
        let assigns_structure = is_move
            && classes.any(|class| statements::is_declared_bound(class, &self.program))
            && self.statements.assigns_structure(site.pc, &self.program, &mut self.typing);
        let routine = match self.routines.at(site.pc).filter(|_| !on_stack) {
            None if access.bytewise || assigns_structure => Some(Routine::Copy),
            routine => routine,
        };
        let in_bulk = matches!(site.flow, Flow::CopyString | Flow::FillString(_));
        let mut operand = match routine {
            _ if in_bulk => Shape::bulk(size, Tag::FILL),
            Some(Routine::Fill) if is_move => Shape::bulk(size, Tag::FILL),
            // A copy routine computes a word when it shifts misaligned ones together.
            Some(Routine::Copy) if is_move => Shape::bulk(size, if size == 1 { Tag::FILL } else { Tag::ANY }),
            _ if matches!(site.flow, Flow::Input(_)) => Shape::bulk(size, Tag::FOREIGN),
            _ if matches!(site.flow, Flow::System | Flow::CoprocessorState) => Shape::untyped(size, Place::Object),
            _ if is_slot && access.parts.is_empty() && access.object.is_none() => Shape::untyped(size, Place::Local),
            _ => Shape::of(access, size, self.assumes(Assumption::Union), &self.program, &mut self.tags),
        };
        if is_move && size == 1 && site.writes_memory && pushed == 0 {
            operand.mark_off_by_one(access, &self.program, &mut self.tags);
        }
        let typed = operand.place == Place::Bulk || !access.parts.is_empty();
        site.typed_accesses = if in_bulk { site.accesses } else { typed.into() };
        site.is_data = site.typing.compiled && !on_stack && !in_bulk;
        let stack = Shape::untyped(pushed.unsigned_abs().min(4) as u8, Place::Local);
        (site.read, site.write) = match pushed {
            ..=-1 if explicit => (operand, stack),
            1.. if explicit => (stack, operand),
            _ => (operand.clone(), operand),
        };
    }

    /// Decides whether a load that decodes must keep its bytes' shadow.
    fn follow_load(&mut self, site: &mut Site, code: &Code, view: &View) {
        let fate = match site.flow {
            Flow::Move { to: WHOLE_ESP, from: Operand::Memory, .. } => Fate::Esp,
            Flow::Move { to: Operand::Gpr(to), from: Operand::Memory, .. } => {
                lookahead::fate(code, to, view, &mut self.sites.info)
            }
            Flow::Move { .. } | Flow::Insert { .. } | Flow::Exchange(..) | Flow::ConditionalMove { .. } => {
                Fate::Unknown
            }
            Flow::CopyString | Flow::X87Push { .. } | Flow::PopAll | Flow::Leave => Fate::Unknown,
            _ => Fate::Consumed,
        };
        let read = &mut site.read;
        let is_integer = matches!(read.parts[..], [part] if part.raw && part.scalar.kind == ScalarKind::Integer);
        let through_plain_pointer = read.place == Place::Object
            && site.typing.access.object.is_none_or(|(ty, _)| self.program.scalar_kind(ty).is_some());
        let is_single_movs = site.flow == Flow::CopyString && !code.instruction.has_rep_prefix();
        read.walks = (is_integer && through_plain_pointer || is_single_movs) && lookahead::is_in_short_loop(code, view);
        read.assigns_integer =
            fate == Fate::Stored && read.size == 4 && is_integer && statements::is_straight(site.pc, &self.program);
        let untyped = read.parts.is_empty() && site.typing.access.parts.iter().all(|part| !part.bit_field);
        site.feeds_esp = fate == Fate::Esp && !site.typing.stays_in_frame && site.typing.access.parts.len() <= 1;
        read.may_move = fate != Fate::Consumed && (read.may_move || untyped || read.parts.iter().any(|part| part.raw));
    }
}

impl Site {
    fn interest(&self) -> u32 {
        let (read, written) = (self.uses.read(), self.uses.written());
        // The quick methods see to bytes in transit in the register that they load or store.
        let in_transit = match self.flow {
            Flow::Nothing => 0,
            Flow::Move { to: Operand::Gpr(to), from: Operand::Memory, .. } if to.offset == 0 => 0,
            Flow::Move { to: Operand::Memory, .. } => 0,
            Flow::Move { .. } | Flow::Exchange(..) | Flow::ConditionalMove { .. } | Flow::PushAll => read | written,
            _ => written,
        };
        let when = |condition: bool, bits: u32| if condition { bits } else { 0 };
        u32::from(read | written)
            | u32::from(in_transit) << alert::TRANSIT_SHIFT
            | when(self.uses.conditions_read | self.uses.conditions_changed != 0, alert::FLAGS)
            | when(self.reads_memory || self.writes_memory, alert::WATCHING)
            | when(self.always || self.uses_coprocessor(), alert::ALWAYS)
    }

    fn uses_coprocessor(&self) -> bool {
        let operands = || self.uses.inputs.iter().chain(&self.uses.outputs);
        matches!(self.flow, Flow::X87Push { .. } | Flow::X87Store { .. } | Flow::X87Compute | Flow::CoprocessorState)
            || operands().any(|operand| matches!(operand, Operand::Vector(_) | Operand::X87(_)))
    }
}

/// Assembly may lower `esp` to uncover what is there, so only a `compiled` frame starts unspecified.
fn esp_change(instruction: &Instruction, uses: &Uses, typing: &typing::Site, compiled: bool) -> EspChange {
    let is_esp = |operand| {
        operand < instruction.op_count()
            && instruction.op_kind(operand) == OpKind::Register
            && Operand::of_register(instruction.op_register(operand)) == WHOLE_ESP
    };
    let adjust = EspChange::Adjust { fresh: compiled };
    match instruction.mnemonic() {
        Mnemonic::Enter => adjust,
        Mnemonic::Lss => EspChange::Load,
        Mnemonic::Xchg if is_esp(0) || is_esp(1) => EspChange::Load,
        Mnemonic::Push | Mnemonic::Call | Mnemonic::Jmp => EspChange::None,
        _ if !is_esp(0) || uses.written() & 1 << ESP == 0 => EspChange::None,
        Mnemonic::Add if instruction.try_immediate(1).is_ok_and(|amount| amount as i32 >= 0) => EspChange::None,
        Mnemonic::Add | Mnemonic::Sub | Mnemonic::And => adjust,
        _ if typing.allocates => adjust,
        _ if typing.stays_in_frame => EspChange::None,
        Mnemonic::Lea if uses.read() == 1 << ESP => adjust,
        _ => EspChange::Load,
    }
}

/// `sub esp, N`, which has a quick method.
fn is_plain_growth(instruction: &Instruction) -> bool {
    instruction.mnemonic() == Mnemonic::Sub && instruction.try_immediate(1).is_ok_and(|amount| amount as i32 > 0)
}
