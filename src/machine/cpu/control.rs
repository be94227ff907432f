//! Control, debug and model-specific registers.

use std::collections::BTreeMap;

use super::fault::{Fault, INVALID_OPCODE, Outcome};
use super::processor::Processor;
use super::{CR0_ET, CR0_PE, CR0_PG, CR0_WP, CR4_DE, DR6_ONES, DR7_ONES};

/// The time-stamp counter runs at 2 GHz. Kernels divide its rate by that of the APIC's 1 GHz bus.
const CYCLES_PER_TICK: u64 = 20;

const TIME_STAMP_COUNTER: u32 = 0x10;
const MICROCODE_REVISION: u32 = 0x8b;
const SYSENTER_CS: u32 = 0x174;
const SYSENTER_ESP: u32 = 0x175;
const SYSENTER_EIP: u32 = 0x176;
const PERF_STATUS: u32 = 0x198;
const MISC_ENABLE: u32 = 0x1a0;
const FIRST_MTRR: u32 = 0x200;
const PAT: u32 = 0x277;
const MTRR_DEF_TYPE: u32 = 0x2ff;
const EFER: u32 = 0xc000_0080;
const EFER_NXE: u64 = 1 << 11;

/// The processor's own model-specific registers. As under QEMU, any other reads as 0 and ignores writes.
#[derive(Clone, Debug, Default)]
pub(super) struct ModelRegisters {
    sysenter: [u32; 3],
    efer: u64,
    /// What a write to the time-stamp counter has added to guest time.
    time_offset: u64,
    /// Those that keep what is written, and have no effect.
    inert: BTreeMap<u32, u64>,
}

impl ModelRegisters {
    #[inline]
    pub fn no_execute(&self) -> bool {
        self.efer & EFER_NXE != 0
    }

    /// The selector, `esp` and `eip` that `sysenter` loads.
    pub fn sysenter(&self) -> (u16, u32, u32) {
        let [selector, esp, eip] = self.sysenter;
        (selector as u16, esp, eip)
    }
}

/// The values that QEMU starts with.
fn value_at_reset(index: u32) -> u64 {
    match index {
        PAT => 0x0007_0406_0007_0406,
        MISC_ENABLE => 1,
        MICROCODE_REVISION => 1 << 32,
        PERF_STATUS => 4 << 40 | 1000,
        _ => 0,
    }
}

impl Processor<'_> {
    /// One cycle to a tick, so that a run repeats.
    pub(super) fn time_stamp(&self) -> u64 {
        self.now.wrapping_mul(CYCLES_PER_TICK).wrapping_add(self.cpu.model.time_offset)
    }

    pub(super) fn read_msr(&mut self, index: u32) -> u64 {
        let model = &self.cpu.model;
        match index {
            TIME_STAMP_COUNTER => self.time_stamp(),
            SYSENTER_CS | SYSENTER_ESP | SYSENTER_EIP => model.sysenter[(index - SYSENTER_CS) as usize].into(),
            EFER => model.efer,
            _ => self.board.msr_read(index).or(model.inert.get(&index).copied()).unwrap_or(value_at_reset(index)),
        }
    }

    pub(super) fn write_msr(&mut self, index: u32, value: u64) {
        let model = &mut self.cpu.model;
        match index {
            TIME_STAMP_COUNTER => model.time_offset = value.wrapping_sub(self.now.wrapping_mul(CYCLES_PER_TICK)),
            SYSENTER_CS | SYSENTER_ESP | SYSENTER_EIP => model.sysenter[(index - SYSENTER_CS) as usize] = value as u32,
            EFER => {
                model.efer = value & EFER_NXE;
                self.internals.tlb.flush();
            }
            MISC_ENABLE | FIRST_MTRR..=MTRR_DEF_TYPE => {
                model.inert.insert(index, value);
            }
            _ => self.internals.touched_board |= self.board.msr_write(index, value, self.now),
        }
    }

    pub(super) fn control_register(&mut self, number: usize) -> Outcome<&mut u32> {
        match number {
            0 => Ok(&mut self.cpu.cr0),
            2 => Ok(&mut self.cpu.cr2),
            3 => Ok(&mut self.cpu.cr3),
            4 => Ok(&mut self.cpu.cr4),
            _ => Err(Fault::new(INVALID_OPCODE, format!("there is no CR{number}"))),
        }
    }

    pub(super) fn write_control_register(&mut self, number: usize, value: u32) -> Outcome {
        if number == 0 && value & (CR0_PG | CR0_PE) == CR0_PG {
            return Err(Fault::protection("paging was turned on outside protected mode"));
        }
        let value = if number == 0 { value | CR0_ET } else { value };
        let changed = std::mem::replace(self.control_register(number)?, value) ^ value;
        let outdates_tlb = match number {
            0 => changed & (CR0_PE | CR0_WP | CR0_PG) != 0,
            3 => true,
            4 => changed != 0,
            _ => false,
        };
        if outdates_tlb {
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

    pub(super) fn write_debug_register(&mut self, number: usize, value: u32) -> Outcome {
        let index = self.debug_register(number)?;
        self.cpu.debug[index] = match index {
            6 => value | DR6_ONES,
            7 => value | DR7_ONES,
            _ => value,
        };
        Ok(())
    }
}
