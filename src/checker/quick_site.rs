//! What an engine keeps with a decoded instruction: all that the quick path needs of its site, worked out in advance.

use super::calls::Context;
use super::flow::{Flow, Operand};
use super::memo::NO_TAGS;
use super::origin::Origin;
use super::registers::{Gpr, alert};
use super::shape::{Place, Shape};
use super::site::{EspChange, ShapeId, Site, SiteId};
use super::tag::{Tag, pack};
use crate::machine::cpu::{EBP, ESP};

/// What an instruction does with bytes in transit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carry {
    /// Only the general path knows.
    Unknown,
    /// It leaves the whole of each register in `QuickSite::transit` plain.
    Consume,
    /// It leaves a part of a register plain.
    ConsumePart(Gpr),
    Move {
        to: Gpr,
        from: Gpr,
    },
    Load(Gpr),
    /// It stores the register of this number to a local or an argument, which holds the lanes as they are.
    Hold(u8),
    /// It stores the register of this number as a step of a copy.
    Copy(u8),
    /// It stores the register of this number without a type, which may convert the value.
    Blur(u8),
    /// It leaves the shadow of the memory that it updates as it is.
    Fence,
}

#[repr(C)]
pub struct QuickSite {
    /// The tags of the last load that left a plain value.
    pub(super) passes: u64,
    pub(super) runs: u64,
    /// The alert bits under which `carry` matters: those of the registers that it loads, stores or overwrites.
    pub(super) transit: u32,
    pub(super) id: SiteId,
    /// The tags that a store leaves, a call's mark on the context, or the depth of the variables that a return ends.
    pub(super) writes: u64,
    /// The context for which `origin` holds.
    pub(super) context: Context,
    pub(super) origin: Origin,
    /// Its origin depends on the callers.
    pub(super) by_context: bool,
    /// Its stores are the steps of a fill or a copy.
    pub(super) bulk: bool,
    /// Zeros pass under any regular tags.
    pub(super) zero_passes: bool,
    /// It loads a local, and takes over the lanes that the local holds.
    pub(super) takes_lanes: bool,
    pub(super) carry: Carry,
    pub(super) read_id: ShapeId,
    pub(super) interest: u32,
}

impl QuickSite {
    pub(super) fn new(site: &Site, interest: u32, mark: u64, zero: bool) -> Self {
        let size = usize::from(site.write.size.min(4));
        let writes = match site.flow {
            Flow::Call(_) => mark,
            Flow::Return => site.typing.ends_variables.into(),
            _ if site.typing.allocates || site.esp == (EspChange::Adjust { fresh: true }) => Tag::UNSET.splat(),
            _ => pack(&site.write.written[..size]),
        };
        let (carry, registers) = carry_of(site);
        let transit = u32::from(registers) << alert::TRANSIT_SHIFT;
        Self {
            writes,
            origin: site.frame_origin.unwrap_or_default(),
            interest: if site.reads_memory { interest & !transit } else { interest },
            id: site.id,
            transit,
            by_context: site.frame_origin.is_none(),
            bulk: site.write.place == Place::Bulk,
            zero_passes: zero && !site.read.is_bound() && !site.read.may_move,
            takes_lanes: site.read.takes_lanes(),
            carry,
            read_id: site.read_id,
            ..Self::unchecked()
        }
    }

    /// Code that is not checked only has to find the registers plain, and to mark what it writes.
    pub(super) fn unchecked() -> Self {
        Self {
            passes: NO_TAGS,
            writes: NO_TAGS,
            context: Context::NEVER,
            runs: 0,
            origin: Origin::USER_MODE,
            interest: !alert::ALWAYS,
            id: SiteId::UNCHECKED,
            transit: 0,
            by_context: true,
            bulk: false,
            zero_passes: false,
            takes_lanes: false,
            carry: Carry::Unknown,
            read_id: ShapeId::default(),
        }
    }

    #[inline(always)]
    pub(super) fn is_unchecked(&self) -> bool {
        self.id == SiteId::UNCHECKED
    }

    #[inline(always)]
    pub(super) fn ran(&mut self) -> bool {
        self.runs += 1;
        true
    }
}

/// The carry, and the set of registers that it concerns.
fn carry_of(site: &Site) -> (Carry, u8) {
    let (uses, written) = (&site.uses, site.uses.written());
    let computes = matches!(
        site.flow,
        Flow::Compute { .. } | Flow::Address(_) | Flow::Constant | Flow::SetCondition(_) | Flow::Mix
    ) || matches!(site.flow, Flow::Move { from: Operand::Constant(_), .. });
    let is_whole = |output: &Operand| matches!(output, Operand::Gpr(gpr) if gpr.size == 4);
    match (site.flow, &uses.outputs[..]) {
        _ if site.typing.allocates => (Carry::Unknown, 0),
        (Flow::Move { to: Operand::Gpr(to), from: Operand::Memory, .. }, _) if to.offset == 0 => {
            (Carry::Load(to), 1 << to.index)
        }
        (Flow::Fence, _) => (Carry::Fence, 0),
        (Flow::Leave, _) => (Carry::Load(Gpr::whole(EBP)), 1 << EBP),
        (Flow::Move { to: Operand::Memory, from: Operand::Gpr(from), .. }, _) => store_carry(&site.write, from),
        _ if written & 1 << ESP != 0 || site.writes_memory => (Carry::Unknown, 0),
        (Flow::Move { to: Operand::Gpr(to), from: Operand::Gpr(from), .. }, _) => (Carry::Move { to, from }, 0),
        (Flow::Mix, _) if site.reads_memory => (Carry::Unknown, 0),
        (_, outputs) if computes && outputs.iter().all(is_whole) => (Carry::Consume, written),
        (_, &[Operand::Gpr(part)]) if computes && !site.reads_memory => (Carry::ConsumePart(part), 0),
        _ => (Carry::Unknown, 0),
    }
}

fn store_carry(shape: &Shape, from: Gpr) -> (Carry, u8) {
    let is_one_value =
        shape.parts.len() <= 1 && shape.parts.iter().all(|part| part.bytes().len() == usize::from(from.size));
    let carry = match shape.place {
        _ if !is_one_value || from.offset != 0 => Carry::Unknown,
        // The store converts whatever is in transit, so the register does not matter.
        _ if shape.parts.iter().any(|part| !part.raw) => return (Carry::Unknown, 0),
        Place::Local | Place::Parameter => Carry::Hold(from.index),
        Place::Object if shape.parts.is_empty() && from.size > 1 => Carry::Blur(from.index),
        Place::Object | Place::Bulk => Carry::Copy(from.index),
    };
    (carry, 1 << from.index)
}
