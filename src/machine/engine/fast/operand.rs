//! The operands of an op. Their values are in `Args`, and their kinds are types, so each shape of an
//! instruction compiles to a handler of its own.

use std::marker::PhantomData;

use super::bus::{Address, Bus};
use crate::machine::cpu::{Cpu, mask_of};

/// A register's number. As an enum it indexes the eight registers without a check.
#[derive(Clone, Copy, Debug, Default)]
#[repr(u8)]
pub enum Number {
    #[default]
    R0,
    R1,
    R2,
    R3,
    R4,
    R5,
    R6,
    R7,
}

impl Number {
    pub fn new(number: usize) -> Self {
        [Self::R0, Self::R1, Self::R2, Self::R3, Self::R4, Self::R5, Self::R6, Self::R7][number % 8]
    }

    /// The register that holds this one, and its position in it. Bytes 4 to 7 are `ah` to `bh`.
    #[inline(always)]
    fn position<const SIZE: u32>(self) -> (usize, u32) {
        if SIZE == 1 { (self as usize & 3, (self as u32 & 4) * 2) } else { (self as usize, 0) }
    }

    #[inline(always)]
    pub fn get<const SIZE: u32>(self, cpu: &Cpu) -> u32 {
        let (register, shift) = self.position::<SIZE>();
        cpu.regs[register] >> shift & mask_of(SIZE)
    }

    #[inline(always)]
    pub fn set<const SIZE: u32>(self, cpu: &mut Cpu, value: u32) {
        let (register, shift) = self.position::<SIZE>();
        cpu.regs[register] = cpu.regs[register] & !(mask_of(SIZE) << shift) | (value & mask_of(SIZE)) << shift;
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Args {
    /// Of the memory operand. A call keeps its return address here.
    pub displacement: u32,
    /// An immediate operand, or the target of a direct jump.
    pub immediate: u32,
    /// The first and the second operand, where they are registers.
    pub first: Number,
    pub second: Number,
    pub base: Number,
    pub index: Number,
    /// -1 if there is a base register, and 0 if not.
    pub base_mask: i8,
    /// 0 if there is no index register.
    pub scale: u8,
    pub segment: u8,
    /// The low four bits of a conditional instruction's opcode.
    pub condition: u8,
}

/// What the type of an operand says about the op.
pub trait Kind: 'static {
    /// It reaches memory in a flat segment, which is common enough to deserve an eager handler.
    const FLAT_MEMORY: bool = false;
}

impl<F: Form> Kind for F {
    const FLAT_MEMORY: bool = F::FLAT;
}

impl<F: Form> Kind for Memory<F> {
    const FLAT_MEMORY: bool = F::FLAT;
}

impl Kind for First {}
impl Kind for Second {}
impl Kind for Immediate {}
impl Kind for Count {}

/// A way to compute the address of the memory operand.
pub trait Form: 'static {
    /// DS, ES and SS are known to be flat.
    const FLAT: bool = true;
    fn offset(cpu: &Cpu, args: &Args) -> u32;

    #[inline(always)]
    fn address(cpu: &Cpu, args: &Args) -> Address {
        Self::within(args.segment.into(), Self::offset(cpu, args))
    }

    #[inline(always)]
    fn within(segment: usize, offset: u32) -> Address {
        Address { offset, segment: (!Self::FLAT).then_some(segment as u8) }
    }
}

/// A base register and a displacement, in a flat segment.
pub struct Based;
/// A displacement alone, in a flat segment.
pub struct Absolute;
/// Any 32-bit address in a flat segment.
pub struct Flat;
/// Any 32-bit address.
pub struct Segmented;

impl Form for Based {
    #[inline(always)]
    fn offset(cpu: &Cpu, args: &Args) -> u32 {
        args.base.get::<4>(cpu).wrapping_add(args.displacement)
    }
}

impl Form for Absolute {
    #[inline(always)]
    fn offset(_: &Cpu, args: &Args) -> u32 {
        args.displacement
    }
}

impl Form for Flat {
    #[inline(always)]
    fn offset(cpu: &Cpu, args: &Args) -> u32 {
        let base = args.base.get::<4>(cpu) & i32::from(args.base_mask) as u32;
        base.wrapping_add(args.displacement).wrapping_add(args.index.get::<4>(cpu).wrapping_mul(args.scale.into()))
    }
}

