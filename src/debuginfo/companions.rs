//! The files in which an ELF file keeps its debug information, if not in itself.
//!
//! They are a separate debug file (`objcopy --only-keep-debug`), the common part of several such files (`dwz -m`), and
//! the `.dwo` files or the `.dwp` package of `-gsplit-dwarf`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::bytes::Shared;
use super::elf::ElfFile;
use super::object;
use crate::image;

/// Where distributions install debug files.
const DEBUG_ROOT: &str = "/usr/lib/debug";
/// The version and a flag come before the name in `.debug_sup`.
const SUP_HEADER: usize = 3;

/// The debug file that a stripped image names, if it is at hand and of the same build.
pub fn debug_file(path: &Path, image: &ElfFile) -> Option<(PathBuf, Shared)> {
    let link = image.debug_section(".gnu_debuglink");
    let names =
        split_name(link.bytes()).into_iter().flat_map(|(name, _)| [name.to_owned(), Path::new(".debug").join(name)]);
    let places = names.filter_map(|name| Some(path.parent()?.join(name)));
    places.chain(image.build_id().and_then(|id| by_build_id(&id))).find_map(|place| {
        let sparse = image::sparse::read(&place, image::sparse::LARGE_SECTION);
        let bytes = sparse.map(Shared::from).or_else(|| read(&place))?;
        parse(bytes.clone())?.describes(image).then_some((place, bytes))
    })
}

/// The file that `dwz -m` has moved part of the DWARF to. The error is the name of one that is not at hand.
pub fn supplement(path: &Path, elf: &ElfFile) -> Option<Result<ElfFile, PathBuf>> {
    let gnu = elf.section_named(".gnu_debugaltlink");
    let is_gnu = gnu.is_some();
    let (_, link) = gnu.or_else(|| elf.section_named(".debug_sup"))?;
    let (name, id) = split_name(link.bytes().get(if is_gnu { 0 } else { SUP_HEADER }..)?)?;
    // A package that was unpacked elsewhere has the file below one of the folders that hold this one.
    let unpacked = std::path::absolute(path).ok()?;
    let unpacked = unpacked.ancestors().filter_map(|root| Some(root.join(name.strip_prefix("/").ok()?)));
    let places = beside(path, name).chain(unpacked).chain(by_build_id(id));
    let is_it = |file: &ElfFile| match file.section_named(".debug_sup") {
        Some((_, own)) if !is_gnu => own.bytes().ends_with(id),
        _ => file.build_id().is_some_and(|own| own == id),
    };
    Some(places.filter_map(|place| open(&place)).find(is_it).ok_or_else(|| name.to_owned()))
}

/// The package that `dwp` has made of all `.dwo` files.
pub fn package(path: &Path) -> Option<ElfFile> {
    let mut name = path.as_os_str().to_owned();
    name.push(".dwp");
    open(Path::new(&name))
}

/// The files that may be the `.dwo` of a unit that was compiled in `folder`.
pub fn split_files(path: &Path, folder: &Path, name: &Path) -> impl Iterator<Item = ElfFile> {
    [folder.join(name)].into_iter().chain(beside(path, name)).filter_map(|place| open(&place))
}

pub fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// A name as seen from the folder of `path`, with and without its own folders.
fn beside(path: &Path, name: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let folder = path.parent().unwrap_or(Path::new(""));
    [folder.join(name), folder.join(name.file_name().unwrap_or_default())].into_iter()
}

fn by_build_id(id: &[u8]) -> Option<PathBuf> {
    let (first, rest) = id.split_first()?;
    let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
    Some(format!("{DEBUG_ROOT}/.build-id/{first:02x}/{rest}.debug").into())
}

/// A name that ends in a zero byte, and what follows it.
fn split_name(bytes: &[u8]) -> Option<(&Path, &[u8])> {
    let end = bytes.iter().position(|&byte| byte == 0).filter(|&end| end > 0)?;
    Some((path_of(&bytes[..end]), &bytes[end + 1..]))
}

fn open(path: &Path) -> Option<ElfFile> {
    parse(read(path)?)
}

fn parse(bytes: Shared) -> Option<ElfFile> {
    ElfFile::parse(bytes, object::ADDRESSES.start).ok()
}

/// An image can name any path, and reading a pipe or a device might never end.
fn read(path: &Path) -> Option<Shared> {
    path.is_file().then(|| image::read_file(path).ok())?.map(Shared::from)
}
