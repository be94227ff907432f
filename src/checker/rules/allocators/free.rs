//! A free is called: which block does it take back, and may it?

use super::counted::{Changes, Sign};
use super::hand_out::{is_plausible, locate};
use super::{Allocators, Watched, Work, marks};
use crate::address::{PAGE_SIZE, Virt};
use crate::checker::finding::{Extent, Finding, Kind, Misfit, Operation, Storage, Write};
use crate::checker::findings::Findings;
use crate::checker::guest::stack_pointer;
use crate::checker::objects::blocks::{Block, BlockId};
use crate::checker::objects::heaps::HeapId;
use crate::checker::scene::Scene;
use crate::checker::settings::{Role, Size};
use crate::checker::sites::Site;
use crate::machine::observer::{Access, Direction};
use crate::shadow::origin::{Deed, Origin};
use crate::shadow::registers::alert;

/// A larger variable may be an arena that an allocator is being stocked with.
const SMALLEST_ARENA: u32 = 512;

pub enum Stage {
    /// The block is freed. The allocator's own junk and links are to count as freed too, once it returns.
    Taken(BlockId),
    /// The block is freed unless the call turns out to lower a count of references.
    Counted(BlockId, Changes),
    /// The block is another allocator's, to which the call may pass it on.
    Foreign(BlockId, Changes),
    /// The pointer is no block, which does no harm if the call ignores it.
    Stray(Box<Finding>),
    /// It is a finding, or would be one if the block could be trusted.
    Judged,
    Done,
}

pub struct Freeing {
    pointer: Virt,
    origin: Origin,
    stage: Stage,
    /// The origins of the first bytes of a constructed object.
    links: Vec<Origin>,
    /// Another thread is allocating, and may have the block by the time that this call returns.
    pub has_rival: bool,
}

/// A finding at the call that `origin` names.
fn bad_free(kind: Kind, pointer: Virt, origin: Origin, block: Option<&Block>, scene: &Scene) -> Finding {
    let mut finding = Finding::of_operation(kind, Operation::Free, pointer, 0, scene.blamed_backtrace(origin), scene);
    if let Some(block) = block {
        finding.write = block.free.map(|free| Write::of(free, None, scene.shadow));
        finding.concern(
            Extent { storage: Storage::Block(block.allocation), start: block.start.unwrap_or(pointer), len: block.len },
            scene,
        );
    }
    finding
}

/// Whether two heaps are plainly not the same: each has its own free, and they share no global.
fn are_apart(first: HeapId, second: HeapId, scene: &Scene) -> bool {
    let [first, second] = [first, second].map(|heap| scene.objects.heaps.get(heap));
    let [own, other] = [first, second].map(|heap| heap.globals(&scene.sites.typing));
    !own.is_empty() && !other.is_empty() && !own.iter().any(|global| other.contains(global))
}

