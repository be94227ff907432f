//! Recognises the functions that write bytes on their callers' behalf.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::address::Virt;
use crate::debuginfo::{Pc, Program};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routine {
    /// It moves bytes, whatever types its source gives them.
    Copy,
    Fill,
    /// It stores characters. Only the blame goes to its caller.
    Text,
}

/// The names that the C library, and the compiler with it, give to such functions.
fn standard(name: &str) -> Option<Routine> {
    match name.trim_start_matches('_') {
        "memcpy" | "memmove" | "mempcpy" | "bcopy" => Some(Routine::Copy),
        "memset" | "bzero" => Some(Routine::Fill),
        "strcpy" | "strncpy" | "strlcpy" | "stpcpy" | "strcat" | "strncat" | "strlcat" => Some(Routine::Text),
        _ => None,
    }
}

pub struct Routines {
    program: Rc<Program>,
    declared: Vec<String>,
    /// By instruction: the routine that holds it, and that routine's entry.
    known: FxHashMap<Pc, Option<(Routine, Virt)>>,
}

impl Routines {
    pub fn new(program: Rc<Program>, declared: Vec<String>) -> Self {
        Self { program, declared, known: FxHashMap::default() }
    }

    pub fn at(&mut self, pc: Pc) -> Option<Routine> {
        self.find(pc).map(|(routine, _)| routine)
    }

    pub fn is_entry_of_copy(&mut self, pc: Pc) -> bool {
        self.find(pc) == Some((Routine::Copy, pc.address))
    }

    fn find(&mut self, pc: Pc) -> Option<(Routine, Virt)> {
        pc.file?;
        *self.known.entry(pc).or_insert_with(|| {
            let symbol = self.program.symbol_at(pc.address)?;
            // Clones such as `memcpy.part.0` do the work of their function.
            let qualified = symbol.name.split(['.', '(', ' ']).next()?;
            let plain = qualified.rsplit("::").next()?;
            let declared = self.declared.iter().any(|name| name == qualified || name == plain);
            Some((standard(plain).or(declared.then_some(Routine::Copy))?, symbol.address))
        })
    }
}
