//! The quick path: accesses whose outcome the general path has already decided.
//!
//! Nothing here judges. A load passes if its tags are the site's own, or if the general path has
//! seen the same tags under the same shape and found that they alone settle the outcome. Everything
//! else is refused with nothing changed.

mod coprocessor;
mod memo;
mod recipe;
mod site;

pub use memo::Memo;
pub use site::QuickSite;

use crate::address::{Phys, Virt};
use crate::checker::objects::Objects;
use crate::machine::replay::Carried;
use crate::shadow::Shadow;
use crate::shadow::context::Context;
use crate::shadow::memory::{CHUNK, Cell};
use crate::shadow::origin::{Deed, Origin};
use crate::shadow::registers::{Lane, Light, PLAIN_LIGHT, WORD, alert};
use crate::shadow::tag::{IRREGULAR, Packed, TETHERED, Tag, each, has_bound, has_guarded, pack, unpack};
use memo::Outcome;
use site::Carry;

/// One tag on each of `size` bytes.
#[inline(always)]
fn repeated(tag: Tag, size: u32) -> Packed {
    tag.splat() >> (Packed::BITS - 16 * size)
}

/// The lanes of a register that has loaded these.
#[inline(always)]
fn loaded(size: u32, lane: impl Fn(usize) -> Origin) -> Light {
    each(|byte| if byte < size as usize { lane(byte) } else { Lane::PLAIN.packed() })
}

/// Where the tags and origins of up to eight bytes go.
#[derive(Clone, Copy)]
struct Word {
    at: Phys,
    size: u32,
}

impl Word {
    #[inline(always)]
    fn ends_chunk(self) -> bool {
        (self.at.plus(self.size).0 as usize).is_multiple_of(CHUNK)
    }
}

pub struct Quick<'a> {
    pub shadow: &'a mut Shadow,
    pub memo: &'a mut Memo,
    pub objects: &'a mut Objects,
    pub stack_limit: &'a Virt,
}

