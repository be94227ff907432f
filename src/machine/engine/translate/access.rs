//! What stands before an access: the replay of its outcome on the shadow. All conditions are tested before anything changes.

use iced_x86::OpKind;

use super::effect::stored_operand;
use super::emitter::{Emitter, Piece};
use super::find::{Fit, Spot, chunk_entry};
use super::frame::{ADDRESS, ENTRY, Proviso, TEMP, carried, cell, field, home};
use super::rewrite::is_high_byte;
use super::sort::{Sorted, Touch};
use crate::machine::cpu::{CS, ESP, SS};
use crate::machine::engine::host::asm::{Alu, If, Label, Place, Reg, Shift};
use crate::machine::replay::{CONTEXT_SHIFT, Carry, Notes, PINNED, PRIVATE, Read, Recipe, Tags, Write};

/// A helper is quicker for more new stack space than this.
const MOST_GROWTH: u32 = 128;

/// How one replay is made.
#[derive(Clone, Copy)]
pub struct Replay {
    pub spots: [Spot; 2],
    /// Where it goes with nothing changed, and where if that is for the context alone.
    pub refused: Label,
    pub other_context: Label,
    /// It takes operands that are not aligned, and loads of what is in transit.
    pub is_careful: bool,
    /// The write is that of the recipe's `Carry`.
    pub carries: bool,
}

/// The outcomes of the instruction's read and of its write, as far as it has them.
pub fn outcomes(touch: Touch, recipe: &Recipe) -> (Option<Read>, Option<Write>) {
    use Touch::*;
    let reads = matches!(touch, Load | LoadCoprocessor | Return | Modify | PushMemory | CallMemory | Copy);
    let writes = !matches!(touch, None | Load | LoadCoprocessor | Return);
    (reads.then_some(recipe.read), writes.then_some(recipe.write))
}

impl Piece<'_> {
    /// Whether translated code can find its operands.
    pub fn is_within_reach(&self) -> bool {
        self.decoded.operands.iter().all(|operand| usize::from(operand.segment) != CS)
    }

    /// Whether it can do without a helper on plain registers.
    pub fn is_inline(&self, sorted: &Sorted) -> bool {
        let is_known = match outcomes(sorted.touch, &self.recipe) {
            (_, Some(Write::Free)) => sorted.touch == Touch::Grow,
            _ if sorted.touch == Touch::Copy && self.recipe.carry == Some(Carry::Copy) => true,
            (Some(Read::Ask), _) | (_, Some(Write::Ask)) => false,
            _ => sorted.size <= if sorted.touch == Touch::Grow { MOST_GROWTH } else { 16 },
        };
        sorted.touch == Touch::None || is_known && self.is_within_reach()
    }

    /// Whether its replay is a run that the observer counts.
    pub fn counts(&self, sorted: &Sorted) -> bool {
        match outcomes(sorted.touch, &self.recipe) {
            _ if sorted.touch == Touch::Grow => false,
            (Some(Read::Unmarked), _) | (_, Some(Write::Foreign)) => false,
            _ => sorted.touch != Touch::None,
        }
    }
}

