//! What an ELF file says without DWARF: its sections, load addresses and symbol table.

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::Arc;

use goblin::elf::{Elf, header, program_header, section_header as sh, sym};

use super::bytes::Shared;
pub use super::bytes::{Bytes, bytes_of};
use super::compression::{COMPRESSION_HEADER, unpack};
use super::object::{self, Object};
use super::sketch::Sketches;
use super::starts::Starts;
use super::stored::Stored;

/// Two sizes, a type and the name `GNU` come before a build id.
const NOTE_HEADER: usize = 16;

pub struct Section {
    name: String,
    flags: u32,
    pub range: Range<u64>,
    /// Where the loader puts its first byte.
    pub physical: u64,
    /// None for `.bss`, and for all that a separate debug file leaves out.
    pub data: Option<Bytes>,
    /// Its `data` has no more than the header of its first unit.
    on_disk: Option<Stored>,
    /// The length of the header before its contents, if they are compressed.
    packed_after: Option<usize>,
    /// For the code of an object file, which of its bytes the guest fills in.
    pub relocated: Arc<[bool]>,
    pub sketches: OnceCell<Box<Sketches>>,
}

impl Section {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_loaded(&self) -> bool {
        self.flags & sh::SHF_ALLOC != 0 && self.flags & sh::SHF_TLS == 0
    }

    pub fn is_code(&self) -> bool {
        self.is_loaded() && self.flags & sh::SHF_EXECINSTR != 0
    }

    /// A linker may share its strings or constants with other files, and so moves each by itself.
    pub fn is_merged(&self) -> bool {
        self.flags & sh::SHF_MERGE != 0
    }

    /// Its data, unpacked, unless that is still on disk.
    pub fn contents(&self) -> Option<Bytes> {
        let data = self.data.as_ref().filter(|_| self.on_disk.is_none())?;
        let Some(header) = self.packed_after else { return Some(data.clone()) };
        let unpacked = unpack(data.bytes(), header);
        Some(bytes_of(unpacked.inspect_err(|cause| tracing::warn!("cannot unpack {}: {cause}", self.name)).ok()?))
    }

    pub fn replace_contents(&mut self, contents: Bytes, relocated: Vec<bool>) {
        (self.data, self.packed_after, self.relocated) = (Some(contents), None, relocated.into());
    }
}

pub struct ElfSymbol {
    pub name: String,
    /// A label in code without a size reaches to the next symbol.
    pub range: Range<u64>,
    pub is_function: bool,
    /// The symbol table gave it a type and a size, as compilers do and assembly often does not.
    pub is_sized: bool,
}

impl ElfSymbol {
    pub fn size(&self) -> u32 {
        (self.range.end - self.range.start).try_into().unwrap_or(u32::MAX)
    }
}

pub struct ElfFile {
    whole: Shared,
    pub sections: Vec<Section>,
    /// By address; of those at one address, the best name comes last.
    pub symbols: Vec<ElfSymbol>,
    starts: Starts,
    /// The addresses and the indices of the sections that are loaded, and of those among them with code.
    loaded: Vec<(Range<u64>, usize)>,
    code: Vec<usize>,
    pub thread_local_size: u32,
    pub pointer_size: u32,
    /// It is relocatable, as a kernel module is.
    pub object: Option<Object>,
    /// It ends before its section headers do.
    pub is_truncated: bool,
}