impl Quick<'_> {
    /// A store by ring 3 or by 16-bit code.
    #[inline]
    pub fn write_unchecked(&mut self, at: Phys, len: u32) {
        self.shadow.write_unchecked(at, len, self.memo.foreign_is_fill);
        let tag = self.shadow.foreign_tag();
        if self.memo.foreign_entry.0 != tag
            && let Some(entry) = self.shadow.memory.uniform_entry(Cell { tag, origin: Origin::USER_MODE })
        {
            self.memo.foreign_entry = (tag, entry);
        }
    }

    #[inline(always)]
    fn is_within_stack(&self, sp: Virt) -> bool {
        sp >= *self.stack_limit
    }

    /// The general path would pin the page too, so that is no change.
    #[inline(always)]
    fn may_push(&mut self, site: &QuickSite, sp: Virt, at: Phys) -> bool {
        if !site.is_unchecked() {
            self.shadow.memory.pin(at);
        }
        self.is_within_stack(sp)
    }

    #[inline(always)]
    fn tags_at(&self, at: Phys, size: u32) -> Option<Packed> {
        let (chunk, first) = self.shadow.memory.chunk(at)?;
        Some(pack(chunk.tags.get(first..first + size as usize)?))
    }

    #[inline(always)]
    fn origins_at(&self, at: Phys, size: u32) -> Option<&[Origin]> {
        let (chunk, first) = self.shadow.memory.chunk(at)?;
        chunk.origins.get(first..first + size as usize)
    }

    /// False, with nothing written, if the bytes straddle two chunks.
    #[inline(always)]
    fn put_word(&mut self, Word { at, size }: Word, tags: Packed, origins: [Origin; WORD]) -> bool {
        let size = size as usize;
        if at.0 as usize % CHUNK + size > CHUNK {
            return false;
        }
        let Some((chunk, first)) = self.shadow.memory.chunk_mut(at) else { return false };
        chunk.tags[first..first + size].copy_from_slice(&unpack(tags)[..size]);
        chunk.origins[first..first + size].copy_from_slice(&origins[..size]);
        true
    }

    /// The same for a store that may be a step of a fill or a copy, after which its chunk may be uniform again.
    #[inline(always)]
    fn put_step(&mut self, site: &QuickSite, word: Word, tags: Packed, origin: Origin) -> bool {
        let done = self.put_word(word, tags, [origin; WORD]);
        if done && site.bulk && word.ends_chunk() {
            self.shadow.memory.compact(word.at);
        }
        done
    }

    #[inline]
    pub fn compute(&mut self, site: &QuickSite) -> bool {
        match site.carry {
            _ if self.shadow.registers.alert & site.interest & !alert::TRANSIT != 0 => return false,
            Carry::Consume => self.shadow.registers.alert &= !site.transit,
            Carry::ConsumePart(part) => self.shadow.registers.set_general(part, &[Lane::PLAIN; WORD]),
            Carry::Move { to, from } => self.shadow.registers.move_general(to, from),
            _ => return false,
        }
        true
    }

    /// Whether a load of `value` leaves it plain.
    #[inline(always)]
    fn may_read(&self, site: &mut QuickSite, at: Phys, size: u32, value: u64) -> bool {
        if site.is_unchecked() {
            return self.is_fit_for_user(at, size);
        }
        let Some(tags) = self.tags_at(at, size).filter(|_| self.objects.windows.admits(site.window, at)) else {
            return false;
        };
        self.outcome(site, tags, value) == Some(Outcome::Plain)
    }

    #[inline(always)]
    fn outcome(&self, site: &mut QuickSite, tags: Packed, value: u64) -> Option<Outcome> {
        if tags == site.passes {
            return Some(Outcome::Plain);
        }
        match self.memo.verdicts.recall(site.read_id, tags) {
            Some(Outcome::Plain) => {
                site.passes = tags;
                Some(Outcome::Plain)
            }
            outcome if value != 0 || !site.zero_passes || tags & IRREGULAR != 0 => outcome,
            // Only the general path can find that these tags pass with any value, which spares later calls.
            None if site.doubts_of_zero > 0 => {
                site.doubts_of_zero -= 1;
                None
            }
            _ => Some(Outcome::Plain),
        }
    }

    #[inline(always)]
    pub fn load(&mut self, site: &mut QuickSite, at: Phys, size: u32, value: u64) -> bool {
        if site.is_unchecked() {
            return self.is_fit_for_user(at, size);
        }
        if !self.objects.windows.admits(site.window, at) {
            return false;
        }
        let tags = match self.tags_at(at, size) {
            Some(tags) => tags,
            None if !self.shadow.memory.covers(at) => repeated(Cell::DEVICE.tag, size),
            None => return false,
        };
        if tags == site.passes && self.shadow.registers.alert & site.transit == 0 {
            return site.ran();
        }
        self.load_otherwise(site, Word { at, size }, tags, value) && site.ran()
    }

    #[inline(always)]
    fn load_otherwise(&mut self, site: &mut QuickSite, word: Word, tags: Packed, value: u64) -> bool {
        let Word { at, size } = word;
        let outcome = self.outcome(site, tags, value);
        let to = match site.carry {
            Carry::Load(to) => to,
            _ if outcome != Some(Outcome::Plain) => return false,
            // What else has these bits overwrites its registers.
            _ => {
                self.shadow.registers.alert &= !site.transit;
                return true;
            }
        };
        let replaces = to.is_whole() || self.shadow.registers.alert & site.transit == 0;
        let lanes = match outcome {
            Some(Outcome::Plain) if replaces => {
                self.shadow.registers.alert &= !site.transit;
                return true;
            }
            Some(Outcome::Plain) => PLAIN_LIGHT,
            Some(Outcome::MovingUntyped) => loaded(size, |_| Lane::in_transit(Tag::ANY, size as u8).packed()),
            Some(Outcome::Moving) => {
                let tags = unpack(tags);
                loaded(size, |byte| Lane::in_transit(tags[byte], size as u8).packed())
            }
            None if site.takes_lanes && tags == repeated(Tag::IN_TRANSIT, size) => {
                let Some(origins) = self.origins_at(at, size) else { return false };
                loaded(size, |byte| origins[byte])
            }
            None => return false,
        };
        if replaces {
            self.shadow.registers.set_light(to.index, lanes);
        } else {
            self.shadow.registers.set_general(to, &lanes.map(Lane::unpacked));
        }
        if outcome.is_some_and(|outcome| outcome != Outcome::Plain) {
            self.note_carried(PLAIN_LIGHT, tags, lanes);
        }
        true
    }

    #[inline(always)]
    fn note_carried(&mut self, seen: Light, tags: Packed, leaves: Light) {
        let (seen, leaves) = (each(|byte| seen[byte].0), each(|byte| leaves[byte].0));
        self.memo.carried = Carried { seen, leaves, tags, context: self.shadow.context.0 };
        self.memo.has_carried = true;
    }

    /// The origin of the site's store, or of its copy, in the present context, if the general path has made one.
    #[inline(always)]
    fn recent_origin(&mut self, site: &QuickSite, copy: bool) -> Option<Origin> {
        self.memo
            .origins
            .recall(site.id, copy, self.shadow.context)
            .or_else(|| find_origin(site, copy, self.shadow, self.memo))
    }

    /// The origin of a store of a computed value.
    #[inline(always)]
    fn store_origin_of(&mut self, site: &mut QuickSite) -> Option<Origin> {
        if site.by_context && site.context != self.shadow.context {
            site.origin = self.recent_origin(site, false)?;
            // Each step of a fill misses here, so that it can be told from other stores.
            site.context = if site.bulk { Context::NEVER } else { self.shadow.context };
        }
        Some(site.origin)
    }

    /// Whether ring 3 may read the bytes unseen.
    #[inline(always)]
    fn is_fit_for_user(&self, at: Phys, size: u32) -> bool {
        self.tags_at(at, size).is_some_and(|tags| tags & Tag::unset(0).splat() == 0) || !self.shadow.memory.covers(at)
    }

    /// Whether a store would cover a guarded byte, which only an allocator may.
    #[inline(always)]
    fn meets_guard(&self, site: &QuickSite, at: Phys, size: u32) -> bool {
        site.heeds_guards && self.tags_at(at, size).is_some_and(has_guarded) && !self.shadow.context.is_in_allocator()
    }

    #[inline(always)]
    pub fn store(&mut self, site: &mut QuickSite, at: Phys, size: u32, value: u64) -> bool {
        if site.carry == Carry::Redirect {
            let is_return = self.tags_at(at, size) == Some(repeated(Tag::RETURN, size));
            return is_return && self.objects.windows.admits(site.window, at) && site.ran();
        }
        let done = self.objects.windows.admits(site.window, at)
            && !self.meets_guard(site, at, size)
            && self.put(site, at, size);
        if let Some(column) = site.column.filter(|_| done) {
            self.objects.dangling.note(column, at, value);
        }
        done
    }

    #[inline(always)]
    fn put(&mut self, site: &mut QuickSite, at: Phys, size: u32) -> bool {
        let word = Word { at, size };
        // One branch on both conditions is easier on the host's predictor, which all sites share.
        let other_context = (site.context.0 ^ self.shadow.context.0) & u64::from(site.by_context).wrapping_neg();
        if (self.shadow.registers.alert & site.transit) | other_context == 0 {
            return self.put_word(word, site.writes, [site.origin; WORD]) && site.ran();
        }
        if site.is_unchecked() {
            return self.store_unchecked(word);
        }
        self.store_otherwise(site, word) && site.ran()
    }

    #[inline(always)]
    fn store_unchecked(&mut self, Word { at, size }: Word) -> bool {
        let is_done = self.tags_at(at, size) == Some(repeated(self.shadow.foreign_tag(), size))
            && self.origins_at(at, size).is_some_and(|origins| *origins == [Origin::USER_MODE; WORD][..size as usize]);
        if !is_done {
            self.write_unchecked(at, size);
        }
        true
    }

    #[inline(always)]
    fn store_otherwise(&mut self, site: &mut QuickSite, word: Word) -> bool {
        let size = word.size as usize;
        let seen = match site.carry {
            _ if self.shadow.registers.alert & site.transit == 0 => PLAIN_LIGHT,
            Carry::Hold(from) | Carry::Copy(from) | Carry::Blur(from) => self.shadow.registers.light[usize::from(from)],
            _ => return false,
        };
        if seen[..size] == PLAIN_LIGHT[..size] {
            let Some(origin) = self.store_origin_of(site) else { return false };
            return !(site.bulk && self.must_keep(word)) && self.put_step(site, word, site.writes, origin);
        }
        let lanes = each(|byte| Lane::unpacked(seen[byte]));
        let is_one_load = lanes[..size].iter().all(|lane| usize::from(lane.width) == size);
        match site.carry {
            Carry::Copy(_) if is_one_load => self.put_copy(site, word, each(|byte| lanes[byte].tag), seen),
            Carry::Blur(_) if is_one_load => {
                let Some(origin) = self.recent_origin(site, true) else { return false };
                self.put_carried(word, seen, Tag::ANY.splat(), [origin; WORD])
            }
            Carry::Hold(_) => {
                let (mut tags, mut origins) = ([Tag::IN_TRANSIT; WORD], seen);
                for byte in (0..size).filter(|&byte| lanes[byte].is_plain()) {
                    let Some(origin) = self.store_origin_of(site) else { return false };
                    (tags[byte], origins[byte]) = (unpack(site.writes)[byte], origin);
                }
                self.put_carried(word, seen, pack(&tags), origins)
            }
            _ => false,
        }
    }

    /// Like `put_word`, for what follows from `seen` and the context alone.
    #[inline(always)]
    fn put_carried(&mut self, word: Word, seen: Light, tags: Packed, origins: Light) -> bool {
        let done = self.put_word(word, tags, origins);
        if done {
            self.note_carried(seen, tags, origins);
        }
        done
    }

    /// Whether a fill or a copy must first save bound bytes that it covers.
    #[inline(always)]
    fn must_keep(&self, Word { at, size, .. }: Word) -> bool {
        self.shadow.overwritten.is_kept && self.tags_at(at, size).is_none_or(has_bound)
    }

    /// Stores bytes that travel freely, as a step of a copy.
    #[inline(always)]
    fn put_copy(&mut self, site: &QuickSite, word: Word, mut tags: [Tag; WORD], seen: Light) -> bool {
        let size = word.size;
        if self.must_keep(word) {
            return false;
        }
        let Some(origin) = self.recent_origin(site, true) else { return false };
        self.shadow.tags.copy(&mut tags[..size as usize], 0, size);
        let done = self.put_step(site, word, pack(&tags), origin);
        if done {
            self.note_carried(seen, pack(&tags), [origin; WORD]);
        }
        done
    }

    #[inline(always)]
    pub fn modify(&mut self, site: &mut QuickSite, at: Phys, size: u32, value: u64) -> bool {
        if site.carry == Carry::Fence {
            return site.ran();
        }
        self.may_read(site, at, size, value) && !self.meets_guard(site, at, size) && self.put(site, at, size)
    }

    #[inline(always)]
    pub fn push(&mut self, site: &mut QuickSite, sp: Virt, at: Phys, size: u32) -> bool {
        self.may_push(site, sp, at) && self.put(site, at, size)
    }

    #[inline(always)]
    pub fn push_memory(&mut self, site: &mut QuickSite, from: Phys, value: u64, sp: Virt, at: Phys, size: u32) -> bool {
        if self.may_read(site, from, size, value) {
            return self.push(site, sp, at, size);
        }
        // An argument that is handed on keeps its lanes.
        let held = repeated(Tag::IN_TRANSIT, size);
        let is_held = site.takes_lanes
            && self.objects.windows.admits(site.window, from)
            && self.may_push(site, sp, at)
            && self.tags_at(from, size) == Some(held);
        let Some(origins) = self.origins_at(from, size).filter(|_| is_held) else { return false };
        let lanes = each(|byte| origins.get(byte).copied().unwrap_or_default());
        self.put_word(Word { at, size }, held, lanes) && site.ran()
    }

    #[inline(always)]
    pub fn call(&mut self, site: &mut QuickSite, sp: Virt, at: Phys, size: u32) -> bool {
        let word = Word { at, size };
        if site.is_unchecked() {
            return self.store_unchecked(word);
        }
        let done =
            self.may_push(site, sp, at) && self.put_word(word, Tag::RETURN.splat(), self.shadow.return_origins());
        if done {
            self.shadow.context = self.shadow.context.after_call(site.writes as u64);
        }
        done && site.ran()
    }

    #[inline(always)]
    pub fn call_memory(&mut self, site: &mut QuickSite, from: Phys, value: u64, sp: Virt, at: Phys, size: u32) -> bool {
        self.may_read(site, from, size, value) && self.call(site, sp, at, size)
    }

    #[inline(always)]
    pub fn ret(&mut self, site: &mut QuickSite, sp: Virt, at: Phys, size: u32) -> bool {
        let depth = site.writes as u32;
        match self.origins_at(at, size) {
            _ if site.is_unchecked() => self.is_fit_for_user(at, size),
            _ if depth > 0 && self.objects.dangling.is_noted(sp.minus(depth), depth) => false,
            Some(&[low, high, ..]) if self.tags_at(at, size) == Some(repeated(Tag::RETURN, size)) => {
                self.shadow.context = Context::from_origins([low, high]);
                if depth > 0 {
                    self.shadow.end_variables(at, depth, site.origin);
                    self.objects.windows.end_frame(at.minus(depth), depth);
                }
                site.ran()
            }
            _ => false,
        }
    }

    #[inline(always)]
    pub fn grow(&mut self, site: &QuickSite, sp: Virt, at: Phys, len: u32) -> bool {
        if self.is_within_stack(sp) && !site.by_context {
            self.shadow.memory.pin(at);
            self.shadow.memory.fill(at, len, Cell { tag: Tag::UNSET, origin: site.origin });
        }
        self.is_within_stack(sp)
    }

    #[inline(always)]
    pub fn copy(&mut self, site: &mut QuickSite, from: Phys, at: Phys, size: u32) -> bool {
        let word = Word { at, size };
        if site.is_unchecked() {
            return self.is_fit_for_user(from, size) && self.store_unchecked(word);
        }
        let Some(tags) = self.tags_at(from, size).filter(|tags| tags & TETHERED == 0) else { return false };
        let seen = each(|word| Origin(tags.checked_shr(32 * word as u32).unwrap_or(0) as u32));
        !self.meets_guard(site, at, size) && self.put_copy(site, word, unpack(tags), seen) && site.ran()
    }
}

#[inline(never)]
fn find_origin(site: &QuickSite, copy: bool, shadow: &Shadow, memo: &mut Memo) -> Option<Origin> {
    let deed = if copy { Deed::COPY } else { Deed::of_store(unpack(site.writes)[0]) };
    let origin = shadow.origins.find(site.id, shadow.context, deed)?;
    memo.origins.remember(site.id, copy, shadow.context, origin);
    Some(origin)
}
