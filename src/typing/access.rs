//! Decides the type of one access from all readings of its address. In doubt, it is unknown.

use std::rc::Rc;

use iced_x86::Register;

use super::fit::{Fit, Fitter, Probe};
use super::frame::parameter_cell;
use super::meaning::Meanings;
use super::pointer::{Base, Meaning, Pointer};
use super::value::{Cell, Value};
use super::{AccessType, Part, Role};
use crate::debuginfo::{ScalarKind, TypeId};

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
        let Some(probe) = Probe::of(instruction, writes, self.function.is_optimised()) else { return unknown };
        if self.function.signature().is_none_or(|it| it.is_folded) {
            return unknown;
        }
        if self.is_bytewise(index, address, probe.size) {
            let parts = (probe.size == 1).then_some(Part::whole(TypeId::CHAR, 1)).into_iter().collect();
            return AccessType { parts, role: Role::Element, bytewise: true, ..unknown };
        }
        let by_constant_index = || {
            let fit = self.constant_index(index, &meaning, &Fitter { program: self.function.program, probe })?;
            Some(Reading { fit, rank: Rank::Neighbour, is_named: false, variable: None })
        };
        let Some(reading) = self.choose(index, self.readings(index, &meaning, probe)).or_else(by_constant_index) else {
            return AccessType { parts: self.cast_to_float(&meaning, probe).into_iter().collect(), ..unknown };
        };
        let by_source = || {
            let line = self.line(index);
            !reading.is_named && line.casts_away(&reading.fit)
                || line.follows_other_cast(&reading.fit, writes)
                || on_stack && !writes && probe.may_narrow && line.copies_storage(&reading.fit)
        };
        let is_variable = matches!(reading.fit.role, Role::Local | Role::Parameter);
        if self.suggests_cast(index, &reading.fit, reading.is_named) || !is_variable && by_source() {
            return unknown;
        }
        let object = Some(reading.fit.object).filter(|_| !matches!(reading.rank, Rank::Untyped | Rank::Bytes));
        AccessType { parts: reading.fit.parts, role: reading.fit.role, object, variable: reading.variable, ..unknown }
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
        let through = meaning.pointers.iter().filter_map(|pointer| match pointer.base {
            Base::Stack(base) => self
                .in_frame(index, base, &pointer.offset, &fitter)
                .map(|(fit, variable)| Reading::named(fit, variable)),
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

    /// The outermost of the strongest readings, if they agree or the source line names only one.
    fn choose(&self, index: usize, readings: Vec<Reading>) -> Option<Reading> {
        let rank = readings.iter().map(|it| it.rank).max().filter(|rank| *rank != Rank::Objection)?;
        let (mut readings, weaker): (Vec<_>, Vec<_>) = readings.into_iter().partition(|it| it.rank == rank);
        let agree = |a: &Reading, b: &Reading| a.fit.agrees_with(&b.fit);
        // A pointer to a word that stands beside one to a member is there to write the member as something else.
        let is_scalar = |it: &Reading| self.function.program.scalar_kind(it.fit.object.0).is_some();
        if rank == Rank::Declaration
            && !readings.iter().any(is_scalar)
            && readings.iter().any(|other| !agree(other, &readings[0]))
        {
            let line = self.line(index);
            let is_meant = |it: &Reading| {
                readings.iter().all(|other| agree(other, it) || line.prefers(it.fit.object, other.fit.object))
            };
            if let Some(meant) = readings.iter().position(is_meant) {
                return Some(readings.swap_remove(meant));
            }
        }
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
        let Some(Reading { fit, .. }) = self.choose(index, self.readings(index, &meaning, Probe::WORD)) else {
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
        let fitter = Fitter { program: function.program, probe: Probe::WORD };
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
