//! The DWARF entries of one file as a tree that can be walked in any direction.
//!
//! A large kernel has ten million entries, so only the units that were used last are at hand.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use gimli::{DwTag, Section, SectionId, UnitOffset, constants as dw};
use rustc_hash::FxHashMap;

use super::cache::Cache;
use super::companions;
use super::elf::ElfFile;
use super::entries::Entries;
pub use super::entry::Entry;
use super::lines::Lines;
use super::part::Part;
use super::split::Splits;
use super::stored::Stored;
use super::survey::{Definition, survey};
pub use super::unit::{Language, Unit};

/// So many bytes of units are kept at first.
const KEPT_UNITS: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Die {
    pub unit: u32,
    pub offset: u32,
}

pub struct Tree {
    /// The file's own sections.
    pub own: Rc<Part>,
    /// The units of each part's `.debug_info`, by offset. The file's own come first.
    parts: Vec<Range<usize>>,
    /// The part that `dwz -m` has made.
    supplement: Option<usize>,
    pub units: Vec<Unit>,
    pub open: Cache<Entries>,
    pub lines: Lines,
    signatures: FxHashMap<gimli::DebugTypeSignature, Die>,
    /// The files with further parts that are not at hand.
    pub missing: Vec<PathBuf>,
    /// The offset of each damaged unit, with its fault.
    pub damage: Vec<(usize, String)>,
}

impl Tree {
    pub fn read(file_name: &str, elf: &ElfFile) -> Self {
        let (path, mut missing) = (Path::new(file_name), Vec::new());
        let supplement = companions::supplement(path, elf).and_then(|it| it.map_err(|name| missing.push(name)).ok());
        let mut tree = Self {
            own: Rc::new(Part::of(elf, supplement.as_ref())),
            parts: Vec::new(),
            supplement: None,
            units: Vec::new(),
            open: Cache::new(KEPT_UNITS),
            lines: Lines::default(),
            signatures: FxHashMap::default(),
            missing,
            damage: Vec::new(),
        };
        tree.add_part(tree.own.clone(), None);
        let skeletons: Vec<_> = (0..tree.units.len()).filter(|&unit| tree.units[unit].raw.dwo_id.is_some()).collect();
        if let Some(file) = &supplement {
            tree.supplement = Some(tree.parts.len());
            tree.add_part(Rc::new(Part::of(file, None)), None);
        }
        let splits = std::cell::LazyCell::new(|| Splits::of(path));
        for skeleton in skeletons {
            match splits.sections_of(&tree.units[skeleton]) {
                Ok(dwarf) => tree.add_part(Rc::new(Part::held(dwarf)), Some(skeleton)),
                Err(name) => tree.missing.push(name),
            }
        }
        tree.pass_on_languages();
        tree
    }

    fn add_part(&mut self, part: Rc<Part>, skeleton: Option<usize>) {
        let first = self.units.len();
        for bytes in part.info.units() {
            self.add(&part, SectionId::DebugInfo, bytes, skeleton);
        }
        self.parts.push(first..self.units.len());
        for bytes in Stored::Held(part.dwarf.debug_types.reader().clone()).units() {
            self.add(&part, SectionId::DebugTypes, bytes, skeleton);
        }
    }

    fn add(&mut self, part: &Rc<Part>, section: SectionId, bytes: Range<usize>, skeleton: Option<usize>) {
        let mut unit = match Unit::new(self.units.len() as u32, part, section, bytes.clone()) {
            Ok(unit) => unit,
            Err(cause) => return self.damage.push((bytes.start, cause)),
        };
        if let Some(skeleton) = skeleton {
            unit.adopt(&self.units[skeleton]);
        }
        if let gimli::UnitType::Type { type_signature, type_offset }
        | gimli::UnitType::SplitType { type_signature, type_offset } = unit.raw.header.type_()
            && let Some(die) = Die::at(unit.index, type_offset)
        {
            self.signatures.insert(type_signature, die);
        }
        self.units.push(unit);
    }

