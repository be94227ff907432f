//! Who uses which chunk of the storage. Equal chunks, such as those of page tables, are merged whenever it would double.

use std::hash::{Hash, Hasher};

use rustc_hash::FxHashMap;

use super::{CHUNK, Cell, Chunk, Memory};
use crate::machine::replay::{MARKS, PINNED, PRIVATE, UNIT};

/// Marks an entry whose chunk is shared but need not be uniform. Nothing outside this module can tell it from a private one.
const MERGED: u32 = MARKS & !(PRIVATE | PINNED);
/// Fewer chunks than this are not worth merging.
pub const FEWEST_TO_MERGE: usize = if cfg!(test) { 8 } else { 1 << 15 };

#[derive(Clone, Copy)]
pub enum Users {
    Nobody,
    /// It is uniform, and stays for good.
    Anybody,
    /// The table entry with this index.
    Owner(u32),
    /// So many entries that are marked as merged.
    Count(u32),
    /// It lies in the slab of this number.
    Slab(u32),
}

#[inline(always)]
pub fn chunk_of(entry: u32) -> usize {
    (entry / (CHUNK as u32 / UNIT)) as usize
}

pub fn entry_of(chunk: usize, marks: u32) -> u32 {
    (chunk as u32 * (CHUNK as u32 / UNIT)) | marks
}

fn bytes_of<T: Copy>(integers: &[T; CHUNK]) -> &[u8] {
    // SAFETY: tags and origins are integers, with no padding.
    unsafe { std::slice::from_raw_parts(integers.as_ptr().cast(), size_of_val(integers)) }
}

/// As runs of bytes, which go several times faster than element by element.
impl Hash for Chunk<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(bytes_of(self.tags));
        state.write(bytes_of(self.origins));
    }
}

impl PartialEq for Chunk<'_> {
    fn eq(&self, other: &Self) -> bool {
        bytes_of(self.tags) == bytes_of(other.tags) && bytes_of(self.origins) == bytes_of(other.origins)
    }
}

impl Eq for Chunk<'_> {}

impl Memory {
    /// Adds chunks in a row, and gives the first.
    pub(super) fn grow(&mut self, count: usize, cell: Cell, users: Users) -> usize {
        let (len, before) = (self.users.len() + count, self.addresses());
        self.tags.extend(count, [cell.tag; CHUNK]);
        self.origins.extend(count, [cell.origin; CHUNK]);
        self.users.resize(len, users);
        self.moves += u64::from(self.addresses() != before);
        len - count
    }

    /// Points a table entry to another chunk, which gets the contents of its old one.
    pub(super) fn move_entry(&mut self, index: usize, to: usize, marks: u32) {
        let from = chunk_of(self.table[index]);
        self.tags.copy_within(from..from + 1, to);
        self.origins.copy_within(from..from + 1, to);
        self.release(self.table[index]);
        self.table[index] = entry_of(to, marks);
    }

    /// Gives a table entry a chunk of its own.
    pub(super) fn unshare(&mut self, index: usize) -> usize {
        if self.unused.is_empty() && self.users.len() >= self.room {
            self.merge();
        }
        let own = self.unused.pop().map_or_else(|| self.grow(1, Cell::UNKNOWN, Users::Nobody), |own| own as usize);
        self.move_entry(index, own, PRIVATE);
        self.users[own] = Users::Owner(index as u32);
        own
    }

    /// A table entry is about to be replaced.
    #[inline]
    pub(super) fn release(&mut self, entry: u32) {
        if entry & MARKS != 0 && entry & PINNED == 0 {
            let chunk = chunk_of(entry);
            self.users[chunk] = match self.users[chunk] {
                Users::Count(count @ 2..) => Users::Count(count - 1),
                _ => {
                    self.unused.push(chunk as u32);
                    Users::Nobody
                }
            };
        }
    }

    /// Lets equal chunks share their storage. It takes time by the storage, which half as many writes have filled.
    #[cold]
    fn merge(&mut self) {
        let chunks =
            || self.tags.iter().zip(self.origins.iter()).map(|(tags, origins)| Chunk { tags, origins }).zip(0..);
        let merged = chunks().filter(|&(_, number)| matches!(self.users[number], Users::Count(_)));
        let mut firsts: FxHashMap<Chunk, usize> = merged.collect();
        for (chunk, own) in chunks() {
            let Users::Owner(index) = self.users[own] else { continue };
            let first = *firsts.entry(chunk).or_insert(own);
            if first == own {
                continue;
            }
            let entry = entry_of(first, MERGED);
            self.users[first] = match self.users[first] {
                Users::Owner(owner) => {
                    self.table[owner as usize] = entry;
                    Users::Count(2)
                }
                Users::Count(count) => Users::Count(count + 1),
                _ => unreachable!("only chunks of those two kinds are compared"),
            };
            (self.table[index as usize], self.users[own]) = (entry, Users::Nobody);
            self.unused.push(own as u32);
        }
        self.room = self.room.max(2 * (self.users.len() - self.unused.len()));
    }
}
