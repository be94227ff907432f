//! What DWARF says of one function: its code, its variables, and what was inlined into it.

use std::ops::Range;
use std::rc::Rc;

use gimli::constants as dw;

use super::lines::Place;
use super::location::{Expression, Location, Origin, Placement, placements};
use super::tree::{Entry, Language, is_qualifier, is_record};
use super::type_reader::{MAX_ENTRY_DEPTH, Reach, TypeReader};
use super::{FileId, Kind, Pc, Program, Scope, SourceFrame, TypeId, UnitId, is_in_rust_library, names};

/// Entries can share one long list, so a small file can describe a huge function. The rest is ignored.
const MAX_BODY_SIZE: usize = 1 << 20;
const MAX_PARAMETERS: usize = 64;
const STACK_POINTER: u8 = 4;
const FRAME_POINTER: u8 = 5;

/// What a caller needs to know of a function.
pub struct Signature {
    pub unit: UnitId,
    pub entry: u64,
    /// The size of a pointer.
    pub word: u32,
    pub code: Vec<Range<u64>>,
    pub returns: TypeId,
    pub never_returns: bool,
    /// Each with its first placements, and those at the entry.
    pub parameters: Vec<Variable>,
    pub frame_base: Vec<Placement>,
    /// clang gives places relative to `esp` as it is after the prologue, whatever is pushed later.
    pub by_clang: bool,
    /// False only if it is certain that the compiler did not optimise.
    pub is_optimised: bool,
    /// Functions with other names and types share this code.
    pub is_folded: bool,
}

/// The inside of a function.
#[derive(Default)]
pub struct Body {
    /// The function itself, then the inlined calls, each after its caller.
    pub calls: Vec<Call>,
    pub variables: Vec<Variable>,
    /// How many ranges and placements were read.
    size: usize,
}

pub struct Call {
    pub name: String,
    pub code: Rc<[Range<u64>]>,
    pub returns: TypeId,
    /// The class whose constructor or assignment operator it is.
    pub copies: Option<TypeId>,
    pub scope: Scope,
    pub declared: Option<Line>,
}

/// The number of a file in its unit, and a line of that.
pub type Line = (u32, u32);

pub struct Variable {
    pub name: Rc<str>,
    pub ty: TypeId,
    pub is_parameter: bool,
    /// Its type is that of a pointer all the same.
    pub is_reference: bool,
    /// None for one that the compiler has made up.
    pub declared: Option<Line>,
    /// The index of the [`Call`] that it belongs to.
    pub call: usize,
    pub scope: Rc<[Range<u64>]>,
    pub placements: Vec<Placement>,
}

impl Program {
    /// The compiled function whose code covers a link address.
    pub fn signature(&self, file: FileId, address: u64) -> Option<Signature> {
        let source = self.file(file);
        let mut claims = source.index().functions_at(address);
        let function = claims.next()?;
        let code = function.ranges();
        let entry = code.first()?.start;
        let scope = code.as_slice().into();
        let reader = TypeReader::new(self, file);
        let parameters = function.children().filter(|child| child.tag() == dw::DW_TAG_formal_parameter);

        let name = std::cell::LazyCell::new(|| function.name());
        let mut aliases = source.elf.symbols_starting_at(entry).filter(|it| it.is_sized).map(|it| &it.name);
        let first_alias = aliases.next();
        Some(Signature {
            unit: UnitId { file, index: function.die.unit },
            entry,
            word: function.unit.word(),
            returns: reader.type_of(&function),
            never_returns: function.origins().any(|it| it.flag(dw::DW_AT_noreturn)),
            parameters: parameters
                .take(MAX_PARAMETERS)
                .map(|it| read_variable(reader, &it, 0, &scope, Some(entry)))
                .collect(),
            frame_base: placements(&function, dw::DW_AT_frame_base, None),
            by_clang: by_clang(&function),
            is_optimised: is_optimised(&function),
            is_folded: claims.any(|other| other.name() != *name)
                || first_alias.is_some_and(|first| aliases.any(|it| plain_name(it) != plain_name(first))),
            code,
        })
    }

    pub fn body(&self, file: FileId, address: u64) -> Option<Body> {
        let function = self.file(file).index().functions_at(address).next()?;
        let mut body = Body::default();
        body.add_call(TypeReader::new(self, file), &function);
        Some(body)
    }

    /// The size of a pointer in a file's code.
    pub fn word_in(&self, file: FileId) -> u32 {
        self.file(file).elf.pointer_size
    }

    /// Whether the file has DWARF for any compiled function.
    pub fn describes_functions(&self, file: FileId) -> bool {
        self.file(file).index().has_functions()
    }

