//! What a value may be: a pointer into objects of known types, and a number.

use smallvec::SmallVec;

use super::offset::Offset;
use super::value::Symbol;
use crate::debuginfo::TypeId;

/// A smaller constant is a number, even if a global lies there.
pub const LOWEST_ADDRESS: u32 = 0x4000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    Object(TypeId),
    Stack(Symbol),
}

/// One reading of a value as a pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

    pub fn at(&self, offset: Offset) -> Self {
        Self { offset, ..*self }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Meaning {
    /// All of them hold at once, as when a pointer is also kept in a variable of another type.
    pub pointers: SmallVec<[Pointer; 2]>,
    /// The value as a number, which covers the addresses of globals.
    pub number: Offset,
}

impl Clone for Meaning {
    /// The derived one would copy the pointers one by one.
    fn clone(&self) -> Self {
        Self { pointers: SmallVec::from_slice(&self.pointers), number: self.number }
    }
}

impl Meaning {
    pub fn number(number: Offset) -> Self {
        Self { pointers: SmallVec::new(), number }
    }

    pub fn unknown() -> Self {
        Self::number(Offset::multiple_of(1))
    }

    pub fn pointing(pointers: impl IntoIterator<Item = Pointer>) -> Self {
        let mut meaning = Self::unknown();
        pointers.into_iter().for_each(|pointer| meaning.add(pointer));
        meaning
    }

    pub fn add(&mut self, pointer: Pointer) {
        match self.pointers.iter_mut().find(|it| it.base == pointer.base && it.offset == pointer.offset) {
            Some(known) => {
                known.is_weak &= pointer.is_weak;
                known.may_roam |= pointer.may_roam;
            }
            None => self.pointers.push(pointer),
        }
    }

    pub fn is_on_stack(&self) -> bool {
        self.pointers.iter().any(|it| matches!(it.base, Base::Stack(_)))
    }

    pub fn is_null(&self) -> bool {
        self.pointers.is_empty() && self.number == Offset::fixed(0)
    }
}
