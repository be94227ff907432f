//! What stays in memory of one unit of DWARF: what its first entry says, and the outline of its scopes.

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use gimli::{AttributeValue, Section, SectionId, constants as dw};
use rustc_hash::FxHashMap;

use super::TypeId;
use super::bytes::{Bytes, Slice, bytes_of};
use super::entries::{Entries, Head};
use super::part::Part;
use super::stored::Stored;
use super::survey::Holders;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    Assembly,
    C,
    /// C++, or another language whose types have scopes.
    Scoped,
}

/// What a unit says of the compiler that made it.
#[derive(Clone, Copy)]
pub struct Producer {
    /// rustc names clang too.
    pub names_clang: bool,
    pub is_rust: bool,
    may_be_cpp: bool,
    /// gcc lists its options, and they ask for no optimisation.
    pub lists_no_level: bool,
}

impl Producer {
    fn of(text: &str) -> Self {
        let (names_clang, is_rust) = (text.contains("clang"), text.contains("rustc"));
        let mut options = text.split(' ').filter(|word| word.starts_with('-')).peekable();
        let lists_no_level =
            options.peek().is_some() && options.rfind(|option| option.starts_with("-O")).is_none_or(|it| it == "-O0");
        let may_be_cpp = names_clang && !is_rust || text.contains("C++") || text.is_empty();
        Self { names_clang, is_rust, may_be_cpp, lists_no_level }
    }
}

pub struct Unit {
    /// Its place among the units of its tree.
    pub index: u32,
    pub part: Rc<Part>,
    section: Stored,
    /// Where it lies in its section, and where its first entry lies in it.
    pub bytes: Range<usize>,
    pub root: u32,
    /// The bases of its tables. It has neither entries nor lines.
    pub raw: gimli::Unit<Bytes>,
    /// The section with its line program, and the offset there.
    pub lines: Option<(Stored, usize)>,
    pub split_name: Option<Bytes>,
    pub is_partial: bool,
    pub language: Language,
    pub producer: Producer,
    pub holders: Holders,
    pub is_damaged: bool,
    /// The types that have been read, by the keys of their entries.
    pub types: RefCell<FxHashMap<u32, TypeId>>,
    /// Whether any of its source files is at hand.
    pub has_source: OnceCell<bool>,
}

fn header_of(bytes: Bytes, section: SectionId) -> Result<gimli::UnitHeader<Bytes>, String> {
    let header = match section {
        SectionId::DebugTypes => gimli::DebugTypes::from(bytes).units().next(),
        _ => gimli::DebugInfo::from(bytes).units().next(),
    };
    header.and_then(|it| it.ok_or(gimli::Error::MissingUnitDie)).map_err(|error| error.to_string())
}

/// Without its entries, so that it does not keep them in memory.
fn bare(header: &gimli::UnitHeader<Bytes>, file_type: gimli::DwarfFileType) -> gimli::Unit<Bytes> {
    let (encoding, kind, table) = (header.encoding(), header.type_(), header.debug_abbrev_offset());
    let nothing = bytes_of(Vec::new());
    gimli::Unit {
        header: gimli::UnitHeader::new(encoding, 0, kind, table, header.section(), header.offset(), nothing),
        abbreviations: Default::default(),
        name: None,
        comp_dir: None,
        low_pc: 0,
        str_offsets_base: gimli::DebugStrOffsetsBase::default_for_encoding_and_file(encoding, file_type),
        addr_base: gimli::DebugAddrBase(0),
        loclists_base: gimli::DebugLocListsBase::default_for_encoding_and_file(encoding, file_type),
        rnglists_base: gimli::DebugRngListsBase::default_for_encoding_and_file(encoding, file_type),
        line_program: None,
        dwo_id: match kind {
            gimli::UnitType::Skeleton(id) | gimli::UnitType::SplitCompilation(id) => Some(id),
            _ => None,
        },
    }
}

impl Unit {
    /// Reads the unit in these bytes of one of a part's sections.
    pub fn new(index: u32, part: &Rc<Part>, id: SectionId, bytes: Range<usize>) -> Result<Self, String> {
        let section = match id {
            SectionId::DebugTypes => Stored::Held(part.dwarf.debug_types.reader().clone()),
            _ => part.info.clone(),
        };
        let contents = section.get(bytes.clone()).ok_or("it cannot be read")?;
        let header = header_of(contents.clone(), id)?;
        let entries = Entries::new(contents, &header, part.dwarf.debug_abbrev.reader().bytes())?;
        let root = entries.step(header.root_offset().0).and_then(|(head, _)| head.ok_or(gimli::Error::MissingUnitDie));
        let root = root.map_err(|error| error.to_string())?;
        let mut unit = Self {
            index,
            part: part.clone(),
            section,
            bytes,
            root: header.root_offset().0 as u32,
            raw: bare(&header, part.dwarf.file_type),
            lines: None,
            split_name: None,
            is_partial: root.form.tag == dw::DW_TAG_partial_unit,
            language: Language::Scoped,
            producer: Producer::of(""),
            holders: Holders::default(),
            is_damaged: false,
            types: RefCell::default(),
            has_source: OnceCell::new(),
        };
        unit.read_root(&entries, &root).map_err(|error| error.to_string())?;
        Ok(unit)
    }

