//! The paper's "additional assumptions": each shrinks 𝕊ᵀ so that a habit of real code passes.

use super::name::named;

/// One assumption about the encodings in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Assumption {
    /// All-zero bytes decode as 0, null or false.
    Zero,
    /// A `char` pointer may read any specified byte, and bytes and fills decode as integers.
    Bytes,
    /// Integers and enumerations of one size decode as each other.
    Sign,
    /// A pointer decodes as an integer.
    PointerBits,
    /// `void *` and `char *` decode as any pointer and back, as do pointers related by base class or first member.
    VoidPointer,
    /// Any member of a declared union decodes as any other.
    Union,
    /// Foreign bytes decode as anything that is not bound.
    Foreign,
    /// An object decodes through any virtual address of its physical memory.
    Alias,
}

impl Assumption {
    /// Every assumption. All are on by default.
    pub const ALL: &[Self] = &[
        Self::Zero,
        Self::Bytes,
        Self::Sign,
        Self::PointerBits,
        Self::VoidPointer,
        Self::Union,
        Self::Foreign,
        Self::Alias,
    ];

    /// The name that `--assume` and `--no-assume` take.
    pub fn name(self) -> &'static str {
        match self {
            Self::Zero => "zero",
            Self::Bytes => "bytes",
            Self::Sign => "sign",
            Self::PointerBits => "pointer-bits",
            Self::VoidPointer => "void-pointer",
            Self::Union => "union",
            Self::Foreign => "foreign",
            Self::Alias => "alias",
        }
    }

    /// The habit of correct code that needs the assumption.
    pub fn lets_through(self) -> &'static str {
        match self {
            Self::Zero => "all-zero bytes as 0, null or false",
            Self::Bytes => "a char pointer reading any specified byte; bytes and fills read as integers",
            Self::Sign => "integers and enums of one size as each other",
            Self::PointerBits => "a pointer read as an integer",
            Self::VoidPointer => "void * and char * as any pointer, and pointers related by base class or first member",
            Self::Union => "any member of a declared union",
            Self::Foreign => "bytes from a device, the loader or user mode as anything that is not bound",
            Self::Alias => "one physical object through two virtual addresses",
        }
    }

    /// A fault that goes unreported while the assumption holds.
    pub fn blind_spot(self) -> &'static str {
        match self {
            Self::Zero => "a stray memset to zero over a live object",
            Self::Bytes => "a string or a fill that runs over an integer",
            Self::Sign => "a negative int read as unsigned, or one enum read as another",
            Self::PointerBits => "a pointer stored over an integer",
            Self::VoidPointer => "a void * that is read as a pointer to the wrong type",
            Self::Union => "a read of a union's inactive member",
            Self::Foreign => "a device or a user program that overwrites a whole value",
            Self::Alias => "a self-referential object reached through a second mapping",
        }
    }
}

named!(Assumption, "assumption");

/// A set of assumptions. The default holds all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assumptions(u32);

impl Assumptions {
    /// No assumption at all.
    pub const STRICT: Self = Self(0);

    /// Whether the assumption is made.
    pub fn contains(self, assumption: Assumption) -> bool {
        self.0 & 1 << assumption as u32 != 0
    }

    /// The set with one more assumption.
    #[must_use]
    pub fn with(self, assumption: Assumption) -> Self {
        Self(self.0 | 1 << assumption as u32)
    }

    /// The set with one assumption dropped.
    #[must_use]
    pub fn without(self, assumption: Assumption) -> Self {
        Self(self.0 & !(1 << assumption as u32))
    }

    /// The assumptions in the set.
    pub fn iter(self) -> impl Iterator<Item = Assumption> {
        Assumption::ALL.iter().copied().filter(move |&assumption| self.contains(assumption))
    }
}

impl FromIterator<Assumption> for Assumptions {
    fn from_iter<I: IntoIterator<Item = Assumption>>(assumptions: I) -> Self {
        assumptions.into_iter().fold(Self::STRICT, Self::with)
    }
}

impl Default for Assumptions {
    fn default() -> Self {
        Assumption::ALL.iter().copied().collect()
    }
}
