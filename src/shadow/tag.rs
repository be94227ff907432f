//! What one byte of memory is, in 16 bits, so that one comparison checks a whole word.

use rustc_hash::FxHashMap;

use crate::debuginfo::{ScalarKind, TypeId};

/// The shadow of a byte. The top bits sort tags into groups that the quick path tells apart by a mask.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Tag(pub u16);

const SPECIAL: u16 = 0x8000;
const COPIED: u16 = 0x4000;
/// Only an allocator may store over a byte with both of these bits.
const GUARDED: u16 = SPECIAL | COPIED;
const BOUND: u16 = 0x2000;
const MOVED_FOREIGN: u16 = 0x0004;
const LARGEST_SCALAR: u32 = 16;
const FIRST_BYTE_SCALAR: u16 = 0x0010;
const FIRST_WIDE_SCALAR: u16 = 0x0100;

impl Tag {
    /// Written by an instruction of unknown type, so it decodes as anything.
    pub const ANY: Tag = Tag(0);
    /// Written by a device or by user mode.
    pub const FOREIGN: Tag = Tag(1);
    /// Foreign, but there before the kernel ran, so it may be the initial value of a bound object.
    pub const LOADED: Tag = Tag(2);
    pub const FILL: Tag = Tag(3);
    /// The two foreign tags after a copy by the kernel, until a read finds that they are no text out of place.
    const FOREIGN_COPY: Tag = Tag(Self::FOREIGN.0 | MOVED_FOREIGN);
    const LOADED_COPY: Tag = Tag(Self::LOADED.0 | MOVED_FOREIGN);
    pub const UNSET: Tag = Tag(SPECIAL | 0xff);
    pub const FREED: Tag = Tag(GUARDED | 0x100);
    /// An unset byte just past a block.
    pub const SLACK: Tag = Tag(GUARDED | 0x200);
    /// Any other byte just past a block, as of the next one's header. It decodes as anything.
    pub const HEADER: Tag = Tag(GUARDED | 0x300);
    /// A pointer whose object has gone. In place of an origin it has the number of that death.
    pub const STALE: Tag = Tag(SPECIAL | 0x800);
    /// A local holds a register's lane, which is kept in a side table.
    pub const HELD: Tag = Tag(SPECIAL | 0x200);
    /// A local holds a lane that is in transit and nothing more, packed into the byte's origin.
    pub const IN_TRANSIT: Tag = Tag(SPECIAL | 0x300);
    pub const SAVED_ESP: Tag = Tag(SPECIAL | 0x400);
    /// A return address. The origins of its first two bytes hold the caller's context.
    pub const RETURN: Tag = Tag(SPECIAL | 0x500);
    /// The same, of a call whose return must take the general path.
    pub const WATCHED_RETURN: Tag = Tag(SPECIAL | 0x600);
    /// The same, pushed by an interrupt.
    pub const INTERRUPTED: Tag = Tag(SPECIAL | 0x700);
    /// Only in registers: a computed value, which takes the type of the place that it is stored to.
    pub const PLAIN: Tag = Tag(0xffff);

    /// A byte of which the given bits, at least one, are unspecified.
    pub const fn unset(bits: u8) -> Tag {
        Tag(SPECIAL | bits as u16)
    }

    pub const fn unset_bits(self) -> u8 {
        if self.0 & 0xff00 == SPECIAL { self.0 as u8 } else { 0 }
    }

    pub const fn is_special(self) -> bool {
        self.0 & SPECIAL != 0
    }

    pub const fn is_guarded(self) -> bool {
        self.0 & GUARDED == GUARDED
    }

    pub const fn is_return(self) -> bool {
        self.0 >= Self::RETURN.0 && self.0 <= Self::INTERRUPTED.0
    }

    pub const fn is_foreign(self) -> bool {
        matches!(self, Self::FOREIGN | Self::LOADED | Self::FOREIGN_COPY | Self::LOADED_COPY)
    }

    pub const fn is_copied_foreign(self) -> bool {
        matches!(self, Self::FOREIGN_COPY | Self::LOADED_COPY)
    }

