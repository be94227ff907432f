//! The sufficient conditions of section 5, with each quantifier turned into a loop.

use std::fmt;
use std::ops::Range;

use super::{Model, USED, equivalent, objects_of};
use crate::semantics::structure::byte_list;
use crate::semantics::{Address, Class, Representation, SemanticStructure, Structure, Value};

/// What is known of the memory. An unknown byte stands for "every sequence of bytes".
type Known = [Option<u8>; USED as usize];

/// A sufficient condition for type sensitivity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lemma {
    /// Lemma 3.
    UnspecifiedMemory,
    /// Lemma 4.
    ConstantBytes,
    /// Lemma 5.
    ImplicitCasts,
    /// The generalisation of Lemma 5 to slices, which the paper leaves unstated.
    Parts,
    /// Lemma 6 as printed: for each address, one structure detects all copies.
    BitwiseCopy,
    /// Lemma 6 as section 4.3.1 argues: for each copy, some structure detects it.
    EachBitwiseCopy,
}

impl Lemma {
    /// The lemmas in the paper's order.
    pub const ALL: &[Self] = &[
        Self::UnspecifiedMemory,
        Self::ConstantBytes,
        Self::ImplicitCasts,
        Self::Parts,
        Self::BitwiseCopy,
        Self::EachBitwiseCopy,
    ];

    /// The class to which a family that meets the condition is sensitive.
    pub fn class(self) -> Class {
        match self {
            Self::UnspecifiedMemory => Class::Unspecified,
            Self::ConstantBytes => Class::Constant,
            Self::ImplicitCasts => Class::OtherType,
            Self::Parts => Class::Pieces,
            Self::BitwiseCopy | Self::EachBitwiseCopy => Class::BitwiseCopy,
        }
    }
}

impl fmt::Display for Lemma {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::UnspecifiedMemory => "Lemma 3, unspecified memory",
            Self::ConstantBytes => "Lemma 4, constant bytes",
            Self::ImplicitCasts => "Lemma 5, implicit casts",
            Self::Parts => "Lemma 5 for slices (unstated)",
            Self::BitwiseCopy => "Lemma 6, one s' for all copies",
            Self::EachBitwiseCopy => "Lemma 6, one s' for each copy",
        })
    }
}

/// Some bytes of the representation of `value` at `source` land on that of `old` at `at`.
#[derive(Clone, Copy)]
struct BitwiseCopy {
    source: Address,
    value: Value,
    at: Address,
    old: Value,
    /// One bit for each byte that is copied.
    bytes: u32,
}

impl BitwiseCopy {
    fn detected_by(self, structure: &Structure) -> bool {
        let (copied, mut target) = (structure.to_byte(self.value, self.source), structure.to_byte(self.old, self.at));
        let pairs = target.bytes.iter_mut().zip(copied.bytes).enumerate();
        pairs.filter(|(index, _)| self.bytes >> index & 1 == 1).for_each(|(_, (byte, new))| *byte = new);
        structure.from_byte(&target.bytes, self.at, target.bit).is_err()
    }
}

impl Model {
    /// Nothing if the family meets the condition of a lemma, and otherwise an instance that fails.
    pub fn unmet(&self, lemma: Lemma) -> Option<String> {
        let mut visible = (0..USED).filter(|&address| self.visible(address));
        match lemma {
            Lemma::UnspecifiedMemory => {
                let address = visible.find(|&address| !self.can_spoil(address))?;
                Some(format!("no member can always be got stuck by the byte at {address}"))
            }
            Lemma::ConstantBytes => visible.find_map(|address| {
                let byte = (0..=u8::MAX).find(|&byte| !self.rejects(address, &[byte]))?;
                Some(format!("no member is always undefined for {byte:#04x} at {address}"))
            }),
            Lemma::ImplicitCasts => self.undetected_list(|object| {
                self.representations(object.start).filter(|list| list.len() == object.len()).collect()
            }),
            Lemma::Parts => self.undetected_list(|object| self.slices(object)),
            Lemma::BitwiseCopy => self.undetected_copy(|class, at, copies| {
                let suffices = class.iter().any(|member| copies.iter().all(|copy| copy.detected_by(member)));
                (!suffices).then(|| format!("no one structure like `{}` detects all copies to {at}", class[0].name()))
            }),
            Lemma::EachBitwiseCopy => self.undetected_copy(|class, at, copies| {
                let BitwiseCopy { source, value, old, .. } =
                    copies.iter().find(|copy| !class.iter().any(|member| copy.detected_by(member)))?;
                Some(format!("no member detects bytes of {value} from {source} over {old} at {at}"))
            }),
        }
    }