impl Allocators {
    pub(super) fn begin_free(
        &mut self,
        watched: &Watched,
        pointer: Virt,
        site: &Site,
        scene: &mut Scene,
        findings: &mut Findings,
    ) -> Option<Freeing> {
        let Role::Free { size, pointer: index } = watched.function.role else { return None };
        let at = locate(watched, Some(pointer).filter(|&it| it != Virt(0))?, 1, scene)?.1[0].at;
        let (is_nested, outer) = self.enter_free(pointer, scene, findings);
        let here: Vec<_> = scene.objects.blocks.at(at).map(|(id, block, offset)| (id, block.clone(), offset)).collect();
        let is_own = |block: &Block| block.heaps.contains(&watched.heap);
        let own = here.iter().find(|(_, block, offset)| block.is_live() && *offset == 0 && is_own(block));
        let own = own.filter(|own| here[0].0 == own.0 || here[0].1.is_live() || !is_own(&here[0].1));
        let subject = own.or(here.first());
        let deed = Deed::Freed { allocation: subject.and_then(|(_, block, _)| block.allocation) };
        let origin = match outer {
            Some(outer) => scene.shadow.origins.restated(outer, deed),
            None => scene.origin_in_caller(site, deed),
        };
        let (len, pool) = (size.and_then(|size| watched.size(size, scene)), watched.pool(size, scene));
        let mut report = |kind, block: &Block, scene: &Scene| {
            if !is_nested && scene.trusts(block) {
                findings.add(bad_free(kind, pointer, origin, Some(block), scene));
            }
            Stage::Judged
        };
        if len == Some(0) {
            return None;
        }
        let links = subject.map(|(_, block, _)| marks::link_origins(block, scene)).unwrap_or_default();
        let stage = match subject {
            Some((id, block, 0)) if own.is_some() && (pool.is_some() || len.is_none_or(|len| len >= block.len)) => {
                if let Some(death) = scene.death_of_argument(watched.passing[index as usize]).filter(|_| !is_nested) {
                    let mut finding = bad_free(Kind::DoubleFree, pointer, origin, None, scene);
                    finding.write = Some(Write::of(death.end, None, scene.shadow));
                    finding.concern(death.extent, scene);
                    findings.add(finding);
                } else if pool.zip(block.pool).is_some_and(|(named, own)| named != own) && block.heaps.len() == 1 {
                    report(Kind::InvalidFree(Misfit::OtherHeap), block, scene);
                }
                scene.objects.heaps.get_mut(watched.heap).successes[watched.index] += 1;
                if watched.may_count {
                    Stage::Counted(*id, Changes::default())
                } else {
                    self.take_back(*id, origin, scene)
                }
            }
            Some((_, block, 0))
                if !block.is_live()
                    && !block.is_cut
                    && (is_own(block) || len.is_none() && !block.is_loose && here.len() == 1) =>
            {
                report(Kind::DoubleFree, block, scene)
            }
            Some((id, block, 0))
                if block.is_live()
                    && !is_own(block)
                    && !block.is_inner
                    && (!watched.function.takes_pool || pool.is_some() && pool == block.pool)
                    && len.is_none_or(|len| len == block.len) =>
            {
                Stage::Foreign(*id, Changes::default())
            }
            Some((_, block, _))
                if is_own(block)
                    && block.is_live()
                    && !watched.function.in_pages
                    && size.is_none_or(|it| matches!(it, Size::Field { .. })) =>
            {
                if block.is_inner || block.is_loose {
                    Stage::Done
                } else {
                    report(Kind::InvalidFree(Misfit::Inside), block, scene)
                }
            }
            _ if outer.is_some()
                && here
                    .first()
                    .is_some_and(|(_, block, _)| !block.is_live() && len.is_none_or(|len| len <= block.len)) =>
            {
                Stage::Done
            }
            _ => match len {
                Some(len) => self.stock(watched, pointer, len, origin, scene),
                None if is_nested || !here.is_empty() || watched.function.takes_pool => Stage::Done,
                None => stray(watched, pointer, origin, site, scene),
            },
        };
        if matches!(stage, Stage::Counted(..) | Stage::Foreign(..) | Stage::Stray(_)) {
            scene.shadow.registers.alert |= alert::WATCHING;
        }
        let esp = stack_pointer(scene.view);
        let is_rival = |call: &super::Call| !call.encloses(esp) && matches!(call.work[..], [Work::Allocate(_), ..]);
        Some(Freeing { pointer, origin, stage, links, has_rival: self.calls.iter().any(is_rival) })
    }

    /// Whether an allocator has called this free, and the origin of the outermost free of about the same pointer.
    fn enter_free(&mut self, pointer: Virt, scene: &mut Scene, findings: &mut Findings) -> (bool, Option<Origin>) {
        const LARGEST_HEADER: u64 = 64;
        self.settle_frees(scene, findings, |freeing, _| {
            if freeing.pointer.above(pointer) <= LARGEST_HEADER { Sign::Frees } else { Sign::Writes }
        });
        let (esp, mut found) = (stack_pointer(scene.view), (false, None));
        for call in self.calls.iter().rev().filter(|call| call.encloses(esp)) {
            let same = call.work.iter().find_map(|work| match work {
                Work::Free(freeing) if freeing.pointer.above(pointer) <= LARGEST_HEADER => Some(freeing),
                _ => None,
            });
            let has_judged = same.map_or(self.watched[&call.site].function.is_plain, |it| {
                !matches!(it.stage, Stage::Foreign(..) | Stage::Done)
            });
            found = (found.0 || has_judged, same.map(|freeing| freeing.origin).or(found.1));
        }
        found
    }

    /// The live block that a `realloc` is given.
    pub(super) fn block_to_resize(
        &mut self,
        watched: &Watched,
        pointer: Virt,
        site: &Site,
        scene: &mut Scene,
        findings: &mut Findings,
    ) -> Option<BlockId> {
        let (id, block, offset) = scene.objects.blocks.at(scene.view.translate(pointer)?).next()?;
        if block.is_live()
            || offset != 0
            || block.is_cut
            || !scene.trusts(block)
            || !block.heaps.contains(&watched.heap)
        {
            return Some(id).filter(|_| block.is_live() && offset == 0);
        }
        let block = block.clone();
        let origin = scene.origin_in_caller(site, Deed::Freed { allocation: block.allocation });
        findings.add(bad_free(Kind::DoubleFree, pointer, origin, Some(&block), scene));
        None
    }

