//! Definition 1: a semantic structure, with the address of section 4.2 and the protected bit of section 4.3.

use std::fmt;
use std::sync::Arc;

use super::Set;

/// A value of a scalar type, named by the bits that the compiler stores for it, without sign extension.
pub type Value = u64;

/// The address of a byte. In a run it is the guest's virtual address.
pub type Address = u32;

/// The address of a bit: eight times its byte's address, plus its place in the byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BitAddress(pub u64);

impl BitAddress {
    /// The lowest bit of the byte at `address`.
    pub fn first_of(address: Address) -> Self {
        Self(u64::from(address) * 8)
    }
}

/// An object representation: what `to_byte` makes of a value.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Representation {
    /// The byte list.
    pub bytes: Vec<u8>,
    /// The additional bit. It is a dummy where `protected_bit` is undefined.
    pub bit: bool,
}

impl Representation {
    /// The compiler's representation of a scalar of `size` bytes.
    pub fn little_endian(value: Value, size: usize) -> Self {
        value.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size).collect::<Vec<_>>().into()
    }

    /// The value that the compiler reads from `bytes`. Only the first eight count.
    pub fn value_of(bytes: &[u8]) -> Value {
        bytes.iter().rev().fold(0, |value, &byte| value << 8 | Value::from(byte))
    }
}

impl From<Vec<u8>> for Representation {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, bit: false }
    }
}

/// Why `from_byte` is undefined for a byte list.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Undefined(String);

impl Undefined {
    /// The reason completes the sentence "from_byte is undefined, because …".
    pub fn because(reason: impl Into<String>) -> Self {
        Self(reason.into())
    }
}

/// One way to keep the values of a type in memory: *s* = (*V*, *A*, *size*, *to_byte*, *from_byte*).
///
/// A plain structure ignores the address and the bit. An address-dependent one ignores the bit.
pub trait SemanticStructure: Send + Sync {
    /// The name that findings and tables show.
    fn name(&self) -> String;

    /// *V*, which is not empty.
    fn values(&self) -> Set;

    /// *A*: the addresses at which an object may lie.
    fn addresses(&self) -> Set {
        Set::fitting(size_of::<Address>())
    }

    /// The positive length of every object representation.
    fn size(&self) -> usize;

    /// Encodes a value of *V* for an address of *A*.
    fn to_byte(&self, value: Value, address: Address) -> Representation;

    /// Decodes `size` bytes found at an address of *A*. Where this is undefined, the semantics is stuck.
    #[allow(clippy::wrong_self_convention, reason = "the paper's name")]
    fn from_byte(&self, bytes: &[u8], address: Address, bit: bool) -> Result<Value, Undefined>;

    /// Where the additional bit of an object at `address` lies. It is defined for at most one address.
    fn protected_bit(&self, address: Address) -> Option<BitAddress> {
        let _ = address;
        None
    }
}

/// A shared handle to any structure.
pub type Structure = Arc<dyn SemanticStructure>;

impl fmt::Debug for dyn SemanticStructure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name())
    }
}

/// Shows a byte list as the paper does: `[0x02, 0x00]`.
pub(crate) fn byte_list(bytes: &[u8]) -> String {
    format!("[{}]", bytes.iter().map(|byte| format!("{byte:#04x}")).collect::<Vec<_>>().join(", "))
}
