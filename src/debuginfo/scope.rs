//! What a name means to the code of one function: a type, a global or a function.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use gimli::constants as dw;
use rustc_hash::FxHashMap;

use super::tree::{Die, Entry, is_record};
use super::type_reader::TypeReader;
use super::{FileId, Kind, Program, ScalarKind, Type, TypeId, UnitId, names};

/// Of the types of one name in other units, this many must agree.
const MOST_COMPARED: usize = 8;
const DEEPEST_BLOCK: u32 = 16;

/// A function, or one inlined call of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Scope {
    pub(super) file: FileId,
    pub(super) die: Die,
}

/// What names have been found to mean in a file. Macros ask for the same few again and again, and thousands of
/// variables, each in another unit, may share one.
#[derive(Default)]
pub struct Meant {
    globals: RefCell<FxHashMap<Box<str>, Rc<Namesakes>>>,
    /// Types as they are written, for the units that have none of that name.
    foreign_types: RefCell<FxHashMap<Box<str>, Option<TypeId>>>,
}

struct Namesakes {
    definitions: Vec<Die>,
    /// What all of them agree on.
    common: OnceCell<Option<TypeId>>,
}

fn remembered<T: Clone>(known: &RefCell<FxHashMap<Box<str>, T>>, name: &str, find: impl FnOnce() -> T) -> T {
    let found = known.borrow().get(name).cloned();
    found.unwrap_or_else(|| {
        let found = find();
        known.borrow_mut().insert(name.into(), found.clone());
        found
    })
}

fn without_spaces(name: &str) -> String {
    name.replace(' ', "")
}

/// The type of this name that an entry or its blocks declare, or take as a template's argument.
fn declared_in<'a>(scope: &Entry<'a>, name: &str, is_tagged: bool, depth: u32) -> Option<Entry<'a>> {
    scope.children().find_map(|child| match child.tag() {
        dw::DW_TAG_lexical_block if depth < DEEPEST_BLOCK => declared_in(&child, name, is_tagged, depth + 1),
        dw::DW_TAG_template_type_parameter if child.is_named(name) => child.type_entry(),
        _ => (fits(&child, is_tagged) && child.is_named(name)).then_some(child),
    })
}

/// In C a structure's tag is no name of a type.
fn fits(entry: &Entry, is_tagged: bool) -> bool {
    match entry.tag() {
        dw::DW_TAG_typedef => !is_tagged,
        tag => (is_record(tag) || tag == dw::DW_TAG_enumeration_type) && (is_tagged || entry.unit.is_cpp()),
    }
}

impl Program {
    /// The type that the code of a scope writes as `unsigned long`, `struct proc`, `T` or `Pool::Block`.
    pub fn type_in(&self, scope: Scope, written: &str) -> Option<TypeId> {
        if let Some(base) = self.built_in_type(written) {
            return Some(base);
        }
        let tagged = ["struct ", "class ", "union ", "enum "].iter().find_map(|tag| written.strip_prefix(tag));
        let name = tagged.unwrap_or(written).trim_start_matches("typename ").trim_start_matches("::");
        let (index, is_tagged) = (self.file(scope.file).index(), tagged.is_some());
        let read = |entry: &Entry| TypeReader::new(self, scope.file).as_target(entry);
        let function = index.tree.entry(scope.die)?;
        let classes = std::iter::successors(function.origins().last()?.parent(), Entry::parent);
        let mut around = function.origins().chain(classes.filter(|it| is_record(it.tag())));
        if let Some(near) = around.find_map(|it| {
            let is_own_class =
                is_record(it.tag()) && it.name().is_some_and(|it| names::without_template_arguments(&it) == name);
            if is_own_class { Some(it) } else { declared_in(&it, name, is_tagged, 0) }
        }) {
            return Some(read(&near));
        }
        let is_meant = |entry: &Entry| {
            let full = without_spaces(&names::qualified(entry).unwrap_or_default());
            let outer = full.strip_suffix(&without_spaces(name));
            let is_local =
                std::iter::successors(entry.parent(), Entry::parent).any(|it| it.tag() == dw::DW_TAG_subprogram);
            fits(entry, is_tagged) && !is_local && outer.is_some_and(|it| it.is_empty() || it.ends_with("::"))
        };
        let key = names::unqualified(name);
        let spaced =
            key.contains([',', '>', '*']).then(|| key.replace(',', ", ").replace(">>", "> >").replace('*', " *"));
        let key = spaced.as_deref().unwrap_or(key);
        let sole = |found: &[Entry]| {
            let mut types = found.iter().map(read);
            let first = types.next()?;
            types.all(|other| other == first).then_some(first)
        };
        let own: Vec<_> = index.types_in_unit(key, scope.die.unit).filter(is_meant).collect();
        // A compiler may leave out a type that only casts use. A template's argument must not be taken for one.
        if !own.is_empty() || name.len() <= 1 {
            return sole(&own);
        }
        let foreign = || sole(&Vec::from_iter(index.types_named(key).take(MOST_COMPARED).filter(is_meant)));
        remembered(&self.file(scope.file).meant.foreign_types, written, foreign)
    }

