//! A function as others meet it: where its variables lie, where it takes its arguments, and which globals it touches.

use std::ops::Range;
use std::rc::Rc;

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::Typing;
use super::frame::parameter_cell;
use super::graph::direct_target;
use super::idioms::routines;
use super::meaning::Meanings;
use super::reach::{Reach, Reaches};
use super::routine::{Routine, Routines};
use super::value::{Birth, Cell, Symbol, Value};
use crate::debuginfo::{Call, FileId, Pc, TypeId};
use crate::source::Expr;

/// No more functions than this are searched for globals from one entry.
const MOST_CALLEES: usize = 24;
/// More arguments than any function of interest takes.
pub const MOST_ARGUMENTS: usize = 64;

/// A variable in a function's frame, which is no parameter.
pub struct Local {
    pub name: Rc<str>,
    pub ty: TypeId,
    /// From the address just above the function's return address.
    pub offset: i32,
    pub size: u32,
    pub scope: Rc<[Range<u64>]>,
}

/// A call of a copy or fill routine.
pub struct RoutineCall {
    /// The link addresses of the call, of the instruction after it, and of the routine.
    pub at: u64,
    pub after: u64,
    pub target: u64,
    /// The objects that its pointers are meant for.
    pub passes: Vec<(Passed, Reach)>,
}

#[derive(Default)]
pub struct Outline {
    pub locals: Vec<Local>,
    /// The start of each stretch of inlined code, with the name of its function.
    pub inlined: Vec<(u64, Rc<str>)>,
    pub routine_calls: Vec<RoutineCall>,
}

/// Where an argument is at the first instruction of its function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passed {
    Register(u8),
    /// This far above the return address's end.
    Stack(u32),
}

/// What a function and those that it calls do with globals, as far as their code shows.
#[derive(Default)]
pub struct Habits {
    /// The globals that are more than a number, by their starts.
    pub globals: Vec<u64>,
    /// The addresses among them to which it moves something, and whether that is a register.
    pub stores: Vec<(u64, bool)>,
    /// Where it calls or jumps to outside itself.
    pub callees: Vec<u64>,
    /// It subtracts one from something.
    pub counts_down: bool,
}

/// Whether the calling convention makes a function keep this register.
pub fn survives_calls(register: usize, word: u32) -> bool {
    matches!(register, 3..=5 | 12..) || word == 4 && matches!(register, 6 | 7)
}

fn names_allocation(name: &str) -> bool {
    name.as_bytes().windows("alloc".len()).any(|word| word.eq_ignore_ascii_case(b"alloc"))
}

impl Meanings<'_> {
    pub fn outline(&self) -> Outline {
        let (function, arguments) = (self.function, Value::of(Symbol::ARGUMENTS));
        let instructions = &function.graph.instructions;
        let after_prologue = function.routine.prologue.last.map_or(0, |last| last + 1);
        let locals = function.frame.homes().filter(|home| !home.variable.is_parameter).filter_map(|home| {
            let scope = &home.variable.scope;
            let in_scope = scope.iter().flat_map(|code| function.graph.indices_in(code));
            let mut settled = in_scope.filter(|&index| instructions[index].ip() >= after_prologue);
            let address = self.flow.symbols.resolve(home.address_at(&self.flow.points[settled.next()?].origins)?);
            let offset = address.above(arguments).filter(|_| home.is_fixed || self.flow.escaped.contains(&address))?;
            let (name, ty) = (home.variable.name.clone(), home.variable.ty);
            Some(Local { name, ty, offset, size: function.program.size_of(ty), scope: scope.clone() })
        });
        let inlined = function.body.calls.iter().skip(1).filter(|call| names_allocation(&call.name));
        let starts = |call: &Call| {
            let name = Rc::<str>::from(call.name.as_str());
            call.code.iter().map(|code| (code.start, name.clone())).collect::<Vec<_>>()
        };
        Outline {
            locals: locals.filter(|local| local.size > 0).collect(),
            inlined: inlined.flat_map(starts).collect(),
            routine_calls: self.routine_calls(),
        }
    }

    fn routine_calls(&self) -> Vec<RoutineCall> {
        let (function, mut reaches) = (self.function, None);
        let is_routine = |entry: &u64| {
            let name =
                function.signature().and_then(|it| function.program.function_starting_at(it.unit.file(), *entry));
            name.is_some_and(|name| routines::standard(&name).is_some())
        };
        let writes = |it: &Instruction| {
            it.op0_kind() == OpKind::Memory && !matches!(it.mnemonic(), Mnemonic::Cmp | Mnemonic::Test | Mnemonic::Push)
        };
        let calls = function.graph.instructions.iter().enumerate().filter(|(_, it)| it.mnemonic() == Mnemonic::Call);
        let call = |(index, call): (usize, &Instruction)| {
            let target = direct_target(call).filter(is_routine)?;
            let reaches = reaches.get_or_insert_with(|| {
                Reaches::new(self, &Vec::from_iter(function.graph.instructions.iter().map(writes)))
            });
            Some(RoutineCall { at: call.ip(), after: call.next_ip(), target, passes: reaches.of_arguments(index) })
        };
        calls.filter_map(call).collect()
    }

    /// The size of the largest type that the result of a call is taken to point to.
    pub fn result_size(&self, index: usize) -> u32 {
        let is_call = self.function.graph.instructions[index].mnemonic() == Mnemonic::Call;
        let result = self.flow.symbols.born(Birth::Result(index)).filter(|_| is_call);
        let hints = result.and_then(|result| self.flow.hints.get(&(result, 1))).into_iter().flatten();
        hints.filter(|hint| hint.offset == 0).map(|hint| self.function.program.size_of(hint.target)).max().unwrap_or(0)
    }
}

