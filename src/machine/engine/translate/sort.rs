//! Sorts an instruction by how it is translated. What is not listed here is left to the general path, so no
//! instruction reaches the host's processor by default.

use iced_x86::{Code, ConditionCode, Encoder, Instruction, Mnemonic, OpKind, Register};

use super::frame::{Proviso, SSE, X87};
use super::rewrite::{Rewritten, is_high_byte, rewrite};
use crate::address::PAGE_SIZE;
use crate::machine::cpu::ESP;
use crate::machine::cpu::decode::{Class, Decoded, Guard, Mode};
use crate::machine::cpu::flags::{DF, IF};
use crate::machine::engine::host::asm::{If, Shift};
use crate::machine::engine::native;
use crate::machine::observer::Direction;

pub enum Action {
    Nothing,
    /// The host's processor gives every flag the value that the other engines do.
    Plain(Rewritten),
    /// `xchg` with memory, which the host would lock.
    Exchange,
    LoadAddress,
    Shift(Shift),
    DoubleShift(Shift),
    Multiply(Rewritten),
    Divide(Rewritten),
    /// `bt` and its kin, by the opcode of the form with a register. With memory, that form reaches past its operand.
    Bit(Rewritten),
    FarBit(u8),
    Scan(u8),
    Push,
    PushFlags,
    Pop,
    PopFlags,
    Leave,
    String,
    /// `scas`, with the condition on which it repeats.
    Search(Option<If>),
    SetControl(u32, bool),
    Time,
    /// With the parts of the coprocessor that it needs.
    Coprocessor(Rewritten, u8),
    Jump,
    JumpIf(If),
    JumpTo,
    Call,
    CallTo,
    Return,
}

/// Which of the observer's quick methods an instruction calls for.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Touch {
    None,
    Load,
    Store,
    Modify,
    Push,
    PushMemory,
    Call,
    CallMemory,
    Return,
    Grow,
    Copy,
    LoadCoprocessor,
    StoreCoprocessor,
}

impl Touch {
    pub fn grows_stack(self) -> bool {
        matches!(self, Touch::Push | Touch::PushMemory | Touch::Call | Touch::CallMemory | Touch::Grow)
    }
}

pub struct Sorted {
    pub action: Action,
    pub touch: Touch,
    /// The bytes of each access.
    pub size: u32,
    pub proviso: Proviso,
}

/// `natively` says that the host's coprocessor stands for the guest's.
pub fn sort(decoded: &Decoded, mode: Mode, natively: bool, encoder: &mut Encoder) -> Option<Sorted> {
    let (instruction, word) = (&decoded.instruction, if mode.long() { 8 } else { 4 });
    let mut size = decoded.operands.first().map_or(0, |operand| operand.size.into());
    let on_stack = instruction.is_stack_instruction();
    if decoded.operands.iter().any(|operand| operand.width == 2) || on_stack && (size != word || !mode.big_stack()) {
        return None;
    }
    let action = match (decoded.class, decoded.guard) {
        (Class::Hint, _) => Action::Nothing,
        (Class::Ordinary, Guard::None) => transfer(instruction).or_else(|| computation(instruction, encoder))?,
        (Class::Ordinary, guard) if natively && native::is_direct(instruction) => {
            let uses_mmx = [instruction.op0_register(), instruction.op1_register()].iter().any(|it| it.is_mm())
                || matches!(instruction.mnemonic(), Mnemonic::Cvtpi2ps | Mnemonic::Cvtpi2pd);
            let parts = if guard != Guard::Sse {
                X87
            } else if uses_mmx {
                X87 | SSE
            } else {
                SSE
            };
            Action::Coprocessor(rewrite(instruction, encoder)?, parts)
        }
        (Class::String, Guard::None) if decoded.operands.iter().all(|operand| u32::from(operand.width) == word) => {
            string(instruction)?
        }
        (Class::System, _) => system(instruction, mode)?,
        _ => return None,
    };
    let directions = [0, 1].map(|index| decoded.operands.get(index).map(|operand| operand.direction));
    let touch = match (&action, directions) {
        (Action::Push | Action::PushFlags, [_, None]) => Touch::Push,
        (Action::Push, _) => Touch::PushMemory,
        (Action::Call | Action::CallTo, [_, None]) => Touch::Call,
        (Action::CallTo, _) => Touch::CallMemory,
        (Action::Return, _) => Touch::Return,
        (Action::String, [_, Some(_)]) => Touch::Copy,
        (_, [_, Some(_)]) => return None,
        _ if lowers_stack(instruction) => {
            size = growth(instruction)
                .filter(|_| instruction.op0_register().size() == word as usize && mode.big_stack())?;
            Touch::Grow
        }
        (Action::Coprocessor(..), [Some(Direction::Read), _]) => Touch::LoadCoprocessor,
        (Action::Coprocessor(..), [Some(Direction::Write), _]) => Touch::StoreCoprocessor,
        (_, [Some(Direction::Read), _]) => Touch::Load,
        (_, [Some(Direction::Write), _]) => Touch::Store,
        (_, [Some(Direction::Modify), _]) => Touch::Modify,
        (_, [None, _]) => Touch::None,
    };
    let proviso = match instruction.mnemonic() {
        Mnemonic::Div => Proviso::Divisor,
        Mnemonic::Idiv => Proviso::SignedDivisor,
        Mnemonic::Popfd | Mnemonic::Popfq => Proviso::Flags,
        Mnemonic::Fldcw => Proviso::Masks,
        Mnemonic::Movups | Mnemonic::Movupd | Mnemonic::Movdqu | Mnemonic::Lddqu => Proviso::None,
        _ if size == 16 && touch != Touch::Grow => Proviso::Aligned,
        _ => Proviso::None,
    };
    Some(Sorted { action, touch, size, proviso })
}

