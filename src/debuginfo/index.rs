//! One pass over a file's DWARF that finds its functions, static variables and named types.

use std::ops::Range;

use gimli::{DwTag, constants as dw};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::elf::ElfFile;
use super::location::{Origin, fixed_address};
use super::starts::Starts;
use super::survey::Definition;
use super::tree::{Die, Entry, Language, Tree};

/// Code past this many ranges in one file is taken to have no DWARF.
const MAX_CODE_RANGES: usize = 1 << 22;
/// So many definitions that look alike stand for all, and so many of a name are compared.
const COPIES: usize = 4;
const MOST_LOOKS: usize = 256;

pub struct Index {
    pub tree: Tree,
    /// The code of compiled functions, by address.
    functions: Vec<(Range<u64>, Die)>,
    function_starts: Starts,
    /// The code of each unit.
    units: Vec<(Range<u64>, u32)>,
    /// Variables with static storage, by address.
    pub statics: Vec<(u64, Die)>,
    pub static_starts: Starts,
    pub thread_locals: Vec<(u32, Die)>,
    /// The `extern` declarations of each symbol, in the order of the file.
    externs: FxHashMap<Box<[u8]>, SmallVec<[Die; 2]>>,
    /// Type definitions by their unqualified name.
    pub types: FxHashMap<Box<[u8]>, Named>,
}

/// The definitions of one name, in the order of the file.
#[derive(Default)]
pub struct Named {
    all: SmallVec<[Die; 2]>,
    /// Each unit of C has a copy of its headers' types. This has only the first few that look alike.
    distinct: SmallVec<[(Die, Option<Looks>); 1]>,
}

/// An entry's tag, line and size, and how many it holds.
type Looks = (DwTag, [Option<u32>; 2], u32);

impl Named {
    fn add(&mut self, entry: &Entry, descendants: u32) {
        let numbers = [dw::DW_AT_decl_line, dw::DW_AT_byte_size].map(|name| entry.number(name));
        let looks = (entry.unit.language == Language::C).then(|| (entry.tag(), numbers, descendants));
        let mut alike = self.distinct.iter().take(MOST_LOOKS).filter(|(_, other)| *other == looks);
        if looks.is_none() || alike.nth(COPIES - 1).is_none() {
            self.distinct.push((entry.die, looks));
        }
        self.all.push(entry.die);
    }
}

/// Looks a name up without copying it, as most have been seen before.
fn update<T: Default>(map: &mut FxHashMap<Box<[u8]>, T>, name: &[u8], change: impl FnOnce(&mut T)) {
    match map.get_mut(name) {
        Some(known) => change(known),
        None => change(map.entry(name.into()).or_default()),
    }
}

impl Index {
    pub fn read(file_name: &str, elf: &ElfFile) -> Self {
        let (functions, units, statics, thread_locals, externs, types) = Default::default();
        let (function_starts, static_starts) = Default::default();
        let mut index = Self {
            tree: Tree::read(file_name, elf),
            functions,
            function_starts,
            units,
            statics,
            static_starts,
            thread_locals,
            externs,
            types,
        };
        for unit in 0..index.tree.units.len() {
            for Definition { offset, descendants } in index.tree.survey(unit) {
                index.add(Die { unit: unit as u32, offset }, descendants, elf);
            }
        }
        if let Some((offset, cause)) = index.tree.damage.iter().min() {
            let count = index.tree.damage.len();
            tracing::warn!("{file_name}: skipped {count} damaged DWARF unit(s), the first at {offset:#x}: {cause}");
        }
        index.functions.sort_by_key(|(range, die)| (range.start, *die));
        index.statics.sort();
        index.function_starts = index.functions.iter().map(|(range, _)| range.start).collect();
        index.static_starts = index.statics.iter().map(|(start, _)| *start).collect();
        index
            .externs
            .values_mut()
            .chain(index.types.values_mut().map(|it| &mut it.all))
            .for_each(SmallVec::shrink_to_fit);
        index
    }

