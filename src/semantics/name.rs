//! The names by which users choose a variant, an assumption or a structure.

/// A name that stands for nothing, or a structure that does not fit its place.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NameError(pub(super) String);

impl NameError {
    pub(super) fn unknown(what: &str, name: &str, known: &[&str]) -> Self {
        Self(format!("unknown {what} `{}`; the choices are {}", name.escape_debug(), known.join(", ")))
    }
}

/// Derives `Display`, `FromStr` and serde's traits from an enumeration's `ALL` and `name`.
macro_rules! named {
    ($ty:ty, $what:literal) => {
        impl std::fmt::Display for $ty {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $ty {
            type Err = $crate::semantics::NameError;

            fn from_str(name: &str) -> Result<Self, Self::Err> {
                let known: Vec<_> = Self::ALL.iter().map(|each| each.name()).collect();
                match known.iter().position(|&each| each == name) {
                    Some(index) => Ok(Self::ALL[index]),
                    None => Err($crate::semantics::NameError::unknown($what, name, &known)),
                }
            }
        }

        impl serde::Serialize for $ty {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.name())
            }
        }

        impl<'de> serde::Deserialize<'de> for $ty {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

pub(super) use named;

#[cfg(test)]
mod tests {
    use crate::semantics::{Assumption, Variant};

    #[test]
    fn names_parse_back() {
        for &assumption in Assumption::ALL {
            assert_eq!(assumption.to_string().parse(), Ok(assumption));
        }
        for &variant in Variant::ALL {
            assert_eq!(variant.to_string().parse(), Ok(variant));
        }
    }

    #[test]
    fn an_unknown_name_lists_the_choices() {
        let error = "adress".parse::<Variant>().unwrap_err();
        assert_eq!(error.to_string(), "unknown semantics `adress`; the choices are plain, address, protected");
    }
}
