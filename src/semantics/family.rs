//! The set 𝕊ᵀ of the structures that a type may have (section 2).

use std::sync::Arc;

use super::{Address, SemanticStructure, Structure, Undefined};

/// A finite set 𝕊ᵀ. A program is correct only if it is correct with every member.
#[derive(Clone, Debug, Default)]
pub struct Family {
    members: Vec<Structure>,
}

impl Family {
    /// A family with no member yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// The family with one more member.
    #[must_use]
    pub fn with(mut self, member: impl SemanticStructure + 'static) -> Self {
        self.members.push(Arc::new(member));
        self
    }

    /// The members of either family.
    #[must_use]
    pub fn union(mut self, other: Self) -> Self {
        self.members.extend(other.members);
        self
    }

    /// The members that meet an additional assumption.
    #[must_use]
    pub fn assuming(&self, assumption: impl Fn(&dyn SemanticStructure) -> bool) -> Self {
        self.members.iter().filter(|member| assumption(member.as_ref())).cloned().collect()
    }

    /// The members, in the order in which they were added.
    pub fn members(&self) -> &[Structure] {
        &self.members
    }

    /// A member that may read `bytes` at `address` and gets stuck on them, with its reason.
    pub fn undefined_for(&self, bytes: &[u8], address: Address, bit: bool) -> Option<(&Structure, Undefined)> {
        self.members
            .iter()
            .filter(|member| member.size() == bytes.len() && member.addresses().contains(address.into()))
            .find_map(|member| Some((member, member.from_byte(bytes, address, bit).err()?)))
    }
}

impl FromIterator<Structure> for Family {
    fn from_iter<I: IntoIterator<Item = Structure>>(members: I) -> Self {
        Self { members: members.into_iter().collect() }
    }
}