    fn add(&mut self, die: Die, descendants: u32, elf: &ElfFile) {
        let Some(entry) = self.tree.entry(die) else { return };
        let tag = if entry.tag() == dw::DW_TAG_skeleton_unit { dw::DW_TAG_compile_unit } else { entry.tag() };
        let code = || entry.ranges().into_iter().filter(|range| elf.is_code(range.start));
        let is_declaration = entry.flag(dw::DW_AT_declaration);
        let is_full = self.functions.len() + self.units.len() > MAX_CODE_RANGES;
        match tag {
            dw::DW_TAG_compile_unit | dw::DW_TAG_subprogram if is_full => {}
            dw::DW_TAG_compile_unit => self.units.extend(code().map(|range| (range, die.unit))),
            dw::DW_TAG_subprogram if entry.unit.language == Language::Assembly => {}
            dw::DW_TAG_subprogram => self.functions.extend(code().map(|range| (range, die))),
            dw::DW_TAG_variable if is_declaration => {
                let names = [dw::DW_AT_linkage_name, dw::DW_AT_MIPS_linkage_name, dw::DW_AT_name];
                if let Some(name) = names.into_iter().find_map(|name| entry.string(name)) {
                    update(&mut self.externs, name, |all| all.push(die));
                }
            }
            dw::DW_TAG_variable => match fixed_address(&entry) {
                Some((Origin::Zero, address)) if address != 0 && elf.section_at(address).is_some() => {
                    self.statics.push((address, die))
                }
                Some((Origin::ThreadLocals, offset)) => self.thread_locals.push((offset as u32, die)),
                _ => {}
            },
            _ if is_declaration => {}
            _ => {
                if let Some(name) = entry.string(dw::DW_AT_name) {
                    update(&mut self.types, name, |named| named.add(&entry, descendants));
                }
            }
        }
    }

    /// The functions that claim this address. The linker makes them several when it keeps one
    /// copy of an inline function, or folds identical code. The first is the copy that it kept.
    pub fn functions_at(&self, address: u64) -> impl Iterator<Item = Entry<'_>> {
        self.claims(address).filter_map(|die| self.tree.entry(die))
    }

    /// The same, without reading their units.
    pub fn claims(&self, address: u64) -> impl Iterator<Item = Die> {
        let nearest = self.function_starts.nearest(address).map_or(0..0, |start| self.function_starts.at(start));
        self.functions[nearest].iter().filter(move |(range, _)| range.contains(&address)).map(|(_, die)| *die)
    }

    /// Each piece of a compiled function's code.
    pub fn functions(&self) -> impl Iterator<Item = (&Range<u64>, Entry<'_>)> {
        self.functions.iter().filter_map(|(code, die)| Some((code, self.tree.entry(*die)?)))
    }

    pub fn has_functions(&self) -> bool {
        !self.functions.is_empty()
    }

    pub fn unit_at(&self, address: u64) -> Option<u32> {
        self.units.iter().find(|(range, _)| range.contains(&address)).map(|(_, unit)| *unit)
    }

    /// The variable that begins at this address.
    pub fn static_at(&self, address: u64) -> Option<Entry<'_>> {
        self.tree.entry(self.static_die_at(address)?)
    }

    /// The same, as a rule without reading its unit.
    pub fn static_die_at(&self, address: u64) -> Option<Die> {
        let mut all = self.statics[self.static_starts.at(address)].iter().map(|(_, die)| *die);
        // An empty object shares its address with the next one.
        let size = |die| self.tree.entry(die)?.type_entry()?.number(dw::DW_AT_byte_size);
        let filled = (all.len() > 1).then(|| all.clone().find(|&die| size(die) != Some(0))).flatten();
        filled.or_else(|| all.next())
    }

    pub fn types_named(&self, unqualified: &str) -> impl Iterator<Item = Entry<'_>> {
        self.types.get(unqualified.as_bytes()).into_iter().flat_map(|named| self.distinct(named))
    }

    pub fn distinct<'a>(&'a self, named: &'a Named) -> impl Iterator<Item = Entry<'a>> {
        named.distinct.iter().filter_map(|(die, _)| self.tree.entry(*die))
    }

    pub fn types_in_unit(&self, unqualified: &str, unit: u32) -> impl Iterator<Item = Entry<'_>> {
        let all = self.types.get(unqualified.as_bytes()).map_or(&[][..], |named| &named.all);
        let own = all[all.partition_point(|die| die.unit < unit)..].iter().take_while(move |die| die.unit == unit);
        own.filter_map(|die| self.tree.entry(*die))
    }

    pub fn extern_named(&self, symbol: &str) -> Option<Entry<'_>> {
        self.tree.entry(*self.externs.get(symbol.as_bytes())?.first()?)
    }

    pub fn extern_in_unit(&self, symbol: &str, unit: u32) -> Option<Entry<'_>> {
        let all = self.externs.get(symbol.as_bytes())?;
        self.tree.entry(all[all.binary_search_by_key(&unit, |die| die.unit).ok()?])
    }
}
