//! The cache of decoded blocks.
//!
//! A block is a run of instructions in one page, up to the first transfer. Blocks link directly only within their
//! page. A page's blocks are dropped together, and a sweep cuts all links, so no link can dangle.
//! Any other jump goes through a table whose entries hold for one epoch of the TLB.

use std::ptr::NonNull;

use rustc_hash::FxHashMap;

use super::fast::{Args, Handler, Staged};
use super::translate::Translated;
use crate::address::{PAGE_SIZE, Phys, Virt};
use crate::machine::cpu::decode::{Decoded, Mode};
use crate::machine::cpu::{CS, Cpu};
use crate::machine::observer::Observer;

/// The most instructions in a block.
pub const BLOCK_LENGTH: usize = 48;
/// After so many new ops, the blocks are dropped that are not translated and have not run since the last time.
const OPS_PER_SWEEP: usize = if cfg!(test) { 1 << 8 } else { 1 << 16 };
const DETOURS_OF_NOTE: u32 = 100;
const JUMP_ENTRIES: usize = 1 << 12;

/// All that the decoding of an instruction depends on, besides `ip` and its bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Context {
    pub mode: Mode,
    pub code_base: u64,
}

impl Context {
    #[inline]
    pub fn of(cpu: &Cpu) -> Self {
        Self { mode: Mode::of(cpu), code_base: cpu.address_in(CS, 0).0 }
    }

