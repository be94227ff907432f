//! Finds what an attachment names in the kernel's types, and tells which accesses reach it.

use std::ops::Range;

use crate::debuginfo::{Kind, Member, POINTER_SIZE, Program, TypeId};
use crate::semantics::{Attachment, Definition, Scalar, Structure, check_laws};

/// The words of which the names of C's own arithmetic types are made.
const KEYWORDS: &[&str] = &["signed", "unsigned", "char", "short", "int", "long", "float", "double", "bool", "_Bool"];

/// Nested unions can hold a byte in very many ways. A search visits at most this many members.
const MOST_VISITS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Target {
    /// `any32`: every read of a size, whatever its type. Witnesses need it where a type is unknown or has no name.
    Any,
    Type(TypeId),
    /// A pointer type, by its name without spaces. Debug information has no index of these.
    Pointer(String),
    /// The scalars in these bytes of a record.
    Field {
        record: TypeId,
        bytes: Range<u32>,
        ty: TypeId,
    },
}

/// An attachment whose target has been found and whose structure obeys the laws.
#[derive(Clone, Debug)]
pub struct Attached {
    target: Target,
    pub(super) structure: Structure,
    /// `to_byte` may differ from the compiler's encoding, so its output has to be kept and followed through copies.
    pub(super) encodes: bool,
}

impl Attached {
    /// The error is a sentence for the user.
    pub fn resolve(program: &Program, attachment: &Attachment) -> Result<Self, String> {
        let name = attachment.target.trim();
        let (target, scalar) = find(program, name)?;
        let structure = attachment.definition.instantiate(&scalar).map_err(|cause| format!("`{name}`: {cause}"))?;
        check_laws(structure.as_ref())
            .map_err(|law| format!("`{}` is no semantic structure for `{name}`: {law}", structure.name()))?;
        Ok(Self { target, structure, encodes: !matches!(attachment.definition, Definition::Declared(_)) })
    }

    pub(super) fn is_field(&self) -> bool {
        matches!(self.target, Target::Field { .. })
    }

    pub(super) fn is_any(&self) -> bool {
        self.target == Target::Any
    }

    /// Whether this is the structure of a scalar of type `ty`, which may be known to lie at an offset in an object.
    pub(super) fn covers(&self, program: &Program, ty: TypeId, object: Option<(TypeId, u32)>) -> bool {
        match &self.target {
            Target::Any => false,
            Target::Type(wanted) => ty == *wanted,
            Target::Pointer(name) => squeezed(&program.type_name(ty)) == *name,
            Target::Field { record, bytes, ty: wanted } => {
                ty == *wanted && object.is_some_and(|object| lies_in(program, object, *record, bytes))
            }
        }
    }
}

/// A target that stands for the scalars of type `ty`, or for all of their size if the type has no usable name.
pub(super) fn name_of(program: &Program, ty: Option<TypeId>, size: u32) -> String {
    let usable = |ty: &TypeId| {
        find(program, &program.type_name(*ty)).is_ok_and(|(target, scalar)| {
            let pointer = Target::Pointer(squeezed(&program.type_name(*ty)));
            scalar.size == size as usize && (target == Target::Type(*ty) || target == pointer)
        })
    };
    ty.filter(usable).map_or_else(|| format!("any{}", 8 * size), |ty| program.type_name(ty))
}

fn squeezed(name: &str) -> String {
    name.split_whitespace().filter(|word| !["struct", "class", "union", "enum"].contains(word)).collect()
}

fn find(program: &Program, name: &str) -> Result<(Target, Scalar), String> {
    let sized = |size| Scalar { size, enumerators: Vec::new() };
    let scalar = |ty| Scalar { size: program.size_of(ty) as usize, enumerators: program.enumerators(ty) };
    if let Some(size) = (1..=size_of::<u64>()).find(|size| name == format!("any{}", 8 * size)) {
        return Ok((Target::Any, sized(size)));
    }
    if let Some((record, path)) = name.split_once('.') {
        let (record, bytes, ty) = field(program, type_named(program, record)?, path)?;
        return Ok((Target::Field { record, bytes, ty }, scalar(ty)));
    }
    if name.ends_with('*') || name.contains("(*") {
        return Ok((Target::Pointer(pointer_name(program, name)?), sized(POINTER_SIZE as usize)));
    }
    let ty = type_named(program, name)?;
    let real_name = program.type_name(ty);
    match program.get(ty).kind {
        Kind::Enum(_) => {}
        Kind::Base { .. } if name == real_name || name.split_whitespace().all(|word| KEYWORDS.contains(&word)) => {}
        Kind::Base { .. } | Kind::Pointer(_) => {
            return Err(format!(
                "`{name}` is a typedef, which accesses do not tell from `{real_name}`; name that type or a field"
            ));
        }
        _ => return Err(format!("`{name}` is no scalar type; name one of its fields, as in `{name}.FIELD`")),
    }
    Ok((Target::Type(ty), scalar(ty)))
}

