//! Jumps, calls and returns, and the count of instructions that each settles.

use iced_x86::OpKind;

use super::emitter::{Emitter, Flags, Piece};
use super::frame::{ADDRESS, ENTRY, JUMP_HASH, JUMPS, TEMP, field, home, jump_index};
use super::sort::{Action, Sorted};
use crate::machine::cpu::{EAX, ECX, EDI, ESP};
use crate::machine::engine::host::asm::{Alu, If, Label, Place, RSP, Shift};

impl Emitter {
    /// Does an instruction whose conditions hold, be it a transfer or not. A conditional jump goes on at `taken`.
    pub fn run(&mut self, piece: &Piece, sorted: &Sorted, live: bool, taken: Label, is_swift: bool) {
        let (instruction, word) = (piece.instruction(), self.word);
        match sorted.action {
            Action::JumpIf(condition) => {
                self.save_flags();
                self.restore_flags();
                let target = instruction.near_branch_target();
                // The way to the target lies in the swift code only if it is likely to be taken.
                let is_unlikely =
                    !self.targets.contains_key(&target) && self.targets.contains_key(&piece.decoded.next_ip());
                if is_swift && is_unlikely || self.asm.address_of(taken).is_some() {
                    return self.asm.jump_if(condition, taken);
                }
                let not_taken = self.asm.label();
                self.asm.jump_if(condition.not(), not_taken);
                self.asm.bind(taken);
                self.go(target, piece.through);
                self.asm.bind(not_taken);
            }
            Action::Jump => {
                self.save_flags();
                self.go(instruction.near_branch_target(), piece.through);
            }
            Action::JumpTo => {
                self.save_flags();
                self.asm.load(word, ADDRESS, Self::place(instruction, 0));
                self.spend(piece.through);
                let entry = self.table_entry();
                self.asm.jump_through(entry);
            }
            Action::Call | Action::CallTo => self.call(piece, sorted),
            Action::Return => {
                self.asm.load(word, ADDRESS, Place::at(ADDRESS, 0));
                self.advance(ESP, word as i32 + instruction.try_immediate(0).unwrap_or(0) as i32);
                self.spend(piece.through);
                self.asm.alu(Alu::Cmp, 8, RSP, field!(bottom));
                self.asm.jump_if(If::EQUAL, self.lookup);
                self.asm.ret();
            }
            Action::Search(repeats) => self.search(piece, sorted.size, repeats),
            _ => self.effect(piece, sorted, live),
        }
    }

    /// One step of `scas`. If it repeats, it jumps to itself.
    fn search(&mut self, piece: &Piece, size: u32, repeats: Option<If>) {
        let wanted = self.in_register(8, home(EAX), TEMP);
        self.asm.alu(Alu::Cmp, size, wanted, Place::at(ADDRESS, 0));
        self.flags = Flags::IN_HOST;
        self.advance(EDI, size as i32);
        let Some(condition) = repeats else { return };
        let done = self.asm.label();
        self.advance(ECX, -1);
        self.free_flags(true);
        self.asm.jump_if(condition.not(), done);
        self.asm.alu_constant(Alu::Cmp, self.word, home(ECX), 0);
        self.asm.jump_if(If::EQUAL, done);
        self.go(piece.instruction().ip(), piece.through);
        self.asm.bind(done);
    }

    /// The host calls too, so that it foresees the return. Where the guest returns elsewhere, the table is asked.
    fn call(&mut self, piece: &Piece, sorted: &Sorted) {
        let (instruction, word) = (piece.instruction(), self.word);
        self.asm.constant(TEMP, piece.decoded.next_ip());
        self.asm.store(word, Place::at(ADDRESS, 0), TEMP);
        let target = instruction.near_branch_target();
        match instruction.op0_kind() {
            OpKind::Register => self.asm.load(word, ADDRESS, Self::place(instruction, 0)),
            OpKind::Memory => self.asm.load(word, ADDRESS, field!(carried)),
            _ => self.asm.constant(ADDRESS, target),
        }
        self.advance(ESP, -(word as i32));
        self.spend(piece.through);
        match (&sorted.action, self.targets.get(&target)) {
            (Action::Call, Some(&label)) => self.asm.call(label),
            (Action::Call, None) => self.asm.call_through(self.table_entry_of(target)),
            _ => {
                let entry = self.table_entry();
                self.asm.call_through(entry);
            }
        }
        self.compare_address(ADDRESS, piece.decoded.next_ip());
        match self.targets.get(&piece.decoded.next_ip()) {
            Some(&label) => {
                self.asm.jump_if(If::EQUAL, label);
                self.asm.jump(self.lookup);
            }
            None => {
                self.asm.jump_if(If::UNEQUAL, self.lookup);
                self.asm.jump_through(self.table_entry_of(piece.decoded.next_ip()));
            }
        }
    }

    /// Leaves a block after `through` instructions, for a known address.
    pub fn go(&mut self, target: u64, through: u8) {
        if let Some(&label) = self.targets.get(&target) {
            self.asm.alu_constant(Alu::Sub, 8, field!(budget), through.into());
            self.asm.jump_if(If::NEGATIVE.not(), label);
            self.asm.constant(ADDRESS, target);
            return self.asm.jump(self.gates.leave);
        }
        self.asm.constant(ADDRESS, target);
        self.spend(through);
        self.asm.jump_through(self.table_entry_of(target));
    }

    /// Counts the block's instructions, and leaves for `ADDRESS` unless another block may start.
    fn spend(&mut self, through: u8) {
        self.asm.alu_constant(Alu::Sub, 8, field!(budget), through.into());
        self.asm.jump_if(If::NEGATIVE, self.gates.leave);
    }

    fn table_entry_of(&self, target: u64) -> Place {
        Place::Near(self.jumps + size_of::<usize>() * jump_index(target))
    }

    /// The same for `ADDRESS`.
    pub fn table_entry(&mut self) -> Place {
        self.asm.multiply_constant(4, ENTRY, ADDRESS, JUMP_HASH as i32);
        self.asm.shift(Shift::Shr, 4, ENTRY, Some(32 - JUMPS.ilog2() as u8));
        self.asm.lea(8, TEMP, Place::Near(self.jumps));
        Place::indexed(TEMP, ENTRY, size_of::<usize>() as u8, 0)
    }
}
