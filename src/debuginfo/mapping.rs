//! Which file's code lies at an address of the guest, and by how much the guest has moved it.
//!
//! Code is recognised by its bytes. A linked file is looked for where it was linked, where its program headers load
//! it, and then any number of pages away, as under KASLR. Each section of an object file may lie anywhere.

use std::cell::{Cell, RefCell};
use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashSet};

use super::elf::{ElfFile, Section};
use super::sketch::{self, Sketch};
use super::{File, FileId, Pc, Program, ReadMemory};
use crate::address::{PAGE_SIZE, Virt};

const CHUNK: u64 = sketch::CHUNK as u64;
/// A chunk matches although one byte in this many differs, as kernels patch their own code.
const BYTES_PER_PATCH: usize = 4;
/// A chunk with fewer distinct bytes is padding, which any file has.
const LEAST_VARIETY: usize = 8;
/// How many chunks from all over a linked file must bear out an offset, three quarters of them.
const SAMPLES: u64 = 64;
/// The start of a function that makes its section worth comparing, and how many of those bytes may be patched.
const OPENING: (usize, usize) = (16, 2);
/// A section of an object file needs this many bytes that no relocation touches, and may have a patch in as many.
const BYTES_OF_EVIDENCE: usize = 8;

/// A section that lies `offset` bytes above its link address.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Move {
    section: usize,
    offset: u64,
}

/// What the run has shown of where one file is.
#[derive(Default)]
pub struct Mapping {
    /// The latest comes last. Earlier ones stay, since findings still name instructions by them.
    moves: RefCell<Vec<Move>>,
    ran_as_linked: Cell<bool>,
    /// The chunks of the guest that have been looked for in vain, by address and hash.
    searched: RefCell<FxHashSet<(u64, u64)>>,
}

impl Program {
    /// Finds the file whose code matches guest memory around `address`.
    pub fn pc(&self, address: Virt, memory: ReadMemory) -> Pc {
        let best = || {
            let matching = self.file_ids().filter_map(|id| Some((self.file(id).differences(address, memory)?, id)));
            // Of an image and its unstripped original, the one that says more wins.
            let worth = |id: FileId| (self.file(id).has_dwarf, self.file(id).elf.symbols.len());
            matching.min_by_key(|&(differences, id)| (differences, std::cmp::Reverse(worth(id)))).map(|(_, id)| id)
        };
        let mut file = best();
        if file.is_none_or(|id| !self.file(id).has_dwarf) {
            let mut others = self.file_ids().filter(|&id| Some(id) != file).map(|id| self.file(id));
            if others.any(|other| (file.is_none() || other.has_dwarf) && other.search(address, memory)) {
                file = best();
            }
        }
        let pc = Pc { address, file };
        if let Some(id) = file.filter(|_| self.link_address(pc) == address.0) {
            self.file(id).mapping.ran_as_linked.set(true);
        }
        pc
    }

    /// The address that the file gives to the instruction. Code that was moved, or runs before paging, has another.
    pub fn link_address(&self, pc: Pc) -> u64 {
        pc.file.and_then(|id| self.file(id).locate(pc.address)).map_or(pc.address.0, |(_, linked)| linked)
    }

    /// Where the guest has the byte that a file links at `address`, as far as the run has shown.
    pub fn guest_address(&self, file: FileId, address: u64) -> Virt {
        let File { elf, mapping, .. } = self.file(file);
        let moves = mapping.moves.borrow();
        let latest = moves.iter().rev().find(|it| elf.sections[it.section].range.contains(&address));
        Virt(address.wrapping_add(latest.filter(|_| !mapping.ran_as_linked.get()).map_or(0, |it| it.offset)))
    }

    /// Whether a file has code for this address, be it what the guest has there or not.
    pub fn expects_code_at(&self, file: FileId, address: Virt) -> bool {
        self.file(file).locate(address).is_some()
    }
}

