//! The quick path: accesses whose outcome the general path has already decided.
//!
//! Nothing here judges. A load passes if its tags are the site's own, or if the general path has
//! seen the same tags under the same shape and found that they alone settle the outcome. Everything
//! else is refused with nothing changed.

use super::Checker;
use super::calls::Context;
use super::flow::{Flow, Operand};
use super::origin::{Deed, Origin};
use super::read::{pack_lane, unpack_lane};
use super::registers::{Gpr, Lane, alert};
use super::shadow::{CHUNK, Cell};
use super::shape::Place;
use super::site::{EspChange, ShapeId, Site, SiteId};
use super::tag::{IRREGULAR, TETHERED, Tag, pack, unpack};
use crate::address::Phys;

/// Equal to no packed tags that memory holds.
const NO_TAGS: u64 = Tag::PLAIN.splat();

/// What a load leaves in its register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Plain,
    /// The bytes are in transit with their own tags.
    Moving,
    /// The bytes are in transit as anything.
    MovingUntyped,
}

impl Outcome {
    pub fn of(lanes: &[Lane], tags: &[Tag]) -> Option<Outcome> {
        if lanes.iter().all(Lane::is_plain) {
            Some(Outcome::Plain)
        } else if lanes.iter().all(|lane| lane.tag == Tag::ANY) {
            Some(Outcome::MovingUntyped)
        } else {
            lanes.iter().zip(tags).all(|(lane, tag)| lane.tag == *tag).then_some(Outcome::Moving)
        }
    }
}

/// A cache of the outcomes that follow from a shape and some tags alone.
pub struct Verdicts(Box<[(u64, ShapeId, Outcome); Self::SIZE]>);

impl Verdicts {
    const SIZE: usize = 1 << 12;

    pub fn new() -> Self {
        Self(Box::new([(NO_TAGS, ShapeId::default(), Outcome::Plain); Self::SIZE]))
    }

    #[inline]
    fn slot(shape: ShapeId, tags: u64) -> usize {
        ((tags ^ u64::from(shape.0) << 20).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 52) as usize % Self::SIZE
    }

    pub fn remember(&mut self, shape: ShapeId, tags: u64, outcome: Option<Outcome>) {
        if let Some(outcome) = outcome {
            self.0[Self::slot(shape, tags)] = (tags, shape, outcome);
        }
    }

    #[inline]
    fn recall(&self, shape: ShapeId, tags: u64) -> Option<Outcome> {
        let (known_tags, known_shape, outcome) = self.0[Self::slot(shape, tags)];
        (known_tags == tags && known_shape == shape).then_some(outcome)
    }
}

/// What an engine keeps with a decoded instruction.
pub struct QuickSite {
    /// The tags of the last load that left a plain value.
    passes: u64,
    /// The tags that a store leaves, or a call's mark on the context.
    writes: u64,
    /// The context for which `origin` holds.
    context: Context,
    pub(super) runs: u64,
    origin: Origin,
    pub(super) interest: u32,
    pub(super) id: SiteId,
    /// The transit bit of the register that it loads or stores.
    transit: u32,
    /// All ones if its origin depends on the callers, else zero.
    by_context: bool,
    /// Zeros pass under any regular tags.
    zero_passes: bool,
}

impl QuickSite {
    pub(super) fn new(site: &Site, interest: u32, mark: u64, zero: bool) -> Self {
        let size = usize::from(site.write.size.min(4));
        let writes = match site.flow {
            Flow::Call(_) => mark,
            _ if site.typing.allocates || site.esp == (EspChange::Adjust { fresh: true }) => Tag::UNSET.splat(),
            _ => pack(&site.write.written[..size]),
        };
        let register = match site.flow {
            Flow::Move { to, from, .. } if !site.typing.allocates => to.registers() | from.registers(),
            _ => 0,
        };
        Self {
            passes: NO_TAGS,
            writes,
            context: Context::NEVER,
            runs: 0,
            origin: site.frame_origin.unwrap_or_default(),
            interest,
            id: site.id,
            transit: u32::from(register) << alert::TRANSIT_SHIFT,
            by_context: site.frame_origin.is_none(),
            zero_passes: zero && !site.read.is_bound() && !site.read.may_move,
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
            zero_passes: false,
        }
    }

