//! Decides the type of one access from all readings of its address. In doubt, it is unknown.

use std::rc::Rc;

use iced_x86::{Mnemonic, Register};

use super::fit::{Fit, Fitter, Probe, search};
use super::frame::{Home, Origins};
use super::hints::Evidence;
use super::meaning::{Base, Meaning, Meanings, Pointer};
use super::offset::Offset;
use super::value::{Cell, Definition, Symbol, Value, is_argument};
use super::{AccessType, Part, Role};
use crate::debuginfo::{Kind, POINTER_SIZE, ScalarKind, TypeId};

/// Whatever these do when they are inlined, they do to bytes.
const BYTE_ROUTINES: [&str; 7] = ["memcpy", "memmove", "mempcpy", "memset", "bcopy", "bzero", "memcmp"];

/// What stands behind a reading, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    /// A `void *`, through which a byte is accessed.
    Untyped,
    /// A use of an address of a global or a local, which may be reused for other things. It can only object.
    Objection,
    Use,
    /// A `char *`, which may point to anything.
    Bytes,
    /// A constant leads out of the object that is pointed to, to a neighbour or a flexible array.
    Neighbour,
    Declaration,
}

struct Reading {
    fit: Fit,
    rank: Rank,
    /// The access names a global or a local, and does not go through a pointer.
    is_named: bool,
    variable: Option<Rc<str>>,
}

