//! What an instruction does to the guest's registers and memory, once its operand is at `[ADDRESS]`.
//!
//! Host processors differ in the flags that the architecture leaves undefined. So wherever those can be seen, the
//! instruction is done by steps that define them, as the handlers and Unicorn do.

use std::mem::offset_of;

use iced_x86::{Instruction, Mnemonic, OpKind, RflagsBits};

use super::emitter::{Emitter, Flags, Piece, number};
use super::frame::{ADDRESS, ENTRY, TEMP, field, home};
use super::rewrite::Rewritten;
use super::sort::{Action, Sorted, Touch, operand_size, shift_count};
use crate::machine::cpu::coprocessor::Coprocessor;
use crate::machine::cpu::flags::{AF, ALWAYS_SET, IF, OF, RF, STATUS, VM};
use crate::machine::cpu::operands::Operand;
use crate::machine::cpu::{CYCLES_PER_TICK, EAX, EBP, EDI, EDX, ESI, ESP};
use crate::machine::engine::host::asm::{Alu, If, Place, RAX, RCX, Reg, Shift};
use crate::machine::engine::native;
use crate::machine::replay::Change;

const ALL_FLAGS: u32 =
    RflagsBits::OF | RflagsBits::SF | RflagsBits::ZF | RflagsBits::AF | RflagsBits::CF | RflagsBits::PF;
const OPERAND: Place = Place::at(ADDRESS, 0);
const OR_AH_AL: [u8; 2] = [0x08, 0xc4];
/// `rcr ah, 1` and `rol ah, 1` put the host's carry in place of the saved one.
const SAVE_CARRY: [u8; 4] = [0xd0, 0xdc, 0xd0, 0xc4];
const AH: u8 = 4;

/// Whether the status flags before the instruction matter, given whether those after it do.
pub fn needs_flags(piece: &Piece, after: bool) -> bool {
    let instruction = piece.instruction();
    let replaces = match piece.action() {
        Some(Action::Plain(_) | Action::Coprocessor(..)) => instruction.rflags_modified() & ALL_FLAGS == ALL_FLAGS,
        Some(Action::Shift(Shift::Rol | Shift::Ror)) => false,
        Some(Action::Shift(_) | Action::DoubleShift(_)) => shift_count(instruction).is_some(),
        Some(Action::Multiply(_) | Action::Scan(_)) => true,
        Some(Action::Jump | Action::JumpIf(_) | Action::JumpTo) | None => return true,
        _ => false,
    };
    instruction.rflags_read() & ALL_FLAGS != 0 || after && !replaces
}

