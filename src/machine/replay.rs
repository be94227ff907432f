//! An observer's outcomes as plain data, so that translated code can replay them without a call.
//!
//! Nothing here decides anything. Where a condition fails, translated code has changed nothing, and calls the
//! observer's quick method as any engine would. An observer that describes no outcome is always called.

/// The bytes of memory that one entry of the shadow's table stands for.
pub const CHUNK: u32 = 64;
/// The shadow keeps a tag of 16 bits and an origin of 32 for each byte, at one position in two arrays. A table entry is
/// the position of its chunk in units of this many, with `MARKS` in its low bits.
pub const UNIT: u32 = 8;
pub const MARKS: u32 = 7;
/// The mark of a chunk that may be written in place.
pub const PRIVATE: u32 = 1;
/// The further mark of each chunk of a page whose chunks lie in a row. Whatever grows the stack must write to such a page.
pub const PINNED: u32 = 4;
/// A call shifts the context left by this, keeps its top bit, and mixes in its mark.
pub const CONTEXT_SHIFT: u32 = 16;

/// The bit of a tag that `Read::Unmarked` looks at. A tag is *guarded* if it has that bit and the one below.
pub const MARKED: u16 = 0x8000;
/// A tag with this bit may have to be kept when a copy covers it.
pub const KEPT: u16 = 0x2000;

/// The tags of an operand, in its first elements.
pub type Tags = [u16; 16];

/// The observer's state, as translated code sees it. Only `alert` and `context` go back.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Ledger {
    pub alert: u64,
    pub context: u64,
    /// What lowers the stack pointer must leave it at or above this.
    pub stack_limit: u64,
    /// While this stays the same, so does [`Storage`], and each pinned page keeps its chunks.
    pub moves: u64,
    /// Four times the tag that `Write::Foreign` leaves, and the table entry of a chunk that it would not change.
    pub foreign_tags: u64,
    pub foreign_entry: u32,
}

/// The addresses of the observer's tables.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Storage {
    /// It has an entry for all of memory.
    pub table: usize,
    pub tags: usize,
    pub origins: usize,
    /// A word of 16 bits for each vector register, which [`Lanes`] works on.
    pub lanes: usize,
    /// A [`Cargo`] for each general register.
    pub cargo: usize,
}

/// What a general register carries while its alert bit for that is set: a word for each byte.
pub type Cargo = [u32; 8];

/// What is constant of a site's outcome.
#[derive(Clone, Copy, Default)]
pub struct Recipe {
    /// Only `Observer::step` will do.
    pub never: bool,
    /// The alert bits that must be clear besides those of `Observer::interest`.
    pub also_clear: u64,
    /// A load that passes may clear those bits instead.
    pub clears: bool,
    /// What else it may do with them.
    pub carry: Option<Carry>,
    /// Whether an operand that is counted from the frame pointer lies on the stack, if that is known.
    pub on_stack: Option<bool>,
    /// For an instruction without accesses: `Observer::compute` only clears `clears`, unless one of `unless` is set.
    pub consumes: Option<Consumes>,
    /// The address of two words that stay in place. The first access must lie less than the second above the first, in
    /// physical memory.
    pub window: Option<usize>,
    /// A write must cover no guarded tag.
    pub heeds_guards: bool,
    /// A write must end short of the end of its chunk.
    pub heeds_ends: bool,
    pub notes: Option<Notes>,
    /// Where to look for the origin of a write that goes by context, once that has changed.
    pub recent: Option<Recent>,
    pub read: Read,
    pub write: Write,
    pub lanes: Lanes,
}

/// A store notes its physical address and its value, 32 bits of each, at `table` + (value & `bits`) × `scale`.
#[derive(Clone, Copy)]
pub struct Notes {
    pub table: usize,
    pub bits: u32,
    pub scale: u8,
}

/// A table of [`Remembered`] that stays in place. A site's entry for a context may lie at `Recent::slot`, or at that
/// with its lowest bit flipped.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Recent {
    pub table: usize,
    pub key: u32,
}

