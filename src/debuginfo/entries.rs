//! The entries of one unit as they lie in the file: steps from one to the next, and picks out an attribute.

use gimli::{Attribute, DwAt, DwTag, Reader};

use super::abbreviations::{Abbreviations, Encoded};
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
    pub tag: DwTag,
    pub has_children: bool,
    code: u64,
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
        Ok((Some(Head { tag: abbreviation.tag, has_children: abbreviation.has_children, code, start }), next))
    }

    /// Goes past the children that begin at `at`, and counts them with all their descendants. `DW_AT_sibling` is not
    /// followed: a wrong one could lead to entries that nest deeper than the unit was found to.
    pub fn skip_children(&self, mut at: usize) -> (usize, u32) {
        let (mut depth, mut count) = (1, 0);
        while depth > 0 {
            let Ok((head, next)) = self.step(at) else { return (self.end(), count) };
            at = next;
            depth += head.map_or(-1, |head| head.has_children.into());
            count += u32::from(head.is_some());
        }
        (at, count)
    }

    #[inline]
    fn find(&self, head: Head, name: DwAt) -> Option<(gimli::AttributeSpecification, usize)> {
        self.abbreviations.find(self.abbreviations.get(head.code)?, name, self.encoded(), head.start)
    }

    /// An attribute as the file has it, with no regard to what its name means.
    #[inline]
    pub fn value(&self, head: Head, name: DwAt) -> Option<gimli::AttributeValue<Slice<'_>>> {
        let (form, at) = self.find(head, name)?;
        Some(self.parse(self.encoded().from(at), form)?.raw_value())
    }

    pub fn attribute(&self, head: Head, name: DwAt) -> Option<Attribute<Bytes>> {
        let (form, at) = self.find(head, name).filter(|&(_, at)| at <= self.end())?;
        self.parse(self.bytes.range_from(at..), form)
    }

    fn parse<R: Reader<Offset = usize>>(&self, input: R, form: gimli::AttributeSpecification) -> Option<Attribute<R>> {
        let none = gimli::Abbreviations::default();
        gimli::EntriesRaw::new(input, self.encoding, &none, gimli::UnitOffset(0)).read_attribute_inline(form).ok()
    }
}
