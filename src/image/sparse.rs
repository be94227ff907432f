//! Reads a linked ELF file without the parts that make up nearly all of a `vmlinux`.
//!
//! The relocations that `ld --emit-relocs` has left are never needed. Large sections of DWARF are needed a unit at a
//! time, and are read then. They are not mapped, as a build that rewrites the file would then kill the process.

use std::cell::Cell;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use goblin::container::Ctx;
use goblin::elf::header::ET_REL;
use goblin::elf::section_header::{SHF_ALLOC, SHF_COMPRESSED, SHT_REL, SHT_RELA};
use goblin::elf::{Elf, SectionHeader};
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};

use super::{MAX_IMAGE_SIZE, SymbolFile};

const LARGEST_HEADER: usize = 64;
/// The sections that may stay on disk, and from which size on they do.
const BY_UNIT: [&[u8]; 3] = [b".debug_info", b".debug_line", b".debug_loclists"];
pub const LARGE_SECTION: usize = 8 << 20;

/// The sections of a file that have stayed on disk.
pub struct Unread {
    path: PathBuf,
    file: File,
    /// A linker makes a new file, which leaves this one as it is. `cp` and `objcopy` write over it.
    stamp: Stamp,
    sections: Vec<Range<usize>>,
    is_lost: Cell<bool>,
}

type Stamp = (u64, SystemTime);

fn stamp_of(file: &File) -> Option<Stamp> {
    let metadata = file.metadata().ok()?;
    Some((metadata.len(), metadata.modified().ok()?))
}

impl Unread {
    pub fn has(&self, section: &Range<usize>) -> bool {
        self.sections.contains(section)
    }

    /// These bytes of the file as it was opened. None if they are no longer to be had.
    pub fn read(&self, range: Range<usize>) -> Option<Vec<u8>> {
        let mut bytes = Vec::with_capacity(range.len());
        while bytes.len() < range.len() && !self.is_lost() {
            let at = (range.start + bytes.len()) as u64;
            let len = retry_on_intr(|| pread(&self.file, spare_capacity(&mut bytes), at));
            // A write changes the time before it changes the bytes.
            let fault = match len {
                Err(cause) => cause.to_string(),
                Ok(len) if len == 0 || stamp_of(&self.file) != Some(self.stamp) => "it has been overwritten".into(),
                Ok(_) => continue,
            };
            tracing::warn!("cannot read the rest of {}: {fault}", self.path.display());
            self.is_lost.set(true);
        }
        bytes.truncate(range.len());
        (!self.is_lost()).then_some(bytes)
    }

    /// Whether a read has failed, or has found the file changed.
    pub fn is_lost(&self) -> bool {
        self.is_lost.get()
    }
}

/// The file with zeros, which take no memory, in place of those parts. A section of `large` bytes or more keeps only
/// the header of its first unit. None if it is not such a file, or cannot be read.
pub fn read(path: &Path, large: usize) -> Option<SymbolFile> {
    let file = path.is_file().then(|| File::open(path).ok())??;
    let stamp = stamp_of(&file).filter(|&(len, _)| len <= MAX_IMAGE_SIZE)?;
    let mut bytes = vec![0; stamp.0 as usize];
    let fill =
        |bytes: &mut [u8], part: Range<usize>| file.read_exact_at(bytes.get_mut(part.clone())?, part.start as u64).ok();
    fill(&mut bytes, 0..LARGEST_HEADER)?;
    let header = Elf::parse_header(&bytes).ok().filter(|header| header.e_type != ET_REL)?;
    let format = Ctx::new(header.container().ok()?, header.endianness().ok()?);
    let (table, count) = (usize::try_from(header.e_shoff).ok()?, usize::from(header.e_shnum));
    fill(&mut bytes, table..table.checked_add(count * SectionHeader::size(format))?)?;
    let all = SectionHeader::parse(&bytes, table, count, format).ok()?;
    let names = all.get(usize::from(header.e_shstrndx)).and_then(SectionHeader::file_range).unwrap_or_default();
    fill(&mut bytes, names.clone())?;

    let is_by_unit = |it: &&SectionHeader| {
        let name = bytes[names.clone()].get(it.sh_name..).unwrap_or_default();
        it.sh_flags & u64::from(SHF_COMPRESSED) == 0
            && BY_UNIT.iter().any(|own| name.strip_prefix(*own).is_some_and(|rest| rest.starts_with(&[0])))
    };
    let unloaded = || all.iter().filter(|it| it.sh_flags & u64::from(SHF_ALLOC) == 0);
    let by_unit = unloaded().filter(is_by_unit).filter_map(SectionHeader::file_range);
    let sections: Vec<_> = by_unit.filter(|it| it.len() >= large.max(LARGEST_HEADER)).collect();
    let leftovers = unloaded().filter(|it| matches!(it.sh_type, SHT_REL | SHT_RELA));
    let mut holes: Vec<_> = leftovers.filter_map(SectionHeader::file_range).collect();
    holes.extend(sections.iter().map(|it| it.start + LARGEST_HEADER..it.end));
    holes.sort_by_key(|hole| hole.start);
    let (mut done, len) = (0, bytes.len());
    for hole in holes.into_iter().chain(std::iter::once(len..len)) {
        fill(&mut bytes, done..hole.start.max(done))?;
        done = done.max(hole.end);
    }
    let unread = (!sections.is_empty()).then(|| Unread {
        path: path.to_owned(),
        file,
        stamp,
        sections,
        is_lost: Cell::new(false),
    });
    Some(SymbolFile { bytes, unread })
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    #[test]
    fn only_leftover_relocations_are_left_out_of_a_small_file() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("a.c"), "int n; void _start(void) { n++; }").unwrap();
        let build = |flag: &str| {
            let arguments = ["-g", "-nostdlib", "-static", flag, "a.c", "-o", "a.out"];
            assert!(Command::new("gcc").args(arguments).current_dir(&folder).status().unwrap().success());
            let path = folder.path().join("a.out");
            (std::fs::read(&path).unwrap(), super::read(&path, super::LARGE_SECTION).map(|file| file.bytes))
        };
        let (whole, read) = build("-O1");
        assert_eq!(read, Some(whole));
        assert_eq!(build("-c").1, None);

        let (mut whole, read) = build("-Wl,--emit-relocs");
        assert_ne!(read.as_ref(), Some(&whole));
        let sections = goblin::elf::Elf::parse(&whole).unwrap().section_headers;
        sections
            .iter()
            .filter(|it| it.sh_type == super::SHT_RELA)
            .for_each(|it| whole[it.file_range().unwrap()].fill(0));
        assert_eq!(read, Some(whole));
    }
}
