//! The guest's physical memory.

use std::io;
use std::ops::Range;

use memmap2::MmapMut;

use crate::address::Phys;

/// Memory from physical address 0. Pages that the guest never touches cost the host nothing.
pub struct Ram {
    bytes: MmapMut,
    external_writes: Vec<Range<u32>>,
}

impl Ram {
    pub fn new(size: u32) -> io::Result<Self> {
        Ok(Self { bytes: MmapMut::map_anon(size as usize)?, external_writes: Vec::new() })
    }

    pub fn size(&self) -> u32 {
        self.bytes.len() as u32
    }

    /// The `len` bytes at `at`, if all of them are memory.
    #[inline]
    pub fn get(&self, at: Phys, len: u32) -> Option<&[u8]> {
        self.bytes.get(at.0 as usize..at.0 as usize + len as usize)
    }

    /// The same for the processor's own stores, which it reports to the observer itself.
    #[inline]
    pub fn get_mut(&mut self, at: Phys, len: u32) -> Option<&mut [u8]> {
        self.bytes.get_mut(at.0 as usize..at.0 as usize + len as usize)
    }

    /// A write by the loader, the firmware or a device. False, with nothing written, if it does not fit.
    #[must_use]
    pub fn write_external(&mut self, at: Phys, bytes: &[u8]) -> bool {
        let Some(place) = u32::try_from(bytes.len()).ok().and_then(|len| self.get_mut(at, len)) else {
            return false;
        };
        place.copy_from_slice(bytes);
        self.external_writes.push(at.0..at.0 + bytes.len() as u32);
        true
    }

    /// The ranges of external writes since the last call. They outdate decoded code and shadow.
    pub fn take_external_writes(&mut self) -> Vec<Range<u32>> {
        std::mem::take(&mut self.external_writes)
    }
}