    /// Whether the file has DWARF for a compiled function at a link address.
    pub fn describes_function_at(&self, file: FileId, address: u64) -> bool {
        self.file(file).index().claims(address).next().is_some()
    }

    /// The entry of each compiled function, with its name and the place of its definition.
    pub fn function_entries(&self, file: FileId) -> impl Iterator<Item = (u64, SourceFrame)> {
        let index = self.file(file).index();
        let entries = index.functions().filter(|(code, function)| function.ranges().first() == Some(code));
        entries.filter_map(move |(code, function)| {
            let frame = self.linked_frames(file, code.start).pop()?;
            let declared = function.origins().find_map(|it| it.number(dw::DW_AT_decl_line));
            Some((code.start, SourceFrame { line: declared.or(frame.line), ..frame }))
        })
    }

    /// The frames at `pc`, inlined ones first. Without DWARF, one frame from the symbol table.
    pub fn frames(&self, pc: Pc) -> Vec<SourceFrame> {
        pc.file.map_or(Vec::new(), |file| self.linked_frames(file, self.link_address(pc)))
    }

    /// Whether the function at `pc` is one of Rust's library.
    pub fn is_in_rust_library(&self, pc: Pc) -> bool {
        let index = pc.file.map(|file| self.file(file).index());
        let unit = index.and_then(|it| Some(&it.tree.units[it.claims(self.link_address(pc)).next()?.unit as usize]));
        unit.is_none_or(|unit| unit.language != Language::C && !unit.is_cpp())
            && self.frames(pc).last().is_some_and(|it| is_in_rust_library(it.function.as_deref(), it.file.as_deref()))
    }

    fn linked_frames(&self, file: FileId, address: u64) -> Vec<SourceFrame> {
        let (file, index) = (self.file(file), self.file(file).index());
        let function = index.functions_at(address).next();
        let symbol = || file.elf.symbol_at(address).map(|symbol| names::demangle(&symbol.name));
        let Some(unit) = function.as_ref().map(|it| it.die.unit).or_else(|| index.unit_at(address)) else {
            return Vec::from_iter(symbol().map(|name| SourceFrame { function: Some(name), ..SourceFrame::default() }));
        };
        let unit = &index.tree.units[unit as usize];
        let frame = |function, place: Option<Place>| match place {
            Some(place) => place.in_function(function, &index.tree, unit),
            None => SourceFrame { function, ..SourceFrame::default() },
        };
        let mut place = index.tree.row_of(unit, address, &file.elf).map(|(place, _)| place);
        let calls: Vec<_> = std::iter::successors(function, |outer| inlined_at(outer, address)).collect();
        if calls.is_empty() {
            return vec![frame(symbol(), place)];
        }
        let frames =
            calls.iter().enumerate().rev().filter(|&(depth, call)| depth == 0 || !is_rejoined(call, &calls[depth - 1]));
        let frames = frames.map(|(_, call)| {
            let inner_place = std::mem::replace(&mut place, call_place(call));
            frame(super::rust::function_name(call).or_else(|| names::qualified(call)).or_else(symbol), inner_place)
        });
        frames.collect()
    }
}

fn by_clang(function: &Entry) -> bool {
    function.unit.producer.names_clang
}

fn is_optimised(function: &Entry) -> bool {
    if by_clang(function) {
        // From DWARF 4 on, clang describes the calls of just the optimised functions.
        let lists_calls = function.flag(dw::DW_AT_call_all_calls) || function.flag(dw::DW_AT_GNU_all_call_sites);
        return lists_calls || function.unit.raw.header.version() < 4;
    }
    !function.unit.producer.lists_no_level
}

/// The name without what sets the variants of one function apart.
fn plain_name(symbol: &str) -> String {
    super::rust::demangle(symbol).unwrap_or_else(|| names::demangle(symbol.split('.').next().unwrap_or(symbol)))
}

/// The call inlined directly into `scope` that covers `address`.
fn inlined_at<'a>(scope: &Entry<'a>, address: u64) -> Option<Entry<'a>> {
    scope.children().find_map(|child| match child.tag() {
        dw::DW_TAG_lexical_block => inlined_at(&child, address),
        dw::DW_TAG_inlined_subroutine => child.ranges().iter().any(|it| it.contains(&address)).then_some(child),
        _ => None,
    })
}

