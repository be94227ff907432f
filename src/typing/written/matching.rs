//! Picks, among the accesses of a statement, the one that an instruction makes.
//!
//! A column is no proof: compilers give a load the place of its use. So an access counts by how its address is made,
//! and only if its size and register class suit the instruction. The column breaks ties.

use super::evaluate::{Access, Root};
use crate::debuginfo::{Aliasing, Kind, ScalarKind, TypeId};
use crate::source::{Position, Span};
use crate::typing::Role;
use crate::typing::fit::{Fit, Fitter, Probe};
use crate::typing::meaning::Meanings;
use crate::typing::offset::Offset;
use crate::typing::pointer::{Base, Meaning};
use crate::typing::value::{Definition, Value};

pub enum Says {
    Nothing,
    /// The access has this type. If the declarations gave one that agrees, it is that.
    Type {
        fit: Fit,
        stores_address: bool,
    },
    /// It goes through a cast whose type is not known, or may be any of several.
    Unknown,
    /// It goes through a type that may alias any other, or does the work of many accesses to bytes.
    Bytes,
    /// It does the work of many stores of one byte.
    Fill,
}

/// How well the address of an instruction matches that of an access in the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    /// Nothing speaks against it.
    Possible,
    /// Nor does the constant that is added last.
    SameDisplacement,
    /// Both count from the same kind of thing.
    SameRoot,
    SameAddress,
}

struct Candidate<'a> {
    access: &'a Access,
    likeness: Likeness,
    fit: Option<Fit>,
}

/// The instruction in question.
struct Asked<'a> {
    index: usize,
    address: Value,
    meaning: &'a Meaning,
    probe: Probe,
}

