//! Symbols and DWARF, turned into types, variables, lines and frames.
//!
//! Nothing is parsed before it is asked for. The first query indexes a file's DWARF in one pass;
//! types, function bodies and line tables are read one at a time. Of the units, only those used last stay in memory.

mod abbreviations;
mod bytes;
mod cache;
mod companions;
mod compression;
mod copying;
mod elf;
mod entries;
mod entry;
mod function;
mod index;
mod lack;
mod layout;
mod lines;
mod live;
mod location;
mod mapping;
mod names;
mod object;
mod part;
mod relation;
mod rust;
#[cfg(test)]
pub mod sample;
mod scope;
mod sketch;
mod source;
mod split;
mod starts;
mod statics;
mod stored;
mod survey;
mod symbols;
#[cfg(test)]
mod tests;
mod tree;
mod type_reader;
mod types;
mod unit;
mod unwind;

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::address::Virt;
pub use bytes::Shared;
use elf::ElfFile;
pub use function::{Body, Call, Signature, Variable};
use index::Index;
pub use lack::Lack;
pub use location::{Expression, Location, Origin, Placement};
use mapping::Mapping;
pub use rust::is_in_rust_library;
pub use scope::Scope;
pub use source::Aliasing;
use type_reader::{Reach, TypeReader};
use types::TypeTable;
pub use types::{Kind, Member, Record, Type};
use unwind::CallFrames;

/// A type without its typedefs and qualifiers. Equal types of all units and files share one id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TypeId(u32);

/// One ELF file of a [`Program`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(u16);

/// One compilation unit, which decides what a structure's name means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UnitId {
    file: FileId,
    index: u32,
}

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
    /// It is itself an element of an array.
    pub in_array: bool,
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

struct File {
    /// Its path, beside which its companions lie.
    name: String,
    elf: ElfFile,
    has_dwarf: bool,
    mapping: Mapping,
    index: OnceCell<Index>,
    call_frames: OnceCell<CallFrames>,
    written: OnceCell<Option<std::time::SystemTime>>,
    /// The index of each symbol, by a hash of each name that it may be asked for.
    by_name: OnceCell<Vec<(u64, u32)>>,
    /// The checker asks for the same few symbols at every switch of threads.
    described: RefCell<FxHashMap<Range<u64>, Symbol>>,
    meant: scope::Meant,
    statics: RefCell<FxHashMap<Range<u64>, Option<statics::Static>>>,
    /// The type of the object at each start, and that with which a unit declares it. They save opening its unit again.
    global_types: RefCell<FxHashMap<u64, Option<TypeId>>>,
    declared_scalars: RefCell<FxHashMap<(u32, u64), Option<TypeId>>>,
}

impl File {
    fn new(name: &str, elf: ElfFile) -> Self {
        Self {
            name: name.to_owned(),
            has_dwarf: elf.has_section(".debug_info"),
            mapping: Mapping::default(),
            elf,
            index: OnceCell::new(),
            call_frames: OnceCell::new(),
            written: OnceCell::new(),
            by_name: OnceCell::new(),
            described: RefCell::default(),
            meant: scope::Meant::default(),
            statics: RefCell::default(),
            global_types: RefCell::default(),
            declared_scalars: RefCell::default(),
        }
    }

    fn index(&self) -> &Index {
        self.index.get_or_init(|| Index::read(&self.name, &self.elf))
    }

    fn call_frames(&self) -> &CallFrames {
        self.call_frames.get_or_init(|| CallFrames::read(&self.elf))
    }
}

type Definitions = Rc<[TypeId]>;

