//! The state of one translation, and the flags, operands and addresses that all instructions deal with.
//!
//! The guest's status flags are the host's for as long as nothing else needs those. Before any check they are saved
//! in `ax`, so they are exact at every way out.

use iced_x86::{Instruction, OpKind, Register};
use rustc_hash::FxHashMap;

use super::block::Stub;
use super::frame::{ADDRESS, ENTRY, TEMP, field, home};
use super::gates::Gates;
use super::sort::{Action, Sorted};
use crate::machine::cpu::decode::{Decoded, Mode};
use crate::machine::cpu::operands::Operand;
use crate::machine::engine::host::asm::{Alu, Asm, If, Label, Place, Reg, Shift};
use crate::machine::replay::Recipe;

/// One instruction to translate.
pub struct Piece<'a> {
    pub decoded: &'a Decoded,
    /// None leaves it to the general path.
    pub sorted: Option<Sorted>,
    pub interest: u64,
    pub recipe: Recipe,
    /// The addresses of its op, and of its cell and its `Carried`, or else 0.
    pub op: usize,
    pub cell: usize,
    pub carried: usize,
    /// What it counts from `ebp` is likely to lie on the stack.
    pub uses_frame_pointer: bool,
    /// The instructions from the start of the block through this one.
    pub through: u8,
    /// It suits `Observer::compute`.
    pub computes: bool,
}

impl Piece<'_> {
    pub fn instruction(&self) -> &Instruction {
        &self.decoded.instruction
    }

    pub fn action(&self) -> Option<&Action> {
        self.sorted.as_ref().map(|sorted| &sorted.action)
    }
}

/// Where the status flags are. They may be nowhere, if nothing can see them before they are replaced.
#[derive(Clone, Copy)]
pub struct Flags {
    pub in_host: bool,
    pub saved: bool,
}

impl Flags {
    pub const SAVED: Flags = Flags { in_host: false, saved: true };
    pub const IN_HOST: Flags = Flags { in_host: true, saved: false };
    pub const NOWHERE: Flags = Flags { in_host: false, saved: false };
}

pub struct Emitter {
    pub asm: Asm,
    pub flags: Flags,
    pub mode: Mode,
    /// The size of an address, and of a word on the stack.
    pub word: u32,
    pub gates: Gates<Label>,
    /// The address of the context's table of jumps.
    pub jumps: usize,
    /// Jumps through that table to the address in `ADDRESS`.
    pub lookup: Label,
    /// The translated blocks of the page, as far as they are targets.
    pub targets: FxHashMap<u64, Label>,
    pub stubs: Vec<Stub>,
    /// The alert bits that are never set in translated code.
    pub passing: u64,
}

impl Emitter {
    pub fn save_flags(&mut self) {
        if self.flags.in_host && !self.flags.saved {
            self.asm.save_flags();
            self.flags.saved = true;
        }
    }

    pub fn restore_flags(&mut self) {
        if self.flags.saved && !self.flags.in_host {
            self.asm.restore_flags();
            self.flags.in_host = true;
        }
    }

    /// Frees the host's flags for other use. The guest's are kept if they are `live`.
    pub fn free_flags(&mut self, live: bool) {
        if live {
            self.save_flags();
        }
        self.flags.in_host = false;
    }

    /// Jumps if any of these alert bits is set, or if none is.
    pub fn jump_on_alert(&mut self, bits: u64, condition: If, target: Label) {
        let bits = bits & !self.passing;
        match (bits as u32, (bits >> 32) as u32) {
            (0, 0) if condition == If::UNEQUAL => return,
            (low, 0) => self.asm.test_constant(4, field!(ledger.alert), low),
            (0, high) => self.asm.test_constant(4, field!(ledger.alert).plus(4), high),
            _ => {
                self.asm.constant(TEMP, bits);
                self.asm.test(8, field!(ledger.alert), TEMP);
            }
        }
        self.asm.jump_if(condition, target);
    }

