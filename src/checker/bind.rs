//! Works out, once for each instruction, all that does not change from one run of it to the next.

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::Checker;
use super::calls::Context;
use super::finding::Cause;
use super::flow::{self, Flow, Operand, Uses};
use super::lookahead::{self, Fate};
use super::origin::{Deed, Record};
use super::quick_site::QuickSite;
use super::registers::{Gpr, WIDEST};
use super::routines::Routine;
use super::shape::{Place, Shape, retype_off_by_one};
use super::site::{EspChange, ShapeId, Site};
use super::statements;
use super::tag::Tag;
use crate::debuginfo::{Pc, ScalarKind};
use crate::machine::cpu::ESP;
use crate::machine::observer::{Code, View};
use crate::semantics::Assumption;
use crate::typing::{self, Role, Words};

const WHOLE_ESP: Operand = Operand::Gpr(Gpr::whole(ESP));

impl Checker {
    pub(super) fn bind_site(&mut self, code: &Code, view: &View) -> QuickSite {
        if !code.kernel {
            return QuickSite::unchecked();
        }
        let pc = self.pc_at(view, code.pc);
        if let Some(file) = pc.file {
            self.start_file(file, view);
        }
        let site = &self.sites.find(pc, *code.instruction).cloned().unwrap_or_else(|| {
            let site = self.analyse(pc, code, view);
            self.sites.add(*code.instruction, site)
        });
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
            id: self.sites.next_id(),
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
            is_tail_of_copy: false,
            saves_esp: false,
            is_watched_entry: self.allocators.is_entry(pc.address) || self.routines.is_entry_of_copy(pc),
            bound_arguments: self.bound_arguments(pc),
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
            self.shape_operands(&mut site, code, view);
            self.follow_load(&mut site, code, view);
            site.is_traced = self.tracer.wants(pc, &site.typing.access);
            site.is_concrete = self.bind_concrete(&site);
        }
        if site.typing.allocates || site.esp == (EspChange::Adjust { fresh: true }) {
            site.frame_origin = Some(self.origins.add(Record::new(Deed::Plain(Cause::NewFrame), &[pc])));
        } else if site.typing.ends_variables > 0 {
            site.frame_origin = Some(self.origins.add(Record::new(Deed::Plain(Cause::Returned), &[pc])));
        } else if site.writes_memory && site.write.place == Place::Local {
            site.frame_origin = Some(self.origins.add(Record::new(Deed::Plain(Cause::Store), &[pc])));
        }
        site.read_id = self.sites.shape_id(&site.read);
        site.saves_esp = site.write.place == Place::Object
            && !site.typing.access.on_stack
            && matches!(site.flow, Flow::Move { to: Operand::Memory, from: WHOLE_ESP, .. });
        site.always = site.is_watched_entry
            || !site.bound_arguments.is_empty()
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

    fn shape_operands(&mut self, site: &mut Site, code: &Code, view: &View) {
        let instruction = code.instruction;
        if matches!(site.flow, Flow::Move { to: Operand::Memory, size: 1, .. }) {
            retype_off_by_one(&mut site.typing.access, &self.program);
        }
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
        // A returned structure waits in a temporary, which has no type.
        let may_be_temporary =
            on_stack && access.parts.is_empty() && explicit && !site.writes_memory && self.program.has_declared_bound();
        let assigns_structure = is_move
            && (may_be_temporary || classes.any(|class| statements::is_declared_bound(class, &self.program)))
            && self.statements.assigns_structure(site.pc, &self.program, &mut self.typing);
        let routine = match self.routines.at(site.pc).filter(|_| !on_stack) {
            None if access.bytewise || assigns_structure => Some(Routine::Copy),
            None => access.words.filter(|_| size > 1).and_then(|words| match words {
                Words::Filled => Some(Routine::Fill),
                Words::Copied => Some(Routine::Copy),
                Words::MayBeCopied => lookahead::is_in_short_loop(code, view).then_some(Routine::Copy),
            }),
            routine => routine,
        };
        site.is_tail_of_copy = site.writes_memory
            && size == 1
            && routine.is_none()
            && access.parts.is_empty()
            && !lookahead::is_in_short_loop(code, view);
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

        // Atomic operations are written once, for words, and then used on pointers too.
        let exchanges = matches!(instruction.mnemonic(), Mnemonic::Xchg | Mnemonic::Cmpxchg);
        let through_plain_pointer = access.object.is_some_and(|(ty, _)| self.program.scalar_kind(ty).is_some());
        if exchanges && size == 4 && through_plain_pointer && operand.parts.iter().all(|part| part.raw) {
            operand.written = [Tag::ANY; WIDEST];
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
        let untyped = read.parts.is_empty() && site.typing.access.parts.iter().all(|part| !part.bit_field);
        read.assigns_integer = fate == Fate::Stored
            && read.size == 4
            && (is_integer || untyped)
            && statements::is_straight(site.pc, &self.program);
        site.feeds_esp = fate == Fate::Esp && !site.typing.stays_in_frame && site.typing.access.parts.len() <= 1;
        read.may_move = fate != Fate::Consumed && (read.may_move || untyped || read.parts.iter().any(|part| part.raw));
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
