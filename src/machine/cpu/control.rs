//! Control, debug and model-specific registers.

use std::collections::BTreeMap;

use super::fault::{Fault, INVALID_OPCODE, Outcome};
use super::model::{Feature, Model};
use super::paging::is_canonical;
use super::processor::Processor;
use super::{CR0_ET, CR0_PE, CR0_PG, CR0_WP, CR4_DE, CR4_FSGSBASE, CR4_PAE, CR4_SMEP, DR6_ONES, DR7_ONES, FS, GS};
use crate::address::{Phys, Virt};
use crate::machine::Version;

/// The time-stamp counter runs at 2 GHz. Kernels divide its rate by that of the APIC's 1 GHz bus.
pub const CYCLES_PER_TICK: u64 = 20;

const TIME_STAMP_COUNTER: u32 = 0x10;
const APIC_BASE: u32 = 0x1b;
const MICROCODE_REVISION: u32 = 0x8b;
const MTRR_CAPABILITIES: u32 = 0xfe;
pub(super) const SYSENTER_CS: u32 = 0x174;
pub(super) const SYSENTER_ESP: u32 = 0x175;
pub(super) const SYSENTER_EIP: u32 = 0x176;
const MACHINE_CHECK_CAPABILITIES: u32 = 0x179;
const PERF_STATUS: u32 = 0x198;
const MISC_ENABLE: u32 = 0x1a0;
const FIRST_MTRR: u32 = 0x200;
const PAT: u32 = 0x277;
const MTRR_DEF_TYPE: u32 = 0x2ff;
const EFER: u32 = 0xc000_0080;
pub(super) const STAR: u32 = 0xc000_0081;
pub(super) const LSTAR: u32 = 0xc000_0082;
pub(super) const CSTAR: u32 = 0xc000_0083;
pub(super) const FMASK: u32 = 0xc000_0084;
const FS_BASE: u32 = 0xc000_0100;
const GS_BASE: u32 = 0xc000_0101;
const KERNEL_GS_BASE: u32 = 0xc000_0102;
pub(super) const TSC_AUX: u32 = 0xc000_0103;

const EFER_SCE: u64 = 1 << 0;
const EFER_LME: u64 = 1 << 8;
const EFER_LMA: u64 = 1 << 10;
const EFER_NXE: u64 = 1 << 11;

/// The bits of CR4 that QEMU takes from every model: up to OSXMMEXCPT, and PCIDE.
const CR4_ALWAYS: u32 = 0x7ff | 1 << 17;
/// CR8 is the upper four bits of this register of the local APIC.
const TASK_PRIORITY: u32 = 0x80;

/// The processor's own model-specific registers. As under QEMU, any other reads as 0 and ignores writes.
#[derive(Clone, Debug, Default)]
pub(super) struct ModelRegisters {
    efer: u64,
    /// The base that `swapgs` brings in.
    pub other_gs_base: u64,
    /// What a write to the time-stamp counter has added to guest time.
    time_offset: u64,
    /// Those that keep what is written, and do nothing at the time.
    kept: BTreeMap<u32, u64>,
}

impl ModelRegisters {
    #[inline]
    pub fn no_execute(&self) -> bool {
        self.efer & EFER_NXE != 0
    }

    #[inline]
    pub fn in_long_mode(&self) -> bool {
        self.efer & EFER_LMA != 0
    }

    pub fn allows_system_calls(&self) -> bool {
        self.efer & EFER_SCE != 0
    }

    /// One that starts as 0 and keeps what is written.
    pub fn kept(&self, index: u32) -> u64 {
        self.kept.get(&index).copied().unwrap_or(0)
    }
}

impl super::Cpu {
    pub fn efer(&self) -> u64 {
        self.msrs.efer
    }

    /// The base that `swapgs` brings in.
    pub fn other_gs_base(&self) -> u64 {
        self.msrs.other_gs_base
    }
}

#[cfg(test)]
impl super::Cpu {
    /// Puts a processor that pages already in long mode, with this top table.
    pub fn assume_long_mode(&mut self, table: u64) {
        (self.msrs.efer, self.cr3, self.cr4) = (EFER_LME | EFER_LMA, table, self.cr4 | CR4_PAE);
    }
}