impl ElfFile {
    /// An object file gets its made-up addresses from `free_address` on.
    pub fn parse(whole: Shared, free_address: u64) -> Result<Self, String> {
        let data = &whole[..];
        let elf = parse_tables(data).map_err(|error| format!("not a valid ELF file: {error}"))?;
        if ![header::EM_386, header::EM_X86_64].contains(&elf.header.e_machine) {
            return Err("not an x86 ELF file".into());
        }
        let mut sections: Vec<_> = elf.section_headers.iter().map(|it| read_section(&elf, it, &whole)).collect();
        let is_object = elf.header.e_type == header::ET_REL;
        let object = is_object.then(|| object::link(&elf, data, &mut sections, free_address)).transpose()?;
        let pointer_size = if elf.is_64 || has_wide_units(&sections) { 8 } else { 4 };
        // QEMU boots no 64-bit file, so kernels convert theirs. That cuts off the addresses of the kernel code model.
        let widen = |address: u64| if pointer_size == 8 && !elf.is_64 { address as i32 as u64 } else { address };
        for section in &mut sections {
            let start = widen(section.range.start);
            section.range = start..start.saturating_add(section.range.end - section.range.start);
        }
        let symbols = read_symbols(&elf, &sections, widen);
        let thread_locals = elf.program_headers.iter().find(|segment| segment.p_type == program_header::PT_TLS);
        let thread_local_size =
            thread_locals.and_then(|it| it.p_memsz.checked_next_multiple_of(it.p_align)).unwrap_or(0) as u32;
        let is_truncated = ends_early(&elf.header, data);
        let starts = symbols.iter().map(|symbol| symbol.range.start).collect();
        let loaded = sections.iter().enumerate().filter(|(_, it)| it.is_loaded() && !it.range.is_empty());
        let code = loaded.clone().filter(|(_, it)| it.is_code()).map(|(index, _)| index).collect();
        let loaded = loaded.map(|(index, it)| (it.range.clone(), index)).collect();
        Ok(Self {
            whole,
            sections,
            symbols,
            starts,
            loaded,
            code,
            thread_local_size,
            pointer_size,
            object,
            is_truncated,
        })
    }

    pub fn code(&self) -> impl Iterator<Item = &Section> {
        self.code.iter().map(|&index| &self.sections[index])
    }

    /// The link address that has these lower bits.
    pub fn widened(&self, low: u32) -> u64 {
        let mut high = self.loaded.iter().filter(|(range, _)| range.start > u32::MAX.into());
        let within = |(range, _): &(Range<u64>, _)| {
            Some(range.start.wrapping_add(low.wrapping_sub(range.start as u32).into())).filter(|it| range.contains(it))
        };
        if self.pointer_size == 8 { high.find_map(within).unwrap_or(low.into()) } else { low.into() }
    }

    /// Whether this is a separate debug file that has not met its image.
    pub fn lacks_code(&self) -> bool {
        self.code().next().is_some() && self.code().all(|section| section.data.is_none())
    }

    /// Whether this is the separate debug file of `image`.
    pub fn describes(&self, image: &Self) -> bool {
        let extent = |file: &Self| {
            let start = file.object.as_ref().map_or(0, |object| object.addresses.start);
            file.code().map(|section| section.range.start - start..section.range.end - start).collect::<Vec<_>>()
        };
        self.lacks_code()
            && image.code().all(|section| section.data.is_some())
            && self.object.is_some() == image.object.is_some()
            && extent(self) == extent(image)
            && self.build_id().zip(image.build_id()).is_none_or(|(own, other)| own == other)
    }

    /// Fills in the contents that a separate debug file leaves out.
    pub fn adopt_contents(&mut self, image: &Self) {
        for section in self.sections.iter_mut().filter(|section| section.is_loaded() && section.data.is_none()) {
            if let Some(twin) = image.sections.iter().find(|it| it.name == section.name && it.range == section.range) {
                (section.data, section.relocated) = (twin.data.clone(), twin.relocated.clone());
                section.physical = twin.physical;
            }
        }
        self.object.clone_from(&image.object);
    }

    pub fn build_id(&self) -> Option<Vec<u8>> {
        Some(self.section_named(".note.gnu.build-id")?.1.bytes().get(NOTE_HEADER..)?.to_vec())
    }

    fn find_section(&self, name: &str) -> Option<&Section> {
        let is_packed_form = |own: &str| own.strip_prefix(".z").is_some_and(|own| name.get(1..) == Some(own));
        self.sections.iter().find(|section| section.name == name || is_packed_form(&section.name))
    }

    pub fn has_section(&self, name: &str) -> bool {
        self.find_section(name).is_some_and(|section| section.data.is_some())
    }

