//! Section 4.3.2: the one additional bit of a program, and where the memory model keeps it.

use std::ops::Range;

use super::{Address, BitAddress, SemanticStructure, Undefined};

/// Finds room for the additional bit, and lets at most one type use it, at one address.
#[derive(Clone, Debug)]
pub struct HiddenBit {
    /// *AF*. Its first bit is the constant *r*.
    free: Range<BitAddress>,
    /// The type and the address that use the bit.
    owner: Option<(usize, Address)>,
}

impl HiddenBit {
    /// `free` is *AF*: bits that the program does not use.
    pub fn new(free: Range<BitAddress>) -> Self {
        Self { free, owner: None }
    }

    /// Where the additional bit of an object really lies, if the object has one.
    ///
    /// That is the place which its structure names if this is free, and otherwise *r*, which is swapped with it.
    /// `ty` is any number that tells the object's type from the others.
    pub fn locate(
        &mut self,
        ty: usize,
        structure: &dyn SemanticStructure,
        address: Address,
    ) -> Result<Option<BitAddress>, Undefined> {
        let Some(place) = structure.protected_bit(address) else { return Ok(None) };
        let owner = *self.owner.get_or_insert((ty, address));
        if owner != (ty, address) {
            return Err(Undefined::because(format!("the one protected bit belongs to an object at {:#x}", owner.1)));
        }
        if self.free.is_empty() {
            return Err(Undefined::because("no bit is free to be the protected one"));
        }
        Ok(Some(if self.free.contains(&place) { place } else { self.free.start }))
    }
}