/// The values that a kernel finds under QEMU. Its BIOS has set the MTRRs of a model that announces them.
fn value_at_start(model: Model, index: u32) -> u64 {
    match index {
        PAT => 0x0007_0406_0007_0406,
        MISC_ENABLE => 1,
        PERF_STATUS => 4 << 40 | 1000,
        MICROCODE_REVISION if !model.is_qemu64() => 1 << 32,
        _ if !model.is_qemu64() => 0,
        MICROCODE_REVISION => 0x0100_0065,
        MACHINE_CHECK_CAPABILITIES => 0x0100_010a,
        MTRR_CAPABILITIES => 0x508,
        // Write-back, but for the upper 2 GiB, the video memory, and the ROMs, which are write-protected.
        MTRR_DEF_TYPE => 0xc06,
        FIRST_MTRR => 0x8000_0000,
        0x201 => 0xff_8000_0800,
        0x250 | 0x258 => 0x0606_0606_0606_0606,
        0x268..=0x26f => 0x0505_0505_0505_0505,
        _ => 0,
    }
}

impl Processor<'_> {
    /// One cycle to a tick, so that a run repeats.
    pub fn time_stamp(&self) -> u64 {
        self.now.wrapping_mul(CYCLES_PER_TICK).wrapping_add(self.cpu.msrs.time_offset)
    }

    pub(super) fn read_msr(&mut self, index: u32) -> u64 {
        let (msrs, model) = (&self.cpu.msrs, self.cpu.model);
        match index {
            TIME_STAMP_COUNTER => self.time_stamp(),
            EFER => msrs.efer,
            FS_BASE if model.has(Feature::LongMode) => self.cpu.segments[FS].base,
            GS_BASE if model.has(Feature::LongMode) => self.cpu.segments[GS].base,
            KERNEL_GS_BASE => msrs.other_gs_base,
            _ => self.board.msr_read(index).or(msrs.kept.get(&index).copied()).unwrap_or(value_at_start(model, index)),
        }
    }

    pub(super) fn write_msr(&mut self, index: u32, value: u64) {
        let (msrs, model) = (&mut self.cpu.msrs, self.cpu.model);
        let long = model.has(Feature::LongMode);
        match index {
            TIME_STAMP_COUNTER => msrs.time_offset = value.wrapping_sub(self.now.wrapping_mul(CYCLES_PER_TICK)),
            SYSENTER_CS | SYSENTER_ESP | SYSENTER_EIP => {
                msrs.kept.insert(index, if long { value } else { value & u64::from(u32::MAX) });
            }
            EFER => {
                let bit = |bit, feature| if model.has(feature) { bit } else { 0 };
                let writable = EFER_NXE | bit(EFER_SCE, Feature::SystemCall) | bit(EFER_LME, Feature::LongMode);
                msrs.efer = msrs.efer & EFER_LMA | value & writable;
                self.internals.tlb.flush();
            }
            FS_BASE if long => self.cpu.segments[FS].base = value,
            GS_BASE if long => self.cpu.segments[GS].base = value,
            KERNEL_GS_BASE if long => msrs.other_gs_base = value,
            STAR..=FMASK if model.has(Feature::SystemCall) => _ = msrs.kept.insert(index, value),
            TSC_AUX if model.has(Feature::Rdtscp) => _ = msrs.kept.insert(index, value),
            MISC_ENABLE | FIRST_MTRR..=MTRR_DEF_TYPE => _ = msrs.kept.insert(index, value),
            _ => self.internals.touched_board |= self.board.msr_write(index, value, self.now),
        }
    }

    /// `wrfsbase` and `wrgsbase`.
    pub(super) fn write_segment_base(&mut self, segment: usize, base: u64) -> Outcome {
        if !is_canonical(Virt(base)) {
            return Err(Fault::protection(format!("the segment base {} is not canonical", Virt(base))));
        }
        self.cpu.segments[segment].base = base;
        Ok(())
    }

    fn task_priority(&mut self) -> Phys {
        self.internals.touched_board = true;
        Phys(self.read_msr(APIC_BASE) & 0xffff_f000).plus(TASK_PRIORITY)
    }

    pub(super) fn control_register(&mut self, number: usize) -> Outcome<u64> {
        Ok(match number {
            0 => self.cpu.cr0.into(),
            2 => self.cpu.cr2,
            3 => self.cpu.cr3,
            4 => self.cpu.cr4.into(),
            8 => {
                let at = self.task_priority();
                (self.board.mmio_read(at, 4, self.now) >> 4 & 0xf).into()
            }
            _ => return Err(Fault::new(INVALID_OPCODE, format!("there is no CR{number}"))),
        })
    }

    pub(super) fn write_control_register(&mut self, number: usize, value: u64) -> Outcome {
        match number {
            0 => return self.write_cr0(value as u32 | CR0_ET),
            2 => self.cpu.cr2 = value,
            3 if value >> self.cpu.model.bus_width() != 0 => {
                return Err(Fault::protection(format!("{value:#x} sets a reserved bit of CR3")));
            }
            3 => {
                self.cpu.cr3 = value;
                self.internals.tlb.flush();
            }
            4 => return self.write_cr4(value),
            8 => {
                let at = self.task_priority();
                self.board.mmio_write(at, 4, (value as u32 & 0xf) << 4, self.now);
            }
            _ => return Err(Fault::new(INVALID_OPCODE, format!("there is no CR{number}"))),
        }
        Ok(())
    }

    /// Turning paging on enters long mode if EFER asks for that, and turning it off leaves it.
    fn write_cr0(&mut self, value: u32) -> Outcome {
        let (cpu, pages) = (&mut *self.cpu, value & CR0_PG != 0);
        let changed = cpu.cr0 ^ value;
        if pages && value & CR0_PE == 0 {
            return Err(Fault::protection("paging was turned on outside protected mode"));
        }
        if changed & CR0_PG != 0 {
            let enters = pages && cpu.msrs.efer & EFER_LME != 0;
            if enters && cpu.cr4 & CR4_PAE == 0 {
                return Err(Fault::protection("long mode needs CR4.PAE"));
            }
            if cpu.runs_64_bits() {
                return Err(Fault::protection("64-bit code cannot turn paging off"));
            }
            cpu.msrs.efer = cpu.msrs.efer & !EFER_LMA | if enters { EFER_LMA } else { 0 };
        }
        cpu.cr0 = value;
        if changed & (CR0_PE | CR0_WP | CR0_PG) != 0 {
            self.internals.tlb.flush();
        }
        Ok(())
    }

    fn write_cr4(&mut self, value: u64) -> Outcome {
        let cpu = &mut *self.cpu;
        let bit = |bit, feature| if cpu.model.has(feature) { bit } else { 0 };
        let known = CR4_ALWAYS | bit(CR4_FSGSBASE, Feature::SegmentBases) | bit(CR4_SMEP, Feature::Smep);
        let reserved = value & !u64::from(known);
        if reserved != 0 && cpu.version >= Version::V2 {
            let bit = reserved.trailing_zeros();
            return Err(Fault::protection(format!("bit {bit} of CR4 is for a feature that {} lacks", cpu.model)));
        }
        if cpu.in_long_mode() && value as u32 & CR4_PAE == 0 {
            return Err(Fault::protection("long mode needs CR4.PAE"));
        }
        if std::mem::replace(&mut cpu.cr4, value as u32) != value as u32 {
            self.internals.tlb.flush();
        }
        Ok(())
    }

    /// The index in `Cpu::debug`. DR4 and DR5 are old names of DR6 and DR7.
    pub(super) fn debug_register(&self, number: usize) -> Outcome<usize> {
        match number {
            0..=3 | 6 | 7 => Ok(number),
            4 | 5 if self.cpu.cr4 & CR4_DE == 0 => Ok(number + 2),
            _ => Err(Fault::new(INVALID_OPCODE, format!("there is no DR{number}"))),
        }
    }

    pub(super) fn write_debug_register(&mut self, number: usize, value: u64) -> Outcome {
        let index = self.debug_register(number)?;
        self.cpu.debug[index] = match index {
            6 => value | DR6_ONES,
            7 => value | DR7_ONES,
            _ => value,
        };
        Ok(())
    }
}
