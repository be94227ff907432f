//! Which object an access is meant for: the pointer or the array that its address is counted from.
//!
//! `a[i]` is meant for `a`, wherever it lands. The result says how to find `a` when the instruction runs.

use std::ops::Range;

use iced_x86::{Instruction, Mnemonic, OpKind, Register};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::{SmallVec, smallvec};

use super::meaning::Meanings;
pub use super::outline::{Outline, RoutineCall};
use super::outline::{Passed, survives_calls};
use super::pointer::Base;
use super::value::{Cell, Definition, EAX, EDI, EDX, ESI, ESP, Symbol, Value, is_argument};
use crate::debuginfo::TypeId;

/// What is added to a variable, each with the index of its instruction.
type Steps = SmallVec<[(i32, usize); 2]>;

/// How many sums, merges and variables an address is followed through.
const DEEPEST: u32 = 12;

/// How to get at a value just before an instruction runs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Recipe {
    /// The link address of a global.
    Global(u64),
    /// A register plus the first offset. Each further offset is added to the pointer that lies there.
    Chain(u8, SmallVec<[i32; 3]>),
    /// The address of the access, less a multiple of a register and a constant.
    Rest { register: u8, scale: i32, constant: i32 },
}

/// A loop that moves the address on by the same step in each round.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Walk {
    pub step: i32,
    /// The loop's code, by link addresses.
    pub body: Vec<Range<u64>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reach {
    pub root: Option<Recipe>,
    /// The root is a pointer of the program's. Any other is a constant, into which `a[i - 1]` has been folded.
    pub is_exact: bool,
    /// The smallest step of an index; zero if the address is a fixed distance from the root.
    pub stride: u32,
    pub walk: Option<Walk>,
    pub has_one_index: bool,
    /// For a root that points into a structure: its type, the root's offset in it, and that of the access at index 0.
    pub member: Option<(TypeId, i32, u32)>,
}

/// An address as a constant plus multiples of symbols.
#[derive(Default)]
struct Terms {
    constant: i32,
    leaves: SmallVec<[Value; 4]>,
    /// A pointer was followed back to where it started, so the constant is no longer all of the distance.
    has_moved: bool,
    /// The step of that pointer, and an instruction in its loop.
    step: Option<(i32, usize)>,
    /// Where that pointer started is not known, so only its present value is among the leaves.
    is_adrift: bool,
}

pub struct Reaches<'a> {
    meanings: &'a Meanings<'a>,
    /// The instructions that write each slot of the frame.
    stores: FxHashMap<Value, SmallVec<[usize; 2]>>,
}

impl<'a> Reaches<'a> {
    /// `writes` says which instructions write their memory operand.
    pub fn new(meanings: &'a Meanings<'a>, writes: &[bool]) -> Self {
        let mut stores = FxHashMap::<Value, SmallVec<_>>::default();
        for (index, point) in meanings.flow.points.iter().enumerate().filter(|(index, _)| writes[*index]) {
            if let Some(slot) = point.operands.address.filter(|&address| meanings.is_slot(address)) {
                stores.entry(meanings.flow.symbols.resolve(slot)).or_default().push(index);
            }
        }
        Self { meanings, stores }
    }

    fn resolve(&self, value: Value) -> Value {
        self.meanings.flow.symbols.resolve(value)
    }

    fn instruction(&self, index: usize) -> &Instruction {
        &self.meanings.function.graph.instructions[index]
    }

    pub fn of(&self, index: usize, writes: bool) -> Option<Reach> {
        let instruction = self.instruction(index);
        let address = self.resolve(self.meanings.flow.points[index].operands.address?);
        let is_ordinary = instruction.op_kinds().any(|kind| kind == OpKind::Memory)
            && !matches!(instruction.segment_prefix(), Register::FS | Register::GS)
            && !matches!(instruction.mnemonic(), Mnemonic::Pop | Mnemonic::Jmp);
        if !is_ordinary || address.scale == 0 || self.meanings.is_slot(address) {
            return None;
        }
        self.of_address(address, index, writes)
    }