    /// Each member with each range that it may read and that overlaps `range`.
    fn readers(&self, range: Range<Address>) -> impl Iterator<Item = (&dyn SemanticStructure, Range<Address>)> {
        let members = self.family.members().iter().map(AsRef::as_ref);
        let all = members.flat_map(|member| objects_of(member).map(move |object| (member, object)));
        all.filter(move |(_, object)| object.start < range.end && range.start < object.end)
    }

    /// Whether for some member, whatever the other bytes are, some byte at `address` is undefined.
    fn can_spoil(&self, address: Address) -> bool {
        self.readers(address..address + 1).any(|(member, object)| {
            completions(member, &known(address, &[0]), &object).all(|mut context| {
                (0..=u8::MAX).any(|byte| {
                    context.bytes[(address - object.start) as usize] = byte;
                    member.from_byte(&context.bytes, object.start, context.bit).is_err()
                })
            })
        })
    }

    /// Whether some member is undefined for `list` at `address`, whatever the other bytes are.
    fn rejects(&self, address: Address, list: &[u8]) -> bool {
        let known = known(address, list);
        self.readers(address..address + list.len() as Address).any(|(member, object)| {
            completions(member, &known, &object).all(|all| member.from_byte(&all.bytes, object.start, all.bit).is_err())
        })
    }

    fn undetected_list(&self, lists: impl Fn(&Range<Address>) -> Vec<Vec<u8>>) -> Option<String> {
        self.objects().iter().find_map(|object| {
            let list = lists(object).into_iter().find(|list| !self.rejects(object.start, list))?;
            Some(format!("no member is always undefined for another type's {} at {}", byte_list(&list), object.start))
        })
    }

    /// The object representations of the other types.
    fn representations(&self, at: Address) -> impl Iterator<Item = Vec<u8>> {
        let of = move |other: &Structure| other.values().iter().map(|v| other.to_byte(v, at).bytes).collect::<Vec<_>>();
        self.others.iter().flat_map(of)
    }

    /// The slices of consecutive representations of the other types that are as long as `object`.
    fn slices(&self, object: &Range<Address>) -> Vec<Vec<u8>> {
        // No object is longer than two bytes, so it meets at most two representations.
        let wholes: Vec<_> = self.representations(object.start).collect();
        let pairs = wholes.iter().flat_map(|first| wholes.iter().map(move |second| [&first[..], second].concat()));
        let mut slices: Vec<_> =
            pairs.flat_map(|pair| pair.windows(object.len()).map(<[u8]>::to_vec).collect::<Vec<_>>()).collect();
        slices.sort();
        slices.dedup();
        slices
    }

    /// Asks `judge` about the copies to each address, for each class of equivalent members.
    fn undetected_copy(
        &self,
        judge: impl Fn(&[Structure], Address, &[BitwiseCopy]) -> Option<String>,
    ) -> Option<String> {
        let mut classes: Vec<Vec<Structure>> = Vec::new();
        for member in self.family.members() {
            match classes.iter_mut().find(|class| equivalent(class[0].as_ref(), member.as_ref())) {
                Some(class) => class.push(member.clone()),
                None => classes.push(vec![member.clone()]),
            }
        }
        classes.iter().find_map(|class| {
            let shape = class[0].as_ref();
            objects_of(shape).find_map(|object| judge(class, object.start, &self.copies_to(shape, object.start)))
        })
    }

    /// All copies but those that put back the very bytes that are there.
    fn copies_to(&self, structure: &dyn SemanticStructure, at: Address) -> Vec<BitwiseCopy> {
        let mut copies = Vec::new();
        for source in objects_of(structure).map(|object| object.start) {
            for (&value, &old) in self.values.iter().flat_map(|value| self.values.iter().map(move |old| (value, old))) {
                let subsets = (1..1 << structure.size()).filter(|_| (source, value) != (at, old));
                copies.extend(subsets.map(|bytes| BitwiseCopy { source, value, at, old, bytes }));
            }
        }
        copies
    }
}

fn known(address: Address, list: &[u8]) -> Known {
    std::array::from_fn(|at| at.checked_sub(address as usize).and_then(|index| list.get(index).copied()))
}

/// Everything that a structure might read from `object`, its protected bit included, given the known bytes.
fn completions<'a>(
    structure: &dyn SemanticStructure,
    known: &'a Known,
    object: &Range<Address>,
) -> impl Iterator<Item = Representation> + use<'a> {
    let window = &known[object.start as usize..object.end as usize];
    let unknown_bits = 8 * window.iter().filter(|byte| byte.is_none()).count();
    let has_bit = structure.protected_bit(object.start).is_some();
    (0..1u32 << (unknown_bits + usize::from(has_bit))).map(move |choice| {
        let mut free = choice.to_le_bytes().into_iter();
        let bytes = window.iter().map(|byte| byte.or_else(|| free.next()).unwrap_or_default()).collect();
        Representation { bytes, bit: choice >> unknown_bits == 1 }
    })
}
