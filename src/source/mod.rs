//! What the source text says, by file, line and column. DWARF shows no casts, and the source does.
//!
//! [`Files`] finds the text and tells whether it is still that of the build. `outline` finds the statement at a place,
//! `macros` expands it, and `parse` makes a [`Statement`] of it. Nothing here knows a type: that is the typing's job.

mod attributes;
mod files;
mod macros;
mod outline;
mod parse;
mod parsed;
mod prepare;
mod syntax;
#[cfg(test)]
mod tests;
mod tokens;

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::rc::Rc;

pub use files::{Built, Files};
use files::{File, FileSet};
use macros::Macros;
use parse::Parsers;
use parsed::Parsed;
pub use syntax::{Expr, Position, Statement, TypeBase, TypeName};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dialect {
    C,
    Cpp,
}

/// Reads the sources of one program.
pub struct Reader {
    files: Rc<Files>,
    parsers: RefCell<Parsers>,
    parsed: RefCell<Parsed>,
    macros: RefCell<Macros>,
}

/// A file as it was built, and as it is once it has been read.
type Listed = (Option<Built>, OnceCell<Option<Rc<File>>>);

/// The text of one compilation unit.
pub struct Unit {
    reader: Rc<Reader>,
    dialect: Dialect,
    /// As the line table numbers them.
    listed: Vec<Listed>,
    /// The files whose macros it may use.
    included: OnceCell<FileSet>,
}

/// Where a statement lies: a file of its unit, and bytes of that.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Span {
    file: u32,
    bytes: Range<usize>,
}

impl Reader {
    pub fn new(files: Rc<Files>) -> Rc<Self> {
        Rc::new(Self { files, parsers: RefCell::default(), parsed: RefCell::default(), macros: RefCell::default() })
    }

    /// Whether a file of the build may be at hand. Unlike `has`, it does not read it.
    pub fn may_have(&self, path: &Rc<str>) -> bool {
        self.files.whereabouts(path).is_some()
    }

    pub fn has(&self, file: &Built) -> bool {
        self.files.as_built(file).is_some()
    }

    pub fn unit(self: &Rc<Self>, dialect: Dialect, files: Vec<Option<Built>>) -> Unit {
        let listed = files.into_iter().map(|built| (built, OnceCell::new())).collect();
        Unit { reader: self.clone(), dialect, listed, included: OnceCell::new() }
    }

    /// Whether the type that this line declares is `may_alias` or `packed`. None if the declaration is not at hand.
    pub fn is_declared_to_alias(&self, file: &Built, line: u32, name: Option<&str>) -> Option<bool> {
        attributes::aliases(&*self.files.as_built(file)?, line, name)
    }
}

impl Unit {
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    fn file(&self, number: u32) -> Option<&Rc<File>> {
        let (built, file) = self.listed.get(number as usize)?;
        let file = file.get_or_init(|| self.reader.files.as_built(built.as_ref()?));
        file.as_ref().filter(|file| !file.has_changed())
    }

    /// Whether a line declares `name`, as DWARF has it. If it clearly does not, the file is read no more.
    pub fn declares(&self, file: u32, line: u32, name: &str) -> bool {
        let Some(file) = self.file(file) else { return false };
        let is_macro = |word: &str| {
            let included = self.included();
            self.reader.macros.borrow().has(word, included)
        };
        let declares = attributes::declares(file, line, name, is_macro);
        if declares == Some(false) {
            self.reader.files.give_up(file);
        }
        declares == Some(true)
    }

    fn included(&self) -> &FileSet {
        self.included.get_or_init(|| {
            let listed = (0..self.listed.len() as u32).filter_map(|number| self.file(number).cloned());
            self.reader.macros.borrow_mut().include(listed.collect(), &self.reader.files)
        })
    }

    fn outline<'f>(&self, file: &'f File) -> &'f outline::Outline {
        file.outlines[self.dialect as usize].get_or_init(|| {
            let included = self.included();
            let text = self.reader.macros.borrow().without_annotations(&file.text, included);
            let tree = self.reader.parsers.borrow_mut().tree(self.dialect, &text);
            tree.map(|tree| outline::Outline::of(&tree)).unwrap_or_default()
        })
    }

    /// The statement at a place. Without a column, it must be the only one on its line.
    pub fn span_at(&self, number: u32, at: Position) -> Option<Span> {
        let file = self.file(number)?;
        let line = file.line(at.line)?;
        let place = match at.column as usize {
            0 => line,
            column => Some(line.start + column - 1..line.start + column).filter(|it| it.end <= line.end)?,
        };
        Some(Span { file: number, bytes: self.outline(file).statement_at(place)? })
    }

    /// All statements of the function that holds this one.
    pub fn spans_around(&self, span: &Span) -> Vec<Span> {
        let all = self.file(span.file).map(|file| self.outline(file).function_around(&span.bytes));
        all.into_iter().flatten().map(|bytes| Span { file: span.file, bytes }).collect()
    }

    /// The statement with its macros expanded. None if it does not parse. C cannot be parsed without `is_type`.
    pub fn statement(&self, span: &Span, is_type: &dyn Fn(&str) -> bool) -> Option<Rc<Statement>> {
        let (reader, file, included) = (&self.reader, self.file(span.file)?, self.included());
        let written = tokens::in_file(file, span.bytes.clone())?;
        let expanded = reader.macros.borrow().expand(written, included)?;
        let place = (self.dialect, file.number, span.bytes.start);
        reader.parsed.borrow_mut().get(place, expanded, is_type, |tokens, is_type| {
            reader.parsers.borrow_mut().statement(self.dialect, tokens, is_type)
        })
    }
}
