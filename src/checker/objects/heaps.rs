//! What the run has shown of each allocator, and so how far its blocks can be trusted.

use std::cell::OnceCell;

use rustc_hash::{FxHashMap, FxHashSet};

use super::blocks::Block;
use crate::address::PAGE_SIZE;
use crate::checker::scene::Scene;
use crate::checker::settings::{Allocator, Role};
use crate::checker::sites::Site;
use crate::debuginfo::{FileId, Pc, SourceFrame, TypeId};
use crate::typing::Typing;

/// How many calls deep an allocator's globals are looked for.
const CALL_DEPTH: u32 = 2;

/// The place of an allocator among the settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HeapId(pub u32);

pub struct Heap {
    pub allocator: Allocator,
    /// How often each of its functions has done what it was thought to do.
    pub successes: Vec<u64>,
    pub contradictions: u64,
    /// It was a guess, and the run has shown it wrong.
    pub is_dropped: bool,
    /// Its free leaves zeros, on which the next owner may rely.
    pub clears_on_free: bool,
    /// What were taken for its physical addresses are the numbers of frames.
    pub counts_frames: bool,
    /// When code that is not watched last did its work, as an inlined copy of it does.
    pub unseen_at: Option<u64>,
    globals: OnceCell<Vec<(FileId, u64)>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// None of its functions has handed out or taken back a block.
    Untried,
    Confirmed,
    Dropped,
}

/// An allocator, and what the run has made of it.
pub struct HeapSummary {
    pub allocator: Allocator,
    pub verdict: Verdict,
    /// The names of the functions that have handed out or taken back a block.
    pub seen: Vec<String>,
    pub blocks: u64,
}

impl HeapSummary {
    pub fn untried(allocator: Allocator) -> Self {
        Self { allocator, verdict: Verdict::Untried, seen: Vec::new(), blocks: 0 }
    }
}

impl Heap {
    pub fn summary(&self) -> HeapSummary {
        let mut used: Vec<_> =
            self.allocator.functions.iter().zip(&self.successes).filter(|(_, count)| **count > 0).collect();
        used.sort_by_key(|(function, _)| (function.role.frees(), &function.name));
        used.dedup_by_key(|(function, _)| &function.name);
        let verdict = match used[..] {
            _ if self.is_dropped => Verdict::Dropped,
            [] => Verdict::Untried,
            _ => Verdict::Confirmed,
        };
        let blocks = used.iter().filter(|(function, _)| function.role.allocates()).map(|(_, count)| **count).sum();
        HeapSummary {
            allocator: self.allocator.clone(),
            verdict,
            seen: used.iter().map(|(it, _)| it.name.clone()).collect(),
            blocks,
        }
    }

    pub fn has(&self, test: impl Fn(&Role) -> bool) -> bool {
        self.allocator.functions.iter().any(|function| test(&function.role))
    }

    pub fn is_paged(&self) -> bool {
        self.allocator.functions.iter().any(|function| function.in_pages)
    }

    /// The globals that both its allocating and its freeing code name.
    pub fn globals(&self, typing: &Typing) -> &[(FileId, u64)] {
        self.globals.get_or_init(|| {
            let named_by = |test: fn(&Role) -> bool| -> FxHashSet<_> {
                let functions = self.allocator.functions.iter().filter(|function| test(&function.role));
                let globals = functions.map(|it| (it.file, typing.habits(it.file, it.entry, CALL_DEPTH).globals));
                globals.flat_map(|(file, globals)| globals.into_iter().map(move |global| (file, global))).collect()
            };
            named_by(Role::allocates).intersection(&named_by(Role::frees)).copied().collect()
        })
    }
}

pub struct Heaps {
    pub all: Vec<Heap>,
    /// When a page allocator last ran whose pages cannot be told, as they go by descriptors.
    pub pages_unseen_at: Option<u64>,
    /// The members that allocators have read in freed blocks.
    pub links: FxHashSet<(TypeId, u32)>,
    /// The instructions with which they have read such blocks through casts.
    pub link_readers: FxHashSet<Pc>,
    own_code: FxHashMap<(Pc, HeapId), bool>,
}

impl Heaps {
    pub fn new(allocators: &[Allocator]) -> Self {
        let heap = |allocator: &Allocator| Heap {
            successes: vec![0; allocator.functions.len()],
            allocator: allocator.clone(),
            contradictions: 0,
            is_dropped: false,
            clears_on_free: false,
            counts_frames: false,
            unseen_at: None,
            globals: OnceCell::new(),
        };
        let (links, link_readers, own_code) = Default::default();
        Self { all: allocators.iter().map(heap).collect(), pages_unseen_at: None, links, link_readers, own_code }
    }

    pub fn get(&self, id: HeapId) -> &Heap {
        &self.all[id.0 as usize]
    }

