//! From DWARF entries to the table of types.

use std::rc::Rc;

use gimli::constants as dw;

use super::copying::{allows_bitwise_copy, forbids_plain_assignment};
use super::location::member_offset;
use super::tree::{Entry, is_qualifier, is_record};
use super::types::{Kind, MAX_TYPE_DEPTH, Member, Record, Type};
use super::{Aliasing, FileId, Program, ScalarKind, TypeId, UnitId, names, rust};

/// Typedefs and qualifiers are entries but no types, so entries may nest deeper than types do.
pub const MAX_ENTRY_DEPTH: u32 = 2 * MAX_TYPE_DEPTH as u32;

const LARGEST_SCALAR: u32 = 16;

/// Records with this many entries are the same if their names, lines, sizes and numbers of entries are.
const LARGE_RECORD: u32 = 12;
pub type Likeness = (FileId, String, [Option<u32>; 3]);

/// How a type is reached, which decides whether a named record is defined or only named.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reach {
    ByValue,
    ByPointer,
}

#[derive(Clone, Copy)]
pub struct TypeReader<'a> {
    pub program: &'a Program,
    pub file: FileId,
    depth: u32,
}

impl<'a> TypeReader<'a> {
    pub fn new(program: &'a Program, file: FileId) -> Self {
        Self { program, file, depth: 0 }
    }

    /// The type of a variable or member, or what a function returns.
    pub fn type_of(self, entry: &Entry) -> TypeId {
        self.referenced(entry, Reach::ByValue)
    }

    fn referenced(self, entry: &Entry, reach: Reach) -> TypeId {
        match entry.type_entry() {
            Some(target) => self.read(&target, reach),
            None if entry.attribute(dw::DW_AT_type).is_some() => TypeId::OPAQUE,
            None => TypeId::VOID,
        }
    }

    pub fn read(self, entry: &Entry, reach: Reach) -> TypeId {
        // No unit reaches 2 GiB.
        let key = entry.die.offset << 1 | reach as u32;
        if let Some(known) = entry.unit.types.borrow().get(&key) {
            return *known;
        }
        if self.depth > MAX_ENTRY_DEPTH {
            return TypeId::OPAQUE;
        }
        // Only damaged DWARF leads back here.
        entry.unit.types.borrow_mut().insert(key, TypeId::OPAQUE);
        let id = Self { depth: self.depth + 1, ..self }.convert(entry, reach);
        entry.unit.types.borrow_mut().insert(key, id);
        id
    }

    fn intern(self, ty: Type) -> TypeId {
        self.program.types.borrow_mut().intern(ty)
    }

    fn convert(self, entry: &Entry, reach: Reach) -> TypeId {
        if let Some(definition) = entry.reference(dw::DW_AT_signature) {
            return self.read(&definition, reach);
        }
        match entry.tag() {
            dw::DW_TAG_typedef => {
                let id = self.referenced(entry, reach);
                self.program.types.borrow_mut().offer_alias(id, || names::qualified(entry));
                id
            }
            tag if is_qualifier(tag) => self.referenced(entry, reach),
            dw::DW_TAG_pointer_type | dw::DW_TAG_reference_type | dw::DW_TAG_rvalue_reference_type => {
                let target = self.referenced(entry, Reach::ByPointer);
                let target = entry.type_entry().map_or(target, |written| self.keep_aliasing(&written, target));
                self.intern(Type::unnamed(entry.unit.word(), Kind::Pointer(target)))
            }
            dw::DW_TAG_base_type => self.intern(base_type(entry)),
            dw::DW_TAG_enumeration_type => self.enumeration(entry),
            dw::DW_TAG_array_type => self.array(entry, reach),
            dw::DW_TAG_subroutine_type | dw::DW_TAG_subprogram => {
                let parameters = entry.children().filter(|child| child.tag() == dw::DW_TAG_formal_parameter);
                let parameters = parameters.map(|it| self.referenced(&it, Reach::ByPointer)).collect();
                let returns = self.referenced(entry, Reach::ByPointer);
                self.intern(Type::unnamed(0, Kind::Function { returns, parameters }))
            }
            tag if is_record(tag) => self.record(entry, reach),
            _ => TypeId::OPAQUE,
        }
    }

    /// What a pointer to this entry points to.
    pub fn as_target(self, entry: &Entry) -> TypeId {
        self.keep_aliasing(entry, self.read(entry, Reach::ByValue))
    }

    /// A typedef that may alias other types is the only one that stays a type of its own.
    fn keep_aliasing(self, written: &Entry, plain: TypeId) -> TypeId {
        let ty = self.program.get(plain);
        let is_number = matches!(ty.scalar_kind(), Some(ScalarKind::Integer | ScalarKind::Float));
        let aliasing = if is_number { self.program.aliasing_of_typedef(self.file, written) } else { Aliasing::No };
        if aliasing == Aliasing::No {
            return plain;
        }
        let chain = std::iter::successors(Some(written.clone()), Entry::type_entry).take(MAX_ENTRY_DEPTH as usize);
        let name = chain.filter_map(|it| it.name()).next().unwrap_or_default();
        let id = self.intern(Type { name, ..Type::clone(&ty) });
        self.program.aliasings.borrow_mut().insert(id, aliasing);
        id
    }

