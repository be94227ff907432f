//! Translates a hot block together with the warm ones of its page that it leads to, so that they jump directly.

use std::io;
use std::ptr::NonNull;

use iced_x86::{Encoder, FlowControl, InstructionInfoFactory};
use rustc_hash::FxHashMap;

use super::block::{Labels, Source};
use super::emitter::{Emitter, Flags, Piece};
use super::frame::{Cell, Jumps};
use super::sort::{Touch, sort};
use super::{BATCH_SIZE, Guard, Started, Translated, helpers};
use crate::address::{PAGE_SIZE, Phys};
use crate::machine::Machine;
use crate::machine::cpu::decode::Mode;
use crate::machine::cpu::{DS, EBP, ES, ESP, SS};
use crate::machine::engine::blocks::{Context, Key, Op};
use crate::machine::engine::host::asm::Asm;
use crate::machine::engine::native;
use crate::machine::observer::Observer;
use crate::machine::replay::{Carried, Carry, Read, Write};

const MOST_BLOCKS: usize = 64;
/// A block joins a batch if it has used up this part of its patience.
const WARM: u16 = 16;
/// Where nothing else says what `ebp` is for, it is a frame pointer if it lies less than this above `esp`.
const NEAR_STACK: u64 = 1 << 10;

/// The blocks to translate, and the entries of those among their targets that have been translated before.
struct Batch<O: Observer> {
    blocks: Vec<NonNull<[Op<O>]>>,
    known: Vec<(u64, usize)>,
}

impl<O: Observer> Machine<O> {
    /// `first` starts a block, and is at `ip`. Afterwards it is translated, or patient again, or outdated.
    #[cold]
    pub(super) fn translate(&mut self, mut first: NonNull<Op<O>>, context: Context) {
        // SAFETY: the op is live, and no other reference to it is.
        let op = unsafe { first.as_mut() };
        op.patience = u16::MAX;
        let wanted = self.runner.translator.patience.is_some() && (context.mode.big_code() || context.mode.long());
        let Some(detail) = op.detail.as_ref().filter(|_| wanted) else { return };
        let key = Key { ip: detail.decoded.instruction.ip(), phys: detail.phys, context };
        let mut started = match self.runner.translator.started.take() {
            Some(full) if !full.space.has_room(BATCH_SIZE, BATCH_SIZE) => return self.drop_everything(full),
            Some(started) => started,
            None => match Started::new() {
                Ok(started) => started,
                Err(error) => return self.stop_translating(&error),
            },
        };
        let batch = self.gather(key);
        match self.translate_batch(&mut started, key, &batch) {
            Ok(()) => self.runner.translator.started = Some(started),
            Err(error) => {
                self.drop_everything(started);
                self.stop_translating(&error);
            }
        }
    }

    /// The ops go first, as they point into the space.
    fn drop_everything(&mut self, started: Started) {
        self.internals.code.outdate_all();
        self.drop_outdated();
        self.runner.translator.cached.clear();
        drop(started);
    }

    fn stop_translating(&mut self, error: &io::Error) {
        tracing::warn!("the host gives no executable memory, so the run will be slower: {error}");
        self.runner.translator.patience = None;
    }

    fn gather(&self, hot: Key) -> Batch<O> {
        let patience = self.runner.translator.patience();
        let page_start = hot.ip.wrapping_sub(hot.phys.offset_in_page().into());
        let mut batch = Batch { blocks: Vec::new(), known: Vec::new() };
        let (mut seen, mut next) = (vec![hot.ip], 0);
        while let Some(&ip) = seen.get(next) {
            next += 1;
            let phys = Phys(hot.phys.0.wrapping_add(ip.wrapping_sub(hot.ip)));
            let in_page = ip.wrapping_sub(page_start) < PAGE_SIZE.into();
            let Some(block) = self.runner.blocks.within_page(Key { ip, phys, ..hot }).filter(|_| in_page) else {
                continue;
            };
            // SAFETY: the block is live, and no op of it is borrowed.
            let ops = unsafe { block.as_ref() };
            if let Some(translated) = &ops[0].translated {
                batch.known.push((ip, translated.entry));
            } else if ip == hot.ip || batch.blocks.len() < MOST_BLOCKS && ops[0].patience < patience - patience / WARM {
                batch.blocks.push(block);
                for target in ops.iter().filter_map(direct_target) {
                    if !seen.contains(&target) {
                        seen.push(target);
                    }
                }
            }
        }
        // SAFETY: as above.
        batch.blocks.sort_by_key(|block| unsafe { block.as_ref() }[0].detail.as_ref().map(|detail| detail.phys));
        batch
    }

