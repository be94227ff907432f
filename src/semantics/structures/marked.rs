//! The structures sᵃᵥ of section 4.3, each of which protects one value at one address.

use std::sync::Arc;

use super::equivalent_to_base;
use crate::semantics::{Address, BitAddress, Family, Representation, SemanticStructure, Structure, Undefined, Value};

/// sᵃᵥ: one bit, the mark, is 1 exactly for the value *v* at the address *a*.
#[derive(Clone, Debug)]
pub struct Marked {
    base: Structure,
    address: Address,
    value: Value,
    /// Where the mark lies, unless it is the first bit of the byte list.
    external: Option<BitAddress>,
}

impl Marked {
    /// Section 4.3.1: the mark is the first bit of the byte list, followed by the bits of `base`, which must
    /// leave its last bit clear. Nothing keeps a copy from taking this mark along.
    pub fn in_first_bit(base: Structure, address: Address, value: Value) -> Self {
        Self { base, address, value, external: None }
    }

    /// Section 4.3.2: the mark is the protected bit, at `place`.
    pub fn in_protected_bit(base: Structure, address: Address, value: Value, place: BitAddress) -> Self {
        Self { base, address, value, external: Some(place) }
    }

    /// { sᵃᵥ | *a* ∈ `addresses`, *v* ∈ *V* }, with the protected bit at `place`.
    pub fn family(base: &Structure, addresses: impl IntoIterator<Item = Address>, place: BitAddress) -> Family {
        let values: Vec<_> = base.values().iter().collect();
        let pairs = addresses.into_iter().flat_map(|address| values.iter().map(move |&value| (address, value)));
        pairs.map(|(a, v)| Arc::new(Self::in_protected_bit(Arc::clone(base), a, v, place)) as Structure).collect()
    }

    fn mark(&self, value: Value, address: Address) -> bool {
        (value, address) == (self.value, self.address)
    }

    fn checked(&self, value: Value, address: Address, mark: bool) -> Result<Value, Undefined> {
        if mark == self.mark(value, address) {
            return Ok(value);
        }
        let bit = if self.external.is_some() { "protected" } else { "first" };
        Err(Undefined::because(format!(
            "the bytes encode {value:#x} and the {bit} bit is {}, but a typed write sets it exactly for {:#x} at {:#x}",
            u8::from(mark),
            self.value,
            self.address
        )))
    }
}

impl SemanticStructure for Marked {
    equivalent_to_base!();

    fn name(&self) -> String {
        let kind = if self.external.is_some() { "protect" } else { "mark" };
        format!("{kind}:{:#x}@{:#x}", self.value, self.address)
    }

    fn to_byte(&self, value: Value, address: Address) -> Representation {
        let (bytes, bit) = (self.base.to_byte(value, address).bytes, self.mark(value, address));
        match self.external {
            Some(_) => Representation { bytes, bit },
            None => {
                Representation::little_endian(Representation::value_of(&bytes) << 1 | Value::from(bit), self.size())
            }
        }
    }

    fn from_byte(&self, bytes: &[u8], address: Address, bit: bool) -> Result<Value, Undefined> {
        if self.external.is_some() {
            // Elsewhere the bit is a dummy, which must not count.
            return self.checked(self.base.from_byte(bytes, address, false)?, address, bit && address == self.address);
        }
        let bits = Representation::value_of(bytes);
        let rest = Representation::little_endian(bits >> 1, self.size()).bytes;
        self.checked(self.base.from_byte(&rest, address, false)?, address, bits & 1 == 1)
    }

    fn protected_bit(&self, address: Address) -> Option<BitAddress> {
        self.external.filter(|_| address == self.address)
    }
}
