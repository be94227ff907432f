//! The shadow of the registers: one lane for each byte, and a summary that makes plain registers free.

use smallvec::SmallVec;

use super::loads::LoadId;
use super::origin::Origin;
use super::tag::{Tag, each};
use crate::semantics::Class;
use crate::typing::instruction::Gpr;

/// The widest value that is followed through registers.
pub const WIDEST: usize = 16;
/// The lanes of a general register. In 32-bit code the upper four stay plain.
pub const WORD: usize = 8;
const GENERAL: usize = 16;
const VECTORS: usize = 24;

/// The bits of the summary.
pub mod alert {
    use crate::typing::instruction::GprSet;

    /// Bit *n* says that general register *n* needs the general path.
    pub const HEAVY: u64 = 0xffff;
    /// The bits from here say that a general register holds bytes in transit, and nothing worse.
    pub const TRANSIT_SHIFT: u32 = 16;
    pub const TRANSIT: u64 = HEAVY << TRANSIT_SHIFT;
    pub const FLAGS: u64 = 1 << 32;
    pub const X87: u64 = 1 << 33;
    /// Every access must take the general path for a while.
    pub const WATCHING: u64 = 1 << 34;
    /// Only the general path sets these, and they soon pass.
    pub const PASSING: u64 = FLAGS | WATCHING;
    /// The bits from here say that a vector register has lanes that are neither plain nor untyped.
    const VECTOR_SHIFT: u32 = 39;
    pub const VECTORS: u64 = ((1 << super::VECTORS) - 1) << VECTOR_SHIFT;
    /// Never clear.
    pub const ALWAYS: u64 = 1 << 63;

    pub const fn vector(index: u8) -> u64 {
        1 << VECTOR_SHIFT << index
    }

    /// Both bits of each general register in a set.
    pub const fn either(registers: GprSet) -> u64 {
        registers as u64 | (registers as u64) << TRANSIT_SHIFT
    }
}

/// Why a load did not decode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Unspecified bits. They spread through arithmetic, while all other faults end there.
    Unset,
    Foreign,
    Constant,
    OtherType,
    Pieces,
    /// An index has left its array for the next member, whatever that holds.
    PastMember,
    Copy,
    Restored,
    Alias,
    /// A pointer whose object has gone. Only an access to that object is a use of it.
    Stale,
}

impl Fault {
    pub fn class(self) -> Class {
        match self {
            Fault::Unset | Fault::Foreign | Fault::Stale => Class::Unspecified,
            Fault::Constant => Class::Constant,
            Fault::OtherType => Class::OtherType,
            Fault::Pieces | Fault::PastMember => Class::Pieces,
            Fault::Copy | Fault::Restored | Fault::Alias => Class::BitwiseCopy,
        }
    }
}

/// One byte of a register. It is plain, or *in transit* with the shadow of the memory it came from,
/// or it carries a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lane {
    pub tag: Tag,
    pub fault: Option<Fault>,
    /// The size of the load.
    pub width: u8,
    /// Which byte of the load this is.
    pub index: u8,
    /// The byte of the load whose writer is to blame for the fault.
    pub culprit: u8,
    /// If a concrete structure's `to_byte` made the byte, how it differs from the guest's.
    pub encoded: Option<u8>,
    pub origin: Origin,
    pub load: Option<LoadId>,
}

impl Lane {
    pub const PLAIN: Lane = Lane::in_transit(Tag::PLAIN, 0);

    /// A byte of a vector that has no known type.
    pub const UNTYPED: Lane = Lane::in_transit(Tag::ANY, WIDEST as u8);

    pub const fn in_transit(tag: Tag, width: u8) -> Lane {
        Lane { tag, fault: None, width, index: 0, culprit: 0, encoded: None, origin: Origin::POWER_ON, load: None }
    }

    /// Packs a lane that is in transit into the origin of a [`Tag::IN_TRANSIT`] byte.
    #[inline]
    pub const fn packed(&self) -> Origin {
        Origin(self.tag.0 as u32 | (self.width as u32) << 16)
    }

    #[inline]
    pub fn unpacked(origin: Origin) -> Lane {
        Lane::in_transit(Tag(origin.0 as u16), (origin.0 >> 16) as u8)
    }

