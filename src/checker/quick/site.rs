//! What an engine keeps with a decoded instruction: its outcome, as plain data.

use super::coprocessor::transit_of;
use super::memo::NO_TAGS;
use crate::checker::objects::windows::WindowId;
use crate::checker::sites::{Place, Shape, ShapeId, Site};
use crate::machine::cpu::{EBP, ESP};
use crate::shadow::SiteId;
use crate::shadow::context::Context;
use crate::shadow::origin::Origin;
use crate::shadow::registers::{WORD, alert};
use crate::shadow::tag::{Packed, Tag, pack};
use crate::typing::instruction::{EspChange, Flow, Gpr, GprSet, Operand};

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
    /// It stores over a return address, and leaves its shadow.
    Redirect,
    Call,
    /// It has x87 or vector operands. Those vectors that it loads, stores or only overwrites are in `transit`.
    Coprocessor,
}

#[repr(C)]
pub struct QuickSite {
    /// The tags of the last load that left a plain value.
    pub passes: Packed,
    pub runs: u64,
    /// The alert bits under which `carry` matters: those of the registers that it loads, stores or overwrites.
    pub transit: u64,
    pub id: SiteId,
    /// The tags that a store leaves, a call's mark on the context, or the depth of the variables that a return ends.
    pub writes: Packed,
    /// The context for which `origin` holds.
    pub context: Context,
    pub origin: Origin,
    /// Its origin depends on the callers.
    pub by_context: bool,
    /// Its stores are the steps of a fill or a copy.
    pub(super) bulk: bool,
    /// Zeros pass under any regular tags.
    pub(super) zero_passes: bool,
    /// How often a zero may still be refused all the same.
    pub(super) doubts_of_zero: u8,
    /// It loads a local, and takes over the lanes that the local holds.
    pub(super) takes_lanes: bool,
    pub(super) carry: Carry,
    pub(super) read_id: ShapeId,
    pub interest: u64,
    pub window: WindowId,
    pub heeds_guards: bool,
    pub column: Option<u8>,
}

impl QuickSite {
    pub fn new(site: &Site, next_ip: u64) -> Self {
        let interest = site.interest();
        let size = usize::from(site.write.size).min(WORD);
        let writes = match site.flow {
            Flow::Call(_) => Context::mark(next_ip).into(),
            Flow::Return => site.typing.ends_variables.into(),
            _ if site.typing.allocates || site.esp == (EspChange::Adjust { fresh: true }) => Tag::UNSET.splat(),
            _ => pack(&site.write.written[..size]),
        };
        let (carry, registers) = carry_of(site);
        let is_coprocessor = carry == Carry::Coprocessor;
        let transit = if is_coprocessor { transit_of(site) } else { u64::from(registers) << alert::TRANSIT_SHIFT };
        Self {
            writes,
            origin: site.frame_origin.unwrap_or_default(),
            interest: if site.reads_memory || is_coprocessor && site.writes_memory {
                interest & !transit
            } else {
                interest
            },
            id: site.id,
            transit,
            by_context: site.frame_origin.is_none(),
            bulk: site.write.place == Place::Bulk,
            zero_passes: site.zero_passes,
            takes_lanes: site.read.takes_lanes(),
            passes: if site.flow == Flow::Return || site.redirects_return { Tag::RETURN.splat() } else { NO_TAGS },
            carry,
            read_id: site.read_id,
            window: site.window,
            heeds_guards: !site.is_on_stack(),
            column: site.column,
            ..Self::unchecked()
        }
    }

    /// Code that is not checked only has to find the registers plain, and to mark what it writes.
    pub fn unchecked() -> Self {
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
            doubts_of_zero: 4,
            takes_lanes: false,
            carry: Carry::Unknown,
            read_id: ShapeId::default(),
            window: WindowId::NONE,
            heeds_guards: false,
            column: None,
        }
    }

    #[inline(always)]
    pub(super) fn is_unchecked(&self) -> bool {
        self.id == SiteId::UNCHECKED
    }

    /// Even on plain registers it may leave untyped bytes in a vector.
    #[inline(always)]
    pub fn is_for_coprocessor(&self) -> bool {
        self.carry == Carry::Coprocessor
    }

    /// On plain registers, and without an access, it leaves the shadow as it is.
    pub fn only_computes(&self) -> bool {
        matches!(self.carry, Carry::Consume | Carry::ConsumePart(_) | Carry::Move { .. })
    }

    #[inline(always)]
    pub(super) fn ran(&mut self) -> bool {
        self.runs += 1;
        true
    }
}

/// The carry, and the set of registers that it concerns.
fn carry_of(site: &Site) -> (Carry, GprSet) {
    let (uses, written) = (&site.uses, site.uses.written());
    let computes = matches!(
        site.flow,
        Flow::Compute { .. } | Flow::Address(_) | Flow::Constant | Flow::SetCondition(_) | Flow::Mix
    ) || matches!(site.flow, Flow::Move { from: Operand::Constant(_), .. });
    let is_whole = |output: &Operand| matches!(output, Operand::Gpr(gpr) if gpr.is_whole());
    match (site.flow, &uses.outputs[..]) {
        _ if site.coprocessor_interest() != 0 => (Carry::Coprocessor, 0),
        (Flow::Call(_), _) => (Carry::Call, 0),
        _ if site.redirects_return => (Carry::Redirect, 0),
        _ if site.typing.allocates => (Carry::Unknown, 0),
        (Flow::Move { to: Operand::Gpr(to), from: Operand::Memory, .. }, _) if to.offset == 0 => {
            (Carry::Load(to), 1 << to.index)
        }
        (Flow::Fence, _) => (Carry::Fence, 0),
        (Flow::Leave, _) => (Carry::Load(Gpr::whole(EBP)), 1 << EBP),
        (Flow::Move { to: Operand::Memory, from: Operand::Gpr(from), .. }, _) => store_carry(&site.write, from),
        _ if written & 1 << ESP != 0 || site.writes_memory => (Carry::Unknown, 0),
        (Flow::Move { to: Operand::Gpr(to), from: Operand::Gpr(from), .. }, _) => (Carry::Move { to, from }, 0),
        (_, outputs) if computes && outputs.iter().all(is_whole) => (Carry::Consume, written),
        (_, &[Operand::Gpr(part)]) if computes && !site.reads_memory => (Carry::ConsumePart(part), 0),
        _ => (Carry::Unknown, 0),
    }
}

fn store_carry(shape: &Shape, from: Gpr) -> (Carry, GprSet) {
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
