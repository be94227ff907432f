//! What an instruction's source line says of its access. DWARF shows no casts, but the line names the member.
//!
//! The line only settles doubts. Without the source, an access in doubt has no type.

use super::Role;
use super::fit::{Fit, Fitter};
use super::meaning::Meanings;
use super::pointer::{Base, Meaning};
use crate::debuginfo::{Kind, Program, TypeId};

/// How many elements away from its pointer a constant index may lead.
const FARTHEST_INDEX: u32 = 64;

/// The code of one line; empty if the source is not there.
pub struct Line<'a> {
    program: &'a Program,
    text: String,
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| word.starts_with(|c: char| !c.is_numeric()))
}

impl Line<'_> {
    fn has_any(&self, names: &str) -> bool {
        words(names).any(|name| words(&self.text).any(|word| word == name))
    }

    /// Whether it names a member on the way to this offset in a type.
    fn names(&self, (ty, offset): (TypeId, u32)) -> bool {
        self.has_any(&self.program.path_in(ty, offset))
    }

    /// Whether it names the first place and not the second.
    pub fn prefers(&self, one: (TypeId, u32), other: (TypeId, u32)) -> bool {
        self.names(one) && !self.names(other)
    }

    fn has_cast(&self) -> bool {
        let tight: String = self.text.split_whitespace().collect();
        ["*)", "_cast<", "new("].iter().any(|sign| tight.contains(sign))
    }

    /// Whether it casts a pointer, and mentions neither the structure nor the member, or fills an array in one go.
    pub fn casts_away(&self, fit: &Fit) -> bool {
        let ty = fit.object.0;
        let is_storage = fit.role == Role::Element && fit.parts.len() > 1;
        matches!(self.program.get(ty).kind, Kind::Record(_))
            && self.has_cast()
            && (is_storage || !self.names(fit.object) && !self.has_any(&self.program.type_name(ty)))
    }
}

impl Meanings<'_> {
    pub fn line(&self, index: usize) -> Line<'_> {
        Line { program: self.function.program, text: self.function.source_line(index).unwrap_or_default() }
    }

    /// `p[1].member`, which the code cannot tell from `((T *)(p + 1))->member`.
    pub fn constant_index(&self, index: usize, meaning: &Meaning, fitter: &Fitter) -> Option<Fit> {
        let [pointer] = &meaning.pointers[..] else { return None };
        let Base::Object(ty) = pointer.base else { return None };
        let (size, offset) = (self.function.program.size_of(ty), &pointer.offset);
        let element = offset.constant.unsigned_abs().checked_div(size)?;
        if pointer.is_weak || !pointer.may_roam || !offset.is_fixed() || element > FARTHEST_INDEX {
            return None;
        }
        let fit = fitter.in_object(ty, offset.constant.checked_rem_euclid(size as i32)? as u32, &[])?;
        let line = self.line(index);
        let is_meant = line.text.contains("].") && !line.has_cast() && line.names(fit.object);
        (is_meant && offset.constant as u32 >= size).then_some(fit)
    }
}