    pub fn is_plain(&self) -> bool {
        self.tag == Tag::PLAIN
    }

    /// There is more to it than its tag and its width.
    pub fn is_heavy(&self) -> bool {
        self.load.is_some()
    }

    pub fn is_ill_typed(&self) -> bool {
        self.fault.is_some_and(|fault| fault != Fault::Unset)
    }

    /// A lane computed from this unset one, with the given bits unspecified.
    pub fn spread(self, bits: u8) -> Lane {
        if bits == 0 { Lane::PLAIN } else { Lane { tag: Tag::unset(bits), ..self } }
    }
}

/// The lanes of one operand. Those beyond its size are plain.
pub type Lanes = [Lane; WIDEST];
pub const PLAIN: Lanes = [Lane::PLAIN; WIDEST];

/// The unspecified bits of up to eight lanes.
pub fn unset_mask(lanes: &[Lane]) -> u64 {
    lanes.iter().take(WORD).rev().fold(0, |mask, lane| mask << 8 | u64::from(lane.tag.unset_bits()))
}

/// The packed lanes of a general register that has no heavy one.
pub type Light = [Origin; WORD];
pub const PLAIN_LIGHT: Light = [Lane::PLAIN.packed(); WORD];

pub struct Registers {
    pub alert: u64,
    /// A general register's lanes are in one of these two, as its alert bits say, or else are plain.
    heavy: [[Lane; WORD]; GENERAL],
    pub light: [Light; GENERAL],
    /// The sixteen SSE registers, then the eight MMX registers.
    vectors: [Lanes; VECTORS],
    /// While a vector's alert bit is clear, these are its bytes that are in transit as anything. The rest are plain.
    pub untyped: [u16; VECTORS],
    /// The x87 stack from its top.
    x87: [Lanes; 8],
    /// The condition bits of the x87 status word.
    x87_status: Lane,
    /// The conditions that unspecified bits decide, and a lane that held such bits.
    flags: (u8, Lane),
}

impl Registers {
    pub fn new() -> Self {
        Self {
            alert: alert::ALWAYS,
            heavy: [[Lane::PLAIN; WORD]; GENERAL],
            light: [PLAIN_LIGHT; GENERAL],
            vectors: [PLAIN; VECTORS],
            untyped: [0; VECTORS],
            x87: [PLAIN; 8],
            x87_status: Lane::PLAIN,
            flags: (0, Lane::PLAIN),
        }
    }

    /// Untyped bytes stay, as no alert bit would bring an engine here for them.
    pub fn clear(&mut self) {
        self.clear_x87();
        self.alert = alert::ALWAYS;
    }

    pub fn clear_coprocessors(&mut self) {
        self.clear_x87();
        (self.alert, self.untyped) = (self.alert & !alert::VECTORS, [0; VECTORS]);
    }

    fn clear_x87(&mut self) {
        if self.alert & alert::X87 != 0 {
            (self.x87, self.x87_status, self.alert) = ([PLAIN; 8], Lane::PLAIN, self.alert & !alert::X87);
        }
    }

    #[inline]
    fn all_of(&self, index: u8) -> [Lane; WORD] {
        match self.alert >> index {
            bits if bits & 1 != 0 => self.heavy[usize::from(index)],
            bits if bits >> alert::TRANSIT_SHIFT & 1 != 0 => {
                each(|byte| Lane::unpacked(self.light[usize::from(index)][byte]))
            }
            _ => [Lane::PLAIN; WORD],
        }
    }

    #[inline]
    pub fn general(&self, gpr: Gpr) -> SmallVec<[Lane; WORD]> {
        let mut lanes = self.all_of(gpr.index);
        if gpr.offset != 0 {
            lanes[0] = lanes[usize::from(gpr.offset)];
        }
        SmallVec::from_buf_and_len(lanes, gpr.size.into())
    }

    /// Takes the first lanes of `lanes`. A write of four bytes makes the upper half plain.
    #[inline]
    pub fn set_general(&mut self, gpr: Gpr, lanes: &[Lane]) {
        let (lanes, bits) = (&lanes[..gpr.size.into()], alert::either(1 << gpr.index));
        if (gpr.is_whole() || self.alert & bits == 0) && lanes.iter().all(|lane| lane.is_plain() && !lane.is_heavy()) {
            self.alert &= !bits;
        } else {
            self.mix_general(gpr, lanes);
        }
    }