impl Recent {
    pub const SLOTS: usize = 1 << 16;
    pub const SALT_SHIFT: u8 = 20;
    pub const FACTOR: u64 = 0x9e37_79b9_7f4a_7c15;

    #[inline(always)]
    fn salt(key: u32) -> u64 {
        u64::from(key) << Self::SALT_SHIFT
    }

    #[inline(always)]
    pub fn slot(key: u32, context: u64) -> usize {
        ((context ^ Self::salt(key)).wrapping_mul(Self::FACTOR) >> (u64::BITS - Self::SLOTS.ilog2())) as usize
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Remembered {
    pub context: u64,
    pub key: u32,
    pub origin: u32,
}

#[derive(Clone, Copy)]
pub struct Consumes {
    pub clears: u64,
    pub unless: u64,
}

/// An outcome that moves a register's cargo. Each that has an access counts a run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Carry {
    /// A load of `Carried::tags` gives this register `Carried::leaves`, and sets the bits of `also_clear`.
    Load(u8),
    /// The same for a load of this tag, which gives the register its origins, and then `empty`.
    Take { register: u8, tag: u16, empty: u32 },
    /// Under the bits of `also_clear`, a store of this register with `Carried::seen` leaves the `Carried` tags and
    /// origins. If `by_context`, that holds only in `Carried::context`.
    Store { register: u8, by_context: bool },
    /// The same in any case for a copy, with the tags that it reads at the start of `Carried::seen`.
    Copy,
    /// If `from_bit` is the only bit of `Observer::interest` that is set, or one with `to_bit`, it copies the cargo and
    /// sets `to_bit`.
    Move { to: u8, from: u8, to_bit: u64, from_bit: u64 },
}

/// The last outcome of a site's `Carry`. A write by it must cover no tag with `KEPT`.
#[derive(Clone, Copy)]
#[repr(C, align(32))]
pub struct Carried {
    pub seen: Cargo,
    pub leaves: Cargo,
    /// The first is in the lowest bits.
    pub tags: u128,
    pub context: u64,
}

impl Carried {
    /// It fits no access.
    pub const NONE: Carried = Carried { seen: [u32::MAX; _], leaves: [0; _], tags: u128::MAX, context: 0 };
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Read {
    #[default]
    Ask,
    /// It passes whatever the tags.
    Any,
    /// It passes if no tag is marked, and counts no run.
    Unmarked,
    /// It passes if the tags are `Learnt::passes`.
    Tags,
    /// The same, and the context becomes what the first two origins hold.
    Return,
}

/// All but `Free` and `Foreign` count a run. All that write need a private chunk.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Write {
    #[default]
    Ask,
    /// For new stack space, which stays as it is.
    Free,
    /// It passes as the recipe's read would, and leaves the shadow as it is.
    Keep,
    /// It leaves `tags`, and `Learnt::origin`. If `by_context`, that holds only in `Learnt::context`.
    Tags { tags: Tags, by_context: bool },
    /// It leaves `Ledger::foreign_tags`, and `Learnt::origin`.
    Foreign,
    /// It leaves `tag`, the context in the first two origins, and `Learnt::origin` in the rest.
    Call { tag: u16, mark: u64 },
}

/// What an x87, MMX or SSE instruction asks of the words at `Storage::lanes`, and does to them.
#[derive(Clone, Copy, Default, Debug, PartialEq, Eq)]
pub struct Lanes {
    /// These bits of this word must be clear, or else a store asks and any other instruction takes the general path.
    pub needs: Option<(u8, u16)>,
    pub change: Option<Change>,
}

/// The word `to` keeps the bits of `keeps`, and gains `sets` and what it takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    pub to: u8,
    pub keeps: u16,
    pub sets: u16,
    /// Another word, how far to rotate it left, and which bits of the result.
    pub takes: Option<(u8, u8, u16)>,
}

/// What a site's quick methods have found out. Once true, it stays true.
#[derive(Clone, Copy, Default)]
pub struct Learnt {
    pub passes: Tags,
    pub context: u64,
    pub origin: u32,
}