impl Emitter {
    /// Leaves the host's address of the last access in `ADDRESS`.
    pub fn replay(&mut self, piece: &Piece, sorted: &Sorted, how: Replay) {
        let (touch, size, operands) = (sorted.touch, sorted.size, &piece.decoded.operands);
        let (read, write) = outcomes(touch, &piece.recipe);
        let context = match (write, piece.recipe.carry) {
            (_, Some(Carry::Store { by_context: false, .. })) if how.carries => None,
            _ if how.carries => Some((carried!(piece.carried, context), how.refused)),
            (Some(Write::Tags { by_context: true, .. }), _) => Some((cell!(piece.cell, context), how.other_context)),
            _ => None,
        };
        if let Some((wanted, other)) = context {
            self.asm.load(8, TEMP, field!(ledger.context));
            self.asm.alu(Alu::Cmp, 8, TEMP, wanted);
            self.asm.jump_if(If::UNEQUAL, other);
        }
        let is_usual = size <= self.word && size.is_power_of_two() && touch != Touch::Grow;
        let aligned = sorted.proviso == Proviso::Aligned
            || is_usual && (!how.is_careful || size == 1 || write == Some(Write::Foreign));
        let fit = Fit { size, aligned, misfit: how.refused };
        if let Some(read) = read.filter(|_| touch != Touch::Modify) {
            self.replay_read(piece, sorted, read, fit, how);
            if operands.len() > 1 {
                self.asm.load(size, TEMP, Place::at(ADDRESS, 0));
                self.asm.store(8, field!(carried), TEMP);
            }
        }
        if let Some(write) = write {
            self.replay_write(piece, touch, write, fit, how);
        }
        if let Some(notes) = piece.recipe.notes.filter(|_| touch == Touch::Store) {
            self.note(piece, size, notes);
        }
    }

    fn replay_read(&mut self, piece: &Piece, sorted: &Sorted, read: Read, fit: Fit, how: Replay) {
        let (spot, size) = (how.spots[0], fit.size);
        match spot {
            Spot::Stack(base, displacement) => self.locate_on_stack(base, displacement),
            Spot::Anywhere => {
                self.first_offset(piece);
                self.locate(piece.decoded.operands[0].segment, false, fit);
                self.check_window(piece, how.refused);
            }
        }
        self.check_proviso(sorted.proviso, size, Place::at(ADDRESS, 0), how.refused);
        let tags = match spot {
            Spot::Stack(base, displacement) => self.tags_on_stack(base, displacement),
            Spot::Anywhere => {
                chunk_entry(&mut self.asm);
                self.tags_in_chunk(fit, Some(0))
            }
        };
        match read {
            _ if how.carries => self.compare(2 * size, tags, carried!(piece.carried, seen), how.refused),
            Read::Tags if how.is_careful && sorted.touch == Touch::Load => self.load_with_care(piece, tags, fit),
            _ => self.check_tags(piece, read, tags, fit),
        }
        if read == Read::Return {
            let origins = self.origins(spot);
            self.asm.load(8, TEMP, origins);
            self.asm.store(8, field!(ledger.context), TEMP);
        }
    }

    fn replay_write(&mut self, piece: &Piece, touch: Touch, write: Write, fit: Fit, how: Replay) {
        let (size, last, done) = (fit.size, piece.decoded.operands.len().saturating_sub(1), self.asm.label());
        let spot = how.spots[last];
        let tags = match spot {
            Spot::Stack(base, displacement) => {
                if touch != Touch::Grow {
                    self.locate_on_stack(base, displacement);
                }
                self.tags_on_stack(base, displacement)
            }
            Spot::Anywhere => {
                let Some(tags) = self.find_for_write(piece, touch, write, fit, done) else { return };
                tags
            }
        };
        if touch == Touch::Modify || write == Write::Keep {
            self.check_tags(piece, piece.recipe.read, tags, fit);
        }
        if piece.recipe.heeds_guards {
            self.check_guards(tags, fit);
        }
        match write {
            _ if how.carries => self.write_carried(piece, tags, spot, fit),
            Write::Ask | Write::Free | Write::Keep => {}
            Write::Tags { tags: left, .. } => {
                self.store_tags(piece, &left, tags, size);
                self.store_origins(piece, spot, size);
            }
            Write::Foreign => {
                self.asm.load(8, TEMP, field!(ledger.foreign_tags));
                parts(2 * size, 8).for_each(|(offset, len)| self.asm.store(len, tags.plus(offset), TEMP));
                self.store_origins(piece, spot, size);
            }
            Write::Call { tag, mark } => {
                self.store_tags(piece, &[tag; _], tags, size);
                let origins = self.store_origins(piece, spot, size);
                self.enter_context(origins, mark);
            }
        }
        self.asm.bind(done);
    }

