//! Cuts a block into *stretches*, whose instructions all run once the first has, and finds the tests that they can share.

use std::ops::Range;

use iced_x86::{InstructionInfoFactory, Mnemonic, OpAccess, OpKind};

use super::access::outcomes;
use super::emitter::{Piece, number};
use super::find::Spot;
use super::frame::{HOMES, Proviso};
use super::sort::{Action, Sorted, Touch};
use crate::address::PAGE_SIZE;
use crate::machine::cpu::decode::Mode;
use crate::machine::cpu::{DS, EBP, ES, ESP, SS, sign_extend};
use crate::machine::engine::host::asm::Reg;
use crate::machine::replay::Write;

/// One test covers no more than this, as the chance that it spans two pages grows with it.
const WIDEST_BOUNDS: i32 = 512;

/// The bytes that some accesses cover, counted from what a register holds at the first.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub base: Reg,
    pub start: i32,
    pub end: i32,
    /// The lowest that the stack grows to.
    pub deepest: Option<i32>,
}

/// How swift code makes an instruction's accesses.
#[derive(Clone, Copy)]
pub struct Route {
    pub spots: [Spot; 2],
    /// The bounds that are tested before it, for it and for later ones.
    pub opens: [Option<Bounds>; 2],
    /// The first of those may change the frame's stack page, as no earlier test of the stretch has relied on it.
    pub may_restack: bool,
}

impl Piece<'_> {
    pub fn is_swift(&self) -> bool {
        self.sorted.as_ref().is_some_and(|sorted| self.is_inline(sorted))
    }

    /// Whether the instruction can fail in swift code, where its stretch's tests have passed.
    pub fn is_tested(&self, route: &Route) -> bool {
        let is_sure = |sorted: &Sorted| {
            matches!(outcomes(sorted.touch, &self.recipe), (None, Some(Write::Tags { by_context: false, .. })))
                && matches!(sorted.action, Action::Plain(_) | Action::Push)
                && route.spots[0] != Spot::Anywhere
                && route.opens.iter().all(Option::is_none)
                && !self.recipe.heeds_guards
                && self.recipe.notes.is_none()
        };
        self.can_fail() && !self.sorted.as_ref().is_some_and(is_sure)
    }
}

pub fn stretches(pieces: &[Piece]) -> Vec<Range<usize>> {
    let starts = |&index: &usize| {
        let Some(before) = index.checked_sub(1).map(|before| &pieces[before]) else { return true };
        !pieces[index].is_swift() || !before.is_swift() || matches!(before.action(), Some(Action::Search(Some(_))))
    };
    let starts: Vec<_> = (0..pieces.len()).filter(starts).chain([pieces.len()]).collect();
    starts.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

/// Bounds that later accesses may still join: where they are kept, and how far their register has moved since.
#[derive(Clone, Copy)]
struct Open {
    piece: usize,
    operand: usize,
    moved: i32,
}

/// The route of each piece of a swift stretch.
pub fn routes(pieces: &[Piece], mode: Mode, factory: &mut InstructionInfoFactory) -> Vec<Route> {
    let mut routes = vec![Route { spots: [Spot::Anywhere; 2], opens: [None; 2], may_restack: false }; pieces.len()];
    let (mut open, mut is_first) = ([None::<Open>; 2], true);
    for (index, piece) in pieces.iter().enumerate() {
        let Some(sorted) = piece.sorted.as_ref().filter(|_| mode.kernel() && mode.flat_data()) else { continue };
        for operand in 0..2 {
            let Some((register, displacement)) = on_stack(piece, sorted, operand, mode) else { continue };
            let (base, open) = (HOMES[register].expect("both have homes"), &mut open[usize::from(register == EBP)]);
            let grows = sorted.touch.grows_stack() && operand + 1 >= piece.decoded.operands.len();
            let at = |moved: i32| {
                let start = displacement + moved;
                Bounds { base, start, end: start + sorted.size as i32, deepest: grows.then_some(start) }
            };
            let joined = open.and_then(|open| {
                let bounds = routes[open.piece].opens[open.operand].as_mut()?;
                *bounds = bounds.joined(at(open.moved))?;
                Some(())
            });
            if joined.is_none() {
                routes[index].may_restack |= std::mem::take(&mut is_first);
                (routes[index].opens[operand], *open) = (Some(at(0)), Some(Open { piece: index, operand, moved: 0 }));
            }
            routes[index].spots[operand] = Spot::Stack(base, displacement);
        }
        for (open, register) in open.iter_mut().zip([ESP, EBP]) {
            *open =
                open.and_then(|it| Some(Open { moved: it.moved + movement(piece, register, mode, factory)?, ..it }));
        }
    }
    routes
}

impl Bounds {
    fn joined(self, other: Bounds) -> Option<Bounds> {
        let (start, end) = (self.start.min(other.start), self.end.max(other.end));
        let deepest = self.deepest.into_iter().chain(other.deepest).min();
        (end - start <= WIDEST_BOUNDS).then_some(Bounds { start, end, deepest, ..self })
    }
}

/// The register and the displacement of an operand that is likely to lie in a pinned page.
fn on_stack(piece: &Piece, sorted: &Sorted, index: usize, mode: Mode) -> Option<(usize, i32)> {
    if sorted.touch == Touch::Grow {
        return (index == 0 && piece.recipe.write != Write::Free).then_some((ESP, -(sorted.size as i32)));
    }
    let operand = piece.decoded.operands.get(index).filter(|_| sorted.touch != Touch::None)?;
    let (base, displacement) = (usize::from(operand.base?), sign_extend(operand.displacement, operand.width.into()));
    let is_simple = operand.scale == 0
        && u32::from(operand.width) == mode.stack_width()
        && [DS, ES, SS].contains(&operand.segment.into())
        && displacement.unsigned_abs() <= PAGE_SIZE.into()
        && sorted.proviso != Proviso::Aligned
        && !matches!(sorted.action, Action::FarBit(_))
        && (index > 0 || piece.recipe.window.is_none());
    (is_simple && (base == ESP || base == EBP && piece.uses_frame_pointer)).then_some((base, displacement as i32))
}

/// What an instruction adds to a register, unless that is no small constant.
fn movement(piece: &Piece, register: usize, mode: Mode, factory: &mut InstructionInfoFactory) -> Option<i32> {
    let (instruction, word) = (piece.instruction(), mode.stack_width() as i32);
    let target =
        Some(instruction.op0_register()).filter(|it| instruction.op0_kind() == OpKind::Register && it.is_gpr());
    let is_target = target.is_some_and(|it| number(it) == register);
    let constant = || {
        let constant = sign_extend(instruction.try_immediate(1).ok()?, word as u32);
        (target?.size() == word as usize && constant.unsigned_abs() <= PAGE_SIZE.into()).then_some(constant as i32)
    };
    match (piece.action()?, instruction.mnemonic()) {
        (Action::Push | Action::PushFlags, _) if register == ESP => Some(-word),
        (Action::Pop | Action::PopFlags, _) if register == ESP && !is_target => Some(word),
        (_, Mnemonic::Add) if is_target => constant(),
        (_, Mnemonic::Sub) if is_target => constant().map(|constant| -constant),
        _ => {
            let mut used = factory.info(instruction).used_registers().iter();
            let is_written = used.any(|used| {
                !matches!(used.access(), OpAccess::Read | OpAccess::CondRead)
                    && used.register().is_gpr()
                    && number(used.register()) == register
            });
            (!is_written).then_some(0)
        }
    }
}
