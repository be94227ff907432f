//! Finds the pointers that outlive their objects, without following every pointer.
//!
//! A store of a pointer notes its slot in a small table, under the address that it points to. When that address gets a
//! new object, the slots noted there that still point to it are tagged as stale, and so are the current thread's locals.

use crate::address::{Phys, Virt};
use crate::checker::finding::Extent;
use crate::checker::guest::{physical_ranges, pointer_in, stack_pointer};
use crate::checker::scene::Scene;
use crate::checker::sites::Site;
use crate::machine::observer::{Access, Direction};
use crate::machine::replay::Notes;
use crate::shadow::loads::Load;
use crate::shadow::memory::Cell;
use crate::shadow::origin::Origin;
use crate::shadow::registers::{Fault, Lane, WIDEST};
use crate::shadow::tag::Tag;
use crate::typing::instruction::Gpr;

/// Addresses that differ in fewer low bits than this share a row of the table.
pub const GRAIN_BITS: u32 = 5;
pub const ROWS: usize = 1 << 13;
/// Each site has one column, so that a list's links do not push out all other pointers to an object.
pub const COLUMNS: usize = 8;
/// Pointers are looked for to this many bytes at the start of a block or a frame.
const SEARCHED_BYTES: u32 = 1 << 10;
/// How much of the current stack is searched.
const SEARCHED_STACK: u32 = 1 << 10;
const REMEMBERED: usize = 1 << 12;
/// Keeps the number of a death apart from all origins, in whose place it stands.
const NO_ORIGIN: u32 = 1 << 31;

/// An object to which pointers were left.
#[derive(Clone)]
pub struct Death {
    pub extent: Extent,
    /// The free or the return.
    pub end: Origin,
}

pub struct Dangling {
    /// The physical address of a slot and the lower half of its pointer, or zeros. It never moves, so an engine may
    /// keep its address.
    notes: Box<[[[u32; 2]; COLUMNS]]>,
    deaths: Vec<Option<(Origin, Death)>>,
    count: u32,
}

fn rows(start: Virt, len: u32) -> impl Iterator<Item = usize> {
    let last = start.0.saturating_add(u64::from(len.clamp(1, SEARCHED_BYTES)) - 1);
    (start.0 >> GRAIN_BITS..(last >> GRAIN_BITS) + 1).map(|row| row as usize % ROWS)
}

#[inline]
fn points_into(&[slot, pointer]: &[u32; 2], start: Virt, len: u32) -> bool {
    (pointer.wrapping_sub(start.low()) < len) & (slot != 0)
}

impl Dangling {
    pub fn new() -> Self {
        Self { notes: vec![[[0; 2]; COLUMNS]; ROWS].into(), deaths: vec![None; REMEMBERED], count: 0 }
    }

    /// The slot at `at` gets a pointer.
    #[inline(always)]
    pub fn note(&mut self, column: u8, at: Phys, pointer: u64) {
        self.notes[(pointer >> GRAIN_BITS) as usize % ROWS][usize::from(column) % COLUMNS] = [at.low(), pointer as u32];
    }

    /// Where `note` writes, for translated code.
    pub fn column(&self, column: u8) -> Notes {
        let table = self.notes[0][usize::from(column) % COLUMNS].as_ptr() as usize;
        Notes { table, bits: (ROWS as u32 - 1) << GRAIN_BITS, scale: (size_of_val(&self.notes[0]) >> GRAIN_BITS) as u8 }
    }

    /// Whether a pointer into these bytes has been noted.
    #[inline]
    pub fn is_noted(&self, start: Virt, len: u32) -> bool {
        rows(start, len).any(|row| self.is_noted_in(row, start, len))
    }

    #[inline(always)]
    fn is_noted_in(&self, row: usize, start: Virt, len: u32) -> bool {
        self.notes[row].iter().fold(false, |any, note| any | points_into(note, start, len))
    }

    /// Takes the slots that were given a pointer into these bytes out of the table.
    pub fn take_noted(&mut self, start: Virt, len: u32) -> Vec<Phys> {
        let mut found = Vec::new();
        for row in rows(start, len) {
            if !self.is_noted_in(row, start, len) {
                continue;
            }
            let notes = self.notes[row].iter_mut().filter(|note| points_into(note, start, len));
            found.extend(notes.map(|note| Phys::from32(std::mem::take(note)[0])));
        }
        found
    }

