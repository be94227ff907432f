//! The forms of a unit's entries, arranged so that one attribute, or the next entry, is found without parsing the rest.

use gimli::{AttributeSpecification, DwAt, DwForm, DwTag, Error, Reader, constants as dw};
use rustc_hash::FxHashMap;

use super::bytes::{Bytes, Slice, slice_of};

/// A unit with more attributes in one entry counts as damaged.
const MAX_ATTRIBUTES: u16 = 1024;
/// The forms of the standard have numbers below this.
const USUAL_FORMS: usize = 0x2d;
/// Room for the abbreviations of a large unit of C.
const USUAL_FIELDS: usize = 2048;

/// A place among an entry's attributes: past so many of varying size, and then so many bytes.
#[derive(Clone, Copy, Default)]
struct Distance {
    steps: u16,
    bytes: u16,
}

struct Field {
    name: DwAt,
    form: DwForm,
    start: Distance,
    constant: i64,
}

#[derive(Clone, Copy)]
pub struct Abbreviation {
    pub tag: DwTag,
    pub has_children: bool,
    /// A bit for each attribute's name, as most questions are for one that is absent.
    names: u64,
    first_field: u32,
    field_count: u16,
    first_step: u32,
    end: Distance,
}

#[derive(Default)]
pub struct Abbreviations {
    /// Compilers number them from 1 on.
    in_order: Vec<Abbreviation>,
    others: FxHashMap<u64, Abbreviation>,
    fields: Vec<Field>,
    /// Each attribute of varying size, with the bytes between it and the last such one.
    steps: Vec<(u16, DwForm)>,
}

impl Abbreviations {
    pub fn read(section: &[u8], header: &gimli::UnitHeader<Bytes>) -> Result<Self, String> {
        let (mut table, mut input) = (Self::default(), slice_of(section));
        let size_of = |form| specification(dw::DW_AT_null, form, 0).size(header).map(|size| size as u16);
        let usual_sizes: [_; USUAL_FORMS] = std::array::from_fn(|form| size_of(DwForm(form as u16)));
        let size_of = |form: DwForm| usual_sizes.get(usize::from(form.0)).copied().unwrap_or_else(|| size_of(form));
        table.fields.reserve(USUAL_FIELDS);
        let describe = |error: Error| error.to_string();
        input.skip(header.debug_abbrev_offset().0).map_err(describe)?;
        while !input.is_empty()
            && let code @ 1.. = input.read_uleb128().map_err(describe)?
        {
            let abbreviation = table.read_one(&mut input, size_of).map_err(describe)?;
            let abbreviation =
                abbreviation.ok_or_else(|| format!("an entry has more than {MAX_ATTRIBUTES} attributes"))?;
            if table.get(code).is_some() {
                return Err(describe(Error::DuplicateAbbreviationCode(code)));
            } else if code == table.in_order.len() as u64 + 1 {
                table.in_order.push(abbreviation);
            } else {
                table.others.insert(code, abbreviation);
            }
        }
        table.fields.shrink_to_fit();
        Ok(table)
    }

    fn read_one(
        &mut self,
        input: &mut Slice,
        size_of: impl Fn(DwForm) -> Option<u16>,
    ) -> gimli::Result<Option<Abbreviation>> {
        let (tag, has_children) = (DwTag(input.read_uleb128_u16()?), input.read_u8()? != 0);
        let (first_field, first_step) = (self.fields.len() as u32, self.steps.len() as u32);
        let (mut at, mut names) = (Distance::default(), 0);
        for field_count in 0..=MAX_ATTRIBUTES {
            let (name, form) = match *input.slice() {
                [name @ ..0x80, form @ ..0x80, ref rest @ ..] => {
                    *input = slice_of(rest);
                    (DwAt(name.into()), DwForm(form.into()))
                }
                _ => (DwAt(input.read_uleb128_u16()?), DwForm(input.read_uleb128_u16()?)),
            };
            if (name.0, form.0) == (0, 0) {
                return Ok(Some(Abbreviation {
                    tag,
                    has_children,
                    names,
                    first_field,
                    field_count,
                    first_step,
                    end: at,
                }));
            }
            let constant = if form == dw::DW_FORM_implicit_const { input.read_sleb128()? } else { 0 };
            self.fields.push(Field { name, form, start: at, constant });
            names |= bit_of(name);
            match size_of(form) {
                Some(size) => at.bytes += size,
                None => {
                    self.steps.push((at.bytes, form));
                    at = Distance { steps: at.steps + 1, bytes: 0 };
                }
            }
        }
        Ok(None)
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        self.fields.len() * size_of::<Field>()
            + (self.in_order.capacity() + self.others.len()) * size_of::<Abbreviation>()
    }

