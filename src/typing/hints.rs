//! Evidence for what a symbol points to: the variables that hold it, and the uses that it is put to.
//!
//! A hint is about the value and not about a register, so it reaches uses before and after it.

use std::ops::Range;

use iced_x86::Mnemonic;
use rustc_hash::FxHashMap;

use super::Function;
use super::flow::Point;
use super::frame::{Origins, parameter_cell, travels_in_memory};
use super::graph::Standing;
use super::pointer::LOWEST_ADDRESS;
use super::transfer::Interpreter;
use super::value::{Birth, Cell, Definition, EAX, EDI, ESP, State, Symbol, Symbols, Value, is_argument};
use crate::debuginfo::{Expression, Kind, Location, Origin, Placement, Type, TypeId, Variable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// A variable of this inlined call, or with 0 of the function itself, holds the pointer.
    Variable(usize),
    /// The pointer is passed, returned or assigned as this type, perhaps after a cast.
    Use,
}

/// `symbol * scale + offset` points to a `target`.
#[derive(Clone, Debug)]
pub struct Hint {
    pub target: TypeId,
    pub offset: i32,
    pub evidence: Evidence,
    /// The instructions of one block before which this is known.
    pub span: Range<usize>,
    /// That of the block.
    pub standing: Standing,
}

/// By symbol and scale.
pub type Hints = FxHashMap<(Symbol, i32), Vec<Hint>>;

/// A pointer that DWARF describes while some instructions run.
struct Described {
    value: Expression,
    target: TypeId,
    call: usize,
    span: Range<usize>,
    /// DWARF gives one slot for the whole scope, though a tail call may put something else there.
    in_fixed_slot: bool,
    /// Its value before the previous instruction, and where that hint is.
    latest: Option<(Value, usize)>,
}

pub struct HintCollector<'a> {
    function: &'a Function<'a>,
    /// Those that begin first come last.
    waiting: Vec<Described>,
    active: Vec<Described>,
    hints: Hints,
    passed_as: FxHashMap<Symbol, TypeId>,
}

impl<'a> HintCollector<'a> {
    pub fn new(function: &'a Function<'a>) -> Self {
        let mut waiting = Vec::new();
        for variable in &function.body.variables {
            for placement in &variable.placements {
                let Some((value, target)) = pointer_in(function, variable, placement) else { continue };
                let code = placement.code.as_ref().map_or(&variable.scope[..], std::slice::from_ref);
                let in_fixed_slot = placement.code.is_none() && value.after_load.is_some();
                let spans = code.iter().map(|code| function.graph.indices_in(code));
                waiting.extend(spans.map(|span| Described {
                    value,
                    target,
                    call: variable.call,
                    span,
                    in_fixed_slot,
                    latest: None,
                }));
            }
        }
        waiting.sort_by_key(|it| std::cmp::Reverse(it.span.start));
        Self { function, waiting, active: Vec::new(), hints: Hints::default(), passed_as: FxHashMap::default() }
    }

    /// Call it for each instruction in the order of addresses, with the state before it.
    pub fn before(
        &mut self,
        index: usize,
        starts_block: bool,
        origins: &Origins,
        state: &State,
        machine: &mut Interpreter,
    ) {
        while let Some(next) = self.waiting.pop_if(|it| it.span.start <= index) {
            self.active.push(next);
        }
        self.active.retain(|it| it.span.end > index);
        let standing = self.function.graph.standing(index);
        for described in &mut self.active {
            let is_stale = described.in_fixed_slot
                && origins.address(described.value).is_some_and(|slot| is_argument(slot) && state.slot(slot).is_some());
            let value = origins.evaluate(described.value, state, &mut machine.symbols).filter(|_| !is_stale);
            let value = value.map(|it| machine.symbols.resolve(it)).filter(|it| may_be_address(*it));
            described.latest = value.map(|value| {
                let hints = self.hints.entry((value.symbol, value.scale)).or_default();
                if let Some((_, place)) = described.latest.filter(|latest| latest.0 == value && !starts_block) {
                    hints[place].span.end = index + 1;
                    return (value, place);
                }
                let evidence = Evidence::Variable(described.call);
                hints.push(Hint {
                    target: described.target,
                    offset: value.offset,
                    evidence,
                    span: index..index + 1,
                    standing,
                });
                (value, hints.len() - 1)
            });
        }
        self.add_passed(index, state, machine);
    }

