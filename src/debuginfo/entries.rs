//! The entries of one unit as they lie in the file: steps from one to the next, and picks out an attribute.

use gimli::{Attribute, AttributeValue, DwAt, Reader, constants as dw};

use super::abbreviations::{Abbreviation, Abbreviations, Encoded};
use super::bytes::{Bytes, Slice};

pub struct Entries {
    /// With the unit's header, from which offsets count.
    bytes: Bytes,
    encoding: gimli::Encoding,
    abbreviations: Abbreviations,
}

/// The start of one entry.
#[derive(Clone, Copy)]
pub struct Head {
    pub form: Abbreviation,
    /// Where its attributes begin.
    start: usize,
}

/// An entry, or else the end of its parent's children, and the offset of whatever comes next.
pub type Step = (Option<Head>, usize);

impl Entries {
    pub fn new(bytes: Bytes, header: &gimli::UnitHeader<Bytes>, abbreviations: &[u8]) -> Result<Self, String> {
        Ok(Self { bytes, encoding: header.encoding(), abbreviations: Abbreviations::read(abbreviations, header)? })
    }

    pub fn end(&self) -> usize {
        self.bytes.len()
    }

    /// About how many bytes it takes, besides those of the entries.
    pub fn overhead(&self) -> usize {
        self.abbreviations.size()
    }

    #[inline]
    fn encoded(&self) -> Encoded<'_> {
        Encoded { bytes: self.bytes.bytes(), encoding: self.encoding }
    }

    #[inline(always)]
    pub fn step(&self, at: usize) -> gimli::Result<Step> {
        let (code, start) = match self.bytes.bytes().get(at) {
            Some(&code @ ..0x80) => (code.into(), at + 1),
            _ => {
                let mut input = self.encoded().from(at);
                (input.read_uleb128()?, self.end() - input.len())
            }
        };
        if code == 0 {
            return Ok((None, start));
        }
        let Some(abbreviation) = self.abbreviations.get(code) else {
            return Err(gimli::Error::InvalidAbbreviationCode(code));
        };
        let next = self.abbreviations.skip(abbreviation, self.encoded(), start)?;
        if next > self.end() {
            return Err(gimli::Error::UnexpectedEof(self.bytes.offset_id()));
        }
        Ok((Some(Head { form: *abbreviation, start }), next))
    }

    /// Goes past the children that begin at `at`, and counts them with all their descendants. `DW_AT_sibling` is not
    /// followed: a wrong one could lead to entries that nest deeper than the unit was found to.
    pub fn skip_children(&self, mut at: usize) -> (usize, u32) {
        let (mut depth, mut count) = (1, 0);
        while depth > 0 {
            let Ok((head, next)) = self.step(at) else { return (self.end(), count) };
            at = next;
            depth += head.map_or(-1, |head| head.form.has_children.into());
            count += u32::from(head.is_some());
        }
        (at, count)
    }

    #[inline]
    fn find(&self, head: &Head, name: DwAt) -> Option<(gimli::AttributeSpecification, usize)> {
        self.abbreviations.find(&head.form, name, self.encoded(), head.start)
    }

    /// An attribute as the file has it, with no regard to what its name means.
    #[inline]
    pub fn value(&self, head: &Head, name: DwAt) -> Option<AttributeValue<Slice<'_>>> {
        if head.form.may_have(name) { self.look_up(head, name) } else { None }
    }

    fn look_up(&self, head: &Head, name: DwAt) -> Option<AttributeValue<Slice<'_>>> {
        let (form, at) = self.find(head, name)?;
        let mut input = self.encoded().from(at);
        Some(match form.form() {
            dw::DW_FORM_ref4 => AttributeValue::UnitRef(gimli::UnitOffset(input.read_u32().ok()? as usize)),
            dw::DW_FORM_strp => {
                AttributeValue::DebugStrRef(gimli::DebugStrOffset(input.read_offset(self.encoding.format).ok()?))
            }
            dw::DW_FORM_data1 => AttributeValue::Data1(input.read_u8().ok()?),
            dw::DW_FORM_data2 => AttributeValue::Data2(input.read_u16().ok()?),
            _ => self.parse(input, form)?.raw_value(),
        })
    }

    pub fn attribute(&self, head: &Head, name: DwAt) -> Option<Attribute<Bytes>> {
        head.form.may_have(name).then_some(())?;
        let (form, at) = self.find(head, name).filter(|&(_, at)| at <= self.end())?;
        self.parse(self.bytes.range_from(at..), form)
    }

    fn parse<R: Reader<Offset = usize>>(&self, input: R, form: gimli::AttributeSpecification) -> Option<Attribute<R>> {
        let none = gimli::Abbreviations::default();
        gimli::EntriesRaw::new(input, self.encoding, &none, gimli::UnitOffset(0)).read_attribute_inline(form).ok()
    }
}
