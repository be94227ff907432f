//! Ties units and declarations to their source text, for what DWARF does not say.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use gimli::constants as dw;

use super::tree::{Entry, Language, Unit, is_qualifier};
use super::type_reader::MAX_ENTRY_DEPTH;
use super::{FileId, Kind, Pc, Program, ScalarKind, Scope, TypeId, UnitId};
use crate::source::{self, Built, Dialect, Position, Span, Statement};

/// A unit's files past this number are not read.
const MOST_FILES: u32 = 1 << 13;

/// Whether accesses through a pointer to a type are meant for objects of any type, as those through `char *` are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aliasing {
    No,
    /// It has a declaration that could say so, and that is not at hand.
    Maybe,
    /// It is `may_alias`, or a packed structure around one scalar.
    Yes,
}

impl Aliasing {
    fn of(is_declared: Option<bool>) -> Self {
        is_declared.map_or(Self::Maybe, |is_declared| if is_declared { Self::Yes } else { Self::No })
    }
}

impl Program {
    /// Call it before any query.
    pub fn read_sources_from(&mut self, files: Rc<source::Files>) {
        self.sources = Some(source::Reader::new(files));
    }

    fn built(&self, file: FileId, unit: &Unit, number: u32) -> Option<Built> {
        let (file, tree) = (self.file(file), &self.file(file).index().tree);
        let (path, program) = (tree.path(unit, number)?, tree.line_program(unit)?);
        let md5 = program.header().file(number.into()).filter(|_| program.header().file_has_md5()).map(|it| *it.md5());
        let time = *file.written.get_or_init(|| Path::new(&file.name).metadata().ok()?.modified().ok());
        Some(Built { path, time, md5 })
    }

    /// The numbers that the files of a unit may have.
    fn file_numbers(&self, file: FileId, unit: &Unit) -> Range<u32> {
        let program = self.file(file).index().tree.line_program(unit);
        program.map_or(0..0, |it| 0..(it.header().file_names().len() as u32).min(MOST_FILES) + 1)
    }

    /// Whether any file of a unit is at hand, which is quicker to see than where its code comes from.
    fn has_source(&self, file: FileId, unit: &Unit) -> bool {
        *unit.has_source.get_or_init(|| {
            let Some(reader) = &self.sources else { return false };
            let tree = &self.file(file).index().tree;
            self.file_numbers(file, unit).filter_map(|it| tree.path(unit, it)).any(|path| reader.may_have(&path))
        })
    }

    fn unit(&self, id: UnitId) -> &Unit {
        &self.file(id.file).index().tree.units[id.index as usize]
    }

    /// The text of a unit in C or C++, if its file with this number is at hand.
    fn unit_source(&self, id: UnitId, number: u32) -> Option<Rc<source::Unit>> {
        if let Some(known) = self.unit_sources.borrow().get(&id) {
            return Some(known.clone());
        }
        let (reader, unit) = (self.sources.as_ref()?, self.unit(id));
        let dialect = match unit.language {
            Language::C => Dialect::C,
            Language::Scoped if unit.is_cpp() => Dialect::Cpp,
            _ => return None,
        };
        if !reader.has(&self.built(id.file, unit, number)?) {
            return None;
        }
        let files = self.file_numbers(id.file, unit).map(|number| self.built(id.file, unit, number));
        let text = Rc::new(reader.unit(dialect, files.collect()));
        self.unit_sources.borrow_mut().insert(id, text.clone());
        Some(text)
    }

    /// The text of the unit that holds a compiled function's link address.
    pub fn source_of(&self, unit: UnitId, address: u64) -> Option<Rc<source::Unit>> {
        self.has_source(unit.file, self.unit(unit)).then_some(())?;
        self.unit_source(unit, self.exact_place(unit, address, true)?.0)
    }

    /// The number of the file that an instruction comes from, and its place there. Unless `may_guess`, there is none
    /// for an instruction that the compiler has merged from several places.
    pub fn exact_place(&self, unit: UnitId, address: u64, may_guess: bool) -> Option<(u32, Position)> {
        let file = self.file(unit.file);
        let (place, is_guess) = file.index().tree.row_of(self.unit(unit), address, &file.elf)?;
        (may_guess || !is_guess).then_some((place.file, Position { line: place.line, column: place.column }))
    }

