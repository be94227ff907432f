//! What each symbol may point to, from its definition and from the hints that apply.

use iced_x86::Mnemonic;
use smallvec::SmallVec;

use super::Function;
use super::flow::{Flow, Input};
use super::hints::{Evidence, Hint};
use super::offset::Offset;
use super::routine::Routines;
use super::value::{Cell, Definition, Symbol, Value};
use crate::debuginfo::{Kind, TypeId};

/// Types go round a loop once in each pass.
const MAX_PASSES: usize = 10;
/// A value with more readings than this has none.
const MAX_POINTERS: usize = 24;
/// A smaller constant is a number, even if a global lies there.
pub const LOWEST_ADDRESS: u32 = 0x4000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    Object(TypeId),
    Stack(Symbol),
}

/// One reading of a value as a pointer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pointer {
    pub base: Base,
    pub offset: Offset,
    /// It rests on a use, so it counts only if no declaration says anything.
    pub is_weak: bool,
    /// The access may reach the object's neighbours in an array by a constant.
    pub may_roam: bool,
}

impl Pointer {
    pub fn to(target: TypeId) -> Self {
        Self { base: Base::Object(target), offset: Offset::default(), is_weak: false, may_roam: true }
    }

    fn at(&self, offset: Offset) -> Self {
        Self { offset, ..*self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Meaning {
    pub pointers: SmallVec<[Pointer; 2]>,
    /// The value as a number, which covers the addresses of globals.
    pub number: Offset,
}

impl Meaning {
    fn number(number: Offset) -> Self {
        Self { pointers: SmallVec::new(), number }
    }

    fn unknown() -> Self {
        Self::number(Offset::multiple_of(1))
    }

    fn pointing(pointers: impl IntoIterator<Item = Pointer>) -> Self {
        let mut meaning = Self::unknown();
        pointers.into_iter().for_each(|pointer| meaning.add(pointer));
        meaning
    }

    fn add(&mut self, pointer: Pointer) {
        match self.pointers.iter_mut().find(|it| it.base == pointer.base && it.offset == pointer.offset) {
            Some(known) => {
                (known.is_weak, known.may_roam) = (known.is_weak && pointer.is_weak, known.may_roam || pointer.may_roam)
            }
            None => self.pointers.push(pointer),
        }
    }

    pub fn is_on_stack(&self) -> bool {
        self.pointers.iter().any(|it| matches!(it.base, Base::Stack(_)))
    }

    fn is_null(&self) -> bool {
        self.pointers.is_empty() && self.number == Offset::fixed(0)
    }
}

pub struct Meanings<'a> {
    pub function: &'a Function<'a>,
    pub flow: &'a Flow,
    /// By symbol; none until a pass has got there.
    derived: Vec<Option<Meaning>>,
}

impl<'a> Meanings<'a> {
    pub fn solve(function: &'a Function<'a>, flow: &'a Flow, routines: &mut Routines) -> Self {
        let mut meanings = Self { function, flow, derived: flow.symbols.all().map(|_| None).collect() };
        if (0..MAX_PASSES).all(|_| meanings.pass(routines, true)) {
            // No fixed point: start again, and let no type through a merge.
            meanings.derived.fill(None);
            meanings.pass(routines, false);
        }
        meanings
    }

    /// Returns whether anything changed.
    fn pass(&mut self, routines: &mut Routines, through_merges: bool) -> bool {
        let mut changed = false;
        for &symbol in &self.flow.order {
            let meaning = match self.flow.merges.get(&symbol) {
                _ if self.flow.symbols.is_on_stack(Value::of(symbol)) => {
                    Some(Meaning::pointing([Pointer { base: Base::Stack(symbol), ..Pointer::to(TypeId::VOID) }]))
                }
                Some(inputs) if through_merges => self.merge(inputs),
                _ => self.derive(symbol, routines),
            };
            changed |= self.derived[symbol.index()] != meaning;
            self.derived[symbol.index()] = meaning;
        }
        changed
    }

    fn derive(&self, symbol: Symbol, routines: &mut Routines) -> Option<Meaning> {
        let targets = |targets: Vec<TypeId>| Meaning::pointing(targets.into_iter().map(Pointer::to));
        Some(match self.flow.symbols.definition(symbol) {
            Definition::Entry(Cell::Slot(address)) => targets(self.argument_targets(address)),
            Definition::Load(index) => Meaning::pointing(self.loaded_pointers(index)?),
            Definition::Call(index) => targets(self.returned_targets(index, routines)?),
            Definition::Sum(index, a, b) => self.sum((a, self.at(a, index)?), (b, self.at(b, index)?)),
            Definition::Choice(from, a, b) => {
                self.merge(&[a, b].map(|value| Input { value, from, closes_loop: false }))?
            }
            Definition::Masked(_, mask) => Meaning::number(
                Offset::multiple_of(mask & mask.wrapping_neg() & i32::MAX).stepping(i32::from(mask == i32::MIN)),
            ),
            _ => Meaning::unknown(),
        })
    }

    fn returned_targets(&self, index: usize, routines: &mut Routines) -> Option<Vec<TypeId>> {
        let function = self.function;
        if let Some(target) = self.flow.points[index].operands.target {
            let returned = |pointer: &Pointer| match pointer.base {
                Base::Object(callee) => match function.program.get(callee).kind {
                    Kind::Function { returns, .. } => function.pointee(returns),
                    _ => None,
                },
                Base::Stack(_) => None,
            };
            return Some(self.at(target, index)?.pointers.iter().filter_map(returned).collect());
        }
        let callee = routines.called_by(&function.graph.instructions[index]);
        let signature = callee.as_ref().and_then(|it| it.signature.as_ref()).filter(|it| !it.is_folded);
        // The caller's idea of a structure counts, as the caller accesses it.
        Some(signature.and_then(|it| function.pointee(it.returns)).into_iter().collect())
    }

    fn sum(&self, (a, first): (Value, Meaning), (b, second): (Value, Meaning)) -> Meaning {
        // A use says little: a number may be passed as a pointer. A declaration is certain.
        let is_declared = |value: Value, meaning: &Meaning| {
            // The difference of two pointers is none.
            let value = self.flow.symbols.resolve(value);
            let whole =
                self.derived[value.symbol.index()].iter().filter(|_| value.scale == -1).flat_map(|it| &it.pointers);
            meaning.pointers.iter().chain(whole).any(|it| !it.is_weak)
        };
        let indexed = |base: &Meaning, index: &Meaning| -> SmallVec<_> {
            base.pointers.iter().map(|it| self.indexed(it, &index.number)).collect()
        };
        let pointers = match (is_declared(a, &first), is_declared(b, &second)) {
            (true, false) => indexed(&first, &second),
            (false, true) => indexed(&second, &first),
            (false, false) if second.pointers.is_empty() => indexed(&first, &second),
            (false, false) if first.pointers.is_empty() => indexed(&second, &first),
            _ => SmallVec::new(),
        };
        Meaning { pointers, number: first.number.add(&second.number) }
    }

    fn indexed(&self, pointer: &Pointer, index: &Offset) -> Pointer {
        let size = match pointer.base {
            Base::Object(ty) => self.function.program.size_of(ty),
            Base::Stack(_) => 0,
        };
        // Where a loop over whole objects starts does not matter.
        let is_whole = |bytes: u32| size > 1 && bytes.is_multiple_of(size);
        let counts_objects = index.strides.iter().all(|it| is_whole(*it)) && is_whole(index.constant.unsigned_abs());
        pointer.at(pointer.offset.clone().varying_as(index).plus(if counts_objects { 0 } else { index.constant }))
    }

    fn merge(&self, inputs: &[Input]) -> Option<Meaning> {
        let mut known = inputs.iter().filter_map(|input| Some((self.at(input.value, input.from)?, input.closes_loop)));
        let (first, _) = known.next()?;
        Some(known.fold(first, |merged, (next, closes_loop)| self.join(merged, next, closes_loop)))
    }

    fn join(&self, a: Meaning, b: Meaning, closes_loop: bool) -> Meaning {
        let distance = b.number.constant.wrapping_sub(a.number.constant).unsigned_abs();
        let (first, second) = (self.global_pointer(&a), self.global_pointer(&b));
        let is_address = first.is_some() || second.is_some();
        // The distance between two globals is no stride.
        let number = if !is_address || distance == 0 || closes_loop && self.is_step(&a, &b, distance) {
            a.number.clone().join(&b.number)
        } else if a.is_null() || b.is_null() {
            if a.is_null() { b.number.clone() } else { a.number.clone() }
        } else {
            Offset::multiple_of(1)
        };
        let mut joined = Meaning::number(number);
        if a.is_null() || b.is_null() {
            joined.pointers = if a.is_null() { b.pointers } else { a.pointers };
            return joined;
        }
        let keeps_number = joined.number.constant == a.number.constant;
        for x in a.pointers.iter().chain(first.iter().filter(|_| !keeps_number)) {
            for y in b.pointers.iter().chain(&second) {
                self.join_pointers(x, y, closes_loop).into_iter().for_each(|pointer| joined.add(pointer));
            }
        }
        joined
    }

    /// Whether `b` is `a` moved on by a round of the loop, and not an address of its own.
    fn is_step(&self, a: &Meaning, b: &Meaning, distance: u32) -> bool {
        !a.is_null() && distance < LOWEST_ADDRESS * 16 && (b.number.constant as u32) >= LOWEST_ADDRESS
    }

    pub fn global_pointer(&self, meaning: &Meaning) -> Option<Pointer> {
        let (ty, offset) = self.function.global_at(meaning.number.constant)?;
        let offset = Offset { constant: offset as i32, ..meaning.number.clone() };
        Some(Pointer { offset, may_roam: false, ..Pointer::to(ty) })
    }

    fn join_pointers(&self, a: &Pointer, b: &Pointer, closes_loop: bool) -> Option<Pointer> {
        let joined = Pointer { is_weak: a.is_weak || b.is_weak, may_roam: a.may_roam && b.may_roam, ..a.clone() };
        if a.base == b.base && (closes_loop || a.offset.covers(&b.offset)) {
            return Some(joined.at(a.offset.clone().join(&b.offset)));
        }
        // `&first->link` and `second` have a type in common.
        let inner = self.enclosing_objects(b);
        let (ty, offset) = self.enclosing_objects(a).into_iter().find(|it| inner.contains(it))?;
        let offset = Offset::fixed(offset as i32).varying_as(&a.offset).varying_as(&b.offset);
        Some(Pointer { base: Base::Object(ty), offset, may_roam: false, ..joined })
    }

    /// The objects that the pointer points into, outermost first, with its offset in each.
    fn enclosing_objects(&self, pointer: &Pointer) -> Vec<(TypeId, u32)> {
        let program = self.function.program;
        let Base::Object(ty) = pointer.base else { return Vec::new() };
        let mut offset = pointer.offset.constant;
        if program.scalar_kind(ty).is_some() && pointer.may_roam {
            offset = offset.rem_euclid(program.size_of(ty) as i32);
        }
        let outermost = Some((ty, offset as u32)).filter(|(ty, offset)| *offset < program.size_of(*ty));
        let inner = |&(ty, offset): &(TypeId, u32)| match &program.get(ty).kind {
            Kind::Array { element, .. } => Some((*element, offset.checked_rem(program.size_of(*element))?)),
            Kind::Record(record) if !record.is_union => {
                program.member_at(record, offset).filter(|it| it.bits.is_none()).map(|it| (it.ty, offset - it.offset))
            }
            _ => None,
        };
        std::iter::successors(outermost, inner).collect()
    }

    /// What a value means at an instruction. None if the passes have not got there.
    pub fn at(&self, value: Value, index: usize) -> Option<Meaning> {
        let value = self.flow.symbols.resolve(value);
        let mut meaning = match value.scale {
            0 => Meaning::number(Offset::default()),
            1 => self.derived[value.symbol.index()].clone()?,
            scale => Meaning::number(self.derived[value.symbol.index()].as_ref()?.number.times(scale)),
        };
        let is_merge = matches!(self.flow.symbols.definition(value.symbol), Definition::Merge(..));
        for hint in self.hints(value, index) {
            meaning.add(Pointer {
                base: Base::Object(hint.target),
                offset: Offset::fixed(hint.offset.wrapping_neg()),
                is_weak: hint.evidence == Evidence::Use,
                // `int *p = &s->count` says nothing of the other members of `*s`.
                may_roam: hint.evidence != Evidence::Use && !self.is_anchored(value) && (hint.offset == 0 || is_merge),
            });
        }
        if meaning.pointers.len() > MAX_POINTERS {
            meaning.pointers.retain(|it| matches!(it.base, Base::Stack(_)));
        }
        meaning.number.constant = meaning.number.constant.wrapping_add(value.offset);
        meaning.pointers.iter_mut().for_each(|it| it.offset.constant = it.offset.constant.wrapping_add(value.offset));
        Some(meaning)
    }

    /// Constants and stack addresses share their symbol with many unrelated objects.
    fn is_anchored(&self, value: Value) -> bool {
        value.scale == 0 || self.flow.symbols.is_on_stack(value)
    }

    /// The hints that bear on a value at an instruction. One from a branch that the instruction does
    /// not depend on may be about another cast of the same pointer.
    pub fn hints(&self, value: Value, index: usize) -> impl Iterator<Item = &Hint> {
        let value = self.flow.symbols.resolve(value);
        let is_anchored = self.is_anchored(value);
        let all = self.flow.hints.get(&(value.symbol, value.scale));
        all.into_iter().flatten().filter(move |hint| {
            let is_passed = || self.function.graph.always_passes(index, hint.span.start);
            if !is_anchored {
                return is_passed();
            }
            (value.offset.wrapping_sub(hint.offset) as u32) < self.function.program.size_of(hint.target).max(1)
                && if hint.evidence == Evidence::Use { is_passed() } else { hint.span.contains(&index) }
        })
    }

    /// The type that the result of an `and` on a copy of `esp` is used as.
    pub fn masked_stack_target(&self, index: usize) -> Option<TypeId> {
        let (symbols, program) = (&self.flow.symbols, self.function.program);
        let instruction = &self.function.graph.instructions[index];
        if instruction.mnemonic() != Mnemonic::And || instruction.op0_register() == iced_x86::Register::ESP {
            return None;
        }
        let result = symbols.born(super::value::Birth::Result(index))?;
        let Definition::Masked(masked, mask) = symbols.definition(result) else { return None };
        if !symbols.is_on_stack(symbols.resolve(masked)) || mask >= 0 && mask.count_ones() < u32::BITS / 2 {
            return None;
        }
        let hints = self.flow.hints.get(&(result, 1))?.iter();
        let records = hints.filter(|it| it.offset == 0 && matches!(program.get(it.target).kind, Kind::Record(_)));
        records.map(|it| it.target).max_by_key(|it| program.size_of(*it))
    }
}
