//! A part of a file that keeps the file alive.

use std::fmt;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use crate::image::SymbolFile;
use crate::image::sparse::Unread;

pub type Bytes = gimli::EndianReader<gimli::LittleEndian, Shared>;
pub type Slice<'a> = gimli::EndianSlice<'a, gimli::LittleEndian>;

/// The contents of a file. Each part that is taken of it clones this, so its count is not atomic.
#[derive(Clone)]
pub struct Shared(Rc<Owner>);

enum Owner {
    Alone(Vec<u8>),
    /// The machine has the same bytes.
    Along(Arc<[u8]>),
    Sparse(Box<SymbolFile>),
}

pub fn bytes_of(data: impl Into<Shared>) -> Bytes {
    Bytes::new(data.into(), gimli::LittleEndian)
}

pub fn slice_of(bytes: &[u8]) -> Slice<'_> {
    Slice::new(bytes, gimli::LittleEndian)
}

impl Shared {
    /// The sections that it has zeros for.
    pub fn unread(&self) -> Option<&Unread> {
        if let Owner::Sparse(file) = &*self.0 { file.unread.as_ref() } else { None }
    }
}

impl From<SymbolFile> for Shared {
    fn from(file: SymbolFile) -> Self {
        Self(Rc::new(Owner::Sparse(Box::new(file))))
    }
}

impl From<Vec<u8>> for Shared {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Rc::new(Owner::Alone(bytes)))
    }
}

impl From<&[u8]> for Shared {
    fn from(bytes: &[u8]) -> Self {
        bytes.to_vec().into()
    }
}

impl From<Arc<[u8]>> for Shared {
    fn from(bytes: Arc<[u8]>) -> Self {
        Self(Rc::new(Owner::Along(bytes)))
    }
}

impl Deref for Shared {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &*self.0 {
            Owner::Alone(bytes) => bytes,
            Owner::Along(bytes) => bytes,
            Owner::Sparse(file) => &file.bytes,
        }
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} bytes", self.len())
    }
}

// SAFETY: the bytes lie on the heap, are the same for all clones, and never change.
unsafe impl gimli::StableDeref for Shared {}
// SAFETY: the same.
unsafe impl gimli::CloneStableDeref for Shared {}