impl Meanings<'_> {
    /// `declared` is the type that DWARF suggests.
    pub fn source_says(&self, index: usize, meaning: &Meaning, probe: Probe, declared: Option<&Fit>) -> Says {
        let Some((span, position)) = self.written.places.get(index).and_then(Option::as_ref) else {
            return Says::Nothing;
        };
        let accesses = self.written.accesses(self.function, index, span);
        let (Some(accesses), Some(address)) = (accesses, self.flow.points[index].operands.address) else {
            return Says::Nothing;
        };
        let asked = Asked { index, address: self.flow.symbols.resolve(address), meaning, probe };
        if let Some(bytes) = self.as_many_bytes(&accesses.all, &asked) {
            return bytes;
        }
        let updates = probe.writes && self.flow.points[index].operands.loaded.is_some();
        let same_way = accesses.all.iter().filter(|access| access.writes == probe.writes);
        let candidates = same_way.filter_map(|access| self.candidate(access, &asked)).collect();
        let pool = best(candidates, Some(*position).filter(|_| !updates));
        let Some(first) = pool.first() else {
            // An optimiser may store a local's value straight where it goes next. A store keeps its line, so this
            // statement would show any cast.
            let has_no_cast =
                probe.writes && !accesses.is_partial && accesses.all.iter().all(|it| !it.place.route.is_cast);
            let is_doubted = |fit: &&Fit| has_no_cast && self.may_lie_in_storage(fit, false);
            return declared
                .filter(is_doubted)
                .map_or(Says::Nothing, |fit| Says::Type { fit: fit.clone(), stores_address: false });
        };
        let is_cast = pool.iter().any(|it| it.access.place.route.is_cast);
        let is_sure = first.likeness >= Likeness::SameRoot;
        let doubt = if is_cast { Says::Unknown } else { Says::Nothing };
        // One instruction may load a place as one type and store it as another.
        let is_other_reading = |it: &Access| {
            let (own, other) = (&first.access.place, &it.place);
            !it.writes
                && (&own.route.root, &own.route.offset) == (&other.route.root, &other.route.offset)
                && own.ty != other.ty
        };
        if updates && accesses.all.iter().any(is_other_reading) {
            return Says::Unknown;
        }
        if pool.iter().any(|it| it.access.place.aliasing != Aliasing::No) {
            let are_bytes = pool.iter().all(|it| it.access.place.aliasing == Aliasing::Yes);
            return if are_bytes && (is_sure || declared.is_none()) { Says::Bytes } else { doubt };
        }
        // A compiler copies a large object in a loop of its own.
        if let Some(whole) = first.access.place.ty.filter(|ty| self.function.program.scalar_kind(*ty).is_none())
            && first.likeness != Likeness::SameAddress
            && self.function.graph.is_in_loop(index)
        {
            let is_plain = is_sure && self.function.program.is_trivially_copyable(whole) && declared.is_none();
            return if is_plain { Says::Bytes } else { doubt };
        }
        let stores_address = pool.iter().any(|it| it.access.stores_address);
        let Some(fit) = first.fit.as_ref().filter(|_| agree(&pool)) else {
            let is_named = |fit: &&Fit| !is_cast && pool.iter().all(|it| self.names_member(it.access, fit));
            return declared.filter(is_named).map_or(doubt, |fit| Says::Type { fit: fit.clone(), stores_address });
        };
        if self.is_copy_of_storage(first.access, fit, probe) {
            return doubt;
        }
        if let Some(declared) = declared.filter(|it| it.agrees_with(fit)) {
            return Says::Type { fit: declared.clone(), stores_address };
        }
        // An unrolled loop may store past its array. A load that seems to has more likely been given another's line.
        if declared.is_some() && !is_cast && first.likeness != Likeness::SameAddress && !probe.writes {
            return doubt;
        }
        let is_only_choice = declared.is_none() && !accesses.is_partial && first.likeness == Likeness::SameDisplacement;
        if !is_sure && !is_only_choice
            || is_cast && (self.walks_bytes(first.access, index) || self.has_twin(index, span, first.access))
        {
            return doubt;
        }
        Says::Type { fit: fit.clone(), stores_address }
    }

    /// An optimiser makes wide accesses of a loop over bytes.
    fn as_many_bytes(&self, all: &[Access], asked: &Asked) -> Option<Says> {
        let (program, probe) = (self.function.program, asked.probe);
        let is_variable =
            |it: &Access| matches!(it.place.route.root, Root::Variable(..)) && it.place.route.offset.is_fixed();
        let is_byte = |it: &&Access| {
            it.place.ty.and_then(|ty| program.scalar_kind(ty)) == Some(ScalarKind::Char)
                && (it.place.member.is_none() || !it.place.route.offset.is_fixed())
        };
        let of = |writes: bool| all.iter().filter(move |it| it.writes == writes && !is_variable(it));
        let is_wide = probe.size > 1 && probe.may_narrow && !self.is_slot(asked.address);
        let is_own = |it: &Access| is_byte(&it) && self.likeness(it, 1, asked).is_some();
        let is_through_bytes =
            asked.meaning.pointers.iter().any(|it| matches!(it.base, Base::Object(ty) if self.is_bytes(ty)));
        if !is_wide
            || of(probe.writes).next().is_none()
            || !of(probe.writes).all(|it| is_own(it) || is_byte(&it) && is_through_bytes)
        {
            return None;
        }
        // The load of a pointer may have the line of the byte that it leads to.
        if !is_through_bytes
            && probe.size <= probe.word
            && (!probe.writes || asked.meaning.pointers.iter().all(|it| it.offset.is_fixed()))
        {
            return None;
        }
        match self.flow.points[asked.index].operands.stored.and_then(Value::as_constant).map(i32::to_le_bytes) {
            _ if !probe.writes || of(false).any(|it| is_byte(&it)) => Some(Says::Bytes),
            Some(bytes) if bytes != [bytes[0]; 4] => None,
            _ => Some(Says::Fill),
        }
    }

    fn candidate<'a>(&self, access: &'a Access, asked: &Asked) -> Option<Candidate<'a>> {
        let (program, place, probe) = (self.function.program, &access.place, asked.probe);
        let size = place.ty.map(|ty| program.size_of(ty));
        let (likeness, inner) = self.likeness(access, size.unwrap_or(1), asked)?;
        let is_exact = size.is_none_or(|size| size == probe.size);
        // Only an optimiser merges accesses, and only a known address tells which part of a wider one is meant.
        if likeness != Likeness::SameAddress && inner == 0 && !is_exact && place.member.is_none()
            || !probe.may_narrow && place.member.is_none() && size.is_some_and(|size| size < probe.size)
        {
            let is_piece = size.is_some_and(|size| size > probe.size) && place.route.is_cast;
            return is_piece.then_some(Candidate { access, likeness, fit: None });
        }
        // The constant of an index that the analysis cannot follow says nothing of where in an element it lands.
        let straddles = inner > 0 && size.is_some_and(|size| inner + probe.size > size);
        let fit = place.holder.as_ref().filter(|_| !straddles && (is_exact || likeness > Likeness::Possible)).and_then(
            |(holder, offset)| {
                let start = u32::try_from(offset.constant).ok()?.checked_add(inner)?;
                let mut fit = Fitter { program, probe }.in_object(*holder, start, &offset.strides)?;
                let is_variable = matches!(place.route.root, Root::Variable(..)) && !place.route.is_cast;
                if program.scalar_kind(*holder).is_some() && !is_variable {
                    fit.role = Role::Element;
                }
                // What is wider than the scalar that a cast names has taken in its neighbour.
                let overruns = start + probe.size > program.size_of(*holder) && program.scalar_kind(*holder).is_some();
                (!overruns).then_some(fit)
            },
        );
        let is_ruled_out = fit.is_none() && size.is_some() && likeness < Likeness::SameRoot && !place.route.is_cast;
        (!is_ruled_out).then_some(Candidate { access, likeness, fit })
    }

    /// With the offset of the instruction's operand in the access. None if they cannot be the same.
    fn likeness(&self, access: &Access, size: u32, asked: &Asked) -> Option<(Likeness, u32)> {
        let (route, meaning) = (&access.place.route, asked.meaning);
        let global = self.function.global_at(meaning.number.constant);
        let through = |ty| meaning.pointers.iter().filter(move |it| it.base == Base::Object(ty)).map(|it| it.offset);
        let mut offsets: Vec<Offset> = Vec::new();
        match &route.root {
            Root::Pointer(target) => offsets.extend(through(*target)),
            Root::Variable(name, ty) => {
                let at = |offset: u32, varying: &Offset| Offset { constant: offset as i32, ..*varying };
                offsets.extend(global.filter(|it| it.0 == *ty).map(|it| at(it.1, &meaning.number)));
                for pointer in &meaning.pointers {
                    let Base::Stack(base) = pointer.base else { continue };
                    let homes = self.variables_at(
                        &self.flow.points[asked.index].origins,
                        Value::of(base).plus(pointer.offset.constant),
                    );
                    offsets.extend(homes.filter(|it| it.0.variable.name == *name).map(|it| at(it.1, &pointer.offset)));
                }
                // A structure that is passed or returned by its address, or an array of variable length.
                if global.is_none() && !meaning.is_on_stack() && self.function.program.scalar_kind(*ty).is_none() {
                    offsets.extend(through(*ty));
                }
            }
            Root::Unknown => {}
        }
        if !offsets.is_empty() {
            return offsets.iter().filter_map(|offset| compare(offset, &route.offset, size)).max();
        }
        let is_slot = self.is_slot(asked.address);
        let is_variable = || self.variables_at(&self.flow.points[asked.index].origins, asked.address).next().is_some();
        let is_possible = match route.root {
            Root::Variable(..) => {
                !route.offset.is_fixed() && !is_slot && global.is_none() && meaning.pointers.is_empty()
            }
            // An optimiser sees through a pointer to a variable.
            _ if is_slot => asked.probe.may_narrow && is_variable(),
            _ => global.is_none() || asked.probe.may_narrow || !meaning.number.is_fixed(),
        };
        // An optimiser biases the pointer of a loop, so its displacement says nothing.
        let is_biased =
            matches!(self.flow.symbols.definition(asked.address.symbol), Definition::Merge(..) | Definition::Sum(..));
        let inner = match compare(&Offset::fixed(asked.address.offset), &route.offset, size) {
            // A step back from a structure is `container_of`, and no index.
            _ if meaning.pointers.iter().any(|it| it.offset.is_fixed() && it.offset.constant < 0)
                && !route.offset.is_fixed()
                && !is_biased =>
            {
                None
            }
            _ if size == asked.probe.size && !route.offset.is_fixed() => Some(0),
            found => found.filter(|it| it.0 == Likeness::SameAddress || !is_biased).map(|it| it.1),
        };
        is_possible.then_some(inner.map_or((Likeness::Possible, 0), |inner| (Likeness::SameDisplacement, inner)))
    }

    /// Of an access whose type is not known.
    fn names_member(&self, access: &Access, fit: &Fit) -> bool {
        let path = self.function.program.path_in(fit.object.0, fit.object.1);
        access.place.member.as_ref().is_some_and(|name| path.split(['.', '[']).any(|step| step == &**name))
    }

    /// An optimiser hands a word of a structure's array straight from a copy of the whole to the readers of that copy,
    /// whatever they take it for.
    fn is_copy_of_storage(&self, access: &Access, fit: &Fit, probe: Probe) -> bool {
        let is_record = |ty: TypeId| matches!(self.function.program.get(ty).kind, Kind::Record(_));
        probe.may_narrow && !probe.writes && fit.role == Role::Element && access.place.ty.is_some_and(is_record)
    }

    /// A loop that steps through bytes and casts each place to a word is a hash, a comparison or a copy of any object.
    fn walks_bytes(&self, access: &Access, index: usize) -> bool {
        let (program, place) = (self.function.program, &access.place);
        let is_word = place.holder.as_ref().is_some_and(|it| program.scalar_kind(it.0) == Some(ScalarKind::Integer));
        is_word
            && matches!(place.route.root, Root::Pointer(target) if self.is_bytes(target))
            && place.route.offset.strides.iter().all(|stride| *stride == 1)
            && self.function.graph.is_in_loop(index)
            && self.varies_in_loop(index)
    }

    /// Whether the address is not simply a pointer that the function was given. Unoptimised code does not show that.
    fn varies_in_loop(&self, index: usize) -> bool {
        !self.function.is_optimised()
            || self.flow.points[index].operands.address.is_some_and(|address| {
                let definition = self.flow.symbols.definition(self.flow.symbols.resolve(address).symbol);
                !matches!(definition, Definition::Entry(_))
            })
    }

    /// Whether another statement casts the same pointer to another type of this size, and has no instruction of its own.
    /// An optimiser then has made one instruction of both, as it does with the cases of a `switch`.
    fn has_twin(&self, index: usize, span: &Span, access: &Access) -> bool {
        let (function, written) = (self.function, &self.written);
        let Some(unit) = written.unit.as_ref().filter(|_| function.is_optimised()) else { return false };
        let size = |access: &Access| access.place.ty.map(|ty| function.program.size_of(ty));
        let is_twin = |other: &Access| {
            let (a, b) = (&other.place.route, &access.place.route);
            (other.writes, &a.root, &a.offset) == (access.writes, &b.root, &b.offset)
                && size(other).is_none_or(|it| Some(it) == size(access))
                && other.place.ty != access.place.ty
        };
        let address = |at: usize| self.flow.points[at].operands.address.map(|it| self.flow.symbols.resolve(it));
        let has_instruction = |other: &Span| {
            let is_own = |(at, place): (usize, &Option<(Span, Position)>)| {
                place.as_ref().is_some_and(|it| it.0 == *other) && address(at) == address(index)
            };
            written.places.iter().enumerate().any(is_own)
        };
        unit.spans_around(span).iter().filter(|other| *other != span).any(|other| {
            written.accesses(function, index, other).is_some_and(|it| it.all.iter().any(is_twin))
                && !has_instruction(other)
        })
    }
}