    #[inline]
    pub fn linear(self, ip: u64) -> Virt {
        if self.mode.long() { Virt(ip) } else { Virt(self.code_base).plus32(ip as u32) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key {
    pub ip: u64,
    pub phys: Phys,
    pub context: Context,
}

/// One instruction of a block, or the end mark that follows the last. What the fast path reads comes first.
#[repr(C)]
pub struct Op<O: Observer> {
    pub handler: Handler<O>,
    pub interest: u64,
    pub args: Args,
    /// The instructions from the start of the block through this one.
    pub through: u8,
    /// The instructions from this one to the end of the block.
    pub remaining: u8,
    /// The direct target is in the block's page.
    pub may_link: bool,
    /// It suits `Observer::compute`.
    pub computes: bool,
    /// How often its block may still start before it is translated. At 0, the op is for translated code.
    pub patience: u16,
    /// How often translated code has had to ask the observer, and how often it took the general path.
    pub detours: [u32; 2],
    pub link: Option<NonNull<Self>>,
    pub ip: u64,
    pub translated: Option<Translated>,
    /// Only the end mark has none of these two.
    pub site: Option<O::Site>,
    pub detail: Option<Detail>,
}

/// What the general path needs of an instruction.
pub struct Detail {
    pub decoded: Decoded,
    pub phys: Phys,
    pub staged: Option<Staged>,
    pub breakpoint: bool,
}

impl<O: Observer> Op<O> {
    #[inline(always)]
    pub fn count_detour(&mut self, which: usize) {
        self.detours[which] = self.detours[which].wrapping_add(1);
    }

    /// How many instructions may pass before the last block starts, if this one starts `left` before the limit. A block
    /// starts only if all of it fits, and never reaches the limit. So no interrupt falls in one.
    #[inline(always)]
    pub fn room(&self, left: u64) -> Option<u64> {
        (left > self.remaining.into()).then(|| left.saturating_sub(BLOCK_LENGTH as u64 + 1))
    }

    /// The next instruction of the block, if execution goes on there.
    ///
    /// # Safety
    /// `op` must be an instruction of a live block.
    #[inline]
    pub unsafe fn following(op: NonNull<Self>, ip: u64) -> Option<NonNull<Self>> {
        // SAFETY: an instruction is followed by another or by the end mark.
        let (next, &Op { ip: own, remaining, .. }) = unsafe { (op.add(1), op.add(1).as_ref()) };
        (own == ip && remaining > 0).then_some(next)
    }
}

/// Owns its ops through a pointer, since links point into them too.
pub struct Block<O: Observer> {
    ops: NonNull<[Op<O>]>,
    /// The second page of an instruction that crosses into one. It is alone in its block, and never linked to.
    pub second_page: Option<Phys>,
    /// The patience of its first op at the last sweep.
    swept_at: u16,
}

impl<O: Observer> Block<O> {
    pub fn new(ops: Vec<Op<O>>, second_page: Option<Phys>) -> Self {
        Self { swept_at: ops[0].patience, ops: Box::leak(ops.into_boxed_slice()).into(), second_page }
    }

    pub fn first(&self) -> NonNull<Op<O>> {
        self.ops.cast()
    }

    fn settle(&mut self, observer: &mut O) {
        // SAFETY: the block owns the ops, and none is borrowed between instructions.
        let ops = unsafe { self.ops.as_mut() };
        let mut passes = 0;
        for op in ops {
            if let ([asked, general], Some(detail)) = (std::mem::take(&mut op.detours), &op.detail)
                && asked.max(general) >= DETOURS_OF_NOTE
            {
                let instruction = &detail.decoded.instruction;
                tracing::debug!(target: "tysem::detours", "{:x} {asked} {general} {instruction}", instruction.ip());
            }
            if let Some(site) = &mut op.site {
                observer.settle(site, op.translated.as_mut().map_or(0, |it| it.take_runs(&mut passes)));
            }
        }
    }
}

impl<O: Observer> Drop for Block<O> {
    fn drop(&mut self) {
        // SAFETY: the pointer came from a leaked box, and this is its only owner.
        drop(unsafe { Box::from_raw(self.ops.as_ptr()) });
    }
}

/// An entry of the jump table.
struct Jump<O: Observer> {
    /// What `Blocks::stamp` was when the entry was last found true.
    stamp: u64,
    key: Key,
    first: Option<NonNull<Op<O>>>,
}

pub struct Blocks<O: Observer> {
    /// Stands for the present context and TLB epoch together.
    stamp: u64,
    /// The code segment's base, and how often it has changed.
    code_base: (u64, u64),
    jumps: Box<[Jump<O>; JUMP_ENTRIES]>,
    by_key: FxHashMap<Key, Block<O>>,
    by_page: FxHashMap<u32, Vec<Key>>,
    ops: usize,
    next_sweep: usize,
}

impl<O: Observer> Blocks<O> {
    pub fn new() -> Self {
        let empty = (0..JUMP_ENTRIES).map(|_| Jump { stamp: 0, key: Key::default(), first: None });
        let Ok(jumps) = empty.collect::<Box<[_]>>().try_into() else { unreachable!("the length is that of the array") };
        Self {
            stamp: 0,
            code_base: (0, 0),
            jumps,
            by_key: FxHashMap::default(),
            by_page: FxHashMap::default(),
            ops: 0,
            next_sweep: OPS_PER_SWEEP,
        }
    }

    /// How many ops the cache holds.
    pub fn size(&self) -> usize {
        self.ops
    }

    /// Says for what state `jump` is to answer. `epoch` is never 0.
    #[inline]
    pub fn enter(&mut self, context: Context, epoch: u64) {
        if context.code_base != self.code_base.0 {
            self.code_base = (context.code_base, self.code_base.1 + 1);
        }
        self.stamp = (epoch + self.code_base.1) << 8 | u64::from(context.mode.bits());
    }

    /// The block at `ip`, if it has been entered since the last change of mappings.
    #[inline(always)]
    pub fn jump(&self, ip: u64) -> Option<NonNull<Op<O>>> {
        let entry = &self.jumps[slot(ip)];
        if entry.key.ip != ip || entry.stamp != self.stamp {
            return None;
        }
        entry.first
    }

    /// The first op of a block, and its second page. It makes `jump` know the block.
    #[inline]
    pub fn find(&mut self, key: Key) -> Option<(NonNull<Op<O>>, Option<Phys>)> {
        let entry = &mut self.jumps[slot(key.ip)];
        if entry.key != key || entry.first.is_none() {
            let block = self.by_key.get(&key)?;
            if block.second_page.is_some() {
                return Some((block.first(), block.second_page));
            }
            (entry.key, entry.first) = (key, Some(block.first()));
        }
        entry.stamp = self.stamp;
        Some((entry.first?, None))
    }

    /// The ops of a block, unless it crosses into a second page.
    pub fn within_page(&self, key: Key) -> Option<NonNull<[Op<O>]>> {
        self.by_key.get(&key).filter(|block| block.second_page.is_none()).map(|block| block.ops)
    }

    /// Adds a block whose key is not in the cache.
    pub fn insert(&mut self, key: Key, block: Block<O>) {
        for page in [Some(key.phys), block.second_page].into_iter().flatten() {
            let keys = self.by_page.entry(page.low() / PAGE_SIZE).or_default();
            // A block in two pages stays listed in one after the other has dropped it.
            if block.second_page.is_none() || !keys.contains(&key) {
                keys.push(key);
            }
        }
        self.ops += block.ops.len();
        self.by_key.insert(key, block);
    }

    /// Drops the blocks with code in the page of this number.
    pub fn drop_page(&mut self, page: u32, observer: &mut O) {
        for key in self.by_page.remove(&page).unwrap_or_default() {
            let in_page = |block: &Block<O>| block.second_page.is_some() || key.phys.low() / PAGE_SIZE == page;
            if self.by_key.get(&key).is_some_and(in_page)
                && let Some(mut block) = self.by_key.remove(&key)
            {
                block.settle(observer);
                self.ops -= block.ops.len();
                let entry = &mut self.jumps[slot(key.ip)];
                if entry.key == key {
                    (entry.stamp, entry.first) = (0, None);
                }
            }
        }
    }

    pub fn is_due_for_sweep(&self) -> bool {
        self.ops >= self.next_sweep
    }

    /// Drops the blocks that have gone cold. Most of a big kernel's code runs only while it boots.
    pub fn sweep(&mut self, observer: &mut O) {
        self.by_key.retain(|_, block| {
            // SAFETY: the block owns the ops, and none is borrowed between instructions.
            let ops = unsafe { block.ops.as_mut() };
            if ops[0].translated.is_none() && std::mem::replace(&mut block.swept_at, ops[0].patience) == ops[0].patience
            {
                self.ops -= ops.len();
                block.settle(observer);
                return false;
            }
            // Only the transfer and the end mark have links.
            ops.iter_mut().rev().take(2).for_each(|op| op.link = None);
            true
        });
        self.by_page.values_mut().for_each(|keys| keys.retain(|key| self.by_key.contains_key(key)));
        self.jumps.iter_mut().for_each(|entry| (entry.stamp, entry.first) = (0, None));
        self.next_sweep = self.ops + OPS_PER_SWEEP;
    }

    pub fn settle(&mut self, observer: &mut O) {
        self.by_key.values_mut().for_each(|block| block.settle(observer));
    }
}

#[inline(always)]
fn slot(ip: u64) -> usize {
    (ip ^ ip >> 12) as usize % JUMP_ENTRIES
}
