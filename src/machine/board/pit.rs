//! The 8254 interval timer, and system control port B (0x61), which gates and shows its third counter.
//!
//! As in QEMU, a low gate does not pause a counter, a new count takes effect at once, and BCD mode
//! counts in binary.

use super::clock::{Clock, NEVER};

const CLOCK: Clock = Clock(1_193_182);
const FULL_COUNT: u64 = 0x1_0000;
const CONTROL_OFFSET: u16 = 3;

const READ_BACK: u8 = 3;
const READ_BACK_NO_COUNT: u8 = 0x20;
const READ_BACK_NO_STATUS: u8 = 0x10;
const STATUS_OUT: u8 = 0x80;

const ACCESS_LATCH: u8 = 0;
const ACCESS_LOW: u8 = 1;
const ACCESS_HIGH: u8 = 2;
const ACCESS_WORD: u8 = 3;

const PORT_B_GATE: u8 = 0x01;
const PORT_B_WRITABLE: u8 = 0x0f;
const PORT_B_REFRESH: u8 = 0x10;
const PORT_B_OUT: u8 = 0x20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    TerminalCount,
    OneShot,
    Rate,
    SquareWave,
    SoftwareStrobe,
    HardwareStrobe,
}

#[derive(Clone, Copy)]
struct Counter {
    /// The low six bits of the control word.
    control: u8,
    count: u64,
    loaded_at: u64,
    low_byte_written: Option<u8>,
    low_byte_read: bool,
    latched_count: Option<u16>,
    latched_status: Option<u8>,
}

impl Default for Counter {
    fn default() -> Self {
        Self {
            control: 0x36,
            count: FULL_COUNT,
            loaded_at: 0,
            low_byte_written: None,
            low_byte_read: false,
            latched_count: None,
            latched_status: None,
        }
    }
}

impl Counter {
    fn access(&self) -> u8 {
        self.control >> 4
    }

    fn mode(&self) -> Mode {
        match self.control >> 1 & 7 {
            0 => Mode::TerminalCount,
            1 => Mode::OneShot,
            2 | 6 => Mode::Rate,
            3 | 7 => Mode::SquareWave,
            4 => Mode::SoftwareStrobe,
            _ => Mode::HardwareStrobe,
        }
    }

    fn elapsed(&self, now: u64) -> u64 {
        CLOCK.cycles(now.saturating_sub(self.loaded_at))
    }

    fn value(&self, now: u64) -> u16 {
        let elapsed = self.elapsed(now);
        self.count.wrapping_sub(match self.mode() {
            Mode::Rate => elapsed % self.count,
            Mode::SquareWave => 2 * elapsed % self.count,
            _ => elapsed,
        }) as u16
    }

    fn out(&self, now: u64) -> bool {
        let elapsed = self.elapsed(now);
        match self.mode() {
            Mode::TerminalCount | Mode::OneShot => elapsed >= self.count,
            Mode::Rate => elapsed % self.count != self.count - 1,
            Mode::SquareWave => elapsed % self.count < self.count.div_ceil(2),
            Mode::SoftwareStrobe | Mode::HardwareStrobe => elapsed != self.count,
        }
    }

    fn next_rising_edge(&self, now: u64) -> u64 {
        let periodic = matches!(self.mode(), Mode::Rate | Mode::SquareWave);
        if periodic || self.elapsed(now) < self.count {
            CLOCK.next_period(self.loaded_at, self.count, now)
        } else {
            NEVER
        }
    }

    fn latch_count(&mut self, now: u64) {
        if self.latched_count.is_none() {
            self.latched_count = Some(self.value(now));
            self.low_byte_read = false;
        }
    }

    fn read(&mut self, now: u64) -> u8 {
        if let Some(status) = self.latched_status.take() {
            return status;
        }
        let [low, high] = self.latched_count.unwrap_or_else(|| self.value(now)).to_le_bytes();
        self.low_byte_read = self.access() == ACCESS_WORD && !self.low_byte_read;
        if !self.low_byte_read {
            self.latched_count = None;
        }
        if self.low_byte_read || self.access() == ACCESS_LOW { low } else { high }
    }

    fn write(&mut self, value: u8, now: u64) {
        let count = match (self.access(), self.low_byte_written.take()) {
            (ACCESS_LOW, _) => [value, 0],
            (ACCESS_HIGH, _) => [0, value],
            (_, Some(low)) => [low, value],
            (_, None) => return self.low_byte_written = Some(value),
        };
        self.count = if count == [0, 0] { FULL_COUNT } else { u16::from_le_bytes(count).into() };
        self.loaded_at = now;
    }
}

