//! What an additional assumption costs: it removes members from 𝕊ᵀ, and with them the errors that they detect.

use std::fmt;
use std::str::FromStr;

use super::{Model, objects_of};
use crate::semantics::{Assumption, NameError, SemanticStructure, Set};

/// An additional assumption about the type T of a [`Model`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Restriction {
    /// `total`: T represents every number that fits its size, as `unsigned` is often assumed to (section 1).
    Total,
    /// One of the assumptions of a run, for a T to which it applies.
    Assumed(Assumption),
}

impl Restriction {
    /// What it demands of every member.
    pub fn demands(self) -> &'static str {
        use Assumption::*;
        match self {
            Self::Total => "T represents every number that fits its size",
            Self::Assumed(Zero) => "all-zero bytes decode as 0",
            Self::Assumed(Bytes) => "every fill decodes",
            Self::Assumed(Sign | PointerBits | VoidPointer | Union) => "every representation of U1 decodes",
            Self::Assumed(Foreign) => "every byte list decodes",
            Self::Assumed(Alias) => "a structure sees physical addresses",
        }
    }
}

impl FromStr for Restriction {
    type Err = NameError;

    fn from_str(name: &str) -> Result<Self, NameError> {
        if name == "total" {
            return Ok(Self::Total);
        }
        name.parse().map(Self::Assumed).map_err(|error| NameError(format!("{error}, total")))
    }
}

impl fmt::Display for Restriction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Total => f.pad("total"),
            Self::Assumed(assumption) => assumption.fmt(f),
        }
    }
}

impl Model {
    /// The model with only the members that meet an assumption.
    #[must_use]
    pub fn assuming(&self, restriction: Restriction) -> Self {
        Self {
            family: self.family.assuming(|member| self.meets(member, restriction)),
            physical: self.physical || restriction == Restriction::Assumed(Assumption::Alias),
            ..self.clone()
        }
    }

    fn meets(&self, member: &dyn SemanticStructure, restriction: Restriction) -> bool {
        use Assumption::*;
        let size = member.size();
        // An untyped write leaves the protected bit as it was, so the list must decode with either.
        let results = |list: Vec<u8>| {
            let places = objects_of(member).flat_map(|object| [(object.start, false), (object.start, true)]);
            places.map(move |(at, bit)| member.from_byte(&list, at, bit))
        };
        let decodes = |list| results(list).all(|result| result.is_ok());
        let other = &self.others[0];
        match restriction {
            Restriction::Total => {
                let values = member.values();
                Set::fitting(size).iter().all(|value| values.contains(value))
            }
            Restriction::Assumed(Zero) => results(vec![0; size]).all(|result| result == Ok(0)),
            Restriction::Assumed(Bytes) => (0..=u8::MAX).all(|byte| decodes(vec![byte; size])),
            Restriction::Assumed(Sign | PointerBits | VoidPointer | Union) => {
                other.size() != size || other.values().iter().all(|value| decodes(other.to_byte(value, 0).bytes))
            }
            Restriction::Assumed(Foreign) => Set::fitting(size).iter().all(|n| decodes(n.to_le_bytes()[..size].into())),
            Restriction::Assumed(Alias) => true,
        }
    }
}
