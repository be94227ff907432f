//! Goes through all entries of a unit once: checks them, lists the definitions, and outlines the scopes.

use std::ops::Range;

use gimli::{DwTag, constants as dw};

use super::entries::Entries;
use super::tree::is_record;
use super::unit::{Language, Unit};

/// A unit whose entries nest deeper than this counts as damaged.
const MAX_NESTING: usize = 256;

/// An entry that may define a type, a variable or a function.
pub struct Definition {
    pub offset: u32,
    pub descendants: u32,
}

/// The entries around anything with a qualified name: a type, a function, a namespace or, except in C, a variable.
#[derive(Default)]
pub struct Holders(Box<[Holder]>);

struct Holder {
    /// With all its descendants.
    bytes: Range<u32>,
    /// The index of the one around it.
    outer: Option<u32>,
}

impl Holders {
    /// The offset of the innermost one around an entry.
    pub fn around(&self, offset: u32) -> Option<u32> {
        let mut index = self.0.partition_point(|it| it.bytes.start < offset).checked_sub(1)?;
        while self.0[index].bytes.end <= offset {
            index = self.0[index].outer? as usize;
        }
        Some(self.0[index].bytes.start)
    }
}

/// The definitions come parents first. The error says what is wrong with the entries.
pub fn survey(unit: &Unit, entries: &Entries) -> Result<(Vec<Definition>, Holders), String> {
    let mut survey = Survey::default();
    let (mut at, mut count) = (unit.root as usize, 0);
    while at < entries.end() {
        let (head, next) = entries.step(at).map_err(|error| error.to_string())?;
        let offset = std::mem::replace(&mut at, next) as u32;
        let Some(head) = head else {
            survey.close(at, count);
            continue;
        };
        count += 1;
        let definition = may_define(head.form.tag).then_some(survey.definitions.len());
        if definition.is_some() {
            survey.definitions.push(Definition { offset, descendants: 0 });
        }
        let is_plain = head.form.tag == dw::DW_TAG_variable && unit.language == Language::C;
        if survey.open.len() > 1 && (definition.is_some() && !is_plain || head.form.tag == dw::DW_TAG_namespace) {
            survey.hold();
        }
        if head.form.has_children {
            survey.open.push(Parent { offset, count, definition, holder: None });
            if survey.open.len() > MAX_NESTING {
                return Err(format!("its entries nest more than {MAX_NESTING} deep"));
            }
        }
    }
    while !survey.open.is_empty() {
        survey.close(at, count);
    }
    Ok((survey.definitions, Holders(survey.holders.into())))
}

fn may_define(tag: DwTag) -> bool {
    is_record(tag)
        || matches!(
            tag,
            dw::DW_TAG_typedef
                | dw::DW_TAG_enumeration_type
                | dw::DW_TAG_base_type
                | dw::DW_TAG_subprogram
                | dw::DW_TAG_variable
                | dw::DW_TAG_compile_unit
                | dw::DW_TAG_skeleton_unit
        )
}

#[derive(Default)]
struct Survey {
    open: Vec<Parent>,
    definitions: Vec<Definition>,
    holders: Vec<Holder>,
}

/// An entry whose children are being read.
struct Parent {
    offset: u32,
    /// The number of entries up to and with it.
    count: u32,
    /// Its indices in those lists.
    definition: Option<usize>,
    holder: Option<u32>,
}

impl Survey {
    /// Makes holders of all open entries but the unit's own.
    fn hold(&mut self) {
        let first_new = self.open.iter().rposition(|it| it.holder.is_some()).unwrap_or(0) + 1;
        for depth in first_new..self.open.len() {
            self.open[depth].holder = Some(self.holders.len() as u32);
            self.holders.push(Holder { bytes: self.open[depth].offset..u32::MAX, outer: self.open[depth - 1].holder });
        }
    }

    fn close(&mut self, end: usize, count: u32) {
        let Some(parent) = self.open.pop() else { return };
        if let Some(index) = parent.definition {
            self.definitions[index].descendants = count - parent.count;
        }
        if let Some(index) = parent.holder {
            self.holders[index as usize].bytes.end = end as u32;
        }
    }
}