impl Form for Segmented {
    const FLAT: bool = false;

    #[inline(always)]
    fn offset(cpu: &Cpu, args: &Args) -> u32 {
        Flat::offset(cpu, args)
    }
}

pub trait Source: Kind {
    /// The value, zero-extended.
    fn read<const SIZE: u32>(bus: &mut impl Bus, args: &Args) -> Option<u32>;
}

pub trait Target: Source {
    fn write<const SIZE: u32>(bus: &mut impl Bus, args: &Args, value: u32) -> Option<()>;

    fn update<const SIZE: u32>(
        bus: &mut impl Bus,
        args: &Args,
        change: impl FnOnce(&mut Cpu, u32) -> u32,
    ) -> Option<()>;
}

/// The register that is the first operand.
pub struct First;
/// The register that is the second operand.
pub struct Second;
pub struct Immediate;
/// `cl`, as the count of a shift.
pub struct Count;
pub struct Memory<F>(PhantomData<F>);

impl Source for First {
    #[inline(always)]
    fn read<const SIZE: u32>(bus: &mut impl Bus, args: &Args) -> Option<u32> {
        Some(args.first.get::<SIZE>(bus.cpu()))
    }
}

impl Target for First {
    #[inline(always)]
    fn write<const SIZE: u32>(bus: &mut impl Bus, args: &Args, value: u32) -> Option<()> {
        args.first.set::<SIZE>(bus.cpu(), value);
        Some(())
    }

    #[inline(always)]
    fn update<const SIZE: u32>(
        bus: &mut impl Bus,
        args: &Args,
        change: impl FnOnce(&mut Cpu, u32) -> u32,
    ) -> Option<()> {
        let (register, cpu) = (args.first, bus.cpu());
        let value = change(cpu, register.get::<SIZE>(cpu));
        register.set::<SIZE>(cpu, value);
        Some(())
    }
}

impl Source for Second {
    #[inline(always)]
    fn read<const SIZE: u32>(bus: &mut impl Bus, args: &Args) -> Option<u32> {
        Some(args.second.get::<SIZE>(bus.cpu()))
    }
}

impl Source for Immediate {
    #[inline(always)]
    fn read<const SIZE: u32>(_: &mut impl Bus, args: &Args) -> Option<u32> {
        Some(args.immediate & mask_of(SIZE))
    }
}

impl Source for Count {
    #[inline(always)]
    fn read<const SIZE: u32>(bus: &mut impl Bus, _: &Args) -> Option<u32> {
        Some(Number::R1.get::<1>(bus.cpu()))
    }
}

impl<F: Form> Source for Memory<F> {
    #[inline(always)]
    fn read<const SIZE: u32>(bus: &mut impl Bus, args: &Args) -> Option<u32> {
        let at = F::address(bus.cpu(), args);
        bus.load::<SIZE>(at)
    }
}

impl<F: Form> Target for Memory<F> {
    #[inline(always)]
    fn write<const SIZE: u32>(bus: &mut impl Bus, args: &Args, value: u32) -> Option<()> {
        let at = F::address(bus.cpu(), args);
        bus.store::<SIZE>(at, value)
    }

    #[inline(always)]
    fn update<const SIZE: u32>(
        bus: &mut impl Bus,
        args: &Args,
        change: impl FnOnce(&mut Cpu, u32) -> u32,
    ) -> Option<()> {
        let at = F::address(bus.cpu(), args);
        bus.modify::<SIZE>(at, change)
    }
}

/// Declares the type of an op, with its parameters, and what it does.
macro_rules! op {
    (
        $(#[$doc:meta])*
        $name:ident<$(const $constant:ident: $kind:ty),*; $($operand:ident: $bound:ident),*>
        |$bus:pat_param, $args:pat_param| $body:expr
    ) => {
        $(#[$doc])*
        pub struct $name<$(const $constant: $kind,)* $($operand),*>(std::marker::PhantomData<($($operand,)*)>);

        impl<$(const $constant: $kind,)* $($operand: $bound),*> super::Semantics for $name<$($constant,)* $($operand),*> {
            const EAGER: bool = false $(|| <$operand as super::operand::Kind>::FLAT_MEMORY)*;

            #[inline(always)]
            fn run($bus: &mut impl super::Bus, $args: &super::Args) -> Option<super::Flow> {
                $body
            }
        }
    };
}
pub(super) use op;