    /// The address and the unpacked contents of a section.
    pub fn section_named(&self, name: &str) -> Option<(u64, Bytes)> {
        let section = self.find_section(name)?;
        Some((section.range.start, section.contents()?))
    }

    /// The contents of a section, which are empty if there is none.
    pub fn debug_section(&self, name: &str) -> Bytes {
        let section = self.section_named(name).filter(|_| !name.is_empty());
        section.map_or_else(|| bytes_of(Vec::new()), |(_, data)| data)
    }

    pub fn section_on_disk(&self, name: &str) -> Option<Stored> {
        self.find_section(name)?.on_disk.clone()
    }

    /// Whether sections that it has left on disk are no longer there as they were.
    pub fn is_lost(&self) -> bool {
        self.whole.unread().is_some_and(|unread| unread.is_lost())
    }

    pub fn section_at(&self, address: u64) -> Option<&Section> {
        self.loaded.iter().find(|(range, _)| range.contains(&address)).map(|&(_, index)| &self.sections[index])
    }

    /// The file's bytes from `address` to the end of their section.
    pub fn bytes_at(&self, address: u64) -> Option<&[u8]> {
        let section = self.section_at(address)?;
        section.data.as_ref()?.bytes().get((address - section.range.start) as usize..)
    }

    pub fn is_code(&self, address: u64) -> bool {
        self.code().any(|section| section.range.contains(&address))
    }

    pub fn symbol_at(&self, address: u64) -> Option<&ElfSymbol> {
        /// Labels without a size may lie between an object's start and the address.
        const LOOK_BACK: usize = 16;
        let after = self.starts.up_to(address);
        self.symbols[..after].iter().rev().take(LOOK_BACK).find(|symbol| symbol.range.contains(&address))
    }

    /// The symbols that start among these addresses.
    pub fn symbols_in(&self, addresses: &Range<u64>) -> &[ElfSymbol] {
        &self.symbols[self.starts.below(addresses.start)..self.starts.below(addresses.end)]
    }

    pub fn symbols_starting_at(&self, address: u64) -> impl Iterator<Item = &ElfSymbol> {
        self.symbols[self.starts.at(address)].iter()
    }
}

/// Parses only the tables that are needed, so that damage to the others costs nothing.
fn parse_tables(data: &[u8]) -> goblin::error::Result<Elf<'_>> {
    let header = Elf::parse_header(data)?;
    let context = goblin::container::Ctx::new(header.container()?, header.endianness()?);
    let mut elf = Elf::lazy_parse(header)?;
    elf.program_headers =
        goblin::elf::ProgramHeader::parse(data, header.e_phoff as usize, header.e_phnum.into(), context)?;
    if !ends_early(&header, data) {
        elf.section_headers =
            goblin::elf::SectionHeader::parse(data, header.e_shoff as usize, header.e_shnum.into(), context)?;
    }
    let strings = |index: usize| {
        let table = elf.section_headers.get(index)?;
        goblin::strtab::Strtab::parse(data, table.sh_offset as usize, table.sh_size as usize, 0).ok()
    };
    elf.shdr_strtab = strings(header.e_shstrndx.into()).unwrap_or_default();
    if let Some(table) = elf.section_headers.iter().find(|section| section.sh_type == sh::SHT_SYMTAB) {
        let count = table.sh_size as usize / goblin::elf::Sym::size(context.container);
        elf.strtab = strings(table.sh_link as usize).unwrap_or_default();
        elf.syms = goblin::elf::Symtab::parse(data, table.sh_offset as usize, count, context).unwrap_or_default();
    }
    Ok(elf)
}

fn ends_early(header: &goblin::elf::Header, data: &[u8]) -> bool {
    header.e_shoff.saturating_add(u64::from(header.e_shnum) * u64::from(header.e_shentsize)) > data.len() as u64
}

