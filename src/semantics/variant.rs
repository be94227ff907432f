//! The three variants of underspecified data-type semantics (sections 4.1 to 4.3).

use super::name::named;

/// What an encoding may depend on. Each variant detects all that the one before it does.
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

impl Variant {
    /// The variants from the weakest to the strongest.
    pub const ALL: &[Self] = &[Self::Plain, Self::Address, Self::Protected];

    /// The name that `--semantics` takes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Address => "address",
            Self::Protected => "protected",
        }
    }

    /// What the variant detects, in a few words.
    pub fn detects(self) -> &'static str {
        match self {
            Self::Plain => "classes 1 to 4",
            Self::Address => "also a copy at another address, and a virtual alias",
            Self::Protected => "also old bytes restored to the same address",
        }
    }
}

named!(Variant, "semantics");
