//! The `[[allocator]]` tables, and their names resolved.

use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::document::Name;
use super::resolve::Resolver;
use super::size::{Bytes, BytesVisitor};
use crate::checker::settings;
use crate::error::Result;

/// More arguments than any allocator takes.
const MAX_ARGUMENTS: u32 = 32;
pub const MAX_REGPARM: u32 = 3;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Allocator {
    allocate: Vec<Allocate>,
    free: Vec<Free>,
    internal: Vec<Name>,
    regparm: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Allocate {
    function: Name,
    size: Size,
    out: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Free {
    function: Name,
    #[serde(default)]
    pointer: u32,
    size: Option<Size>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
enum Size {
    Fixed(Bytes),
    FromArgument(ArgumentSize),
}

/// An argument, scaled by `unit` or `times` another, or the word at a `field` or `offset` of what it points to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ArgumentSize {
    argument: u32,
    unit: Option<Bytes>,
    /// The argument is the binary logarithm of the number of units.
    order: Option<bool>,
    times: Option<u32>,
    field: Option<Name>,
    offset: Option<u32>,
}

// Derived untagged parsing would answer every slip with "did not match any variant".
impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_any(SizeVisitor)
    }
}

struct SizeVisitor;

impl<'de> Visitor<'de> for SizeVisitor {
    type Value = Size;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a size such as 4096 or { argument = 0 }")
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> std::result::Result<Size, E> {
        BytesVisitor.visit_i64(number).map(Size::Fixed)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<Size, E> {
        BytesVisitor.visit_str(text).map(Size::Fixed)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> std::result::Result<Size, A::Error> {
        ArgumentSize::deserialize(MapAccessDeserializer::new(table)).map(Size::FromArgument)
    }
}

impl Allocator {
    pub(super) fn resolve(&self, names: &Resolver) -> Result<settings::Allocator> {
        let mut resolved = settings::Allocator { regparm: self.regparm, ..Default::default() };
        if let Some(first) = self.allocate.first().filter(|_| self.regparm > MAX_REGPARM) {
            return Err(names.error(&first.function, format!("`regparm` is at most {MAX_REGPARM}")));
        }
        for Allocate { function, size, out } in &self.allocate {
            for entry in names.functions(function)? {
                let out = out.map(|index| argument(names, function, index)).transpose()?;
                resolved.allocate.push(settings::Allocate { entry, size: size.resolve(names, function)?, out });
            }
        }
        for Free { function, pointer, size } in &self.free {
            for entry in names.functions(function)? {
                let size = size.as_ref().map(|size| size.resolve(names, function)).transpose()?;
                resolved.free.push(settings::Free { entry, pointer: argument(names, function, *pointer)?, size });
            }
        }
        for function in &self.internal {
            resolved.internal.extend(names.functions(function)?);
        }
        Ok(resolved)
    }
}

fn argument(names: &Resolver, function: &Name, index: u32) -> Result<u32> {
    if index >= MAX_ARGUMENTS {
        return Err(names.error(function, format!("{index} is no position of an argument; they count from 0")));
    }
    Ok(index)
}

impl Size {
    fn resolve(&self, names: &Resolver, function: &Name) -> Result<settings::Size> {
        let size = match self {
            Self::Fixed(bytes) => return Ok(settings::Size::Fixed(bytes.0)),
            Self::FromArgument(size) => size,
        };
        let index = argument(names, function, size.argument)?;
        Ok(match (size.unit, size.times, &size.field, size.offset) {
            (Some(unit), None, None, None) if size.order == Some(true) => settings::Size::Order { index, unit: unit.0 },
            _ if size.order == Some(true) => {
                return Err(names.error(function, "a size by `order` takes a `unit` alone"));
            }
            (unit, None, None, None) => settings::Size::Argument { index, unit: unit.map_or(1, |unit| unit.0) },
            (None, Some(times), None, None) => settings::Size::Product(index, argument(names, function, times)?),
            (None, None, Some(field), None) => settings::Size::Field { index, offset: names.field_offset(field)? },
            (None, None, None, Some(offset)) => settings::Size::Field { index, offset },
            _ => return Err(names.error(function, "a size takes only one of `unit`, `times`, `field` and `offset`")),
        })
    }
}
