//! A page that a stack runs on is *pinned*: its chunks lie in a row, in a *slab*, and are never shared.
//!
//! So the shadow of a local is at a fixed distance from the local, and translated code finds it with no look at the table.

use super::storage::{Users, chunk_of};
use super::{CHUNK, Cell, Memory};
use crate::address::{PAGE_SIZE, Phys};
use crate::machine::replay::{PINNED, PRIVATE};

/// The chunks of a page.
pub const ROW: usize = PAGE_SIZE as usize / CHUNK;
/// Past this many, which take 24 MiB, the slabs are taken from their pages in turn.
const MOST_SLABS: usize = if cfg!(test) { 3 } else { 1 << 10 };

#[derive(Default)]
pub struct Pins {
    /// The first chunk of each slab, and the first table entry of the page that it last had.
    slabs: Vec<(usize, usize)>,
    unused: Vec<usize>,
    next_to_take: usize,
}

impl Memory {
    #[inline(always)]
    pub(super) fn is_pinned(&self, at: Phys) -> bool {
        self.table.get(at.0 as usize / CHUNK).is_some_and(|entry| entry & PINNED != 0)
    }

    /// The stack has grown to `at`. A pinned chunk is not known to be uniform, so all engines must pin the same pages.
    #[inline(always)]
    pub fn pin(&mut self, at: Phys) {
        if !self.is_pinned(at) {
            self.pin_anew(at.0 as usize / CHUNK / ROW * ROW);
        }
    }

    #[cold]
    fn pin_anew(&mut self, first_entry: usize) {
        if first_entry + ROW > self.table.len() {
            return;
        }
        let slab = self.pins.unused.pop().unwrap_or_else(|| self.find_slab());
        let first_chunk = self.pins.slabs[slab].0;
        self.pins.slabs[slab].1 = first_entry;
        (0..ROW).for_each(|row| self.move_entry(first_entry + row, first_chunk + row, PRIVATE | PINNED));
    }

    fn find_slab(&mut self) -> usize {
        let count = self.pins.slabs.len();
        if count < MOST_SLABS {
            let first_chunk = self.grow(ROW, Cell::UNKNOWN, Users::Slab(count as u32));
            self.pins.slabs.push((first_chunk, 0));
            return count;
        }
        let slab = self.pins.next_to_take;
        (self.pins.next_to_take, self.moves) = ((slab + 1) % count, self.moves + 1);
        for index in (self.pins.slabs[slab].1..).take(ROW) {
            self.unshare(index);
            self.compact(Phys((index * CHUNK) as u64));
        }
        slab
    }

    /// Gives all of a pinned page one shared entry.
    pub(super) fn replace_pinned(&mut self, first_entry: usize, entry: u32) {
        if let Users::Slab(slab) = self.users[chunk_of(self.table[first_entry])] {
            self.pins.unused.push(slab as usize);
        }
        self.table[first_entry..][..ROW].fill(entry);
        self.moves += 1;
    }

    /// Sets bytes that lie in one pinned page.
    #[inline]
    pub(super) fn fill_pinned(&mut self, at: Phys, len: u32, cell: Cell) {
        let start = chunk_of(self.table[at.0 as usize / CHUNK]) * CHUNK + at.0 as usize % CHUNK;
        self.tags.as_flattened_mut()[start..][..len as usize].fill(cell.tag);
        self.origins.as_flattened_mut()[start..][..len as usize].fill(cell.origin);
    }
}
