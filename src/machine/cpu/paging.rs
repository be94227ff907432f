//! The page-table walk: two levels with or without 4 MiB pages, three with PAE, and four in long mode.

use super::fault::{Fault, PAGE_FAULT};
use super::model::Feature;
use super::{CR0_PG, CR0_WP, CR4_PAE, CR4_PSE, CR4_SMEP, Cpu};
use crate::address::{PAGE_SIZE, Phys, Virt};
use crate::machine::Version;
use crate::machine::ram::Ram;

const PRESENT: u64 = 1 << 0;
const WRITABLE: u64 = 1 << 1;
const USER: u64 = 1 << 2;
pub const ACCESSED: u8 = 1 << 5;
pub const DIRTY: u8 = 1 << 6;
const LARGE: u64 = 1 << 7;
const NO_EXECUTE: u64 = 1 << 63;
/// The bits of an entry that can hold an address. Those beyond the width of the bus are reserved.
const FRAME: u64 = 0xf_ffff_ffff_f000;
/// The kernel's own in long mode, and reserved under PAE.
const SPARE: u64 = 0x7ff << 52;
/// The bit of a large page's entry that chooses its caching, where the address would begin.
const LARGE_PAT: u64 = 1 << 12;
/// The bits of a 4 MiB page's entry that PSE-36 takes as bits 32 to 39 of the address.
const HIGH_FRAME: u64 = 0xff << 13;
const PAGE_BITS: u32 = PAGE_SIZE.ilog2();
/// Stands for every page above 4 GiB. Neither memory nor a device answers there.
const UNCLAIMED_PAGE: u32 = 0xffff_f000;

/// What an access wants of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Read,
    Write,
    Fetch,
}

/// Why a walk or an access failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NotCanonical,
    NotPresent,
    ReservedBit,
    Forbidden,
}

/// What the tables say about one 4 KiB page.
#[derive(Clone, Copy, Debug)]
pub struct Mapping {
    pub frame: Phys,
    /// The page that it is part of has 2 to this many bytes.
    pub page_bits: u32,
    pub dirty: bool,
    /// The entries of all levels have their accessed bits.
    pub accessed: bool,
    /// Where the entries lie that point to tables, and the entry that maps the page.
    pub upper_entries: [Option<Phys>; 3],
    pub leaf_entry: Option<Phys>,
    /// `WRITABLE`, `USER` and `NO_EXECUTE`, combined over the levels.
    rights: u64,
}

impl Mapping {
    pub fn is_writable(&self) -> bool {
        self.rights & WRITABLE != 0
    }

    #[inline]
    pub fn allows(&self, cpu: &Cpu, intent: Intent, user: bool) -> bool {
        let reachable = !user || self.rights & USER != 0;
        reachable
            && match intent {
                Intent::Read => true,
                Intent::Write => self.rights & WRITABLE != 0 || !user && cpu.cr0 & CR0_WP == 0,
                Intent::Fetch => self.rights & NO_EXECUTE == 0 && (user || self.rights & USER == 0 || !has_smep(cpu)),
            }
    }
}

#[inline]
fn has_smep(cpu: &Cpu) -> bool {
    cpu.cr4 & CR4_SMEP != 0 && cpu.cr0 & CR0_PG != 0 && cpu.model.has(Feature::Smep)
}

/// Whether the upper 17 bits are all the same.
#[inline]
pub fn is_canonical(at: Virt) -> bool {
    ((at.0 << 16) as i64 >> 16) as u64 == at.0
}

/// Looks a page up, and changes nothing.
#[inline]
pub fn walk(cpu: &Cpu, ram: &Ram, at: Virt) -> Result<Mapping, Refusal> {
    walk_showing(cpu, ram, at, |_, _| {})
}

/// The same for the frame alone, which takes half the work.
pub fn frame_of(cpu: &Cpu, ram: &Ram, at: Virt) -> Option<Phys> {
    Some(walk_showing(cpu, ram, at, |_, _| {}).ok()?.frame)
}

/// Like `walk`, and `show` is given the place and the size of each entry that is read.
#[inline(always)]
pub fn walk_showing(cpu: &Cpu, ram: &Ram, at: Virt, show: impl FnMut(Phys, u32)) -> Result<Mapping, Refusal> {
    let unmapped = Mapping {
        frame: Phys::from32(at.low() & !(PAGE_SIZE - 1)),
        page_bits: PAGE_BITS,
        dirty: true,
        accessed: true,
        upper_entries: [None; 3],
        leaf_entry: None,
        rights: WRITABLE | USER,
    };
    if cpu.cr0 & CR0_PG == 0 {
        return Ok(unmapped);
    }
    if cpu.cr4 & CR4_PAE == 0 {
        return Tables::<4, _> { cpu, ram, show, reserved: 0 }.descend(cpu.cr3, 1, at, unmapped);
    }
    let reserved = FRAME & u64::MAX << cpu.model.bus_width() | if cpu.msrs.no_execute() { 0 } else { NO_EXECUTE };
    if !cpu.in_long_mode() {
        let mut tables = Tables::<8, _> { cpu, ram, show, reserved: reserved | SPARE };
        let (_, pointer) = tables.entry(cpu.cr3 & !0x1f, (at.low() >> 30).into())?;
        return tables.descend(pointer, 1, at, unmapped);
    }
    if !is_canonical(at) {
        return Err(Refusal::NotCanonical);
    }
    Tables::<8, _> { cpu, ram, show, reserved }.descend(cpu.cr3, 3, at, unmapped)
}

