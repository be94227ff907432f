//! The conditions on an instruction that have nothing to do with the shadow of memory.

use super::emitter::{Emitter, Piece};
use super::frame::{ENTRY, Proviso, SSE, TEMP, X87, field, home};
use super::sort::{Action, Sorted, Touch, operand_size};
use crate::machine::cpu::coprocessor::X87_MASKS;
use crate::machine::cpu::flags::{DF, IF};
use crate::machine::cpu::{EAX, ECX};
use crate::machine::engine::host::asm::{Alu, If, Label, Place, RDX, Shift};

impl Piece<'_> {
    /// Whether there is a condition on it, besides the alert and the coprocessor's readiness.
    pub fn can_fail(&self) -> bool {
        self.sorted.as_ref().is_none_or(|sorted| {
            sorted.touch != Touch::None
                || self.recipe.lanes.needs.is_some()
                || matches!(sorted.action, Action::Divide(_) | Action::SetControl(IF, _) | Action::Time)
                || self.is_spin()
        })
    }

    /// A jump to itself, which ends the run if interrupts are off.
    fn is_spin(&self) -> bool {
        matches!(self.action(), Some(Action::Jump))
            && self.instruction().near_branch_target() == self.instruction().ip()
    }

    /// The parts of the coprocessor that it needs.
    pub fn coprocessor(&self) -> u8 {
        if let Some(Action::Coprocessor(_, parts)) = self.action() { *parts } else { 0 }
    }
}

impl Emitter {
    pub fn check_ready(&mut self, parts: u8, asleep: Label) {
        for part in [X87, SSE].into_iter().filter(|part| parts & part != 0) {
            self.asm.test_constant(1, field!(ready), part.into());
            self.asm.jump_if(If::EQUAL, asleep);
        }
    }

    pub fn make_ready(&mut self, parts: u8, refused: Label) {
        for (part, wake) in [(X87, self.gates.wake_x87), (SSE, self.gates.wake_sse)] {
            if parts & part != 0 {
                let ready = self.asm.label();
                self.asm.test_constant(1, field!(ready), part.into());
                self.asm.jump_if(If::UNEQUAL, ready);
                self.asm.test_constant(1, field!(usable), part.into());
                self.asm.jump_if(If::EQUAL, refused);
                self.asm.call(wake);
                self.asm.bind(ready);
            }
        }
    }

    /// The conditions on an instruction that need no look at memory.
    pub fn check_state(&mut self, piece: &Piece, sorted: &Sorted, refused: Label) {
        let (place, bits, condition) = match sorted.action {
            Action::Divide(_) if sorted.touch == Touch::None => {
                let (size, divisor) = (operand_size(piece.instruction(), 0), Self::place(piece.instruction(), 0));
                return self.check_proviso(sorted.proviso, size, divisor, refused);
            }
            Action::Search(Some(_)) => {
                self.asm.alu_constant(Alu::Cmp, self.word, home(ECX), 0);
                self.asm.jump_if(If::EQUAL, refused);
                (field!(control), DF, If::UNEQUAL)
            }
            Action::String | Action::Search(None) => (field!(control), DF, If::UNEQUAL),
            Action::Time => (field!(timeless), 1, If::UNEQUAL),
            Action::SetControl(IF, false) => (field!(unprivileged), 1, If::UNEQUAL),
            // No interrupt can become pending in translated code, so the shadow of `sti` needs no care.
            Action::SetControl(IF, true) => (field!(fixed), IF, If::UNEQUAL),
            _ if piece.is_spin() => (field!(control), IF, If::EQUAL),
            _ => return,
        };
        self.asm.test_constant(4, place, bits);
        self.asm.jump_if(condition, refused);
    }

    pub fn check_lanes(&mut self, piece: &Piece, refused: Label) {
        if let Some((word, bits)) = piece.recipe.lanes.needs {
            self.asm.load(8, TEMP, field!(storage.lanes));
            self.asm.load(2, TEMP, Place::at(TEMP, 2 * i32::from(word)));
            self.asm.test_constant(4, TEMP, bits.into());
            self.asm.jump_if(If::UNEQUAL, refused);
        }
    }

    /// `value` is the operand that the proviso is about.
    pub fn check_proviso(&mut self, proviso: Proviso, size: u32, value: Place, refused: Label) {
        match proviso {
            Proviso::None | Proviso::Aligned => {}
            Proviso::Divisor | Proviso::SignedDivisor => {
                self.divisor_bound(proviso, size);
                self.asm.load(size, ENTRY, value);
                if proviso == Proviso::SignedDivisor {
                    self.asm.alu_constant(Alu::Add, size, ENTRY, 1);
                }
                self.asm.alu(Alu::Cmp, size, ENTRY, TEMP);
                self.asm.jump_if(If::NOT_ABOVE, refused);
            }
            Proviso::Flags => {
                self.asm.load(4, TEMP, value);
                self.asm.alu(Alu::Xor, 4, TEMP, field!(control));
                self.asm.test(4, field!(fixed), TEMP);
                self.asm.jump_if(If::UNEQUAL, refused);
            }
            Proviso::Masks => {
                self.asm.load(1, TEMP, value);
                self.asm.alu_constant(Alu::Xor, 4, TEMP, -1);
                self.asm.test_constant(1, TEMP, X87_MASKS.into());
                self.asm.jump_if(If::UNEQUAL, refused);
            }
        }
    }

    /// Puts in `TEMP` what a divisor must exceed, so that the host cannot fault. A signed one is taken only for a
    /// dividend that fits its lower half, and then with one added, which rules out 0 and -1.
    pub fn divisor_bound(&mut self, proviso: Proviso, size: u32) {
        if proviso == Proviso::Divisor {
            return self.asm.load(size, TEMP, RDX);
        }
        self.asm.load(size, ENTRY, home(EAX));
        self.asm.shift(Shift::Sar, size, ENTRY, Some(8 * size as u8 - 1));
        self.asm.alu(Alu::Cmp, size, ENTRY, RDX);
        self.asm.constant(TEMP, 1);
        self.asm.constant(ENTRY, u64::MAX);
        self.asm.move_if(If::UNEQUAL, size, TEMP, ENTRY);
    }
}
