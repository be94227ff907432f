//! Joins two neighbouring ops in one handler, which saves the indirect jump between them.
//!
//! The second op keeps its own handler too, so a block can still be entered or left between the two.

use std::any::TypeId;

use super::arithmetic::{ADD, AND, Binary, Compare, SHL, SHR, SUB, Shift};
use super::control::{Call, GotoIf, Return};
use super::data::{Grow, Leave, LoadAddress, Move, Pop, Push};
use super::operand::{Absolute, Based, First, Flat, Immediate, Memory, Second};
use super::{Handler, Semantics, pair};
use crate::machine::observer::Observer;

/// Returns `$function::<.., S>($argument)` for the listed op `S` that `$kind` names, if any.
macro_rules! select {
    ($kind:expr, pair::<$observer:ty, $first:ty, _>; $($op:ty),+ $(,)?) => {
        $(if $kind == TypeId::of::<$op>() {
            return Some(pair::<$observer, $first, $op>);
        })+
    };
    ($kind:expr, $function:ident::<$observer:ty, _>($argument:expr); $($op:ty),+ $(,)?) => {
        $(if $kind == TypeId::of::<$op>() {
            return $function::<$observer, $op>($argument);
        })+
    };
}

/// The ops that make up most of compiled code, and cannot jump.
macro_rules! select_common {
    ($($head:tt)+) => {
        select!($($head)+;
            Move<4, First, Second>, Move<4, First, Memory<Based>>, Move<4, Memory<Based>, Second>,
            Push<Flat, First>, Pop<Flat>, LoadAddress,
            Binary<ADD, 4, First, Immediate>, Binary<AND, 4, First, Immediate>, Binary<ADD, 4, First, Second>,
            Shift<SHL, 4, First, Immediate>, Shift<SHR, 4, First, Immediate>,
        )
    };
}

/// The handler for an op of the kind `first` that is followed by one of the kind `second`, if they have one.
pub fn fuse<O: Observer>(first: TypeId, second: TypeId) -> Option<Handler<O>> {
    select!(first, with_jump::<O, _>(second);
        Compare<SUB, 4, First, Second>, Compare<SUB, 4, First, Immediate>, Compare<AND, 4, First, Second>,
        Compare<SUB, 4, First, Memory<Based>>, Compare<SUB, 4, Memory<Based>, Immediate>,
        Compare<SUB, 1, First, Immediate>, Compare<AND, 1, First, Immediate>, Compare<AND, 1, First, Second>,
        Binary<SUB, 4, First, Immediate>,
    );
    select_common!(first, with_common::<O, _>(second));
    select!(first, with_common::<O, _>(second); Move<4, First, Memory<Flat>>, Move<4, First, Memory<Absolute>>, Grow<Flat>);
    if first == TypeId::of::<Leave<Flat>>() {
        select!(second, pair::<O, Leave<Flat>, _>; Return<false, Flat>);
    }
    None
}

fn with_jump<O: Observer, A: Semantics>(second: TypeId) -> Option<Handler<O>> {
    select!(second, pair::<O, A, _>;
        GotoIf<2>, GotoIf<3>, GotoIf<4>, GotoIf<5>, GotoIf<6>, GotoIf<7>, GotoIf<12>, GotoIf<13>, GotoIf<14>, GotoIf<15>,
    );
    None
}

fn with_common<O: Observer, A: Semantics>(second: TypeId) -> Option<Handler<O>> {
    select_common!(second, pair::<O, A, _>);
    select!(second, pair::<O, A, _>; Call<true, Flat, Immediate>, Return<false, Flat>);
    None
}