    /// The types that have keywords or standard names.
    fn built_in_type(&self, written: &str) -> Option<TypeId> {
        let words: smallvec::SmallVec<[_; 4]> = written.split(' ').collect();
        let (wide, has) = (self.pointer_size() == 8, |word| words.contains(&word));
        let keywords = ["unsigned", "signed", "char", "short", "int", "long"];
        let (stem, is_signed) = match written.trim_start_matches('u') {
            "void" => return Some(TypeId::VOID),
            "char" if written == "char" => return Some(TypeId::CHAR),
            "float" => return Some(TypeId::FLOAT),
            "double" => return Some(TypeId::DOUBLE),
            "_Bool" => return Some(self.base("bool", 1, ScalarKind::Bool, false)),
            _ if words.iter().all(|word| keywords.contains(word)) => {
                let longs = words.iter().filter(|word| **word == "long").count();
                let plain = ["char", "short"].into_iter().find(|it| has(it));
                (plain.unwrap_or(["int", "long", "long long"][longs.min(2)]), !has("unsigned"))
            }
            "size_t" => (if wide { "long" } else { "int" }, false),
            fixed => {
                let stem = match fixed {
                    "int8_t" => "char",
                    "int16_t" => "short",
                    "int64_t" | "intptr_t" if wide => "long",
                    "int32_t" | "intptr_t" => "int",
                    "int64_t" => "long long",
                    _ => return None,
                };
                (stem, fixed == written)
            }
        };
        let (size, kind) = match stem {
            "char" => (1, ScalarKind::Char),
            "short" => (2, ScalarKind::Integer),
            "int" => (4, ScalarKind::Integer),
            "long" => (self.pointer_size(), ScalarKind::Integer),
            _ => (8, ScalarKind::Integer),
        };
        let sign = if !is_signed {
            "unsigned "
        } else if size == 1 {
            "signed "
        } else {
            ""
        };
        Some(self.base(&format!("{sign}{stem}"), size, kind, is_signed))
    }

    pub fn base(&self, name: &str, size: u32, kind: ScalarKind, is_signed: bool) -> TypeId {
        self.types.borrow_mut().intern(Type { name: name.into(), size, kind: Kind::Base { kind, is_signed } })
    }

    pub fn pointer_to(&self, target: TypeId) -> TypeId {
        let named = self.named_only(target);
        self.types.borrow_mut().intern(Type::unnamed(self.pointer_size(), Kind::Pointer(named)))
    }

    /// A pointer knows a structure by its name.
    fn named_only(&self, id: TypeId) -> TypeId {
        let ty = self.get(id);
        match ty.kind {
            Kind::Record(_) if !ty.name.is_empty() => {
                self.types.borrow_mut().intern(Type { name: ty.name.clone(), size: 0, kind: Kind::Incomplete })
            }
            Kind::Array { element, count } => self.array_of(self.named_only(element), count),
            _ => id,
        }
    }

    /// The type of the global or the function that a unit knows by this name. Of overloads, any one that returns what
    /// all do.
    pub fn global_in(&self, unit: UnitId, name: &str) -> Option<TypeId> {
        let (file, reader) = (self.file(unit.file), TypeReader::new(self, unit.file));
        let index = file.index();
        let namesakes = remembered(&file.meant.globals, name, || {
            let defined = |start: u64| index.claims(start).next().or_else(|| index.static_die_at(start));
            let definitions = file.elf_symbols_named(name).filter_map(|it| defined(it.range.start)).collect();
            Rc::new(Namesakes { definitions, common: OnceCell::new() })
        });
        let read =
            |it: Entry| if it.tag() == dw::DW_TAG_subprogram { reader.as_target(&it) } else { reader.type_of(&it) };
        let result = |ty: TypeId| if let Kind::Function { returns, .. } = self.get(ty).kind { returns } else { ty };
        let common = |all: &[Die]| {
            let mut types = all.iter().filter_map(|die| index.tree.entry(*die)).map(read);
            let first = types.next()?;
            types.all(|other| result(other) == result(first)).then_some(first)
        };
        let all = &namesakes.definitions;
        let own: Vec<_> = all.iter().copied().filter(|die| die.unit == unit.index).collect();
        if !own.is_empty() && !index.tree.units[all[0].unit as usize].is_cpp() {
            return common(&own);
        }
        match index.extern_in_unit(name, unit.index) {
            Some(declaration) => Some(reader.type_of(&declaration)),
            None => *namesakes.common.get_or_init(|| common(all)),
        }
    }
}
