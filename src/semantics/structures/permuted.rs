//! The permutation Π of section 5, and the closure of a structure under it.

use std::sync::Arc;

use super::equivalent_to_base;
use crate::semantics::set::largest;
use crate::semantics::structure::byte_list;
use crate::semantics::{Address, Family, Representation, SemanticStructure, Structure, Undefined, Value};

/// A structure in which two byte lists have changed places, so that it is undefined for a chosen one.
#[derive(Clone, Debug)]
pub struct Permuted {
    base: Structure,
    undefined: Vec<u8>,
    rejected: Vec<u8>,
    only_at: Option<Address>,
}

impl Permuted {
    /// Exchanges `undefined`, a list that `base` cannot decode, with `rejected`.
    pub fn new(base: Structure, undefined: &[u8], rejected: &[u8]) -> Self {
        Self { base, undefined: undefined.to_vec(), rejected: rejected.to_vec(), only_at: None }
    }

    /// Exchanges them at one address only, which makes the structure address-dependent.
    #[must_use]
    pub fn only_at(self, address: Address) -> Self {
        Self { only_at: Some(address), ..self }
    }

    /// The closure of `base` under permutation of `undefined`: for every byte list, a member that rejects it.
    ///
    /// There are 256 members for each byte of the size, multiplied, so this is for sizes of one or two.
    pub fn closure(base: &Structure, undefined: &[u8]) -> Family {
        let lists = (0..=largest(base.size())).map(|bits| Representation::little_endian(bits, base.size()).bytes);
        lists.map(|list| Arc::new(Self::new(Arc::clone(base), undefined, &list)) as Structure).collect()
    }

    fn applies_at(&self, address: Address) -> bool {
        self.only_at.is_none_or(|only| only == address)
    }

    fn permute<'a>(&'a self, bytes: &'a [u8], address: Address) -> &'a [u8] {
        match bytes {
            _ if !self.applies_at(address) => bytes,
            _ if bytes == self.undefined => &self.rejected,
            _ if bytes == self.rejected => &self.undefined,
            _ => bytes,
        }
    }
}

impl SemanticStructure for Permuted {
    equivalent_to_base!();

    fn name(&self) -> String {
        let place = self.only_at.map(|address| format!("@{address:#x}")).unwrap_or_default();
        format!("reject:{:#x}{place}", Representation::value_of(&self.rejected))
    }

    fn to_byte(&self, value: Value, address: Address) -> Representation {
        self.permute(&self.base.to_byte(value, address).bytes, address).to_vec().into()
    }

    fn from_byte(&self, bytes: &[u8], address: Address, bit: bool) -> Result<Value, Undefined> {
        self.base.from_byte(self.permute(bytes, address), address, bit).map_err(|_| {
            let place = self.only_at.map(|_| format!(" at {address:#x}")).unwrap_or_default();
            Undefined::because(format!("no value is encoded as {}{place}", byte_list(bytes)))
        })
    }
}
