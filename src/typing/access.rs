//! Decides the type of one access from all readings of its address. The source decides where it is at hand. In doubt,
//! the type is unknown.

use std::rc::Rc;

use iced_x86::Register;

use super::fit::{Fit, Fitter, Probe};
use super::frame::parameter_cell;
use super::meaning::Meanings;
use super::pointer::{Base, Meaning, Pointer};
use super::routine::is_esp;
use super::value::{Cell, Value};
use super::written::Says;
use super::{AccessType, Part, Role, Words};
use crate::debuginfo::{Aliasing, ScalarKind, TypeId};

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

impl Reading {
    fn named(fit: Fit, variable: Option<Rc<str>>) -> Self {
        Self { fit, rank: Rank::Declaration, is_named: true, variable }
    }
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
        let Some(probe) = Probe::of(instruction, writes, self.function) else { return unknown };
        if self.function.signature().is_none_or(|it| it.is_folded) {
            return unknown;
        }
        let bytes = || {
            let parts = (probe.size == 1).then_some(Part::whole(TypeId::CHAR, 1)).into_iter().collect();
            AccessType { parts, role: Role::Element, bytewise: true, ..unknown.clone() }
        };
        if self.is_bytewise(index, address, probe.size) {
            return bytes();
        }
        if self.is_literal(index, &meaning, probe) {
            return AccessType { role: Role::Local, ..unknown };
        }
        let reading = self.choose(self.readings(index, &meaning, probe));
        let says = self.source_says(index, &meaning, probe, reading.as_ref().map(|it| &it.fit));
        let typed = |fit: Fit, reading: Option<Reading>| {
            let is_plain = reading.as_ref().is_some_and(|it| matches!(it.rank, Rank::Untyped | Rank::Bytes));
            let (object, variable) = (Some(fit.object).filter(|_| !is_plain), reading.and_then(|it| it.variable));
            AccessType {
                parts: fit.parts,
                role: fit.role,
                object,
                variable,
                is_indexed: fit.is_indexed,
                ..unknown.clone()
            }
        };
        let by_instruction =
            || AccessType { parts: self.cast_to_float(&meaning, probe).into_iter().collect(), ..unknown.clone() };
        match (says, reading) {
            (Says::Type { fit, stores_address }, _)
                if writes && self.may_store_address(index, &fit, Some(stores_address)) =>
            {
                AccessType { is_confirmed: true, ..unknown }
            }
            (Says::Type { fit, .. }, reading) => {
                let declared = reading.filter(|it| it.fit == fit);
                AccessType { is_confirmed: true, ..typed(fit, declared) }
            }
            (Says::Bytes, _) => bytes(),
            (Says::Fill, _) => AccessType { words: Some(Words::Filled), is_confirmed: true, ..unknown },
            (Says::Unknown, _) => AccessType { is_confirmed: true, ..by_instruction() },
            (Says::Nothing, _) if self.aliases(&meaning) && !self.is_slot(address) => bytes(),
            (Says::Nothing, None) => by_instruction(),
            (Says::Nothing, Some(reading)) => {
                let is_doubtful = self.suggests_cast(index, &reading.fit, reading.is_named)
                    || self.may_lie_in_storage(&reading.fit, on_stack)
                    || writes && self.may_store_address(index, &reading.fit, None)
                    || self.copies_number_over_pointer(index, &reading.fit)
                    // A lone byte may as well be a `bool`.
                    || writes && reading.rank == Rank::Untyped && !self.function.graph.is_in_loop(index);
                if is_doubtful { unknown } else { typed(reading.fit.clone(), Some(reading)) }
            }
        }
    }

    /// Whether it loads a vector from the compiler's pool of constants, which is as good as an immediate operand.
    fn is_literal(&self, index: usize, meaning: &Meaning, probe: Probe) -> bool {
        self.function.graph.instructions[index].op0_register().is_xmm()
            && !probe.writes
            && meaning.pointers.is_empty()
            && meaning.number.is_fixed()
            && self.function.global_at(meaning.number.constant).is_none()
    }

    /// Whether a pointer of a type that may alias any other points just there.
    fn aliases(&self, meaning: &Meaning) -> bool {
        let aliases =
            |it: &Pointer| matches!(it.base, Base::Object(ty) if self.function.program.aliasing(ty) == Aliasing::Yes);
        meaning.pointers.iter().any(|it| !it.is_weak && it.offset.constant == 0 && aliases(it))
    }

    pub fn address_meaning(&self, index: usize) -> Option<Meaning> {
        self.at(self.flow.points[index].operands.address?, index)
    }

    fn readings(&self, index: usize, meaning: &Meaning, probe: Probe) -> Vec<Reading> {
        let fitter = Fitter { program: self.function.program, probe };
        let segment = self.function.graph.instructions[index].segment_prefix();
        let global = fitter.search(&meaning.number, |fitter, address| {
            // Data of one processor may also be addressed by its ordinary symbol, from a segment's base.
            let in_segment =
                matches!(segment, Register::FS | Register::GS).then(|| self.function.in_segment(segment, address));
            let (ty, offset) = in_segment.flatten().or_else(|| self.function.global_at(address))?;
            fitter.in_object(ty, offset, &meaning.number.strides)
        });
        let named = global.map(|fit| Reading::named(fit, None));
        let is_anchored = meaning.number.is_fixed() || meaning.is_on_stack();
        // A variable that holds `esp` says nothing of the arguments that are then put there.
        let point = &self.flow.points[index];
        let is_argument = is_esp(self.function.graph.instructions[index].memory_base())
            && point
                .operands
                .address
                .is_some_and(|it| self.is_slot(it) && self.variables_at(&point.origins, it).next().is_none());
        let through = meaning.pointers.iter().filter_map(|pointer| match pointer.base {
            Base::Object(_) if is_argument => None,
            Base::Stack(base) => self
                .in_frame(index, base, &pointer.offset, &fitter)
                .map(|(fit, variable)| Reading::named(fit, variable)),
            Base::Object(target) => self.through(target, pointer, is_anchored, &fitter),
        });
        named.into_iter().chain(through).collect()
    }

    fn through(&self, target: TypeId, pointer: &Pointer, is_anchored: bool, fitter: &Fitter) -> Option<Reading> {
        let (target, rank) = match self.function.program.scalar_kind(target) {
            _ if self.function.program.aliasing(target) != Aliasing::No => return None,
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

    /// What the word that an instruction loads points to. None if the passes have not got to its address.
    pub fn loaded_pointers(&self, index: usize) -> Option<Vec<Pointer>> {
        let meaning = self.address_meaning(index)?;
        let probe = Probe::word(self.function);
        let is_word = self.function.graph.instructions[index].memory_size().size() as u32 == probe.size;
        let Some(Reading { fit, .. }) = is_word.then(|| self.choose(self.readings(index, &meaning, probe))).flatten()
        else {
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
        let fitter = Fitter { program: function.program, probe: Probe::word(function) };
        let fit_of = |parameter| {
            let Cell::Slot(start) = parameter_cell(function.routine, parameter)? else { return None };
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
