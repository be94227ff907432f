//! The laws of Definition 1, as a check that any structure can be put through.

use super::structure::byte_list;
use super::{Address, SemanticStructure, Undefined, Value};

/// Sets with more candidates than these are sampled.
const MAX_VALUES: usize = 1024;
const MAX_ADDRESSES: usize = 64;

/// How much of a structure was checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coverage {
    /// The number of values tried, each at every address tried.
    pub values: usize,
    /// The number of addresses tried.
    pub addresses: usize,
    /// Those were all of *V* and all of *A*.
    pub exhaustive: bool,
}

/// A law that a structure breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it all")]
pub enum Violation {
    #[error("it has no values")]
    NoValues,
    #[error("its size is 0")]
    ZeroSize,
    #[error("to_byte({value:#x}) at {address:#x} has length {length}, which is not the size (equation 1)")]
    Length { value: Value, address: Address, length: usize },
    #[error("from_byte is undefined for to_byte({value:#x}) at {address:#x}, because {reason} (equation 2)")]
    Undefined { value: Value, address: Address, reason: Undefined },
    #[error("{value:#x} at {address:#x} is written as {} but read as {decoded:#x} (equation 2)", byte_list(bytes))]
    Inverse { value: Value, address: Address, bytes: Vec<u8>, decoded: Value },
    #[error("protected_bit is defined for both {0:#x} and {1:#x}, but one address is the most (section 4.3.2)")]
    ProtectedBits(Address, Address),
}

/// Checks Definition 1 and the rule for the protected bit: in full for small sets, else on a fixed sample.
///
/// ```
/// use tysem::semantics::{check_laws, structures::Parity};
///
/// assert_eq!(check_laws(&Parity::new(1))?.values, 128);
/// # Ok::<(), tysem::semantics::Violation>(())
/// ```
pub fn check_laws(structure: &dyn SemanticStructure) -> Result<Coverage, Violation> {
    if structure.size() == 0 {
        return Err(Violation::ZeroSize);
    }
    let (values, all_values) = structure.values().sample(MAX_VALUES);
    if values.is_empty() && all_values {
        return Err(Violation::NoValues);
    }
    let (addresses, all_addresses) = structure.addresses().sample(MAX_ADDRESSES);
    let addresses: Vec<_> = addresses.into_iter().filter_map(|address| Address::try_from(address).ok()).collect();

    let mut protected = addresses.iter().filter(|&&address| structure.protected_bit(address).is_some());
    if let (Some(&first), Some(&second)) = (protected.next(), protected.next()) {
        return Err(Violation::ProtectedBits(first, second));
    }
    for &address in &addresses {
        values.iter().try_for_each(|&value| round_trip(structure, value, address))?;
    }
    Ok(Coverage { values: values.len(), addresses: addresses.len(), exhaustive: all_values && all_addresses })
}

fn round_trip(structure: &dyn SemanticStructure, value: Value, address: Address) -> Result<(), Violation> {
    let written = structure.to_byte(value, address);
    if written.bytes.len() != structure.size() {
        return Err(Violation::Length { value, address, length: written.bytes.len() });
    }
    // A dummy bit is stored nowhere, so it cannot come back.
    let bit = written.bit && structure.protected_bit(address).is_some();
    match structure.from_byte(&written.bytes, address, bit) {
        Ok(decoded) if decoded == value => Ok(()),
        Ok(decoded) => Err(Violation::Inverse { value, address, bytes: written.bytes, decoded }),
        Err(reason) => Err(Violation::Undefined { value, address, reason }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::{BitAddress, Representation, Set};

    /// A 16-bit integer with one flaw, chosen by name.
    struct Flawed(&'static str);

    impl SemanticStructure for Flawed {
        fn name(&self) -> String {
            self.0.into()
        }

        fn values(&self) -> Set {
            if self.0 == "empty" { Set::of([]) } else { Set::fitting(2) }
        }

        fn size(&self) -> usize {
            if self.0 == "sizeless" { 0 } else { 2 }
        }

        fn to_byte(&self, value: Value, _: Address) -> Representation {
            Representation::little_endian(value, if self.0 == "short" && value < 256 { 1 } else { 2 })
        }

        fn from_byte(&self, bytes: &[u8], _: Address, _: bool) -> Result<Value, Undefined> {
            match (self.0, Representation::value_of(bytes)) {
                ("picky", 0xffff) => Err(Undefined::because("it is all ones")),
                ("lossy", value) => Ok(value & 0x7fff),
                (_, value) => Ok(value),
            }
        }

        fn protected_bit(&self, address: Address) -> Option<BitAddress> {
            (self.0 == "greedy").then(|| BitAddress::first_of(address))
        }
    }

    #[test]
    fn each_law_is_enforced() {
        let violation = |flaw| check_laws(&Flawed(flaw)).unwrap_err();
        assert_eq!(violation("empty"), Violation::NoValues);
        assert_eq!(violation("sizeless"), Violation::ZeroSize);
        assert_eq!(violation("short"), Violation::Length { value: 0, address: 0, length: 1 });
        assert!(matches!(violation("picky"), Violation::Undefined { value: 0xffff, .. }));
        assert!(matches!(violation("lossy"), Violation::Inverse { value: 0x8000.., .. }));
        assert_eq!(violation("greedy"), Violation::ProtectedBits(0, 1));
    }

    #[test]
    fn a_sampled_check_says_so() {
        let coverage = check_laws(&Flawed("sound")).unwrap();
        assert!(!coverage.exhaustive && coverage.values > MAX_VALUES / 2);
    }
}
