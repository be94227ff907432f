//! The paper: semantic structures, families, assumptions and lemmas. It knows no emulator and no DWARF.
//!
//! The paper is Tews, Völp and Weber, *On the Use of Underspecified Data-Type Semantics for Type Safety in Low-Level
//! Code* (SSV 2012). Section numbers in this module are its own.
//!
//! ```
//! use tysem::semantics::structures::Bool;
//! use tysem::semantics::{Family, SemanticStructure};
//!
//! // gcc's encoding accepts any byte, so it detects nothing.
//! assert_eq!(Bool::GCC.from_byte(&[7], 0, false), Ok(1));
//!
//! // No constant byte is in the domain of both of the others.
//! let family = Family::new().with(Bool::GCC).with(Bool::ZERO_ONE).with(Bool::TWO_THREE);
//! assert!((0..=255).all(|byte| family.undefined_for(&[byte], 0, false).is_some()));
//! ```

mod assumption;
mod attachment;
mod class;
mod family;
mod hidden_bit;
mod laws;
mod memory;
mod name;
pub mod sensitivity;
mod set;
mod structure;
pub mod structures;
mod variant;

pub use assumption::{Assumption, Assumptions};
pub(crate) use attachment::Scalar;
pub use attachment::{Attachment, Definition};
pub use class::Class;
pub use family::Family;
pub use hidden_bit::HiddenBit;
pub use laws::{Coverage, Violation, check_laws};
pub use memory::{Memory, Step};
pub use name::NameError;
pub use set::Set;
pub(crate) use structure::byte_list;
pub use structure::{Address, BitAddress, Representation, SemanticStructure, Structure, Undefined, Value};
pub use variant::Variant;