impl Typing {
    pub fn outline(&self, pc: Pc) -> Option<Rc<Outline>> {
        Some(self.function_at(pc.file?, self.program.link_address(pc))?.outline.clone())
    }

    /// Whether the statement at `pc` mentions a variable. Without the source it does not.
    pub fn line_names(&self, pc: Pc, variable: &str) -> bool {
        let name = variable.rsplit("::").next().unwrap_or(variable);
        self.program
            .statement_at(pc)
            .is_some_and(|it| it.expressions().any(|it| matches!(it, Expr::Name(own, ..) if own == name)))
    }

    /// Whether the statement at `pc` indexes the member of this name, and no other member.
    pub fn line_indexes_only(&self, pc: Pc, member: &str) -> bool {
        let Some(statement) = self.program.statement_at(pc) else { return false };
        let mut indexed = statement
            .expressions()
            .filter_map(|it| match it {
                Expr::Index { of, .. } => {
                    if let Expr::Member { name, .. } = &**of {
                        Some(name)
                    } else {
                        None
                    }
                }
                _ => None,
            })
            .peekable();
        indexed.peek().is_some() && indexed.all(|name| name == member)
    }

    fn with_routines<T>(&self, file: FileId, work: impl FnOnce(&mut Routines) -> T) -> T {
        work(self.routines.borrow_mut().entry(file).or_insert_with(|| Routines::new(self.program.clone(), file)))
    }

    /// Where the arguments of the function at a link address arrive. `regparm` overrides what DWARF says.
    pub fn passing(&self, file: FileId, entry: u64, regparm: u32) -> Vec<Passed> {
        const EAX_EDX_ECX: [u8; 3] = [0, 2, 1];
        const SYSTEM_V: [u8; 6] = [7, 6, 2, 1, 8, 9];
        let routine = self.with_routines(file, |routines| routines.covering(entry)).filter(|_| regparm == 0);
        let passed = |cell| match cell {
            Cell::Register(number) => Some(Passed::Register(number as u8)),
            Cell::Slot(slot) => u32::try_from(slot.offset).ok().map(Passed::Stack),
        };
        let described = |routine: &Routine| -> Vec<_> {
            let parameters = routine.signature.iter().flat_map(|signature| &signature.parameters);
            parameters.map(|parameter| passed(parameter_cell(routine, parameter)?)).collect()
        };
        let is_optimised = routine.as_ref().and_then(|it| it.signature.as_ref()).is_none_or(|it| it.is_optimised);
        let described = routine.as_ref().map(described).unwrap_or_default();
        // Unoptimised code describes an argument that came in a register only where it has stored it.
        let leading = described.iter().take_while(|place| !matches!(place, Some(Passed::Stack(_))));
        let uses_registers =
            !is_optimised && !self.copies_arguments(file, entry) || leading.clone().any(Option::is_some);
        let in_registers = if uses_registers { leading.count() } else { regparm as usize };
        let word = self.program.pointer_size();
        let registers = if word == 8 { &SYSTEM_V[..] } else { &EAX_EDX_ECX[..in_registers.min(EAX_EDX_ECX.len())] };
        let usual = |index: usize| match registers.get(index) {
            Some(&register) => Passed::Register(register),
            None => Passed::Stack((index - registers.len()) as u32 * word),
        };
        (0..MOST_ARGUMENTS)
            .map(|index| described.get(index).copied().flatten().unwrap_or_else(|| usual(index)))
            .collect()
    }

