//! The text of a source line, for the rare question that DWARF cannot answer.

use std::rc::Rc;

use super::{Pc, Program};

/// Finds the files that DWARF names.
pub trait SourceText {
    fn line(&self, file: &str, number: u32) -> Option<String>;
}

impl Program {
    pub fn read_sources_from(&mut self, sources: Rc<dyn SourceText>) {
        self.sources = Some(sources);
    }

    /// The line of the innermost function at `pc`, if its file can be found.
    pub fn source_line(&self, pc: Pc) -> Option<String> {
        let frame = self.frames(pc).into_iter().next()?;
        self.sources.as_ref()?.line(&frame.file?, frame.line?)
    }
}