/// The ELF files that describe the code of one guest.
#[derive(Default)]
pub struct Program {
    files: Vec<File>,
    types: RefCell<TypeTable>,
    completions: RefCell<FxHashMap<(TypeId, UnitId), TypeId>>,
    relations: RefCell<FxHashMap<(TypeId, TypeId), bool>>,
    /// The records of each name in a file.
    definitions: RefCell<FxHashMap<(FileId, String), Definitions>>,
    /// Large records by what their copies in all units have in common, so that only one copy is read.
    large_records: RefCell<FxHashMap<type_reader::Likeness, TypeId>>,
    /// Where the structures are declared that hold only an integer.
    wrappers: RefCell<FxHashMap<TypeId, (FileId, tree::Die)>>,
    aliasings: RefCell<FxHashMap<TypeId, Aliasing>>,
    vouched_for: RefCell<Vec<TypeId>>,
    sources: Option<Rc<crate::source::Reader>>,
    unit_sources: RefCell<FxHashMap<UnitId, Rc<crate::source::Unit>>>,
}

impl Program {
    /// Adds an ELF file. Damaged DWARF costs only the affected units, with a warning.
    /// A stripped image and its separate debug file become one file, in either order.
    pub fn add(&mut self, path: &str, bytes: Shared) -> Result<FileId, String> {
        let id = self.add_or_join(path, bytes)?;
        let file = self.file(id);
        match (!file.has_dwarf).then(|| companions::debug_file(Path::new(path), &file.elf)).flatten() {
            Some((path, bytes)) => self.add_or_join(&path.to_string_lossy(), bytes),
            None => Ok(id),
        }
    }

    fn add_or_join(&mut self, name: &str, bytes: Shared) -> Result<FileId, String> {
        let taken = self.files.iter().filter_map(|file| Some(file.elf.object.as_ref()?.addresses.end));
        let mut elf = ElfFile::parse(bytes.clone(), taken.max().unwrap_or(object::ADDRESSES.start))?;
        let is_other_half = |file: &&mut File| elf.describes(&file.elf) || file.elf.describes(&elf);
        if let Some((file, id)) = self.files.iter_mut().zip(0..).find(|(file, _)| is_other_half(file)) {
            if let Some(object) = &file.elf.object {
                elf = ElfFile::parse(bytes, object.addresses.start)?;
            }
            if elf.lacks_code() {
                elf.adopt_contents(&file.elf);
                *file = File::new(name, elf);
                self.definitions.get_mut().clear();
                self.wrappers.get_mut().clear();
            } else {
                file.elf.adopt_contents(&elf);
            }
            return Ok(FileId(id));
        }
        let id = u16::try_from(self.files.len()).ok().filter(|id| *id < u16::MAX).ok_or("too many symbol files")?;
        self.files.push(File::new(name, elf));
        Ok(FileId(id))
    }

    fn file(&self, id: FileId) -> &File {
        &self.files[usize::from(id.0)]
    }

    pub fn file_name(&self, id: FileId) -> &str {
        &self.file(id).name
    }

    /// A file whose DWARF could not be read when it was needed, as it had been overwritten or its disk had failed.
    pub fn lost_file(&self) -> Option<&str> {
        self.files.iter().find(|file| file.elf.is_lost()).map(|file| &file.name[..])
    }

    pub fn file_ids(&self) -> impl Iterator<Item = FileId> + use<> {
        (0..self.files.len() as u16).map(FileId)
    }

    /// Treats the scalars that this structure holds directly as bound. Call it before any query.
    pub fn declare_bound(&mut self, ty: TypeId) {
        // Units that are built with different options may each have their own version of it.
        for version in self.all_definitions(&self.get(ty).name).into_iter().chain([ty]) {
            self.types.get_mut().declare_bound(version);
        }
    }

    pub fn has_declared_bound(&self) -> bool {
        self.types.borrow().has_declared_bound()
    }

    /// The size of a pointer in the kernel's code. A 64-bit kernel may come with a 32-bit loader.
    pub fn pointer_size(&self) -> u32 {
        self.files.iter().map(|file| file.elf.pointer_size).max().unwrap_or(4)
    }

    /// Whether any file has DWARF types.
    pub fn has_types(&self) -> bool {
        self.file_ids().any(|id| self.has_types_in(id))
    }

