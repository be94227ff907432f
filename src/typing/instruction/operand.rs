//! The registers, memory and constants that an instruction names.

use iced_x86::{CodeSize, Instruction, InstructionInfo, OpAccess, OpKind, Register, RflagsBits};
use smallvec::SmallVec;

use super::condition;

pub(super) const EAX: usize = 0;
pub(super) const ESP: usize = 4;
pub(super) const EBP: usize = 5;

/// A set of general registers, one bit for each.
pub type GprSet = u16;

/// The size of a pointer in the instruction's code, which is no 16-bit code.
pub fn word_size(instruction: &Instruction) -> u8 {
    if instruction.code_size() == CodeSize::Code64 { 8 } else { 4 }
}

/// The mask of a value of 1 to 8 bytes.
pub fn mask_of(size: u8) -> u64 {
    u64::MAX >> (64 - 8 * size)
}

/// A general register or a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Gpr {
    pub index: u8,
    pub offset: u8,
    pub size: u8,
}

impl Gpr {
    pub const fn whole(index: usize) -> Gpr {
        Gpr { index: index as u8, offset: 0, size: 8 }
    }

    /// A write to it leaves nothing of the register as it was.
    pub fn is_whole(self) -> bool {
        self.size >= 4
    }

    /// Its part of the value of the whole register.
    pub fn part_of(self, whole: u64) -> u64 {
        whole >> (8 * self.offset) & mask_of(self.size)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operand {
    Gpr(Gpr),
    /// An SSE register, or from 16 an MMX register.
    Vector(u8),
    X87(u8),
    /// The instruction's first access if it is a source, and its last if it is a destination.
    Memory,
    Constant(u64),
    /// A segment, control or debug register, or the flags.
    System,
}

impl Operand {
    /// It is `esp` or `rsp`.
    pub fn is_esp(self) -> bool {
        matches!(self, Operand::Gpr(gpr) if usize::from(gpr.index) == ESP && gpr.is_whole())
    }

    pub fn of_register(register: Register) -> Operand {
        let number = register.number() as u8;
        if register.is_gpr() {
            let offset = (Register::AH..=Register::BH).contains(&register).into();
            Operand::Gpr(Gpr { index: register.full_register().number() as u8, offset, size: register.size() as u8 })
        } else if register.is_xmm() {
            Operand::Vector(number % 16)
        } else if register.is_mm() {
            Operand::Vector(16 + number)
        } else if register.is_st() {
            Operand::X87(number)
        } else {
            Operand::System
        }
    }

    pub fn of(instruction: &Instruction, index: u32) -> Operand {
        if index >= instruction.op_count() {
            return Operand::System;
        }
        match instruction.op_kind(index) {
            OpKind::Register => Operand::of_register(instruction.op_register(index)),
            OpKind::NearBranch16 | OpKind::NearBranch32 | OpKind::NearBranch64 => Operand::Constant(0),
            OpKind::FarBranch16 | OpKind::FarBranch32 => Operand::Constant(0),
            _ => instruction.try_immediate(index).map_or(Operand::Memory, Operand::Constant),
        }
    }

    /// The set of general registers that it names.
    pub fn registers(self) -> GprSet {
        if let Operand::Gpr(gpr) = self { 1 << gpr.index } else { 0 }
    }
}

/// The registers that an instruction uses, apart from those that only form an address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Uses {
    pub inputs: SmallVec<[Operand; 3]>,
    pub outputs: SmallVec<[Operand; 3]>,
    /// The general registers that form addresses.
    pub addresses: GprSet,
    pub conditions_read: u8,
    pub conditions_changed: u8,
}

impl Uses {
    pub fn of(instruction: &Instruction, info: &InstructionInfo) -> Uses {
        let mut uses = Uses::default();
        for used in info.used_registers() {
            let operand = Operand::of_register(used.register());
            if reads(used.access()) {
                uses.inputs.push(operand);
            }
            if writes(used.access()) {
                uses.outputs.push(operand);
            }
        }
        for memory in info.used_memory() {
            for register in [memory.base(), memory.index()] {
                uses.addresses |= Operand::of_register(register).registers();
                if let Some(at) = uses.inputs.iter().position(|input| *input == Operand::of_register(register)) {
                    uses.inputs.remove(at);
                }
            }
        }
        uses.conditions_read = match condition::of(instruction.condition_code()) {
            0 if instruction.rflags_read() & RflagsBits::CF != 0 => condition::BELOW,
            tested => tested,
        };
        uses.conditions_changed = condition::involving(instruction.rflags_modified());
        uses
    }

    pub fn read(&self) -> GprSet {
        self.inputs.iter().fold(self.addresses, |set, input| set | input.registers())
    }

    pub fn written(&self) -> GprSet {
        self.outputs.iter().fold(0, |set, output| set | output.registers())
    }
}

pub fn reads(access: OpAccess) -> bool {
    matches!(access, OpAccess::Read | OpAccess::CondRead | OpAccess::ReadWrite | OpAccess::ReadCondWrite)
}

pub fn writes(access: OpAccess) -> bool {
    matches!(access, OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite)
}