/// Of an instruction's offset and that of an access of `size` bytes, from the same root.
fn compare(instruction: &Offset, written: &Offset, size: u32) -> Option<(Likeness, u32)> {
    let distance = instruction.constant.wrapping_sub(written.constant);
    let is_alike = instruction.is_fixed() == written.is_fixed();
    if (distance as u32) < size {
        return Some((if is_alike { Likeness::SameAddress } else { Likeness::SameRoot }, distance as u32));
    }
    let stride = *written.strides.first().or(instruction.strides.first())?;
    let inner = if stride < size { 0 } else { i64::from(distance).rem_euclid(stride.into()) as u32 };
    (inner < size).then_some((Likeness::SameRoot, inner))
}

fn agree(pool: &[Candidate]) -> bool {
    pool.iter().all(|it| it.fit.as_ref().zip(pool[0].fit.as_ref()).is_some_and(|(a, b)| a.agrees_with(b)))
}

/// The likeliest. If they disagree, those that suit the instruction, and then those at its column.
fn best(mut pool: Vec<Candidate>, position: Option<Position>) -> Vec<Candidate> {
    let likeliest = pool.iter().map(|it| it.likeness).max();
    let tests: [&dyn Fn(&Candidate) -> bool; 3] =
        [&|it| Some(it.likeness) == likeliest, &|it| it.fit.is_some() || it.access.place.ty.is_none(), &|it| {
            position.is_some_and(|position| it.access.place.at.contains(&position))
        }];
    for (number, test) in tests.into_iter().enumerate() {
        if (number == 0 || !agree(&pool)) && pool.iter().any(test) {
            pool.retain(test);
        }
    }
    pool
}
