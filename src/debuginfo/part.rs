//! The sections of one file with entries: the file itself, its supplement, or a `.dwo`.

use std::cell::OnceCell;
use std::ops::Range;

use gimli::{AttributeValue, LocListIter, Section};

use super::bytes::{Bytes, bytes_of};
use super::cache::Cache;
use super::elf::ElfFile;
use super::stored::Stored;

/// So many bytes of location lists are kept, if they are read from disk.
const KEPT_LOCATIONS: usize = 4 << 20;

pub struct Part {
    /// It lacks the sections that are still on disk.
    pub dwarf: gimli::Dwarf<Bytes>,
    pub info: Stored,
    pub lines: Stored,
    locations: Option<Locations>,
}

/// A `.debug_loclists` on disk.
struct Locations {
    section: Stored,
    units: OnceCell<Vec<Range<usize>>>,
    read: Cache<gimli::LocationLists<Bytes>>,
}

impl Part {
    pub fn sections_of(elf: &ElfFile) -> gimli::Dwarf<Bytes> {
        let Ok(dwarf) = gimli::Dwarf::load(|id| Ok::<_, std::convert::Infallible>(elf.debug_section(id.name())));
        dwarf
    }

    pub fn held(dwarf: gimli::Dwarf<Bytes>) -> Self {
        let [info, lines] = [dwarf.debug_info.reader(), dwarf.debug_line.reader()].map(|it| Stored::Held(it.clone()));
        Self { dwarf, info, lines, locations: None }
    }

    pub fn of(elf: &ElfFile, supplement: Option<&ElfFile>) -> Self {
        let mut held = Self::held(Self::sections_of(elf));
        if let Some(file) = supplement {
            held.dwarf.set_sup(Self::sections_of(file));
        }
        let locations = |section| Locations { section, units: OnceCell::new(), read: Cache::new(KEPT_LOCATIONS) };
        Self {
            info: elf.section_on_disk(".debug_info").unwrap_or(held.info),
            lines: elf.section_on_disk(".debug_line").unwrap_or(held.lines),
            locations: elf.section_on_disk(".debug_loclists").map(locations),
            dwarf: held.dwarf,
        }
    }

    /// The location list that an attribute of a unit refers to.
    pub fn locations(&self, unit: &gimli::Unit<Bytes>, value: AttributeValue<Bytes>) -> Option<LocListIter<Bytes>> {
        let Some(on_disk) = self.locations.as_ref().filter(|_| unit.header.version() >= 5) else {
            return self.dwarf.attr_locations(unit, value).ok()?;
        };
        let (offset, index) = match value {
            AttributeValue::LocationListsRef(offset) => (offset.0, None),
            AttributeValue::DebugLocListsIndex(index) => (unit.loclists_base.0, Some(index)),
            _ => return None,
        };
        let units = on_disk.units.get_or_init(|| on_disk.section.units().collect());
        let number = units.partition_point(|it| it.end <= offset);
        let range = units.get(number)?;
        let lists = on_disk.read.get(number, || {
            let bytes = on_disk.section.get(range.clone())?;
            Some((gimli::LocationLists::new(bytes_of(Vec::new()).into(), bytes.into()), range.len()))
        })?;
        let (encoding, offset) = (unit.encoding(), offset - range.start);
        let offset = match index {
            Some(index) => lists.get_offset(encoding, gimli::DebugLocListsBase(offset), index).ok()?,
            None => gimli::LocationListsOffset(offset),
        };
        lists.locations(offset, encoding, unit.low_pc, &self.dwarf.debug_addr, unit.addr_base).ok()
    }
}
