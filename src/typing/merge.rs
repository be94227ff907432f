//! What a value means where paths join: only what it means on all of them.

use super::flow::Input;
use super::meaning::Meanings;
use super::offset::Offset;
use super::pointer::{Base, Meaning, Pointer};
use crate::debuginfo::{Kind, TypeId};

/// A loop that moves an address further than this in one round has gone on to another object.
const LONGEST_STEP: u32 = 1 << 18;

impl Meanings<'_> {
    /// Inputs that the passes have not got to are assumed to agree. A later pass puts that to the test.
    pub fn merge(&self, inputs: &[Input]) -> Option<Meaning> {
        let mut known = inputs.iter().filter_map(|input| Some((self.at(input.value, input.from)?, input.closes_loop)));
        let (first, _) = known.next()?;
        Some(known.fold(first, |merged, (next, closes_loop)| self.join(merged, next, closes_loop)))
    }

    fn join(&self, a: Meaning, b: Meaning, closes_loop: bool) -> Meaning {
        let (first_global, second_global) = (self.global_pointer(&a), self.global_pointer(&b));
        let are_numbers = first_global.is_none() && second_global.is_none();
        if a.is_null() || b.is_null() {
            let either = a.number.join(&b.number);
            let other = if a.is_null() { b } else { a };
            // Nothing is accessed through a null pointer, but an index of 0 counts.
            return if are_numbers { Meaning { number: either, ..other } } else { other };
        }
        // The distance between two globals is no stride.
        let distance = b.number.constant.wrapping_sub(a.number.constant).unsigned_abs();
        let keeps_number = are_numbers || distance == 0 || closes_loop && distance < LONGEST_STEP;
        let mut joined = if keeps_number { Meaning::number(a.number.join(&b.number)) } else { Meaning::unknown() };
        for x in a.pointers.iter().chain(first_global.iter().filter(|_| !keeps_number)) {
            for y in b.pointers.iter().chain(&second_global) {
                self.join_pointers(x, y, closes_loop).into_iter().for_each(|pointer| joined.add(pointer));
            }
        }
        joined
    }

    fn global_pointer(&self, meaning: &Meaning) -> Option<Pointer> {
        let (ty, offset) = self.function.global_at(meaning.number.constant)?;
        let offset = Offset { constant: offset as i32, ..meaning.number };
        Some(Pointer { offset, may_roam: false, ..Pointer::to(ty) })
    }

    fn join_pointers(&self, a: &Pointer, b: &Pointer, closes_loop: bool) -> Option<Pointer> {
        let joined = Pointer { is_weak: a.is_weak || b.is_weak, may_roam: a.may_roam && b.may_roam, ..*a };
        if a.base == b.base && (closes_loop || a.offset.covers(&b.offset)) {
            return Some(joined.at(a.offset.join(&b.offset)));
        }
        // `&first->link` and `second` have a type in common.
        let inner = self.enclosing_objects(b);
        let (ty, offset) = self.enclosing_objects(a).into_iter().find(|it| inner.contains(it))?;
        let offset = Offset::fixed(offset as i32).varying_as(&a.offset).varying_as(&b.offset);
        Some(Pointer { base: Base::Object(ty), offset, may_roam: false, ..joined })
    }

    /// The objects that the pointer points into, outermost first, with its offset in each.
    fn enclosing_objects(&self, pointer: &Pointer) -> Vec<(TypeId, u32)> {
        let program = self.function.program;
        let Base::Object(ty) = pointer.base else { return Vec::new() };
        let mut offset = pointer.offset.constant;
        if program.scalar_kind(ty).is_some() && pointer.may_roam {
            offset = offset.rem_euclid(program.size_of(ty) as i32);
        }
        let outermost = Some((ty, offset as u32)).filter(|(ty, offset)| *offset < program.size_of(*ty));
        let inner = |&(ty, offset): &(TypeId, u32)| match &program.get(ty).kind {
            Kind::Array { element, .. } => Some((*element, offset.checked_rem(program.size_of(*element))?)),
            Kind::Record(record) if !record.is_union => {
                program.member_at(record, offset).filter(|it| it.bits.is_none()).map(|it| (it.ty, offset - it.offset))
            }
            _ => None,
        };
        std::iter::successors(outermost, inner).collect()
    }
}
