//! Finds an operand in the host's memory, and its shadow.
//!
//! The only host address that an instruction gets is that of a page in the frame's cache, at an offset where its operand
//! fits, or one that a helper has vouched for.

use std::mem::offset_of;

use super::emitter::{Emitter, Piece};
use super::frame::{ADDRESS, ENTRY, Extent, FRAME, Frame, PAGES, Page, TEMP, field};
use super::stretch::Bounds;
use crate::address::PAGE_SIZE;
use crate::machine::cpu::{FS, GS};
use crate::machine::engine::host::asm::{Alu, Asm, If, Label, Place, Reg, Shift};
use crate::machine::replay::{CHUNK, MARKS, PINNED, UNIT};

/// How an operand is found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spot {
    /// Through the cache of pages and the shadow's table.
    Anywhere,
    /// So far from a register, and known to be in the frame's stack page.
    Stack(Reg, i32),
}

/// What must hold of the place of an operand that may be anywhere.
#[derive(Clone, Copy)]
pub struct Fit {
    pub size: u32,
    /// It must be aligned to its size, which is the quicker way to keep it within a page and a chunk.
    pub aligned: bool,
    pub misfit: Label,
}

/// Puts in `ENTRY` what the result needs to name the entry for `address` in a table of pages.
fn page_entry(asm: &mut Asm, address: Reg, user: bool, write: bool) -> Place {
    const STRIDE: usize = size_of::<Page>();
    asm.load(4, ENTRY, address);
    asm.shift(Shift::Shr, 4, ENTRY, Some((PAGE_SIZE.ilog2() - STRIDE.ilog2()) as u8));
    asm.alu_constant(Alu::And, 4, ENTRY, ((PAGES - 1) * STRIDE) as i32);
    Place::indexed(FRAME, ENTRY, 1, (offset_of!(Frame, pages) + Page::table(user, write) * STRIDE) as i32)
}

/// Puts the shadow's table entry for the host's address in `ADDRESS` in `ENTRY`.
pub fn chunk_entry(asm: &mut Asm) {
    asm.load(8, ENTRY, ADDRESS);
    asm.shift(Shift::Shr, 8, ENTRY, Some(CHUNK.ilog2() as u8));
    asm.alu(Alu::Add, 8, ENTRY, field!(storage.table));
    asm.load(4, ENTRY, Place::Memory(None, Some((ENTRY, 4)), 0));
}

/// Emits `Gates::restack`.
pub fn restack(asm: &mut Asm) -> usize {
    let [other, fail] = [asm.label(), asm.label()];
    let start = asm.here();
    asm.alu_constant(Alu::And, 8, TEMP, -(PAGE_SIZE as i32));
    asm.load(8, ENTRY, field!(stack.virt));
    asm.alu(Alu::Xor, 8, ENTRY, TEMP);
    asm.alu(Alu::Or, 8, ENTRY, field!(stack.is_unknown));
    asm.jump_if(If::UNEQUAL, other);
    asm.bind(fail);
    asm.alu_constant(Alu::Or, 4, ENTRY, 1);
    asm.ret();
    asm.bind(other);
    // Beside the first and the last page, a register of 32 bits could wrap between two accesses.
    asm.lea(4, ENTRY, Place::at(TEMP, PAGE_SIZE as i32));
    asm.alu_constant(Alu::Cmp, 4, ENTRY, PAGE_SIZE as i32);
    asm.jump_if(If::NOT_ABOVE, fail);
    let page = page_entry(asm, TEMP, false, true);
    asm.alu(Alu::Cmp, 8, TEMP, page);
    asm.jump_if(If::UNEQUAL, fail);
    asm.load(8, ADDRESS, page.plus(offset_of!(Page, distance) as u32));
    asm.alu(Alu::Add, 8, ADDRESS, TEMP);
    chunk_entry(asm);
    asm.test_constant(1, ENTRY, PINNED);
    asm.jump_if(If::EQUAL, fail);
    asm.store(8, field!(stack.virt), TEMP);
    asm.alu(Alu::Sub, 8, ADDRESS, TEMP);
    asm.store(8, field!(stack.distance), ADDRESS);
    asm.alu_constant(Alu::And, 4, ENTRY, !MARKS as i32);
    asm.shift(Shift::Shl, 8, ENTRY, Some(UNIT.ilog2() as u8));
    asm.alu(Alu::Sub, 8, ENTRY, TEMP);
    for (base, scale, distance) in
        [(field!(storage.tags), 2, field!(stack.tags)), (field!(storage.origins), 4, field!(stack.origins))]
    {
        asm.alu(Alu::Add, 8, ENTRY, base);
        asm.lea(8, ADDRESS, Place::Memory(None, Some((ENTRY, scale)), 0));
        asm.store(8, distance, ADDRESS);
    }
    asm.alu_constant(Alu::And, 8, field!(stack.is_unknown), 0);
    asm.ret();
    start
}