    /// Gives the tags of the last operand, unless the write leaves none. It goes to `done` if they would stay the same.
    fn find_for_write(&mut self, piece: &Piece, touch: Touch, write: Write, fit: Fit, done: Label) -> Option<Place> {
        let operands = &piece.decoded.operands;
        match &operands[..] {
            [] => self.grown_stack(fit.size),
            [_] => self.first_offset(piece),
            [.., last] => self.offset(last, 8, ADDRESS),
        }
        if touch.grows_stack() {
            self.check_stack_limit(fit.misfit);
        }
        if write == Write::Free {
            return None;
        }
        self.locate(operands.last().map_or(SS as u8, |last| last.segment), touch != Touch::Grow, fit);
        if operands.len() == 1 {
            self.check_window(piece, fit.misfit);
        }
        chunk_entry(&mut self.asm);
        if write == Write::Foreign && fit.aligned {
            self.asm.alu(Alu::Cmp, 4, ENTRY, field!(ledger.foreign_entry));
            self.asm.jump_if(If::EQUAL, done);
        }
        let pins = touch.grows_stack() && write != Write::Foreign;
        self.asm.test_constant(1, ENTRY, if pins { PINNED } else { PRIVATE });
        self.asm.jump_if(If::EQUAL, fit.misfit);
        Some(self.tags_in_chunk(fit, (!pins).then_some(piece.recipe.heeds_ends.into())))
    }

    fn grown_stack(&mut self, len: u32) {
        let top = self.in_register(8, home(ESP), TEMP);
        self.asm.lea(self.word, ADDRESS, Place::at(top, -(len as i32)));
    }

    fn note(&mut self, piece: &Piece, size: u32, Notes { table, bits, scale }: Notes) {
        self.stored_value(piece, size, ENTRY);
        self.asm.alu_constant(Alu::And, 4, ENTRY, bits as i32);
        self.asm.constant(TEMP, table as u64);
        self.asm.lea(8, ENTRY, Place::indexed(TEMP, ENTRY, scale, 0));
        self.physical_address();
        self.asm.store(4, Place::at(ENTRY, 0), TEMP);
        self.stored_value(piece, size, TEMP);
        self.asm.store(4, Place::at(ENTRY, 4), TEMP);
    }

    /// The value of a store that moves one, or else 0.
    fn stored_value(&mut self, piece: &Piece, size: u32, to: Reg) {
        let instruction = piece.instruction();
        match stored_operand(instruction).filter(|&index| !is_high_byte(instruction.op_register(index))) {
            Some(index) if instruction.op_kind(index) == OpKind::Register => {
                self.asm.load(size, to, Self::place(instruction, index))
            }
            Some(index) => self.asm.constant(to, instruction.immediate(index) & u64::MAX >> (64 - 8 * size)),
            None => self.asm.constant(to, 0),
        }
    }

    /// Goes to `unequal` unless `len` bytes are the same in both places.
    pub fn compare(&mut self, len: u32, left: Place, right: Place, unequal: Label) {
        for (offset, len) in parts(len, 8) {
            self.asm.load(len, TEMP, right.plus(offset));
            self.asm.alu(Alu::Cmp, len, TEMP, left.plus(offset));
            self.asm.jump_if(If::UNEQUAL, unequal);
        }
    }

    /// `bits` is the place of four times the bits that no tag may have.
    pub fn check_bits(&mut self, tags: Place, bits: Place, Fit { size, misfit, .. }: Fit) {
        self.asm.load(8, TEMP, bits);
        for (offset, len) in parts(2 * size, 8) {
            self.asm.test(len, tags.plus(offset), TEMP);
            self.asm.jump_if(If::UNEQUAL, misfit);
        }
    }

    fn check_tags(&mut self, piece: &Piece, read: Read, tags: Place, fit: Fit) {
        match read {
            Read::Any => {}
            Read::Unmarked => self.check_bits(tags, field!(marks), fit),
            _ => self.compare(2 * fit.size, tags, cell!(piece.cell, passes), fit.misfit),
        }
    }

