//! The five classes of type errors (section 3).

use std::fmt;

/// A class of memory modifications that make a later read incorrectly typed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(into = "u8", try_from = "u8")]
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

impl Class {
    /// The classes in the paper's order, from the easiest to detect to the hardest.
    pub const ALL: &[Self] = &[Self::Unspecified, Self::Constant, Self::OtherType, Self::Pieces, Self::BitwiseCopy];

    /// The paper's number for the class, from 1 to 5.
    pub fn number(self) -> u8 {
        self as u8
    }

    /// The paper's heading for the class.
    pub fn title(self) -> &'static str {
        match self {
            Self::Unspecified => "unspecified memory contents",
            Self::Constant => "constant byte values",
            Self::OtherType => "object representation of a different type",
            Self::Pieces => "parts of valid object representations",
            Self::BitwiseCopy => "bitwise copy of valid object representations",
        }
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "class {}", self.number())
    }
}

impl From<Class> for u8 {
    fn from(class: Class) -> Self {
        class.number()
    }
}

impl TryFrom<u8> for Class {
    type Error = super::NameError;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        let class = Self::ALL.iter().copied().find(|class| class.number() == number);
        class.ok_or_else(|| super::NameError(format!("there is no class {number}; the classes are 1 to 5")))
    }
}