    #[inline(always)]
    fn is_unchecked(&self) -> bool {
        self.id == SiteId::UNCHECKED
    }

    #[inline(always)]
    fn ran(&mut self) -> bool {
        self.runs += 1;
        true
    }
}

impl Checker {
    #[inline(always)]
    fn tags_at(&self, at: Phys, size: u32) -> Option<u64> {
        let (chunk, first) = self.shadow.chunk(at)?;
        Some(pack(chunk.tags.get(first..first + size as usize)?))
    }

    /// False, with nothing written, if the bytes straddle two chunks.
    #[inline(always)]
    fn put_word(&mut self, at: Phys, size: u32, tags: u64, origins: [Origin; 4]) -> bool {
        let size = size as usize;
        let Some((chunk, first)) = self.shadow.chunk_mut(at).filter(|(_, first)| first + size <= CHUNK) else {
            return false;
        };
        chunk.tags[first..first + size].copy_from_slice(&unpack(tags)[..size]);
        chunk.origins[first..first + size].copy_from_slice(&origins[..size]);
        true
    }

    /// Whether a load of `value` leaves it plain.
    #[inline(always)]
    fn passes(&self, site: &mut QuickSite, at: Phys, size: u32, value: u32) -> bool {
        let Some(tags) = self.tags_at(at, size) else { return false };
        tags == site.passes || self.outcome(site, tags, value) == Some(Outcome::Plain)
    }

    fn outcome(&self, site: &mut QuickSite, tags: u64, value: u32) -> Option<Outcome> {
        if value == 0 && site.zero_passes && tags & IRREGULAR == 0 {
            return Some(Outcome::Plain);
        }
        let outcome = self.verdicts.recall(self.sites.get(site.id)?.read_id, tags)?;
        if outcome == Outcome::Plain {
            site.passes = tags;
        }
        Some(outcome)
    }

    #[inline(always)]
    pub(super) fn quick_load(&mut self, site: &mut QuickSite, at: Phys, size: u32, value: u32) -> bool {
        if site.is_unchecked() {
            return true;
        }
        let Some(tags) = self.tags_at(at, size) else { return false };
        if tags == site.passes && self.registers.alert & site.transit == 0 {
            return site.ran();
        }
        self.load_otherwise(site, at, size, tags, value) && site.ran()
    }

    #[inline(never)]
    fn load_otherwise(&mut self, site: &mut QuickSite, at: Phys, size: u32, tags: u64, value: u32) -> bool {
        let Some(info) = self.sites.get(site.id) else { return false };
        let Flow::Move { to: Operand::Gpr(to), .. } = info.flow else {
            return self.outcome(site, tags, value) == Some(Outcome::Plain);
        };
        let mut lanes = [Lane::PLAIN; 4];
        let loaded = &mut lanes[..size as usize];
        let width = size as u8;
        match self.outcome(site, tags, value) {
            Some(Outcome::Plain) if to.size == 4 => {
                self.registers.alert &= !site.transit;
                return true;
            }
            Some(Outcome::Plain) => {}
            Some(Outcome::MovingUntyped) => loaded.fill(Lane::in_transit(Tag::ANY, width)),
            Some(Outcome::Moving) => {
                loaded.iter_mut().zip(unpack(tags)).for_each(|(lane, tag)| *lane = Lane::in_transit(tag, width));
            }
            None if tags == Tag::IN_TRANSIT.splat() >> (64 - 16 * size) && info.read.keeps_lanes() => {
                for (offset, lane) in (0..).zip(loaded).filter(|_| info.read.may_move) {
                    *lane = unpack_lane(self.shadow.get(at.plus(offset)).origin);
                }
            }
            None => return false,
        }
        self.registers.set_general(to, &lanes);
        true
    }