    pub fn get_mut(&mut self, id: HeapId) -> &mut Heap {
        &mut self.all[id.0 as usize]
    }

    /// The heap that made a block.
    pub fn of(&self, block: &Block) -> &Heap {
        self.get(block.heaps[0])
    }
}

impl Scene<'_> {
    /// Whether the block is surely still what it was when it was last seen.
    pub fn trusts(&self, block: &Block) -> bool {
        let (heaps, blocks) = (&self.objects.heaps, &self.objects.blocks);
        let (heap, is_since) = (heaps.of(block), |at: Option<u64>| at.is_some_and(|at| at >= block.since));
        // A page that still holds a live block has not gone back to a lower allocator.
        let holds_its_page = || {
            let page = |at: crate::address::Phys| blocks.touching(at.minus(at.offset_in_page()), PAGE_SIZE);
            let is_fellow = |(_, other): (_, &Block)| other.is_live() && other.heaps[0] == block.heaps[0];
            !heap.is_paged() && (block.is_live() || block.pieces.iter().all(|piece| page(piece.at).any(is_fellow)))
        };
        !heap.is_dropped && !is_since(heap.unseen_at) && (!is_since(heaps.pages_unseen_at) || holds_its_page())
    }

    /// Whether the function at `pc` may be one that finishes frees which were put off. It is unknown to the heap, but
    /// calls what a free calls, and all three are in one source file.
    pub fn finishes_frees(&self, heap: HeapId, pc: Pc) -> bool {
        let (program, Some(file)) = (self.program, pc.file) else { return false };
        let source = |linked| program.frames(Pc { address: program.guest_address(file, linked), ..pc }).pop()?.file;
        let callees = |linked| self.sites.typing.habits(file, linked, 0).callees;
        let (linked, functions) = (program.link_address(pc), &self.objects.heaps.get(heap).allocator.functions);
        let Some(own) = source(linked) else { return false };
        let is_fellow = |&linked: &u64| source(linked).as_ref() == Some(&own);
        let frees = functions.iter().filter(|it| it.role.frees() && it.file == file).map(|it| it.entry);
        let helpers: Vec<_> = frees.filter(is_fellow).flat_map(callees).collect();
        // A lock takes no block, and a loop that frees the nodes of a list calls a function that anybody may.
        let takes_memory = |helper| {
            let signature = program.signature(file, helper);
            signature.is_some_and(|it| {
                it.parameters.iter().any(|own| program.pointee(own.ty, it.unit) == Some(TypeId::VOID))
            })
        };
        let is_public = |helper| functions.iter().any(|it| it.entry == helper && it.is_plain);
        let mut shared = callees(linked).into_iter().filter(|callee| helpers.contains(callee) && is_fellow(callee));
        shared.any(|helper| takes_memory(helper) && !is_public(helper))
    }

    /// Whether the instruction works for the heap, and so may look at its headers and its free blocks.
    /// `pc` is the instruction's own, or that of the call for which a copy routine runs it.
    pub fn works_for(&mut self, heap: HeapId, site: &Site, pc: Pc) -> bool {
        let (program, typing, heaps) = (self.program, &self.sites.typing, &mut self.objects.heaps);
        if self.shadow.context.is_in_allocator()
            || site.typing.access.object.is_some_and(|it| heaps.links.contains(&it))
        {
            return true;
        }
        let (own, link_readers) = (&heaps.all[heap.0 as usize], &heaps.link_readers);
        *heaps.own_code.entry((pc, heap)).or_insert_with(|| {
            let is_inlined = |name: &str| own.allocator.functions.iter().any(|it| it.is_plain && it.name == name);
            let names_globals = |file| {
                let named = typing.habits(file, program.link_address(pc), 0).globals;
                named.into_iter().any(|global| own.globals(typing).contains(&(file, global)))
            };
            let frames = program.frames(pc);
            // The allocator's accessor of its links is inlined in other functions of its file too.
            let is_in_own_file = |frame: &&SourceFrame| {
                let entries = own
                    .allocator
                    .functions
                    .iter()
                    .map(|it| Pc { address: program.guest_address(it.file, it.entry), file: Some(it.file) });
                frame.line.is_some()
                    && entries.filter_map(|entry| program.frames(entry).pop()).any(|it| it.file == frame.file)
            };
            let is_read_alike =
                |frame: &SourceFrame| link_readers.iter().any(|&other| program.frames(other).first() == Some(frame));
            frames.iter().filter_map(|frame| frame.function.as_deref()).any(is_inlined)
                || frames.first().filter(|_| frames.len() > 1).filter(is_in_own_file).is_some_and(is_read_alike)
                || pc.file.is_some_and(names_globals)
        })
    }
}