    pub const fn is_typed(self) -> bool {
        !self.is_special() && self.0 >= FIRST_BYTE_SCALAR
    }

    pub const fn is_bound(self) -> bool {
        self.0 & (SPECIAL | BOUND) == BOUND
    }

    /// For a bound scalar, a bitwise copy. For any other, a copy that took the scalar apart.
    pub const fn is_copied(self) -> bool {
        self.0 & (SPECIAL | COPIED) == COPIED
    }

    pub const fn copied(self) -> Tag {
        Tag(self.0 | COPIED)
    }

    pub const fn original(self) -> Tag {
        match self {
            Self::FOREIGN_COPY | Self::LOADED_COPY => Tag(self.0 & !MOVED_FOREIGN),
            _ if self.is_copied() => Tag(self.0 & !COPIED),
            _ => self,
        }
    }

    /// The tag of a copy of this byte, which travels freely. `whole` says that the rest of its scalar goes with it.
    #[inline]
    pub const fn after_copy(self, whole: bool) -> Tag {
        // Without branches, a loop takes many tags at once.
        let is_foreign = (self.0 == Self::FOREIGN.0) | (self.0 == Self::LOADED.0);
        let is_torn = !(whole | self.is_whole_byte());
        Tag(self.0 | (is_foreign as u16 * MOVED_FOREIGN) | (is_torn as u16 * COPIED))
    }

    /// The tag stands for a byte on its own, not for a piece of something wider.
    pub const fn is_whole_byte(self) -> bool {
        self.0 < FIRST_WIDE_SCALAR
    }

    /// A copy of the byte needs no record of where it came from.
    pub const fn travels_freely(self) -> bool {
        self.0 & (SPECIAL | BOUND) == 0
    }

    /// The tag of a later byte of the same scalar.
    pub const fn plus(self, bytes: u32) -> Tag {
        Tag(self.0 + bytes as u16)
    }

    /// Eight of this tag, packed as [`pack`] does.
    pub const fn splat(self) -> Packed {
        self.0 as Packed * (Packed::MAX / u16::MAX as Packed)
    }
}

/// Up to eight tags in one word, the first in the lowest bits.
pub type Packed = u128;

/// Set in a packed word unless all its tags are of specified bytes, in place and uncopied.
pub const IRREGULAR: Packed = Tag(SPECIAL | COPIED).splat();
/// Set in a packed word unless all its tags travel freely.
pub const TETHERED: Packed = Tag(SPECIAL | BOUND).splat();

/// Whether a packed word has a guarded byte.
#[inline(always)]
pub const fn has_guarded(tags: Packed) -> bool {
    tags & tags << 1 & Tag(SPECIAL).splat() != 0
}

/// Whether a packed word has a byte of a bound scalar.
#[inline(always)]
pub const fn has_bound(tags: Packed) -> bool {
    tags & Tag(BOUND).splat() & !(tags / (SPECIAL / BOUND) as Packed) != 0
}

#[inline(always)]
pub fn pack(tags: &[Tag]) -> Packed {
    let half = |tags: &[Tag]| Packed::from(tags.iter().rev().fold(0, |half, tag| half << 16 | u64::from(tag.0)));
    let (low, high) = tags.split_at(tags.len().min(4));
    half(low) | half(high) << 64
}

#[inline(always)]
pub fn unpack(word: Packed) -> [Tag; 8] {
    // Shifts of the whole word are several times slower.
    let halves = [word as u64, (word >> 64) as u64];
    each(|i| Tag((halves[i / 4] >> (16 * (i % 4))) as u16))
}

/// One item for each byte of a word. `array::from_fn` is not always inlined, and then costs the quick path half its time.
#[inline(always)]
pub fn each<T>(item: impl Fn(usize) -> T) -> [T; 8] {
    [item(0), item(1), item(2), item(3), item(4), item(5), item(6), item(7)]
}

