//! Forward dataflow: gives every address and every loaded word of a function a symbolic value.

use iced_x86::Mnemonic;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::Function;
use super::frame::Origins;
use super::hints::{HintCollector, Hints};
use super::routine::Routines;
use super::transfer::{Interpreter, Operands};
use super::value::{Birth, Cell, Definition, ESP, State, Symbol, Symbols, Value, is_argument};
use crate::debuginfo::TypeId;

/// Each level of nested loops takes about one pass.
const MAX_PASSES: usize = 40;

/// What one predecessor brings to a merge.
#[derive(Clone, Copy)]
pub struct Input {
    pub value: Value,
    /// The last instruction of the predecessor.
    pub from: usize,
    pub closes_loop: bool,
}

/// The values before and in one instruction.
#[derive(Clone, Copy)]
pub struct Point {
    pub origins: Origins,
    pub esp: Value,
    pub operands: Operands,
}

pub struct Flow {
    pub symbols: Symbols,
    /// The symbols, each after those that it is made from, apart from loops.
    pub order: Vec<Symbol>,
    pub points: Vec<Point>,
    pub merges: FxHashMap<Symbol, SmallVec<[Input; 2]>>,
    pub hints: Hints,
    /// The type of a scalar parameter that each value is passed to.
    pub passed_as: FxHashMap<Symbol, TypeId>,
    /// The stack addresses that the function takes.
    pub escaped: FxHashSet<Value>,
}

impl Flow {
    /// None if the analysis loses track of the stack.
    pub fn of<'a>(function: &'a Function<'a>, routines: &'a mut Routines) -> Option<Self> {
        let blocks = function.graph.blocks.len();
        let machine = Interpreter::new(function, routines);
        let (before, after) = (vec![None; blocks], vec![None; blocks]);
        let mut solver = Solver { function, machine, before, after, last_run: vec![0; blocks] };
        (0..MAX_PASSES).find(|&pass| !solver.pass(pass))?;
        let merges = solver.merges();
        solver.record(merges)
    }
}

struct Solver<'a> {
    function: &'a Function<'a>,
    machine: Interpreter<'a>,
    /// The state at the start and at the end of each block.
    before: Vec<Option<State>>,
    after: Vec<Option<State>>,
    /// For each block the step, over all passes, at which it was last run.
    last_run: Vec<usize>,
}

/// Whether the jump at `from` leads to `block` only if the register is null. A compiler then uses it for any null pointer.
fn brings_null(function: &Function, from: usize, block: usize, register: usize) -> bool {
    let graph = &function.graph;
    let Some([test, jump]) = from.checked_sub(1).and_then(|test| graph.instructions[test..].first_chunk()) else {
        return false;
    };
    let (start, tested) = (graph.instructions[graph.blocks[block].instructions.start].ip(), test.op0_register());
    let is_equal = match jump.mnemonic() {
        Mnemonic::Je => jump.next_ip() != start,
        Mnemonic::Jne => jump.near_branch_target() != start,
        _ => false,
    };
    is_equal
        && test.mnemonic() == Mnemonic::Test
        && (test.op1_register(), tested.number(), tested.size()) == (tested, register, function.word() as usize)
        && graph.blocks.binary_search_by_key(&from, |block| block.instructions.start).is_err()
}

