//! Type sensitivity (Definition 2) and the lemmas of section 5, decided by enumeration on a small memory.
//!
//! ```
//! use tysem::semantics::sensitivity::{Lemma, Model};
//! use tysem::semantics::{Family, structures::Bool};
//!
//! let model = Model::new(Family::new().with(Bool::ZERO_ONE))?;
//! assert!(model.unmet(Lemma::UnspecifiedMemory).is_none());
//! assert!(model.unmet(Lemma::ConstantBytes).is_some());
//! # Ok::<(), tysem::semantics::NameError>(())
//! ```

mod cost;
mod lemmas;
mod modification;
mod monotonicity;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

pub use cost::Restriction;
pub use lemmas::Lemma;
pub use modification::{Counterexample, Modification};
pub use monotonicity::larger_family_detects_less;

use super::structures::{AddressKeyed, Bool, LittleEndian, Marked, Permuted};
use super::{Address, BitAddress, Family, NameError, SemanticStructure, Set, Structure, Value, Variant};

/// The number of bytes that the model's programs use.
pub const USED: u32 = 4;

/// The number of bytes with the free ones, and so the distance between two aliases.
const LEN: u32 = 8;

/// Every byte list of a member's size may have to be tried.
const MAX_SIZE: usize = 2;

/// The programs write at most this many different values.
const MAX_VALUES: usize = 3;

/// A family 𝕊ᵀ on a memory of four bytes, beside two other types: U1 of T's size, and the wider U2.
#[derive(Clone, Debug)]
pub struct Model {
    family: Family,
    others: [Structure; 2],
    /// Values that every member can represent (section 2.1).
    values: Vec<Value>,
    /// Two virtual addresses of one byte are the same to a structure.
    physical: bool,
}

impl Model {
    /// The model for a family whose members have size 1 or 2, and have a value in common.
    pub fn new(family: Family) -> Result<Self, NameError> {
        let size = family.members().first().ok_or_else(|| NameError("the family has no member".into()))?.size();
        if let Some(member) = family.members().iter().find(|member| !(1..=MAX_SIZE).contains(&member.size())) {
            let (name, size) = (member.name(), member.size());
            return Err(NameError(format!("`{name}` has size {size}; enumeration takes sizes 1 and {MAX_SIZE}")));
        }
        let sets: Vec<_> = family.members().iter().map(|member| member.values()).collect();
        let common = |value: &Value| sets.iter().all(|set| set.contains(*value));
        let values: Vec<_> = Set::fitting(MAX_SIZE).iter().filter(common).take(MAX_VALUES).collect();
        if values.is_empty() {
            return Err(NameError("the members have no value in common".into()));
        }
        Ok(Self::with_values(family, size, values))
    }

    /// The model for a one-byte `unsigned` under a variant. Its programs need only the values 0 and 1.
    ///
    /// The plain family is the compiler's structure and the permutation closure of a partial one. The
    /// address-dependent family adds each of those keyed by address, and the protected family adds the sᵃᵥ.
    pub fn of_variant(variant: Variant) -> Self {
        const UNDEFINED: [u8; 1] = [0x80];
        let values = vec![0, 1];
        let partial: Structure = Arc::new(Bool::ZERO_ONE);
        let mut family = Permuted::closure(&partial, &UNDEFINED).with(LittleEndian::new(1));
        if variant >= Variant::Address {
            let key = |base: &Structure| Arc::new(AddressKeyed::new(Arc::clone(base), Address::MAX)) as Structure;
            family = family.clone().union(family.members().iter().map(key).collect());
        }
        if variant >= Variant::Protected {
            let places = || (0..USED).flat_map(|address| values.iter().map(move |&value| (address, value)));
            let mark = |base: &Structure, (a, v)| {
                Arc::new(Marked::in_protected_bit(Arc::clone(base), a, v, BitAddress::first_of(0))) as Structure
            };
            let marked = family.members().iter().flat_map(|base| places().map(move |place| mark(base, place)));
            family = family.clone().union(marked.collect());
        }
        Self::with_values(family, 1, values)
    }

    fn with_values(family: Family, size: usize, values: Vec<Value>) -> Self {
        // These overlap the compiler's encodings of T's values, which is the hard case.
        let other = |size| Arc::new(LittleEndian::new(size).with_values(Set::of([0, 1, 2, 0x80]))) as Structure;
        Self { family, others: [other(size), other(size + 1)], values, physical: false }
    }

    /// 𝕊ᵀ.
    pub fn family(&self) -> &Family {
        &self.family
    }

    /// Whether an address is visible to some member.
    pub fn visible(&self, address: Address) -> bool {
        self.family.members().iter().any(|member| visible_to(member.as_ref(), address))
    }

    /// Each range of the memory that an object of type T may occupy under some member.
    fn objects(&self) -> Vec<Range<Address>> {
        let mut objects: Vec<_> = self.family.members().iter().flat_map(|member| objects_of(member.as_ref())).collect();
        objects.sort_by_key(|object| (object.start, object.end));
        objects.dedup();
        objects
    }
}

/// The ranges of the small memory that a structure may read.
fn objects_of(structure: &dyn SemanticStructure) -> impl Iterator<Item = Range<Address>> + use<> {
    let (addresses, size) = (structure.addresses(), structure.size() as Address);
    let objects = (0..USED).map(move |start| start..start.saturating_add(size));
    objects.filter(move |object| object.end <= USED && addresses.contains(object.start.into()))
}

/// Whether a structure might read the byte at an address of the small memory (figure 2).
pub fn visible_to(structure: &dyn SemanticStructure, address: Address) -> bool {
    objects_of(structure).any(|object| object.contains(&address))
}

/// *s*₁ ∼ *s*₂: whether two structures differ at most in their conversion functions, on the small memory.
pub fn equivalent(first: &dyn SemanticStructure, second: &dyn SemanticStructure) -> bool {
    let values = |structure: &dyn SemanticStructure| structure.values().sample(1 << (8 * MAX_SIZE)).0;
    first.size() == second.size() && objects_of(first).eq(objects_of(second)) && values(first) == values(second)
}
