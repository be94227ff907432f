//! The table of types, in which equal types of all units and files share one entry.
//!
//! A pointer names a structure without defining it, as C does. That breaks every cycle, and makes
//! `struct file *` one type whether a unit sees the definition, a declaration, or a namesake.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{ScalarKind, TypeId};

/// A type that nests deeper than this is opaque, which bounds every recursion over types.
pub const MAX_TYPE_DEPTH: u8 = 64;
/// Names are cut off after about this many bytes.
const MAX_NAME: usize = 400;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Type {
    /// Qualified. Empty for anonymous types and for those that are built from others.
    pub name: String,
    pub size: u32,
    pub kind: Kind,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Void,
    /// Its bytes have no known types.
    Opaque,
    Base {
        kind: ScalarKind,
        is_signed: bool,
    },
    Enum(Vec<(String, i64)>),
    /// Also a reference.
    Pointer(TypeId),
    /// The count of a flexible array is 0.
    Array {
        element: TypeId,
        count: u32,
    },
    Record(Record),
    /// A structure, class or union that is known by name only.
    Incomplete,
    Function {
        returns: TypeId,
        parameters: Vec<TypeId>,
    },
}

/// A structure, class or union.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Record {
    pub is_union: bool,
    pub is_trivially_copyable: bool,
    /// No compiler copies it with `memcpy` of its own accord.
    pub is_never_assigned_whole: bool,
    pub members: Vec<Member>,
    /// Tells anonymous records of one layout apart; 0 for the named ones.
    pub line: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    /// Empty for an anonymous member or a base class.
    pub name: String,
    pub ty: TypeId,
    pub offset: u32,
    /// For a bit-field, the bytes that it touches.
    pub size: u32,
    pub is_base: bool,
    /// A bit-field's first bit within the byte at `offset`, and its width.
    pub bits: Option<(u8, u32)>,
}

impl Type {
    pub fn unnamed(size: u32, kind: Kind) -> Self {
        Self { name: String::new(), size, kind }
    }

    pub fn scalar_kind(&self) -> Option<ScalarKind> {
        match self.kind {
            Kind::Base { kind, .. } => Some(kind),
            Kind::Enum(_) => Some(ScalarKind::Enum),
            Kind::Pointer(_) => Some(ScalarKind::Pointer),
            _ => None,
        }
    }

    fn components(&self) -> Vec<TypeId> {
        match &self.kind {
            Kind::Pointer(inner) | Kind::Array { element: inner, .. } => vec![*inner],
            Kind::Record(record) => record.members.iter().map(|member| member.ty).collect(),
            Kind::Function { returns, parameters } => parameters.iter().chain([returns]).copied().collect(),
            _ => Vec::new(),
        }
    }
}

impl TypeId {
    pub const VOID: Self = Self(0);
    pub const OPAQUE: Self = Self(1);
    pub const CHAR: Self = Self(2);
    pub const UNSIGNED: Self = Self(3);
    pub const FLOAT: Self = Self(4);
    pub const DOUBLE: Self = Self(5);
}

/// A type with what is asked most often, and with how deep it nests.
struct Listed {
    ty: Rc<Type>,
    size: u32,
    scalar_kind: Option<ScalarKind>,
    depth: u8,
}

pub struct TypeTable {
    types: Vec<Listed>,
    ids: FxHashMap<Rc<Type>, TypeId>,
    /// The names that typedefs give to anonymous types.
    aliases: FxHashMap<TypeId, String>,
    declared_bound: FxHashSet<TypeId>,
    /// The types that stand for a number as one member of one structure. None unless members are told apart.
    pub members: Option<FxHashMap<TypeId, Membership>>,
}

#[derive(Clone, Copy)]
pub struct Membership {
    pub plain: TypeId,
    pub record: TypeId,
    /// Its index among the record's members.
    pub index: usize,
}

impl Default for TypeTable {
    fn default() -> Self {
        let mut table = Self {
            types: Vec::new(),
            ids: FxHashMap::default(),
            aliases: FxHashMap::default(),
            declared_bound: FxHashSet::default(),
            members: None,
        };
        // In the order of the constants of `TypeId`.
        for (name, size, kind) in [
            ("void", 0, Kind::Void),
            ("?", 0, Kind::Opaque),
            ("char", 1, Kind::Base { kind: ScalarKind::Char, is_signed: true }),
            ("unsigned int", 4, Kind::Base { kind: ScalarKind::Integer, is_signed: false }),
            ("float", 4, Kind::Base { kind: ScalarKind::Float, is_signed: true }),
            ("double", 8, Kind::Base { kind: ScalarKind::Float, is_signed: true }),
        ] {
            table.intern(Type { name: name.into(), size, kind });
        }
        table
    }
}

