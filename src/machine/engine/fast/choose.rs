//! Chooses the op for a decoded instruction. What has none is left to Unicorn.

use std::any::TypeId;
use std::marker::PhantomData;

use iced_x86::{Code, ConditionCode, Instruction, Mnemonic, OpKind, Register};

use super::arithmetic::*;
use super::control::*;
use super::data::*;
use super::fuse::fuse;
use super::operand::{Absolute, Based, Count, First, Flat, Immediate, Memory, Number, Second, Segmented};
use super::{Args, Handler, Semantics, Staged, branch, general, single, staged};
use crate::address::PAGE_SIZE;
use crate::machine::cpu::decode::{Class, Decoded, Mode};
use crate::machine::cpu::operands::Operand;
use crate::machine::cpu::{DS, ES, SS};
use crate::machine::observer::Observer;

pub struct Choice<O: Observer> {
    pub handler: Handler<O>,
    pub staged: Option<Staged>,
    pub args: Args,
    /// The op that the handler runs, unless it takes the general path.
    kind: Option<TypeId>,
}

impl<O: Observer> Choice<O> {
    pub fn unknown() -> Self {
        Self { handler: general, staged: None, args: Args::default(), kind: None }
    }

    /// What follows a block's last instruction, and goes on at `eip`.
    pub fn end_mark(eip: u32) -> Self {
        Self { handler: branch, args: Args { immediate: eip, ..Args::default() }, ..Self::unknown() }
    }

    pub fn on_general_path(self) -> Self {
        Self { handler: general, kind: None, ..self }
    }

    /// The handler, which runs the next op as well if the two are a common pair.
    pub fn handler_before(&self, next: Option<&Self>) -> Handler<O> {
        let kinds = self.kind.zip(next.and_then(|next| next.kind));
        kinds.and_then(|(first, second)| fuse(first, second)).unwrap_or(self.handler)
    }
}

pub fn choose<O: Observer>(decoded: &Decoded, mode: Mode) -> Choice<O> {
    let instruction = &decoded.instruction;
    let is_flat = |operand: &Operand| mode.flat_data() && [DS, ES, SS].contains(&operand.segment.into());
    let chooser = Chooser {
        instruction,
        args: args_of(instruction),
        flat: decoded.operands.iter().all(is_flat) && mode.flat_data(),
        observer: PhantomData,
    };
    let choice = match decoded.class {
        Class::Hint => Some(chooser.op::<Nothing>()),
        _ if is_oddity(instruction) => None,
        _ if instruction.is_stack_instruction() && !mode.big_stack() => None,
        Class::Ordinary => chooser.transfer().or_else(|| chooser.stack(mode)).or_else(|| chooser.computation()),
        Class::String => chooser.string(),
        Class::System => chooser.system(mode),
    };
    match choice {
        // No op computes a 16-bit address.
        Some(choice) if decoded.operands.iter().any(|operand| operand.narrow) => choice.on_general_path(),
        Some(choice) => choice,
        None => Choice::unknown(),
    }
}

/// Encodings that no compiler emits, and that Unicorn treats unlike their kin.
fn is_oddity(instruction: &Instruction) -> bool {
    match instruction.code() {
        Code::Test_rm8_imm8_F6r1 | Code::Test_rm16_imm16_F7r1 | Code::Test_rm32_imm32_F7r1 => true,
        Code::Retnd_imm16 => (instruction.immediate16() as i16) < 0,
        _ => false,
    }
}