    pub fn death(&self, mark: Origin) -> Option<&Death> {
        self.deaths[mark.0 as usize % REMEMBERED].as_ref().filter(|(own, _)| *own == mark).map(|(_, death)| death)
    }

    /// The program has found a stale pointer equal to another one, and may now use either.
    pub fn forgive(&mut self, mark: Origin) {
        self.deaths[mark.0 as usize % REMEMBERED].take_if(|(own, _)| *own == mark);
    }

    fn add(&mut self, death: Death) -> Origin {
        self.count = self.count.wrapping_add(1);
        let mark = Origin(self.count | NO_ORIGIN);
        self.deaths[mark.0 as usize % REMEMBERED] = Some((mark, death));
        mark
    }
}

impl Scene<'_> {
    fn pointer_in_slot(&self, slot: Phys) -> Option<Virt> {
        let bytes = self.view.ram.get(slot, self.program.pointer_size())?;
        Some(Virt(match bytes.first_chunk() {
            Some(&wide) => u64::from_le_bytes(wide),
            None => u32::from_le_bytes(*bytes.first_chunk()?).into(),
        }))
    }

    /// The slots at the top of the current stack that point into these bytes.
    pub fn locals_pointing_into(&self, start: Virt, len: u32) -> Vec<Phys> {
        let (esp, word) = (stack_pointer(self.view), self.program.pointer_size());
        let searched = self.stacks.height_above(esp).min(SEARCHED_STACK);
        let mut found = Vec::new();
        for (at, piece) in physical_ranges(esp, searched, self.view) {
            let bytes = self.view.ram.get(at, piece).unwrap_or_default();
            // The lower halves rule out nearly all at once.
            let is_near = |half: &[u8; 4]| u32::from_le_bytes(*half).wrapping_sub(start.low()) < len;
            if bytes.as_chunks().0.iter().fold(false, |any, half| any | is_near(half)) {
                let slots = (0..piece / word).map(|index| at.plus(index * word));
                found.extend(slots.filter(|&slot| self.pointer_in_slot(slot).is_some_and(|it| it.is_in(start, len))));
            }
        }
        found
    }

    /// Tags as stale those of these slots, and of the registers that pass the test, that point into a dead object.
    /// Only the part of it that is now `taken` counts, as the rest may have been handed out before.
    pub fn make_stale(
        &mut self,
        death: Death,
        taken: (Virt, u32),
        slots: &[Phys],
        registers: fn(usize, &Scene) -> bool,
        site: &Site,
    ) {
        let (Extent { start, len, .. }, word, view) = (death.extent.clone(), self.program.pointer_size(), self.view);
        let is_dead = |pointer: Virt| pointer.is_in(start, len) && pointer.is_in(taken.0, taken.1);
        let holds_pointer = |scene: &Scene, slot: Phys| {
            let Cell { tag, origin } = scene.shadow.memory.get(slot);
            scene.pointer_in_slot(slot).is_some_and(is_dead)
                && (tag == Tag::IN_TRANSIT || !tag.is_special() && !scene.shadow.origins.get(origin).in_allocator)
        };
        let slots: Vec<_> = slots.iter().copied().filter(|&slot| holds_pointer(self, slot)).collect();
        let registers = (0..view.cpu.regs.len()).filter(|&it| registers(it, self) && is_dead(pointer_in(it, view)));
        let registers: Vec<_> = registers.collect();
        if slots.is_empty() && registers.is_empty() {
            return;
        }
        let cell = Cell { tag: Tag::STALE, origin: self.objects.dangling.add(death) };
        slots.into_iter().for_each(|slot| self.shadow.memory.fill(slot, word, cell));
        for register in registers {
            let access =
                Access { direction: Direction::Read, virt: start, phys: Phys(0), next_page: Phys(0), size: word };
            let load = Some(self.shadow.loads.add(Load::without_bytes(site.id, access, view.instructions)));
            let lane =
                Lane { fault: Some(Fault::Stale), origin: cell.origin, load, ..Lane::in_transit(cell.tag, word as u8) };
            self.shadow.registers.set_general(
                Gpr::whole(register),
                &std::array::from_fn::<_, WIDEST, _>(|byte| if byte < word as usize { lane } else { Lane::PLAIN }),
            );
        }
    }

    pub fn is_kept_by_callee(register: usize, scene: &Scene) -> bool {
        crate::typing::survives_calls(register, scene.view.cpu.word())
    }
}
