//! Gives a type or a field of a guest one concrete structure, in place of the built-in family.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::structures::{BuiltIn, Constraints};
use super::{NameError, SemanticStructure, Structure};

/// A structure and the scalars whose reads it decides.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Attachment {
    /// A scalar type such as `bool` or `TCB *`, or a field such as `TCB.priority`.
    pub target: String,
    /// The structure.
    pub definition: Definition,
}

impl Attachment {
    /// Attaches a structure of the user's own, a [`BuiltIn`] one or [`Constraints`] to `target`.
    pub fn new(target: impl Into<String>, definition: impl Into<Definition>) -> Self {
        Self { target: target.into(), definition: definition.into() }
    }
}

/// Reads `TARGET=STRUCTURE`, such as `bool=bool-2-3`.
impl FromStr for Attachment {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let (target, name) = text.rsplit_once('=').ok_or_else(|| {
            NameError(format!("`{}` is not of the form TARGET=STRUCTURE, such as bool=bool-0-1", text.escape_debug()))
        })?;
        Ok(Self::new(target.trim(), name.trim().parse::<BuiltIn>()?))
    }
}

impl fmt::Display for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.definition {
            Definition::Own(structure) => write!(f, "{}={}", self.target, structure.name()),
            Definition::BuiltIn(built_in) => write!(f, "{}={built_in}", self.target),
            Definition::Declared(_) => write!(f, "{}=declared", self.target),
        }
    }
}

/// A structure, or a recipe for one that waits for the size and the enumerators of its target.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Definition {
    /// Written in Rust.
    Own(Structure),
    /// Shipped with tysem.
    BuiltIn(BuiltIn),
    /// Described without code.
    Declared(Constraints),
}

/// What a [`Definition`] must know of its target.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scalar {
    pub size: usize,
    pub enumerators: Vec<(String, i64)>,
}

impl Definition {
    /// The structure for a scalar, or why there is none.
    pub(crate) fn instantiate(&self, scalar: &Scalar) -> Result<Structure, NameError> {
        let structure = match self {
            Self::Own(structure) => Arc::clone(structure),
            Self::BuiltIn(built_in) => built_in.with_size(scalar.size)?,
            Self::Declared(constraints) => constraints.for_scalar(scalar)?,
        };
        if structure.size() != scalar.size {
            let (name, size) = (structure.name(), structure.size());
            return Err(NameError(format!("structure `{name}` has size {size}, but its target has {}", scalar.size)));
        }
        Ok(structure)
    }
}

impl<S: SemanticStructure + 'static> From<S> for Definition {
    fn from(structure: S) -> Self {
        Self::Own(Arc::new(structure))
    }
}

impl From<BuiltIn> for Definition {
    fn from(built_in: BuiltIn) -> Self {
        Self::BuiltIn(built_in)
    }
}

impl From<Constraints> for Definition {
    fn from(constraints: Constraints) -> Self {
        Self::Declared(constraints)
    }
}
