//! The built-in families: a read is undefined if some member of the family cannot decode its bytes.

mod decode;

use super::Rule;
use crate::checker::flow::Fetched;
use crate::checker::scene::Scene;
use crate::checker::settings::Settings;
use crate::checker::sites::{Expected, Place};
use crate::debuginfo::{ScalarKind, TypeId};
use crate::semantics::{Assumption, Assumptions, Variant};
use crate::shadow::Shadow;
use crate::shadow::memory::Cell;
use crate::shadow::registers::Fault;
use crate::shadow::tag::Tag;
use decode::{Decoder, Reading, Verdict};

pub struct Family {
    variant: Variant,
    assumptions: Assumptions,
    checks_aliases: bool,
}

impl Rule for Family {
    fn read(&mut self, load: &mut Fetched, scene: &mut Scene) {
        let shape = &load.site.read;
        if load.size == usize::from(shape.size) {
            shape.parts.iter().for_each(|part| self.read_part(part, load, scene));
            self.read_union(load, scene);
        }
    }
}

impl Family {
    pub fn new(settings: &Settings) -> Self {
        Self { variant: settings.variant, assumptions: settings.assumptions, checks_aliases: settings.checks_aliases() }
    }

    fn decoder<'a>(&self, scene: &'a Scene) -> Decoder<'a> {
        let Self { variant, assumptions, .. } = *self;
        Decoder { variant, assumptions, program: scene.program, shadow: scene.shadow, ram: scene.view.ram }
    }

    fn read_part(&self, part: &Expected, load: &mut Fetched, scene: &mut Scene) {
        let (shape, access, decoder) = (&load.site.read, load.access, self.decoder(scene));
        let exact = part.bytes().all(|byte| load.cells[byte].tag == part.tag_at(byte));
        if exact && !(self.checks_aliases && part.scalar.bound.is_some()) {
            return;
        }
        let is_own = shape.place != Place::Object && load.held[part.bytes()].iter().any(Option::is_some);
        let verdict = match load.cells[part.bytes()].iter().any(|cell| cell.tag.unset_bits() != 0) {
            true if starts_with_number(part, load, scene.shadow) => Verdict::Undefined(Fault::OtherType, 0),
            true => Verdict::Here,
            false if is_own => return,
            false if shape.walks && load.size == 2 && decoder.are_integer_bytes(&load.cells[..2]) => Verdict::Always,
            false => match judge(part, load, &decoder) {
                Verdict::Undefined(..)
                    if shape.walks && decoder.ends_text(&load.cells[part.bytes()], &load.bytes[part.bytes()]) =>
                {
                    Verdict::Here
                }
                verdict => verdict,
            },
        };
        load.repeatable &= verdict == Verdict::Always;
        if let Verdict::Undefined(fault, culprit) = verdict {
            return fail(part, fault, culprit, load);
        }
        if verdict == Verdict::Here && load.cells[part.bytes()].iter().all(|cell| cell.tag.is_foreign()) {
            // Once copied foreign bytes have decoded as a pointer, later reads of them may be quick.
            for byte in part.bytes() {
                let cell = load.cells[byte];
                scene.shadow.memory.set(access.byte(byte as u32), Cell { tag: cell.tag.original(), ..cell });
            }
        }
        if part.scalar.bound.is_some() {
            self.bind_in_place(part, scene.program.plain_type(part.scalar.ty), load, scene.shadow);
        } else if part.raw && shape.may_move && shape.place == Place::Object {
            // A typed read through a plain pointer is no bitwise copy, unless a loop walks over bound scalars.
            let typed_read = load.cells[part.bytes()].iter().all(|cell| {
                scene.shadow.tags.meaning(cell.tag).is_some_and(|(found, _)| {
                    scene.program.plain_type(found.ty) == part.scalar.ty
                        || [found.kind, part.scalar.kind] == [ScalarKind::Pointer; 2]
                }) && !(cell.tag.is_bound() && (cell.tag.is_copied() || shape.walks))
            });
            // Nor is one assignment of an integer that came from outside, or a look at a return address.
            let new_value = load.size >= 4 && load.tags[0].is_return()
                || shape.assigns_integer && load.cells[part.bytes()].iter().all(|cell| cell.tag.is_foreign());
            if !typed_read && !new_value {
                part.bytes().for_each(|byte| load.move_on(byte));
            }
        }
    }

    /// A scalar that was set through a plain pointer, or zeroed, is bound from its first read as a member.
    fn bind_in_place(&self, part: &Expected, ty: TypeId, load: &mut Fetched, shadow: &mut Shadow) {
        let cells = &load.cells[part.bytes()];
        let same_type = cells
            .iter()
            .all(|cell| !cell.tag.is_bound() && shadow.tags.meaning(cell.tag).is_some_and(|(found, _)| found.ty == ty));
        let zeroed = self.assumptions.contains(Assumption::Zero)
            && part.bytes().len() == part.scalar.size as usize
            && load.bytes[part.bytes()].iter().all(|&byte| byte == 0)
            && cells.iter().all(|cell| cell.tag.is_whole_byte());
        // Zeros with these tags must come here again.
        load.repeatable &= !same_type && !cells.iter().all(|cell| matches!(cell.tag, Tag::FILL | Tag::LOADED));
        if same_type || zeroed && cells.iter().all(|cell| matches!(cell.tag, Tag::FILL | Tag::LOADED)) {
            for (byte, cell) in part.bytes().zip(cells) {
                shadow.memory.set(load.access.byte(byte as u32), Cell { tag: part.tag_at(byte), origin: cell.origin });
            }
        }
    }

    fn read_union(&self, load: &mut Fetched, scene: &Scene) {
        let (shape, decoder) = (&load.site.read, self.decoder(scene));
        if load.cells[..load.size].iter().any(|cell| cell.tag.is_special()) {
            return;
        }
        let mut failure = None;
        for member in &shape.members {
            match judge(member, load, &decoder) {
                Verdict::Always => return,
                Verdict::Here => load.repeatable = false,
                // Other members account for any type, but not for junk.
                Verdict::Undefined(fault, culprit) => {
                    load.repeatable &= load.cells[member.bytes()].iter().all(|cell| cell.tag.is_typed());
                    if fault == Fault::Constant || !self.assumptions.contains(Assumption::Union) {
                        failure = failure.or(Some((member, fault, culprit)));
                        continue;
                    }
                }
            }
            return;
        }
        if let Some((member, fault, culprit)) = failure {
            fail(member, fault, culprit, load);
        }
    }
}

