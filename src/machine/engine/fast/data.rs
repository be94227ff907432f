//! The ops that move data: between registers and memory, on the stack, and along strings.

use super::Flow::Next;
use super::arithmetic::{SUB, combine};
use super::bus::Address;
use super::operand::{Flat, Form, Kind, Number, Source, Target, op};
use crate::machine::cpu::flags::{DF, RF, VM};
use crate::machine::cpu::{Cpu, EAX, EBP, EDI, EDX, ES, ESI, ESP, SS, sign_extend};

/// The top of the stack once `bytes` have been pushed.
#[inline(always)]
pub fn top<F: Form>(cpu: &Cpu, bytes: u32) -> Address {
    F::within(SS, cpu.regs[ESP].wrapping_sub(bytes))
}

/// Moves a string's pointer on by one element.
#[inline(always)]
fn advance<const SIZE: u32>(cpu: &mut Cpu, pointer: usize) {
    cpu.regs[pointer] = cpu.regs[pointer].wrapping_add(if cpu.flag(DF) { SIZE.wrapping_neg() } else { SIZE });
}

op! {
    /// `mov`.
    Move<const SIZE: u32; T: Target, S: Source>
    |bus, args| {
        let value = S::read::<SIZE>(bus, args)?;
        T::write::<SIZE>(bus, args, value).map(|()| Next)
    }
}

op! {
    /// `movzx` and `movsx` from `SIZE` bytes to 4.
    Extend<const SIGNED: bool, const SIZE: u32; S: Source>
    |bus, args| {
        let value = S::read::<SIZE>(bus, args)?;
        args.first.set::<4>(bus.cpu(), if SIGNED { sign_extend(value, SIZE) as u32 } else { value });
        Some(Next)
    }
}

op! {
    /// `lea` of 32 bits.
    LoadAddress<;>
    |bus, args| {
        let offset = Flat::offset(bus.cpu(), args);
        args.first.set::<4>(bus.cpu(), offset);
        Some(Next)
    }
}

op! {
    /// `cmovcc` of 32 bits.
    MoveIf<const CONDITION: u8; S: Source>
    |bus, args| {
        let (value, cpu) = (S::read::<4>(bus, args)?, bus.cpu());
        let old = args.first.get::<4>(cpu);
        args.first.set::<4>(cpu, std::hint::select_unpredictable(holds::<CONDITION>(cpu, args.condition), value, old));
        Some(Next)
    }
}

op! {
    /// `setcc`.
    SetIf<const CONDITION: u8; T: Target>
    |bus, args| {
        let value = holds::<CONDITION>(bus.cpu(), args.condition).into();
        T::write::<1>(bus, args, value).map(|()| Next)
    }
}

/// As the parameter of a conditional op, it stands for the condition in `Args`.
pub const ANY_CONDITION: u8 = 16;

#[inline(always)]
fn holds<const CONDITION: u8>(cpu: &Cpu, given: u8) -> bool {
    cpu.status.holds(if CONDITION == ANY_CONDITION { given } else { CONDITION })
}

op! {
    /// `xchg`.
    Exchange<const SIZE: u32; T: Target>
    |bus, args| {
        T::update::<SIZE>(bus, args, |cpu, value| {
            let other = args.second.get::<SIZE>(cpu);
            args.second.set::<SIZE>(cpu, value);
            other
        })
        .map(|()| Next)
    }
}

op! {
    /// `bswap`.
    SwapBytes<; T: Target>
    |bus, args| T::update::<4>(bus, args, |_, value| value.swap_bytes()).map(|()| Next)
}

op! {
    /// `cdq`.
    SpreadSign<;>
    |bus, _| {
        let regs = &mut bus.cpu().regs;
        regs[EDX] = (regs[EAX] as i32 >> 31) as u32;
        Some(Next)
    }
}

op! {
    /// `push` of a register or an immediate.
    Push<; F: Form, S: Source>
    |bus, args| {
        let (value, top) = (S::read::<4>(bus, args)?, top::<F>(bus.cpu(), 4));
        bus.push(top, value)?;
        bus.cpu().regs[ESP] = top.offset;
        Some(Next)
    }
}

/// The flags, as `pushf` gives them.
pub struct Flags;

impl Kind for Flags {}

impl Source for Flags {
    #[inline(always)]
    fn read<const SIZE: u32>(bus: &mut impl super::Bus, _: &super::Args) -> Option<u32> {
        Some(bus.cpu().eflags() & !(VM | RF))
    }
}

op! {
    /// `push` of memory.
    PushMemory<; F: Form>
    |bus, args| {
        let (from, top) = (F::address(bus.cpu(), args), top::<F>(bus.cpu(), 4));
        bus.push_memory(from, top)?;
        bus.cpu().regs[ESP] = top.offset;
        Some(Next)
    }
}

op! {
    /// `pop` to a register.
    Pop<; F: Form>
    |bus, args| {
        let top = top::<F>(bus.cpu(), 0);
        let (value, cpu) = (bus.load::<4>(top)?, bus.cpu());
        cpu.regs[ESP] = top.offset.wrapping_add(4);
        args.first.set::<4>(cpu, value);
        Some(Next)
    }
}

op! {
    /// `leave`.
    Leave<; F: Form>
    |bus, _| {
        let frame = bus.cpu().regs[EBP];
        let (value, cpu) = (bus.load::<4>(F::within(SS, frame))?, bus.cpu());
        (cpu.regs[EBP], cpu.regs[ESP]) = (value, frame.wrapping_add(4));
        Some(Next)
    }
}

op! {
    /// `sub esp` with an immediate from 1 to the size of a page.
    Grow<; F: Form>
    |bus, args| {
        let top = top::<F>(bus.cpu(), args.immediate);
        bus.grow(top, args.immediate)?;
        let cpu = bus.cpu();
        cpu.regs[ESP] = combine::<SUB, 4>(cpu, cpu.regs[ESP], args.immediate);
        Some(Next)
    }
}

op! {
    /// `movs` without `rep`.
    MoveString<const SIZE: u32; F: Form>
    |bus, args| {
        let regs = bus.cpu().regs;
        bus.copy::<SIZE>(F::within(args.segment.into(), regs[ESI]), F::within(ES, regs[EDI]))?;
        advance::<SIZE>(bus.cpu(), ESI);
        advance::<SIZE>(bus.cpu(), EDI);
        Some(Next)
    }
}

op! {
    /// `stos` without `rep`.
    StoreString<const SIZE: u32; F: Form>
    |bus, _| {
        let regs = bus.cpu().regs;
        bus.store::<SIZE>(F::within(ES, regs[EDI]), regs[EAX])?;
        advance::<SIZE>(bus.cpu(), EDI);
        Some(Next)
    }
}

op! {
    /// `lods` without `rep`.
    LoadString<const SIZE: u32; F: Form>
    |bus, args| {
        let from = F::within(args.segment.into(), bus.cpu().regs[ESI]);
        let value = bus.load::<SIZE>(from)?;
        Number::R0.set::<SIZE>(bus.cpu(), value);
        advance::<SIZE>(bus.cpu(), ESI);
        Some(Next)
    }
}