    fn enumeration(self, entry: &Entry) -> TypeId {
        let size = entry.number(dw::DW_AT_byte_size).unwrap_or_else(|| self.program.size_of(self.type_of(entry)));
        if !(1..=LARGEST_SCALAR).contains(&size) {
            return TypeId::OPAQUE;
        }
        let values = entry.children().filter_map(|it| Some((it.name()?, it.signed(dw::DW_AT_const_value)?)));
        self.intern(Type {
            name: names::qualified(entry).unwrap_or_default(),
            size,
            kind: Kind::Enum(values.collect()),
        })
    }

    fn array(self, entry: &Entry, reach: Reach) -> TypeId {
        let dimensions: Vec<_> = entry.children().filter(|child| child.tag() == dw::DW_TAG_subrange_type).collect();
        dimensions.iter().rev().fold(self.referenced(entry, reach), |element, dimension| {
            let from_bound = || dimension.number(dw::DW_AT_upper_bound)?.checked_add(1);
            let count = dimension.number(dw::DW_AT_count).or_else(from_bound).unwrap_or(0);
            self.program.types.borrow_mut().array_of(element, count)
        })
    }

    fn record(self, entry: &Entry, reach: Reach) -> TypeId {
        let is_declaration = entry.flag(dw::DW_AT_declaration);
        let name = match names::qualified(entry) {
            None if is_declaration => return TypeId::OPAQUE,
            Some(name) if reach == Reach::ByPointer || is_declaration => {
                // Compilers define a class in only one unit, even if others hold it by value.
                let definition = (reach == Reach::ByValue).then(|| self.sole_definition(&name)).flatten();
                return definition.unwrap_or_else(|| self.intern(Type { name, size: 0, kind: Kind::Incomplete }));
            }
            name => name.unwrap_or_default(),
        };
        let size = entry.number(dw::DW_AT_byte_size);
        let descendants = entry.descendant_count();
        let marks = [entry.number(dw::DW_AT_decl_line), size, Some(descendants)];
        let likeness = (descendants >= LARGE_RECORD && !name.is_empty()).then(|| (self.file, name.clone(), marks));
        if let Some(known) = likeness.as_ref().and_then(|it| self.program.large_records.borrow().get(it).copied()) {
            return known;
        }
        let mut record = Record {
            is_union: entry.tag() == dw::DW_TAG_union_type,
            is_trivially_copyable: allows_bitwise_copy(entry),
            is_never_assigned_whole: forbids_plain_assignment(entry),
            members: Vec::new(),
            line: if name.is_empty() { entry.number(dw::DW_AT_decl_line).unwrap_or(0) } else { 0 },
        };
        for child in entry.children() {
            if matches!(child.tag(), dw::DW_TAG_member | dw::DW_TAG_inheritance) && !child.flag(dw::DW_AT_declaration) {
                record.members.extend(self.member(&child));
            }
        }
        if let Some((discriminant, variants)) = rust::variants(entry) {
            self.add_variants(&mut record, discriminant, &variants);
        }
        let types = self.program.types.borrow();
        record.is_trivially_copyable &= record.members.iter().all(|member| types.is_trivially_copyable(member.ty));
        drop(types);
        record.members.sort_by_key(|member| member.offset);
        let id = self.intern(Type { name, size: size.unwrap_or(0), kind: Kind::Record(record) });
        self.program.large_records.borrow_mut().extend(likeness.map(|likeness| (likeness, id)));
        if self.program.is_wrapper(id) {
            self.program.wrappers.borrow_mut().entry(id).or_insert((self.file, entry.die));
        }
        id
    }

    /// An enum of Rust's is a union of its variants, after its discriminant. One in a niche is part of the union.
    fn add_variants(self, record: &mut Record, discriminant: Option<Entry>, variants: &[Entry]) {
        let mut members: Vec<_> = variants.iter().filter_map(|it| self.member(it)).collect();
        if let Some(discriminant) = discriminant.and_then(|it| self.member(&it)) {
            let bytes = discriminant.offset..discriminant.offset + discriminant.size;
            let is_niche = members.iter().any(|it| !self.program.leaves(it.ty, bytes.clone()).is_empty());
            if is_niche { &mut members } else { &mut record.members }.push(discriminant);
        }
        let size = members.iter().map(|it| it.offset + it.size).max().unwrap_or(0);
        let ty = self.intern(Type::unnamed(size, Kind::Record(Record { is_union: true, members, ..record.clone() })));
        record.members.push(Member { name: String::new(), ty, offset: 0, size, is_base: false, bits: None });
    }