/// Whether a pointer is a whole narrower number and then unset bytes. The number's bits alone would decide a test for null.
fn starts_with_number(part: &Expected, load: &Fetched, shadow: &Shadow) -> bool {
    let cells = &load.cells[part.bytes()];
    let Some((found, 0)) = shadow.tags.meaning(cells[0].tag).filter(|_| !part.raw) else { return false };
    let Some((number, rest)) = cells.split_at_checked(found.size as usize) else { return false };
    part.scalar.kind == ScalarKind::Pointer
        && matches!(found.kind, ScalarKind::Integer | ScalarKind::Float)
        && (0..).zip(number).all(|(byte, cell)| cell.tag == cells[0].tag.plus(byte))
        && rest.iter().all(|cell| cell.tag == Tag::UNSET)
}

fn judge(part: &Expected, load: &Fetched, decoder: &Decoder) -> Verdict {
    let (shape, access) = (&load.site.read, load.access);
    let (cells, bytes) = (&load.cells[part.bytes()], &load.bytes[part.bytes()]);
    let start = u32::from(part.start);
    let (virt, phys) = (access.virt.plus(start), access.byte(start));
    let in_record = shape.in_record && shape.members.is_empty();
    let reading = Reading { expected: part, in_record, file: load.site.pc.file, cells, bytes, virt, phys };
    match decoder.decode(&reading) {
        Verdict::Undefined(Fault::OtherType | Fault::Pieces, _) if decoder.is_integer_in_word_fill(&reading) => {
            Verdict::Here
        }
        Verdict::Undefined(Fault::OtherType | Fault::Pieces, culprit)
            if decoder.is_filled_by_loop(&reading, bytes.len() as u32)
                && decoder.shadow.tags.meaning(cells[0].tag).is_some_and(|(found, _)| {
                    found.kind == ScalarKind::Integer && found.size as usize == bytes.len()
                }) =>
        {
            Verdict::Undefined(Fault::Constant, culprit)
        }
        verdict => verdict,
    }
}

fn fail(part: &Expected, fault: Fault, culprit: usize, load: &mut Fetched) {
    part.bytes().for_each(|byte| load.spoil(byte, usize::from(part.start) + culprit, fault));
}
