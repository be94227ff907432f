//! The three structures for `bool` of section 2.

use crate::semantics::structure::byte_list;
use crate::semantics::{Address, Representation, SemanticStructure, Set, Undefined, Value};

/// A structure for `bool`, whose values are 0 (false) and 1 (true).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bool {
    name: &'static str,
    false_byte: u8,
    true_byte: u8,
    /// Every other byte is true as well.
    total: bool,
}

impl Bool {
    /// What gcc does: 0x00 is false and every other byte is true. It is total, so it detects nothing.
    pub const GCC: Self = Self { name: "bool-gcc", false_byte: 0, true_byte: 1, total: true };
    /// 0x00 is false, 0x01 is true, and every other byte is undefined.
    pub const ZERO_ONE: Self = Self { name: "bool-0-1", total: false, ..Self::GCC };
    /// 0x02 is true, 0x03 is false, and every other byte is undefined.
    pub const TWO_THREE: Self = Self { name: "bool-2-3", false_byte: 3, true_byte: 2, total: false };
}

impl SemanticStructure for Bool {
    fn name(&self) -> String {
        self.name.into()
    }

    fn values(&self) -> Set {
        Set::range(0..=1)
    }

    fn size(&self) -> usize {
        1
    }

    fn to_byte(&self, value: Value, _: Address) -> Representation {
        vec![if value == 0 { self.false_byte } else { self.true_byte }].into()
    }

    fn from_byte(&self, bytes: &[u8], _: Address, _: bool) -> Result<Value, Undefined> {
        match *bytes {
            [byte] if byte == self.false_byte => Ok(0),
            [byte] if byte == self.true_byte || self.total => Ok(1),
            _ => Err(Undefined::because(format!(
                "{} is neither {} (false) nor {} (true)",
                byte_list(bytes),
                byte_list(&[self.false_byte]),
                byte_list(&[self.true_byte])
            ))),
        }
    }
}