    fn mix_general(&mut self, gpr: Gpr, lanes: &[Lane]) {
        let mut all = if gpr.is_whole() { [Lane::PLAIN; WORD] } else { self.all_of(gpr.index) };
        all[usize::from(gpr.offset)..][..lanes.len()].copy_from_slice(lanes);
        if all.iter().any(Lane::is_heavy) {
            self.heavy[usize::from(gpr.index)] = all;
            self.alert = self.alert & !alert::either(1 << gpr.index) | 1 << gpr.index;
        } else {
            self.set_light(gpr.index, each(|byte| if all[byte].is_plain() { Lane::PLAIN } else { all[byte] }.packed()));
        }
    }

    /// Moves lanes between registers, and makes plain those that a wider target has besides.
    pub fn move_general(&mut self, to: Gpr, from: Gpr) {
        let mut lanes = [Lane::PLAIN; WORD];
        lanes[..from.size.into()].copy_from_slice(&self.general(from));
        self.set_general(to, &lanes);
    }

    #[inline(always)]
    pub fn set_light(&mut self, index: u8, lanes: Light) {
        let index = usize::from(index) % GENERAL;
        let odd = lanes.iter().fold(0, |odd, lane| odd | lane.0 ^ Lane::PLAIN.packed().0);
        self.light[index] = lanes;
        let in_transit = u64::from(odd != 0) << index << alert::TRANSIT_SHIFT;
        self.alert = self.alert & !alert::either(1 << index) | in_transit;
    }

    #[inline]
    pub fn vector(&self, index: u8) -> Lanes {
        let untyped = self.untyped[usize::from(index)];
        match self.alert & alert::vector(index) {
            0 => std::array::from_fn(|byte| if untyped >> byte & 1 != 0 { Lane::UNTYPED } else { Lane::PLAIN }),
            _ => self.vectors[usize::from(index)],
        }
    }

    #[inline]
    pub fn set_vector(&mut self, index: u8, lanes: &Lanes) {
        let is_untyped = |lane: &Lane| lane.tag == Tag::ANY && !lane.is_heavy() && lane.encoded.is_none();
        let is_light = lanes.iter().all(|lane| lane.is_plain() || is_untyped(lane));
        self.set_alert(alert::vector(index), !is_light);
        self.untyped[usize::from(index)] =
            lanes.iter().rev().fold(0, |bytes, lane| bytes << 1 | u16::from(is_light && is_untyped(lane)));
        if !is_light {
            self.vectors[usize::from(index)] = *lanes;
        }
    }

    pub fn x87(&self, depth: u8) -> &Lanes {
        &self.x87[usize::from(depth)]
    }

    pub fn x87_status(&self) -> Lane {
        self.x87_status
    }

    /// Changes the x87 stack and status.
    pub fn change_x87(&mut self, change: impl FnOnce(&mut [Lanes; 8], &mut Lane)) {
        change(&mut self.x87, &mut self.x87_status);
        let live = !self.x87_status.is_plain() || self.x87.iter().any(|lanes| *lanes != PLAIN);
        self.set_alert(alert::X87, live);
    }

    /// The lane to blame, if unspecified bits decide one of the conditions.
    pub fn undecided(&self, conditions: u8) -> Option<Lane> {
        (self.alert & alert::FLAGS != 0 && self.flags.0 & conditions != 0).then_some(self.flags.1)
    }

    /// Replaces the state of the `changed` conditions: those in `undecided` now hang on `blame`.
    pub fn set_conditions(&mut self, changed: u8, undecided: u8, blame: Lane) {
        let kept = if self.alert & alert::FLAGS != 0 { self.flags.0 & !changed } else { 0 };
        self.flags.0 = kept | undecided & changed;
        if undecided & changed != 0 {
            self.flags.1 = blame;
        }
        self.set_alert(alert::FLAGS, self.flags.0 != 0);
    }

    fn set_alert(&mut self, bit: u64, on: bool) {
        self.alert = if on { self.alert | bit } else { self.alert & !bit };
    }
}