impl Emitter {
    /// `live` says that the status flags after the instruction can be seen.
    pub fn effect(&mut self, piece: &Piece, sorted: &Sorted, live: bool) {
        let (instruction, word) = (piece.instruction(), self.word);
        let (first, size) = (Self::place(instruction, 0), operand_size(instruction, 0));
        match &sorted.action {
            Action::Nothing => {}
            Action::Plain(rewritten) => self.with_host_flags(instruction, rewritten, live),
            Action::Exchange => {
                self.asm.load(size, ENTRY, OPERAND);
                let value = self.in_register(size, Self::place(instruction, 1), TEMP);
                self.asm.store(size, OPERAND, value);
                self.set_register(size, number(instruction.op1_register()), ENTRY);
            }
            Action::LoadAddress => self.compute_into(number(instruction.op0_register()), |this, to| {
                this.offset(&Operand::explicit(instruction), size, to);
            }),
            Action::Shift(kind) => self.shift(instruction, *kind, false, live),
            Action::DoubleShift(kind) => self.shift(instruction, *kind, true, live),
            Action::Multiply(rewritten) => self.multiply(instruction, rewritten, live),
            Action::Divide(rewritten) => self.rewritten(rewritten),
            Action::Bit(rewritten) => self.change_carry(live, |this| this.rewritten(rewritten)),
            Action::FarBit(opcode) => self.change_carry(live, |this| {
                let bit = this.in_register(size, Self::place(instruction, 1), TEMP);
                this.asm.load(size, ENTRY, OPERAND);
                this.asm.encode(size, &[0x0f, *opcode], bit.0, ENTRY.into(), &[]);
                if sorted.touch == Touch::Modify {
                    this.asm.store(size, OPERAND, ENTRY);
                }
            }),
            Action::Scan(opcode) => self.scan(instruction, *opcode),
            Action::Push => {
                match instruction.try_immediate(0) {
                    Ok(value) => self.asm.store_constant(word, OPERAND, value as i32),
                    Err(_) => self.copy(word, if sorted.touch == Touch::Push { first } else { field!(carried) }),
                }
                self.advance(ESP, -(word as i32));
            }
            Action::PushFlags => self.push_flags(),
            Action::Pop => {
                self.advance(ESP, word as i32);
                self.compute_into(number(instruction.op0_register()), |this, to| this.asm.load(word, to, OPERAND));
            }
            Action::PopFlags => self.pop_flags(),
            Action::Leave => {
                let frame = self.in_register(8, home(EBP), TEMP);
                self.compute_into(ESP, |this, to| this.asm.lea(word, to, Place::at(frame, word as i32)));
                self.asm.load(word, frame, OPERAND);
            }
            Action::String => self.string(sorted),
            &Action::SetControl(flag, on) => {
                self.free_flags(live);
                let (operation, bits) = if on { (Alu::Or, flag) } else { (Alu::And, !flag) };
                self.asm.alu_constant(operation, 4, field!(control), bits as i32);
            }
            Action::Coprocessor(rewritten, _) => self.coprocessor(instruction, rewritten, live),
            Action::Time => {
                self.asm.multiply_constant(8, TEMP, field!(budget), -(CYCLES_PER_TICK as i32));
                self.asm.alu(Alu::Add, 8, TEMP, field!(time));
                self.asm.alu_constant(Alu::Add, 8, TEMP, i32::from(piece.through - 1) * CYCLES_PER_TICK as i32);
                self.compute_into(EAX, |this, to| this.asm.load(4, to, TEMP));
                self.asm.shift(Shift::Shr, 8, TEMP, Some(32));
                self.set_register(4, EDX, TEMP);
            }
            Action::Jump
            | Action::JumpIf(_)
            | Action::JumpTo
            | Action::Call
            | Action::CallTo
            | Action::Return
            | Action::Search(_) => {
                unreachable!("a transfer is emitted with its block")
            }
        }
    }

    fn copy(&mut self, size: u32, from: Place) {
        let value = self.in_register(size, from, TEMP);
        self.asm.store(size, OPERAND, value);
    }

    fn with_host_flags(&mut self, instruction: &Instruction, rewritten: &Rewritten, live: bool) {
        let changed = instruction.rflags_modified() & ALL_FLAGS;
        if instruction.rflags_read() & ALL_FLAGS != 0 || live && changed != 0 && changed != ALL_FLAGS {
            self.restore_flags();
        }
        self.rewritten(rewritten);
        if changed != 0 {
            self.flags = if live { Flags::IN_HOST } else { Flags::NOWHERE };
        }
    }

    fn rewritten(&mut self, rewritten: &Rewritten) {
        let Rewritten { bytes, swaps, general, vectors } = rewritten;
        let vector = |number: u8| Place::at(TEMP, offset_of!(Coprocessor, vectors) as i32 + 16 * i32::from(number));
        // An instruction on vectors has at most one general register, so `TEMP` is free.
        if !vectors.is_empty() {
            self.asm.load(8, TEMP, field!(coprocessor));
        }
        vectors.iter().filter(|one| one.is_read).for_each(|one| self.asm.load_vector(one.host, vector(one.guest)));
        general
            .iter()
            .filter(|one| one.is_read)
            .for_each(|one| self.asm.load(8, Reg(one.host), home(one.guest.into())));
        let accumulator = self.in_register(8, home(EAX), TEMP);
        if *swaps {
            self.asm.exchange(RAX, accumulator);
        }
        self.asm.raw(bytes);
        if *swaps {
            self.asm.exchange(RAX, accumulator);
        }
        for one in general.iter().filter(|one| one.is_written) {
            self.asm.store(8, home(one.guest.into()), Reg(one.host));
        }
        for one in vectors.iter().filter(|one| one.is_written) {
            self.asm.store_vector(16, vector(one.guest), one.host);
        }
    }

