//! Replays the outcomes that move a register's cargo: what it holds in transit. Only careful code has those of registers.

use super::access::parts;
use super::emitter::{Emitter, Piece};
use super::find::{Fit, Spot};
use super::frame::{ENTRY, TEMP, carried, cell, field};
use crate::machine::engine::host::asm::{Alu, If, Label, Place};
use crate::machine::replay::{Cargo, Carry};

const CARGO: u32 = size_of::<Cargo>() as u32;

impl Emitter {
    /// It uses `TEMP`.
    fn cargo(&mut self, register: u8) -> Place {
        self.asm.load(8, TEMP, field!(storage.cargo));
        Place::at(TEMP, (CARGO * u32::from(register)) as i32)
    }

    /// A load from a place that may be anywhere, of what passes or of what its `Carry` takes.
    pub fn load_with_care(&mut self, piece: &Piece, tags: Place, Fit { size, misfit, .. }: Fit) {
        let (recipe, done) = (&piece.recipe, self.asm.label());
        let carry = recipe.carry.filter(|carry| matches!(carry, Carry::Load(_) | Carry::Take { .. }));
        let other = if carry.is_some() { self.asm.label() } else { misfit };
        self.compare(2 * size, tags, cell!(piece.cell, passes), other);
        if recipe.clears {
            self.change_alert(Alu::And, !recipe.also_clear);
        }
        let Some(carry) = carry else { return };
        self.asm.jump(done);
        self.asm.bind(other);
        if let Carry::Take { register, tag, empty } = carry {
            self.asm.constant(TEMP, u64::from(tag) * 0x0001_0001_0001_0001);
            for (offset, len) in parts(2 * size, 8) {
                self.asm.alu(Alu::Cmp, len, TEMP, tags.plus(offset));
                self.asm.jump_if(If::UNEQUAL, misfit);
            }
            let (origins, cargo) = (self.origins(Spot::Anywhere), self.cargo(register));
            self.copy_shadow(4 * size, cargo, |offset| origins.plus(offset));
            (4 * size..CARGO)
                .step_by(4)
                .for_each(|offset| self.asm.store_constant(4, cargo.plus(offset), empty as i32));
        } else if let Carry::Load(register) = carry {
            self.compare(2 * size, tags, carried!(piece.carried, tags), misfit);
            let cargo = self.cargo(register);
            self.copy_shadow(CARGO, cargo, |offset| carried!(piece.carried, leaves).plus(offset));
        }
        self.change_alert(Alu::Or, recipe.also_clear);
        self.asm.bind(done);
    }

    /// Goes to `other` unless the first bytes of a register carry what they did the last time.
    pub fn check_cargo(&mut self, piece: &Piece, register: u8, size: u32, other: Label) {
        self.asm.load(8, ENTRY, field!(storage.cargo));
        let cargo = Place::at(ENTRY, (CARGO * u32::from(register)) as i32);
        self.compare(4 * size, cargo, carried!(piece.carried, seen), other);
    }

    pub fn write_carried(&mut self, piece: &Piece, tags: Place, spot: Spot, fit: Fit) {
        self.check_bits(tags, field!(kept), fit);
        self.copy_shadow(2 * fit.size, tags, |offset| carried!(piece.carried, tags).plus(offset));
        let origins = self.origins(spot);
        self.copy_shadow(4 * fit.size, origins, |offset| carried!(piece.carried, leaves).plus(offset));
    }

    /// Goes to `done` once it has moved the cargo between two registers, if that is all there is to do.
    pub fn move_cargo(&mut self, piece: &Piece, size: u32, done: Label) {
        let Some(Carry::Move { to, from, to_bit, from_bit }) = piece.recipe.carry.filter(|_| size == self.word) else {
            return;
        };
        let other = self.asm.label();
        self.jump_on_alert(piece.interest & !(to_bit | from_bit), If::UNEQUAL, other);
        self.jump_on_alert(from_bit, If::EQUAL, other);
        let (to, from) = (self.cargo(to), Place::at(TEMP, (CARGO * u32::from(from)) as i32));
        self.copy_shadow(CARGO, to, |offset| from.plus(offset));
        self.change_alert(Alu::Or, to_bit);
        self.asm.jump(done);
        self.asm.bind(other);
    }
}
