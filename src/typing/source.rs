//! What an instruction's source line says of its access. DWARF shows no casts, but the line names the member.
//!
//! The line only settles doubts. Without the source, an access in doubt has no type.

use super::Role;
use super::fit::{Fit, Fitter};
use super::meaning::Meanings;
use super::pointer::{Base, Meaning};
use crate::debuginfo::{Kind, Program, ScalarKind, TypeId};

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

/// The targets, as written, of the pointer casts that are followed at once: `*(T *)p`, `((T *)p)->a`, `((T *)p)[i]`.
fn followed_casts(code: &str) -> impl Iterator<Item = &str> {
    code.match_indices(['(', '<']).filter_map(|(at, bracket)| {
        let (inside, after) = code[at + 1..].split_once(if bracket == "(" { ')' } else { '>' })?;
        let target = inside.trim_end().strip_suffix('*').filter(|it| !it.contains(['(', '<', ',']))?;
        let before = code[..at].trim_end();
        let before = match bracket {
            "(" => before,
            _ => before.strip_suffix("_cast")?.trim_end_matches(char::is_alphabetic).trim_end(),
        };
        let is_selected = (bracket == "<" || before.ends_with('(')) && (after.contains(")->") || after.contains(")["));
        (before.ends_with('*') || is_selected).then_some(target.trim())
    })
}

impl Line<'_> {
    /// Whether a cast to a pointer to `target` may stand for this access.
    fn may_mean(&self, target: &str, fit: &Fit) -> bool {
        let program = self.program;
        let kind = program.scalar_kind(fit.parts[0].ty);
        let name: Vec<_> = target.split_whitespace().filter(|it| !["const", "volatile"].contains(it)).collect();
        match program.type_named(&name.join(" ")) {
            _ if target.contains('*') => kind == Some(ScalarKind::Pointer),
            Some(ty) if program.scalar_kind(ty).is_some() => {
                program.scalar_kind(ty) == kind && program.size_of(ty) == fit.parts[0].size
            }
            Some(ty) => {
                program.contains(fit.object.0, ty) || program.contains(ty, fit.object.0) && self.names(fit.object)
            }
            // A compiler leaves out the types that only casts use.
            None => {
                kind == Some(ScalarKind::Char) && ["char", "int8", "u8", "byte"].iter().any(|it| target.contains(it))
            }
        }
    }

    /// Whether it reads a word of a structure's array without naming the array, as a copy of the whole does. An
    /// optimiser hands that word straight to the copy's readers, whatever they take it for.
    pub fn copies_storage(&self, fit: &Fit) -> bool {
        let program = self.program;
        fit.role == Role::Element
            && matches!(program.get(fit.object.0).kind, Kind::Record(_))
            && program.scalar_kind(fit.parts[0].ty) == Some(ScalarKind::Integer)
            && !self.text.is_empty()
            && !self.names(fit.object)
    }

    /// Whether it follows a cast to another type. That shows in the target of an assignment for a store, and anywhere
    /// for an element, which has no name to go by.
    pub fn follows_other_cast(&self, fit: &Fit, writes: bool) -> bool {
        let code = match (fit.role, self.text.split_once('=')) {
            (Role::Field | Role::Element, Some((target, _))) if writes => target,
            (Role::Element, _) => &self.text,
            _ => return false,
        };
        followed_casts(code).next().is_some() && !followed_casts(code).any(|target| self.may_mean(target, fit))
    }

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

    /// Whether it casts a pointer, and mentions neither the structure nor the member, or builds something in an array.
    pub fn casts_away(&self, fit: &Fit) -> bool {
        let ty = fit.object.0;
        let is_storage = fit.role == Role::Element && (fit.parts.len() > 1 || self.text.contains("new ("));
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

#[cfg(test)]
mod tests {
    use super::followed_casts;

    #[test]
    fn a_cast_counts_only_if_it_is_followed() {
        let casts = |code| followed_casts(code).collect::<Vec<_>>();
        assert_eq!(casts("*(char **)&r->at = ((struct a *)p)->b + ((T*)q)[1];"), ["char *", "struct a", "T"]);
        assert_eq!(casts("*static_cast<int *>(p) = reinterpret_cast<A *>(q)->b;"), ["int", "A"]);
        assert_eq!(casts("a[i] = (struct a *)f((char *)p, n * (k + 1)) < m;"), [""; 0]);
    }
}