    /// Takes back memory that is no whole block: what the allocator starts with, or a part of a block.
    fn stock(&mut self, watched: &Watched, pointer: Virt, len: u32, origin: Origin, scene: &mut Scene) -> Stage {
        let heap = scene.objects.heaps.get(watched.heap);
        let Some((start, pieces)) = locate(watched, pointer, len, scene).filter(|_| len > 0) else {
            return Stage::Done;
        };
        let mut block = Block { start, len, pieces, heaps: [watched.heap][..].into(), ..Block::default() };
        let is_misaligned = watched.function.in_pages && !block.pieces[0].at.0.is_multiple_of(PAGE_SIZE.into());
        if heap.allocator.is_guessed && (is_misaligned || !is_plausible(&block, scene) || !heap.has(Role::allocates)) {
            return Stage::Done;
        }
        let blocks = &mut scene.objects.blocks;
        for id in blocks.overlapping(&block.pieces) {
            match blocks.get_mut(id) {
                Some(old) if old.is_live() && old.heaps.contains(&watched.heap) => {
                    (old.is_loose, block.allocation) = (true, old.allocation)
                }
                // An inner function of the cache has handed the object out, under a name of its own.
                Some(old) if old.is_live() && old.len == len && block.covers(old) => block.kept = old.kept.clone(),
                Some(old) if !old.is_live() && block.covers(old) => drop(blocks.remove(id)),
                _ => {}
            }
        }
        let is_stock = block.allocation.is_none();
        let id = blocks.add(block);
        scene.objects.heaps.get_mut(watched.heap).successes[watched.index] += 1;
        if watched.may_count && !is_stock {
            Stage::Counted(id, Changes::default())
        } else {
            self.take_back(id, origin, scene)
        }
    }

    /// Frees a block, and with it those that were cut from it.
    pub(super) fn take_back(&mut self, id: BlockId, origin: Origin, scene: &mut Scene) -> Stage {
        let (blocks, now) = (&mut scene.objects.blocks, scene.view.instructions);
        let Some(block) = blocks.get(id).cloned() else { return Stage::Done };
        for inner in blocks.overlapping(&block.pieces).into_iter().filter(|&inner| inner >= id) {
            if let Some(inner) = blocks.get_mut(inner).filter(|inner| inner.is_live() && block.covers(inner)) {
                (inner.free, inner.since) = (Some(origin), now);
            }
        }
        if !runs_on(&block, scene) {
            marks::free(&block, origin, scene.shadow);
        }
        Stage::Taken(id)
    }

    pub(super) fn end_free(&mut self, watched: &Watched, freeing: Freeing, scene: &mut Scene, findings: &mut Findings) {
        let Freeing { pointer, origin, stage, links, has_rival } = freeing;
        if let Stage::Taken(id) | Stage::Counted(id, _) | Stage::Foreign(id, _) = stage
            && let Some(block) = scene.objects.blocks.get_mut(id)
        {
            block.link = marks::link_at_start(block, scene.shadow).map(|tag| (watched.heap, tag));
        }
        let id = match stage {
            Stage::Counted(id, changes) | Stage::Foreign(id, changes) if changes.only_count(scene.view) => {
                return scene.objects.blocks.get_mut(id).into_iter().for_each(|block| block.is_loose = true);
            }
            Stage::Taken(id) => id,
            Stage::Counted(id, _) | Stage::Foreign(id, _) => {
                let Some(block) = scene.objects.blocks.get(id).filter(|block| block.is_live()) else { return };
                if block.heaps.iter().all(|&heap| are_apart(heap, watched.heap, scene)) && scene.trusts(block) {
                    findings.add(bad_free(Kind::InvalidFree(Misfit::OtherHeap), pointer, origin, Some(block), scene));
                    return drop(scene.objects.blocks.remove(id));
                }
                scene.objects.heaps.get_mut(watched.heap).successes[watched.index] += 1;
                self.take_back(id, origin, scene);
                id
            }
            Stage::Stray(_) | Stage::Judged | Stage::Done => return,
        };
        let Some(mut block) = scene.objects.blocks.get(id).filter(|block| !block.is_cut && !has_rival).cloned() else {
            return;
        };
        if runs_on(&block, scene) {
            self.doomed = Some(id);
            scene.shadow.registers.alert |= alert::WATCHING;
            return;
        }
        scene.objects.heaps.get_mut(watched.heap).clears_on_free |= marks::is_cleared(&block, scene);
        (block.junk, block.kept) =
            (marks::junk_at_start(&block, scene.shadow), marks::kept_across(&block, &links, scene));
        if let Some(own) = scene.objects.blocks.get_mut(id) {
            (own.junk, own.kept) = (block.junk, block.kept.clone());
        }
        marks::free(&block, origin, scene.shadow);
    }

