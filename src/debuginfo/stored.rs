//! A section of DWARF that is read a unit at a time, be it in memory or still on disk.

use std::ops::Range;

use gimli::Reader;

use super::bytes::{Bytes, Shared, bytes_of, slice_of};

/// The length of a unit takes this many bytes in 64-bit DWARF.
const LONGEST_LENGTH: usize = 12;

#[derive(Clone)]
pub enum Stored {
    Held(Bytes),
    /// These bytes of a file.
    OnDisk(Shared, Range<usize>),
}

impl Stored {
    pub fn len(&self) -> usize {
        match self {
            Self::Held(bytes) => bytes.len(),
            Self::OnDisk(_, range) => range.len(),
        }
    }

    /// How much memory it takes to have so many of its bytes at hand.
    pub fn cost_of(&self, len: usize) -> usize {
        if matches!(self, Self::Held(_)) { 0 } else { len }
    }

    /// As much of the range as the section has.
    pub fn get(&self, range: Range<usize>) -> Option<Bytes> {
        let range = range.start.min(self.len())..range.end.min(self.len());
        match self {
            Self::Held(bytes) => Some(bytes.range(range)),
            Self::OnDisk(file, own) => {
                file.unread()?.read(own.start + range.start..own.start + range.end).map(bytes_of)
            }
        }
    }

    /// The bytes of the unit at an offset, as far as the section reaches.
    pub fn unit_at(&self, start: usize) -> Option<Range<usize>> {
        let opening = self.get(start..start.checked_add(LONGEST_LENGTH)?)?;
        let length = slice_of(opening.bytes()).read_initial_length();
        let len = length.map_or(usize::MAX, |(len, format)| len.saturating_add(format.initial_length_size().into()));
        Some(start..start.saturating_add(len).min(self.len())).filter(|unit| !unit.is_empty())
    }

    /// Stepping by the lengths alone gets past a unit with a bad header.
    pub fn units(&self) -> impl Iterator<Item = Range<usize>> {
        std::iter::successors(self.unit_at(0), |unit| self.unit_at(unit.end))
    }
}
