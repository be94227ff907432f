//! The ops that steer: jumps, calls, returns, and those that set a flag.

use super::Flow::{self, Branch, Jump, Next};
use super::data::top;
use super::operand::{Form, Source, op};
use crate::machine::cpu::flags::{DF, IF};
use crate::machine::cpu::{ECX, ESP};

op! {
    /// `nop` and its kin.
    Nothing<;>
    |_, _| Some(Next)
}

op! {
    /// A direct `jmp`.
    Goto<;>
    |_, _| Some(Branch)
}

op! {
    /// A `jmp` to itself. With interrupts off it ends the run, which the general path reports.
    Spin<;>
    |bus, _| bus.unless(|cpu| !cpu.flag(IF)).map(|()| Branch)
}

op! {
    /// `jcc`.
    GotoIf<const CONDITION: u8;>
    |bus, _| Some(if bus.cpu().status.holds(CONDITION) { Branch } else { Next })
}

op! {
    /// `loop` with `ecx`.
    Loop<;>
    |bus, _| {
        let count = &mut bus.cpu().regs[ECX];
        *count = count.wrapping_sub(1);
        Some(if *count != 0 { Branch } else { Next })
    }
}

op! {
    /// An indirect `jmp`.
    JumpTo<; S: Source>
    |bus, args| S::read::<4>(bus, args).map(Jump)
}

op! {
    /// `call`. With memory as its source it has two accesses, and does not suit the quick path.
    Call<const DIRECT: bool; F: Form, S: Source>
    |bus, args| {
        let (target, top) = (S::read::<4>(bus, args)?, top::<F>(bus.cpu(), 4));
        bus.call(top, args.displacement)?;
        bus.cpu().regs[ESP] = top.offset;
        Some(if DIRECT { Flow::Call } else { Flow::CallTo(target) })
    }
}

op! {
    /// `ret`, which also releases as many bytes as its immediate says.
    Return<const RELEASES: bool; F: Form>
    |bus, args| {
        let top = top::<F>(bus.cpu(), 0);
        let target = bus.ret(top)?;
        bus.cpu().regs[ESP] = top.offset.wrapping_add(if RELEASES { 4 + args.immediate } else { 4 });
        Some(Flow::Return(target))
    }
}

op! {
    /// `std` and `cld`.
    SetDirection<const DOWN: bool;>
    |bus, _| {
        let flags = &mut bus.cpu().control_flags;
        *flags = if DOWN { *flags | DF } else { *flags & !DF };
        Some(Next)
    }
}

op! {
    /// `sti` and `cli`. No interrupt can become pending within a block, so the shadow of `sti` needs no care.
    SetInterrupts<const ON: bool;>
    |bus, _| {
        bus.unless(|cpu| cpu.cpl() > cpu.iopl())?;
        if ON {
            bus.without_interrupt()?;
        }
        let flags = &mut bus.cpu().control_flags;
        *flags = if ON { *flags | IF } else { *flags & !IF };
        Some(Next)
    }
}