impl TypeTable {
    pub fn get(&self, id: TypeId) -> &Rc<Type> {
        &self.types[id.0 as usize].ty
    }

    pub fn size_of(&self, id: TypeId) -> u32 {
        self.types[id.0 as usize].size
    }

    pub fn scalar_kind(&self, id: TypeId) -> Option<ScalarKind> {
        self.types[id.0 as usize].scalar_kind
    }

    pub fn intern(&mut self, ty: Type) -> TypeId {
        if let Some(id) = self.ids.get(&ty) {
            return *id;
        }
        let depth = ty.components().iter().map(|id| self.types[id.0 as usize].depth + 1).max().unwrap_or(0);
        if depth > MAX_TYPE_DEPTH {
            return TypeId::OPAQUE;
        }
        let (id, ty) = (TypeId(self.types.len() as u32), Rc::new(ty));
        self.types.push(Listed { ty: ty.clone(), size: ty.size, scalar_kind: ty.scalar_kind(), depth });
        self.ids.insert(ty, id);
        id
    }

    pub fn array_of(&mut self, element: TypeId, count: u32) -> TypeId {
        match self.get(element).size.checked_mul(count) {
            Some(size) => self.intern(Type::unnamed(size, Kind::Array { element, count })),
            None => TypeId::OPAQUE,
        }
    }

    pub fn offer_alias(&mut self, id: TypeId, name: impl FnOnce() -> Option<String>) {
        let ty = self.get(id);
        let lacks_name = ty.name.is_empty() && matches!(ty.kind, Kind::Record(_) | Kind::Enum(_));
        if lacks_name && !self.aliases.contains_key(&id) {
            self.aliases.extend(name().map(|name| (id, name)));
        }
    }

    pub fn has_declared_bound(&self) -> bool {
        !self.declared_bound.is_empty()
    }

    pub fn declare_bound(&mut self, id: TypeId) {
        self.declared_bound.insert(id);
    }

    /// Whether the scalars that this type holds directly must not be copied bitwise.
    pub fn binds(&self, id: TypeId) -> bool {
        matches!(&self.get(id).kind, Kind::Record(record) if !record.is_trivially_copyable)
            || self.declared_bound.contains(&id)
    }

    /// Whether a class with a member of this type can still be trivially copyable.
    pub fn is_trivially_copyable(&self, id: TypeId) -> bool {
        match &self.get(id).kind {
            Kind::Record(record) => record.is_trivially_copyable,
            Kind::Array { element, .. } => self.is_trivially_copyable(*element),
            _ => true,
        }
    }

    pub fn name(&self, id: TypeId) -> String {
        self.declare(id, String::new(), &mut { MAX_NAME })
    }

    /// Wraps `declarator` in the type, inside out as C does.
    fn declare(&self, id: TypeId, declarator: String, room: &mut usize) -> String {
        let ty = self.get(id);
        let grouped = || if declarator.starts_with('*') { format!("({declarator})") } else { declarator.clone() };
        let name = match &ty.kind {
            _ if *room == 0 => "…",
            Kind::Pointer(target) => return self.declare(*target, format!("*{declarator}"), room),
            Kind::Array { element, count: 0 } => return self.declare(*element, format!("{}[]", grouped()), room),
            Kind::Array { element, count } => return self.declare(*element, format!("{}[{count}]", grouped()), room),
            Kind::Function { returns, parameters } => {
                let list: Vec<_> = parameters.iter().map(|id| self.declare(*id, String::new(), room)).collect();
                let list = if list.is_empty() { "void".into() } else { list.join(", ") };
                return self.declare(*returns, format!("{}({list})", grouped()), room);
            }
            _ if !ty.name.is_empty() => &ty.name,
            _ if self.aliases.contains_key(&id) => &self.aliases[&id],
            Kind::Record(Record { is_union: true, .. }) => "union {…}",
            Kind::Enum(_) => "enum {…}",
            _ => "struct {…}",
        };
        *room = room.saturating_sub(name.len());
        let gap = if declarator.is_empty() || declarator.starts_with('[') { "" } else { " " };
        format!("{name}{gap}{declarator}")
    }
}
