//! One entry of DWARF, with the ways to its attributes and to other entries. Whatever cannot be read is absent.

use std::borrow::Cow;
use std::ops::Range;
use std::rc::Rc;

use gimli::{AttributeValue, DwAt, DwTag, constants as dw};

use super::bytes::{Bytes, Slice};
use super::entries::{Entries, Head};
use super::tree::{Die, Tree, Unit, non_empty};

/// The longest chain of `DW_AT_specification` and `DW_AT_abstract_origin` that is followed.
const MAX_ORIGINS: usize = 8;
/// The most address ranges that are read for one entry.
const MAX_RANGES: usize = 1 << 16;

#[derive(Clone)]
pub struct Entry<'a> {
    pub tree: &'a Tree,
    pub unit: &'a Unit,
    pub die: Die,
    entries: Rc<Entries>,
    head: Head,
    /// Where its first child lies, if it has any.
    end: usize,
}

impl<'a> Entry<'a> {
    pub fn at(tree: &'a Tree, unit: &'a Unit, entries: &Rc<Entries>, offset: usize) -> Option<Self> {
        let (head, end) = entries.step(offset).ok()?;
        let die = Die { unit: unit.index, offset: offset as u32 };
        Some(Self { tree, unit, die, head: head?, end, entries: entries.clone() })
    }

    /// Another entry of its unit.
    fn beside(&self, offset: usize) -> Option<Self> {
        Self::at(self.tree, self.unit, &self.entries, offset)
    }

    pub fn tag(&self) -> DwTag {
        self.head.form.tag
    }

    pub fn unit_ref(&self) -> gimli::UnitRef<'a, Bytes> {
        self.unit.raw.unit_ref(&self.unit.part.dwarf)
    }

    pub fn attribute(&self, name: DwAt) -> Option<gimli::Attribute<Bytes>> {
        self.entries.attribute(&self.head, name)
    }

    #[inline]
    fn value(&self, name: DwAt) -> Option<AttributeValue<Slice<'_>>> {
        self.entries.value(&self.head, name)
    }

    #[inline]
    pub fn flag(&self, name: DwAt) -> bool {
        matches!(self.value(name), Some(AttributeValue::Flag(true)))
    }

    #[inline]
    pub fn number(&self, name: DwAt) -> Option<u32> {
        u32::try_from(self.value(name)?.udata_value()?).ok()
    }

    /// A constant that may be negative.
    pub fn signed(&self, name: DwAt) -> Option<i64> {
        match self.value(name)? {
            AttributeValue::Sdata(value) => Some(value),
            other => other.udata_value().map(|value| value as i64),
        }
    }

    pub fn string(&self, name: DwAt) -> Option<&[u8]> {
        self.unit.string(self.value(name)?)
    }

    #[inline]
    pub fn reference(&self, name: DwAt) -> Option<Self> {
        self.follow(self.value(name)?)
    }

    fn follow(&self, reference: AttributeValue<Slice>) -> Option<Self> {
        match reference {
            AttributeValue::UnitRef(offset) if offset.0 >= self.unit.root as usize => self.beside(offset.0),
            other => self.tree.referenced(self.die.unit, other),
        }
    }

    /// The abstract instance or the declaration that it completes.
    fn origin(&self) -> Option<Self> {
        let links = [dw::DW_AT_abstract_origin, dw::DW_AT_specification, dw::DW_AT_signature];
        links.into_iter().find_map(|link| self.reference(link))
    }

    /// This entry, then the abstract instance and the declaration that it completes.
    pub fn origins(&self) -> impl Iterator<Item = Self> + use<'a> {
        let mut latest = self.clone();
        (0..MAX_ORIGINS).map_while(move |count| {
            if count > 0 {
                latest = latest.origin()?;
            }
            Some(latest.clone())
        })
    }

    /// What `make` makes of its name.
    pub fn name_as<T>(&self, make: impl Fn(Cow<str>) -> T) -> Option<T> {
        self.origins().find_map(|it| Some(make(String::from_utf8_lossy(it.string(dw::DW_AT_name)?))))
    }

    pub fn name(&self) -> Option<String> {
        self.name_as(|name| name.into_owned())
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.name_as(|own| own == name) == Some(true)
    }

    /// The entry of its type; none for `void`.
    pub fn type_entry(&self) -> Option<Self> {
        self.reference(dw::DW_AT_type).or_else(|| self.origins().skip(1).find_map(|it| it.reference(dw::DW_AT_type)))
    }

    /// The entry that holds it, short of the unit's own. Only the holders of what has a qualified name are known.
    pub fn parent(&self) -> Option<Self> {
        self.beside(self.unit.holders.around(self.die.offset)? as usize)
    }

    pub fn children(&self) -> impl Iterator<Item = Self> + use<'a> {
        let parent = self.clone();
        // The end of the latest child's attributes, and whether children of its own follow.
        let mut latest = self.head.form.has_children.then_some((self.end, false));
        std::iter::from_fn(move || {
            let (end, has_children) = latest.take()?;
            let child = parent.beside(if has_children { parent.entries.skip_children(end).0 } else { end })?;
            latest = Some((child.end, child.head.form.has_children));
            Some(child)
        })
    }

    pub fn descendant_count(&self) -> u32 {
        if self.head.form.has_children { self.entries.skip_children(self.end).1 } else { 0 }
    }

    /// The code that it covers.
    pub fn ranges(&self) -> Vec<Range<u64>> {
        let unit = self.unit_ref();
        if let Some(attribute) = self.attribute(dw::DW_AT_ranges)
            && let Some(list) = unit.attr_ranges(attribute.value()).transpose()
        {
            let Ok(mut list) = list else { return Vec::new() };
            return std::iter::from_fn(|| list.next().ok()?).take(MAX_RANGES).filter_map(non_empty).collect();
        }
        let single = || {
            let begin = unit.attr_address(self.attribute(dw::DW_AT_low_pc)?.value()).ok()??;
            let end = match self.attribute(dw::DW_AT_high_pc)?.value() {
                AttributeValue::Udata(size) => begin.checked_add(size)?,
                end => unit.attr_address(end).ok()??,
            };
            non_empty(gimli::Range { begin, end })
        };
        Vec::from_iter(single())
    }
}
