//! DWARF location expressions, reduced to the few shapes that the typing can use.

use std::ops::Range;

use gimli::{Operation, Reader, constants as dw};

use super::elf::Bytes;
use super::tree::{Entry, non_empty};

/// The most entries that are read from one location list.
const MAX_LIST: usize = 1 << 14;
/// The processor's number for each general register of x86-64's DWARF. That of i386 has the processor's own.
const WIDE_REGISTERS: [u8; 16] = [0, 2, 1, 3, 6, 7, 5, 4, 8, 9, 10, 11, 12, 13, 14, 15];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Zero,
    Register(u8),
    /// What the register held when the function was entered.
    EntryRegister(u8),
    FrameBase,
    /// The canonical frame address: `esp` before the call, where the first argument lies.
    Cfa,
    /// The start of the block of thread-local variables.
    ThreadLocals,
}

/// `origin + offset`, or `*(origin + offset) + after_load`. Of an address it has only the lower 32 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expression {
    pub origin: Origin,
    pub offset: i32,
    pub after_load: Option<i32>,
}

impl Expression {
    fn new(origin: Origin, offset: i64) -> Self {
        Self { origin, offset: offset as i32, after_load: None }
    }

    fn constant(self) -> Option<i32> {
        (self.origin == Origin::Zero && self.after_load.is_none()).then_some(self.offset)
    }

    fn plus(mut self, amount: i32) -> Self {
        let last = self.after_load.as_mut().unwrap_or(&mut self.offset);
        *last = last.wrapping_add(amount);
        self
    }

    /// The word that lies at this address.
    pub fn loaded(self) -> Option<Self> {
        self.after_load.is_none().then_some(Self { after_load: Some(0), ..self })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    /// The variable's value is this.
    Value(Expression),
    /// The variable lies in memory at this address.
    Memory(Expression),
}

/// Where a variable, or a piece of it, is while some code runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    /// None if it holds throughout the variable's scope.
    pub code: Option<Range<u64>>,
    /// The piece's bytes within the variable; none for the whole.
    pub piece: Option<Range<u32>>,
    pub location: Location,
}

impl Placement {
    pub fn holds_at(&self, address: u64) -> bool {
        self.code.as_ref().is_none_or(|code| code.contains(&address))
    }
}

/// Reads a location attribute, leaving out what has no simple shape. With an address `at`, only the first placements
/// of a list are read, and those that hold there.
pub fn placements(entry: &Entry, name: gimli::DwAt, at: Option<u64>) -> Vec<Placement> {
    let mut found = Vec::new();
    let Some(attribute) = entry.attribute(name) else { return found };
    if let Some(expression) = attribute.exprloc_value() {
        read_pieces(entry, expression.0, None, &mut found);
    } else if let Some(mut list) = entry.unit.part.locations(&entry.unit.raw, attribute.value()) {
        for item in std::iter::from_fn(|| list.next().ok()?).take(MAX_LIST) {
            if let Some(code) =
                non_empty(item.range).filter(|code| found.is_empty() || at.is_none_or(|at| code.contains(&at)))
            {
                read_pieces(entry, item.data.0, Some(code), &mut found);
            }
        }
    }
    found
}

/// The origin and the offset of a variable that has one place for good.
pub fn fixed_address(entry: &Entry) -> Option<(Origin, u64)> {
    let mut code = entry.attribute(dw::DW_AT_location)?.exprloc_value()?.0;
    let start = match Operation::parse(&mut code, entry.unit.raw.header.encoding()).ok()? {
        Operation::Address { address } => address,
        Operation::AddressIndex { index } => entry.unit_ref().address(index).ok()?,
        Operation::FrameOffset { .. } | Operation::Register { .. } | Operation::RegisterOffset { .. } => return None,
        _ => 0,
    };
    match placements(entry, dw::DW_AT_location, None)[..] {
        [
            Placement {
                piece: None, location: Location::Memory(Expression { origin, offset, after_load: None }), ..
            },
        ] => Some((origin, start & !u64::from(u32::MAX) | u64::from(offset as u32))),
        _ => None,
    }
}