    /// For a call, the objects that its first two arguments are meant for. The recipes hold before the call.
    pub fn of_arguments(&self, index: usize) -> Vec<(Passed, Reach)> {
        let (function, points) = (self.meanings.function, &self.meanings.flow.points);
        let before = function.graph.indices_in(&function.graph.stretch_around(index)).start..index;
        let value = |place| match place {
            Passed::Register(number) => Some(points[index].origins.registers()[usize::from(number)]),
            Passed::Stack(offset) => {
                let slot = points[index].esp.plus(offset as i32);
                let target = |at: usize| match self.instruction(at).mnemonic() {
                    Mnemonic::Push => Some(points[at].esp.plus(-function.word())),
                    _ => points[at].operands.address,
                };
                before.clone().rev().find_map(|at| points[at].operands.stored.filter(|_| target(at) == Some(slot)))
            }
        };
        let places = match function.word() {
            8 => vec![Passed::Register(EDI as u8), Passed::Register(ESI as u8)],
            _ => vec![Passed::Stack(0), Passed::Stack(4), Passed::Register(EAX as u8), Passed::Register(EDX as u8)],
        };
        let reach = |place| Some((place, self.of_address(self.resolve(value(place)?), index, false)?));
        places.into_iter().filter_map(reach).collect()
    }

    fn of_address(&self, address: Value, index: usize, writes: bool) -> Option<Reach> {
        let instruction = self.instruction(index);
        let mut terms = Terms::default();
        self.expand(address, index, DEEPEST, &mut terms);
        let (pointers, indices): (Vec<Value>, Vec<Value>) =
            terms.leaves.iter().partition(|leaf| self.is_pointer(Value::of(leaf.symbol), index));
        let step = terms.step.map(|(step, _)| step.unsigned_abs());
        let stride = indices.iter().map(|&it| self.stride_of(it)).chain(step).min().unwrap_or(terms.has_moved.into());
        let walk = terms.step.filter(|_| indices.is_empty()).and_then(|(step, within)| {
            let body = self.meanings.function.graph.loop_around(within)?;
            body.iter().any(|code| code.contains(&instruction.ip())).then_some(Walk { step, body })
        });
        let (root, is_exact) = match pointers[..] {
            [] => (self.global(terms.constant).filter(|_| stride > 0), false),
            [frame] if self.meanings.is_slot(frame) => (self.recipe(frame.plus(terms.constant), index, 0), false),
            [pointer] if pointer.scale == 1 && (stride > 0 || terms.constant >= i32::from(!writes)) => {
                let is_sum = !terms.has_moved && indices.len() == 1;
                let rest = || self.rest(*indices.first().filter(|_| is_sum)?, terms.constant, index);
                (self.recipe(pointer, index, 2).or_else(rest), true)
            }
            _ => (None, false),
        };
        let root = root.filter(|_| (is_exact || stride > 0) && !(terms.is_adrift && walk.is_some()));
        let has_one_index = indices.len() == 1 && !terms.has_moved;
        let member = pointers
            .first()
            .filter(|_| is_exact && has_one_index)
            .and_then(|&it| self.member(it, terms.constant, index));
        (root.is_some() || walk.is_some()).then_some(Reach { root, is_exact, stride, walk, has_one_index, member })
    }

    fn member(&self, root: Value, constant: i32, index: usize) -> Option<(TypeId, i32, u32)> {
        let meaning = self.meanings.at(root, index)?;
        let mut declared = meaning.pointers.iter().filter(|it| !it.is_weak && it.offset.is_fixed());
        let (pointer, None) = (declared.next()?, declared.next()) else { return None };
        let Base::Object(ty) = pointer.base else { return None };
        let offset = u32::try_from(pointer.offset.constant.checked_add(constant)?).ok();
        Some((
            ty,
            pointer.offset.constant,
            offset.filter(|&offset| offset < self.meanings.function.program.size_of(ty))?,
        ))
    }

    /// A mask with holes picks one of two addresses without a branch, and is no index.
    fn stride_of(&self, index: Value) -> u32 {
        let unit = match self.meanings.flow.symbols.definition(index.symbol) {
            Definition::Masked(_, mask) if !mask.wrapping_add(1).cast_unsigned().is_power_of_two() => mask,
            _ => 1,
        };
        index.scale.wrapping_mul(unit).unsigned_abs().max(1)
    }

    fn global(&self, constant: i32) -> Option<Recipe> {
        const FARTHEST_BIAS: i32 = 64;
        let function = self.meanings.function;
        let is_near =
            [0, FARTHEST_BIAS, -1].iter().any(|&bias| function.global_at(constant.wrapping_add(bias)).is_some());
        is_near.then(|| Recipe::Global(function.address_of(constant)))
    }