    /// Makes `site.origin` that of a store in the present context, if the general path has made one.
    #[inline(always)]
    fn has_origin(&self, site: &mut QuickSite) -> bool {
        !site.by_context || site.context == self.context || self.find_origin(site)
    }

    #[inline(never)]
    fn find_origin(&self, site: &mut QuickSite) -> bool {
        let Some(info) = self.sites.get(site.id) else { return false };
        // A fill must first save the bound bytes that it covers.
        if self.has_bound_copies && info.write.place == Place::Bulk {
            return false;
        }
        let Some(origin) = self.origins.find(site.id, self.context, info.store_deed()) else { return false };
        site.origin = origin;
        // Each step of a fill comes here, where it can be told from other stores.
        site.context = if info.write.place == Place::Bulk { Context::NEVER } else { self.context };
        true
    }

    #[inline(always)]
    pub(super) fn quick_store(&mut self, site: &mut QuickSite, at: Phys, size: u32) -> bool {
        if self.registers.alert & site.transit == 0 && (!site.by_context || site.context == self.context) {
            return self.put_word(at, size, site.writes, [site.origin; 4]) && site.ran();
        }
        self.store_otherwise(site, at, size) && site.ran()
    }

    #[inline(never)]
    fn store_otherwise(&mut self, site: &mut QuickSite, at: Phys, size: u32) -> bool {
        if site.is_unchecked() {
            self.quick_store_unchecked(at, size);
            return true;
        }
        let stored = match self.registers.alert & site.transit {
            0 => self.has_origin(site) && self.put_word(at, size, site.writes, [site.origin; 4]),
            _ => self.store_in_transit(site, at, size),
        };
        if stored && (at.0 + size) as usize % CHUNK == 0 && site.by_context && site.context == Context::NEVER {
            self.shadow.compact(at);
        }
        stored
    }

    #[inline]
    fn quick_store_unchecked(&mut self, at: Phys, size: u32) {
        let done = Cell { tag: self.foreign_tag(), origin: Origin::USER_MODE };
        if self.shadow.get(at) != done || self.tags_at(at, size) != Some(done.tag.splat() >> (64 - 16 * size)) {
            self.write_unchecked(at, size);
        }
    }

    fn store_in_transit(&mut self, site: &mut QuickSite, at: Phys, size: u32) -> bool {
        let Some(info) = self.sites.get(site.id) else { return false };
        let Flow::Move { from: Operand::Gpr(from), .. } = info.flow else { return false };
        let (shape, lanes) = (&info.write, self.registers.general(Gpr { size: size as u8, ..from }));
        if shape.parts.len() > 1 || shape.parts.iter().any(|part| part.bytes().len() != lanes.len()) {
            return false;
        }
        if shape.parts.iter().any(|part| !part.raw) || lanes.iter().all(Lane::is_plain) {
            return self.has_origin(site) && self.put_word(at, size, site.writes, [site.origin; 4]);
        }
        let (mut tags, mut origins) = (unpack(site.writes), [site.origin; 4]);
        if shape.place == Place::Local {
            for (byte, lane) in lanes.iter().enumerate().filter(|(_, lane)| !lane.is_plain()) {
                (tags[byte], origins[byte]) = (Tag::IN_TRANSIT, pack_lane(lane));
            }
            return self.put_word(at, size, pack(&tags), origins);
        }
        let untyped = shape.place == Place::Object && shape.parts.is_empty() && size > 1;
        if shape.place == Place::Parameter || untyped || lanes.iter().any(|lane| u32::from(lane.width) != size) {
            return false;
        }
        lanes.iter().zip(&mut tags).for_each(|(lane, tag)| *tag = lane.tag);
        self.put_copy(site, at, size, tags)
    }