    fn coprocessor(&mut self, instruction: &Instruction, rewritten: &Rewritten, live: bool) {
        if native::sets_last_address(instruction) {
            self.asm.constant(TEMP, instruction.ip());
            self.asm.store(8, field!(x87_ip), TEMP);
        }
        self.with_host_flags(instruction, rewritten, live);
    }

    /// It comes before the instruction, and `live` is about the flags after that.
    pub fn change_lanes(&mut self, piece: &Piece, live: bool) {
        let Some(Change { to, keeps, sets, takes }) = piece.recipe.lanes.change else { return };
        self.free_flags(needs_flags(piece, live));
        let word = |number: u8| Place::at(TEMP, 2 * i32::from(number));
        self.asm.load(8, TEMP, field!(storage.lanes));
        match takes {
            None if keeps & !sets == 0 => self.asm.constant(ENTRY, sets.into()),
            _ => {
                self.asm.load(2, ENTRY, word(to));
                self.asm.alu_constant(Alu::And, 4, ENTRY, keeps.into());
                self.asm.alu_constant(Alu::Or, 4, ENTRY, sets.into());
            }
        }
        // What takes from another register has no operand in memory.
        if let Some((from, rotation, bits)) = takes {
            self.asm.load(2, ADDRESS, word(from));
            if rotation != 0 {
                self.asm.shift(Shift::Rol, 2, ADDRESS, Some(rotation));
            }
            self.asm.alu_constant(Alu::And, 4, ADDRESS, bits.into());
            self.asm.alu(Alu::Or, 4, ENTRY, ADDRESS);
        }
        self.asm.store(2, word(to), ENTRY);
    }

    /// The flags are those of a last step by one bit, and AF is clear after a shift.
    fn shift(&mut self, instruction: &Instruction, kind: Shift, double: bool, live: bool) {
        let (size, count) = (operand_size(instruction, 0), shift_count(instruction));
        let (target, rotates) = (Self::place(instruction, 0), matches!(kind, Shift::Rol | Shift::Ror));
        if rotates || count.is_none() {
            self.free_flags(live);
        }
        let value = match target {
            Place::Reg(register) if !live || count.is_some() => register,
            _ => TEMP,
        };
        if value == TEMP {
            self.asm.load(size, TEMP, target);
        }
        if double {
            self.asm.load(size, ENTRY, Self::place(instruction, 1));
        }
        let step = |this: &mut Self, count: Option<u8>| match double {
            true => {
                let opcode = if kind == Shift::Shl { 0xa4 } else { 0xac } + u8::from(count.is_none());
                this.asm.encode(size, &[0x0f, opcode], ENTRY.0, value.into(), count.as_slice());
            }
            false => this.asm.shift(kind, size, value, count),
        };
        if live {
            let unchanged = self.asm.label();
            if count.is_none() {
                self.asm.test_constant(1, RCX, if size == 8 { 63 } else { 31 });
                self.asm.jump_if(If::EQUAL, unchanged);
                self.asm.lea(8, RCX, Place::at(RCX, -1));
            }
            if count != Some(1) {
                let all_but_one = count.map(|count| count - 1);
                step(self, all_but_one);
                if double {
                    self.asm.shift(kind, size, ENTRY, all_but_one);
                }
            }
            if count.is_none() {
                self.asm.lea(8, RCX, Place::at(RCX, 1));
            }
            if rotates {
                self.restore_flags();
            }
            step(self, Some(1));
            self.flags = Flags::IN_HOST;
            self.free_flags(true);
            if !rotates {
                self.asm.alu_constant(Alu::And, 4, RAX, !(AF << 8) as i32);
            }
            self.asm.bind(unchanged);
        } else {
            step(self, count);
            self.flags = Flags::NOWHERE;
        }
        match instruction.op0_kind() {
            _ if value != TEMP => {}
            OpKind::Register => self.set_register(size, number(instruction.op0_register()), TEMP),
            _ => self.asm.store(size, target, TEMP),
        }
    }