    fn translate_batch(&mut self, started: &mut Started, key: Key, batch: &Batch<O>) -> io::Result<()> {
        if batch.blocks.is_empty() {
            return Ok(());
        }
        let (guard, mode) = (started.guard(key), key.context.mode);
        let mut encoder = Encoder::new(64);
        let sources: Vec<_> =
            batch.blocks.iter().map(|&block| self.source(block, started, key.context, &mut encoder)).collect();
        let mut asm = Asm::new(started.space.next_code());
        let mut emitter = Emitter {
            gates: started.gates.map(|address| asm.label_at(address)),
            lookup: asm.label(),
            targets: batch.known.iter().map(|&(ip, address)| (ip, asm.label_at(address))).collect(),
            // SAFETY: the guard lies in the space.
            jumps: unsafe { guard.as_ref() }.jumps.as_ptr() as usize,
            word: if mode.long() { 8 } else { 4 },
            flags: Flags::SAVED,
            stubs: Vec::new(),
            passing: O::PASSING,
            asm,
            mode,
        };
        let labels: Vec<Labels> = sources.iter().map(|source| emitter.plan(source)).collect();
        let blocks = || sources.iter().zip(&labels);
        let mut factory = InstructionInfoFactory::new();
        let mut falls_in = false;
        for (index, (source, labels)) in blocks().enumerate() {
            emitter.outer_entry(source, labels, guard.as_ptr() as usize, falls_in);
            falls_in = emitter.swift_block(source, labels, sources.get(index + 1).map(Source::start), &mut factory);
        }
        emitter.asm.bind(emitter.lookup);
        let entry = emitter.table_entry();
        emitter.asm.jump_through(entry);
        blocks().for_each(|(source, labels)| emitter.careful_block(source, labels));
        emitter.emit_stubs();

        let address = |label| emitter.asm.address_of(label).expect("each entry is bound");
        let mut entries = Vec::new();
        for (source, labels) in blocks() {
            let [swift, careful] = [labels.entry(0), labels.careful[0]].map(address);
            tracing::debug!(target: "tysem::translated", "{:x} {swift:x} {careful:x}", source.start());
            entries.extend(source.pieces.iter().enumerate().map(|(index, piece)| {
                let outer = NonNull::new(address(labels.outer) as *mut u8).filter(|_| index == 0);
                let cell = NonNull::new(piece.cell as *mut Cell);
                let (entry, starts_stretch) = (address(labels.entry(index)), labels.starts_stretch(index));
                let counts = piece.is_swift() && piece.sorted.as_ref().is_some_and(|sorted| piece.counts(sorted));
                (
                    piece.op,
                    Translated {
                        entry,
                        outer,
                        page: guard,
                        cell,
                        stops: piece.sorted.is_none(),
                        starts_stretch,
                        counts,
                    },
                )
            }));
        }
        let code = emitter.asm.finish();
        tracing::trace!(pc = %self.cpu.pc(), blocks = sources.len(), ops = entries.len(), bytes = code.len(), "translated");
        started.space.add_code(&code)?;
        for (op, translated) in entries {
            // SAFETY: the op is live, and the sources are no longer in use.
            let op = unsafe { &mut *(op as *mut Op<O>) };
            (op.patience, op.translated) = (0, Some(translated));
        }
        Ok(())
    }

