//! `rep stos` and `rep movs` on the shadow, a chunk at a time wherever its bytes are alike.

use smallvec::SmallVec;

use super::Follower;
use super::write::Moving;
use crate::address::{Phys, Virt};
use crate::checker::finding::Use;
use crate::machine::cpu::{ECX, EDI, ESI};
use crate::machine::observer::{Access, Direction, Repeat};
use crate::shadow::memory::{CHUNK, Cell, pieces};
use crate::shadow::origin::{Cause, Deed, Origin};
use crate::shadow::registers::alert;
use crate::shadow::tag::Tag;
use crate::typing::instruction::{Flow, Gpr};

impl Follower<'_> {
    pub fn repeat(&mut self, repeat: &Repeat) {
        self.use_registers(1 << ECX, Use::Branch);
        self.use_registers(self.site.uses.addresses, Use::Address);
        self.registers().alert &= !alert::either(1 << ECX | 1 << EDI | repeat.from.map_or(0, |_| 1 << ESI));
        match (repeat.from, self.site.flow) {
            (Some(from), _) => self.copy_string(from, repeat),
            (None, Flow::FillString(value)) => self.fill_string(value, repeat),
            (None, _) => {}
        }
    }

    fn fill_string(&mut self, value: Gpr, repeat: &Repeat) {
        let (to, len) = (repeat.to.1, repeat.unit * repeat.count);
        let unset = self.registers().general(value).iter().find(|lane| lane.tag == Tag::UNSET).copied();
        let cell = match unset {
            Some(lane) => Cell { tag: Tag::UNSET, origin: lane.origin },
            None => Cell { tag: Tag::FILL, origin: self.scene.origin(self.site, Deed::Plain(Cause::Fill)) },
        };
        self.keep_overwritten_range(to, len);
        self.scene.shadow.memory.fill(to, len, cell);
    }

    fn keep_overwritten_range(&mut self, at: Phys, len: u32) {
        if self.scene.shadow.overwritten.is_kept {
            for (start, len) in pieces(at, len) {
                if self.scene.shadow.memory.uniform_at(start).is_none() {
                    (0..len).for_each(|offset| self.keep_overwritten(start.plus(offset)));
                }
            }
        }
    }

    fn copy_string(&mut self, from: (Virt, Phys), repeat: &Repeat) {
        let (to, len) = (repeat.to, repeat.unit * repeat.count);
        let ahead = if repeat.downward { from.1.above(to.1) } else { to.1.above(from.1) };
        let shift = |(virt, phys): (Virt, Phys), offset| (virt.plus(offset), phys.plus(offset));
        let total = self.scene.view.cpu.reg32(ECX).wrapping_mul(repeat.unit);
        // Where the copy overtakes its source, later elements read what earlier ones wrote.
        if !(1..len.into()).contains(&ahead) {
            return self.copy_block(from, to, len, total);
        }
        for done in (0..repeat.count).map(|index| index * repeat.unit) {
            let offset = if repeat.downward { len - repeat.unit - done } else { done };
            self.copy_block(shift(from, offset), shift(to, offset), repeat.unit, total);
        }
    }

    /// Copies the shadow of `len` bytes as if all were read before any is written.
    fn copy_block(&mut self, from: (Virt, Phys), to: (Virt, Phys), len: u32, total: u32) {
        let mut spans: SmallVec<[_; 4]> = pieces(to.1, len).collect();
        if to.1 > from.1 {
            spans.reverse();
        }
        let origin = self.scene.origin(self.site, Deed::COPY);
        let mut seen_freed = false;
        // An inlined copy has no call, and a timer may have cut off its start.
        let ends_pages = [from.0, to.0].iter().all(|start| start.plus(total).offset_in_page() == 0);
        let takes_pages = ends_pages || self.state.copy_call.takes_pages(from.0);
        for (start, span) in spans {
            let offset = start.above(to.1) as u32;
            let source = from.1.plus(offset);
            self.keep_overwritten_range(start, span);
            let memory = &self.scene.shadow.memory;
            let uniform =
                memory.uniform_at(source).filter(|first| memory.uniform_at(source.plus(span - 1)) == Some(*first));
            match uniform {
                Some(cell) if cell.tag.is_whole_byte() => {
                    self.scene.shadow.memory.fill(start, span, Cell { tag: cell.tag.after_copy(true), origin })
                }
                Some(cell) if cell.tag.unset_bits() != 0 => {
                    let origin = self.scene.carried(self.site, cell.origin);
                    self.scene.shadow.memory.fill(start, span, Cell { origin, ..cell })
                }
                _ if self.copy_freely(source, start, span, (offset, len), origin) => {}
                _ => {
                    let mut cells = [Cell::DEVICE; CHUNK];
                    for (at, cell) in (offset..offset + span).zip(&mut cells) {
                        *cell = self.scene.shadow.memory.get(from.1.plus(at));
                        if cell.tag == Tag::FREED && !takes_pages && !std::mem::replace(&mut seen_freed, true) {
                            let (virt, phys) = (from.0.plus(at), from.1.plus(at));
                            let access = Access { direction: Direction::Read, virt, phys, next_page: phys, size: 1 };
                            self.read(&access);
                        }
                        *cell = match cell.tag {
                            tag if tag.is_whole_byte() => Cell { tag: tag.after_copy(true), origin },
                            Tag::FREED if takes_pages => Cell { tag: Tag::UNSET, ..*cell },
                            Tag::FREED => Cell { tag: Tag::ANY, origin },
                            _ => {
                                let moving = self.moving((from.0.plus(at), from.1.plus(at)), at, len);
                                self.copy_byte(&moving, (to.0.plus(at), to.1.plus(at)), Some(total))
                            }
                        };
                    }
                    self.scene.shadow.memory.set_within_chunk(start, &cells[..span as usize]);
                }
            }
        }
    }

    /// Copies `span` bytes to one chunk if all of them travel freely. `within` is their offset in the block, and its length.
    fn copy_freely(&mut self, from: Phys, to: Phys, span: u32, within: (u32, u32), origin: Origin) -> bool {
        let (shadow, mut tags) = (&mut *self.scene.shadow, [Tag::ANY; CHUNK]);
        shadow.memory.read_tags(from, &mut tags[..span as usize]);
        if !tags.iter().fold(true, |all, tag| all & tag.travels_freely()) {
            return false;
        }
        shadow.tags.copy(&mut tags[..span as usize], within.0, within.1);
        shadow.memory.set_tags(to, &tags[..span as usize], origin);
        shadow.memory.compact(to);
        true
    }

    fn moving(&self, (virt, phys): (Virt, Phys), offset: u32, len: u32) -> Moving {
        let cell = self.scene.shadow.resolved(phys);
        let source = self.scene.view.ram.get(phys, 1).map(|value| (value[0], virt, phys));
        Moving { cell, source, whole: self.scene.shadow.tags.fits_within(cell.tag, offset, len) }
    }
}