impl File {
    /// The link address of the code or data that the guest has at `address`.
    pub(super) fn linked(&self, address: Virt) -> Option<u64> {
        let moves = self.mapping.moves.borrow();
        let is_latest = |index: usize| moves[index + 1..].iter().all(|later| later.section != moves[index].section);
        let mut moved = moves.iter().enumerate().rev().filter_map(|(index, it)| {
            let linked = address.0.wrapping_sub(it.offset);
            (self.elf.sections[it.section].range.contains(&linked) && is_latest(index)).then_some(linked)
        });
        let is_in_place = self.elf.object.is_none() && (moves.is_empty() || self.mapping.ran_as_linked.get());
        moved.next().or(is_in_place.then_some(address.0))
    }

    /// The section and link address of code that runs at `address`.
    fn locate(&self, address: Virt) -> Option<(&Section, u64)> {
        let within = |section: &Section, linked: u64| section.is_code() && section.range.contains(&linked);
        let moves = self.mapping.moves.borrow();
        let moved = moves.iter().rev().map(|it| (&self.elf.sections[it.section], address.0.wrapping_sub(it.offset)));
        let fixed = || self.elf.code().filter(|_| self.elf.object.is_none());
        let as_linked = fixed().map(|section| (section, address.0));
        let as_loaded = fixed().map(|it| (it, address.0.wrapping_sub(it.physical).wrapping_add(it.range.start)));
        moved.chain(as_linked).chain(as_loaded).find(|&(section, linked)| within(section, linked))
    }

    /// How many bytes around `address` differ from this file's code, unless it is other code altogether.
    fn differences(&self, address: Virt, memory: ReadMemory) -> Option<usize> {
        let (section, linked) = self.locate(address)?;
        let comparison = compare_chunk(section, linked, address, memory)?;
        comparison.is_match().then_some(comparison.differences)
    }

    /// Looks for the code at `address` all over the file, and says whether that showed where the file is.
    fn search(&self, address: Virt, memory: ReadMemory) -> bool {
        let found = match self.elf.object {
            Some(_) => find_section(&self.elf, address, memory).map(|it| with_references(&self.elf, it, memory)),
            None => self.find_offset(address, memory).map(|offset| {
                let loaded = self.elf.sections.iter().enumerate().filter(|(_, section)| section.is_loaded());
                loaded.map(|(section, _)| Move { section, offset }).collect()
            }),
        };
        let Some(found): Option<Vec<Move>> = found else { return false };
        let mut moves = self.mapping.moves.borrow_mut();
        if !moves.ends_with(&found) {
            let linked = address.0.wrapping_sub(found.last().map_or(0, |it| it.offset));
            tracing::info!("{}: the code at {address} is what it has at {}", self.name, Virt(linked));
            moves.retain(|old| !found.contains(old));
            moves.extend(found);
        }
        true
    }

    fn find_offset(&self, address: Virt, memory: ReadMemory) -> Option<u64> {
        let (start, mut chunk) = (address.0 & !(CHUNK - 1), [0; CHUNK as usize]);
        let is_new = memory(Virt(start), &mut chunk)
            && self.mapping.searched.borrow_mut().insert((start, FxBuildHasher.hash_one(chunk)));
        if !is_new || chunk.iter().collect::<FxHashSet<_>>().len() < LEAST_VARIETY {
            return None;
        }
        let from_chunk: ReadMemory = &|at, into| {
            into.copy_from_slice(&chunk[(at.0 - start) as usize..][..into.len()]);
            true
        };
        let (page, sketch) = (u64::from(PAGE_SIZE), Sketch::of(&chunk));
        let candidates = self.elf.code().flat_map(|section| {
            let [first, first_chunk] = [address.0, start].map(|it| it.wrapping_sub(section.range.start) % page);
            let bytes = section.data.as_ref().map_or(&[][..], |data| data.bytes());
            let column = section.sketches.get_or_init(Box::default).column(bytes, first_chunk as usize);
            // The chunk around the first place may begin before the section.
            let skipped = usize::from(first < first_chunk);
            let may_match =
                move |index: usize| column.get(index.wrapping_sub(skipped)).is_none_or(|it| !it.is_far_from(sketch));
            let offsets =
                (first..bytes.len() as u64).step_by(page as usize).enumerate().filter(move |it| may_match(it.0));
            offsets.map(move |(_, offset)| (section, section.range.start.wrapping_add(offset)))
        });
        let alike = candidates.filter(|&(section, linked)| {
            linked != address.0
                && !is_far_from(&chunk, section, linked.wrapping_sub(address.0 - start))
                && compare_chunk(section, linked, address, from_chunk).is_some_and(|it| it.is_match())
        });
        let mut offsets = alike.take(SAMPLES as usize).map(|(_, linked)| address.0.wrapping_sub(linked));
        offsets.find(|&offset| lies_at(&self.elf, offset, memory))
    }
}