    fn is_pointer(&self, value: Value, index: usize) -> bool {
        value.scale != 0 && self.meanings.at(value, index).is_some_and(|it| it.pointers.iter().any(|it| !it.is_weak))
    }

    /// Whether following a pointer back to this value leads to an object.
    fn is_address(&self, value: Value, index: usize) -> bool {
        let mut terms = Terms::default();
        self.expand_sums(value, DEEPEST, &mut terms);
        self.global(terms.constant).is_some() || terms.leaves.iter().any(|&leaf| self.is_pointer(leaf, index))
    }

    fn expand_sums(&self, value: Value, depth: u32, terms: &mut Terms) {
        let value = self.resolve(value);
        terms.constant = terms.constant.wrapping_add(value.offset);
        match self.meanings.flow.symbols.definition(value.symbol) {
            _ if value.scale == 0 => {}
            Definition::Sum(_, a, b) if depth > 0 && terms.leaves.len() < DEEPEST as usize => {
                [a, b].into_iter().for_each(|term| self.expand_sums(term.times(value.scale), depth - 1, terms));
            }
            _ => terms.leaves.push(Value { offset: 0, ..value }),
        }
    }

    fn expand(&self, value: Value, index: usize, depth: u32, terms: &mut Terms) {
        let mut sum = Terms::default();
        self.expand_sums(value, DEEPEST, &mut sum);
        terms.constant = terms.constant.wrapping_add(sum.constant);
        for leaf in sum.leaves {
            let is_followed = leaf.scale == 1 && depth > 0 && !self.meanings.is_slot(leaf);
            let start = is_followed.then(|| self.start_of(leaf.symbol)).flatten();
            let Some((start, steps)) = start else {
                terms.leaves.push(leaf);
                continue;
            };
            if let [(step, within)] = steps[..] {
                terms.step = terms.step.or(Some((step, within)));
            }
            terms.has_moved |= !steps.is_empty();
            match start.filter(|&start| self.is_address(start, index)) {
                Some(start) => self.expand(start, index, depth - 1, terms),
                None => {
                    terms.is_adrift |= !steps.is_empty();
                    terms.leaves.push(leaf);
                }
            }
        }
    }

    /// For a variable or a register of a loop: the one value that it starts from, and the steps that it takes.
    fn start_of(&self, symbol: Symbol) -> Option<(Option<Value>, Steps)> {
        let flow = self.meanings.flow;
        let (mut starts, mut steps) = (SmallVec::<[Option<Value>; 2]>::new(), SmallVec::new());
        if let Some(slot) = self.slot_of(symbol).filter(|slot| !flow.escaped.contains(slot)) {
            starts.extend(is_argument(slot).then_some(None));
            for &store in self.stores.get(&slot)? {
                match flow.points[store].operands.stored.map(|value| self.resolve(value)) {
                    Some(next) if next.scale == 1 && self.slot_of(next.symbol) == Some(slot) => {
                        steps.push((next.offset, store));
                    }
                    stored => starts.push(stored),
                }
            }
            // A variable that is only a copy is itself as good a root as what it was copied from.
            let is_sum = |start: &Value| matches!(flow.symbols.definition(start.symbol), Definition::Sum(..));
            if steps.is_empty() && !starts.iter().flatten().any(is_sum) {
                return None;
            }
        } else {
            for input in flow.merges.get(&symbol)? {
                match self.resolve(input.value) {
                    next if next.symbol == symbol && next.scale == 1 => steps.push((next.offset, input.from)),
                    start => starts.push(Some(start)),
                }
            }
            steps.dedup_by_key(|(step, _)| *step);
        }
        starts.dedup();
        Some((starts.first().copied().flatten().filter(|_| starts.len() == 1), steps))
    }

    /// The slot of the frame from which a symbol was loaded.
    fn slot_of(&self, symbol: Symbol) -> Option<Value> {
        let address = match self.meanings.flow.symbols.definition(symbol) {
            Definition::Load(load) => self.meanings.flow.points[load].operands.address?,
            Definition::Entry(Cell::Slot(slot)) => slot,
            _ => return None,
        };
        self.meanings.is_slot(address).then(|| self.resolve(address))
    }