/// A scalar type as the shadow tells it apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Scalar {
    pub ty: TypeId,
    pub kind: ScalarKind,
    pub size: u32,
    pub bound: Option<TypeId>,
}

/// Gives each byte of each scalar type a tag, when code first mentions the type.
pub struct Tags {
    first: FxHashMap<Scalar, Tag>,
    meanings: Vec<Option<(Scalar, u8)>>,
    /// For each tag, how many bytes of its scalar come before it, and how many from it on.
    extents: Vec<[u8; 2]>,
    /// The next free tag for one-byte scalars, for wider ones, and for bound ones.
    next: [u16; 3],
}

impl Tags {
    pub fn new() -> Self {
        Self {
            first: FxHashMap::default(),
            meanings: Vec::new(),
            extents: Vec::new(),
            next: [FIRST_BYTE_SCALAR, FIRST_WIDE_SCALAR, BOUND],
        }
    }

    /// The tag of the scalar's first byte. None once the tags have run out: the type then counts as unknown.
    pub fn of(&mut self, scalar: Scalar) -> Option<Tag> {
        if let Some(&tag) = self.first.get(&scalar) {
            return Some(tag);
        }
        let (group, end) = match scalar {
            Scalar { bound: Some(_), .. } => (2, COPIED),
            Scalar { size: 1, .. } => (0, FIRST_WIDE_SCALAR),
            _ => (1, BOUND),
        };
        let size = u8::try_from(scalar.size).ok().filter(|size| (1..=LARGEST_SCALAR as u8).contains(size))?;
        let first = self.next[group];
        let next = first + u16::from(size);
        if next > end {
            return None;
        }
        self.next[group] = next;
        self.meanings.resize(self.meanings.len().max(next.into()), None);
        self.extents.resize(self.meanings.len(), [0; 2]);
        for index in 0..size {
            self.extents[usize::from(first) + usize::from(index)] = [index, size - index];
            self.meanings[usize::from(first) + usize::from(index)] = Some((scalar, index));
        }
        self.first.insert(scalar, Tag(first));
        Some(Tag(first))
    }

    /// Whether the scalar of which `tag` is a byte lies within `len` bytes, when that byte is at `offset`.
    #[inline(always)]
    pub fn fits_within(&self, tag: Tag, offset: u32, len: u32) -> bool {
        let [before, rest] = self.extents.get(usize::from(tag.0 & !COPIED)).copied().unwrap_or_default();
        (u32::from(before) <= offset) & (offset + u32::from(rest) <= len)
    }

    /// The same for tags from `offset` on. In a run of tags that follow each other, only the ends need a look.
    fn all_fit_within(&self, tags: &[Tag], mut offset: u32, len: u32) -> bool {
        tags.iter().fold(true, |all, tag| all & tag.is_whole_byte())
            || tags.chunk_by(|tag, next| tag.0.wrapping_add(1) == next.0).all(|run| {
                let (start, last) = (offset, run.len() - 1);
                offset += run.len() as u32;
                self.fits_within(run[0], start, len) && self.fits_within(run[last], start + last as u32, len)
            })
    }

    /// Turns tags that travel freely into those of their copies. They lie from `offset` in a step of `len` bytes.
    #[inline(always)]
    pub fn copy(&self, tags: &mut [Tag], offset: u32, len: u32) {
        // No scalar reaches an end from so far within.
        let is_within = offset >= LARGEST_SCALAR && offset + tags.len() as u32 + LARGEST_SCALAR <= len;
        if is_within || tags.len() > LARGEST_SCALAR as usize && self.all_fit_within(tags, offset, len) {
            return tags.iter_mut().for_each(|tag| *tag = tag.after_copy(true));
        }
        for (offset, tag) in (offset..).zip(tags) {
            *tag = tag.after_copy((len > 1) & self.fits_within(*tag, offset, len));
        }
    }

    /// The scalar that a typed tag belongs to, and which of its bytes it is.
    pub fn meaning(&self, tag: Tag) -> Option<(Scalar, u8)> {
        *self.meanings.get(usize::from(tag.original().0))?
    }
}
