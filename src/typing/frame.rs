//! Where DWARF's expressions lead in a function's frame, and which variables live there.

use super::routine::Routine;
use super::value::{Cell, EBP, ECX, EDI, EDX, ESI, ESP, REGISTERS, State, Symbol, Symbols, Value, is_argument};
use crate::debuginfo::{Expression, Kind, Location, Origin, Program, ScalarKind, Signature, TypeId, Variable};

/// A place that a variable has in the frame.
pub struct Home<'a> {
    pub variable: &'a Variable,
    address: Expression,
    size: u32,
    /// It is the variable's place throughout its scope. Any other may be a mere spill, unless its address is taken.
    pub is_fixed: bool,
}

impl Home<'_> {
    pub fn address_at(&self, origins: &Origins) -> Option<Value> {
        origins.address(self.address)
    }

    pub fn in_scope(&self, pc: u64) -> bool {
        self.variable.scope.iter().any(|code| code.contains(&pc))
    }
}

/// What the origins of expressions stand for at one instruction.
#[derive(Clone, Copy)]
pub struct Origins {
    registers: [Value; REGISTERS],
    frame_base: Option<Value>,
}

impl Origins {
    /// `steady_esp` is `esp` after the prologue.
    pub fn new(signature: Option<&Signature>, mut registers: [Value; REGISTERS], steady_esp: Value, pc: u64) -> Self {
        if signature.is_some_and(|it| it.by_clang) {
            registers[ESP] = steady_esp;
        }
        let plain = Self { registers, frame_base: None };
        let placement = signature.and_then(|it| it.frame_base.iter().find(|it| it.holds_at(pc)));
        let frame_base = placement.and_then(|it| {
            let (Location::Value(base) | Location::Memory(base)) = it.location;
            plain.address(base)
        });
        Self { frame_base, ..plain }
    }

    pub fn registers(&self) -> &[Value] {
        &self.registers
    }

    /// The expression's value, leaving out any load.
    pub fn address(&self, expression: Expression) -> Option<Value> {
        let origin = match expression.origin {
            Origin::Zero => Value::constant(0),
            Origin::Register(number) => self.registers[usize::from(number)],
            Origin::FrameBase => self.frame_base?,
            Origin::Cfa => Value::of(Symbol::ARGUMENTS),
            Origin::EntryRegister(_) | Origin::ThreadLocals => return None,
        };
        Some(origin.plus(expression.offset))
    }

    pub fn evaluate(&self, expression: Expression, state: &State, symbols: &mut Symbols) -> Option<Value> {
        let value = match expression.origin {
            Origin::EntryRegister(number) => symbols.entry(Cell::Register(number.into())).plus(expression.offset),
            _ => self.address(expression)?,
        };
        match expression.after_load {
            Some(addend) => Some(state.get(Cell::Slot(value), symbols)?.plus(addend)),
            None => Some(value),
        }
    }
}

pub struct Frame<'a> {
    homes: Vec<Home<'a>>,
}

impl<'a> Frame<'a> {
    pub fn new(program: &Program, variables: &'a [Variable]) -> Self {
        let homes_of = |variable: &'a Variable| {
            let size = program.size_of(variable.ty);
            let mut homes: Vec<Home> = Vec::new();
            for placement in variable.placements.iter().filter(|it| it.piece.is_none()) {
                let Location::Memory(address @ Expression { after_load: None, .. }) = placement.location else {
                    continue;
                };
                let is_fixed = placement.code.is_none();
                let in_frame = match address.origin {
                    Origin::FrameBase | Origin::Cfa => true,
                    Origin::Register(number) => is_fixed || [ESP, EBP].contains(&number.into()),
                    Origin::Zero | Origin::EntryRegister(_) | Origin::ThreadLocals => false,
                };
                if in_frame && homes.iter().all(|known| known.address != address) {
                    homes.push(Home { variable, address, size, is_fixed });
                }
            }
            homes
        };
        Self { homes: variables.iter().flat_map(homes_of).collect() }
    }

    pub fn homes(&self) -> impl Iterator<Item = &Home<'a>> {
        self.homes.iter()
    }

    /// The variables that cover a stack address, in scope or not, with the address's offset in each.
    pub fn homes_at(&self, origins: &Origins, address: Value) -> impl Iterator<Item = (&Home<'a>, u32)> {
        self.homes.iter().filter_map(move |home| {
            let offset = address.above(origins.address(home.address)?)? as u32;
            (offset < home.size).then_some((home, offset))
        })
    }
}

