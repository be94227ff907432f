//! Puts together what the analysis found of each instruction.

use std::rc::Rc;

use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpKind, Register};

use super::Site;
use super::idioms::drops_result;
use super::meaning::Meanings;
use super::outline::{global_stored_to, survives_calls};
use super::reach::Reaches;
use super::routine::is_esp;
use super::transfer::{StackMove, is_write};
use super::value::{Birth, Cell, Definition, Symbol, Value};
use crate::address::PAGE_SIZE;
use crate::debuginfo::{Kind, TypeId};

impl Meanings<'_> {
    pub fn sites(&self) -> Vec<Site> {
        let function = self.function;
        let mut in_copy_operation = vec![None; function.graph.instructions.len()];
        for call in function.body.calls.iter().filter(|call| call.copies.is_some()) {
            call.code.iter().for_each(|code| in_copy_operation[function.graph.indices_in(code)].fill(call.copies));
        }
        // Once a function has left its stack, a move to `esp` may be the way back.
        let switches = self.flow.points.iter().any(|point| point.operands.stack_move == StackMove::Elsewhere);
        let ends_variables = if switches { 0 } else { self.escaped_depth() };
        let mut factory = InstructionInfoFactory::new();
        let mut writes =
            |it: &Instruction| memory_operand(it).is_some_and(|operand| is_write(factory.info(it).op_access(operand)));
        let writes: Vec<_> = function.graph.instructions.iter().map(&mut writes).collect();
        let reaches = Reaches::new(self, &writes);
        let site = |(index, instruction): (usize, &Instruction)| {
            let info = factory.info(instruction);
            let stack_move = self.flow.points[index].operands.stack_move;
            let writes = writes[index];
            let access =
                if info.used_memory().is_empty() { Default::default() } else { self.access_type(index, writes) };
            let stores_byte = writes && instruction.memory_size().size() == 1 && access.parts.is_empty();
            Site {
                stores_last_byte: stores_byte && !function.graph.is_in_loop(index),
                access,
                compiled: true,
                allocates: stack_move == StackMove::Allocates && instruction.mnemonic() != Mnemonic::Sub && !switches
                    || self.pushes_to_allocate(index),
                stays_in_frame: !switches
                    && (matches!(stack_move, StackMove::WithinFrame | StackMove::Allocates)
                        || function.routine.prologue.sets_frame_pointer && restores_esp_from_ebp(instruction)),
                ends_variables: if instruction.mnemonic() == Mnemonic::Ret { ends_variables } else { 0 },
                in_copy_operation: in_copy_operation[index],
                masks_esp: self.masked_stack_target(index),
                reach: (!info.used_memory().is_empty()).then(|| reaches.of(index, writes)).flatten().map(Rc::new),
                result_size: self.result_size(index),
                drops_result: drops_result(&function.graph, index),
                stores_to: global_stored_to(instruction),
            }
        };
        let mut sites: Vec<_> = function.graph.instructions.iter().enumerate().map(site).collect();
        self.distrust_storage(&mut sites);
        self.distrust_reuse(&mut sites);
        self.find_words(&mut sites);
        self.type_by_use(&mut sites);
        self.type_initialisers(&mut sites);
        sites
    }

    /// How far below the return address the lowest variable lies whose address is taken.
    fn escaped_depth(&self) -> u32 {
        let return_address = Value::of(Symbol::ARGUMENTS).plus(-self.function.word());
        let stored = self.flow.points.iter().filter_map(|point| Some((point, point.operands.stored?)));
        // An address may also leave in a register: as an argument, or as the result.
        let leaves = |it: &Instruction| matches!(it.mnemonic(), Mnemonic::Call | Mnemonic::Ret);
        let exits = self.flow.points.iter().zip(&self.function.graph.instructions).filter(|(_, it)| leaves(it));
        let passed = exits.flat_map(|(point, _)| {
            let scratch = point
                .origins
                .registers()
                .iter()
                .enumerate()
                .filter(|(number, _)| !survives_calls(*number, self.function.word() as u32));
            scratch.map(move |(_, value)| (point, *value))
        });
        let stored = stored.chain(passed);
        let variables = stored.filter(|(point, value)| self.variables_at(&point.origins, *value).next().is_some());
        let depths = variables.filter_map(|(_, value)| u32::try_from(return_address.above(value)?).ok());
        depths.filter(|&depth| depth < PAGE_SIZE).max().unwrap_or(0)
    }

    /// The type that the result of an `and` on a copy of `esp` is used as.
    fn masked_stack_target(&self, index: usize) -> Option<TypeId> {
        let (symbols, program) = (&self.flow.symbols, self.function.program);
        let instruction = &self.function.graph.instructions[index];
        if instruction.mnemonic() != Mnemonic::And || is_esp(instruction.op0_register()) {
            return None;
        }
        let result = symbols.born(Birth::Result(index))?;
        let Definition::Masked(masked, mask) = symbols.definition(result) else { return None };
        // A mask with a few low bits asks for the offset in the stack.
        let rounds_down = mask.count_ones() >= u32::BITS / 2 || mask < 0;
        if !symbols.is_on_stack(symbols.resolve(masked)) || !rounds_down {
            return None;
        }
        let hints = self.flow.hints.get(&(result, 1))?.iter();
        let records = hints.filter(|it| it.offset == 0 && matches!(program.get(it.target).kind, Kind::Record(_)));
        records.map(|it| it.target).max_by_key(|it| program.size_of(*it))
    }

    /// Whether it pushes a register that the function has not set into the place of a local variable.
    fn pushes_to_allocate(&self, index: usize) -> bool {
        let (function, point) = (self.function, &self.flow.points[index]);
        let is_unset = |value| matches!(self.flow.symbols.definition(value), Definition::Entry(Cell::Register(_)));
        if function.graph.instructions[index].mnemonic() != Mnemonic::Push
            || !point.operands.stored.is_some_and(|value| is_unset(value.symbol))
        {
            return false;
        }
        (-function.word()..0).any(|byte| {
            self.variables_at(&point.origins, point.esp.plus(byte)).any(|(home, _)| !home.variable.is_parameter)
        })
    }
}

/// The operand that a site describes: of `movs`, the source.
fn memory_operand(instruction: &Instruction) -> Option<u32> {
    let find = |kind| (0..instruction.op_count()).find(|operand| instruction.op_kind(*operand) == kind);
    [OpKind::Memory, OpKind::MemorySegESI, OpKind::MemoryESEDI].into_iter().find_map(find)
}

fn restores_esp_from_ebp(instruction: &Instruction) -> bool {
    let sets_esp = is_esp(instruction.op0_register());
    match instruction.mnemonic() {
        Mnemonic::Leave => true,
        Mnemonic::Mov => sets_esp && instruction.op1_register().full_register() == Register::RBP,
        Mnemonic::Lea => sets_esp && instruction.memory_base().full_register() == Register::RBP,
        _ => false,
    }
}
