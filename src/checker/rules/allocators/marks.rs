//! What handing out and taking back do to the shadow of a block and of the bytes around it.

use std::rc::Rc;

use crate::address::{Phys, Virt};
use crate::checker::objects::blocks::{Block, Piece};
use crate::checker::scene::Scene;
use crate::debuginfo::ScalarKind;
use crate::shadow::Shadow;
use crate::shadow::memory::{CHUNK, Cell, pieces};
use crate::shadow::origin::{Cause, Deed, Origin};
use crate::shadow::tag::Tag;

/// How many bytes after a block are guarded.
pub const GUARDED: u32 = 16;
/// The largest object whose constructor is followed.
const LARGEST_CONSTRUCTED: u32 = 16 << 10;

/// What a block that is handed out keeps of its old bytes, besides what the allocator has put there.
#[derive(Clone, Copy)]
pub struct Keeps {
    /// All that was set, as the block may be no block.
    pub contents: bool,
    pub zeros: bool,
    /// Zeros even where it was freed.
    pub freed_zeros: bool,
}

fn is_from_allocator(cell: Cell, shadow: &Shadow) -> bool {
    (!cell.tag.is_special() || cell.tag == Tag::HEADER) && shadow.origins.get(cell.origin).in_allocator
}

fn bytes(block: &Block) -> impl Iterator<Item = (u32, Phys)> {
    block.pieces.iter().flat_map(|piece| (0..piece.len).map(|byte| (piece.offset + byte, piece.at.plus(byte))))
}

/// Makes a block unspecified from an offset on, but for what it keeps.
pub fn unset(block: &Block, from: u32, keeps: Keeps, origin: Origin, scene: &mut Scene) {
    let (shadow, ram) = (&mut *scene.shadow, scene.view.ram);
    let renewed = |cell: Cell, at: Phys, len: u32, shadow: &Shadow| {
        let is_zero = || ram.get(at, len).is_some_and(|bytes| bytes.iter().all(|&byte| byte == 0));
        let is_set = !cell.tag.is_special() || cell.tag == Tag::HEADER;
        match cell.tag {
            Tag::FREED | Tag::SLACK if keeps.freed_zeros && is_zero() => Cell { tag: Tag::FILL, origin },
            _ if is_from_allocator(cell, shadow) || is_set && (keeps.contents || keeps.zeros && is_zero()) => {
                Cell { tag: if cell.tag == Tag::HEADER { Tag::ANY } else { cell.tag }, ..cell }
            }
            _ => Cell { tag: Tag::UNSET, origin },
        }
    };
    let are_all_zero_or_none = |at: Phys, len: u32| {
        let zeros = || ram.get(at, len).unwrap_or_default().iter().filter(|&&byte| byte == 0).count();
        !(keeps.zeros || keeps.freed_zeros) || [0, len as usize].contains(&zeros())
    };
    for &Piece { at, len, offset } in &block.pieces {
        let skipped = from.saturating_sub(offset).min(len);
        for (start, len) in pieces(at.plus(skipped), len - skipped) {
            if let Some(cell) = shadow.memory.uniform_at(start).filter(|_| block.kept.is_none() && !keeps.freed_zeros) {
                shadow.memory.fill(start, len, renewed(cell, start, len, shadow));
                continue;
            }
            let is_alike = |_: &Cell| block.kept.is_none() && are_all_zero_or_none(start, len);
            if let Some(cell) = shadow.memory.common_cell(start, len).filter(is_alike) {
                shadow.memory.fill(start, len, renewed(cell, start, len, shadow));
                shadow.memory.compact(start);
                continue;
            }
            let is_kept =
                |byte: Phys| block.kept.as_ref().is_some_and(|kept| kept[(offset + byte.above(at) as u32) as usize]);
            let (mut cells, mut last) = ([Cell::UNKNOWN; CHUNK], None);
            for (byte, new) in (0..len).map(|index| start.plus(index)).zip(&mut cells) {
                let cell = shadow.memory.get(byte);
                // Most bytes are like the one before.
                let key = (cell, ram.get(byte, 1) == Some(&[0]));
                *new = match last {
                    _ if is_kept(byte) && cell.tag != Tag::FREED => shadow.resolved(byte),
                    Some((known, new)) if known == key => new,
                    _ => last.insert((key, renewed(cell, byte, 1, shadow))).1,
                };
            }
            shadow.memory.set_within_chunk(start, &cells[..len as usize]);
        }
    }
    // A block that was never freed still starts with the links of its free list.
    let links = if from == 0 && !keeps.contents && block.kept.is_none() { 2 * scene.program.pointer_size() } else { 0 };
    for (_, at) in bytes(block).take(links as usize) {
        if is_link(shadow.memory.get(at), shadow) {
            shadow.memory.set(at, Cell { tag: Tag::UNSET, origin });
        }
    }
}

