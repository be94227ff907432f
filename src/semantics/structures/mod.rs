//! The paper's concrete structures, an address-keyed one, and structures declared without code.

mod boolean;
mod built_in;
mod declared;
mod integer;
mod keyed;
mod marked;
mod permuted;
#[cfg(test)]
mod tests;

pub use boolean::Bool;
pub use built_in::BuiltIn;
pub use declared::Constraints;
pub use integer::{LittleEndian, Parity};
pub use keyed::AddressKeyed;
pub use marked::Marked;
pub use permuted::Permuted;

/// Implements `values`, `addresses` and `size` for a structure that is equivalent to its field `base`.
macro_rules! equivalent_to_base {
    () => {
        fn values(&self) -> $crate::semantics::Set {
            self.base.values()
        }

        fn addresses(&self) -> $crate::semantics::Set {
            self.base.addresses()
        }

        fn size(&self) -> usize {
            self.base.size()
        }
    };
}

use equivalent_to_base;