fn type_named(program: &Program, name: &str) -> Result<TypeId, String> {
    program.type_named(name).ok_or_else(|| match program.type_names() {
        known if known.is_empty() => format!("the kernel has no type `{name}`, nor any other: build it with -g"),
        known => format!("the kernel has no type `{name}`{}", suggestion(name, &known)),
    })
}

/// The name that the debug information gives a pointer type, which has no typedefs in it.
fn pointer_name(program: &Program, name: &str) -> Result<String, String> {
    let pointee = name.trim_end_matches(['*', ' ']);
    if pointee == "void" || name.contains(['(', '{']) {
        return Ok(squeezed(name));
    }
    Ok(squeezed(&program.type_name(type_named(program, pointee)?)) + &squeezed(&name[pointee.len()..]))
}

/// Follows `a.b.c` to a scalar or an array of scalars: the record that the path starts in, the bytes, and their type.
fn field(program: &Program, outer: TypeId, path: &str) -> Result<(TypeId, Range<u32>, TypeId), String> {
    let (mut record, mut ty, mut bytes) = (outer, outer, 0..0);
    for (depth, name) in path.split('.').enumerate() {
        let members = members(program, ty);
        let Some((holder, base, member)) = members.iter().find(|(_, _, member)| member.name == name) else {
            let known: Vec<_> = members.iter().map(|(_, _, member)| member.name.clone()).collect();
            let advice = suggestion(name, &known);
            return Err(format!("`{}` has no field `{name}`{advice}", program.type_name(ty)));
        };
        if member.bits.is_some() {
            return Err(format!("`{name}` is a bit-field, and a structure takes whole bytes"));
        }
        // The methods of a base class reach an inherited field without knowing the derived class.
        let start = if depth == 0 { member.offset } else { bytes.start + base + member.offset };
        record = if depth == 0 { *holder } else { record };
        (ty, bytes) = (member.ty, start..start.saturating_add(member.size));
    }
    while let Kind::Array { element, .. } = program.get(ty).kind {
        ty = element;
    }
    match program.scalar_kind(ty) {
        Some(_) => Ok((record, bytes, ty)),
        None => Err(format!("`{path}` is no scalar; name a field of `{}`", program.type_name(ty))),
    }
}

/// The named members of a record and of its bases and anonymous members, each with its holder and the holder's offset.
fn members(program: &Program, record: TypeId) -> Vec<(TypeId, u32, Member)> {
    let (mut found, mut holders) = (Vec::new(), vec![(record, 0u32)]);
    for _ in 0..MOST_VISITS {
        let Some((holder, base)) = holders.pop() else { break };
        let Kind::Record(record) = &program.get(holder).kind else { continue };
        for member in &record.members {
            if member.name.is_empty() {
                holders.push((member.ty, base.saturating_add(member.offset)));
            } else {
                found.push((holder, base, member.clone()));
            }
        }
    }
    found
}

/// Whether the byte at an offset of an object is among the `bytes` of a `record` within that object.
fn lies_in(program: &Program, object: (TypeId, u32), record: TypeId, bytes: &Range<u32>) -> bool {
    let mut pending = vec![object];
    for _ in 0..MOST_VISITS {
        let Some((ty, offset)) = pending.pop() else { break };
        if ty == record && bytes.contains(&offset) {
            return true;
        }
        match &program.get(ty).kind {
            Kind::Array { element, .. } => {
                pending.extend(offset.checked_rem(program.size_of(*element)).map(|offset| (*element, offset)));
            }
            Kind::Record(inner) => {
                let covering = inner.members.iter().filter(|member| offset.wrapping_sub(member.offset) < member.size);
                pending.extend(covering.map(|member| (member.ty, offset - member.offset)));
            }
            _ => {}
        }
    }
    false
}

fn suggestion(name: &str, known: &[String]) -> String {
    let nearest = known.iter().min_by_key(|each| strsim::levenshtein(name, each));
    nearest.map(|nearest| format!("; did you mean `{nearest}`?")).unwrap_or_default()
}