fn lowers_stack(instruction: &Instruction) -> bool {
    let register = instruction.op0_register();
    instruction.mnemonic() == Mnemonic::Sub && register.size() >= 4 && register.number() == ESP
}

fn growth(instruction: &Instruction) -> Option<u32> {
    instruction.try_immediate(1).ok().filter(|len| (1..=PAGE_SIZE.into()).contains(len)).map(|len| len as u32)
}

pub fn operand_size(instruction: &Instruction, index: u32) -> u32 {
    match instruction.op_kind(index) {
        OpKind::Register => instruction.op_register(index).size() as u32,
        _ => instruction.memory_size().size() as u32,
    }
}

/// The count of a shift, if it is a constant.
pub fn shift_count(instruction: &Instruction) -> Option<u8> {
    let count = instruction.try_immediate(instruction.op_count() - 1).ok()?;
    Some(count as u8 % if operand_size(instruction, 0) == 8 { 64 } else { 32 })
}

fn transfer(instruction: &Instruction) -> Option<Action> {
    use Code::*;
    let is_wide = matches!(instruction.op0_kind(), OpKind::NearBranch32 | OpKind::NearBranch64);
    Some(match instruction.code() {
        _ if is_wide && instruction.is_jcc_short_or_near() => {
            Action::JumpIf(If(instruction.condition_code() as u8 - ConditionCode::o as u8))
        }
        _ if is_wide && instruction.is_jmp_short_or_near() => Action::Jump,
        Jmp_rm32 | Jmp_rm64 => Action::JumpTo,
        Call_rel32_32 | Call_rel32_64 => Action::Call,
        Call_rm32 | Call_rm64 => Action::CallTo,
        Retnd | Retnq => Action::Return,
        Retnd_imm16 | Retnq_imm16 if instruction.immediate16() as i16 >= 0 => Action::Return,
        Push_r32 | Push_rm32 | Pushd_imm8 | Pushd_imm32 | Push_r64 | Push_rm64 | Pushq_imm8 | Pushq_imm32 => {
            Action::Push
        }
        Pop_r32 | Pop_r64 => Action::Pop,
        Leaved | Leaveq => Action::Leave,
        _ => return None,
    })
}

fn string(instruction: &Instruction) -> Option<Action> {
    use Mnemonic::*;
    let repeats = instruction.has_rep_prefix() || instruction.has_repne_prefix();
    let moves = matches!(instruction.mnemonic(), Movsb | Movsw | Movsd | Movsq | Stosb | Stosw | Stosd | Stosq)
        || matches!(instruction.mnemonic(), Lodsb | Lodsw | Lodsd | Lodsq);
    if matches!(instruction.mnemonic(), Scasb | Scasw | Scasd | Scasq) {
        let condition = if instruction.has_repe_prefix() { If::EQUAL } else { If::UNEQUAL };
        return Some(Action::Search(repeats.then_some(condition)));
    }
    (moves && !repeats).then_some(Action::String)
}