/// Page tables whose entries have `SIZE` bytes.
struct Tables<'a, const SIZE: u32, F> {
    show: F,
    cpu: &'a Cpu,
    ram: &'a Ram,
    reserved: u64,
}

impl<const SIZE: u32, F: FnMut(Phys, u32)> Tables<'_, SIZE, F> {
    const INDEX_BITS: u32 = (PAGE_SIZE / SIZE).ilog2();

    /// A present entry and its address. A table outside memory has none.
    #[inline(always)]
    fn entry(&mut self, table: u64, index: u64) -> Result<(Phys, u64), Refusal> {
        let at = Phys(table + index * u64::from(SIZE));
        let mut bytes = [0; 8];
        bytes[..SIZE as usize].copy_from_slice(self.ram.get(at, SIZE).ok_or(Refusal::NotPresent)?);
        (self.show)(at, SIZE);
        match u64::from_le_bytes(bytes) {
            entry if entry & PRESENT == 0 => Err(Refusal::NotPresent),
            entry if entry & self.reserved != 0 => Err(Refusal::ReservedBit),
            entry => Ok((at, entry)),
        }
    }

    /// Follows `pointer` to a table of `level`, where that of the small pages is 0, and narrows `mapping` on the way.
    #[inline(always)]
    fn descend(
        &mut self,
        mut pointer: u64,
        mut level: u32,
        at: Virt,
        mut mapping: Mapping,
    ) -> Result<Mapping, Refusal> {
        loop {
            let page_bits = PAGE_BITS + level * Self::INDEX_BITS;
            let (place, entry) = self.entry(pointer & FRAME, at.0 >> page_bits & ((1 << Self::INDEX_BITS) - 1))?;
            mapping.rights = mapping.rights & (entry | NO_EXECUTE) | entry & NO_EXECUTE;
            mapping.accessed &= entry as u8 & ACCESSED != 0;
            if level == 0 || entry & LARGE != 0 && (SIZE == 8 || self.cpu.cr4 & CR4_PSE != 0) {
                let start = if level == 0 { entry & FRAME } else { self.large_frame(entry, level, page_bits)? };
                let frame = start + (at.0 & FRAME & ((1 << page_bits) - 1));
                return Ok(Mapping {
                    frame: Phys::from32(u32::try_from(frame).unwrap_or(UNCLAIMED_PAGE)),
                    page_bits,
                    dirty: entry as u8 & DIRTY != 0,
                    leaf_entry: Some(place),
                    ..mapping
                });
            }
            (pointer, level) = (entry, level - 1);
            mapping.upper_entries[level as usize] = Some(place);
        }
    }

    /// Where a large page starts. QEMU has pages of 1 GiB, and PSE-36, whatever `cpuid` says.
    fn large_frame(&self, entry: u64, level: u32, page_bits: u32) -> Result<u64, Refusal> {
        let within = FRAME & ((1 << page_bits) - 1);
        let start = entry & FRAME & !within;
        let high = if SIZE == 4 { HIGH_FRAME } else { 0 };
        match self.cpu.version {
            _ if level > 2 => Err(Refusal::ReservedBit),
            Version::V1 => Ok(start),
            _ if entry & within & !(LARGE_PAT | high) != 0 => Err(Refusal::ReservedBit),
            _ => Ok(start | (entry & high) << (32 - HIGH_FRAME.trailing_zeros())),
        }
    }
}

/// The exception for a refusal: a page fault, unless the address is not canonical.
#[cold]
pub fn fault(cpu: &Cpu, at: Virt, intent: Intent, user: bool, refusal: Refusal) -> Box<Fault> {
    let reports_fetches = cpu.cr4 & CR4_PAE != 0 && cpu.msrs.no_execute() || has_smep(cpu);
    let code = u32::from(refusal != Refusal::NotPresent)
        | u32::from(intent == Intent::Write) << 1
        | u32::from(user) << 2
        | u32::from(refusal == Refusal::ReservedBit) << 3
        | u32::from(intent == Intent::Fetch && reports_fetches) << 4;
    let access = match intent {
        Intent::Read => "a read of",
        Intent::Write => "a write to",
        Intent::Fetch => "an instruction fetch from",
    };
    let problem = match refusal {
        Refusal::NotCanonical => return Fault::protection(format!("{access} {at}, which is not canonical")),
        Refusal::NotPresent => "which is not mapped",
        Refusal::ReservedBit => "whose page-table entry has a reserved bit set",
        Refusal::Forbidden => "which the page's rights forbid",
    };
    let mut fault = Fault::new(PAGE_FAULT, format!("{access} {at}, {problem}")).with_code(code);
    fault.address = Some(at);
    fault
}