    /// A register that holds a multiple of the symbol, and its value. The analysis does not know which registers a call spoils.
    fn register_with(&self, symbol: Symbol, index: usize) -> Option<(u8, Value)> {
        let (points, graph) = (&self.meanings.flow.points, &self.meanings.function.graph);
        let (instruction, calm) = (self.instruction(index), graph.indices_in(&graph.stretch_around(index)).start);
        let is_used = |number| {
            [instruction.memory_base(), instruction.memory_index()]
                .iter()
                .any(|it| it.is_gpr() && it.number() == number)
        };
        let held = points[index].origins.registers().iter().enumerate().filter(|&(number, &value)| {
            is_used(number)
                || survives_calls(number, self.meanings.function.word() as u32)
                || points[calm].origins.registers()[number] != value
        });
        held.map(|(number, &value)| (number as u8, self.resolve(if number == ESP { points[index].esp } else { value })))
            .find(|(_, value)| value.symbol == symbol && value.scale != 0)
    }

    fn rest(&self, term: Value, constant: i32, index: usize) -> Option<Recipe> {
        let (register, held) = self.register_with(term.symbol, index)?;
        let scale = term.scale.checked_div(held.scale).filter(|scale| scale.wrapping_mul(held.scale) == term.scale)?;
        Some(Recipe::Rest { register, scale, constant: constant.wrapping_sub(held.offset.wrapping_mul(scale)) })
    }

    /// How to get at a value before an instruction, with at most this many loads.
    fn recipe(&self, value: Value, index: usize, loads: u32) -> Option<Recipe> {
        let value = Some(self.resolve(value)).filter(|value| value.scale == 1)?;
        if let Some((register, held)) = self.register_with(value.symbol, index).filter(|(_, held)| held.scale == 1) {
            return Some(Recipe::Chain(register, smallvec![value.above(held)?]));
        }
        let address = self.home_of(value.symbol, index).filter(|_| loads > 0)?;
        let Recipe::Chain(register, mut offsets) = self.recipe(address, index, loads - 1)? else { return None };
        offsets.push(value.offset);
        Some(Recipe::Chain(register, offsets))
    }

    /// A place in memory that still holds the symbol at an instruction.
    fn home_of(&self, symbol: Symbol, index: usize) -> Option<Value> {
        let (flow, graph) = (self.meanings.flow, &self.meanings.function.graph);
        if let Definition::Load(load) = flow.symbols.definition(symbol)
            && load < index
            && graph.stretch_around(index).contains(&self.instruction(load).ip())
            && (load..index).all(|between| flow.points[between].operands.stored.is_none())
        {
            return flow.points[load].operands.address;
        }
        let slot = self.slot_of(symbol).filter(|slot| !flow.escaped.contains(slot))?;
        let stores = self.stores.get(&slot).map_or(&[][..], |stores| stores);
        let is_steady = match *stores {
            [] => is_argument(slot),
            [only] => !is_argument(slot) && graph.loop_around(only).is_none(),
            _ => false,
        };
        is_steady.then_some(slot)
    }
}

impl super::graph::Graph {
    /// The code of the innermost loop around an instruction.
    fn loop_around(&self, index: usize) -> Option<Vec<Range<u64>>> {
        const LARGEST_LOOP: usize = 256;
        let own = self.blocks.partition_point(|block| block.instructions.end <= index);
        let body_of = |head: usize| {
            let mut waiting = self.blocks[head].predecessors.to_vec();
            waiting.retain(|&from| self.is_back_edge(from, head));
            let mut body = FxHashSet::from_iter((!waiting.is_empty()).then_some(head));
            while let Some(block) = waiting.pop().filter(|_| body.len() < LARGEST_LOOP) {
                if body.insert(block) {
                    waiting.extend(&self.blocks[block].predecessors);
                }
            }
            body.contains(&own).then_some(body)
        };
        let before = &self.order[..=self.place_of(index).0];
        let mut body: Vec<_> =
            before.iter().rev().take(LARGEST_LOOP).find_map(|&head| body_of(head))?.into_iter().collect();
        body.sort_unstable();
        let code = |block: usize| {
            self.instructions[self.blocks[block].instructions.start].ip()
                ..self.instructions[self.last_of(block)].next_ip()
        };
        Some(body.into_iter().map(code).collect())
    }
}