    /// The flags but for CF and OF are those of a logical operation that gives the lower half.
    fn multiply(&mut self, instruction: &Instruction, rewritten: &Rewritten, live: bool) {
        self.rewritten(rewritten);
        self.flags = if live { Flags::SAVED } else { Flags::NOWHERE };
        if live {
            let result = if instruction.op_count() == 1 { home(EAX) } else { Self::place(instruction, 0) };
            self.asm.set_if(If::OVERFLOW, RAX);
            self.asm.alu_constant(Alu::Cmp, operand_size(instruction, 0), result, 0);
            self.asm.lahf();
            self.asm.raw(&OR_AH_AL);
        }
    }

    fn change_carry(&mut self, live: bool, emit: impl FnOnce(&mut Self)) {
        self.free_flags(live);
        emit(self);
        if live {
            self.asm.raw(&SAVE_CARRY);
        }
    }

    /// The flags are those of a test of the source, and a source of zero changes nothing else.
    fn scan(&mut self, instruction: &Instruction, opcode: u8) {
        let (size, target) = (operand_size(instruction, 0), number(instruction.op0_register()));
        self.asm.load(size, ADDRESS, Self::place(instruction, 1));
        self.asm.encode(size, &[0x0f, opcode], ENTRY.0, ADDRESS.into(), &[]);
        self.asm.test(size, ADDRESS, ADDRESS);
        self.compute_into(target, |this, to| {
            this.in_register(8, home(target), to);
            this.asm.move_if(If::UNEQUAL, size, to, ENTRY);
        });
        self.flags = Flags::IN_HOST;
    }

    fn push_flags(&mut self) {
        self.asm.encode(4, &[0x0f, 0xb6], TEMP.0, Reg(AH).into(), &[]);
        self.asm.load(1, ENTRY, RAX);
        self.asm.shift(Shift::Shl, 4, ENTRY, Some(OF.ilog2() as u8));
        self.asm.alu_constant(Alu::And, 4, TEMP, STATUS as i32);
        self.asm.lea(4, TEMP, Place::indexed(TEMP, ENTRY, 1, ALWAYS_SET as i32));
        self.asm.alu(Alu::Or, 4, TEMP, field!(control));
        self.asm.alu_constant(Alu::And, 4, TEMP, !(VM | RF) as i32);
        self.asm.store(self.word, OPERAND, TEMP);
        self.advance(ESP, -(self.word as i32));
    }

    /// Of the flags that are no status flags, only IF can differ.
    fn pop_flags(&mut self) {
        self.asm.load(4, TEMP, OPERAND);
        self.asm.load(4, RAX, TEMP);
        self.asm.shift(Shift::Shl, 4, RAX, Some(8));
        self.asm.test_constant(4, TEMP, OF);
        self.asm.set_if(If::UNEQUAL, RAX);
        self.asm.alu(Alu::Xor, 4, TEMP, field!(control));
        self.asm.alu_constant(Alu::And, 4, TEMP, IF as i32);
        self.asm.alu_to(Alu::Xor, 4, field!(control), TEMP);
        self.advance(ESP, self.word as i32);
    }

    /// The direction flag is clear.
    fn string(&mut self, sorted: &Sorted) {
        let size = sorted.size;
        match sorted.touch {
            Touch::Load => {
                self.asm.load(size, TEMP, OPERAND);
                self.set_register(size, EAX, TEMP);
            }
            Touch::Store => self.copy(size, home(EAX)),
            _ => self.copy(size, field!(carried)),
        }
        for (pointer, unused) in [(ESI, Touch::Store), (EDI, Touch::Load)] {
            if sorted.touch != unused {
                self.advance(pointer, size as i32);
            }
        }
    }
}

/// Whether a store's value is an operand of the instruction, and which.
pub fn stored_operand(instruction: &Instruction) -> Option<u32> {
    use Mnemonic::*;
    match instruction.mnemonic() {
        Mov | Movnti | Stosb | Stosw | Stosd | Stosq => Some(1),
        Push => Some(0),
        _ => None,
    }
}