impl Meanings<'_> {
    pub fn access_type(&self, index: usize, writes: bool) -> AccessType {
        let point = &self.flow.points[index];
        let instruction = &self.function.graph.instructions[index];
        let Some(address) = point.operands.address else {
            let on_stack = instruction.is_stack_instruction();
            return AccessType {
                on_stack,
                role: if on_stack { Role::Local } else { Role::Element },
                ..AccessType::default()
            };
        };
        let Some(meaning) = self.address_meaning(index) else { return AccessType::default() };
        let on_stack = meaning.is_on_stack();
        let role = if self.is_slot(address) { Role::Local } else { Role::Element };
        let unknown = AccessType { on_stack, role, ..AccessType::default() };
        let Some(probe) = Probe::of(instruction, writes, self.function.is_optimised()) else { return unknown };
        if self.function.signature().is_none_or(|it| it.is_folded) {
            return unknown;
        }
        if self.is_bytewise(index, address, probe.size) {
            let parts = (probe.size == 1).then_some(whole(TypeId::CHAR, 1)).into_iter().collect();
            return AccessType { parts, role: Role::Element, bytewise: true, ..unknown };
        }
        let Some(reading) = self.choose(self.readings(index, &meaning, probe)) else {
            return AccessType { parts: self.cast_to_float(&meaning, probe).into_iter().collect(), ..unknown };
        };
        if self.suggests_cast(index, &reading) {
            return unknown;
        }
        let object = Some(reading.fit.object).filter(|_| !matches!(reading.rank, Rank::Untyped | Rank::Bytes));
        AccessType { parts: reading.fit.parts, role: reading.fit.role, object, variable: reading.variable, ..unknown }
    }

    fn address_meaning(&self, index: usize) -> Option<Meaning> {
        let mut meaning = self.at(self.flow.points[index].operands.address?, index)?;
        // Data of one processor is addressed by its symbol, from a base that is not known.
        if matches!(self.function.graph.instructions[index].segment_prefix(), Register::FS | Register::GS) {
            meaning.pointers.clear();
        }
        Some(meaning)
    }

    fn readings(&self, index: usize, meaning: &Meaning, probe: Probe) -> Vec<Reading> {
        let fitter = Fitter { program: self.function.program, probe };
        let global = search(&meaning.number, |address| {
            let (ty, offset) = self.function.global_at(address)?;
            fitter.in_object(ty, offset, &meaning.number.strides)
        });
        let named = global.map(|fit| Reading { fit, rank: Rank::Declaration, is_named: true, variable: None });
        let is_anchored = meaning.number.is_fixed() || meaning.is_on_stack();
        let through = meaning.pointers.iter().filter_map(|pointer| match pointer.base {
            Base::Stack(base) => self.in_frame(index, base, &pointer.offset, &fitter),
            Base::Object(target) => self.through(target, pointer, is_anchored, &fitter),
        });
        named.into_iter().chain(through).collect()
    }

    fn through(&self, target: TypeId, pointer: &Pointer, is_anchored: bool, fitter: &Fitter) -> Option<Reading> {
        let (target, rank) = match self.function.program.scalar_kind(target) {
            // A byte at a fixed offset from a `void *` is a member of some structure that it is cast to.
            _ if target == TypeId::VOID && pointer.offset.is_fixed() && pointer.offset.constant != 0 => return None,
            _ if target == TypeId::VOID => (TypeId::CHAR, Rank::Untyped),
            Some(ScalarKind::Char) if pointer.is_weak => (target, Rank::Untyped),
            Some(ScalarKind::Char) => (target, Rank::Bytes),
            _ if pointer.is_weak && is_anchored => (target, Rank::Objection),
            _ if pointer.is_weak => (target, Rank::Use),
            _ if pointer.offset.constant as u32 >= self.function.program.size_of(target) => (target, Rank::Neighbour),
            _ => (target, Rank::Declaration),
        };
        let fit = fitter.through_pointer(target, &pointer.offset, pointer.may_roam)?;
        Some(Reading { fit, rank, is_named: false, variable: None })
    }

    fn in_frame(&self, index: usize, base: Symbol, offset: &Offset, fitter: &Fitter) -> Option<Reading> {
        let origins = self.flow.points[index].origins;
        let pc = self.function.graph.instructions[index].ip32();
        let home_at = |at: i32| self.home_at(origins, pc, Value::of(base).plus(at), &offset.strides, fitter);
        let mut fit = search(offset, |at| Some(home_at(at)?.1))?;
        let variable = home_at(offset.constant).map(|(home, _)| home.variable.name.clone());
        let address = Value::of(base).plus(offset.constant);
        if is_argument(address) && self.function.is_optimised() && !self.reads_argument(index, fitter.probe) {
            return None;
        }
        if self.function.program.scalar_kind(fit.object.0).is_some() {
            fit.role = if is_argument(address) { Role::Parameter } else { Role::Local };
        }
        Some(Reading { fit, rank: Rank::Declaration, is_named: true, variable })
    }

    /// Optimised code reuses the slots of its arguments, for spills and for the arguments of a tail call.
    fn reads_argument(&self, index: usize, probe: Probe) -> bool {
        let is_entry = |value: Value| {
            let value = self.flow.symbols.resolve(value);
            matches!(self.flow.symbols.definition(value.symbol), Definition::Entry(Cell::Slot(_)))
        };
        !probe.writes && self.flow.points[index].operands.loaded.is_none_or(is_entry)
    }

    /// The variables that live at a stack address, in scope or not, and are not merely spilled there.
    pub fn variables_at(&self, origins: Origins, address: Value) -> impl Iterator<Item = (&Home<'_>, u32)> {
        let is_taken = move |offset: u32| self.flow.escaped.contains(&address.plus((offset as i32).wrapping_neg()));
        self.function.frame.homes_at(origins, address).filter(move |(home, offset)| home.is_fixed || is_taken(*offset))
    }

    /// The variable in scope at a stack address, unless another that shares the slot has other types.
    fn home_at(
        &self,
        origins: Origins,
        pc: u32,
        address: Value,
        strides: &[u32],
        fitter: &Fitter,
    ) -> Option<(&Home<'_>, Fit)> {
        let is_optimised = self.function.is_optimised();
        // Optimised code moves instructions out of their scopes, so there all variables count.
        let mut homes = self.variables_at(origins, address).filter(|it| is_optimised || it.0.in_scope(pc));
        let fit_of = |(home, offset)| Some((home, fitter.in_object(Home::ty(home), offset, strides)?));
        let mut chosen = fit_of(homes.next()?)?;
        for other in homes.map(fit_of) {
            let other = other.filter(|other| other.1.agrees_with(&chosen.1))?;
            if !chosen.0.in_scope(pc) {
                chosen = other;
            }
        }
        Some(chosen).filter(|(home, _)| home.in_scope(pc))
    }

    /// The outermost of the strongest readings, if they agree.
    fn choose(&self, readings: Vec<Reading>) -> Option<Reading> {
        let rank = readings.iter().map(|it| it.rank).max().filter(|rank| *rank != Rank::Objection)?;
        let (mut readings, weaker): (Vec<_>, Vec<_>) = readings.into_iter().partition(|it| it.rank == rank);
        let size = |reading: &Reading| self.function.program.size_of(reading.fit.object.0);
        let best = (0..readings.len()).max_by_key(|it| {
            let reading = &readings[*it];
            (reading.fit.parts.len(), reading.is_named, size(reading))
        })?;
        let best = readings.swap_remove(best);
        if rank == Rank::Bytes || rank == Rank::Untyped {
            return Some(best);
        }
        // A `char *` to the inside of a wider scalar is taking it apart.
        let is_taken_apart = weaker.iter().any(|it| it.rank == Rank::Bytes)
            && best.fit.parts.iter().all(|part| part.size > 1 && !part.bit_field);
        // An array is storage for a structure if anything suggests so.
        let is_storage = best.fit.role == Role::Element
            && weaker.iter().any(|it| it.fit.role == Role::Field && !it.fit.agrees_with(&best.fit));
        (!is_taken_apart && !is_storage && readings.iter().all(|other| other.fit.agrees_with(&best.fit)))
            .then_some(best)
    }

    /// Whether the access belongs to an inlined routine that sees its operand as bytes.
    fn is_bytewise(&self, index: usize, address: Value, size: u32) -> bool {
        let function = self.function;
        let call = function.innermost_call[index];
        if call == 0 {
            return false;
        }
        let name = function.body.calls[call].name.trim_start_matches('_');
        if BYTE_ROUTINES.contains(&name.strip_prefix("builtin_").unwrap_or(name)) {
            // The routine's own spills and counters are not what it copies.
            let mut variables = self.variables_at(self.flow.points[index].origins, address);
            return !self.is_slot(address) || variables.any(|(home, _)| home.variable.call != call);
        }
        let mut own = self.hints(address, index).filter(|hint| hint.evidence == Evidence::Variable(call)).peekable();
        if own.peek().is_none() || !own.all(|hint| self.is_bytes(hint.target)) {
            return false;
        }
        // A wider access through the only `void *` of a routine is a cast. With two of them it is a copy.
        let parameters = function.body.variables.iter().filter(|it| it.call == call && it.is_parameter);
        let buffers = parameters.filter(|it| function.pointee(it.ty).is_some_and(|target| self.is_bytes(target)));
        let has_char_pointer = || {
            self.hints(address, index).any(|it| it.evidence == Evidence::Variable(call) && it.target != TypeId::VOID)
        };
        size == 1 && has_char_pointer() || buffers.count() >= 2 && self.copies(index)
    }

    /// Whether the instruction only loads, or stores something other than a constant.
    fn copies(&self, index: usize) -> bool {
        let instruction = &self.function.graph.instructions[index];
        let computes = instruction.rflags_modified() != 0 || instruction.mnemonic() == Mnemonic::Xchg;
        !computes && self.flow.points[index].operands.stored.is_none_or(|value| value.as_constant().is_none())
    }

    fn is_bytes(&self, ty: TypeId) -> bool {
        ty == TypeId::VOID || self.function.program.scalar_kind(ty) == Some(ScalarKind::Char)
    }

    fn is_slot(&self, address: Value) -> bool {
        self.flow.symbols.is_on_stack(self.flow.symbols.resolve(address))
    }

    /// The x87 proves that its operand is a floating-point number, whatever pointer it is cast from.
    /// A structure might hide a union there, so this goes for pointers to scalars and to `void` only.
    fn cast_to_float(&self, meaning: &Meaning, probe: Probe) -> Option<Part> {
        let is_plain = |pointer: &Pointer| {
            matches!(pointer.base, Base::Object(ty) if ty == TypeId::VOID || self.function.program.scalar_kind(ty).is_some())
                && pointer.offset.constant == 0
        };
        let ty =
            [TypeId::FLOAT, TypeId::DOUBLE].into_iter().find(|ty| self.function.program.size_of(*ty) == probe.size)?;
        (probe.is_float && !meaning.pointers.is_empty() && meaning.pointers.iter().all(is_plain))
            .then_some(whole(ty, probe.size))
    }

    /// Whether the word that is moved contradicts the type of the place. `*(void **)object = next` shows in nothing else.
    fn suggests_cast(&self, index: usize, reading: &Reading) -> bool {
        let (program, fit) = (self.function.program, &reading.fit);
        let operands = self.flow.points[index].operands;
        let is_likely_place = match fit.role {
            Role::Element => true,
            Role::Field => {
                fit.object.1 == 0 && !reading.is_named && !self.holds_addresses(fit.parts[0].ty) || fit.parts.len() > 1
            }
            Role::Local | Role::Parameter => false,
        };
        if !is_likely_place || fit.parts.iter().any(|part| part.in_union) {
            return false;
        }
        let targets: Vec<_> = match (operands.stored, operands.loaded) {
            (Some(stored), None) => {
                let Some(meaning) = self.at(stored, index) else { return false };
                let global = self.global_pointer(&meaning).map(|it| Pointer { base: Base::Object(TypeId::VOID), ..it });
                let declared = meaning.pointers.into_iter().filter(|it| !it.is_weak).chain(global);
                declared
                    .map(|it| match it.base {
                        Base::Object(ty) if it.offset.constant == 0 => ty,
                        _ => TypeId::VOID,
                    })
                    .collect()
            }
            // An integer that is loaded and then cast is common, and reading a pointer as one does no harm.
            (None, Some(loaded)) if program.scalar_kind(fit.parts[0].ty) != Some(ScalarKind::Integer) => {
                self.hints(loaded, index).filter(|it| it.offset == 0).map(|it| it.target).collect()
            }
            _ => return false,
        };
        let suits = |target: &TypeId| matches!(program.get(fit.parts[0].ty).kind, Kind::Pointer(own) if program.targets_related(own, *target));
        !targets.is_empty() && !targets.iter().any(suits)
    }

    /// Whether it is one of the integer types that programs convert pointers to.
    fn holds_addresses(&self, ty: TypeId) -> bool {
        ["unsigned int", "long", "unsigned long"].contains(&self.function.program.get(ty).name.as_str())
    }

    /// What the word that an instruction loads points to. None if the passes have not got to its address.
    pub fn loaded_pointers(&self, index: usize) -> Option<Vec<Pointer>> {
        let meaning = self.address_meaning(index)?;
        let Some(Reading { fit, .. }) = self.choose(self.readings(index, &meaning, word_probe())) else {
            return Some(Vec::new());
        };
        // A `T **` member mostly points at the link in a node, and the queue macros of BSD cast it to that node.
        let is_link =
            |target| fit.role == Role::Field && self.function.program.scalar_kind(target) == Some(ScalarKind::Pointer);
        Some(
            self.targets_of(&fit).into_iter().map(|it| Pointer { may_roam: !is_link(it), ..Pointer::to(it) }).collect(),
        )
    }

    /// What the argument in a slot points to.
    pub fn argument_targets(&self, address: Value) -> Vec<TypeId> {
        let function = self.function;
        let Some(signature) = function.signature() else { return Vec::new() };
        let fitter = Fitter { program: function.program, probe: word_probe() };
        let fit_of = |parameter| {
            let Cell::Slot(start) = super::frame::parameter_cell(function.routine, parameter)? else { return None };
            fitter.in_object(parameter.ty, u32::try_from(address.above(start)?).ok()?, &[])
        };
        signature.parameters.iter().filter_map(fit_of).flat_map(|fit| self.targets_of(&fit)).collect()
    }

    /// Of a union with several pointers, any one may be meant, so none is.
    fn targets_of(&self, fit: &Fit) -> Vec<TypeId> {
        let pointers = fit.parts.iter().filter(|part| part.offset == 0);
        let mut targets: Vec<_> = pointers.filter_map(|part| self.function.pointee(part.ty)).collect();
        targets.dedup();
        if targets.len() > 1 { Vec::new() } else { targets }
    }
}

fn word_probe() -> Probe {
    Probe { size: POINTER_SIZE, is_float: false, writes: false, may_narrow: false }
}

fn whole(ty: TypeId, size: u32) -> Part {
    Part { offset: 0, size, ty, bound: None, bit_field: false, in_union: false }
}
