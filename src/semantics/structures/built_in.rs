//! The structures that a configuration or a flag can name.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::{AddressKeyed, Bool, LittleEndian, Marked, Parity, Permuted};
use crate::semantics::set::largest;
use crate::semantics::{Address, BitAddress, NameError, Representation, SemanticStructure, Set, Structure, Value};

/// Cut to size, this is the value that a `reject` structure gives up, to have an undefined byte list to move.
const SPARE: Value = 0x9e37_79b9_7f4a_7c9d;

/// A structure that ships with tysem, for whatever size its target has.
///
/// ```
/// use tysem::semantics::structures::BuiltIn;
///
/// let structure = "reject:0x2a".parse::<BuiltIn>()?.with_size(2)?;
/// assert!(structure.from_byte(&[0x2a, 0], 0, false).is_err());
/// # Ok::<(), tysem::semantics::NameError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub enum BuiltIn {
    /// `bool-gcc`, `bool-0-1` or `bool-2-3`.
    Bool(Bool),
    /// `little-endian`.
    LittleEndian,
    /// `parity`.
    Parity,
    /// `address-keyed[:KEY]`, over `parity`.
    AddressKeyed(Address),
    /// `reject:BITS[@ADDRESS]`: little-endian, permuted so that it is undefined for the byte list of `BITS`.
    Reject(Value, Option<Address>),
    /// `protect:VALUE@ADDRESS`: sᵃᵥ over little-endian, with the protected bit.
    Protect(Value, Address),
}

impl BuiltIn {
    /// The forms of the names.
    pub const NAMES: &[&str] = &[
        "bool-gcc",
        "bool-0-1",
        "bool-2-3",
        "little-endian",
        "parity",
        "address-keyed[:KEY]",
        "reject:BITS[@ADDRESS]",
        "protect:VALUE@ADDRESS",
    ];

    /// The structure for scalars of `size` bytes. Those for `bool` always have size 1.
    pub fn with_size(self, size: usize) -> Result<Structure, NameError> {
        if !(1..=size_of::<Value>()).contains(&size) {
            return Err(NameError(format!("structure `{self}` takes scalars of 1 to 8 bytes, not {size}")));
        }
        let bytes = |bits| Representation::little_endian(bits, size).bytes;
        Ok(match self {
            Self::Reject(bits, _) | Self::Protect(bits, _) if bits > largest(size) => {
                return Err(NameError(format!("structure `{self}` does not fit a scalar of size {size}")));
            }
            Self::Bool(structure) => Arc::new(structure),
            Self::LittleEndian => Arc::new(LittleEndian::new(size)),
            Self::Parity => Arc::new(Parity::new(size)),
            Self::AddressKeyed(key) => Arc::new(AddressKeyed::new(Arc::new(Parity::new(size)), key)),
            Self::Reject(bits, address) => {
                let spare = SPARE & largest(size);
                // Part of one list over the other must not decode either.
                let is_mixed = move |value: Value| {
                    let mut places = (value ^ spare).to_le_bytes().into_iter().zip((value ^ bits).to_le_bytes());
                    value == spare || value != bits && places.all(|(a, b)| a == 0 || b == 0)
                };
                let base = LittleEndian::new(size).with_values(Set::fitting(size).such_that(move |v| !is_mixed(v)));
                let permuted = Permuted::new(Arc::new(base), &bytes(spare), &bytes(bits));
                Arc::new(address.into_iter().fold(permuted, Permuted::only_at))
            }
            // The bit after the object is most likely in use, and then the memory model swaps it with a free one.
            Self::Protect(value, address) => {
                let place = BitAddress::first_of(address.wrapping_add(size as Address));
                Arc::new(Marked::in_protected_bit(Arc::new(LittleEndian::new(size)), address, value, place))
            }
        })
    }

    fn parse(name: &str) -> Option<Self> {
        let address = |text| Address::try_from(number(text)?).ok();
        let Some((kind, arguments)) = name.split_once(':') else {
            let booleans = [Bool::GCC, Bool::ZERO_ONE, Bool::TWO_THREE].map(Self::Bool);
            return match name {
                "little-endian" => Some(Self::LittleEndian),
                "parity" => Some(Self::Parity),
                "address-keyed" => Some(Self::AddressKeyed(Address::MAX)),
                _ => booleans.into_iter().find(|each| each.to_string() == name),
            };
        };
        match (kind, arguments.split_once('@')) {
            ("address-keyed", None) => Some(Self::AddressKeyed(address(arguments)?)),
            ("reject", None) => Some(Self::Reject(number(arguments)?, None)),
            ("reject", Some((bits, at))) => Some(Self::Reject(number(bits)?, Some(address(at)?))),
            ("protect", Some((value, at))) => Some(Self::Protect(number(value)?, address(at)?)),
            _ => None,
        }
    }
}

fn number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

impl FromStr for BuiltIn {
    type Err = NameError;

    fn from_str(name: &str) -> Result<Self, NameError> {
        Self::parse(name).ok_or_else(|| NameError::unknown("structure", name, Self::NAMES))
    }
}

impl TryFrom<String> for BuiltIn {
    type Error = NameError;

    fn try_from(name: String) -> Result<Self, NameError> {
        name.parse()
    }
}

impl fmt::Display for BuiltIn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(structure) => f.write_str(&structure.name()),
            Self::LittleEndian => f.write_str("little-endian"),
            Self::Parity => f.write_str("parity"),
            Self::AddressKeyed(key) => write!(f, "address-keyed:{key:#x}"),
            Self::Reject(bits, None) => write!(f, "reject:{bits:#x}"),
            Self::Reject(bits, Some(address)) => write!(f, "reject:{bits:#x}@{address:#x}"),
            Self::Protect(value, address) => write!(f, "protect:{value:#x}@{address:#x}"),
        }
    }
}