pub struct Pit {
    counters: [Counter; 3],
    port_b: u8,
    next_edge: u64,
}

impl Default for Pit {
    fn default() -> Self {
        Self { counters: Default::default(), port_b: 0, next_edge: CLOCK.ticks(FULL_COUNT) }
    }
}

impl Pit {
    pub fn read(&mut self, offset: u16, now: u64) -> u8 {
        self.counters.get_mut(usize::from(offset)).map_or(0, |counter| counter.read(now))
    }

    pub fn write(&mut self, offset: u16, value: u8, now: u64) {
        match offset {
            CONTROL_OFFSET => self.control(value, now),
            _ => self.counters[usize::from(offset)].write(value, now),
        }
        self.next_edge = self.counters[0].next_rising_edge(now);
    }

    fn control(&mut self, value: u8, now: u64) {
        match (value >> 6, value >> 4 & 3) {
            (READ_BACK, _) => self.read_back(value, now),
            (index, ACCESS_LATCH) => self.counters[usize::from(index)].latch_count(now),
            (index, _) => {
                let counter = &mut self.counters[usize::from(index)];
                let Counter { count, loaded_at, .. } = *counter;
                *counter = Counter { control: value & 0x3f, count, loaded_at, ..Counter::default() };
            }
        }
    }

    fn read_back(&mut self, command: u8, now: u64) {
        for (_, counter) in self.counters.iter_mut().enumerate().filter(|(index, _)| command & 2 << index != 0) {
            if command & READ_BACK_NO_COUNT == 0 {
                counter.latch_count(now);
            }
            if command & READ_BACK_NO_STATUS == 0 && counter.latched_status.is_none() {
                counter.latched_status = Some(counter.control | if counter.out(now) { STATUS_OUT } else { 0 });
            }
        }
    }

    /// The refresh bit toggles with each read, as in QEMU, so delay loops on it end quickly.
    pub fn read_port_b(&mut self, now: u64) -> u8 {
        self.port_b ^= PORT_B_REFRESH;
        self.port_b | if self.counters[2].out(now) { PORT_B_OUT } else { 0 }
    }

    pub fn write_port_b(&mut self, value: u8, now: u64) {
        let counter = &mut self.counters[2];
        let retriggers = !matches!(counter.mode(), Mode::TerminalCount | Mode::SoftwareStrobe);
        if retriggers && value & !self.port_b & PORT_B_GATE != 0 {
            counter.loaded_at = now;
        }
        self.port_b = self.port_b & PORT_B_REFRESH | value & PORT_B_WRITABLE;
    }

    pub fn next_event(&self) -> u64 {
        self.next_edge
    }

    /// Whether the first counter's output has risen since the last call.
    pub fn advance(&mut self, now: u64) -> bool {
        let due = now >= self.next_edge;
        if due {
            self.next_edge = self.counters[0].next_rising_edge(now);
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn programmed(control: u8, count: u16) -> Pit {
        let mut pit = Pit::default();
        pit.write(CONTROL_OFFSET, control, 0);
        count.to_le_bytes().into_iter().for_each(|byte| pit.write((control >> 6).into(), byte, 0));
        pit
    }

    #[test]
    fn periodic_modes_interrupt_without_drift() {
        for control in [0x34, 0x36] {
            let mut pit = programmed(control, 11_932);
            for period in 1..=100 {
                assert_eq!(pit.next_event(), CLOCK.ticks(11_932 * period));
                assert!(!pit.advance(pit.next_event() - 1) && pit.advance(pit.next_event()));
            }
        }
    }

    #[test]
    fn one_shot_modes_interrupt_once() {
        for control in [0x30, 0x38] {
            let mut pit = programmed(control, 100);
            assert!(pit.advance(CLOCK.ticks(100)));
            assert_eq!(pit.next_event(), NEVER);
        }
    }

    #[test]
    fn latches_hold_count_and_status() {
        let mut pit = programmed(0x34, 0x1234);
        pit.write(CONTROL_OFFSET, 0xc2, CLOCK.ticks(4));
        let later = CLOCK.ticks(0x100);
        assert_eq!([0; 5].map(|_| pit.read(0, later)), [0xb4, 0x30, 0x12, 0x34, 0x11]);
    }

    #[test]
    fn port_b_shows_the_end_of_a_calibration_count() {
        let mut pit = programmed(0xb0, 1000);
        pit.write_port_b(1, 0);
        assert_eq!(pit.read_port_b(CLOCK.ticks(999)), 0x11);
        assert_eq!(pit.read_port_b(CLOCK.ticks(1000)), 0x21);
    }
}
