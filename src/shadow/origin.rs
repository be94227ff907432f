//! What made a byte so. Each distinct instruction and chain of callers is stored once, so that
//! memory stays flat however long the run.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::SiteId;
use super::context::Context;
use super::tag::Tag;
use crate::address::Virt;
use crate::debuginfo::{Pc, TypeId};

/// How many origins may hold addresses, of which a run can have any number.
const MOST_DETAILED: usize = 1 << 17;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Origin(pub u32);

impl Origin {
    pub const POWER_ON: Origin = Origin(0);
    pub const EXTERNAL: Origin = Origin(1);
    pub const PROCESSOR: Origin = Origin(2);
    pub const USER_MODE: Origin = Origin(3);
    pub const BSS: Origin = Origin(4);
}

/// How bytes came to be what they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cause {
    PowerOn,
    /// The same, in a section that start-up code should have cleared.
    Bss,
    /// The loader, the firmware or a device.
    External,
    /// The processor, pushing a frame or saving a task.
    Processor,
    /// Ring 3 or 16-bit code.
    UserMode,
    NewFrame,
    /// The function whose variable it was has returned.
    Returned,
    Allocated,
    Freed,
    Fill,
    Store,
    /// A bytewise copy. The source is that of the first byte read, where it was recorded.
    Copy {
        from: Option<Virt>,
        len: Option<u32>,
    },
}

/// What an instruction did to the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Deed {
    Plain(Cause),
    /// A copy of bound bytes.
    BoundCopy {
        /// How far the bytes now are from where their typed store put them, in physical memory.
        displacement: u64,
        /// The virtual address of the copy, less that of its source.
        distance: Option<u64>,
        len: Option<u32>,
    },
    /// A typed store of a bound scalar, through a virtual address this far above the physical one.
    MappedStore(u64),
    Freed {
        allocation: Option<Origin>,
    },
    /// A store of unspecified bytes, which this origin left so.
    Carried(Origin),
}

impl Deed {
    pub const COPY: Deed = Deed::Plain(Cause::Copy { from: None, len: None });

    /// What a store of a computed value does, if it leaves `first` on its first byte.
    pub fn of_store(first: Tag) -> Deed {
        Deed::Plain(match first {
            Tag::FILL => Cause::Fill,
            Tag::FOREIGN => Cause::External,
            _ => Cause::Store,
        })
    }

    /// A copy of bound bytes whose source is not known, but is not their own place.
    pub const fn bound_copy_from_elsewhere(len: Option<u32>) -> Deed {
        Deed::BoundCopy { displacement: 1 << 63, distance: None, len }
    }

    #[inline(always)]
    fn number(self) -> Option<u8> {
        match self {
            Deed::Plain(Cause::Store) => Some(0),
            Deed::Plain(Cause::Fill) => Some(1),
            Deed::COPY => Some(2),
            _ => None,
        }
    }

    /// The same with nothing that varies without bound.
    fn coarse(self) -> Deed {
        match self {
            Deed::BoundCopy { displacement: 0, .. } => Deed::BoundCopy { displacement: 0, distance: None, len: None },
            Deed::BoundCopy { .. } => Deed::bound_copy_from_elsewhere(None),
            Deed::MappedStore(_) => Deed::Plain(Cause::Store),
            other => other,
        }
    }
}

pub struct Record {
    pub deed: Deed,
    /// The instruction, then its nearest callers.
    pub backtrace: SmallVec<[Pc; 5]>,
    /// How many of those lie in a routine that acts for its caller.
    pub helpers: usize,
    /// The first caller outside those routines is a constructor or an assignment operator of this class.
    pub in_copy_operation: Option<TypeId>,
    pub in_allocator: bool,
    /// None of these callers is the kernel's own code.
    pub is_all_library: bool,
}

impl Record {
    pub fn new(deed: Deed, backtrace: &[Pc]) -> Self {
        let backtrace = backtrace.into();
        Self { deed, backtrace, helpers: 0, in_copy_operation: None, in_allocator: false, is_all_library: false }
    }

    /// The line that a report points at.
    pub fn blamed(&self) -> Option<Pc> {
        self.backtrace.get(self.helpers).copied()
    }
}

pub struct Origins {
    records: Vec<Record>,
    /// Nearly all deeds have a number, and so make do with a key a third as long.
    numbered: FxHashMap<(SiteId, u8, Context), Origin>,
    known: FxHashMap<(SiteId, Context, Deed), Origin>,
    restated: FxHashMap<(Origin, Deed), Origin>,
    detailed: usize,
    carried: usize,
}

impl Origins {
    pub fn new() -> Self {
        let causes = [Cause::PowerOn, Cause::External, Cause::Processor, Cause::UserMode, Cause::Bss];
        let records = causes.into_iter().map(|cause| Record::new(Deed::Plain(cause), &[])).collect();
        let (numbered, known, restated) = Default::default();
        Self { records, numbered, known, restated, detailed: 0, carried: 0 }
    }

    /// Some special tags keep other things in place of an origin. Those have no record.
    pub fn get(&self, origin: Origin) -> &Record {
        self.records.get(origin.0 as usize).unwrap_or(&self.records[Origin::PROCESSOR.0 as usize])
    }

    /// What made the bytes as they are, if this only moved them.
    pub fn source(&self, origin: Origin) -> Origin {
        if let Deed::Carried(source) = self.get(origin).deed { source } else { origin }
    }

    /// The line that a report points at.
    pub fn blamed(&self, origin: Origin) -> Option<Pc> {
        self.get(self.source(origin)).blamed()
    }

    /// The same instruction and callers, with another deed.
    pub fn restated(&mut self, origin: Origin, deed: Deed) -> Origin {
        let old = self.get(origin);
        if let Some(known) = Some(origin).filter(|_| old.deed == deed).or(self.restated.get(&(origin, deed)).copied()) {
            return known;
        }
        let new = self.add(Record { deed, backtrace: old.backtrace.clone(), ..*old });
        self.restated.insert((origin, deed), new);
        new
    }

    #[inline]
    pub fn find(&self, site: SiteId, context: Context, deed: Deed) -> Option<Origin> {
        match deed.number() {
            Some(number) => self.numbered.get(&(site, number, context)).copied(),
            None => self.known.get(&(site, context, deed)).copied(),
        }
    }

    /// The deed as it may still be recorded.
    pub fn affordable(&self, deed: Deed) -> Deed {
        if self.detailed < MOST_DETAILED { deed } else { deed.coarse() }
    }

    /// Whether there is room for another store of unspecified bytes.
    pub fn may_carry(&self) -> bool {
        self.carried < MOST_DETAILED
    }

    pub fn add(&mut self, record: Record) -> Origin {
        self.records.push(record);
        Origin(self.records.len() as u32 - 1)
    }

    pub fn add_keyed(&mut self, site: SiteId, context: Context, record: Record) -> Origin {
        let deed = record.deed;
        self.detailed += usize::from(deed != deed.coarse());
        self.carried += usize::from(matches!(deed, Deed::Carried(_)));
        let origin = self.add(record);
        match deed.number() {
            Some(number) => self.numbered.insert((site, number, context), origin),
            None => self.known.insert((site, context, deed), origin),
        };
        origin
    }
}
