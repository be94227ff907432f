//! Symbolic values: what a register or a stack slot holds, in terms of where the value came from.
//!
//! Values are taken modulo 2³², in 64-bit code too. Sums and products keep their meaning, an extension from 32 bits
//! changes nothing, and the lower half of an address is enough to find its global.

use rustc_hash::{FxBuildHasher, FxHashMap};

pub const EAX: usize = 0;
pub const ECX: usize = 1;
pub const EDX: usize = 2;
pub const ESP: usize = 4;
pub const EBP: usize = 5;
pub const ESI: usize = 6;
pub const EDI: usize = 7;
pub const REGISTERS: usize = 16;
/// Each block has a copy of the slots, so only this many are tracked at a time.
const MAX_SLOTS: usize = 256;

/// A value that the analysis cannot compute, such as the result of one load.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Symbol(pub u32);

impl Symbol {
    /// Stands in constants.
    pub const NONE: Self = Self(0);
    /// The address of the function's first argument.
    pub const ARGUMENTS: Self = Self(1);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// `symbol * scale + offset`, wrapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value {
    pub symbol: Symbol,
    pub scale: i32,
    pub offset: i32,
}

impl Value {
    pub fn constant(offset: i32) -> Self {
        Self { symbol: Symbol::NONE, scale: 0, offset }
    }

    pub fn of(symbol: Symbol) -> Self {
        Self { symbol, scale: 1, offset: 0 }
    }

    pub fn as_constant(self) -> Option<i32> {
        (self.scale == 0).then_some(self.offset)
    }

    pub fn plus(self, amount: i32) -> Self {
        Self { offset: self.offset.wrapping_add(amount), ..self }
    }

    pub fn times(self, factor: i32) -> Self {
        Self { scale: self.scale.wrapping_mul(factor), offset: self.offset.wrapping_mul(factor), ..self }.tidy()
    }

    /// The sum, if it has at most one symbol.
    pub fn try_add(self, other: Self) -> Option<Self> {
        let symbol = self.symbol.max(other.symbol);
        (self.symbol == other.symbol || self.symbol.min(other.symbol) == Symbol::NONE)
            .then(|| Self { symbol, scale: self.scale.wrapping_add(other.scale), ..self.plus(other.offset) }.tidy())
    }

    /// How far it lies above `base`, if that is a constant.
    pub fn above(self, base: Self) -> Option<i32> {
        (self.symbol == base.symbol && self.scale == base.scale).then(|| self.offset.wrapping_sub(base.offset))
    }

    fn tidy(self) -> Self {
        if self.scale == 0 { Self::constant(self.offset) } else { self }
    }
}

/// A place that holds a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cell {
    Register(usize),
    /// The word at this stack address.
    Slot(Value),
}