/// gcc splits a function and may inline the piece again, as a call of itself at its own declaration.
fn is_rejoined(call: &Entry, caller: &Entry) -> bool {
    let Some(function) = call.origins().last() else { return false };
    let declared = |name| call.origins().find_map(|it| it.number(name));
    let column = call.number(dw::DW_AT_call_column).filter(|&column| column != 0);
    caller.origins().last().is_some_and(|it| it.die == function.die)
        && call.number(dw::DW_AT_call_line).is_none_or(|line| line == 0 || Some(line) == declared(dw::DW_AT_decl_line))
        && column.is_none_or(|column| Some(column) == declared(dw::DW_AT_decl_column))
}

fn call_place(call: &Entry) -> Option<Place> {
    Some(Place {
        file: call.number(dw::DW_AT_call_file)?,
        line: call.number(dw::DW_AT_call_line).unwrap_or(0),
        column: call.number(dw::DW_AT_call_column).unwrap_or(0),
    })
}

impl Body {
    fn add_call(&mut self, reader: TypeReader, call: &Entry) {
        let name = call.name().unwrap_or_default();
        let class = call.origins().last().and_then(|it| it.parent()).filter(|it| is_record(it.tag()));
        let constructs = class
            .as_ref()
            .and_then(|class| class.name())
            .is_some_and(|class| names::without_template_arguments(&class) == names::without_template_arguments(&name));
        let code: Rc<[_]> = call.ranges().into();
        let is_copy_operation = constructs || name.starts_with("operator=") && !name.starts_with("operator==");
        let copies = class.filter(|_| is_copy_operation).map(|class| reader.read(&class, Reach::ByValue));
        let (scope, returns) = (Scope { file: reader.file, die: call.die }, reader.type_of(call));
        self.calls.push(Call { name, code: code.clone(), returns, copies, scope, declared: declaration(call) });
        self.add_scope(reader, call, self.calls.len() - 1, &code);
    }

    fn add_scope(&mut self, reader: TypeReader, scope: &Entry, call: usize, code: &Rc<[Range<u64>]>) {
        self.size += code.len();
        for child in scope.children() {
            if self.size > MAX_BODY_SIZE {
                return;
            }
            match child.tag() {
                dw::DW_TAG_variable | dw::DW_TAG_formal_parameter => {
                    let variable = read_variable(reader, &child, call, code, None);
                    self.size += variable.placements.len() + code.len();
                    self.variables.push(variable);
                }
                dw::DW_TAG_GNU_formal_parameter_pack => self.add_scope(reader, &child, call, code),
                dw::DW_TAG_lexical_block => self.add_scope(reader, &child, call, &child.ranges().into()),
                dw::DW_TAG_inlined_subroutine => self.add_call(reader, &child),
                _ => {}
            }
        }
    }
}

/// With an address `at`, it gets only its first placements and those that hold there.
fn read_variable(
    reader: TypeReader,
    entry: &Entry,
    call: usize,
    scope: &Rc<[Range<u64>]>,
    at: Option<u64>,
) -> Variable {
    let (ty, is_parameter) = (reader.type_of(entry), entry.tag() == dw::DW_TAG_formal_parameter);
    let mut placements = placements(entry, dw::DW_AT_location, at);
    // Such a class is mostly passed by its address, and clang then gives the place of that address as the object's.
    let by_reference = || matches!(&reader.program.get(ty).kind, Kind::Record(it) if !it.is_trivially_copyable);
    if is_parameter && by_clang(entry) && by_reference() {
        placements.retain(|it| {
            !matches!(it.location, Location::Memory(Expression { origin, after_load: None, .. })
                if matches!(origin, Origin::FrameBase | Origin::Register(STACK_POINTER | FRAME_POINTER)))
        });
    }
    let written = || std::iter::successors(entry.type_entry(), Entry::type_entry).take(MAX_ENTRY_DEPTH as usize);
    let is_reference = entry.unit.is_cpp()
        && written()
            .find(|it| !is_qualifier(it.tag()) && it.tag() != dw::DW_TAG_typedef)
            .is_some_and(|it| matches!(it.tag(), dw::DW_TAG_reference_type | dw::DW_TAG_rvalue_reference_type));
    let (name, declared) = (entry.name_as(|name| Rc::from(&*name)).unwrap_or_default(), declaration(entry));
    Variable { name, ty, is_parameter, is_reference, declared, call, scope: scope.clone(), placements }
}

fn declaration(entry: &Entry) -> Option<Line> {
    // Another unit numbers its files in another way.
    let (mut file, mut line) = (None, None);
    for origin in entry.origins().take_while(|it| it.die.unit == entry.die.unit) {
        if origin.flag(dw::DW_AT_artificial) {
            return None;
        }
        file = file.or_else(|| origin.number(dw::DW_AT_decl_file));
        line = line.or_else(|| origin.number(dw::DW_AT_decl_line));
    }
    file.zip(line.filter(|line| *line != 0))
}