    /// Decides the current thread's open frees by what they are seen to do. True if one is still open.
    fn settle_frees(
        &mut self,
        scene: &mut Scene,
        findings: &mut Findings,
        mut sign: impl FnMut(&mut Freeing, &Scene) -> Sign,
    ) -> bool {
        let (mut taken, mut is_open) = (Vec::new(), false);
        let esp = stack_pointer(scene.view);
        for call in &mut self.calls {
            let is_current = call.encloses(esp);
            for work in &mut call.work {
                let Work::Free(
                    freeing @ Freeing { stage: Stage::Counted(..) | Stage::Foreign(..) | Stage::Stray(_), .. },
                ) = work
                else {
                    continue;
                };
                let sign = if is_current { sign(freeing, scene) } else { Sign::None };
                match (std::mem::replace(&mut freeing.stage, Stage::Done), sign) {
                    (Stage::Counted(id, _), Sign::Frees) => {
                        taken.push((id, freeing.origin));
                        freeing.stage = Stage::Taken(id);
                    }
                    (Stage::Stray(finding), Sign::Frees | Sign::Writes) => findings.add(*finding),
                    (stage, _) => (freeing.stage, is_open) = (stage, is_open || is_current),
                }
            }
        }
        for (id, origin) in taken {
            self.take_back(id, origin, scene);
        }
        is_open
    }

    pub(super) fn watch_frees(
        &mut self,
        site: &Site,
        accesses: &[Access],
        scene: &mut Scene,
        findings: &mut Findings,
    ) -> bool {
        let write = accesses.last().filter(|access| access.direction != Direction::Read);
        let write =
            write.filter(|access| access.virt.above(stack_pointer(scene.view).minus(256)) > 512 || !site.is_on_stack());
        self.settle_frees(scene, findings, |freeing, scene| match (&mut freeing.stage, write) {
            (Stage::Counted(id, changes) | Stage::Foreign(id, changes), Some(write)) => {
                changes.see(site, write, scene.objects.blocks.get(*id), scene)
            }
            (_, Some(_)) => Sign::Writes,
            (_, None) => Sign::None,
        })
    }

    /// A thread that has freed its own stack must leave it at once.
    pub(super) fn watch_doomed(
        &mut self,
        site: &Site,
        accesses: &[Access],
        scene: &mut Scene,
        findings: &mut Findings,
    ) -> bool {
        let Some(block) = self.doomed.and_then(|id| scene.objects.blocks.get(id)).cloned() else { return false };
        let write = accesses.iter().find(|it| it.direction != Direction::Read && block.offset_of(it.phys).is_some());
        match (write, block.free) {
            _ if scene.shadow.context.is_in_allocator() => return true,
            (_, Some(origin)) if !runs_on(&block, scene) => marks::free(&block, origin, scene.shadow),
            (Some(write), Some(origin)) if scene.trusts(&block) => {
                let mut finding = Finding::of_operation(
                    Kind::FreedStack,
                    Operation::Write,
                    write.virt,
                    write.size,
                    scene.backtrace(site.pc),
                    scene,
                );
                finding.write = Some(Write::of(origin, None, scene.shadow));
                finding.concern(
                    Extent {
                        storage: Storage::Block(block.allocation),
                        start: block.start.unwrap_or(write.virt),
                        len: block.len,
                    },
                    scene,
                );
                findings.add(finding);
            }
            (None, _) => return true,
            _ => {}
        }
        self.doomed = None;
        false
    }
}

fn runs_on(block: &Block, scene: &Scene) -> bool {
    scene.view.translate(stack_pointer(scene.view)).is_some_and(|top| block.offset_of(top).is_some())
}

/// A pointer that was never a block is surely none if it points to a local, a small global or a constant.
fn stray(watched: &Watched, pointer: Virt, origin: Origin, site: &Site, scene: &Scene) -> Stage {
    let object = scene.object_at(pointer, site.pc).map(|object| object.extent);
    let is_no_heap = match &object {
        Some(extent) => extent.len < SMALLEST_ARENA || matches!(extent.storage, Storage::Local(_)),
        None => scene.program.is_constant(pointer),
    };
    if !is_no_heap || !scene.objects.heaps.get(watched.heap).has(Role::allocates) {
        return Stage::Done;
    }
    let mut finding = bad_free(Kind::InvalidFree(Misfit::NoBlock), pointer, origin, None, scene);
    finding.extent = object;
    Stage::Stray(Box::new(finding))
}
