//! Two structures for integers: the compiler's, and the one with a parity bit of section 1.

use crate::semantics::set::largest;
use crate::semantics::structure::byte_list;
use crate::semantics::{Address, Representation, SemanticStructure, Set, Undefined, Value};

/// The encoding of the i386. It is undefined only for what is not among its values.
#[derive(Clone)]
pub struct LittleEndian {
    size: usize,
    values: Set,
    addresses: Set,
}

impl LittleEndian {
    /// The total structure: every list of `size` bytes is a value, so it detects nothing.
    pub fn new(size: usize) -> Self {
        Self { size, values: Set::fitting(size), addresses: Set::fitting(size_of::<Address>()) }
    }

    /// The structure with fewer values, which makes it partial.
    #[must_use]
    pub fn with_values(self, values: Set) -> Self {
        Self { values, ..self }
    }

    /// The structure with an alignment requirement.
    #[must_use]
    pub fn with_addresses(self, addresses: Set) -> Self {
        Self { addresses, ..self }
    }
}

impl SemanticStructure for LittleEndian {
    fn name(&self) -> String {
        "little-endian".into()
    }

    fn values(&self) -> Set {
        self.values.clone()
    }

    fn addresses(&self) -> Set {
        self.addresses.clone()
    }

    fn size(&self) -> usize {
        self.size
    }

    fn to_byte(&self, value: Value, _: Address) -> Representation {
        Representation::little_endian(value, self.size)
    }

    fn from_byte(&self, bytes: &[u8], _: Address, _: bool) -> Result<Value, Undefined> {
        let value = Representation::value_of(bytes);
        if self.values.contains(value) {
            Ok(value)
        } else {
            Err(Undefined::because(format!("{} encodes no value", byte_list(bytes))))
        }
    }
}

/// Little-endian, with the top bit given up to make the number of one-bits odd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parity {
    size: usize,
}

impl Parity {
    /// The structure for integers of `size` bytes, from 1 to 8.
    pub fn new(size: usize) -> Self {
        Self { size }
    }

    fn value_bits(self) -> Value {
        largest(self.size) >> 1
    }
}

impl SemanticStructure for Parity {
    fn name(&self) -> String {
        "parity".into()
    }

    fn values(&self) -> Set {
        Set::range(0..=self.value_bits())
    }

    fn size(&self) -> usize {
        self.size
    }

    fn to_byte(&self, value: Value, _: Address) -> Representation {
        let parity = if value.count_ones().is_multiple_of(2) { self.value_bits() + 1 } else { 0 };
        Representation::little_endian(value | parity, self.size)
    }

    fn from_byte(&self, bytes: &[u8], _: Address, _: bool) -> Result<Value, Undefined> {
        let bits = Representation::value_of(bytes);
        if bits.count_ones().is_multiple_of(2) {
            return Err(Undefined::because(format!("the parity of {} is even", byte_list(bytes))));
        }
        Ok(bits & self.value_bits())
    }
}
