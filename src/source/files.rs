//! Finds the files that debug information names, and tells whether they are still as they were built.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::OsString;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;
use std::time::SystemTime;

use md5::{Digest, Md5};
use rustc_hash::FxHashMap;

use super::outline::Outline;
use crate::files;

/// A larger file is quoted, but not parsed.
const LARGEST_PARSED: usize = 8 << 20;

/// What a build has recorded of one of its files.
#[derive(Clone, Debug, Default)]
pub struct Built {
    pub path: Rc<str>,
    /// When the image was written.
    pub time: Option<SystemTime>,
    pub md5: Option<[u8; 16]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileNumber(u32);

/// A set of files, a bit for each.
#[derive(Default)]
pub struct FileSet(Vec<u64>);

impl FileSet {
    pub fn contains(&self, FileNumber(number): FileNumber) -> bool {
        self.0.get(number as usize / 64).is_some_and(|bits| bits >> (number % 64) & 1 != 0)
    }

    /// Returns whether it is new.
    pub fn insert(&mut self, file: FileNumber) -> bool {
        let (is_new, word) = (!self.contains(file), file.0 as usize / 64);
        self.0.resize(self.0.len().max(word + 1), 0);
        self.0[word] |= 1 << (file.0 % 64);
        is_new
    }
}

pub struct File {
    pub number: FileNumber,
    /// Where it is now.
    pub path: String,
    pub text: String,
    line_starts: OnceCell<Vec<u32>>,
    /// None if it is part of this program.
    modified: Option<SystemTime>,
    /// When its image was written, if that says anything of it.
    built: Cell<Option<SystemTime>>,
    md5: OnceCell<[u8; 16]>,
    has_changed: Cell<bool>,
    /// By dialect.
    pub outlines: [OnceCell<Outline>; 2],
}

impl File {
    fn line_starts(&self) -> &[u32] {
        let after_breaks = || self.text.match_indices('\n').map(|(at, _)| at as u32 + 1);
        self.line_starts.get_or_init(|| [0].into_iter().chain(after_breaks()).collect())
    }

    /// The bytes of a line, which counts from 1.
    pub fn line(&self, number: u32) -> Option<Range<usize>> {
        let start = *self.line_starts().get((number as usize).checked_sub(1)?)? as usize;
        let end = self.line_starts().get(number as usize).map_or(self.text.len(), |next| *next as usize - 1);
        (start < self.text.len()).then_some(start..end)
    }

    /// The line and the column of a byte.
    pub fn position(&self, byte: usize) -> super::Position {
        let line = self.line_starts().partition_point(|start| *start as usize <= byte);
        super::Position { line: line as u32, column: byte as u32 - self.line_starts()[line - 1] + 1 }
    }

    pub fn has_changed(&self) -> bool {
        self.has_changed.get()
    }
}

/// Where a file of the build is now, and whether the user has pointed it out there.
type Whereabouts = (Rc<str>, bool);

/// Source files, each read at most once.
#[derive(Default)]
pub struct Files {
    /// Prefixes of the build's paths, and where those folders are now.
    remaps: Vec<(PathBuf, PathBuf)>,
    /// Files that are part of this program, by relative path.
    embedded: &'static [(&'static str, &'static str)],
    read: RefCell<FxHashMap<String, Option<Rc<File>>>>,
    /// The same headers are looked for in the same folders on behalf of many files.
    exists: RefCell<FxHashMap<OsString, bool>>,
    /// By their paths in the build.
    found: RefCell<FxHashMap<Rc<str>, Option<Whereabouts>>>,
    has_warned: Cell<bool>,
}

impl Files {
    pub fn new(remaps: Vec<(PathBuf, PathBuf)>, embedded: &'static [(&'static str, &'static str)]) -> Self {
        Self { remaps, embedded, ..Self::default() }
    }

    /// Where a file of the build is now. The longest prefix that matches decides.
    pub fn remap(&self, file: &str) -> String {
        let path = tidy(Path::new(file));
        self.moved(&path).unwrap_or(path).to_string_lossy().into_owned()
    }

    fn moved(&self, path: &Path) -> Option<PathBuf> {
        let below = |(from, to): &(PathBuf, PathBuf)| {
            Some((from.components().count(), to.join(path.strip_prefix(tidy(from)).ok()?)))
        };
        self.remaps.iter().filter_map(below).max_by_key(|&(depth, _)| depth).map(|(_, moved)| tidy(&moved))
    }