fn args_of(instruction: &Instruction) -> Args {
    let number = |register: Register| Number::new(register.number());
    let mut args = Args {
        first: number(instruction.op0_register()),
        second: number(instruction.op1_register()),
        segment: instruction.memory_segment().number() as u8,
        condition: condition_of(instruction),
        ..Args::default()
    };
    for (position, kind) in (0..).zip(instruction.op_kinds()) {
        match kind {
            OpKind::NearBranch16 | OpKind::NearBranch32 => args.immediate = instruction.near_branch_target() as u32,
            OpKind::Memory => {
                let Operand { base, index, scale, displacement, .. } = Operand::explicit(instruction);
                let (base_mask, base) = (-i8::from(base.is_some()), Number::new(base.unwrap_or(0).into()));
                args = Args { base, base_mask, index: Number::new(index.into()), scale, displacement, ..args };
            }
            _ => args.immediate = instruction.try_immediate(position).map_or(args.immediate, |value| value as u32),
        }
    }
    if instruction.mnemonic() == Mnemonic::Call {
        args.displacement = instruction.next_ip32();
    }
    args
}

/// The conditions are listed in the order of their opcodes, after `None`.
fn condition_of(instruction: &Instruction) -> u8 {
    (instruction.condition_code() as u8).saturating_sub(ConditionCode::o as u8)
}

// Each of these macros turns one fact about the instruction into a type or a constant, for its body to use.

/// Defines the constant `$name` as the one of the listed values that `$value` has.
macro_rules! constant {
    ($name:ident: $kind:ty = $value:expr, $($case:pat => $result:expr),+; $body:expr) => {
        match $value {
            $($case => {
                const $name: $kind = $result;
                $body
            })+
            #[allow(unreachable_patterns)]
            _ => return None,
        }
    };
}

/// Defines the type `$name` as the first of the listed ones whose test passes, or else as the last.
macro_rules! kind {
    ($name:ident = $($test:expr => $result:ty,)* else $last:ty; $body:expr) => {
        $(if $test {
            type $name = $result;
            $body
        } else)* {
            type $name = $last;
            $body
        }
    };
}

macro_rules! size {
    ($name:ident = $size:expr; $body:expr) => {
        constant!($name: u32 = $size, 1 => 1, 2 => 2, 4 => 4; $body)
    };
}

macro_rules! condition {
    ($name:ident = $condition:expr; $body:expr) => {
        constant!($name: u8 = $condition,
            0 => 0, 1 => 1, 2 => 2, 3 => 3, 4 => 4, 5 => 5, 6 => 6, 7 => 7,
            8 => 8, 9 => 9, 10 => 10, 11 => 11, 12 => 12, 13 => 13, 14 => 14, 15 => 15; $body)
    };
}

/// The form of the memory operand, for an op that is common enough to have one handler for each.
macro_rules! form {
    ($chooser:ident, $name:ident; $body:expr) => {
        kind!($name = $chooser.flat && $chooser.is_based() => Based, $chooser.flat => Flat, else Segmented; $body)
    };
}

/// The form of the operands that an instruction implies.
macro_rules! implied {
    ($chooser:ident, $name:ident; $body:expr) => {
        kind!($name = $chooser.flat => Flat, else Segmented; $body)
    };
}

/// The operand at `$position`, which is `$register` or memory, for a common op.
macro_rules! common {
    ($chooser:ident, $name:ident = $position:literal or $register:ty; $body:expr) => {
        kind!($name =
            !$chooser.is_memory($position) => $register,
            $chooser.flat && $chooser.is_based() => Memory<Based>,
            $chooser.flat => Memory<Flat>,
            else Memory<Segmented>; $body)
    };
}

/// The same for a rare op, which has one handler for all forms of address.
macro_rules! rare {
    ($chooser:ident, $name:ident = $position:literal or $register:ty; $body:expr) => {
        kind!($name = $chooser.is_memory($position) => Memory<Segmented>, else $register; $body)
    };
}

/// Both operands of a two-operand instruction. `$memory` is `common` or `rare`.
macro_rules! both {
    ($chooser:ident, $memory:ident, $target:ident, $source:ident; $body:expr) => {
        if $chooser.instruction.op0_kind() == OpKind::Register && !$chooser.is_immediate(1) {
            type $target = First;
            $memory!($chooser, $source = 1 or Second; $body)
        } else {
            kind!($source = $chooser.is_immediate(1) => Immediate, else Second;
                $memory!($chooser, $target = 0 or First; $body))
        }
    };
}