    fn check_guards(&mut self, tags: Place, Fit { size, misfit, .. }: Fit) {
        for (offset, len) in parts(2 * size, 8) {
            self.asm.load(len, TEMP, tags.plus(offset));
            self.asm.alu(Alu::Add, 8, TEMP, TEMP);
            self.asm.alu(Alu::And, len, TEMP, tags.plus(offset));
            self.asm.test(len, field!(marks), TEMP);
            self.asm.jump_if(If::UNEQUAL, misfit);
        }
    }

    /// Copies an even number of bytes, and leaves the flags alone. It uses `TEMP` only for an odd number of tags.
    pub fn copy_shadow(&mut self, len: u32, to: Place, from: impl Fn(u32) -> Place) {
        for (offset, len) in parts(len, 16) {
            if len == 2 {
                self.asm.load(len, TEMP, from(offset));
                self.asm.store(len, to.plus(offset), TEMP);
                continue;
            }
            if offset == 0 || from(offset) != from(0) {
                self.asm.load_vector_part(len, 0, from(offset));
            }
            self.asm.store_vector(len, to.plus(offset), 0);
        }
    }

    /// A new frame may be longer than `tags`, which are all the same then.
    fn store_tags(&mut self, piece: &Piece, tags: &Tags, to: Place, size: u32) {
        if size.is_power_of_two() && size <= 4 {
            let word = tags[..size as usize].iter().rev().fold(0, |word, &tag| word << 16 | u64::from(tag));
            self.asm.constant(TEMP, word);
            return self.asm.store(2 * size, to, TEMP);
        }
        let is_long = size as usize > tags.len();
        self.copy_shadow(2 * size, to, |offset| cell!(piece.cell, tags).plus(if is_long { 0 } else { offset }));
    }

    fn store_origins(&mut self, piece: &Piece, spot: Spot, size: u32) -> Place {
        let origins = self.origins(spot);
        self.copy_shadow(4 * size, origins, |_| cell!(piece.cell, origins));
        origins
    }

    fn enter_context(&mut self, origins: Place, mark: u64) {
        self.asm.load(8, TEMP, field!(ledger.context));
        self.asm.store(8, origins, TEMP);
        // The top bit goes through the carry.
        self.asm.load(8, ENTRY, TEMP);
        self.asm.shift(Shift::Shl, 8, TEMP, Some(CONTEXT_SHIFT as u8 + 1));
        self.asm.alu(Alu::Add, 8, ENTRY, ENTRY);
        self.asm.shift(Shift::Rcr, 8, TEMP, Some(1));
        self.asm.constant(ENTRY, mark);
        self.asm.alu(Alu::Xor, 8, TEMP, ENTRY);
        self.asm.store(8, field!(ledger.context), TEMP);
    }

    /// Has the helper do what `replay` does. If it refuses, the instruction is left to the general path.
    pub fn ask(&mut self, piece: &Piece, sorted: &Sorted) {
        match sorted.touch {
            Touch::Grow => self.grown_stack(sorted.size),
            _ => self.first_offset(piece),
        }
        match piece.decoded.operands.get(1) {
            Some(second) => self.offset(second, 8, TEMP),
            None if matches!(sorted.proviso, Proviso::Divisor | Proviso::SignedDivisor) => {
                self.divisor_bound(sorted.proviso, sorted.size);
            }
            None if matches!(sorted.touch, Touch::Store | Touch::Push) => self.stored_value(piece, sorted.size, TEMP),
            None => {}
        }
        self.asm.lea(8, ENTRY, Place::Near(piece.cell));
        self.asm.call(self.gates.ask);
    }
}

/// Cuts an even number of bytes into offsets and lengths that are powers of two, up to `most`.
pub fn parts(total: u32, most: u32) -> impl Iterator<Item = (u32, u32)> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        let len = most.min(1 << (total - offset).checked_ilog2()?);
        offset += len;
        Some((offset - len, len))
    })
}