    pub fn has_types_in(&self, file: FileId) -> bool {
        !self.file(file).index().types.is_empty()
    }

    /// The file's bytes from a link address to the end of their section.
    pub fn bytes_at(&self, file: FileId, address: u64) -> &[u8] {
        self.file(file).elf.bytes_at(address).unwrap_or_default()
    }

    /// Looks up `struct proc`, `proc`, `list<TCB>`, `unsigned int` or a typedef's name.
    pub fn type_named(&self, name: &str) -> Option<TypeId> {
        let name = name.trim();
        let tagged = ["struct ", "class ", "union ", "enum "].iter().find_map(|tag| name.strip_prefix(tag));
        let name = tagged.map_or(name, str::trim_start);
        let by_name = self.file_ids().find_map(|id| {
            let entries = self.file(id).index().types_named(names::unqualified(name));
            let fitting = entries.filter_map(|entry| {
                let full = names::qualified(&entry)?;
                let scope = full.strip_suffix(name).filter(|scope| scope.is_empty() || scope.ends_with("::"))?;
                let is_typedef = entry.tag() == gimli::DW_TAG_typedef;
                Some(((!scope.is_empty(), is_typedef == tagged.is_some()), entry))
            });
            let (_, best) = fitting.min_by_key(|(rank, _)| *rank)?;
            Some(TypeReader::new(self, id).read(&best, Reach::ByValue))
        });
        by_name.or_else(|| self.base_type_named(names::base_type(name)))
    }

    fn base_type_named(&self, name: &str) -> Option<TypeId> {
        self.file_ids().find_map(|id| {
            let index = self.file(id).index();
            let spellings = index.types.keys().filter_map(|key| std::str::from_utf8(key).ok());
            let entry =
                spellings.filter(|it| names::base_type(it) == name).find_map(|it| index.types_named(it).next())?;
            Some(TypeReader::new(self, id).read(&entry, Reach::ByValue))
        })
    }

    /// All names that `type_named` knows, sorted.
    pub fn type_names(&self) -> Vec<String> {
        let mut all = BTreeSet::new();
        for index in self.files.iter().map(File::index) {
            // Whoever asks goes on to look them up, all over the file.
            index.tree.open.keep_all();
            let entries = index.types.values().flat_map(|named| index.distinct(named));
            all.extend(entries.filter_map(|entry| Some(names::base_type(&names::qualified(&entry)?).to_owned())));
        }
        all.into_iter().collect()
    }

    /// The distinct records of this qualified name in all files.
    fn all_definitions(&self, name: &str) -> Vec<TypeId> {
        self.file_ids().flat_map(|id| TypeReader::new(self, id).definitions(name).to_vec()).collect()
    }

    /// The type's structure. The target of a pointer to a named record is [`Kind::Incomplete`].
    pub fn get(&self, ty: TypeId) -> Rc<Type> {
        self.types.borrow().get(ty).clone()
    }

    pub fn array_of(&self, element: TypeId, count: u32) -> TypeId {
        self.types.borrow_mut().array_of(element, count)
    }

    /// The type as a programmer would write it: `TCB *`.
    pub fn type_name(&self, ty: TypeId) -> String {
        self.types.borrow().name(ty)
    }

    pub fn size_of(&self, ty: TypeId) -> u32 {
        self.types.borrow().size_of(ty)
    }

    pub fn is_trivially_copyable(&self, ty: TypeId) -> bool {
        self.types.borrow().is_trivially_copyable(ty)
    }

    pub fn scalar_kind(&self, ty: TypeId) -> Option<ScalarKind> {
        self.types.borrow().scalar_kind(ty)
    }

    pub fn enumerators(&self, ty: TypeId) -> Vec<(String, i64)> {
        match &self.get(ty).kind {
            Kind::Enum(enumerators) => enumerators.clone(),
            _ => Vec::new(),
        }
    }
}