/// Where a symbol is born. Each pass over the function gives one birthplace the same symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Birth {
    /// On entry to the function.
    Entry(Cell),
    /// At the start of a block.
    Block(usize, Cell),
    /// An instruction's address operand.
    Address(usize),
    /// What an instruction loads.
    Load(usize),
    /// What an instruction computes.
    Result(usize),
    /// What an instruction leaves in a register, as a side effect.
    Register(usize, usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Definition {
    Unknown,
    /// A place on the stack that slots are counted from: the arguments, or `esp` after it moved by an unknown amount.
    StackBase,
    Entry(Cell),
    /// The word that this instruction loads.
    Load(usize),
    /// What this call returns.
    Call(usize),
    /// The sum of two values at an instruction. Their offsets are outside the symbol.
    Sum(usize, Value, Value),
    /// One of two values, which a `cmov` picks.
    Choice(usize, Value, Value),
    /// The result of an `and` with this constant.
    Masked(Value, i32),
    /// Whichever value the predecessors of the block leave in the cell.
    Merge(usize, Cell),
    /// A merge that turned out to have only this input.
    Same(Value),
}

pub struct Symbols {
    definitions: Vec<Definition>,
    births: FxHashMap<Birth, Symbol>,
}

impl Symbols {
    pub fn with_capacity(count: usize) -> Self {
        let mut definitions = Vec::with_capacity(count);
        definitions.extend([Definition::Unknown, Definition::StackBase]);
        Self { definitions, births: FxHashMap::with_capacity_and_hasher(count, FxBuildHasher) }
    }

    pub fn define(&mut self, birth: Birth, definition: Definition) -> Value {
        let symbol = *self.births.entry(birth).or_insert(Symbol(self.definitions.len() as u32));
        match self.definitions.get_mut(symbol.index()) {
            // A merge is found to be trivial only once the passes are over.
            Some(Definition::Same(_)) => {}
            Some(old) => *old = definition,
            None => self.definitions.push(definition),
        }
        Value::of(symbol)
    }

    pub fn born(&self, birth: Birth) -> Option<Symbol> {
        self.births.get(&birth).copied()
    }

    /// The value that a cell had on entry.
    pub fn entry(&mut self, cell: Cell) -> Value {
        self.define(Birth::Entry(cell), Definition::Entry(cell))
    }

    pub fn definition(&self, symbol: Symbol) -> Definition {
        self.definitions[symbol.index()]
    }

    pub fn all(&self) -> impl Iterator<Item = Symbol> + use<> {
        (0..self.definitions.len() as u32).map(Symbol)
    }

    /// `value` must not itself resolve to `symbol`.
    pub fn equate(&mut self, symbol: Symbol, value: Value) {
        self.definitions[symbol.index()] = Definition::Same(value);
    }

    /// The same value without trivial merges.
    pub fn resolve(&self, mut value: Value) -> Value {
        while let Definition::Same(inner) = self.definition(value.symbol) {
            value = inner.times(value.scale).plus(value.offset);
        }
        value
    }

    /// Whether the value is a fixed distance from a place on the stack.
    pub fn is_on_stack(&self, value: Value) -> bool {
        value.scale == 1
            && matches!(
                self.definition(value.symbol),
                Definition::StackBase | Definition::Merge(_, Cell::Register(ESP))
            )
    }

    pub fn sum(&mut self, birth: Birth, instruction: usize, a: Value, b: Value) -> Value {
        if let Some(sum) = a.try_add(b) {
            return sum;
        }
        let offset = a.offset.wrapping_add(b.offset);
        let (a, b) = (Value { offset: 0, ..a }, Value { offset: 0, ..b });
        // `base + 8 * i + 4 * i` has a stride of 12.
        let regroup = |outer: Value, extra: Value| match self.definition(outer.symbol) {
            Definition::Sum(_, x, y) if y.symbol == extra.symbol => {
                Some((x.times(outer.scale), y.times(outer.scale).try_add(extra)?))
            }
            Definition::Sum(_, x, y) if x.symbol == extra.symbol => {
                Some((x.times(outer.scale).try_add(extra)?, y.times(outer.scale)))
            }
            _ => None,
        };
        let (a, b) = regroup(a, b).or_else(|| regroup(b, a)).unwrap_or((a, b));
        a.try_add(b).unwrap_or_else(|| self.define(birth, Definition::Sum(instruction, a, b))).plus(offset)
    }
}

/// The values of the registers and of the stack slots that are tracked.
#[derive(Clone, PartialEq, Eq)]
pub struct State {
    pub registers: [Value; REGISTERS],
    /// By address.
    pub slots: Vec<(Value, Value)>,
}

impl State {
    pub fn slot(&self, address: Value) -> Option<Value> {
        self.slots.binary_search_by_key(&address, |slot| slot.0).ok().map(|index| self.slots[index].1)
    }

    /// An argument that the function has not overwritten holds what it held on entry.
    #[inline]
    pub fn get(&self, cell: Cell, symbols: &mut Symbols) -> Option<Value> {
        match cell {
            Cell::Register(number) => Some(self.registers[number]),
            Cell::Slot(address) => self.slot(address).or_else(|| is_argument(address).then(|| symbols.entry(cell))),
        }
    }

    pub fn set_slot(&mut self, address: Value, value: Value, word: i32) {
        self.forget(address, word, word);
        let index = self.slots.partition_point(|slot| slot.0 < address);
        if self.slots.len() < MAX_SLOTS {
            self.slots.insert(index, (address, value));
        }
    }

    /// Drops the slots that overlap these bytes.
    pub fn forget(&mut self, address: Value, size: i32, word: i32) {
        self.slots.retain(|slot| slot.0.above(address).is_none_or(|distance| distance <= -word || distance >= size));
    }
}

pub fn is_argument(address: Value) -> bool {
    address.above(Value::of(Symbol::ARGUMENTS)).is_some_and(|offset| offset >= 0)
}