    /// Sets alert bits with `Or`, or keeps only some with `And`. It may use `TEMP`.
    pub fn change_alert(&mut self, operation: Alu, bits: u64) {
        let idle = if matches!(operation, Alu::And) { u64::MAX } else { 0 };
        if (bits ^ idle) >> 32 != 0 {
            self.asm.constant(TEMP, bits);
            self.asm.alu_to(operation, 8, field!(ledger.alert), TEMP);
        } else if bits != idle {
            self.asm.alu_constant(operation, 4, field!(ledger.alert), bits as i32);
        }
    }

    /// Compares a register with any constant. It may use `TEMP`.
    pub fn compare_address(&mut self, register: Reg, value: u64) {
        match i32::try_from(value as i64) {
            _ if self.word == 4 => self.asm.alu_constant(Alu::Cmp, 4, register, value as i32),
            Ok(value) => self.asm.alu_constant(Alu::Cmp, 8, register, value),
            Err(_) => {
                self.asm.constant(TEMP, value);
                self.asm.alu(Alu::Cmp, 8, register, TEMP);
            }
        }
    }

    /// Where an operand lies that is memory, or a register other than a high byte.
    pub fn place(instruction: &Instruction, index: u32) -> Place {
        match instruction.op_kind(index) {
            OpKind::Register => home(number(instruction.op_register(index))),
            _ => Place::at(ADDRESS, 0),
        }
    }

    /// The host's register that holds what is at `place`, for which it may load `scratch`.
    pub fn in_register(&mut self, size: u32, place: Place, scratch: Reg) -> Reg {
        if let Place::Reg(register) = place {
            return register;
        }
        self.asm.load(size, scratch, place);
        scratch
    }

    /// Gives a guest's register a value, whose upper half must be clear if it has 4 bytes.
    pub fn set_register(&mut self, size: u32, number: usize, from: Reg) {
        self.asm.store(if size == 4 { 8 } else { size }, home(number), from);
    }

    /// Lets `compute` put 4 or 8 bytes in a register that is the guest's, or else is stored to the guest's.
    pub fn compute_into(&mut self, number: usize, compute: impl FnOnce(&mut Self, Reg)) {
        match home(number) {
            Place::Reg(register) => compute(self, register),
            slot => {
                compute(self, TEMP);
                self.asm.store(8, slot, TEMP);
            }
        }
    }

    /// Adds to a register that always has a home, and leaves the flags alone.
    pub fn advance(&mut self, number: usize, distance: i32) {
        let register = self.in_register(8, home(number), TEMP);
        self.asm.lea(self.word, register, Place::at(register, distance));
    }

    /// Computes an operand's offset in `size` bytes. It may use `TEMP` and `ENTRY`, and leaves the flags alone.
    pub fn offset(&mut self, operand: &Operand, size: u32, to: Reg) {
        let size = size.min(operand.width.into());
        if operand.base.is_none() && operand.scale == 0 {
            return self.asm.constant(to, operand.displacement & u64::MAX >> (64 - 8 * size));
        }
        let base = operand.base.map(|base| self.in_register(8, home(base.into()), TEMP));
        let index =
            (operand.scale != 0).then(|| (self.in_register(8, home(operand.index.into()), ENTRY), operand.scale));
        self.asm.lea(size, to, Place::Memory(base, index, operand.displacement as i32));
    }

    /// The offset of the first access in `ADDRESS`. The flags must be free.
    pub fn first_offset(&mut self, piece: &Piece) {
        let operand = &piece.decoded.operands[0];
        self.offset(operand, 8, ADDRESS);
        if let Some(Action::FarBit(_)) = piece.action() {
            self.asm.load_signed(operand.size.into(), TEMP, Self::place(piece.instruction(), 1));
            self.asm.shift(Shift::Sar, 8, TEMP, Some(3));
            self.asm.alu_constant(Alu::And, 8, TEMP, -i32::from(operand.size));
            self.asm.alu(Alu::Add, operand.width.into(), ADDRESS, TEMP);
        }
    }
}

pub fn number(register: Register) -> usize {
    register.full_register().number()
}