    /// The result borrows from the block, which must outlast it.
    fn source<'a>(
        &self,
        block: NonNull<[Op<O>]>,
        started: &mut Started,
        context: Context,
        encoder: &mut Encoder,
    ) -> Source<'a>
    where
        O: 'a,
    {
        // SAFETY: the block is live, and no op of it is borrowed for writing.
        let (ops, mode) = (unsafe { block.as_ref() }, context.mode);
        let pieces = ops.iter().enumerate().filter_map(|(index, op)| {
            let (site, detail) = op.site.as_ref().zip(op.detail.as_ref())?;
            let decoded = &detail.decoded;
            let address = block.cast::<Op<O>>().as_ptr().wrapping_add(index);
            let sorted = sort(decoded, mode, native::is_used(&self.cpu), encoder);
            let recipe = self.observer.recipe(site, sorted.as_ref().is_some_and(|sorted| sorted.touch == Touch::Grow));
            let sorted = sorted.filter(|_| !recipe.never && !detail.breakpoint);
            let (interest, through, computes) = (op.interest, op.through, op.computes);
            let uses_frame_pointer =
                recipe.on_stack.unwrap_or(self.cpu.regs[EBP].wrapping_sub(self.cpu.regs[ESP]) < NEAR_STACK);
            let (op, cell, carried) = (address as usize, 0, 0);
            let mut piece =
                Piece { decoded, sorted, interest, recipe, op, cell, carried, uses_frame_pointer, through, computes };
            self.add_cell(&mut piece, site, started, mode);
            Some(piece)
        });
        Source { pieces: pieces.collect(), end: ops[ops.len() - 1].args.immediate }
    }

    fn add_cell(&self, piece: &mut Piece, site: &O::Site, started: &mut Started, mode: Mode) {
        let Some(sorted) = piece.sorted.as_ref().filter(|_| piece.can_fail()) else { return };
        // SAFETY: zeros are a valid cell.
        let cell = unsafe { started.space.allocate::<Cell>().as_mut() };
        cell.segments = [0, 1].map(|index| {
            let segment = piece.decoded.operands.get(index).map_or(SS as u8, |operand| operand.segment);
            (!mode.flat_data() || ![DS, ES, SS].contains(&segment.into())).then_some(segment)
        });
        (cell.size, cell.proviso, cell.user) = (sorted.size, sorted.proviso, mode.user());
        (cell.helper, cell.op) = (helpers::helper::<O>(sorted.touch, sorted.size), piece.op as *mut ());
        cell.repeats = piece.recipe.read == Read::Tags && piece.recipe.window.is_none();
        cell.recent = piece.recipe.recent.unwrap_or(cell.recent);
        cell.tags = match piece.recipe.write {
            Write::Tags { tags, .. } => tags,
            Write::Call { tag, .. } => [tag; _],
            _ => cell.tags,
        };
        if matches!(piece.recipe.carry, Some(Carry::Load(_) | Carry::Store { .. } | Carry::Copy)) {
            cell.carried = started.space.allocate::<Carried>().as_ptr();
            // SAFETY: it has just been allocated.
            unsafe { cell.carried.write(Carried::NONE) };
        }
        cell.learn(&self.observer, site);
        (piece.carried, piece.cell) = (cell.carried as usize, std::ptr::from_mut(cell) as usize);
    }
}

/// Where a direct jump or call goes, or where the end mark does.
fn direct_target<O: Observer>(op: &Op<O>) -> Option<u64> {
    use FlowControl::*;
    let Some(detail) = &op.detail else { return Some(op.args.immediate) };
    let instruction = &detail.decoded.instruction;
    matches!(instruction.flow_control(), UnconditionalBranch | ConditionalBranch | Call)
        .then(|| instruction.near_branch_target())
}

impl Started {
    /// The guard for the page of a block.
    fn guard(&mut self, key: Key) -> NonNull<Guard> {
        let Self { space, gates, jumps, guards, .. } = self;
        let jumps = *jumps.entry(key.context).or_insert_with(|| {
            let mut jumps = space.allocate::<Jumps>();
            // SAFETY: the table has just been allocated.
            unsafe { jumps.as_mut().fill(gates.leave) };
            jumps
        });
        let page_start = key.ip.wrapping_sub(key.phys.offset_in_page().into());
        let of_page: &mut FxHashMap<_, _> = guards.entry(key.phys.low() / PAGE_SIZE).or_default();
        *of_page.entry((key.context, page_start)).or_insert_with(|| {
            let guard = space.allocate::<Guard>();
            // SAFETY: as above.
            unsafe { guard.write(Guard { epoch: 0, jumps }) };
            guard
        })
    }
}
