//! Works out, once for each instruction, all that does not change from one run of it to the next.

use std::rc::Rc;

use iced_x86::{Instruction, Mnemonic, OpKind, Register};
use smallvec::SmallVec;

use super::{Place, Shape, ShapeId, Site, Sites};
use crate::checker::guest::instruction_at;
use crate::checker::objects::dangling::COLUMNS;
use crate::checker::objects::windows::WindowId;
use crate::debuginfo::{Pc, ScalarKind};
use crate::machine::observer::{Code, View};
use crate::semantics::Assumption;
use crate::shadow::Shadow;
use crate::shadow::origin::{Cause, Deed, Record};
use crate::shadow::registers::WIDEST;
use crate::shadow::tag::{Tag, Tags};
use crate::typing::Role;
use crate::typing::idioms::routines::Routine;
use crate::typing::idioms::{self, is_straight, retype_off_by_one};
use crate::typing::instruction::{self, EspChange, Fate, Flow, Operand, Text, Uses, is_plain_growth, word_size};

impl Sites {
    /// The shadow gets the tags and origins that the site names.
    pub fn analyse(&mut self, pc: Pc, code: &Code, view: &View, shadow: &mut Shadow) -> Site {
        let instruction = code.instruction;
        let info = self.info.info(instruction);
        let uses = Uses::of(instruction, info);
        let memory: SmallVec<[_; 2]> = info.used_memory().iter().map(|used| used.access()).collect();
        let typing = self.typing.site(pc);
        let transfer = self.typing.transfer_entered_at(pc).map(Box::new);
        let mut site = Site {
            id: self.next_id(),
            pc,
            flow: Flow::of(instruction, &uses),
            instruction: *instruction,
            read: self.no_shape.clone(),
            write: self.no_shape.clone(),
            read_id: ShapeId::default(),
            reads_memory: memory.iter().any(|access| instruction::reads(*access)),
            writes_memory: memory.iter().any(|access| instruction::writes(*access)),
            esp: EspChange::of(instruction, &uses, &typing, typing.compiled || !self.has_types),
            frame_origin: None,
            feeds_esp: false,
            is_tail_of_copy: false,
            redirects_return: redirects_return(instruction, view),
            enters_copy: self.typing.copy_routines.is_entry_of_copy(pc),
            is_in_routine: self.typing.copy_routines.at(pc).is_some() || transfer.is_some(),
            transfer,
            repeats: instruction.has_rep_prefix(),
            window: WindowId::NONE,
            column: None,
            zero_passes: false,
            is_traced: false,
            is_wanted: false,
            is_irregular: false,
            accesses: memory.len().min(2) as u8,
            typed_accesses: 0,
            is_data: false,
            uses: self.share_uses(uses),
            typing,
        };
        if !memory.is_empty() {
            let text = Text { instruction, bytes: view.ram.get(code.phys, code.pc.left_in_page()).unwrap_or_default() };
            if idioms::is_atomic_store(text) {
                site.flow = Flow::Constant;
            }
            self.shape_operands(&mut site, text, &mut shadow.tags);
            self.follow_load(&mut site, text);
            site.read_id = self.share_shape(&mut site.read);
            self.share_shape(&mut site.write);
        }
        site.frame_origin = frame_cause(&site).map(|cause| shadow.origins.add(Record::new(Deed::Plain(cause), &[pc])));
        let stores_pointer = matches!(site.flow, Flow::Move { to: Operand::Memory, from: Operand::Gpr(_), .. })
            && matches!(site.write.parts[..], [part] if part.scalar.kind == ScalarKind::Pointer && part.bytes().len() == part.scalar.size as usize);
        let column = (pc.address.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % COLUMNS;
        site.column = Some(column as u8).filter(|_| self.finds_stale && stores_pointer && !site.is_on_stack());
        site.zero_passes = self.assumptions.contains(Assumption::Zero) && !site.read.is_bound() && !site.read.may_move;
        site.is_irregular = site.enters_copy
            || site.feeds_esp
            || self.counts_all && site.accesses == 0
            || site.esp != EspChange::None && !is_plain_growth(instruction)
            || matches!(site.flow, Flow::Input(_) | Flow::Output(_))
            || self.checks_aliases && (site.read.is_bound() || site.write.is_bound());
        site
    }

    fn shape_operands(&self, site: &mut Site, text: Text, tags: &mut Tags) {
        let instruction = text.instruction;
        if matches!(site.flow, Flow::Move { to: Operand::Memory, size: 1, .. }) {
            retype_off_by_one(&mut site.typing, &self.program);
        }
        let access = &site.typing.access;
        let explicit = (0..instruction.op_count()).any(|operand| instruction.op_kind(operand) == OpKind::Memory);
        let (pushed, word) = (instruction.stack_pointer_increment(), word_size(instruction));
        let stack_size = pushed.unsigned_abs().min(word.into()) as u8;
        let size = match instruction.memory_size().size() {
            0 if site.flow == Flow::Leave => word,
            0 => stack_size,
            size => size.min(WIDEST) as u8,
        };
        let by_esp = if explicit { Operand::of_register(instruction.memory_base()).is_esp() } else { pushed != 0 };
        let on_stack = access.on_stack || by_esp || site.flow == Flow::Leave;
        // What is reached through an index or a pointer is an object, even on the stack.
        let is_slot = on_stack
            && instruction.memory_index() == Register::None
            && (by_esp || !explicit || access.role != Role::Element);
        let is_move = matches!(site.flow, Flow::Move { .. } | Flow::Insert { .. });
        let is_explicit_load = explicit && !site.writes_memory;
        let operand = idioms::Operand { pc: site.pc, text, access, size, on_stack, is_move, is_explicit_load };
        let routine = self.typing.routine_of(&operand);
        site.is_tail_of_copy =
            site.writes_memory && size == 1 && routine.is_none() && access.parts.is_empty() && !text.is_in_short_loop();
        let in_bulk = matches!(site.flow, Flow::CopyString | Flow::FillString(_));
        let mut operand = match routine {
            _ if in_bulk => Shape::bulk(size, Tag::FILL),
            Some(Routine::Fill) if is_move => Shape::bulk(size, Tag::FILL),
            // A copy routine computes a word when it shifts misaligned ones together.
            Some(Routine::Copy) if is_move => Shape::bulk(size, if size == 1 { Tag::FILL } else { Tag::ANY }),
            _ if matches!(site.flow, Flow::Input(_)) => Shape::bulk(size, Tag::FOREIGN),
            _ if matches!(site.flow, Flow::System | Flow::CoprocessorState) => Shape::untyped(size, Place::Object),
            _ if is_slot && access.parts.is_empty() && access.object.is_none() => Shape::untyped(size, Place::Local),
            _ => Shape::of(access, size, self.assumptions.contains(Assumption::Union), &self.program, tags),
        };

        // Atomic operations are written once, for words, and then used on pointers too.
        let exchanges = matches!(instruction.mnemonic(), Mnemonic::Xchg | Mnemonic::Cmpxchg);
        let through_plain_pointer = access.object.is_some_and(|(ty, _)| self.program.scalar_kind(ty).is_some());
        if exchanges && size == word && through_plain_pointer && operand.parts.iter().all(|part| part.raw) {
            operand.written = [Tag::ANY; WIDEST];
        }

        let typed = operand.place == Place::Bulk || !access.parts.is_empty();
        site.typed_accesses = if in_bulk { site.accesses } else { typed.into() };
        site.is_data = site.typing.compiled && !on_stack && !in_bulk;
        let stack = Shape::untyped(stack_size, Place::Local);
        let (read, write) = match pushed {
            ..=-1 if explicit => (operand, stack),
            1.. if explicit => (stack, operand),
            _ => (operand.clone(), operand),
        };
        (site.read, site.write) = (Rc::new(read), Rc::new(write));
    }

    /// Decides whether a load that decodes must keep its bytes' shadow.
    fn follow_load(&mut self, site: &mut Site, text: Text) {
        let fate = match site.flow {
            Flow::Move { to, from: Operand::Memory, .. } if to.is_esp() => Fate::Esp,
            Flow::Move { to: Operand::Gpr(to), from: Operand::Memory, .. } => {
                match text.fate(to, site.read.parts.is_empty() && site.read.place == Place::Object, &mut self.info) {
                    Fate::Esp => Fate::Esp,
                    // What code without symbols stores is untyped anyway, unless `stos` takes it for a fill.
                    _ if site.pc.file.is_none() && !text.is_near_string_instruction() => Fate::Consumed,
                    fate => fate,
                }
            }
            Flow::Move { .. } | Flow::Insert { .. } | Flow::Exchange(..) | Flow::ConditionalMove { .. } => {
                Fate::Unknown
            }
            // It is a constant, as a rule, and a store of a computed number would leave the same.
            Flow::X87Push { .. } if text.instruction.mnemonic() == Mnemonic::Fld && site.read.parts.is_empty() => {
                if site.read.place == Place::Object {
                    Fate::Consumed
                } else {
                    Fate::Unknown
                }
            }
            Flow::CopyString | Flow::X87Push { .. } | Flow::PopAll | Flow::Leave => Fate::Unknown,
            _ => Fate::Consumed,
        };
        let read = Rc::make_mut(&mut site.read);
        let is_integer = matches!(read.parts[..], [part] if part.raw && part.scalar.kind == ScalarKind::Integer);
        let through_plain_pointer = read.place == Place::Object
            && site.typing.access.object.is_none_or(|(ty, _)| self.program.scalar_kind(ty).is_some());
        let is_single_movs = site.flow == Flow::CopyString && !text.instruction.has_rep_prefix();
        read.walks = (is_integer && through_plain_pointer || is_single_movs) && text.is_in_short_loop();
        let untyped = read.parts.is_empty() && site.typing.access.parts.iter().all(|part| !part.bit_field);
        read.assigns_integer =
            fate == Fate::Stored && read.size >= 4 && (is_integer || untyped) && is_straight(site.pc, &self.program);
        site.feeds_esp = fate == Fate::Esp && !site.typing.stays_in_frame && site.typing.access.parts.len() <= 1;
        read.may_move = fate != Fate::Consumed && (read.may_move || untyped || read.parts.iter().any(|part| part.raw));
    }
}

fn redirects_return(instruction: &Instruction, view: &View) -> bool {
    let stores_to_top = instruction.mnemonic() == Mnemonic::Mov
        && Operand::of_register(instruction.memory_base()).is_esp()
        && (instruction.memory_index(), instruction.memory_displacement64()) == (Register::None, 0)
        && instruction.op1_register().is_gpr()
        && instruction.op1_register().size() == usize::from(word_size(instruction));
    // All returns may go through one thunk.
    let next = || match instruction_at(instruction.next_ip(), view)? {
        jump if jump.is_jmp_short_or_near() => instruction_at(jump.near_branch_target(), view),
        next => Some(next),
    };
    stores_to_top && next().is_some_and(|next| next.mnemonic() == Mnemonic::Ret)
}

/// What an instruction does to its own stack frame.
fn frame_cause(site: &Site) -> Option<Cause> {
    if site.typing.allocates || site.esp == (EspChange::Adjust { fresh: true }) {
        Some(Cause::NewFrame)
    } else if site.typing.ends_variables > 0 {
        Some(Cause::Returned)
    } else {
        (site.writes_memory && site.write.place == Place::Local).then_some(Cause::Store)
    }
}