    pub(super) fn whereabouts(&self, file: &Rc<str>) -> Option<Whereabouts> {
        let find = || {
            let now = Some(self.remap(file)).filter(|now| self.may_have(Path::new(now)))?;
            Some((now.into(), self.moved(&tidy(Path::new(&**file))).is_some()))
        };
        self.found.borrow_mut().entry(file.clone()).or_insert_with(find).clone()
    }

    /// One line of the file that is now at `path`, changed or not.
    pub fn line(&self, path: &str, number: u32) -> Option<String> {
        let file = self.open(path)?;
        Some(file.text[file.line(number)?].trim_end().to_owned())
    }

    /// Whether the file that is now at `path` has been found to differ from the one that was built.
    pub fn has_changed(&self, path: &str) -> bool {
        self.open(path).is_some_and(|file| file.has_changed())
    }

    pub(super) fn open(&self, path: &str) -> Option<Rc<File>> {
        let mut read = self.read.borrow_mut();
        if let Some(known) = read.get(path) {
            return known.clone();
        }
        let file = self.load(path, FileNumber(read.len() as u32)).map(Rc::new);
        read.insert(path.to_owned(), file.clone());
        file
    }

    fn load(&self, name: &str, number: FileNumber) -> Option<File> {
        let path = Path::new(name);
        let (text, modified) = match self.embedded.iter().find(|(name, _)| path.ends_with(name)) {
            Some((_, text)) => ((*text).to_owned(), None),
            // An image can name any path, and reading a pipe or a device might never end.
            None if path.is_file() => (files::read_text_lossy(path).ok()?, path.metadata().ok()?.modified().ok()),
            None => return None,
        };
        let (line_starts, built, md5, has_changed, outlines) = Default::default();
        Some(File { number, path: name.to_owned(), text, modified, line_starts, built, md5, has_changed, outlines })
    }

    /// The file, unless it has changed. A checksum decides that, or else the time. A file that the user has pointed out
    /// in another place is a copy, whose time says nothing.
    pub(super) fn as_built(&self, built: &Built) -> Option<Rc<File>> {
        let (path, is_moved) = self.whereabouts(&built.path)?;
        let file = self.open(&path).filter(|file| file.text.len() <= LARGEST_PARSED)?;
        let md5 = || Md5::digest(std::fs::read(&file.path).unwrap_or_default()).into();
        file.built.set(built.time.filter(|_| !is_moved));
        let differs = match (file.modified, built.md5) {
            (None, _) => false,
            (_, Some(recorded)) => recorded != *file.md5.get_or_init(md5),
            (Some(modified), None) => file.built.get().is_some_and(|time| modified > time),
        };
        if differs {
            self.give_up(&file);
        }
        Some(file).filter(|file| !file.has_changed())
    }

    pub(super) fn may_have(&self, path: &Path) -> bool {
        let look = || self.embedded.iter().any(|(name, _)| path.ends_with(name)) || path.is_file();
        *self.exists.borrow_mut().entry(path.as_os_str().to_owned()).or_insert_with(look)
    }

    /// A header of which the build has no record, but for the time of the image that `by` went into.
    pub(super) fn included(&self, path: &str, by: &File) -> Option<Rc<File>> {
        let file = self.open(path).filter(|file| file.text.len() <= LARGEST_PARSED)?;
        file.built.set(file.built.get().or(by.built.get()));
        let is_newer = file.modified.zip(file.built.get()).is_some_and(|(modified, built)| modified > built);
        (!is_newer).then_some(file)
    }

    pub(super) fn give_up(&self, file: &File) {
        file.has_changed.set(true);
        if !self.has_warned.replace(true) {
            tracing::warn!(
                "{} has changed since the build, so its casts are not seen and its quotes may be wrong; rebuild the kernel",
                file.path
            );
        }
    }
}

/// Takes out `.` and `folder/..`, which builds in a subfolder leave in every path.
pub fn tidy(path: &Path) -> PathBuf {
    let mut tidied = PathBuf::new();
    for part in path.components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir if tidied.file_name().is_some() => drop(tidied.pop()),
            _ => tidied.push(part),
        }
    }
    tidied
}