fn is_link(Cell { tag, origin }: Cell, shadow: &Shadow) -> bool {
    shadow.tags.meaning(tag).is_some_and(|(scalar, _)| scalar.kind == ScalarKind::Pointer)
        && shadow.origins.get(origin).deed == Deed::Plain(Cause::Store)
}

/// The bytes that were set member by member before a cache first handed the object out.
pub fn constructed(block: &Block, scene: &Scene) -> Option<Rc<[bool]>> {
    let mut kept = vec![false; Some(block.len).filter(|&len| len <= LARGEST_CONSTRUCTED)? as usize];
    let is_member = |offset: u32, cell: Cell| {
        let is_first_link = offset < scene.program.pointer_size() && is_link(cell, scene.shadow);
        !is_first_link && (cell.tag.is_typed() || cell.tag == Tag::HEADER || cell.tag == Tag::ANY)
    };
    bytes(block).for_each(|(offset, at)| kept[offset as usize] = is_member(offset, scene.shadow.memory.get(at)));
    // A constructor may clear the object first.
    let is_constructed = kept.contains(&true);
    for (offset, at) in bytes(block).filter(|_| is_constructed) {
        kept[offset as usize] |= scene.shadow.memory.get(at).tag == Tag::FILL;
    }
    is_constructed.then(|| kept.into())
}

/// The origins of a constructed block's first two words, where a free may put its links.
pub fn link_origins(block: &Block, scene: &Scene) -> Vec<Origin> {
    let links = bytes(block).take(2 * scene.program.pointer_size() as usize);
    links.filter(|_| block.kept.is_some()).map(|(_, at)| scene.shadow.memory.get(at).origin).collect()
}

/// What a block keeps, without the bytes that a free has written since they had these origins.
pub fn kept_across(block: &Block, before: &[Origin], scene: &Scene) -> Option<Rc<[bool]>> {
    let (mut kept, now) = (block.kept.as_ref()?.to_vec(), link_origins(block, scene));
    kept.iter_mut().zip(before.iter().zip(now)).for_each(|(kept, (before, now))| *kept &= *before == now);
    kept.contains(&true).then(|| kept.into())
}

/// The origin of the allocator's own fill at the start of a block, where a link should be.
pub fn junk_at_start(block: &Block, shadow: &Shadow) -> Option<Origin> {
    let cell = shadow.memory.get(block.pieces.first()?.at);
    (cell.tag == Tag::FILL && is_from_allocator(cell, shadow)).then_some(cell.origin)
}

/// The tag of the link that the allocator has stored at the start of a block.
pub fn link_at_start(block: &Block, shadow: &Shadow) -> Option<Tag> {
    let cell = shadow.memory.get(block.pieces.first()?.at);
    (is_link(cell, shadow) && is_from_allocator(cell, shadow)).then_some(cell.tag)
}

/// Whether the allocator has filled the block with zeros.
pub fn is_cleared(block: &Block, scene: &Scene) -> bool {
    block.pieces.last().map(|piece| piece.at.plus(piece.len - 1)).is_some_and(|last| {
        let cell = scene.shadow.memory.get(last);
        cell.tag == Tag::FILL && is_from_allocator(cell, scene.shadow) && scene.view.ram.get(last, 1) == Some(&[0])
    })
}

pub fn free(block: &Block, origin: Origin, shadow: &mut Shadow) {
    let freed = Cell { tag: Tag::FREED, origin };
    match &block.kept {
        Some(kept) => {
            bytes(block).filter(|(offset, _)| !kept[*offset as usize]).for_each(|(_, at)| shadow.memory.set(at, freed))
        }
        None => block.pieces.iter().for_each(|piece| shadow.memory.fill(piece.at, piece.len, freed)),
    }
}

/// Guards the bytes from `end`, where a block ends, as far as they belong to no other object.
pub fn guard(end: Virt, scene: &mut Scene) {
    let Some(at) = scene.view.translate(end).filter(|at| at.offset_in_page() != 0) else { return };
    let blocks = &scene.objects.blocks;
    let is_taken =
        blocks.at(at).next().is_some_and(|(_, block, offset)| block.is_live() && (offset == 0 || !block.is_inner));
    let symbol = |at| scene.program.symbol_at(at).map(|symbol| symbol.address);
    let room = scene.program.distance_to_symbol(end.minus(1), GUARDED + 1).map_or(GUARDED, |distance| distance - 1);
    if is_taken || symbol(end) != symbol(end.minus(1)) {
        return;
    }
    for byte in (0..blocks.room_after(at).min(room)).map(|index| at.plus(index)) {
        let cell = scene.shadow.memory.get(byte);
        let tag = match cell.tag {
            Tag::UNSET => Tag::SLACK,
            Tag::SLACK | Tag::HEADER | Tag::FREED => continue,
            _ if is_from_allocator(cell, scene.shadow) || matches!(cell.tag, Tag::LOADED | Tag::FILL) => Tag::HEADER,
            _ => return,
        };
        scene.shadow.memory.set(byte, Cell { tag, ..cell });
    }
}