    fn member(self, entry: &Entry) -> Option<Member> {
        let ty = self.type_of(entry);
        let mut member = Member {
            name: rust::member_name(entry).unwrap_or_default(),
            ty,
            offset: member_offset(entry)?,
            size: self.program.size_of(ty),
            is_base: entry.tag() == dw::DW_TAG_inheritance,
            bits: None,
        };
        if let Some(width) = entry.number(dw::DW_AT_bit_size) {
            let first = match entry.signed(dw::DW_AT_bit_offset) {
                // Before DWARF 4 the count starts at the most significant bit of the storage unit.
                Some(from_top) => {
                    let unit = entry.number(dw::DW_AT_byte_size).unwrap_or(member.size);
                    ((i64::from(member.offset) + i64::from(unit)) * 8 - i64::from(width)).checked_sub(from_top)?
                }
                None => entry.signed(dw::DW_AT_data_bit_offset).unwrap_or(i64::from(member.offset) * 8),
            };
            let shift = first.rem_euclid(8) as u8;
            member.offset = u32::try_from(first.div_euclid(8)).ok()?;
            member.size = width.checked_add(shift.into())?.div_ceil(8).min(LARGEST_SCALAR);
            member.bits = Some((shift, width));
        }
        member.offset.checked_add(member.size).map(|_| member)
    }

    /// The distinct records of this qualified name in the whole file.
    pub fn definitions(self, name: &str) -> Rc<[TypeId]> {
        let key = (self.file, name.to_owned());
        if let Some(known) = self.program.definitions.borrow().get(&key) {
            return known.clone();
        }
        let found: Rc<[_]> =
            self.records(name, self.program.file(self.file).index().types_named(names::unqualified(name))).into();
        // While one of them is being read, it is opaque.
        if !found.contains(&TypeId::OPAQUE) {
            self.program.definitions.borrow_mut().insert(key, found.clone());
        }
        found
    }

    fn records<'e>(self, name: &str, entries: impl Iterator<Item = Entry<'e>>) -> Vec<TypeId> {
        let records = entries.filter(|it| is_record(it.tag()) && names::qualified(it).as_deref() == Some(name));
        let mut found: Vec<_> = records.map(|it| self.read(&it, Reach::ByValue)).collect();
        found.sort();
        found.dedup();
        found
    }

    fn sole_definition(self, name: &str) -> Option<TypeId> {
        sole(&self.definitions(name))
    }
}

fn sole(all: &[TypeId]) -> Option<TypeId> {
    if let [only] = all { Some(*only) } else { None }
}

impl Program {
    /// What a pointer of this type points to, as the code of `unit` sees it. It stays incomplete
    /// if that unit has no definition and the others disagree.
    pub fn pointee(&self, pointer: TypeId, unit: UnitId) -> Option<TypeId> {
        let Kind::Pointer(target) = self.get(pointer).kind else { return None };
        if let Some(known) = self.completions.borrow().get(&(target, unit)) {
            return Some(*known);
        }
        let complete = self.complete(target, unit);
        self.completions.borrow_mut().insert((target, unit), complete);
        Some(complete)
    }

    fn complete(&self, id: TypeId, unit: UnitId) -> TypeId {
        let ty = self.get(id);
        match ty.kind {
            Kind::Incomplete => {
                let reader = TypeReader::new(self, unit.file);
                let own = self.file(unit.file).index().types_in_unit(names::unqualified(&ty.name), unit.index);
                sole(&reader.records(&ty.name, own)).or_else(|| reader.sole_definition(&ty.name)).unwrap_or(id)
            }
            Kind::Array { element, count } => {
                let element = self.complete(element, unit);
                self.types.borrow_mut().array_of(element, count)
            }
            _ => id,
        }
    }
}

fn base_type(entry: &Entry) -> Type {
    let size = entry.number(dw::DW_AT_byte_size).unwrap_or(0);
    let encoding = gimli::DwAte(entry.number(dw::DW_AT_encoding).unwrap_or(0) as u8);
    let is_signed = matches!(encoding, dw::DW_ATE_signed | dw::DW_ATE_signed_char | dw::DW_ATE_float);
    let scalar = |kind| Kind::Base { kind, is_signed };
    let kind = match encoding {
        _ if !(1..=LARGEST_SCALAR).contains(&size) => Kind::Opaque,
        dw::DW_ATE_boolean => scalar(ScalarKind::Bool),
        dw::DW_ATE_float => scalar(ScalarKind::Float),
        dw::DW_ATE_signed
        | dw::DW_ATE_unsigned
        | dw::DW_ATE_signed_char
        | dw::DW_ATE_unsigned_char
        | dw::DW_ATE_UTF => scalar(if size == 1 { ScalarKind::Char } else { ScalarKind::Integer }),
        _ => Kind::Opaque,
    };
    Type { name: names::base_type(&entry.name().unwrap_or_else(|| "?".into())).to_owned(), size, kind }
}
