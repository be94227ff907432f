//! What the general path has worked out, kept where the quick path finds it in a few instructions.

use std::alloc::{Layout, alloc_zeroed, handle_alloc_error};
use std::ptr::NonNull;

use rustc_hash::FxHashMap;

use crate::checker::sites::ShapeId;
use crate::machine::replay::{Carried, Recent, Remembered};
use crate::shadow::SiteId;
use crate::shadow::context::Context;
use crate::shadow::origin::Origin;
use crate::shadow::registers::{Lane, WIDEST, WORD};
use crate::shadow::tag::{Packed, Tag, pack};

const SLOTS: usize = 1 << 12;

/// Equal to no packed tags that memory holds.
pub const NO_TAGS: Packed = Tag::PLAIN.splat();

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
    fn of(lanes: &[Lane], tags: &[Tag]) -> Option<Outcome> {
        if lanes.iter().all(Lane::is_plain) {
            Some(Outcome::Plain)
        } else if lanes.iter().all(|lane| lane.tag == Tag::ANY) {
            Some(Outcome::MovingUntyped)
        } else {
            lanes.iter().zip(tags).all(|(lane, tag)| lane.tag == *tag).then_some(Outcome::Moving)
        }
    }
}

/// The site whose x87, MMX or SSE load last had its usual outcome, and the tags that it found.
pub type WidePass = (SiteId, [Tag; WIDEST]);

pub struct Memo {
    pub(super) verdicts: Verdicts,
    /// The same for loads of more than a word.
    wide_verdicts: FxHashMap<(u32, [Tag; WIDEST]), Outcome>,
    pub wide_pass: WidePass,
    /// What a quick method has last done with a register in transit, and whether no engine has taken note of it yet.
    pub carried: Carried,
    pub has_carried: bool,
    /// A foreign tag, and the shadow's table entry for a chunk that ring 3 has filled with it.
    pub(super) foreign_entry: (Tag, u32),
    pub(super) origins: RecentOrigins,
    /// Foreign bytes decode wherever a fill does.
    pub(super) foreign_is_fill: bool,
}

impl Memo {
    pub fn new(foreign_is_fill: bool) -> Self {
        Self {
            verdicts: Verdicts::new(),
            wide_verdicts: FxHashMap::default(),
            wide_pass: (SiteId::UNCHECKED, [Tag::PLAIN; WIDEST]),
            carried: Carried::NONE,
            has_carried: false,
            foreign_entry: (Tag::PLAIN, 0),
            origins: RecentOrigins::new(),
            foreign_is_fill,
        }
    }

    /// Notes that any load of this shape makes these lanes of these tags.
    pub fn remember(&mut self, shape: ShapeId, tags: &[Tag], lanes: &[Lane]) {
        let Some(outcome) = Outcome::of(lanes, tags) else { return };
        if tags.len() <= WORD {
            self.verdicts.0[Verdicts::slot(shape, pack(tags))] = (pack(tags), shape, outcome);
        } else {
            if self.wide_verdicts.len() == SLOTS {
                self.wide_verdicts.clear();
            }
            self.wide_verdicts.insert(wide_key(shape, tags), outcome);
        }
    }

    pub(super) fn recall(&self, shape: ShapeId, tags: &[Tag]) -> Option<Outcome> {
        match tags.len() {
            ..=WORD => self.verdicts.recall(shape, pack(tags)),
            _ => self.wide_verdicts.get(&wide_key(shape, tags)).copied(),
        }
    }
}

fn wide_key(shape: ShapeId, tags: &[Tag]) -> (u32, [Tag; WIDEST]) {
    let mut all = [Tag::PLAIN; WIDEST];
    all[..tags.len()].copy_from_slice(tags);
    (shape.0, all)
}

/// A cache of the outcomes that follow from a shape and some tags alone.
pub struct Verdicts(Box<[(Packed, ShapeId, Outcome); SLOTS]>);

impl Verdicts {
    fn new() -> Self {
        Self(Box::new([(NO_TAGS, ShapeId::default(), Outcome::Plain); SLOTS]))
    }

    #[inline(always)]
    fn slot(shape: ShapeId, tags: Packed) -> usize {
        Recent::slot(shape.0, tags as u64 ^ ((tags >> 64) as u64).rotate_left(7)) / (Recent::SLOTS / SLOTS)
    }

    #[inline(always)]
    pub fn recall(&self, shape: ShapeId, tags: Packed) -> Option<Outcome> {
        let (known_tags, known_shape, outcome) = self.0[Self::slot(shape, tags)];
        (known_tags == tags && known_shape == shape).then_some(outcome)
    }
}

/// A cache of the origins of a site's stores, or of its copies, in a context. An entry that loses its slot moves
/// next door, so that two hot stores with one slot do not keep evicting each other.
pub struct RecentOrigins(Box<[Remembered; Recent::SLOTS]>);

impl RecentOrigins {
    fn new() -> Self {
        let layout = Layout::new::<[Remembered; Recent::SLOTS]>();
        // SAFETY: zeros are a valid entry. They cost nothing until they are touched, and no site has that key.
        let table = NonNull::new(unsafe { alloc_zeroed(layout) }).unwrap_or_else(|| handle_alloc_error(layout));
        // SAFETY: it has the layout of the array.
        Self(unsafe { Box::from_raw(table.as_ptr().cast()) })
    }

    #[inline(always)]
    fn key(site: SiteId, copy: bool) -> u32 {
        site.0.wrapping_add(1) << 1 | u32::from(copy)
    }

    /// Where translated code finds those of a site's stores.
    pub fn of_stores(&self, site: SiteId) -> Recent {
        Recent { table: self.0.as_ptr() as usize, key: Self::key(site, false) }
    }

    pub fn remember(&mut self, site: SiteId, copy: bool, context: Context, origin: Origin) {
        let key = Self::key(site, copy);
        let slot = Recent::slot(key, context.0);
        self.0[slot ^ 1] =
            std::mem::replace(&mut self.0[slot], Remembered { context: context.0, key, origin: origin.0 });
    }

    #[inline(always)]
    pub fn recall(&self, site: SiteId, copy: bool, context: Context) -> Option<Origin> {
        let key = Self::key(site, copy);
        let slot = Recent::slot(key, context.0);
        for slot in [slot, slot ^ 1] {
            let known = self.0[slot];
            if known.context == context.0 && known.key == key {
                return Some(Origin(known.origin));
            }
        }
        None
    }
}
