//! Structures described without code: the compiler's encoding, undefined for what breaks a constraint.

use std::sync::Arc;

use crate::semantics::set::largest;
use crate::semantics::{
    Address, NameError, Representation, Scalar, SemanticStructure, Set, Structure, Undefined, Value,
};

/// What the values of a scalar must be like.
///
/// `ranges`, `values` and `enumerators` add up to the allowed values, and allow all if none of them is given.
/// A negative number stands for its two's complement.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Constraints {
    /// Allowed ranges, with both ends included.
    pub ranges: Vec<(i64, i64)>,
    /// Allowed values.
    pub values: Vec<i64>,
    /// Allows the enumerators of the target's type.
    pub enumerators: bool,
    /// The value is a multiple of this, as a pointer to an aligned object is.
    pub alignment: Option<u64>,
    /// The scalar itself lies at a multiple of this.
    pub address_alignment: Option<u64>,
    /// These bits are zero.
    pub reserved_bits: u64,
}

impl Constraints {
    /// The structure for scalars of `size` bytes that are not enumerations.
    pub fn with_size(&self, size: usize) -> Result<Structure, NameError> {
        self.for_scalar(&Scalar { size, enumerators: Vec::new() })
    }

    pub(crate) fn for_scalar(&self, scalar: &Scalar) -> Result<Structure, NameError> {
        let size = scalar.size;
        if !(1..=size_of::<Value>()).contains(&size) {
            return Err(NameError(format!("constraints take scalars of 1 to 8 bytes, not {size}")));
        }
        if self.alignment == Some(0) || self.address_alignment == Some(0) {
            return Err(NameError("an alignment must be at least 1".into()));
        }
        if self.reserved_bits > largest(size) {
            return Err(NameError(format!("the bits {:#x} do not fit a scalar of size {size}", self.reserved_bits)));
        }
        if self.enumerators && scalar.enumerators.is_empty() {
            return Err(NameError("`enumerators` needs a target whose type is an enumeration".into()));
        }
        let enumerators = if self.enumerators { &scalar.enumerators[..] } else { &[] };
        let mut spans = self.ranges.clone();
        spans.extend(self.values.iter().chain(enumerators.iter().map(|(_, value)| value)).map(|&v| (v, v)));

        let mut choices: Vec<_> = self.ranges.iter().map(|(low, high)| format!("{low} to {high}")).collect();
        choices.extend(self.values.iter().map(i64::to_string));
        choices.extend(enumerators.iter().map(|(name, _)| name.clone()));
        Ok(Arc::new(Declared {
            size,
            allowed: if spans.is_empty() { Set::fitting(size) } else { bit_patterns(&spans, size)? },
            choices: choices.join(", "),
            alignment: self.alignment.unwrap_or(1),
            address_alignment: self.address_alignment.unwrap_or(1),
            reserved_bits: self.reserved_bits,
        }))
    }
}

/// The bits that the compiler stores for the numbers in `spans`, signed or not.
fn bit_patterns(spans: &[(i64, i64)], size: usize) -> Result<Set, NameError> {
    let mask = largest(size);
    let representable = -i128::from(mask / 2) - 1..=i128::from(mask);
    let mut ranges = Vec::new();
    for &(low, high) in spans {
        if low > high {
            return Err(NameError(format!("the range from {low} to {high} is empty")));
        }
        if let Some(end) = [low, high].into_iter().find(|&end| !representable.contains(&end.into())) {
            return Err(NameError(format!("{end} does not fit a scalar of size {size}")));
        }
        let (first, last) = (low as u64 & mask, high as u64 & mask);
        if low < 0 && high >= 0 {
            ranges.extend([first..=mask, 0..=last]);
        } else {
            ranges.push(first..=last);
        }
    }
    Ok(Set::ranges(ranges))
}

#[derive(Clone)]
struct Declared {
    size: usize,
    allowed: Set,
    /// The allowed values as the user wrote them.
    choices: String,
    alignment: u64,
    address_alignment: u64,
    reserved_bits: u64,
}

impl SemanticStructure for Declared {
    fn name(&self) -> String {
        "declared".into()
    }

    fn values(&self) -> Set {
        let reserved = self.reserved_bits;
        self.allowed.clone().multiples_of(self.alignment).such_that(move |value| value & reserved == 0)
    }

    fn addresses(&self) -> Set {
        Set::fitting(size_of::<Address>()).multiples_of(self.address_alignment)
    }

    fn size(&self) -> usize {
        self.size
    }

    fn to_byte(&self, value: Value, _: Address) -> Representation {
        Representation::little_endian(value, self.size)
    }

    fn from_byte(&self, bytes: &[u8], _: Address, _: bool) -> Result<Value, Undefined> {
        let value = Representation::value_of(bytes);
        Err(Undefined::because(if !self.allowed.contains(value) {
            format!("{value} ({value:#x}) is not among {}", self.choices)
        } else if !value.is_multiple_of(self.alignment) {
            format!("{value:#x} is not a multiple of {}", self.alignment)
        } else if value & self.reserved_bits != 0 {
            format!("{value:#x} has the reserved bits {:#x} set", value & self.reserved_bits)
        } else {
            return Ok(value);
        }))
    }
}