    fn read_root(&mut self, entries: &Entries, root: &Head) -> gimli::Result<()> {
        let value = |name| entries.attribute(root, name).map(|it| it.value());
        let numbers = [
            dw::DW_AT_str_offsets_base,
            dw::DW_AT_addr_base,
            dw::DW_AT_GNU_addr_base,
            dw::DW_AT_loclists_base,
            dw::DW_AT_rnglists_base,
            dw::DW_AT_GNU_ranges_base,
            dw::DW_AT_GNU_dwo_id,
            dw::DW_AT_stmt_list,
            dw::DW_AT_language,
        ];
        for number in numbers.into_iter().filter_map(value) {
            match number {
                AttributeValue::DebugStrOffsetsBase(base) => self.raw.str_offsets_base = base,
                AttributeValue::DebugAddrBase(base) => self.raw.addr_base = base,
                AttributeValue::DebugLocListsBase(base) => self.raw.loclists_base = base,
                AttributeValue::DebugRngListsBase(base) => self.raw.rnglists_base = base,
                AttributeValue::DwoId(id) => self.raw.dwo_id = self.raw.dwo_id.or(Some(id)),
                AttributeValue::DebugLineRef(offset) => self.lines = Some((self.part.lines.clone(), offset.0)),
                AttributeValue::Language(dw::DW_LANG_Mips_Assembler) => self.language = Language::Assembly,
                AttributeValue::Language(
                    dw::DW_LANG_C | dw::DW_LANG_C89 | dw::DW_LANG_C99 | dw::DW_LANG_C11 | dw::DW_LANG_C17,
                ) => self.language = Language::C,
                _ => {}
            }
        }
        if let Some(address) = value(dw::DW_AT_low_pc) {
            self.raw.low_pc = self.part.dwarf.attr_address(&self.raw, address)?.unwrap_or(0);
        }
        let split_name = if self.raw.header.version() < 5 { dw::DW_AT_GNU_dwo_name } else { dw::DW_AT_dwo_name };
        let [name, folder, split_name, producer] = [dw::DW_AT_name, dw::DW_AT_comp_dir, split_name, dw::DW_AT_producer]
            .map(|name| self.string(entries.value(root, name)?).map(bytes_of));
        self.producer = Producer::of(&String::from_utf8_lossy(producer.as_ref().map_or(&[], Bytes::bytes)));
        (self.raw.name, self.raw.comp_dir, self.split_name) = (name, folder, split_name);
        Ok(())
    }

    /// Takes over the addresses and the lines that a split unit has left in its skeleton.
    pub fn adopt(&mut self, skeleton: &Self) {
        self.raw.copy_relocated_attributes(&skeleton.raw);
        (self.raw.name, self.raw.comp_dir) = (skeleton.raw.name.clone(), skeleton.raw.comp_dir.clone());
        self.lines = skeleton.lines.clone();
    }

    /// Reads its entries, and says how many bytes they take.
    pub fn open(&self) -> Option<(Entries, usize)> {
        let table = self.part.dwarf.debug_abbrev.reader().bytes();
        let entries = Entries::new(self.section.get(self.bytes.clone())?, &self.raw.header, table).ok()?;
        let size = entries.overhead() + self.section.cost_of(self.bytes.len());
        Some((entries, size))
    }

    /// The text of an attribute.
    pub fn string<'a>(&'a self, value: AttributeValue<Slice<'a>>) -> Option<&'a [u8]> {
        let dwarf = &self.part.dwarf;
        let (section, offset) = match value {
            AttributeValue::String(text) => return Some(text.slice()),
            AttributeValue::DebugStrRef(offset) => (dwarf.debug_str.reader(), offset.0),
            AttributeValue::DebugStrRefSup(offset) => (dwarf.sup()?.debug_str.reader(), offset.0),
            AttributeValue::DebugLineStrRef(offset) => (dwarf.debug_line_str.reader(), offset.0),
            AttributeValue::DebugStrOffsetsIndex(index) => {
                (dwarf.debug_str.reader(), dwarf.string_offset(&self.raw, index).ok()?.0)
            }
            _ => return None,
        };
        let rest = section.bytes().get(offset..)?;
        Some(&rest[..memchr::memchr(0, rest)?])
    }

    /// The size of its pointers.
    pub fn word(&self) -> u32 {
        if self.raw.header.address_size() == 8 { 8 } else { 4 }
    }

    pub fn is_cpp(&self) -> bool {
        self.language == Language::Scoped && self.producer.may_be_cpp
    }
}
