//! An address-dependent structure (section 4.2).

use super::equivalent_to_base;
use crate::semantics::structure::byte_list;
use crate::semantics::{Address, Representation, SemanticStructure, Structure, Undefined, Value};

/// A structure whose bytes are XORed with some bits of their address.
///
/// Over [`Parity`](super::Parity) it detects a copy between addresses that differ in an odd number of those bits.
/// So for any two addresses, some key detects a copy from one to the other.
#[derive(Clone, Debug)]
pub struct AddressKeyed {
    base: Structure,
    key: Address,
}

impl AddressKeyed {
    /// Mixes the address bits that are set in `key` into the encoding of `base`.
    pub fn new(base: Structure, key: Address) -> Self {
        Self { base, key }
    }

    /// Its own inverse. A short list takes the address's bytes in turn, so that no bit of the key is lost.
    fn mix(&self, bytes: &[u8], address: Address) -> Vec<u8> {
        let mut mixed = bytes.to_vec();
        for (index, key) in (0..bytes.len()).cycle().zip((address & self.key).to_le_bytes()) {
            mixed[index] ^= key;
        }
        mixed
    }
}

impl SemanticStructure for AddressKeyed {
    equivalent_to_base!();

    fn name(&self) -> String {
        format!("address-keyed:{:#x}", self.key)
    }

    fn to_byte(&self, value: Value, address: Address) -> Representation {
        self.mix(&self.base.to_byte(value, address).bytes, address).into()
    }

    fn from_byte(&self, bytes: &[u8], address: Address, bit: bool) -> Result<Value, Undefined> {
        self.base.from_byte(&self.mix(bytes, address), address, bit).map_err(|reason| {
            Undefined::because(format!("once the key of {address:#x} is taken out of {}, {reason}", byte_list(bytes)))
        })
    }
}
