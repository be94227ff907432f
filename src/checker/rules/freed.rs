//! Bytes of a heap that lie in no live block are the allocator's alone: freed blocks, slack and headers.

use super::Rule;
use super::bounds::report_overrun;
use crate::address::Virt;
use crate::checker::finding::{Extent, Finding, Kind, Operation, Storage, Write};
use crate::checker::findings::{Charge, Findings};
use crate::checker::flow::Fetched;
use crate::checker::objects::{Home, Object};
use crate::checker::scene::Scene;
use crate::checker::settings::Settings;
use crate::checker::sites::{Place, Site};
use crate::machine::observer::{Access, Direction};
use crate::semantics::Class;
use crate::shadow::memory::Cell;
use crate::shadow::origin::{Cause, Deed};
use crate::shadow::tag::Tag;

/// How far before a guarded byte its block may end, and how far after it the next one may start.
const WIDEST_GAP: u32 = 32;

pub struct Freed;

impl Freed {
    pub fn new(_: &Settings) -> Self {
        Self
    }
}

impl Rule for Freed {
    /// No correct program reads a freed object, so this finding does not wait for a use.
    ///
    /// But a heap gives its pages back to a lower allocator, which may not be watched, and their next owner moves bytes
    /// that it never set. So under a load without a type, and in a copy of whole pages, freed bytes are merely unset.
    fn read(&mut self, load: &mut Fetched, scene: &mut Scene) {
        if load.cells[..load.size].iter().all(|cell| cell.tag != Tag::FREED) {
            return;
        }
        let (site, first, at) = (load.site, load.cells[0], load.access);
        let is_allocators = scene.shadow.context.is_in_allocator();
        if is_allocators && site.read.in_record {
            scene.objects.heaps.links.extend(site.typing.access.object);
        } else if is_allocators {
            scene.objects.heaps.link_readers.insert(site.pc);
        }
        let block = scene.objects.blocks.at(at.phys).find(|(_, block, _)| !block.is_live());
        let junk = block.filter(|(.., offset)| *offset == 0).and_then(|(_, block, _)| block.junk);
        let link = block.filter(|(.., offset)| *offset == 0).and_then(|(_, block, _)| block.link);
        let link = link.filter(|&(_, tag)| site.read.parts.first().is_some_and(|part| part.tag == tag));
        let known = block.map(|(_, block, offset)| {
            let is_same = block.start.is_none_or(|start| start.plus(offset) == at.virt);
            let is_declared = !scene.objects.heaps.of(block).allocator.is_guessed;
            (block.heaps[0], is_same && scene.trusts(block), is_declared, block.len)
        });
        let counts = !is_allocators
            && known.is_some_and(|(heap, is_trusted, is_declared, _)| {
                let blamed = scene.blamed_for(site);
                (is_trusted || is_declared)
                    && !scene.works_for(heap, site, blamed)
                    && !link.is_some_and(|(heap, _)| scene.finishes_frees(heap, site.pc))
            });
        let is_surely_free = known.is_some_and(|(_, is_trusted, _, len)| is_trusted && len < crate::address::PAGE_SIZE);
        let may_only_move = if site.read.place == Place::Bulk {
            load.takes_pages
        } else {
            site.read.parts.is_empty() && !is_surely_free
        };
        if first.tag == Tag::FREED && counts && !may_only_move {
            let (class, kind, record) = (Class::Unspecified, Kind::Freed, load.record(scene.view));
            let charge = Charge { class, kind, load: record, byte: 0, origin: first.origin, pc: site.pc, used: None };
            load.charge = Some(Box::new(charge));
        }
        for cell in load.cells.iter_mut().filter(|cell| cell.tag == Tag::FREED) {
            *cell = match junk {
                _ if may_only_move && counts => Cell { tag: Tag::UNSET, ..*cell },
                Some(origin) if is_allocators => Cell { tag: Tag::FILL, origin },
                _ => Cell::UNKNOWN,
            };
        }
    }