fn read_section(elf: &Elf, header: &goblin::elf::SectionHeader, whole: &Shared) -> Section {
    let start = header.sh_addr;
    let segment = elf.program_headers.iter().find(|segment| {
        segment.p_type == program_header::PT_LOAD && header.sh_addr.wrapping_sub(segment.p_vaddr) < segment.p_memsz
    });
    let shift = segment.map_or(0, |segment| segment.p_paddr.wrapping_sub(segment.p_vaddr));
    let name = elf.shdr_strtab.get_at(header.sh_name).unwrap_or_default();
    let is_compressed = header.sh_flags & u64::from(sh::SHF_COMPRESSED) != 0;
    let packed_after = (is_compressed || name.starts_with(".zdebug")).then_some(COMPRESSION_HEADER);
    let bytes = header.file_range().filter(|range| range.end <= whole.len());
    let unread = bytes.clone().filter(|range| whole.unread().is_some_and(|unread| unread.has(range)));
    Section {
        name: name.to_owned(),
        packed_after: packed_after.map(|len| if is_compressed && elf.is_64 { 2 * len } else { len }),
        relocated: [].into(),
        sketches: OnceCell::new(),
        flags: header.sh_flags as u32,
        range: start..start.saturating_add(header.sh_size),
        physical: start.wrapping_add(shift),
        data: bytes.map(|range| bytes_of(whole.clone()).range(range)),
        on_disk: unread.map(|range| Stored::OnDisk(whole.clone(), range)),
    }
}

/// Whether the DWARF is that of 64-bit code.
fn has_wide_units(sections: &[Section]) -> bool {
    let info = sections.iter().find(|section| section.name == ".debug_info" && section.packed_after.is_none());
    let first = info.and_then(|info| gimli::DebugInfo::from(info.data.clone()?).units().next().ok()?);
    first.is_some_and(|unit| unit.address_size() == 8)
}

fn read_symbols(elf: &Elf, sections: &[Section], widen: impl Fn(u64) -> u64) -> Vec<ElfSymbol> {
    let mut ranked = Vec::new();
    for symbol in elf.syms.iter().filter(|it| matches!(it.st_type(), sym::STT_NOTYPE | sym::STT_OBJECT | sym::STT_FUNC))
    {
        let name = elf.strtab.get_at(symbol.st_name).unwrap_or_default();
        if name.is_empty() || name.starts_with(".L") || symbol.st_shndx == sh::SHN_UNDEF as usize {
            continue;
        }
        // In an object file a symbol's value counts from its section.
        let home = sections.get(symbol.st_shndx).filter(|section| section.is_loaded());
        let start = match (elf.header.e_type, home) {
            (header::ET_REL, Some(section)) => section.range.start.wrapping_add(symbol.st_value),
            (header::ET_REL, None) => continue,
            _ => widen(symbol.st_value),
        };
        let in_code = sections.get(symbol.st_shndx).is_some_and(|it| it.is_code() && it.range.contains(&start));
        // NASM writes a local label as `function.label`.
        if in_code && symbol.st_type() == sym::STT_NOTYPE && symbol.st_bind() == sym::STB_LOCAL && name.contains('.') {
            continue;
        }
        let symbol_info = ElfSymbol {
            name: name.to_owned(),
            range: start..start.saturating_add(symbol.st_size),
            is_function: in_code && symbol.st_type() != sym::STT_OBJECT,
            is_sized: symbol.st_size > 0 && symbol.st_type() != sym::STT_NOTYPE,
        };
        ranked.push(((start, symbol_info.is_sized, symbol.st_bind() != sym::STB_LOCAL), symbol.st_shndx, symbol_info));
    }
    ranked.sort_by_key(|(rank, ..)| *rank);

    let mut sized_until = 0;
    for index in 0..ranked.len() {
        let ((start, is_sized, _), section, ref symbol) = ranked[index];
        if is_sized {
            sized_until = sized_until.max(symbol.range.end);
        } else if symbol.is_function && symbol.range.is_empty() && start >= sized_until {
            let next = ranked.get(ranked.partition_point(|(rank, ..)| rank.0 <= start)).map(|(rank, ..)| rank.0);
            ranked[index].2.range.end = next.unwrap_or(u64::MAX).min(sections[section].range.end);
        }
    }
    ranked.into_iter().map(|(.., symbol)| symbol).collect()
}
