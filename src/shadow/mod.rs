//! What each byte of memory and of the registers is, and what made it so. This is state alone: it judges nothing.

pub mod column;
pub mod context;
pub mod loads;
pub mod memory;
pub mod origin;
mod overwritten;
pub mod registers;
pub mod tag;
#[cfg(test)]
mod tests;

use rustc_hash::FxHashMap;

use crate::address::Phys;
use context::Context;
use memory::{CHUNK, Cell, Memory};
use origin::Origin;
use registers::Lane;
use tag::Tag;

/// Numbers the instructions that the checker has met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SiteId(pub u32);

impl SiteId {
    /// All code of ring 3 and of 16-bit modes, which is not checked.
    pub const UNCHECKED: SiteId = SiteId(u32::MAX);
}

pub struct Shadow {
    pub memory: Memory,
    pub registers: registers::Registers,
    pub context: Context,
    pub tags: tag::Tags,
    pub origins: origin::Origins,
    pub loads: loads::Loads,
    pub overwritten: overwritten::Overwritten,
    /// The kernel has begun to use bound objects, so foreign bytes are no longer their initial values.
    pub booted: bool,
    /// The lanes behind the bytes that are tagged as held.
    held: FxHashMap<Phys, Lane>,
}

impl Shadow {
    pub fn new(memory_size: u32) -> Self {
        Self {
            memory: Memory::new(memory_size),
            registers: registers::Registers::new(),
            context: Context::default(),
            tags: tag::Tags::new(),
            origins: origin::Origins::new(),
            loads: loads::Loads::default(),
            overwritten: overwritten::Overwritten::default(),
            booted: false,
            held: FxHashMap::default(),
        }
    }

    /// The cell with which a local at `at` holds a whole lane.
    pub fn hold(&mut self, at: Phys, lane: &Lane) -> Cell {
        if !lane.is_heavy() {
            return Cell { tag: Tag::IN_TRANSIT, origin: lane.packed() };
        }
        self.held.insert(at, *lane);
        Cell { tag: Tag::HELD, origin: lane.origin }
    }

    /// The lane that a local holds at `at`.
    pub fn held_lane(&self, at: Phys, cell: Cell) -> Option<Lane> {
        match cell.tag {
            Tag::HELD => self.held.get(&at).copied(),
            Tag::IN_TRANSIT => Some(Lane::unpacked(cell.origin)),
            _ => None,
        }
    }

    /// The shadow of a byte as any instruction but its own function's sees it.
    pub fn resolved(&self, at: Phys) -> Cell {
        let cell = self.memory.get(at);
        match self.held_lane(at, cell) {
            Some(lane) if lane.fault.is_some() => Cell { tag: lane.tag, origin: lane.origin },
            _ if cell.tag.is_return() || matches!(cell.tag, Tag::HELD | Tag::IN_TRANSIT) => Cell::UNKNOWN,
            _ if cell.tag == Tag::HEADER => Cell { tag: Tag::ANY, ..cell },
            _ if cell.tag == Tag::SLACK => Cell { tag: Tag::UNSET, ..cell },
            _ => cell,
        }
    }

    /// Notes that the `size` bytes at `slot` return to `address`.
    pub fn enter_call(&mut self, slot: Phys, size: u32, tag: Tag, address: u64) {
        for (index, origin) in (0..size).zip(self.return_origins()) {
            self.memory.set(slot.plus(index), Cell { tag, origin });
        }
        self.context = self.context.after_call(Context::mark(address));
    }

    /// The origins of a return address that is pushed now.
    #[inline(always)]
    pub fn return_origins(&self) -> [Origin; registers::WORD] {
        let mut origins = [Origin::PROCESSOR; _];
        origins[..2].copy_from_slice(&self.context.to_origins());
        origins
    }

    /// The context that the return address at `slot` leads back to, unless the word was written some other way.
    pub fn saved_context(&self, slot: Phys) -> Option<Context> {
        let cells = [0, 1, 2, 3].map(|index| self.memory.get(slot.plus(index)));
        cells.iter().all(|cell| cell.tag.is_return()).then(|| Context::from_origins([cells[0].origin, cells[1].origin]))
    }

    /// The function that returns through `slot` is no allocator after all, and neither is any of its callers.
    pub fn leave_allocator(&mut self, slot: Phys) {
        let origins = self.saved_context(slot).map(|context| Context(context.callers()).to_origins());
        for (at, origin) in (0..).map(|byte| slot.plus(byte)).zip(origins.into_iter().flatten()) {
            self.memory.set(at, Cell { origin, ..self.memory.get(at) });
        }
    }

    /// The offset of the first guarded byte.
    pub fn first_guarded(&self, at: Phys, len: u32) -> Option<u32> {
        memory::pieces(at, len).find_map(|(start, len)| {
            let (chunk, first) = self.memory.chunk(start)?;
            let len = if self.memory.uniform_at(start).is_some() { 1 } else { len as usize };
            let tags = &chunk.tags[first..first + len];
            // A test of all at once is several times faster than a search.
            tags.iter().fold(false, |any, tag| any | tag.is_guarded()).then_some(())?;
            let index = tags.iter().position(|tag| tag.is_guarded())?;
            Some(start.above(at) as u32 + index as u32)
        })
    }

    /// Gives the guarded bytes among these another cell.
    pub fn lift_guards(&mut self, at: Phys, len: u32, cell: Cell) {
        for byte in (0..len).map(|offset| at.plus(offset)) {
            if self.memory.get(byte).tag.is_guarded() {
                self.memory.set(byte, cell);
            }
        }
    }

    /// Makes the variables below a return address unspecified, as far as they lie in its page.
    pub fn end_variables(&mut self, slot: Phys, depth: u32, origin: Origin) {
        let len = depth.min(slot.offset_in_page());
        self.memory.fill(slot.minus(len), len, Cell { tag: Tag::UNSET, origin });
    }

    #[inline]
    pub fn foreign_tag(&self) -> Tag {
        if self.booted { Tag::FOREIGN } else { Tag::LOADED }
    }

    /// A store by ring 3 or by 16-bit code. Where foreign bytes decode as a fill does, it `may_spread` to the whole of
    /// a filled chunk, which then stays shared.
    pub fn write_unchecked(&mut self, at: Phys, len: u32, may_spread: bool) {
        let cell = Cell { tag: self.foreign_tag(), origin: Origin::USER_MODE };
        let offset = at.low() % CHUNK as u32;
        let filled = self.memory.uniform_at(at).is_some_and(|old| matches!(old.tag, Tag::FILL | Tag::FOREIGN));
        if may_spread && filled && offset + len <= CHUNK as u32 {
            self.memory.fill(at.minus(offset), CHUNK as u32, cell);
        } else {
            self.memory.fill(at, len, cell);
        }
    }
}
