//! The blocks that allocators have handed out and taken back, by physical address, so that aliases find them too.
//!
//! Blocks may lie within each other, as a slab's objects do in its page. The youngest is the innermost.

use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::heaps::HeapId;
use crate::address::{PAGE_SIZE, Phys, Virt};
use crate::shadow::origin::Origin;
use crate::shadow::tag::Tag;

/// Counts the blocks in the order of their making.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(u64);

/// A stretch of a block that lies together in physical memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub at: Phys,
    pub len: u32,
    /// Where in the block it begins.
    pub offset: u32,
}

pub type Pieces = SmallVec<[Piece; 1]>;

#[derive(Clone, Default)]
pub struct Block {
    /// None if its allocator deals in physical memory.
    pub start: Option<Virt>,
    pub len: u32,
    /// Those parts of it that were mapped when it was made.
    pub pieces: Pieces,
    /// The heap that made it, then those that passed it on.
    pub heaps: SmallVec<[HeapId; 2]>,
    /// None for memory that an allocator was stocked with.
    pub allocation: Option<Origin>,
    pub free: Option<Origin>,
    /// The number of instructions before it was handed out, or before it was freed if it is.
    pub since: u64,
    /// The cache that it came from.
    pub pool: Option<Virt>,
    /// An allocator took it, to cut its own blocks from.
    pub is_inner: bool,
    /// Its length is an estimate, or a free has left it in doubt.
    pub is_loose: bool,
    /// It is freed, and a later block has taken a part of it.
    pub is_cut: bool,
    /// It is freed, and starts with this fill of the allocator's where a link should be.
    pub junk: Option<Origin>,
    /// A free of this heap has stored a pointer with this tag at its start.
    pub link: Option<(HeapId, Tag)>,
    /// The bytes that a constructor set, which keep their state across a free.
    pub kept: Option<Rc<[bool]>>,
}

impl Block {
    pub fn is_live(&self) -> bool {
        self.free.is_none()
    }

    pub fn offset_of(&self, at: Phys) -> Option<u32> {
        self.pieces.iter().find_map(|piece| Some(piece.offset + at.offset_in(piece.at, piece.len)?))
    }

    pub fn covers(&self, other: &Block) -> bool {
        let ends = [other.pieces.first().map(|it| it.at), other.pieces.last().map(|it| it.at.plus(it.len - 1))];
        other.len <= self.len && ends.into_iter().flatten().all(|at| self.offset_of(at).is_some())
    }
}

/// The bytes of one page that a block takes.
#[derive(Clone, Copy)]
struct Span {
    block: BlockId,
    from: u16,
    to: u16,
}

#[derive(Default)]
pub struct Blocks {
    all: FxHashMap<BlockId, Block>,
    /// Oldest first.
    by_page: FxHashMap<u64, SmallVec<[Span; 1]>>,
    made: u64,
}

/// Cuts physical memory at the borders of pages, into page numbers and offsets from and to.
fn spans(at: Phys, len: u32) -> impl Iterator<Item = (u64, u16, u16)> {
    let (size, end) = (u64::from(PAGE_SIZE), at.0.saturating_add(len.into()));
    (at.0 / size..end.div_ceil(size))
        .map(move |page| (page, at.0.saturating_sub(page * size) as u16, (end - page * size).min(size) as u16))
}

impl Blocks {
    /// The id that the next block will get.
    pub fn next_id(&self) -> BlockId {
        BlockId(self.made)
    }

    pub fn add(&mut self, block: Block) -> BlockId {
        let id = self.next_id();
        self.made += 1;
        for (page, from, to) in block.pieces.iter().flat_map(|piece| spans(piece.at, piece.len)) {
            self.by_page.entry(page).or_default().push(Span { block: id, from, to });
        }
        self.all.insert(id, block);
        id
    }

    pub fn remove(&mut self, id: BlockId) -> Option<Block> {
        let block = self.all.remove(&id)?;
        for (page, ..) in block.pieces.iter().flat_map(|piece| spans(piece.at, piece.len)) {
            self.by_page.entry(page).or_default().retain(|span| span.block != id);
        }
        Some(block)
    }

    pub fn get(&self, id: BlockId) -> Option<&Block> {
        self.all.get(&id)
    }

    /// Its pieces must stay as they are.
    pub fn get_mut(&mut self, id: BlockId) -> Option<&mut Block> {
        self.all.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (BlockId, &Block)> {
        self.all.iter().map(|(id, block)| (*id, block))
    }

    /// The blocks that share a byte with a stretch of memory, in each page the youngest first. One may come twice.
    pub fn touching(&self, at: Phys, len: u32) -> impl Iterator<Item = (BlockId, &Block)> {
        let found = spans(at, len).flat_map(|(page, from, to)| {
            let all = self.by_page.get(&page).into_iter().flatten().rev();
            all.filter(move |span| span.from < to && from < span.to)
        });
        found.map(|span| (span.block, &self.all[&span.block]))
    }

    pub fn overlapping(&self, pieces: &[Piece]) -> SmallVec<[BlockId; 4]> {
        let mut found: SmallVec<_> =
            pieces.iter().flat_map(|piece| self.touching(piece.at, piece.len)).map(|(id, _)| id).collect();
        found.sort_unstable();
        found.dedup();
        found
    }

    /// The blocks that hold a byte, innermost first, with its offset in each.
    pub fn at(&self, at: Phys) -> impl Iterator<Item = (BlockId, &Block, u32)> {
        self.touching(at, 1).filter_map(move |(id, block)| Some((id, block, block.offset_of(at)?)))
    }

    /// How far it is to the next block that starts in the same page, or else to the page's end.
    pub fn room_after(&self, at: Phys) -> u32 {
        let spans = self.by_page.get(&(at.0 / u64::from(PAGE_SIZE))).into_iter().flatten();
        let starts = spans.map(|span| u32::from(span.from)).filter(|&from| from > at.offset_in_page());
        starts.min().unwrap_or(PAGE_SIZE) - at.offset_in_page()
    }
}

impl BlockId {
    /// Whether few other blocks were made between the two.
    pub fn is_next_to(self, other: BlockId) -> bool {
        const WRAPPERS: u64 = 3;
        self.0.abs_diff(other.0) <= WRAPPERS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(at: u64, len: u32) -> Block {
        Block { len, pieces: [Piece { at: Phys(at), len, offset: 0 }].into(), ..Block::default() }
    }

    #[test]
    fn the_innermost_block_comes_first_and_a_removed_one_is_gone() {
        let mut blocks = Blocks::default();
        let (slab, object) = (blocks.add(block(0x1000, 0x2000)), blocks.add(block(0x1ff0, 0x20)));
        let at = |blocks: &Blocks, at| blocks.at(Phys(at)).map(|(id, _, offset)| (id, offset)).collect::<Vec<_>>();
        assert_eq!(at(&blocks, 0x2004), [(object, 0x14), (slab, 0x1004)]);
        assert_eq!(at(&blocks, 0x2010), [(slab, 0x1010)]);
        assert_eq!(blocks.room_after(Phys(0x1f00)), 0xf0);
        blocks.remove(slab);
        assert_eq!(at(&blocks, 0x2010), []);
        assert_eq!(blocks.overlapping(&block(0, 0x4000).pieces)[..], [object]);
    }
}
