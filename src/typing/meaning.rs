//! What each symbol may point to, from its definition and from the hints that apply.

use smallvec::SmallVec;

use super::Function;
use super::flow::{Flow, Input};
use super::hints::{Evidence, Hint};
use super::offset::Offset;
use super::pointer::{Base, Meaning, Pointer};
use super::routine::Routines;
use super::value::{Cell, Definition, Symbol, Value};
use super::written::Written;
use crate::debuginfo::{Kind, TypeId};

/// Types go round a loop once in each pass.
const MAX_PASSES: usize = 10;
/// A value with more readings than this has none.
const MAX_POINTERS: usize = 24;
pub struct Meanings<'a> {
    pub function: &'a Function<'a>,
    pub flow: &'a Flow,
    pub written: Written,
    /// By symbol; none until a pass has got there.
    derived: Vec<Option<Meaning>>,
}

impl<'a> Meanings<'a> {
    pub fn solve(function: &'a Function<'a>, flow: &'a Flow, routines: &mut Routines) -> Self {
        let written = Written::of(function, |index| flow.points[index].operands.address.is_some());
        let mut meanings = Self { function, flow, written, derived: flow.symbols.all().map(|_| None).collect() };
        let mut changes = vec![0; meanings.derived.len()];
        if (0..MAX_PASSES).all(|pass| meanings.pass(routines, pass, &mut changes, true)) {
            // No fixed point: start again, and let no type through a merge.
            meanings.derived.fill(None);
            meanings.pass(routines, 0, &mut changes, false);
        }
        meanings
    }

    /// Returns whether anything changed. `changes` has for each symbol the step, over all passes, that last changed it.
    fn pass(&mut self, routines: &mut Routines, pass: usize, changes: &mut [usize], through_merges: bool) -> bool {
        let (mut changed, steps) = (false, self.flow.order.len());
        for (step, &symbol) in (pass * steps..).zip(&self.flow.order) {
            let is_newer = |source: Value| changes[self.flow.symbols.resolve(source).symbol.index()] + steps >= step;
            if pass > 0 && !self.rests_on(symbol, is_newer) {
                continue;
            }
            let meaning = match self.flow.merges.get(&symbol) {
                _ if self.flow.symbols.is_on_stack(Value::of(symbol)) => {
                    Some(Meaning::pointing([Pointer { base: Base::Stack(symbol), ..Pointer::to(TypeId::VOID) }]))
                }
                Some(inputs) if through_merges => self.merge(inputs),
                _ => self.derive(symbol, routines),
            };
            if self.derived[symbol.index()] != meaning {
                (self.derived[symbol.index()], changes[symbol.index()], changed) = (meaning, step, true);
            }
        }
        changed
    }

    /// Whether any of the values that a symbol's meaning follows from passes a test.
    fn rests_on(&self, symbol: Symbol, test: impl Fn(Value) -> bool) -> bool {
        match self.flow.symbols.definition(symbol) {
            Definition::Merge(..) => {
                self.flow.merges.get(&symbol).is_some_and(|all| all.iter().any(|it| test(it.value)))
            }
            Definition::Load(index) => self.flow.points[index].operands.address.is_some_and(test),
            Definition::Call(index) => self.flow.points[index].operands.target.is_some_and(test),
            Definition::Sum(_, a, b) | Definition::Choice(_, a, b) => test(a) || test(b),
            Definition::Unknown
            | Definition::StackBase
            | Definition::Entry(_)
            | Definition::Masked(..)
            | Definition::Same(_) => false,
        }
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
            Definition::Masked(_, mask) => {
                Meaning::number(Offset::multiple_of(1u32.unbounded_shl(mask.trailing_zeros())))
            }
            _ => Meaning::unknown(),
        })
    }

    fn returned_targets(&self, index: usize, routines: &mut Routines) -> Option<Vec<TypeId>> {
        let function = self.function;
        let target = self.flow.points[index].operands.target;
        if let Some(target) = target.filter(|it| it.as_constant().is_none()) {
            let returned = |pointer: &Pointer| match pointer.base {
                Base::Object(callee) => match function.program.get(callee).kind {
                    Kind::Function { returns, .. } => function.pointee(returns),
                    _ => None,
                },
                Base::Stack(_) => None,
            };
            return Some(self.at(target, index)?.pointers.iter().filter_map(returned).collect());
        }
        let callee = routines.reached_by(&function.graph.instructions[index], target);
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
        pointer.at(pointer.offset.varying_as(index).plus(if counts_objects { 0 } else { index.constant }))
    }

    /// What a value means at an instruction. None if the passes have not got there.
    pub fn at(&self, value: Value, index: usize) -> Option<Meaning> {
        let value = self.flow.symbols.resolve(value);
        let mut meaning = match value.scale {
            0 => Meaning::number(Offset::default()),
            1 => self.derived[value.symbol.index()].clone()?,
            scale => Meaning::number(self.derived[value.symbol.index()].as_ref()?.number.times(scale)),
        };
        let advances = |input: &Input| {
            let next = self.flow.symbols.resolve(input.value);
            input.closes_loop && next.symbol == value.symbol && next.offset != 0
        };
        let is_induction = || self.flow.merges.get(&value.symbol).is_some_and(|inputs| inputs.iter().any(advances));
        let is_anchored = self.is_anchored(value);
        for hint in self.hints(value, index) {
            meaning.add(Pointer {
                base: Base::Object(hint.target),
                offset: Offset::fixed(hint.offset.wrapping_neg()),
                is_weak: hint.evidence == Evidence::Use,
                // `int *p = &s->count` says nothing of the other members of `*s`.
                may_roam: hint.evidence != Evidence::Use && !is_anchored && (hint.offset == 0 || is_induction()),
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
        let (is_anchored, standing) = (self.is_anchored(value), self.function.graph.standing(index));
        let all = self.flow.hints.get(&(value.symbol, value.scale));
        all.into_iter().flatten().filter(move |hint| {
            let is_passed = || standing.always_passes(hint.standing);
            if !is_anchored {
                return is_passed();
            }
            let size = || self.function.program.size_of(hint.target).max(1);
            (if hint.evidence == Evidence::Use { is_passed() } else { hint.span.contains(&index) })
                && (value.offset.wrapping_sub(hint.offset) as u32) < size()
        })
    }
}