impl Emitter {
    /// Goes to `outside` unless all of `bounds` is in the frame's stack page, and to `too_deep` if it passes the limit.
    pub fn check_bounds(&mut self, Bounds { base, start, end, deepest }: Bounds, outside: Label, too_deep: Label) {
        self.asm.lea(8, TEMP, Place::at(base, start));
        self.asm.alu(Alu::Sub, 8, TEMP, field!(stack.virt));
        self.asm.alu(Alu::Or, 8, TEMP, field!(stack.is_unknown));
        self.asm.alu_constant(Alu::Cmp, 8, TEMP, PAGE_SIZE as i32 - (end - start));
        self.asm.jump_if(If::ABOVE, outside);
        if let Some(deepest) = deepest {
            self.asm.lea(8, ADDRESS, Place::at(base, deepest));
            self.check_stack_limit(too_deep);
        }
    }

    pub fn check_stack_limit(&mut self, too_deep: Label) {
        if self.mode.kernel() {
            self.asm.alu(Alu::Cmp, 8, ADDRESS, field!(ledger.stack_limit));
            self.asm.jump_if(If::BELOW, too_deep);
        }
    }

    /// Puts the host's address of a `Spot::Stack` in `ADDRESS`, and leaves the flags alone.
    pub fn locate_on_stack(&mut self, base: Reg, displacement: i32) {
        self.asm.load(8, ADDRESS, field!(stack.distance));
        self.asm.lea(8, ADDRESS, Place::indexed(ADDRESS, base, 1, displacement));
    }

    /// From an offset in `ADDRESS` to the host's address.
    pub fn locate(&mut self, segment: u8, write: bool, Fit { size, aligned, misfit }: Fit) {
        if !self.mode.flat_data() || [FS, GS].contains(&segment.into()) {
            let extent = field!(segments).plus(u32::from(segment) * size_of::<Extent>() as u32);
            if !self.mode.long() {
                self.asm.lea(8, TEMP, Place::at(ADDRESS, size as i32));
                self.asm.alu(Alu::Cmp, 8, TEMP, extent.plus(offset_of!(Extent, end) as u32));
                self.asm.jump_if(If::ABOVE, misfit);
            }
            self.asm.alu(Alu::Add, self.word, ADDRESS, extent);
        }
        let page = page_entry(&mut self.asm, ADDRESS, self.mode.user(), write);
        // A misaligned address keeps low bits, and a last byte in the next page has another entry. Neither matches.
        match aligned {
            true => self.asm.load(8, TEMP, ADDRESS),
            false => self.asm.lea(8, TEMP, Place::at(ADDRESS, size as i32 - 1)),
        }
        self.asm.alu_constant(Alu::And, 8, TEMP, -(PAGE_SIZE as i32) | if aligned { size as i32 - 1 } else { 0 });
        self.asm.alu(Alu::Cmp, 8, TEMP, page);
        self.asm.jump_if(If::UNEQUAL, misfit);
        self.asm.alu(Alu::Add, 8, ADDRESS, page.plus(offset_of!(Page, distance) as u32));
    }

    /// From a table entry in `ENTRY` to its tags. The operand must end `spare` bytes or more before its chunk does.
    pub fn tags_in_chunk(&mut self, Fit { size, aligned, misfit }: Fit, spare: Option<u32>) -> Place {
        self.asm.alu_constant(Alu::And, 4, ENTRY, !MARKS as i32);
        self.asm.load(4, TEMP, ADDRESS);
        self.asm.alu_constant(Alu::And, 4, TEMP, CHUNK as i32 - 1);
        if let Some(spare) = spare.filter(|&spare| spare > 0 || !aligned) {
            self.asm.alu_constant(Alu::Cmp, 4, TEMP, (CHUNK - size - spare) as i32);
            self.asm.jump_if(If::ABOVE, misfit);
        }
        self.asm.lea(8, ENTRY, Place::indexed(TEMP, ENTRY, UNIT as u8, 0));
        self.asm.alu(Alu::Add, 8, ENTRY, field!(storage.tags));
        // No addressing mode scales its base.
        Place::indexed(ENTRY, ENTRY, 1, 0)
    }

    pub fn tags_on_stack(&mut self, base: Reg, displacement: i32) -> Place {
        self.asm.load(8, ENTRY, field!(stack.tags));
        Place::indexed(ENTRY, base, 2, 2 * displacement)
    }

    /// From the tags of an operand to its origins. On the stack it leaves the flags alone.
    pub fn origins(&mut self, spot: Spot) -> Place {
        if let Spot::Stack(base, displacement) = spot {
            self.asm.load(8, ENTRY, field!(stack.origins));
            return Place::indexed(ENTRY, base, 4, 4 * displacement);
        }
        self.asm.alu(Alu::Add, 8, ENTRY, field!(storage.origins));
        Place::Memory(None, Some((ENTRY, 4)), 0)
    }

    pub fn physical_address(&mut self) {
        self.asm.load(8, TEMP, ADDRESS);
        self.asm.alu(Alu::Sub, 8, TEMP, field!(ram));
    }

    pub fn check_window(&mut self, piece: &Piece, slow: Label) {
        if let Some(window) = piece.recipe.window {
            self.physical_address();
            self.asm.constant(ENTRY, window as u64);
            self.asm.alu(Alu::Sub, 8, TEMP, Place::at(ENTRY, 0));
            self.asm.alu(Alu::Cmp, 8, TEMP, Place::at(ENTRY, 8));
            self.asm.jump_if(If::BELOW.not(), slow);
        }
    }
}