/// Whether most bytes differ from those at a link address, which is quicker to see than whether they match.
fn is_far_from(chunk: &[u8; CHUNK as usize], section: &Section, linked: u64) -> bool {
    let own = || section.data.as_ref()?.bytes().get(linked.checked_sub(section.range.start)? as usize..)?.first_chunk();
    own().is_some_and(|own: &[u8; CHUNK as usize]| {
        2 * own.iter().zip(chunk).map(|(a, b)| u8::from(a == b)).sum::<u8>() < CHUNK as u8
    })
}

/// Whether most of a linked file's code is in memory, moved by `offset`.
fn lies_at(elf: &ElfFile, offset: u64, memory: ReadMemory) -> bool {
    let size = |section: &Section| section.data.as_ref().map_or(0, |data| data.bytes().len() as u64);
    let stride = (elf.code().map(size).sum::<u64>() / SAMPLES).max(CHUNK);
    let (mut samples, mut matches) = (0, 0);
    for section in elf.code().filter(|section| size(section) >= stride) {
        for linked in (0..size(section)).step_by(stride as usize).map(|at| section.range.start.wrapping_add(at)) {
            let comparison = compare_chunk(section, linked, Virt(linked.wrapping_add(offset)), memory);
            samples += 1;
            matches += usize::from(comparison.is_some_and(|it| it.is_match()));
        }
    }
    matches > 0 && 4 * matches >= 3 * samples
}

/// The section of an object file that has a function which begins at `address`.
fn find_section(elf: &ElfFile, address: Virt, memory: ReadMemory) -> Option<Move> {
    let (len, patches) = OPENING;
    let opening = &mut [0; OPENING.0][..len.min(address.left_in_page() as usize)];
    if !memory(address, opening) {
        return None;
    }
    let mut code = elf.sections.iter().enumerate().filter(|(_, section)| section.is_code());
    code.find_map(|(index, section)| {
        let bytes = section.data.as_ref()?.bytes();
        let opens = |&linked: &u64| {
            let differs = |&(at, byte): &(usize, &u8)| {
                bytes.get(at).is_some_and(|own| own != byte) && section.relocated.get(at) != Some(&true)
            };
            ((linked - section.range.start) as usize..).zip(&*opening).filter(differs).nth(patches).is_none()
        };
        let functions = elf.symbols_in(&section.range).iter().filter(|it| it.is_function).map(|it| it.range.start);
        let mut moves = functions.filter(opens).map(|linked| address.0.wrapping_sub(linked));
        let is_there = |&offset: &u64| {
            compare_section(section, offset, memory)
                .is_some_and(|it| it.compared >= BYTES_OF_EVIDENCE && it.is_close_match())
        };
        Some(Move { section: index, offset: moves.find(is_there)? })
    })
}

/// The sections that the code of a section refers to, at the addresses that the guest has filled in, and then itself.
fn with_references(elf: &ElfFile, found: Move, memory: ReadMemory) -> Vec<Move> {
    let mut moves = vec![found];
    let mut next = 0;
    while let Some(&Move { section, offset }) = moves.get(next) {
        let references = elf.object.iter().flat_map(|object| &object.references);
        for reference in references.filter(|it| elf.sections[section].range.contains(&it.at)) {
            let mut word = [0; 4];
            let own = elf.bytes_at(reference.at).and_then(|bytes| bytes.first_chunk());
            let is_new = moves.iter().all(|known| elf.sections[known.section].range.start != reference.section);
            let Some(&own) = own.filter(|_| is_new && memory(Virt(reference.at.wrapping_add(offset)), &mut word))
            else {
                continue;
            };
            // The word gives the lower half of the offset. A module's sections lie within 2 GiB of each other.
            let change = i32::from_le_bytes(word).wrapping_sub(i32::from_le_bytes(own));
            let beyond = if reference.is_relative { change } else { change.wrapping_sub(offset as i32) };
            let offset = offset.wrapping_add_signed(beyond.into());
            let is_there = |target: &Section| {
                target.range.start == reference.section
                    && (!target.is_code()
                        || compare_section(target, offset, memory).is_some_and(Comparison::is_close_match))
            };
            moves.extend(elf.sections.iter().position(is_there).map(|section| Move { section, offset }));
        }
        next += 1;
    }
    moves.reverse();
    moves
}

