//! Definition 2, tried out: each modification of a class is followed by a read, and some member must get stuck.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::{LEN, Model, USED, objects_of};
use crate::semantics::{Address, Class, Memory, Step, Structure};

/// The type that is read.
pub(super) const T: usize = 0;
const SAME_SIZE: usize = 1;
const WIDER: usize = 2;

/// A class of memory modifications. Class 5 is split into the parts that tell the variants apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Modification {
    /// Class 1: nothing has written the object.
    Unspecified,
    /// Class 2: some of the object is filled with a constant.
    Constant,
    /// Class 3: a value of another type takes the object's place.
    OtherType,
    /// Class 4: part of a wider value covers the object.
    Pieces,
    /// Class 5: an object is copied to another address.
    Copy,
    /// Class 5: an object is read through a second virtual address.
    Alias,
    /// Class 5: an object's old bytes return to their address.
    Restore,
}

impl Modification {
    /// All of them, from the easiest to detect to the hardest.
    pub const ALL: &[Self] =
        &[Self::Unspecified, Self::Constant, Self::OtherType, Self::Pieces, Self::Copy, Self::Alias, Self::Restore];

    /// The class that the modification belongs to.
    pub fn class(self) -> Class {
        match self {
            Self::Unspecified => Class::Unspecified,
            Self::Constant => Class::Constant,
            Self::OtherType => Class::OtherType,
            Self::Pieces => Class::Pieces,
            Self::Copy | Self::Alias | Self::Restore => Class::BitwiseCopy,
        }
    }
}

impl fmt::Display for Modification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self {
            Self::Unspecified => "unspecified memory",
            Self::Constant => "constant bytes",
            Self::OtherType => "another type",
            Self::Pieces => "pieces",
            Self::Copy => "copy to another address",
            Self::Alias => "virtual alias",
            Self::Restore => "restore to the same address",
        };
        f.pad(&format!("{}, {what}", self.class()))
    }
}

/// A program with a type error that ends normally under every member.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counterexample {
    /// Its last step is the incorrectly typed read.
    pub program: Vec<Step>,
}

impl fmt::Display for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.program.iter().map(Step::to_string).collect::<Vec<_>>().join("; "))
    }
}

impl Model {
    /// Nothing if the family is type sensitive with respect to a class, and otherwise a modification that it misses.
    pub fn miss(&self, modification: Modification) -> Option<Counterexample> {
        let objects = self.objects();
        objects.iter().find_map(|object| {
            let programs = self.programs(modification, object, &objects);
            let undetected = programs.into_iter().find(|program| !self.detects(object, program, modification));
            undetected.map(|program| Counterexample { program })
        })
    }

    /// Every program that modifies `object` in the given way and then reads it.
    fn programs(&self, modification: Modification, object: &Range<Address>, all: &[Range<Address>]) -> Vec<Vec<Step>> {
        let (at, len) = (object.start, object.end - object.start);
        let write = |at, value| Step::Write { ty: T, at, value };
        let copy = |from, to| Step::Copy { from, to, len };
        let read = Step::Read { ty: T, at };
        let elsewhere =
            all.iter().filter(|other| other.len() == object.len() && (other.end <= at || other.start >= object.end));
        let foreign = |ty: usize| self.others[ty - 1].values().iter().collect::<Vec<_>>();

        let mut programs = Vec::new();
        for &old in &self.values {
            let mut add = |steps: &[Step]| programs.push([&[write(at, old)], steps, &[read]].concat());
            match modification {
                Modification::Unspecified => return vec![vec![read]],
                Modification::Alias => programs.push(vec![write(at, old), Step::Read { ty: T, at: at + LEN }]),
                Modification::Constant => {
                    for (at, len) in object.clone().flat_map(|at| (1..=object.end - at).map(move |len| (at, len))) {
                        (0..=u8::MAX).for_each(|byte| add(&[Step::Fill { at, len, byte }]));
                    }
                }
                Modification::OtherType => {
                    foreign(SAME_SIZE).into_iter().for_each(|value| add(&[Step::Write { ty: SAME_SIZE, at, value }]));
                }
                Modification::Pieces => {
                    let size = self.others[WIDER - 1].size() as Address;
                    for at in (0..=at).filter(|start| (object.end..=USED).contains(&(start + size))) {
                        foreign(WIDER).into_iter().for_each(|value| add(&[Step::Write { ty: WIDER, at, value }]));
                    }
                }
                Modification::Copy => {
                    for source in elsewhere.clone() {
                        self.values.iter().for_each(|&v| add(&[write(source.start, v), copy(source.start, at)]));
                    }
                }
                // Restoring an equal value leaves the memory provably unchanged, which is no error (section 4.3.1).
                Modification::Restore => {
                    let buffer = if at >= len { 0 } else { object.end };
                    for &new in self.values.iter().filter(|&&new| new != old && buffer + len <= USED) {
                        add(&[copy(at, buffer), write(at, new), copy(buffer, at)]);
                    }
                }
            }
        }
        programs
    }

    /// Whether a member that can hold `object` gets stuck on the program, for some initial contents of the memory.
    pub(super) fn detects(&self, object: &Range<Address>, program: &[Step], modification: Modification) -> bool {
        let program: Vec<_> = program.iter().map(|&step| self.translated(step)).collect();
        // Any other program overwrites all that it reads.
        let contents = if modification == Modification::Unspecified { 0..=u16::MAX } else { 0..=0 };
        let contents = contents.take(1 << (8 * object.len()));
        let fits = |member: &&Structure| objects_of(member.as_ref()).any(|each| each == *object);
        self.family.members().iter().filter(fits).any(|member| {
            let choice = [member, &self.others[0], &self.others[1]].map(Arc::clone);
            contents.clone().any(|pattern| {
                let mut bytes = pattern.to_le_bytes().repeat(LEN as usize / 2);
                bytes.rotate_right(object.start as usize);
                Memory::new(bytes, USED, &choice).gets_stuck(&program)
            })
        })
    }

    fn translated(&self, step: Step) -> Step {
        match step {
            Step::Read { ty, at } if self.physical => Step::Read { ty, at: at % LEN },
            _ => step,
        }
    }
}