    /// Whether the function begins by loading its first argument from the stack, as it does to narrow it.
    fn copies_arguments(&self, file: FileId, entry: u64) -> bool {
        const OPENING: u64 = 24;
        let code =
            self.with_routines(file, |routines| routines.decode(std::slice::from_ref(&(entry..entry + OPENING)), 4));
        code.iter().any(|it| it.memory_base() == Register::EBP && it.memory_displacement32() == 8)
    }

    /// The habits of the function at a link address, and of those that it reaches by `depth` calls.
    pub fn habits(&self, file: FileId, address: u64, depth: u32) -> Habits {
        let (program, mut habits) = (&self.program, Habits::default());
        let mut functions = Vec::from_iter(program.sized_function_at(file, address).map(|code| (code, depth)));
        let mut next = 0;
        while let Some((code, depth)) = functions.get(next).cloned() {
            next += 1;
            for instruction in self.with_routines(file, |routines| {
                routines.decode(std::slice::from_ref(&code), program.pointer_size() as i32)
            }) {
                habits.counts_down |= counts_down(&instruction);
                if let Some(target) = direct_target(&instruction) {
                    habits.callees.extend(Some(target).filter(|target| !code.contains(target)));
                    let is_new = depth > 0 && !functions.iter().any(|(known, _)| known.contains(&target));
                    let callee = is_new.then(|| program.sized_function_at(file, target)).flatten();
                    functions.extend(callee.filter(|_| functions.len() < MOST_CALLEES).map(|code| (code, depth - 1)));
                }
                for constant in constants(&instruction, program.pointer_size()) {
                    if let Some((start, false)) = program.variable_at(file, constant) {
                        habits.globals.push(start);
                        let moves_register = instruction.op1_kind() == OpKind::Register;
                        habits.stores.extend(global_stored_to(&instruction).map(|at| (at, moves_register)));
                    }
                }
            }
        }
        habits
    }
}

/// The address to which the instruction moves something, if it is a constant.
pub fn global_stored_to(instruction: &Instruction) -> Option<u64> {
    let is_absolute = instruction.memory_base() == Register::None && instruction.memory_index() == Register::None;
    (instruction.mnemonic() == Mnemonic::Mov
        && instruction.op0_kind() == OpKind::Memory
        && (is_absolute || instruction.is_ip_rel_memory_operand()))
    .then(|| instruction.memory_displacement64())
}

fn constants(instruction: &Instruction, pointer_size: u32) -> impl Iterator<Item = u64> {
    let constant = move |operand| match instruction.op_kind(operand) {
        OpKind::Memory => Some(instruction.memory_displacement64()),
        _ => instruction.try_immediate(operand).ok(),
    };
    (0..instruction.op_count()).filter_map(constant).map(move |it| it & u64::MAX >> (64 - 8 * pointer_size))
}

fn counts_down(instruction: &Instruction) -> bool {
    let amount = instruction.try_immediate(1).ok().filter(|_| instruction.op_count() == 2).map(|it| it as i8);
    match instruction.mnemonic() {
        Mnemonic::Dec | Mnemonic::Xadd => true,
        Mnemonic::Sub => amount == Some(1),
        Mnemonic::Add => amount == Some(-1),
        Mnemonic::Lea => instruction.memory_displacement32() == u32::MAX,
        _ => false,
    }
}
