//! Shadow memory: a tag and an origin for each byte of physical memory.
//!
//! Memory is cut into chunks. All chunks with one tag and one origin throughout share their storage, so a filled page
//! costs a few table entries. The chunks are small because allocators keep a link in each free page.

mod pins;
mod storage;
#[cfg(test)]
mod tests;

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::column::Column;
use super::origin::Origin;
use super::tag::Tag;
use crate::address::{PAGE_SIZE, Phys};
use crate::machine::replay::{self, MARKS, PINNED, PRIVATE};
use storage::{chunk_of, entry_of};

// Translated code reads the table and writes chunks, so their form is laid down with its other terms.
pub const CHUNK: usize = replay::CHUNK as usize;

#[derive(Clone, Copy)]
pub struct Chunk<'a> {
    pub tags: &'a [Tag; CHUNK],
    pub origins: &'a [Origin; CHUNK],
}

pub struct ChunkMut<'a> {
    pub tags: &'a mut [Tag; CHUNK],
    pub origins: &'a mut [Origin; CHUNK],
}

/// The shadow of one byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cell {
    pub tag: Tag,
    pub origin: Origin,
}

impl Cell {
    /// What every read beyond memory yields.
    pub const DEVICE: Cell = Cell { tag: Tag::FOREIGN, origin: Origin::EXTERNAL };
    /// A byte of which nothing can be said.
    pub const UNKNOWN: Cell = Cell { tag: Tag::ANY, origin: Origin::PROCESSOR };
}

pub struct Memory {
    /// An entry for each chunk of memory, which always names one of the storage. Zero is the power-on state, so the host
    /// need not back the entries of memory that the guest leaves alone.
    table: Vec<u32>,
    /// The storage. These three are equally long, and never shrink.
    tags: Column<[Tag; CHUNK]>,
    origins: Column<[Origin; CHUNK]>,
    users: Vec<storage::Users>,
    unused: Vec<u32>,
    uniform: FxHashMap<Cell, u32>,
    /// The storage grows to this many chunks before equal ones are merged.
    room: usize,
    pins: pins::Pins,
    /// Counts the times that the storage has moved, or a page has lost its pin.
    moves: u64,
}

impl Memory {
    pub fn new(memory_size: u32) -> Self {
        Self {
            table: vec![0; (memory_size as usize).div_ceil(CHUNK)],
            tags: Column::filled(1, [Tag::UNSET; CHUNK]),
            origins: Column::filled(1, [Origin::POWER_ON; CHUNK]),
            users: vec![storage::Users::Anybody],
            unused: Vec::new(),
            uniform: FxHashMap::default(),
            room: storage::FEWEST_TO_MERGE,
            pins: pins::Pins::default(),
            moves: 0,
        }
    }

    pub fn covers(&self, at: Phys) -> bool {
        at.0 as usize / CHUNK < self.table.len()
    }

    /// The addresses of the table, of the tags and of the origins.
    pub fn addresses(&mut self) -> [usize; 3] {
        [self.table.as_ptr() as usize, self.tags.as_mut_ptr() as usize, self.origins.as_mut_ptr() as usize]
    }

    /// While this stays the same, so do those addresses and the chunks of each pinned page.
    #[inline(always)]
    pub fn moves(&self) -> u64 {
        self.moves
    }

    /// The table entry of each chunk that is known to be filled with `cell`, once there has been one.
    pub fn uniform_entry(&self, cell: Cell) -> Option<u32> {
        self.uniform.get(&cell).copied()
    }

    /// The chunk that holds `at`, and the offset of `at` in it.
    #[inline(always)]
    pub fn chunk(&self, at: Phys) -> Option<(Chunk<'_>, usize)> {
        let chunk = chunk_of(*self.table.get(at.0 as usize / CHUNK)?);
        // SAFETY: an entry names a chunk of the storage.
        let chunk =
            unsafe { Chunk { tags: self.tags.get_unchecked(chunk), origins: self.origins.get_unchecked(chunk) } };
        Some((chunk, at.0 as usize % CHUNK))
    }

    /// The same for writing, after giving a shared chunk storage of its own.
    #[inline(always)]
    pub fn chunk_mut(&mut self, at: Phys) -> Option<(ChunkMut<'_>, usize)> {
        let index = at.0 as usize / CHUNK;
        let entry = *self.table.get(index)?;
        let chunk = if entry & PRIVATE == 0 { self.unshare(index) } else { chunk_of(entry) };
        // SAFETY: as in `chunk`.
        let (tags, origins) = unsafe { (self.tags.get_unchecked_mut(chunk), self.origins.get_unchecked_mut(chunk)) };
        Some((ChunkMut { tags, origins }, at.0 as usize % CHUNK))
    }

    #[inline]
    pub fn get(&self, at: Phys) -> Cell {
        self.chunk(at).map_or(Cell::DEVICE, |(chunk, i)| Cell { tag: chunk.tags[i], origin: chunk.origins[i] })
    }

    #[inline]
    pub fn set(&mut self, at: Phys, cell: Cell) {
        if let Some((chunk, i)) = self.chunk_mut(at) {
            chunk.tags[i] = cell.tag;
            chunk.origins[i] = cell.origin;
        }
    }