    #[inline]
    pub fn get(&self, code: u64) -> Option<&Abbreviation> {
        self.in_order.get(code.wrapping_sub(1) as usize).or_else(|| self.others.get(&code))
    }

    /// The form of an attribute and where it lies, in an entry whose attributes begin at `start`.
    #[inline]
    pub fn find(
        &self,
        abbreviation: &Abbreviation,
        name: DwAt,
        unit: Encoded,
        start: usize,
    ) -> Option<(AttributeSpecification, usize)> {
        let fields = &self.fields[abbreviation.first_field as usize..][..abbreviation.field_count.into()];
        let field = fields.iter().find(|field| field.name == name)?;
        let at = self.advance(abbreviation, field.start, unit, start).ok()?;
        Some((specification(name, field.form, field.constant), at))
    }

    /// The end of the attributes that begin at `start`. It may lie past the end of a damaged unit.
    #[inline]
    pub fn skip(&self, abbreviation: &Abbreviation, unit: Encoded, start: usize) -> gimli::Result<usize> {
        self.advance(abbreviation, abbreviation.end, unit, start)
    }

    #[inline]
    fn advance(&self, abbreviation: &Abbreviation, by: Distance, unit: Encoded, mut at: usize) -> gimli::Result<usize> {
        for step in 0..usize::from(by.steps) {
            let (bytes, form) = self.steps[abbreviation.first_step as usize + step];
            at = unit.skip_value(form, at + usize::from(bytes))?;
        }
        Ok(at + usize::from(by.bytes))
    }
}

impl Abbreviation {
    /// False only if it has no such attribute.
    #[inline]
    pub fn may_have(&self, name: DwAt) -> bool {
        self.names & bit_of(name) != 0
    }
}

fn bit_of(name: DwAt) -> u64 {
    1 << (name.0 % 64)
}

fn specification(name: DwAt, form: DwForm, constant: i64) -> AttributeSpecification {
    AttributeSpecification::new(name, form, (form == dw::DW_FORM_implicit_const).then_some(constant))
}

/// The bytes of a unit.
#[derive(Clone, Copy)]
pub struct Encoded<'a> {
    pub bytes: &'a [u8],
    pub encoding: gimli::Encoding,
}

impl<'a> Encoded<'a> {
    /// What follows a place; nothing if that lies past the end.
    #[inline]
    pub fn from(self, at: usize) -> Slice<'a> {
        slice_of(self.bytes.get(at..).unwrap_or_default())
    }

    fn skip_value(self, form: DwForm, at: usize) -> gimli::Result<usize> {
        let mut input = self.from(at);
        match form {
            dw::DW_FORM_string => drop(input.read_null_terminated_slice()?),
            dw::DW_FORM_exprloc => {
                let len = input.read_uleb128()?;
                input.skip(len as usize)?;
            }
            dw::DW_FORM_udata | dw::DW_FORM_sdata => input.skip_leb128()?,
            _ => {
                let none = gimli::Abbreviations::default();
                let mut rest = gimli::EntriesRaw::new(input, self.encoding, &none, gimli::UnitOffset(at));
                rest.skip_attributes(&[AttributeSpecification::new(dw::DW_AT_null, form, None)])?;
                return Ok(rest.next_offset().0);
            }
        }
        Ok(self.bytes.len() - input.len())
    }
}
