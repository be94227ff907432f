//! Symbols and DWARF, turned into types, variables, lines and frames.

use std::ops::Range;
use std::sync::Arc;

use crate::address::{Phys, Virt};

/// A type without its typedefs and qualifiers. Equal types of all units and files share one id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TypeId(u32);

/// One ELF file of a [`Program`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(u16);

/// An instruction's address, with the file whose code was found there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pc {
    pub address: Virt,
    pub file: Option<FileId>,
}

/// Reads guest memory through paging; false if it is not there.
pub type ReadMemory<'a> = &'a dyn Fn(Virt, &mut [u8]) -> bool;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ScalarKind {
    /// A one-byte integer of any sign.
    Char,
    Bool,
    Integer,
    Enum,
    Float,
    /// A pointer or a reference, to data or code.
    Pointer,
}

/// A scalar within an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leaf {
    /// Where its first byte lies in the object.
    pub offset: u32,
    pub size: u32,
    pub ty: TypeId,
    /// The class that holds it directly, if that class must not be copied bitwise.
    pub bound: Option<TypeId>,
    /// The bytes are shared by bit-fields.
    pub bit_field: bool,
    /// It lies within a declared union.
    pub in_union: bool,
}

/// A function and a place in its source.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SourceFrame {
    /// Demangled and qualified, without parameters: `list<TCB>::push_back`.
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub column: Option<u32>,
}

/// A function or an object with static storage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Symbol {
    pub name: String,
    pub file: FileId,
    pub address: Virt,
    pub size: u32,
    pub ty: Option<TypeId>,
    pub is_function: bool,
}

/// The ELF files that describe the code of one guest.
#[derive(Default)]
pub struct Program {}

impl Program {
    /// Adds an ELF file. Damaged DWARF costs only the affected units, with a warning.
    pub fn add(&mut self, name: &str, elf: Arc<[u8]>) -> Result<FileId, String> {
        todo!()
    }

    /// Treats the scalars that this structure holds directly as bound. Call it before any query.
    pub fn declare_bound(&mut self, ty: TypeId) {
        todo!()
    }

    /// Whether any file has DWARF types.
    pub fn has_types(&self) -> bool {
        todo!()
    }

    /// Finds the file whose code matches guest memory around `address`.
    pub fn pc(&self, address: Virt, memory: ReadMemory) -> Pc {
        todo!()
    }

    /// The frames at `pc`, inlined ones first. Without DWARF, one frame from the symbol table.
    pub fn frames(&self, pc: Pc) -> Vec<SourceFrame> {
        todo!()
    }

    /// One step up the stack by call-frame information: the caller's return address and registers.
    pub fn unwind(&self, pc: Pc, regs: &[Option<u32>; 8], memory: ReadMemory) -> Option<(Virt, [Option<u32>; 8])> {
        todo!()
    }

    /// All functions and objects of this name, plain, qualified or mangled; clones such as `f.part.0` aside.
    pub fn symbols_named(&self, name: &str) -> Vec<Symbol> {
        todo!()
    }

    pub fn symbols(&self) -> Vec<Symbol> {
        todo!()
    }

    /// The function or static object that covers `address`.
    pub fn symbol_at(&self, address: Virt) -> Option<Symbol> {
        todo!()
    }

    /// The initialised objects of a file, with the physical address that its program headers give them.
    pub fn initialised_globals(&self, file: FileId) -> Vec<(Symbol, Phys)> {
        todo!()
    }

    /// Looks up `struct proc`, `proc`, `list<TCB>`, `unsigned int` or a typedef's name.
    pub fn type_named(&self, name: &str) -> Option<TypeId> {
        todo!()
    }

    /// All names that `type_named` knows.
    pub fn type_names(&self) -> Vec<String> {
        todo!()
    }

    /// The type as a programmer would write it: `TCB *`.
    pub fn type_name(&self, ty: TypeId) -> String {
        todo!()
    }

    pub fn size_of(&self, ty: TypeId) -> u32 {
        todo!()
    }

    pub fn scalar_kind(&self, ty: TypeId) -> Option<ScalarKind> {
        todo!()
    }

    /// Whether one pointer type is `void *` or `char *`, or the two are related by base class or first member.
    pub fn pointers_related(&self, a: TypeId, b: TypeId) -> bool {
        todo!()
    }

    pub fn enumerators(&self, ty: TypeId) -> Vec<(String, i64)> {
        todo!()
    }

    /// The scalars of `ty` that overlap `range`, by offset. Members of a union overlap each other.
    pub fn leaves(&self, ty: TypeId, range: Range<u32>) -> Vec<Leaf> {
        todo!()
    }

    /// The way from an object of `ty` to the scalar at `offset`: `[2].next`, or empty for a scalar.
    pub fn path_in(&self, ty: TypeId, offset: u32) -> String {
        todo!()
    }
}
