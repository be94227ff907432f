//! Split DWARF: the file has a skeleton of each unit, with its lines and addresses, and a `.dwo` has the entries.

use std::path::{Path, PathBuf};

use super::companions;
use super::elf::{Bytes, ElfFile, bytes_of};
use super::unit::Unit;

type Dwarf = gimli::Dwarf<Bytes>;

pub struct Splits<'a> {
    /// The file with the skeletons.
    path: &'a Path,
    package: Option<gimli::DwarfPackage<Bytes>>,
}

impl<'a> Splits<'a> {
    pub fn of(path: &'a Path) -> Self {
        let load = |file: ElfFile| {
            gimli::DwarfPackage::load(|id| Ok::<_, gimli::Error>(split_section(&file, id)), bytes_of(Vec::new())).ok()
        };
        Self { path, package: companions::package(path).and_then(load) }
    }

    /// The sections with the entries of a skeleton. The error is the name of a file that is not at hand.
    pub fn sections_of(&self, skeleton: &Unit) -> Result<Dwarf, PathBuf> {
        let (parent, name, skeleton) = (&skeleton.part.dwarf, &skeleton.split_name, &skeleton.raw);
        let packaged = self.package.as_ref().zip(skeleton.dwo_id).and_then(|(it, id)| it.find_cu(id, parent).ok()?);
        let [folder, name] =
            [&skeleton.comp_dir, name].map(|text| companions::path_of(text.as_ref().map_or(&[], Bytes::bytes)));
        let load = |file: ElfFile| {
            let Ok(mut dwarf) = Dwarf::load(|id| Ok::<_, std::convert::Infallible>(split_section(&file, id)));
            dwarf.make_dwo(parent);
            dwarf
        };
        let is_its = |dwarf: &Dwarf| {
            let mut headers = dwarf.units();
            let mut units = std::iter::from_fn(|| headers.next().ok()?).filter_map(|header| dwarf.unit(header).ok());
            units.any(|unit| unit.dwo_id == skeleton.dwo_id)
        };
        let alone = || companions::split_files(self.path, folder, name).map(load).find(is_its);
        packaged.or_else(alone).ok_or_else(|| folder.join(name))
    }
}

fn split_section(file: &ElfFile, id: gimli::SectionId) -> Bytes {
    file.debug_section(id.dwo_name().unwrap_or_default())
}