/// A member's offset; none for a virtual base, whose place depends on the object.
pub fn member_offset(member: &Entry) -> Option<u32> {
    let Some(attribute) = member.attribute(dw::DW_AT_data_member_location) else { return Some(0) };
    let Some(gimli::Expression(mut code)) = attribute.exprloc_value() else {
        return member.number(dw::DW_AT_data_member_location);
    };
    match Operation::parse(&mut code, member.unit.raw.header.encoding()) {
        Ok(Operation::PlusConstant { value }) if code.is_empty() => u32::try_from(value).ok(),
        _ => None,
    }
}

fn read_pieces(entry: &Entry, mut bytes: Bytes, code: Option<Range<u64>>, found: &mut Vec<Placement>) {
    let mut machine = Some(Machine::default());
    let mut start = 0u32;
    while !bytes.is_empty() {
        let Ok(operation) = Operation::parse(&mut bytes, entry.unit.raw.header.encoding()) else { return };
        if let Operation::Piece { size_in_bits, bit_offset } = operation {
            if bit_offset.is_some() || size_in_bits % 8 != 0 {
                return;
            }
            let end = start.saturating_add((size_in_bits / 8) as u32);
            let location = machine.replace(Machine::default()).and_then(Machine::result);
            found.extend(location.map(|location| Placement { code: code.clone(), piece: Some(start..end), location }));
            start = end;
        } else {
            machine = machine.and_then(|machine| machine.run(entry, operation));
        }
    }
    found.extend(machine.and_then(Machine::result).map(|location| Placement { code, piece: None, location }));
}

/// DWARF's stack machine, on expressions in place of numbers.
#[derive(Default)]
struct Machine {
    stack: smallvec::SmallVec<[Expression; 2]>,
    is_value: bool,
}

impl Machine {
    fn run(mut self, entry: &Entry, operation: Operation<Bytes>) -> Option<Self> {
        let word = entry.unit.word();
        let general = |register: gimli::Register| match word {
            8 => WIDE_REGISTERS.get(usize::from(register.0)).copied(),
            _ => (register.0 < 8).then_some(register.0 as u8),
        };
        let constant = |value: u64| Expression::new(Origin::Zero, value as i64);
        let result = match operation {
            Operation::Register { register } => {
                self.is_value = true;
                Expression::new(Origin::Register(general(register)?), 0)
            }
            Operation::StackValue => {
                self.is_value = true;
                self.stack.pop()?
            }
            Operation::RegisterOffset { register, offset, .. } => {
                Expression::new(Origin::Register(general(register)?), offset)
            }
            Operation::FrameOffset { offset } => Expression::new(Origin::FrameBase, offset),
            Operation::TLS => Expression::new(Origin::ThreadLocals, self.stack.pop()?.constant()?.into()),
            Operation::CallFrameCFA => Expression::new(Origin::Cfa, 0),
            Operation::Address { address: value } | Operation::UnsignedConstant { value } => constant(value),
            Operation::SignedConstant { value } => constant(value as u64),
            Operation::AddressIndex { index } => constant(entry.unit_ref().address(index).ok()?),
            Operation::EntryValue { mut expression } => {
                match Operation::parse(&mut expression, entry.unit.raw.header.encoding()).ok()? {
                    Operation::Register { register } => Expression::new(Origin::EntryRegister(general(register)?), 0),
                    _ => return None,
                }
            }
            Operation::Deref { size, space: false, .. } if u32::from(size) == word => self.stack.pop()?.loaded()?,
            Operation::PlusConstant { value } => self.stack.pop()?.plus(value as i32),
            Operation::Plus | Operation::Minus => {
                let amount = self.stack.pop()?.constant()?;
                self.stack.pop()?.plus(if operation == Operation::Plus { amount } else { amount.wrapping_neg() })
            }
            _ => return None,
        };
        self.stack.push(result);
        Some(self)
    }

    fn result(self) -> Option<Location> {
        let [expression] = self.stack[..] else { return None };
        Some(if self.is_value { Location::Value(expression) } else { Location::Memory(expression) })
    }
}
