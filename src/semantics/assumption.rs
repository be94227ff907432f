//! The paper's "additional assumptions": each shrinks 𝕊ᵀ so that a habit of real code passes.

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

/// A set of assumptions. The default holds all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assumptions(u32);

impl Assumptions {
    /// No assumption at all.
    pub const STRICT: Self = Self(0);

    pub fn contains(self, assumption: Assumption) -> bool {
        self.0 & 1 << assumption as u32 != 0
    }

    #[must_use]
    pub fn with(self, assumption: Assumption) -> Self {
        Self(self.0 | 1 << assumption as u32)
    }

    #[must_use]
    pub fn without(self, assumption: Assumption) -> Self {
        Self(self.0 & !(1 << assumption as u32))
    }
}

impl Default for Assumptions {
    fn default() -> Self {
        Self((1 << (Assumption::Alias as u32 + 1)) - 1)
    }
}