/// The system instructions that a kernel's locks and delays use.
fn system(instruction: &Instruction, mode: Mode) -> Option<Action> {
    Some(match instruction.code() {
        Code::Cli => Action::SetControl(IF, false),
        Code::Sti => Action::SetControl(IF, true),
        Code::Rdtsc => Action::Time,
        Code::Pushfd | Code::Pushfq if mode.kernel() => Action::PushFlags,
        Code::Popfd | Code::Popfq if mode.kernel() => Action::PopFlags,
        _ => return None,
    })
}

fn computation(instruction: &Instruction, encoder: &mut Encoder) -> Option<Action> {
    use Mnemonic::*;
    let (mnemonic, size) = (instruction.mnemonic(), operand_size(instruction, 0));
    let in_memory = instruction.op0_kind() == OpKind::Memory;
    let is_plain_target = !is_high_byte(instruction.op0_register());
    let shift = |kind| (is_plain_target && shift_count(instruction) != Some(0)).then_some(kind);
    let mut rewritten = || rewrite(instruction, encoder);
    Some(match mnemonic {
        // Unicorn treats these encodings, which no compiler emits, unlike their kin.
        Test if matches!(
            instruction.code(),
            Code::Test_rm8_imm8_F6r1
                | Code::Test_rm16_imm16_F7r1
                | Code::Test_rm32_imm32_F7r1
                | Code::Test_rm64_imm32_F7r1
        ) =>
        {
            return None;
        }
        Lahf | Sahf if instruction.len() > 1 => return None,
        Lfence | Mfence | Sfence => Action::Nothing,
        Cld | Std => Action::SetControl(DF, mnemonic == Std),
        Xchg if in_memory && is_high_byte(instruction.op1_register()) => return None,
        Xchg if in_memory => Action::Exchange,
        Mov | Movzx | Movsx | Movsxd | Movnti | Xchg | Xadd | Cmp | Test | Popcnt => Action::Plain(rewritten()?),
        Add | Adc | Sub | Sbb | And | Or | Xor | Inc | Dec | Not | Neg => Action::Plain(rewritten()?),
        Cbw | Cwde | Cdqe | Cwd | Cdq | Cqo | Lahf | Sahf | Clc | Stc | Cmc => Action::Plain(rewritten()?),
        Cmpxchg | Cmpxchg8b if in_memory => Action::Plain(rewritten()?),
        Bswap if size >= 4 => Action::Plain(rewritten()?),
        Lea if size >= 4 && !names_narrow_address(instruction) => Action::LoadAddress,
        Rol => Action::Shift(shift(Shift::Rol)?),
        Ror => Action::Shift(shift(Shift::Ror)?),
        Shl | Sal => Action::Shift(shift(Shift::Shl)?),
        Shr => Action::Shift(shift(Shift::Shr)?),
        Sar => Action::Shift(shift(Shift::Sar)?),
        Shld if size >= 4 => Action::DoubleShift(shift(Shift::Shl)?),
        // With 64 bits, Unicorn's OF is not that of a last step.
        Shrd if size == 4 => Action::DoubleShift(shift(Shift::Shr)?),
        Mul | Imul => Action::Multiply(rewritten()?),
        Div | Idiv if size >= 4 => Action::Divide(rewritten()?),
        Bt | Bts | Btr | Btc if size < 4 => return None,
        Bt | Bts | Btr | Btc if in_memory && instruction.op1_kind() == OpKind::Register => {
            Action::FarBit(0xa3 + 8 * [Bt, Bts, Btr, Btc].iter().position(|&kin| kin == mnemonic)? as u8)
        }
        Bt | Bts | Btr | Btc => Action::Bit(rewritten()?),
        Bsf | Bsr if size >= 4 => Action::Scan(if mnemonic == Bsf { 0xbc } else { 0xbd }),
        // `setcc` and `cmovcc`.
        _ if instruction.condition_code() != ConditionCode::None && instruction.near_branch_target() == 0 => {
            let names_data = in_memory || instruction.op0_register().is_gpr();
            Action::Plain(rewritten().filter(|_| names_data)?)
        }
        _ => return None,
    })
}

fn names_narrow_address(instruction: &Instruction) -> bool {
    [instruction.memory_base(), instruction.memory_index()].into_iter().any(Register::is_gpr16)
        || instruction.memory_displ_size() == 2
}