struct Chooser<'a, O> {
    instruction: &'a Instruction,
    args: Args,
    /// The instruction's segments are flat.
    flat: bool,
    observer: PhantomData<O>,
}

impl<O: Observer> Chooser<'_, O> {
    fn op<S: Semantics>(&self) -> Choice<O> {
        Choice { handler: single::<O, S>, kind: Some(TypeId::of::<S>()), ..self.general_op::<S>() }
    }

    /// An op that no quick method of the observer fits.
    fn general_op<S: Semantics>(&self) -> Choice<O> {
        Choice { handler: general, staged: Some(staged::<S>), args: self.args, kind: None }
    }

    fn is_memory(&self, position: u32) -> bool {
        self.instruction.op_kind(position) == OpKind::Memory
    }

    fn is_immediate(&self, position: u32) -> bool {
        position < self.instruction.op_count() && self.instruction.try_immediate(position).is_ok()
    }

    fn is_based(&self) -> bool {
        self.args.base_mask != 0 && self.args.scale == 0
    }

    fn is_absolute(&self) -> bool {
        self.flat && self.args.base_mask == 0 && self.args.scale == 0
    }

    fn size(&self, position: u32) -> usize {
        match self.instruction.op_kind(position) {
            OpKind::Register => self.instruction.op_register(position).size(),
            _ => self.instruction.memory_size().size(),
        }
    }

    fn transfer(&self) -> Option<Choice<O>> {
        let instruction = self.instruction;
        Some(match instruction.code() {
            _ if instruction.is_jcc_short_or_near() => condition!(C = self.args.condition; self.op::<GotoIf<C>>()),
            _ if instruction.is_jmp_short_or_near() && self.args.immediate == instruction.ip32() => self.op::<Spin>(),
            _ if instruction.is_jmp_short_or_near() => self.op::<Goto>(),
            Code::Loop_rel8_32_ECX => self.op::<Loop>(),
            Code::Jmp_rm32 => common!(self, S = 0 or First; self.op::<JumpTo<S>>()),
            Code::Call_rel32_32 => implied!(self, F; self.op::<Call<true, F, Immediate>>()),
            Code::Call_rm32 if self.is_memory(0) => self.general_op::<Call<false, Flat, Memory<Flat>>>(),
            Code::Call_rm32 => implied!(self, F; self.op::<Call<false, F, First>>()),
            Code::Retnd => implied!(self, F; self.op::<Return<false, F>>()),
            Code::Retnd_imm16 => implied!(self, F; self.op::<Return<true, F>>()),
            _ => return None,
        })
    }

    fn stack(&self, mode: Mode) -> Option<Choice<O>> {
        let subtracts =
            self.instruction.mnemonic() == Mnemonic::Sub && self.instruction.op0_register() == Register::ESP;
        let grows = self.is_immediate(1) && (1..=PAGE_SIZE).contains(&self.args.immediate) && mode.big_stack();
        Some(match self.instruction.code() {
            Code::Push_rm32 if self.is_memory(0) => form!(self, F; self.op::<PushMemory<F>>()),
            Code::Push_r32 | Code::Push_rm32 => implied!(self, F; self.op::<Push<F, First>>()),
            Code::Pushd_imm8 | Code::Pushd_imm32 => implied!(self, F; self.op::<Push<F, Immediate>>()),
            Code::Pop_r32 => implied!(self, F; self.op::<Pop<F>>()),
            Code::Leaved => implied!(self, F; self.op::<Leave<F>>()),
            _ if subtracts && grows => implied!(self, F; self.op::<Grow<F>>()),
            _ if subtracts => self.computation()?.on_general_path(),
            _ => return None,
        })
    }

    fn string(&self) -> Option<Choice<O>> {
        use Mnemonic::*;
        if self.instruction.has_rep_prefix() || self.instruction.has_repne_prefix() {
            return None;
        }
        Some(size!(N = self.instruction.memory_size().size(); match self.instruction.mnemonic() {
            Movsb | Movsw | Movsd => implied!(self, F; self.op::<MoveString<N, F>>()),
            Stosb | Stosw | Stosd => self.op::<StoreString<N, Segmented>>(),
            Lodsb | Lodsw | Lodsd => self.op::<LoadString<N, Segmented>>(),
            _ => return None,
        }))
    }

    /// The system instructions that every lock of a kernel uses.
    fn system(&self, mode: Mode) -> Option<Choice<O>> {
        Some(match self.instruction.code() {
            Code::Cli => self.op::<SetInterrupts<false>>(),
            Code::Sti => self.op::<SetInterrupts<true>>(),
            Code::Pushfd if mode.kernel() => implied!(self, F; self.op::<Push<F, Flags>>()),
            _ => return None,
        })
    }

    fn computation(&self) -> Option<Choice<O>> {
        self.movement().or_else(|| self.arithmetic()).or_else(|| self.wide_arithmetic())
    }

    fn movement(&self) -> Option<Choice<O>> {
        use Mnemonic::{Bswap, Cdq, Cld, Cwde, Lea, Mov, Movsx, Movzx, Std, Xchg};
        let (mnemonic, size) = (self.instruction.mnemonic(), self.size(0));
        let conditional = self.instruction.condition_code() != ConditionCode::None;
        let names_general = self.is_memory(0) || self.instruction.op0_register().is_gpr();
        Some(match mnemonic {
            Mov if size == 4 && self.is_memory(1) && self.is_absolute() => {
                self.op::<Move<4, First, Memory<Absolute>>>()
            }
            Mov => size!(N = size; both!(self, common, T, S; self.op::<Move<N, T, S>>())),
            Movzx | Movsx if size == 4 => constant!(SIGNED: bool = mnemonic, Movsx => true, Movzx => false;
                constant!(N: u32 = self.size(1), 1 => 1, 2 => 2;
                    common!(self, S = 1 or Second; self.op::<Extend<SIGNED, N, S>>()))),
            Lea if size == 4 && !Operand::explicit(self.instruction).narrow => self.op::<LoadAddress>(),
            Xchg => size!(N = size; rare!(self, T = 0 or First; self.op::<Exchange<N, T>>())),
            Bswap if size == 4 => self.op::<SwapBytes<First>>(),
            Cdq => self.op::<SpreadSign>(),
            Cwde => self.op::<Extend<true, 2, Second>>(),
            Cld => self.op::<SetDirection<false>>(),
            Std => self.op::<SetDirection<true>>(),
            _ if !conditional || !names_general => return None,
            _ if size == 1 && self.is_memory(0) => self.op::<SetIf<ANY_CONDITION, Memory<Segmented>>>(),
            _ if size == 1 => condition!(C = self.args.condition; self.op::<SetIf<C, First>>()),
            _ if size == 4 && self.is_memory(1) => self.op::<MoveIf<ANY_CONDITION, Memory<Segmented>>>(),
            _ if size == 4 => condition!(C = self.args.condition; self.op::<MoveIf<C, Second>>()),
            _ => return None,
        })
    }

    /// What has ops for all three sizes.
    fn arithmetic(&self) -> Option<Choice<O>> {
        use Mnemonic::*;
        let (mnemonic, size) = (self.instruction.mnemonic(), self.size(0));
        Some(match mnemonic {
            Cmp | Test => constant!(OP: u8 = mnemonic, Cmp => SUB, Test => AND;
                size!(N = size; both!(self, common, L, R; self.op::<Compare<OP, N, L, R>>()))),
            Add | Sub | And | Or | Xor if size == 4 => {
                constant!(OP: u8 = mnemonic, Add => ADD, Sub => SUB, And => AND, Or => OR, Xor => XOR;
                    both!(self, common, T, S; self.op::<Binary<OP, 4, T, S>>()))
            }
            Add | Sub | And | Or | Xor | Adc | Sbb => {
                constant!(OP: u8 = mnemonic, Add => ADD, Sub => SUB, And => AND, Or => OR, Xor => XOR, Adc => ADC, Sbb => SBB;
                    size!(N = size; both!(self, rare, T, S; self.op::<Binary<OP, N, T, S>>())))
            }
            Inc | Dec | Not | Neg => constant!(OP: u8 = mnemonic, Inc => INC, Dec => DEC, Not => NOT, Neg => NEG;
                size!(N = size; rare!(self, T = 0 or First; self.op::<Unary<OP, N, T>>()))),
            Rol | Ror | Shl | Sal | Shr | Sar => {
                constant!(OP: u8 = mnemonic, Rol => ROL, Ror => ROR, Shl | Sal => SHL, Shr => SHR, Sar => SAR;
                kind!(C = self.is_immediate(1) => Immediate, else Count; match size {
                    4 if self.is_memory(0) => self.op::<Shift<OP, 4, Memory<Segmented>, C>>(),
                    _ if self.is_memory(0) => size!(N = size; self.general_op::<Shift<OP, N, Memory<Flat>, C>>()),
                    _ => size!(N = size; self.op::<Shift<OP, N, First, C>>()),
                }))
            }
            Xadd => size!(N = size; rare!(self, T = 0 or First; self.op::<ExchangeAdd<N, T>>())),
            Cmpxchg if self.is_memory(0) => size!(N = size; self.op::<CompareExchange<N, Memory<Segmented>>>()),
            _ => return None,
        })
    }

    /// What has ops only for 32 bits.
    fn wide_arithmetic(&self) -> Option<Choice<O>> {
        use Mnemonic::*;
        let (mnemonic, operands) = (self.instruction.mnemonic(), self.instruction.op_count());
        // The bit's number can reach past the operand, and only the general path finds its word.
        let far_bit = self.is_memory(0) && !self.is_immediate(1);
        Some(match mnemonic {
            _ if self.size(0) != 4 => return None,
            Imul if operands > 1 => kind!(R = operands == 3 => Immediate, else First;
                rare!(self, L = 1 or Second; self.op::<Multiply<L, R>>())),
            Mul | Imul => constant!(SIGNED: bool = mnemonic, Imul => true, Mul => false;
                rare!(self, S = 0 or First; self.op::<MultiplyWide<SIGNED, S>>())),
            Div | Idiv => constant!(SIGNED: bool = mnemonic, Idiv => true, Div => false; match self.is_memory(0) {
                true => self.general_op::<Divide<SIGNED, Memory<Flat>>>(),
                false => self.op::<Divide<SIGNED, First>>(),
            }),
            Shld | Shrd => constant!(LEFT: bool = mnemonic, Shld => true, Shrd => false;
                kind!(C = self.is_immediate(2) => Immediate, else Count;
                    rare!(self, T = 0 or First; self.op::<DoubleShift<LEFT, T, C>>()))),
            Bsf | Bsr => constant!(FORWARD: bool = mnemonic, Bsf => true, Bsr => false;
                rare!(self, S = 1 or Second; self.op::<ScanBits<FORWARD, S>>())),
            Bt if far_bit => self.general_op::<TestBit<Memory<Flat>, Second>>(),
            Bt => both!(self, rare, L, B; self.op::<TestBit<L, B>>()),
            Bts | Btr | Btc => {
                constant!(OP: u8 = mnemonic, Bts => SET, Btr => RESET, Btc => COMPLEMENT; match far_bit {
                    true => self.general_op::<ChangeBit<OP, Memory<Flat>, Second>>(),
                    false => both!(self, rare, T, B; self.op::<ChangeBit<OP, T, B>>()),
                })
            }
            _ => return None,
        })
    }
}