#[derive(Clone, Copy, Default)]
struct Comparison {
    /// The bytes that no relocation of an object file touches.
    compared: usize,
    differences: usize,
}

impl Comparison {
    fn is_match(self) -> bool {
        self.differences * BYTES_PER_PATCH <= self.compared
    }

    fn is_close_match(self) -> bool {
        self.differences * BYTES_OF_EVIDENCE < self.compared.max(1)
    }
}

fn compare_section(section: &Section, offset: u64, memory: ReadMemory) -> Option<Comparison> {
    let size = section.data.as_ref()?.bytes().len() as u64;
    let (mut total, mut done) = (Comparison::default(), 0);
    while done < size {
        let linked = section.range.start + done;
        let address = Virt(linked.wrapping_add(offset));
        let chunk = compare_chunk(section, linked, address, memory)?;
        total = Comparison {
            compared: total.compared + chunk.compared,
            differences: total.differences + chunk.differences,
        };
        if (total.differences * BYTES_OF_EVIDENCE) as u64 > size {
            return None;
        }
        done += CHUNK - address.0 % CHUNK;
    }
    Some(total)
}

/// Compares the guest's chunk at `address` with the code that is linked at `linked`, as far as the section reaches.
fn compare_chunk(section: &Section, linked: u64, address: Virt, memory: ReadMemory) -> Option<Comparison> {
    let within = linked.wrapping_sub(section.range.start);
    let before = (address.0 % CHUNK).min(within);
    let (start, first) = (address.0 - before, (within - before) as usize);
    let expected = section.data.as_ref()?.bytes().get(first..)?;
    let expected = &expected[..expected.len().min((CHUNK - start % CHUNK) as usize)];
    let found = &mut [0; CHUNK as usize][..expected.len()];
    if !memory(Virt(start), found) {
        return None;
    }
    let relocated = section.relocated.get(first..first + expected.len()).unwrap_or_default();
    let mut comparison = Comparison { compared: expected.len(), differences: 0 };
    for ((found, expected), &is_relocated) in found.iter_mut().zip(expected).zip(relocated) {
        *found = if is_relocated { *expected } else { *found };
    }
    comparison.compared -= usize::from(relocated.iter().map(|&it| u8::from(it)).sum::<u8>());
    // A linked file no longer says where its addresses are, but each has changed by the offset.
    let offset = address.0.wrapping_sub(linked) as u32;
    let word = |bytes: &[u8], at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    let lowest_changed = offset.trailing_zeros() as usize / 8;
    let changed_by = |by: u8| found.iter().zip(expected).map(|(a, b)| u8::from(a.wrapping_sub(*b) == by)).sum::<u8>();
    // No carry reaches that byte, so it differs by just this much in a word that has moved.
    let change = offset.unbounded_shr(8 * lowest_changed as u32) as u8;
    if offset == 0 || changed_by(change) == 0 {
        return Some(Comparison { differences: expected.len() - usize::from(changed_by(0)), ..comparison });
    }
    let mut index = 0;
    while index < expected.len() {
        let is_moved =
            |at: &usize| word(found, *at).zip(word(expected, *at)).is_some_and(|(a, b)| a == b.wrapping_add(offset));
        let by = found[index].wrapping_sub(expected[index]);
        let moved = index.checked_sub(lowest_changed).filter(|at| by == change && is_moved(at));
        comparison.differences += usize::from(by != 0 && moved.is_none());
        index = moved.map_or(index + 1, |at| at + 4);
    }
    Some(comparison)
}