/// The structures that arrive on the stack, with their offsets from the first argument.
pub fn record_arguments(program: &Program, routine: &Routine) -> Vec<(u32, TypeId)> {
    let parameters = routine.signature.iter().filter(|it| !it.is_folded).flat_map(|it| &it.parameters);
    let records = parameters.filter(|it| matches!(program.get(it.ty).kind, Kind::Record(_)));
    let place = |parameter: &Variable| match parameter_cell(routine, parameter)? {
        Cell::Slot(slot) => Some((u32::try_from(slot.offset).ok()?, parameter.ty)),
        Cell::Register(_) => None,
    };
    records.filter_map(place).collect()
}

/// Where a function expects a parameter: in a register, or in the slot at an offset from its first argument.
pub fn parameter_cell(routine: &Routine, parameter: &Variable) -> Option<Cell> {
    let signature = routine.signature.as_ref()?;
    let arguments = Value::of(Symbol::ARGUMENTS);
    let position = signature.parameters.iter().position(|it| std::ptr::eq(it, parameter));
    if let Some(&Some(register)) = position.and_then(|it| routine.argument_registers.get(it)) {
        return Some(Cell::Register(register));
    }
    let placement = parameter.placements.iter().find(|it| it.piece.is_none() && it.holds_at(routine.entry))?;
    match placement.location {
        // Unoptimised code moves a `register` parameter there from the stack.
        Location::Value(Expression { origin: Origin::Register(number), offset: 0, after_load: None }) => {
            signature.is_optimised.then_some(Cell::Register(number.into()))
        }
        Location::Memory(address @ Expression { after_load: None, .. }) => {
            let entry_esp = arguments.plus(-routine.word);
            let mut registers = [Value::constant(0); REGISTERS];
            registers[ESP] = entry_esp;
            if routine.prologue.sets_frame_pointer {
                registers[EBP] = entry_esp.plus(-routine.word);
            }
            let steady_esp = entry_esp.plus(routine.prologue.excess.wrapping_sub(routine.prologue.size));
            let slot = Origins::new(Some(signature), registers, steady_esp, routine.entry).address(address)?;
            is_argument(slot).then_some(Cell::Slot(slot))
        }
        _ => None,
    }
}

/// Whether x86-64 returns or passes it through memory.
pub fn travels_in_memory(program: &Program, ty: TypeId) -> bool {
    let ty = program.get(ty);
    matches!(&ty.kind, Kind::Record(record) if ty.size > 16 || !record.is_trivially_copyable)
}

/// The register of each parameter that is an integer or a pointer, by the System V convention for x86-64. DWARF gives
/// only the slots that unoptimised code moves them to. An optimiser may have changed the convention, and says more.
pub fn argument_registers(program: &Program, signature: &Signature) -> Vec<Option<usize>> {
    if signature.word != 8 || signature.is_optimised {
        return Vec::new();
    }
    let mut free = &[EDI, ESI, EDX, ECX, 8, 9][usize::from(travels_in_memory(program, signature.returns))..];
    let register = |parameter: &Variable| {
        let ty = program.get(parameter.ty);
        let holds_integer = |word: &u32| {
            let leaves = program.leaves(parameter.ty, 8 * word..8 * word + 8);
            leaves.iter().any(|leaf| program.scalar_kind(leaf.ty) != Some(ScalarKind::Float))
        };
        let count = match &ty.kind {
            Kind::Record(record) if !record.is_trivially_copyable => 1,
            _ if ty.size > 16 => 0,
            _ => (0..2).filter(holds_integer).count(),
        };
        let (own, rest) = free.split_at_checked(count)?;
        free = rest;
        own.first().copied().filter(|_| ty.scalar_kind().is_some())
    };
    signature.parameters.iter().map(register).collect()
}
