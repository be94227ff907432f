//! Guest addresses. Virtual and physical ones are separate types, so that they cannot be mixed up.

use std::fmt;

/// The size of a small page.
pub const PAGE_SIZE: u32 = 4096;

macro_rules! address {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u32);

        impl $name {
            /// The address `bytes` further on, wrapping at 4 GiB.
            #[inline]
            pub const fn plus(self, bytes: u32) -> Self {
                Self(self.0.wrapping_add(bytes))
            }

            /// How many bytes remain in this address's page, itself included.
            #[inline]
            pub const fn left_in_page(self) -> u32 {
                PAGE_SIZE - self.0 % PAGE_SIZE
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:#010x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({self})", stringify!($name))
            }
        }
    };
}

address!(
    /// A linear address: after segmentation, before paging.
    Virt
);
address!(
    /// An address on the memory bus.
    Phys
);
