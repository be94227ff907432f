//! Kernel files: reads one, checks it, and says which of its bytes go where in memory.

pub mod cd;
mod elf;
mod error;
mod header;
mod linux;
pub mod sparse;
#[cfg(test)]
pub mod tests;
mod width;

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flate2::read::GzDecoder;

use crate::address::Phys;
pub use elf::SectionTable;
pub use error::{Defect, ImageError};
use header::Header;
pub use width::Width;

/// The most that a kernel, a module or a symbol file may hold, after decompression.
pub const MAX_IMAGE_SIZE: u64 = 1 << 30;

const GZIP_MAGIC: [u8; 3] = [0x1f, 0x8b, 0x08];

/// How a kernel expects to be entered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Multiboot1,
    Multiboot2,
    /// The entry address is that of the real-mode part.
    Linux,
    /// Xen's, by which QEMU boots an ELF file without a Multiboot header.
    Pvh,
}

/// A run of memory that starts with bytes of the file and ends in zeros.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub at: Phys,
    pub file: Range<usize>,
    /// The size in memory, which is at least that in the file.
    pub size: u32,
    /// False if it holds only the file's headers and notes. It is then left out where it does not fit.
    pub is_needed: bool,
}

impl Segment {
    /// The first address past the segment, which a damaged file may put beyond 4 GiB.
    pub fn end(&self) -> u64 {
        self.at.0.saturating_add(self.size.into())
    }
}

/// A graphics mode that a kernel asks for. A zero leaves the choice to the loader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VideoMode {
    pub width: u32,
    pub height: u32,
    /// Bits a pixel.
    pub depth: u32,
}

/// A checked kernel image. Cloning it shares the bytes.
#[derive(Clone)]
pub struct Kernel {
    pub path: PathBuf,
    pub protocol: Protocol,
    pub segments: Vec<Segment>,
    pub entry: Phys,
    pub video: Option<VideoMode>,
    /// QEMU cannot load it, so it was written for GRUB.
    pub needs_grub: bool,
    /// The whole file, decompressed.
    pub bytes: Arc<[u8]>,
}

impl Kernel {
    pub fn load(path: &Path) -> Result<Self, ImageError> {
        Self::from_bytes(path, read_decompressed(path)?.into())
    }

    /// A kernel that is in memory already. `path` names it in errors and on its command line.
    pub fn from_bytes(path: &Path, bytes: Arc<[u8]>) -> Result<Self, ImageError> {
        let path = path.to_owned();
        match layout(&bytes) {
            Ok(Layout { protocol, segments, entry, video, needs_grub }) => {
                Ok(Self { path, protocol, segments, entry, video, needs_grub, bytes })
            }
            Err(defect) => Err(ImageError { path, defect }),
        }
    }

    /// The file, if it is in ELF format and so may hold symbols and debug information.
    pub fn elf(&self) -> Option<Arc<[u8]>> {
        elf::is_elf(&self.bytes).then(|| Arc::clone(&self.bytes))
    }

    /// The ELF section headers, if the file has intact ones.
    pub fn sections(&self) -> Option<SectionTable<'_>> {
        elf::Elf::parse(&self.bytes).ok()?.sections()
    }
}

/// An ELF file that only supplies symbols.
pub struct SymbolFile {
    /// They are zeros where the file has what is never needed, or is still unread.
    pub bytes: Vec<u8>,
    pub unread: Option<sparse::Unread>,
}

/// Reads such a file, and checks that it is for this machine. A CD stands for its kernel.
pub fn read_symbol_file(path: &Path) -> Result<SymbolFile, ImageError> {
    let whole = |bytes| SymbolFile { bytes, unread: None };
    let on_cd = cd::Cd::open(path).and_then(|cd| cd.kernels().into_iter().next());
    let known = on_cd.map(|(_, bytes)| whole(bytes.to_vec())).or_else(|| sparse::read(path, sparse::LARGE_SECTION));
    let file = known.map_or_else(|| read_decompressed(path).map(whole), Ok)?;
    elf::Elf::parse(&file.bytes).map_err(|defect| ImageError { path: path.to_owned(), defect })?;
    Ok(file)
}

/// Reads a file of at most [`MAX_IMAGE_SIZE`] bytes as it is.
pub fn read_file(path: &Path) -> Result<Vec<u8>, ImageError> {
    let unreadable = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound => Defect::Missing,
        io::ErrorKind::IsADirectory => Defect::Directory,
        _ => Defect::Unreadable(error),
    };
    let read = || {
        let file = File::open(path).map_err(unreadable)?;
        let size = file.metadata().map_err(unreadable)?.len();
        read_limited(file, size, unreadable)
    };
    read().map_err(|defect| ImageError { path: path.to_owned(), defect })
}