    #[inline]
    pub fn read_tags(&self, at: Phys, into: &mut [Tag]) {
        for (start, len) in pieces(at, into.len() as u32) {
            let into = &mut into[start.above(at) as usize..][..len as usize];
            match self.chunk(start) {
                Some((chunk, first)) => into.copy_from_slice(&chunk.tags[first..][..into.len()]),
                None => into.fill(Cell::DEVICE.tag),
            }
        }
    }

    /// Gives bytes that lie in one chunk their tags, and all of them one origin.
    #[inline]
    pub fn set_tags(&mut self, start: Phys, tags: &[Tag], origin: Origin) {
        if let Some((chunk, first)) = self.chunk_mut(start) {
            chunk.tags[first..][..tags.len()].copy_from_slice(tags);
            chunk.origins[first..][..tags.len()].fill(origin);
        }
    }

    /// Sets bytes that lie in one chunk, and shares the chunk again if that makes it uniform.
    pub fn set_within_chunk(&mut self, start: Phys, cells: &[Cell]) {
        if let Some((chunk, first)) = self.chunk_mut(start) {
            for (index, cell) in (first..).zip(cells) {
                (chunk.tags[index], chunk.origins[index]) = (cell.tag, cell.origin);
            }
        }
        self.compact(start);
    }

    /// The cell that fills the chunk of `at`, if that chunk is known to be uniform.
    #[inline]
    pub fn uniform_at(&self, at: Phys) -> Option<Cell> {
        (*self.table.get(at.0 as usize / CHUNK)? & MARKS == 0).then(|| self.get(at))
    }

    /// The cell of `len > 0` bytes in one chunk, if all have the same.
    #[inline]
    pub fn common_cell(&self, start: Phys, len: u32) -> Option<Cell> {
        let (chunk, first) = self.chunk(start)?;
        let (tags, origins) = (&chunk.tags[first..][..len as usize], &chunk.origins[first..][..len as usize]);
        let is_common = tags.last() == tags.first()
            && tags.iter().fold(0, |odd, tag| odd | tag.0 ^ tags[0].0) == 0
            && origins.iter().fold(0, |odd, origin| odd | origin.0 ^ origins[0].0) == 0;
        is_common.then(|| Cell { tag: tags[0], origin: origins[0] })
    }

    /// Sets `len` bytes, as far as they are memory.
    pub fn fill(&mut self, at: Phys, len: u32, cell: Cell) {
        if len < PAGE_SIZE && len <= at.left_in_page() && self.is_pinned(at) {
            return self.fill_pinned(at, len, cell);
        }
        let start = at.0 as usize;
        let end = (start + len as usize).min(self.table.len() * CHUNK);
        let whole = start.div_ceil(CHUNK)..end / CHUNK;
        if whole.start > whole.end {
            return self.fill_within_chunk(start..end, cell);
        }
        self.fill_within_chunk(start..whole.start * CHUNK, cell);
        self.fill_within_chunk(whole.end * CHUNK..end, cell);
        if !whole.is_empty() {
            self.share(whole, cell);
        }
    }

    fn fill_within_chunk(&mut self, bytes: Range<usize>, cell: Cell) {
        let at = Phys(bytes.start as u64);
        if bytes.is_empty() || self.uniform_at(at) == Some(cell) {
            return;
        }
        if let Some((chunk, i)) = self.chunk_mut(at) {
            chunk.tags[i..i + bytes.len()].fill(cell.tag);
            chunk.origins[i..i + bytes.len()].fill(cell.origin);
        }
    }

    fn share(&mut self, entries: Range<usize>, cell: Cell) {
        let shared = self.uniform_entry(cell).unwrap_or_else(|| {
            let entry = entry_of(self.grow(1, cell, storage::Users::Anybody), 0);
            self.uniform.insert(cell, entry);
            entry
        });
        // Entries without marks need no release, and a fill mostly meets those.
        if self.table[entries.clone()].iter().fold(0, |marks, entry| marks | entry) & MARKS == 0 {
            return self.table[entries].fill(shared);
        }
        for index in entries.clone() {
            if self.table[index] & PINNED == 0 {
                self.release(self.table[index]);
                self.table[index] = shared;
            } else if index.is_multiple_of(pins::ROW) && index + pins::ROW <= entries.end {
                self.replace_pinned(index, shared);
            } else {
                self.fill_pinned(Phys((index * CHUNK) as u64), CHUNK as u32, cell);
            }
        }
    }

    /// Shares the chunk of `at` again if it has become uniform, as it does under a loop that fills or copies.
    pub fn compact(&mut self, at: Phys) {
        let is_open = self.uniform_at(at).is_none() && !self.is_pinned(at);
        let start = at.minus(at.low() % CHUNK as u32);
        if let Some(cell) = is_open.then(|| self.common_cell(start, CHUNK as u32)).flatten() {
            let index = at.0 as usize / CHUNK;
            self.share(index..index + 1, cell);
        }
    }
}

/// Cuts `len` bytes from `at` at the chunk borders, into each piece's address and length.
pub fn pieces(at: Phys, len: u32) -> impl Iterator<Item = (Phys, u32)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let start = at.plus(done);
        let piece = (CHUNK as u32 - start.low() % CHUNK as u32).min(len - done);
        done += piece;
        (piece > 0).then_some((start, piece))
    })
}