    /// Adds what a call takes and what a return gives.
    fn add_passed(&mut self, index: usize, state: &State, machine: &mut Interpreter) {
        let function = self.function;
        let instruction = &function.graph.instructions[index];
        let arguments = match instruction.mnemonic() {
            Mnemonic::Call => state.registers[ESP],
            Mnemonic::Jmp => state.registers[ESP].plus(function.word()),
            Mnemonic::Ret => return self.add_returned(index, state, &mut machine.symbols),
            _ => return,
        };
        let target =
            instruction.op0_register().is_gpr64().then(|| state.registers[instruction.op0_register().number()]);
        let Some(callee) = machine.routines.reached_by(instruction, target) else { return };
        let Some(signature) = callee.signature.as_ref().filter(|it| !it.is_folded) else { return };
        for parameter in &signature.parameters {
            let value = match parameter_cell(&callee, parameter) {
                Some(Cell::Slot(slot)) => state.get(Cell::Slot(arguments.plus(slot.offset)), &mut machine.symbols),
                Some(register) => state.get(register, &mut machine.symbols),
                None => None,
            };
            self.add_use(index, value, function.program.pointee(parameter.ty, signature.unit), &machine.symbols);
            if let Some(value) = value.map(|it| machine.symbols.resolve(it)).filter(|it| *it == Value::of(it.symbol)) {
                self.passed_as.insert(value.symbol, parameter.ty);
            }
        }
    }

    fn add_returned(&mut self, index: usize, state: &State, symbols: &mut Symbols) {
        let Some(signature) = self.function.signature() else { return };
        let is_record = matches!(self.function.program.get(signature.returns).kind, Kind::Record(_));
        // The caller passes the address for the result ahead of the arguments.
        let result = match self.function.word() {
            8 => travels_in_memory(self.function.program, signature.returns).then_some(Cell::Register(EDI)),
            word => (is_record && self.function.routine.pops == Some(word))
                .then_some(Cell::Slot(Value::of(Symbol::ARGUMENTS))),
        };
        self.add_use(index, result.map(|cell| symbols.entry(cell)), Some(signature.returns), symbols);
        self.add_use(index, Some(state.registers[EAX]), self.function.pointee(signature.returns), symbols);
    }

    /// Adds what an instruction assigns to a variable in the frame.
    pub fn after(&mut self, index: usize, point: &Point, symbols: &Symbols) {
        let function = self.function;
        let Some(address) = point.operands.address.filter(|it| symbols.is_on_stack(*it)) else { return };
        let pc = function.graph.instructions[index].ip();
        for (home, offset) in
            function.frame.homes_at(&point.origins, address).filter(|(home, _)| home.is_fixed && home.in_scope(pc))
        {
            // A slice of Rust's is a record of a pointer and a length, under the name of a reference or a pointer.
            let ty = match &*function.program.get(home.variable.ty) {
                Type { name, kind: Kind::Record(record), .. } if name.starts_with(['&', '*']) => {
                    record.members.iter().find(|member| member.offset == offset).map(|member| member.ty)
                }
                _ => Some(home.variable.ty),
            };
            self.add_use(index, point.operands.stored, ty.and_then(|ty| function.pointee(ty)), symbols);
        }
    }

    fn add_use(&mut self, index: usize, value: Option<Value>, target: Option<TypeId>, symbols: &Symbols) {
        if let (Some(value), Some(target)) =
            (value.map(|it| symbols.resolve(it)).filter(|it| may_be_address(*it)), target)
        {
            let standing = self.function.graph.standing(index);
            let hint = Hint { target, offset: value.offset, evidence: Evidence::Use, span: index..index + 1, standing };
            self.hints.entry((value.symbol, value.scale)).or_default().push(hint);
        }
    }

    /// Adds what inlined calls return, which DWARF gives no place. If the last instruction of one
    /// rounds down to a block that can hold its result's type, as `current()` does, that is the result.
    pub fn finish(mut self, symbols: &Symbols) -> (Hints, FxHashMap<Symbol, TypeId>) {
        let function = self.function;
        for call in function.body.calls.iter().skip(1) {
            let last = call.code.iter().filter_map(|code| function.graph.indices_in(code).last()).max();
            if let Some(index) = last
                && let Some(result) = symbols.born(Birth::Result(index))
                && let Definition::Masked(_, mask @ ..0) = symbols.definition(result)
                && let Some(target) = function.pointee(call.returns)
                && function.program.size_of(target) <= 1 << mask.trailing_zeros()
            {
                self.add_use(index, Some(Value::of(result)), Some(target), symbols);
            }
        }
        (self.hints, self.passed_as)
    }
}

fn may_be_address(value: Value) -> bool {
    value.as_constant().is_none_or(|constant| constant as u32 >= LOWEST_ADDRESS)
}

/// The pointer that a placement reveals, and its target.
fn pointer_in(function: &Function, variable: &Variable, placement: &Placement) -> Option<(Expression, TypeId)> {
    let program = function.program;
    let ty = match &placement.piece {
        None => variable.ty,
        Some(piece) => match program.leaves(variable.ty, piece.clone())[..] {
            [leaf] if leaf.offset == piece.start && piece.len() == function.word() as usize => leaf.ty,
            _ => return None,
        },
    };
    match placement.location {
        Location::Value(value) => Some((value, function.pointee(ty)?)),
        // The variable lies behind a pointer, as a result that is built in place or a variable-length array does.
        Location::Memory(address) if program.scalar_kind(ty).is_none() => {
            let is_indirect = address.after_load.is_some() || matches!(address.origin, Origin::Register(_));
            is_indirect.then_some((address, ty))
        }
        Location::Memory(address) => Some((address.loaded()?, function.pointee(ty)?)),
    }
}