impl Solver<'_> {
    /// Returns whether anything changed.
    fn pass(&mut self, pass: usize) -> bool {
        let graph = &self.function.graph;
        let mut changed = false;
        let steps = graph.order.len();
        for (step, &block) in (pass * steps..).zip(&graph.order) {
            if pass > 0 && graph.blocks[block].predecessors.iter().all(|from| self.last_run[*from] + steps < step) {
                continue;
            }
            let mut state = self.merge(block);
            if self.before[block].as_ref() != Some(&state) {
                (changed, self.last_run[block]) = (true, step);
                self.before[block] = Some(state.clone());
                for index in graph.blocks[block].instructions.clone() {
                    self.machine.run(index, &mut state);
                }
                self.after[block] = Some(state);
            }
        }
        changed
    }

    /// The state where the function, or code that nothing leads to, begins.
    fn fresh_state(&mut self, block: usize) -> State {
        let is_entry = block == self.function.graph.entry;
        let symbols = &mut self.machine.symbols;
        let registers = std::array::from_fn(|number| {
            let birth = Birth::Register(usize::MAX - block, number);
            match (is_entry, number) {
                (_, 8..) if self.function.word() == 4 => Value::constant(0),
                (true, ESP) => Value::of(Symbol::ARGUMENTS).plus(-self.function.word()),
                (true, _) => symbols.entry(Cell::Register(number)),
                (false, ESP) => symbols.define(birth, Definition::StackBase),
                (false, _) => symbols.define(birth, Definition::Unknown),
            }
        });
        State { registers, slots: Vec::new() }
    }

    /// The predecessors that have run and that do reach the block.
    fn sources(&self, block: usize) -> SmallVec<[usize; 4]> {
        let graph = &self.function.graph;
        let esp = |from: usize| self.after[from].as_ref().map(|state| state.registers[ESP]);
        let mut sources: SmallVec<[usize; 4]> = graph.blocks[block].predecessors.iter().copied().collect();
        sources.retain(|from| esp(*from).is_some());
        // A call that leaves its arguments on the stack, where other paths have none, does not return.
        let all = sources.clone();
        sources.retain(|from| {
            let is_above = |other: &usize| Some(esp(*other)?.above(esp(*from)?)? > 0);
            graph.instructions[graph.last_of(*from)].mnemonic() != Mnemonic::Call
                || !all.iter().any(|other| is_above(other) == Some(true))
        });
        sources
    }

    fn starts_afresh(&self, block: usize) -> bool {
        let graph = &self.function.graph;
        graph.blocks[block].predecessors.iter().all(|from| graph.is_back_edge(*from, block))
    }

    fn merge(&mut self, block: usize) -> State {
        let graph = &self.function.graph;
        let fresh = self.starts_afresh(block).then(|| self.fresh_state(block));
        let sources = self.sources(block);
        let states: SmallVec<[&State; 4]> =
            fresh.iter().chain(sources.iter().flat_map(|it| &self.after[*it])).collect();
        if let [only] = states[..] {
            return only.clone();
        }
        // At the head of a loop a merge stays one, so that the passes come to an end.
        let heads_loop = sources.iter().any(|from| graph.is_back_edge(*from, block));
        let symbols = &mut self.machine.symbols;
        let mut merged = |cell: Cell| {
            let first = states[0].get(cell, symbols)?;
            let mut agree = !heads_loop || symbols.born(Birth::Block(block, cell)).is_none();
            for state in &states[1..] {
                agree &= state.get(cell, symbols)? == first;
            }
            Some(if agree { first } else { symbols.define(Birth::Block(block, cell), Definition::Merge(block, cell)) })
        };
        let mut registers = states[0].registers;
        for (number, value) in registers.iter_mut().enumerate() {
            if heads_loop || states[1..].iter().any(|state| state.registers[number] != *value) {
                *value = merged(Cell::Register(number)).unwrap_or(Value::constant(0));
            }
        }
        let others = states[1..].iter().flat_map(|state| &state.slots).filter(|slot| is_argument(slot.0));
        let mut addresses: Vec<_> = states[0].slots.iter().chain(others).map(|slot| slot.0).collect();
        addresses.sort();
        addresses.dedup();
        State { registers, slots: addresses.into_iter().filter_map(|it| Some((it, merged(Cell::Slot(it))?))).collect() }
    }

    /// Finds the inputs of all merges, and removes those that have only one.
    fn merges(&mut self) -> FxHashMap<Symbol, SmallVec<[Input; 2]>> {
        let mut merges: Vec<_> = self.machine.symbols.all().filter_map(|it| Some((it, self.inputs(it)?))).collect();
        let symbols = &mut self.machine.symbols;
        for _ in 0..MAX_PASSES {
            let count = merges.len();
            merges.retain_mut(|(symbol, inputs)| {
                inputs.iter_mut().for_each(|input| input.value = symbols.resolve(input.value));
                inputs.retain(|input| input.value != Value::of(*symbol));
                let first = inputs.first().map(|it| it.value).filter(|it| it.symbol != *symbol);
                let only = first.filter(|first| inputs.iter().all(|it| it.value == *first));
                only.map(|value| symbols.equate(*symbol, value)).is_none()
            });
            if merges.len() == count {
                break;
            }
        }
        for (symbol, inputs) in &mut merges {
            if let Definition::Merge(block, Cell::Register(register)) = symbols.definition(*symbol) {
                let nulls = inputs.iter_mut().filter(|input| brings_null(self.function, input.from, block, register));
                nulls.for_each(|input| input.value = Value::constant(0));
            }
        }
        merges.into_iter().collect()
    }

    fn inputs(&mut self, symbol: Symbol) -> Option<SmallVec<[Input; 2]>> {
        let Definition::Merge(block, cell) = self.machine.symbols.definition(symbol) else { return None };
        let graph = &self.function.graph;
        let mut inputs = SmallVec::new();
        if self.starts_afresh(block) {
            let value = self.fresh_state(block).get(cell, &mut self.machine.symbols)?;
            inputs.push(Input { value, from: graph.blocks[block].instructions.start, closes_loop: false });
        }
        for source in self.sources(block) {
            let value = self.after[source].as_ref()?.get(cell, &mut self.machine.symbols)?;
            inputs.push(Input { value, from: graph.last_of(source), closes_loop: graph.is_back_edge(source, block) });
        }
        Some(inputs)
    }

    /// Runs each block once more, and keeps what its instructions see.
    fn record(mut self, merges: FxHashMap<Symbol, SmallVec<[Input; 2]>>) -> Option<Flow> {
        let graph = &self.function.graph;
        let mut collector = HintCollector::new(self.function);
        let mut points = Vec::with_capacity(graph.instructions.len());
        for (block, state) in graph.blocks.iter().zip(self.before) {
            let mut state = state?;
            for index in block.instructions.clone() {
                let (origins, esp) = (self.machine.origins(&state, index), state.registers[ESP]);
                collector.before(index, index == block.instructions.start, &origins, &state, &mut self.machine);
                let operands = self.machine.run(index, &mut state);
                let returns_astray = graph.instructions[index].mnemonic() == Mnemonic::Ret
                    && esp.above(Value::of(Symbol::ARGUMENTS)).is_some_and(|offset| offset < -self.function.word());
                if returns_astray && self.machine.guessed_pops && !self.function.routine.prologue.sets_frame_pointer {
                    return None;
                }
                let point = Point { origins, esp, operands };
                collector.after(index, &point, &self.machine.symbols);
                points.push(point);
            }
        }
        let symbols = self.machine.symbols;
        let mut order: Vec<_> = symbols.all().collect();
        order.sort_by_cached_key(|symbol| match symbols.definition(*symbol) {
            Definition::Merge(block, _) => Some((graph.place_of(graph.blocks[block].instructions.start), false)),
            Definition::Load(index)
            | Definition::Call(index)
            | Definition::Sum(index, ..)
            | Definition::Choice(index, ..) => Some((graph.place_of(index), true)),
            _ => None,
        });
        let (hints, passed_as) = collector.finish(&symbols);
        Some(Flow { symbols, order, points, merges, hints, passed_as, escaped: self.machine.escaped })
    }
}