fn read_decompressed(path: &Path) -> Result<Vec<u8>, ImageError> {
    decompressed(read_file(path)?).map_err(|defect| ImageError { path: path.to_owned(), defect })
}

/// The bytes themselves, unless they are a gzip stream.
fn decompressed(bytes: Vec<u8>) -> Result<Vec<u8>, Defect> {
    unpacked(&bytes).unwrap_or(Ok(bytes))
}

/// What a gzip stream holds. None if the bytes are no such stream.
pub fn unpacked(bytes: &[u8]) -> Option<Result<Vec<u8>, Defect>> {
    bytes.starts_with(&GZIP_MAGIC).then(|| read_limited(GzDecoder::new(bytes), 0, Defect::BadGzip))
}

/// `expected` is only a hint, since pipes and compressed streams do not know their size.
fn read_limited(source: impl Read, expected: u64, failed: impl Fn(io::Error) -> Defect) -> Result<Vec<u8>, Defect> {
    if expected > MAX_IMAGE_SIZE {
        return Err(Defect::TooLarge);
    }
    let mut bytes = Vec::with_capacity(expected as usize);
    let size = source.take(MAX_IMAGE_SIZE + 1).read_to_end(&mut bytes).map_err(failed)?;
    if size as u64 > MAX_IMAGE_SIZE { Err(Defect::TooLarge) } else { Ok(bytes) }
}

/// What the headers of a file say about loading it.
struct Layout {
    protocol: Protocol,
    segments: Vec<Segment>,
    entry: Phys,
    video: Option<VideoMode>,
    needs_grub: bool,
}

fn layout(bytes: &[u8]) -> Result<Layout, Defect> {
    if bytes.is_empty() {
        return Err(Defect::Empty);
    }
    if linux::is_linux(bytes) {
        return linux::layout(bytes);
    }
    // The ELF header is judged first: "for ARM" or "truncated" explains more than "no Multiboot header".
    let elf = elf::is_elf(bytes).then(|| elf::Elf::parse(bytes)).transpose()?;
    let from_elf = elf.as_ref().map(elf::Elf::layout).transpose()?;
    let layout = match (Header::find(bytes), elf.as_ref().and_then(elf::Elf::pvh_entry), from_elf) {
        (Ok(header), _, from_elf) => multiboot_layout(&header, bytes, from_elf, elf.is_some_and(|elf| elf.is_wide()))?,
        (Err(_), Some(entry), Some((segments, _))) => {
            Layout { protocol: Protocol::Pvh, segments, entry, video: None, needs_grub: false }
        }
        (Err(defect), ..) => return Err(defect),
    };
    if layout.segments.is_empty() {
        return Err(Defect::NothingToLoad);
    }
    let mut addresses = layout.segments.iter().filter(|it| it.is_needed).map(|it| it.at).chain([layout.entry]);
    match addresses.find(|at| at.narrow().is_none()) {
        Some(at) => Err(Defect::OutOfReach(at)),
        None => Ok(layout),
    }
}

fn multiboot_layout(
    header: &Header,
    bytes: &[u8],
    from_elf: Option<(Vec<Segment>, Phys)>,
    is_wide: bool,
) -> Result<Layout, Defect> {
    let by_fields = header.segment(bytes.len())?;
    let needs_grub = header.protocol == Protocol::Multiboot2 || is_wide && by_fields.is_none();
    let (segments, entry) = match (by_fields, from_elf) {
        (Some(segment), _) => (vec![segment], header.entry.ok_or(Defect::BadHeader("it gives no entry address"))?),
        (None, Some((segments, entry))) => (segments, header.entry.unwrap_or(entry)),
        (None, None) => return Err(Defect::NoLoadAddresses),
    };
    Ok(Layout { protocol: header.protocol, segments, entry, video: header.video, needs_grub })
}

/// The bytes `start..start + len` of a file of `size` bytes, which hold its `part`.
fn file_range(part: &'static str, start: u64, len: u64, size: usize) -> Result<Range<usize>, Defect> {
    let needed = start.saturating_add(len);
    if needed > size as u64 {
        return Err(Defect::Truncated { part, needed, size });
    }
    Ok(start as usize..needed as usize)
}