    /// Stores bytes that travel freely, as a step of a copy.
    #[inline]
    fn put_copy(&mut self, site: &QuickSite, at: Phys, size: u32, mut tags: [Tag; 4]) -> bool {
        if self.has_bound_copies && self.tags_at(at, size).is_none_or(|old| old & TETHERED != 0) {
            return false;
        }
        let Some(origin) = self.copy_origin(site.id) else { return false };
        for (offset, tag) in (0..size).zip(&mut tags) {
            *tag = tag.after_copy(size > 1 && !tag.is_whole_byte() && self.fits_within(*tag, offset, size));
        }
        self.put_word(at, size, pack(&tags), [origin; 4])
    }

    #[inline]
    fn copy_origin(&mut self, site: SiteId) -> Option<Origin> {
        if (self.last_copy.0, self.last_copy.1) != (site, self.context) {
            self.last_copy = (site, self.context, self.origins.find(site, self.context, Deed::COPY)?);
        }
        Some(self.last_copy.2)
    }

    #[inline(always)]
    pub(super) fn quick_modify(&mut self, site: &mut QuickSite, at: Phys, size: u32, value: u32) -> bool {
        (site.is_unchecked() || self.passes(site, at, size, value)) && self.quick_store(site, at, size)
    }

    #[inline(always)]
    pub(super) fn quick_push(&mut self, site: &mut QuickSite, esp: u32, at: Phys) -> bool {
        esp >= self.stacks.limit && self.quick_store(site, at, 4)
    }

    #[inline(always)]
    pub(super) fn quick_push_memory(
        &mut self,
        site: &mut QuickSite,
        from: Phys,
        value: u32,
        esp: u32,
        at: Phys,
    ) -> bool {
        (site.is_unchecked() || self.passes(site, from, 4, value)) && self.quick_push(site, esp, at)
    }

    #[inline(always)]
    pub(super) fn quick_call(&mut self, site: &mut QuickSite, esp: u32, at: Phys) -> bool {
        if site.is_unchecked() {
            return self.store_otherwise(site, at, 4);
        }
        let [low, high] = self.context.to_origins();
        let origins = [low, high, Origin::PROCESSOR, Origin::PROCESSOR];
        let done = esp >= self.stacks.limit && self.put_word(at, 4, Tag::RETURN.splat(), origins);
        if done {
            self.context = self.context.after_call(site.writes);
        }
        done && site.ran()
    }

    #[inline(always)]
    pub(super) fn quick_return(&mut self, site: &mut QuickSite, at: Phys) -> bool {
        match self.shadow.chunk(at) {
            _ if site.is_unchecked() => true,
            Some((chunk, first)) if chunk.tags.get(first..first + 4).map(pack) == Some(Tag::RETURN.splat()) => {
                self.context = Context::from_origins([chunk.origins[first], chunk.origins[first + 1]]);
                site.ran()
            }
            _ => false,
        }
    }

    #[inline(always)]
    pub(super) fn quick_grow(&mut self, site: &QuickSite, esp: u32, at: Phys, len: u32) -> bool {
        if esp < self.stacks.limit {
            return false;
        }
        if !site.by_context {
            self.shadow.fill(at, len, Cell { tag: Tag::UNSET, origin: site.origin });
        }
        true
    }

    #[inline]
    pub(super) fn quick_copy(&mut self, site: &mut QuickSite, from: Phys, to: Phys, size: u32) -> bool {
        if site.is_unchecked() {
            return self.store_otherwise(site, to, size);
        }
        let Some(tags) = self.tags_at(from, size).filter(|tags| tags & TETHERED == 0) else { return false };
        let done = self.put_copy(site, to, size, unpack(tags));
        if done && (to.0 + size) as usize % CHUNK == 0 {
            self.shadow.compact(to);
        }
        done && site.ran()
    }
}