    fn accessing(&mut self, site: &Site, accesses: &[Access], scene: &mut Scene, findings: &mut Findings) {
        let Some(write) = accesses.last().filter(|access| access.direction != Direction::Read) else { return };
        if site.is_on_stack() || scene.shadow.context.is_in_allocator() {
            return;
        }
        let Some(byte) = scene.shadow.first_guarded(write.phys, write.size.min(write.virt.left_in_page())) else {
            return;
        };
        let (at, cell) = (write.virt.plus(byte), scene.shadow.memory.get(write.byte(byte)));
        let blamed = scene.blamed_for(site);
        if let Some(block) = overrun_block(site, write, at, cell, scene) {
            return report_overrun(&block, Operation::Write, write.virt, write.size, site, scene, findings);
        }
        let found = scene.objects.blocks.at(write.byte(byte)).find(|(_, block, _)| !block.is_live());
        let Some((_, block, offset)) = found.filter(|_| cell.tag == Tag::FREED) else { return };
        let (heap, start) = (block.heaps[0], at.minus(offset));
        let extent = Extent { storage: Storage::Block(block.allocation), start, len: block.len };
        if !scene.trusts(block) || block.start.is_some_and(|own| own != start) {
            return;
        }
        if scene.works_for(heap, site, blamed) {
            // It may be an allocator that is not watched, so what is free is no longer certain.
            scene.objects.heaps.get_mut(heap).unseen_at = Some(scene.view.instructions);
        } else if !findings.has_overrun_at(blamed)
            && !findings.repeats(&Kind::WriteAfterFree, blamed, Some(cell.origin), scene)
        {
            let backtrace = scene.backtrace_for(site);
            let mut finding =
                Finding::of_operation(Kind::WriteAfterFree, Operation::Write, at, write.size - byte, backtrace, scene);
            finding.write = Some(Write::of(cell.origin, None, scene.shadow));
            finding.describe_as(site, write, scene);
            finding.concern(extent, scene);
            findings.add(finding);
        }
    }
}

/// The live block that a store to the guarded byte at `at` has plainly run out of.
fn overrun_block(site: &Site, write: &Access, at: Virt, cell: Cell, scene: &mut Scene) -> Option<Object> {
    let (view, phys) = (scene.view, scene.view.translate(at)?);
    if scene
        .objects
        .blocks
        .at(phys)
        .next()
        .is_some_and(|(_, block, _)| block.is_live() && block.start == Some(write.virt))
    {
        return None;
    }
    let reach = WIDEST_GAP.min(phys.offset_in_page());
    let before = scene.objects.blocks.touching(phys.minus(reach), reach).filter(|(_, block)| block.is_live());
    let end = before.filter_map(|(_, block)| Some(block.start?.plus(block.len))).filter(|&end| end <= at).max()?;
    let block = scene.block_at(end.minus(1)).flatten().filter(|block| block.is_firm)?;
    let Home::Heap(id) = block.home else { return None };
    let heap = scene.objects.blocks.get(id)?.heaps[0];

    let starts_inside = block.holds(write.virt, 1);
    let last = scene.shadow.memory.get(view.translate(end.minus(1))?);
    let deed = if site.write.written[0] == Tag::FILL { Cause::Fill } else { Cause::Store };
    let is_last_writer = [Deed::Plain(deed), Deed::COPY]
        .iter()
        .any(|&deed| scene.shadow.origins.find(site.id, scene.shadow.context, deed) == Some(last.origin));
    let runs_on = write.virt == end && is_last_writer;
    let names_block =
        site.typing.access.object.is_some_and(|(_, offset)| write.virt.minus(offset) == block.extent.start);
    let is_header = cell.tag == Tag::HEADER && scene.shadow.origins.get(cell.origin).in_allocator;
    let is_padding = at.0 < end.0.next_multiple_of(scene.program.pointer_size().into());
    let is_between = scene
        .objects
        .blocks
        .touching(phys, WIDEST_GAP.min(phys.left_in_page()))
        .any(|(_, next)| next.heaps[0] == heap && !next.is_inner && next.start.is_some_and(|start| start > at));
    // The owner of the next block may keep something of its own in the header.
    let goes_back = site.typing.reach.is_none() && site.typing.access.object.is_none();
    let is_plain = starts_inside
        || runs_on
        || names_block
        || cell.tag != Tag::FREED && (is_padding || (is_header || is_between) && !goes_back);
    let blamed = scene.blamed_for(site);
    (is_plain && !scene.works_for(heap, site, blamed)).then_some(block)
}
