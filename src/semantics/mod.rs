//! The paper: semantic structures, families, assumptions and lemmas. It knows no emulator and no DWARF.

mod assumption;

pub use assumption::{Assumption, Assumptions};

/// The three variants of underspecified data-type semantics (sections 4.1 to 4.3 of the paper).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Variant {
    /// An encoding depends on the value alone.
    Plain,
    /// An encoding may also depend on the address.
    Address,
    /// An encoding may also use one protected bit.
    #[default]
    Protected,
}

/// The paper's five classes of type errors (section 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    /// Unspecified memory contents.
    Unspecified = 1,
    /// Constant byte values.
    Constant = 2,
    /// The object representation of a different type.
    OtherType = 3,
    /// Parts of valid object representations.
    Pieces = 4,
    /// A bitwise copy of an object that is not trivially copyable.
    BitwiseCopy = 5,
}