    /// Where the statement lies that an instruction comes from.
    pub fn span_at(&self, pc: Pc) -> Option<(UnitId, Span)> {
        let (file, address) = (pc.file?, self.link_address(pc));
        let unit = UnitId { file, index: self.file(file).index().functions_at(address).next()?.die.unit };
        self.has_source(file, self.unit(unit)).then_some(())?;
        let (number, position) = self.exact_place(unit, address, true)?;
        Some((unit, self.unit_source(unit, number)?.span_at(number, position)?))
    }

    pub fn statement_at(&self, pc: Pc) -> Option<Rc<Statement>> {
        let ((unit, span), address) = (self.span_at(pc)?, self.link_address(pc));
        let scope = Scope { file: unit.file, die: self.file(unit.file).index().claims(address).next()? };
        self.source_of(unit, address)?.statement(&span, &|name| self.type_in(scope, name).is_some())
    }

    fn is_declared_to_alias(&self, file: FileId, entry: &Entry) -> Option<bool> {
        let reader = self.sources.as_ref().filter(|_| self.has_source(file, entry.unit))?;
        let built = self.built(file, entry.unit, entry.number(dw::DW_AT_decl_file)?)?;
        reader.is_declared_to_alias(&built, entry.number(dw::DW_AT_decl_line)?, entry.name().as_deref())
    }

    /// Of a typedef of a number. DWARF has no attributes, so only the standard names need no look at the source.
    pub(super) fn aliasing_of_typedef(&self, file: FileId, entry: &Entry) -> Aliasing {
        let chain = std::iter::successors(Some(entry.clone()), Entry::type_entry).take(MAX_ENTRY_DEPTH as usize);
        let typedefs = chain.filter(|it| !is_qualifier(it.tag())).take_while(|it| it.tag() == dw::DW_TAG_typedef);
        let own = typedefs.take_while(|it| !it.name().is_some_and(|name| is_standard(&name)));
        let all: Vec<_> = own.map(|it| Aliasing::of(self.is_declared_to_alias(file, &it))).collect();
        [Aliasing::Yes, Aliasing::Maybe].into_iter().find(|it| all.contains(it)).unwrap_or(Aliasing::No)
    }

    /// Of the target of a pointer.
    pub fn aliasing(&self, target: TypeId) -> Aliasing {
        if let Some(known) = self.aliasings.borrow().get(&target) {
            return *known;
        }
        let declaration = self.wrappers.borrow().get(&target).copied();
        let Some((file, die)) = declaration else { return Aliasing::No };
        let entry = self.file(file).index().tree.entry(die);
        let aliasing = Aliasing::of(entry.and_then(|entry| self.is_declared_to_alias(file, &entry)));
        self.aliasings.borrow_mut().insert(target, aliasing);
        aliasing
    }

    /// The user has said what a member of this structure holds, so its arrays are no mere room for other objects.
    pub fn vouch_for(&self, record: TypeId) {
        self.vouched_for.borrow_mut().push(record);
    }

    pub fn is_vouched_for(&self, holder: TypeId) -> bool {
        self.vouched_for.borrow().iter().any(|&record| self.contains(holder, record))
    }

    /// Whether a structure is one integer and nothing else, as those are that only serve for unaligned accesses.
    pub(super) fn is_wrapper(&self, ty: TypeId) -> bool {
        matches!(&self.get(ty).kind, Kind::Record(record) if record.is_trivially_copyable
            && matches!(&record.members[..], [only] if only.bits.is_none()
                && self.scalar_kind(only.ty) == Some(ScalarKind::Integer)))
    }
}

/// `uint32_t`, `__le16`, `size_t` and their like.
fn is_standard(name: &str) -> bool {
    let name = name.trim_start_matches('_').trim_end_matches("_t");
    let stem = name.trim_end_matches(|it: char| it.is_ascii_digit());
    ["size", "ssize", "uintptr", "intptr", "ptrdiff", "uint", "ulong", "ushort"].contains(&name)
        || stem != name && ["int", "uint", "u_int", "u", "s", "i", "le", "be"].contains(&stem)
}