    /// `dwz` moves what units have in common to partial ones, which name no language but are imported.
    fn pass_on_languages(&mut self) {
        let mut is_open: Vec<_> = self.units.iter().map(|unit| unit.is_partial).collect();
        let has_partial = is_open.contains(&true);
        let in_c = self.units.iter().filter(|unit| has_partial && !unit.is_partial && unit.language == Language::C);
        let mut importers: Vec<_> = in_c.map(|unit| unit.index).collect();
        while let Some(unit) = importers.pop() {
            let root = self.entry(Die { unit, offset: self.units[unit as usize].root });
            let imports = root.iter().flat_map(Entry::children).filter(|it| it.tag() == dw::DW_TAG_imported_unit);
            let imported: Vec<_> = imports.filter_map(|it| Some(it.reference(dw::DW_AT_import)?.die.unit)).collect();
            for unit in imported.into_iter().filter(|&unit| std::mem::take(&mut is_open[unit as usize])) {
                self.units[unit as usize].language = Language::C;
                importers.push(unit);
            }
        }
    }

    /// Checks a unit, and lists its definitions. Its entries have no parents before that.
    pub fn survey(&mut self, index: usize) -> Vec<Definition> {
        let Some(entries) = self.entries(index) else { return Vec::new() };
        let unit = &mut self.units[index];
        match survey(unit, &entries) {
            Ok((definitions, holders)) => {
                unit.holders = holders;
                definitions
            }
            Err(cause) => {
                unit.is_damaged = true;
                self.damage.push((unit.bytes.start, cause));
                Vec::new()
            }
        }
    }

    fn entries(&self, unit: usize) -> Option<Rc<Entries>> {
        self.open.get(unit, || self.units[unit].open())
    }

    pub fn entry(&self, die: Die) -> Option<Entry<'_>> {
        let unit = Some(&self.units[die.unit as usize]).filter(|unit| !unit.is_damaged && die.offset >= unit.root)?;
        Entry::at(self, unit, &self.entries(die.unit as usize)?, die.offset as usize)
    }

    /// The entry in another unit that an attribute of this one refers to.
    pub fn referenced(&self, unit: u32, value: gimli::AttributeValue<super::bytes::Slice>) -> Option<Entry<'_>> {
        let own_part = || self.parts.partition_point(|units| units.start <= unit as usize).checked_sub(1);
        self.entry(match value {
            gimli::AttributeValue::DebugTypesRef(signature) => *self.signatures.get(&signature)?,
            gimli::AttributeValue::DebugInfoRef(offset) => self.die_in_part(own_part()?, offset)?,
            gimli::AttributeValue::DebugInfoRefSup(offset) => self.die_in_part(self.supplement?, offset)?,
            _ => return None,
        })
    }

    fn die_in_part(&self, part: usize, offset: gimli::DebugInfoOffset) -> Option<Die> {
        let units = &self.units[self.parts[part].clone()];
        let unit = units[..units.partition_point(|unit| unit.bytes.start <= offset.0)].last()?;
        Die::at(unit.index, UnitOffset(offset.0 - unit.bytes.start))
    }
}

impl Die {
    fn at(unit: u32, offset: UnitOffset) -> Option<Self> {
        Some(Self { unit, offset: offset.0.try_into().ok()? })
    }
}

pub fn non_empty(range: gimli::Range) -> Option<Range<u64>> {
    Some(range.begin..range.end).filter(|range| !range.is_empty())
}

pub fn is_record(tag: DwTag) -> bool {
    matches!(tag, dw::DW_TAG_structure_type | dw::DW_TAG_class_type | dw::DW_TAG_union_type)
}

pub fn is_qualifier(tag: DwTag) -> bool {
    matches!(tag, dw::DW_TAG_const_type | dw::DW_TAG_volatile_type | dw::DW_TAG_restrict_type | dw::DW_TAG_atomic_type)
}
