//! Recognises the functions that write bytes on their callers' behalf.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::address::Virt;
use crate::debuginfo::{Kind, Pc, Program, TypeId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routine {
    /// It moves bytes, whatever types its source gives them.
    Copy,
    Fill,
    /// It stores characters. Only the blame goes to its caller.
    Text,
}

/// The names that the C library, and the compiler with it, give to such functions.
pub fn standard(name: &str) -> Option<Routine> {
    match name.trim_start_matches('_') {
        "memcpy" | "memmove" | "mempcpy" | "bcopy" => Some(Routine::Copy),
        "memset" | "bzero" => Some(Routine::Fill),
        "strcpy" | "strncpy" | "strlcpy" | "stpcpy" | "strcat" | "strncat" | "strlcat" => Some(Routine::Text),
        _ => None,
    }
}

/// The routine that holds an instruction, and that routine's entry.
type Found = Option<(Routine, Virt)>;
type Answer = Option<(Pc, Found)>;

const RECENT: usize = 1 << 10;

pub struct Routines {
    program: Rc<Program>,
    declared: Vec<String>,
    /// The latest answers, by a hash of the instruction's address.
    recent: Box<[Cell<Answer>]>,
    unwritten: RefCell<FxHashMap<Pc, Option<bool>>>,
}

impl Routines {
    pub fn new(program: Rc<Program>, declared: Vec<String>) -> Self {
        Self { program, declared, recent: vec![Cell::new(None); RECENT].into(), unwritten: RefCell::default() }
    }

    pub fn at(&self, pc: Pc) -> Option<Routine> {
        self.find(pc).map(|(routine, _)| routine)
    }

    pub fn is_entry_of_copy(&self, pc: Pc) -> bool {
        self.find(pc) == Some((Routine::Copy, pc.address))
    }

    /// Whether the copy at `pc` may be the compiler's own. It assigns a class that has a destructor, but no assignment
    /// operator, with `memcpy` or `rep movs`, and only the source tells that from a call that was written out.
    /// Without the source, it may be unless the class rules that out.
    pub fn is_unwritten(&self, pc: Pc, class: Option<TypeId>) -> bool {
        let by_source = *self.unwritten.borrow_mut().entry(pc).or_insert_with(|| {
            let is_copy = |name: &str| {
                standard(name.trim_start_matches("__builtin")).is_some()
                    || self.declared.iter().any(|declared| declared.rsplit("::").next() == Some(name))
            };
            let frames = self.program.frames(pc);
            let is_inlined_routine = frames.iter().filter_map(|frame| frame.function.as_deref()).any(is_copy);
            let statement = || self.program.statement_at(pc);
            if is_inlined_routine {
                Some(false)
            } else {
                statement().map(|it| !it.has_assembly() && !it.callees().any(is_copy))
            }
        });
        let forbids = |class| matches!(&self.program.get(class).kind, Kind::Record(it) if it.is_never_assigned_whole);
        by_source.unwrap_or_else(|| !class.is_some_and(forbids))
    }

    fn find(&self, pc: Pc) -> Found {
        pc.file?;
        let slot = &self.recent[pc.address.0 as usize % RECENT];
        let found = slot.get().filter(|(known, _)| *known == pc).map_or_else(|| self.look_up(pc), |(_, found)| found);
        slot.set(Some((pc, found)));
        found
    }

    fn look_up(&self, pc: Pc) -> Found {
        let symbol = self.program.symbol_at(pc.address)?;
        // Clones such as `memcpy.part.0` do the work of their function.
        let qualified = &symbol.name[..symbol.name.bytes().take_while(|byte| !b".( ".contains(byte)).count()];
        let plain = if qualified.contains(':') { qualified.rsplit("::").next()? } else { qualified };
        let declared = self.declared.iter().any(|name| name == qualified || name == plain);
        Some((standard(plain).or(declared.then_some(Routine::Copy))?, symbol.address))
    }
}
