//! The PIIX4's ACPI registers: the power-management timer, and the sleep control that turns the power off.
//!
//! No event raises the system control interrupt.

use super::clock::Clock;

/// Where QEMU's firmware puts the registers.
pub const BASE: u16 = 0x600;
/// Where Bochs and older QEMUs put them, and where many kernels still try first.
pub const OLD_BASE: u16 = 0xb000;
pub const PORTS: u16 = 12;

const STATUS: u16 = 0;
const ENABLE: u16 = 2;
pub const CONTROL: u16 = 4;
pub const TIMER: u16 = 8;

pub const SMI_COMMAND_PORT: u16 = 0xb2;
pub const SMI_ENABLE_ACPI: u8 = 0xf1;
pub const SMI_DISABLE_ACPI: u8 = 0xf0;

const CONTROL_SCI_ENABLED: u16 = 1;
const CONTROL_SLEEP: u16 = 1 << 13;
const CONTROL_SLEEP_TYPE: u16 = 7 << 10;
const STATUS_TIMER: u8 = 1;

const CLOCK: Clock = Clock(3_579_545);
const TIMER_BITS: u32 = 24;

#[derive(Debug, PartialEq, Eq)]
pub struct PowerOffRequest;

#[derive(Default)]
pub struct PowerManagement {
    enable: [u8; 2],
    control: u16,
    /// How often the timer's top bit had changed when the guest last cleared the status.
    carries_seen: u64,
}

impl PowerManagement {
    pub fn read(&self, offset: u16, now: u64) -> u8 {
        match offset {
            STATUS if carries(now) > self.carries_seen => STATUS_TIMER,
            ENABLE..CONTROL => self.enable[usize::from(offset - ENABLE)],
            CONTROL..TIMER => (u32::from(self.control) >> (8 * (offset - CONTROL))) as u8,
            TIMER.. => ((CLOCK.cycles(now) % (1 << TIMER_BITS)) >> (8 * (offset - TIMER))) as u8,
            _ => 0,
        }
    }

    pub fn write(&mut self, offset: u16, value: u8, now: u64) -> Option<PowerOffRequest> {
        match offset {
            STATUS if value & STATUS_TIMER != 0 => self.carries_seen = carries(now),
            ENABLE..CONTROL => self.enable[usize::from(offset - ENABLE)] = value,
            CONTROL => self.control = self.control & 0xff00 | u16::from(value),
            _ if offset == CONTROL + 1 => {
                let control = u16::from(value) << 8 | self.control & 0xff;
                self.control = control & !CONTROL_SLEEP;
                // The DSDT declares sleep type 0 as S5, and no other sleep state.
                return (control & (CONTROL_SLEEP | CONTROL_SLEEP_TYPE) == CONTROL_SLEEP).then_some(PowerOffRequest);
            }
            _ => {}
        }
        None
    }

    pub fn write_smi_command(&mut self, command: u8) {
        match command {
            SMI_ENABLE_ACPI => self.control |= CONTROL_SCI_ENABLED,
            SMI_DISABLE_ACPI => self.control &= !CONTROL_SCI_ENABLED,
            _ => {}
        }
    }
}

fn carries(now: u64) -> u64 {
    CLOCK.cycles(now) >> (TIMER_BITS - 1)
}

#[cfg(test)]
mod tests {
    use super::super::TICKS_PER_SECOND;
    use super::*;

    #[test]
    fn the_timer_has_24_bits_and_flags_their_carry() {
        let (mut power, now) = (PowerManagement::default(), 5 * TICKS_PER_SECOND);
        let timer = u32::from_le_bytes([0, 1, 2, 3].map(|byte| power.read(TIMER + byte, now)));
        assert_eq!((timer, power.read(STATUS, now)), (5 * 3_579_545 - (1 << 24), STATUS_TIMER));
        power.write(STATUS, STATUS_TIMER, now);
        assert_eq!(power.read(STATUS, now), 0);
    }

    #[test]
    fn only_s5_turns_the_power_off() {
        let mut power = PowerManagement::default();
        power.write_smi_command(SMI_ENABLE_ACPI);
        assert_eq!(power.read(CONTROL, 0), 1);
        assert_eq!(power.write(CONTROL + 1, 0x24, 0), None);
        assert_eq!(power.write(CONTROL + 1, 0x20, 0), Some(PowerOffRequest));
    }
}
