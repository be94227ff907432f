//! A small byte-wise memory on which programs run under one choice of structures (figure 1).

use std::fmt;

use super::{Address, BitAddress, HiddenBit, Structure, Undefined, Value};

/// One step of a program. A type is an index into the choice of structures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants explain their fields")]
pub enum Step {
    /// A typed write.
    Write { ty: usize, at: Address, value: Value },
    /// A typed read.
    Read { ty: usize, at: Address },
    /// An untyped write of `len` equal bytes.
    Fill { at: Address, len: u32, byte: u8 },
    /// An untyped copy, as by `memmove`.
    Copy { from: Address, to: Address, len: u32 },
}

/// Type 0 is shown as T, and the others as U1, U2 and so on.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |ty| if ty == 0 { "T".to_owned() } else { format!("U{ty}") };
        match *self {
            Self::Write { ty, at, value } => write!(f, "write {} {value} at {at}", name(ty)),
            Self::Read { ty, at } => write!(f, "read {} at {at}", name(ty)),
            Self::Fill { at, len, byte } => write!(f, "fill {at}..{} with {byte:#04x}", at.wrapping_add(len)),
            Self::Copy { from, to, len } => write!(f, "copy {from}..{} to {to}", from.wrapping_add(len)),
        }
    }
}

/// Bytes that a program uses, followed by free ones. Addresses wrap, so each byte has virtual aliases.
#[derive(Clone, Debug)]
pub struct Memory<'a> {
    bytes: Vec<u8>,
    choice: &'a [Structure],
    hidden: HiddenBit,
}

impl<'a> Memory<'a> {
    /// A memory that starts out as `contents`, of which the program uses the first `used` bytes.
    ///
    /// # Panics
    ///
    /// If `contents` is empty.
    pub fn new(contents: Vec<u8>, used: u32, choice: &'a [Structure]) -> Self {
        assert!(!contents.is_empty(), "a memory needs at least one byte");
        let free = BitAddress::first_of(used)..BitAddress(8 * contents.len() as u64);
        Self { bytes: contents, choice, hidden: HiddenBit::new(free) }
    }

    /// The bytes as they are now.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Runs one step, and returns the value if it is a read. An error means that the semantics is stuck.
    ///
    /// # Panics
    ///
    /// If the step names a type that the choice lacks.
    pub fn run(&mut self, step: Step) -> Result<Option<Value>, Undefined> {
        match step {
            Step::Write { ty, at, value } => {
                let structure = self.choice[ty].as_ref();
                let written = structure.to_byte(value, at);
                self.store(at, &written.bytes);
                if let Some(place) = self.hidden.locate(ty, structure, at)? {
                    let (byte, mask) = Self::split(place);
                    self.bytes[byte] = self.bytes[byte] & !mask | if written.bit { mask } else { 0 };
                }
            }
            Step::Read { ty, at } => {
                let structure = self.choice[ty].as_ref();
                let place = self.hidden.locate(ty, structure, at)?.map(Self::split);
                let bit = place.is_some_and(|(byte, mask)| self.bytes[byte] & mask != 0);
                return structure.from_byte(&self.load(at, structure.size()), at, bit).map(Some);
            }
            Step::Fill { at, len, byte } => self.store(at, &vec![byte; len as usize]),
            Step::Copy { from, to, len } => self.store(to, &self.load(from, len as usize)),
        }
        Ok(None)
    }

    /// Whether the semantics gets stuck somewhere in a program.
    pub fn gets_stuck(mut self, program: &[Step]) -> bool {
        program.iter().any(|&step| self.run(step).is_err())
    }

    fn split(bit: BitAddress) -> (usize, u8) {
        ((bit.0 / 8) as usize, 1 << (bit.0 % 8))
    }

    fn load(&self, at: Address, len: usize) -> Vec<u8> {
        (at as usize..).take(len).map(|address| self.bytes[address % self.bytes.len()]).collect()
    }

    fn store(&mut self, at: Address, bytes: &[u8]) {
        let len = self.bytes.len();
        for (address, &byte) in (at as usize..).zip(bytes) {
            self.bytes[address % len] = byte;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::semantics::structures::{LittleEndian, Marked};

    const USED: u32 = 4;
    const LEN: u32 = 6;

    fn protecting(value: Value, address: Address, place: u64) -> Structure {
        Arc::new(Marked::in_protected_bit(Arc::new(LittleEndian::new(1)), address, value, BitAddress(place)))
    }

    fn memory(choice: &[Structure]) -> Memory<'_> {
        Memory::new(vec![0; LEN as usize], USED, choice)
    }

    fn write(value: Value) -> Step {
        Step::Write { ty: 0, at: 0, value }
    }

    const READ: Step = Step::Read { ty: 0, at: 0 };

    #[test]
    fn a_free_place_is_used_as_it_is() {
        let choice = [protecting(7, 0, 8 * 5 + 3)];
        let mut memory = memory(&choice);
        memory.run(write(7)).unwrap();
        assert_eq!(memory.bytes(), [7, 0, 0, 0, 0, 1 << 3]);
        memory.run(write(8)).unwrap();
        assert_eq!(memory.bytes(), [8, 0, 0, 0, 0, 0]);
    }

    #[test]
    fn a_place_in_use_is_swapped_with_the_first_free_bit() {
        let choice = [protecting(7, 0, 8 + 3)];
        let mut memory = memory(&choice);
        memory.run(write(7)).unwrap();
        assert_eq!(memory.bytes(), [7, 0, 0, 0, 1, 0]);
        memory.run(Step::Fill { at: 1, len: 1, byte: 0 }).unwrap();
        assert_eq!(memory.run(READ), Ok(Some(7)));
    }

    #[test]
    fn no_untyped_write_to_used_memory_sets_the_bit_right() {
        for place in 0..u64::from(8 * LEN) {
            for byte in 0..=u8::MAX {
                let forgery = [Step::Fill { at: 1, len: USED - 1, byte }, Step::Fill { at: 0, len: 1, byte: 7 }];
                assert!(memory(&[protecting(7, 0, place)]).gets_stuck(&[write(8), forgery[0], forgery[1], READ]));
            }
        }
    }

    #[test]
    fn only_overwriting_all_memory_escapes_every_place() {
        let caught = |len| {
            let program = [write(8), Step::Fill { at: 0, len, byte: 0xff }, READ];
            (0..u64::from(8 * LEN)).any(|place| memory(&[protecting(0xff, 0, place)]).gets_stuck(&program))
        };
        assert!(caught(LEN - 1));
        assert!(!caught(LEN));
    }

    #[test]
    fn a_program_has_one_bit() {
        let choice = [protecting(7, 0, 0), protecting(7, 1, 1)];
        let mut memory = memory(&choice);
        assert_eq!(memory.run(write(7)), Ok(None));
        let error = memory.run(Step::Write { ty: 1, at: 1, value: 7 }).unwrap_err();
        assert_eq!(error.to_string(), "the one protected bit belongs to an object at 0x0");
    }

    #[test]
    fn the_bit_needs_a_free_place() {
        assert!(Memory::new(vec![0; 2], 2, &[protecting(7, 0, 8)]).gets_stuck(&[write(7)]));
    }
}
