//! The line table of one unit: from an address to a place in the source.

use std::cell::RefCell;
use std::ops::Range;
use std::path::PathBuf;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::cache::Cache;
use super::elf::{Bytes, ElfFile};
use super::tree::{Tree, Unit};
use super::{FileId, Program, SourceFrame};

/// So many bytes of line programs, and of the tables that they make, are kept.
const KEPT_PROGRAMS: usize = 2 << 20;
const KEPT_TABLES: usize = 32 << 20;

type LineProgram = gimli::IncompleteLineProgram<Bytes>;

/// What has been read of the lines of one file.
pub struct Lines {
    /// Both by unit.
    programs: Cache<LineProgram>,
    tables: Cache<LineTable>,
    /// Paths by the offsets of their pieces in `.debug_line_str`, as most units name the same headers.
    paths: RefCell<FxHashMap<[usize; 3], Option<Rc<str>>>>,
}

impl Default for Lines {
    fn default() -> Self {
        Self { programs: Cache::new(KEPT_PROGRAMS), tables: Cache::new(KEPT_TABLES), paths: RefCell::default() }
    }
}

struct Row {
    address: u64,
    /// None marks the end of a run of code.
    place: Option<Place>,
    /// The compiler gave no line, so the place is that of the row before.
    is_guess: bool,
}

#[derive(Clone, Copy)]
pub struct Place {
    pub file: u32,
    pub line: u32,
    pub column: u32,
}

struct LineTable {
    rows: Vec<Row>,
}

impl LineTable {
    /// Reads as many rows as are undamaged.
    fn read(program: &LineProgram, elf: &ElfFile) -> Self {
        let mut source = program.clone().rows();
        let mut rows: Vec<Row> = Vec::new();
        let mut run: Vec<Row> = Vec::new();
        while let Ok(Some((_, row))) = source.next_row() {
            let column = match row.column() {
                gimli::ColumnType::LeftEdge => 0,
                gimli::ColumnType::Column(column) => column.get() as u32,
            };
            let place =
                Place { file: row.file_index() as u32, line: row.line().map_or(0, |it| it.get() as u32), column };
            let address = row.address();
            if run.last().is_some_and(|last| last.address == address) {
                run.pop();
            }
            // Line 0 marks code that the compiler merged or moved. The line before it is the best guess.
            let guess = run.last().and_then(|last| last.place).filter(|_| place.line == 0);
            let place = (!row.end_sequence()).then_some(guess.unwrap_or(place));
            run.push(Row { address, place, is_guess: guess.is_some() });
            if row.end_sequence() {
                // The linker leaves the rows of discarded functions at address 0.
                if elf.is_code(run[0].address) {
                    rows.append(&mut run);
                }
                run.clear();
            }
        }
        rows.sort_by_key(|row| (row.address, row.place.is_some()));
        rows.shrink_to_fit();
        Self { rows }
    }

    fn row_of(&self, address: u64) -> Option<&Row> {
        self.rows[..self.rows.partition_point(|row| row.address <= address)].last()
    }
}

impl Tree {
    pub fn line_program(&self, unit: &Unit) -> Option<Rc<LineProgram>> {
        self.lines.programs.get(unit.index as usize, || {
            let ((section, offset), raw) = (unit.lines.as_ref()?, &unit.raw);
            let range = section.unit_at(*offset)?;
            let own = gimli::DebugLine::from(section.get(range.clone())?);
            let start = gimli::DebugLineOffset(0);
            let program = own.program(start, raw.header.address_size(), raw.comp_dir.clone(), raw.name.clone()).ok()?;
            let size = section.cost_of(range.len()) + size_of_val(program.header().file_names());
            Some((program, size))
        })
    }

    /// The place of an instruction, and whether it is only a guess.
    pub fn row_of(&self, unit: &Unit, address: u64, elf: &ElfFile) -> Option<(Place, bool)> {
        let table = self.lines.tables.get(unit.index as usize, || {
            let table = LineTable::read(&*self.line_program(unit)?, elf);
            let size = size_of_val(&table.rows[..]);
            Some((table, size))
        })?;
        let row = table.row_of(address)?;
        Some((row.place?, row.is_guess))
    }

    /// The path of the file with this number in a unit.
    pub fn path(&self, unit: &Unit, number: u32) -> Option<Rc<str>> {
        let program = self.line_program(unit)?;
        let (header, file) = (program.header(), program.header().file(number.into())?);
        let join = || {
            let string = |value| self.own.dwarf.attr_string(&unit.raw, value).ok();
            // Directory 0 is the compilation's own.
            let directory = file.directory(header).filter(|_| file.directory_index() != 0).and_then(string);
            let pieces = [unit.raw.comp_dir.clone(), directory, Some(string(file.path_name())?)];
            let path: PathBuf =
                pieces.iter().flatten().map(|it| String::from_utf8_lossy(it.bytes()).into_owned()).collect();
            Some(path.components().collect::<PathBuf>().to_string_lossy().into())
        };
        use gimli::AttributeValue::DebugLineStrRef as Shared;
        match (header.directory(0), file.directory(header), file.path_name()) {
            (Some(Shared(root)), Some(Shared(directory)), Shared(name)) if file.directory_index() != 0 => {
                self.lines.paths.borrow_mut().entry([root.0, directory.0, name.0]).or_insert_with(join).clone()
            }
            _ => join(),
        }
    }
}

impl Program {
    /// Shows each stretch of a file's code, by link addresses, with the source file and the line that it comes from.
    pub fn for_each_line(&self, file: FileId, mut show: impl FnMut(Range<u64>, &str, u32)) {
        let (elf, tree) = (&self.file(file).elf, &self.file(file).index().tree);
        for unit in &tree.units {
            let Some(program) = tree.line_program(unit) else { continue };
            let mut paths = FxHashMap::default();
            for [row, next] in LineTable::read(&program, elf).rows.windows(2).filter_map(|pair| pair.first_chunk()) {
                if let Some(place) = row.place.filter(|place| place.line != 0)
                    && let Some(path) = paths.entry(place.file).or_insert_with(|| tree.path(unit, place.file))
                {
                    show(row.address..next.address, path, place.line);
                }
            }
        }
    }
}

impl Place {
    pub fn in_function(self, function: Option<String>, tree: &Tree, unit: &Unit) -> SourceFrame {
        let known = |number: u32| (number != 0).then_some(number);
        let file = tree.path(unit, self.file).map(|path| path.to_string());
        SourceFrame { function, file, line: known(self.line), column: known(self.column) }
    }
}
