//! The MC146818 real-time clock with its CMOS memory, and its periodic, alarm and update interrupts.

use super::calendar::Calendar;
use super::clock::{Clock, NEVER, TICKS_PER_SECOND};
use super::line::Line;

pub const SECOND: u8 = 0x00;
pub const MINUTE: u8 = 0x02;
pub const HOUR: u8 = 0x04;
const WEEKDAY: u8 = 0x06;
pub const DAY: u8 = 0x07;
pub const MONTH: u8 = 0x08;
pub const YEAR: u8 = 0x09;
pub const CENTURY: u8 = 0x32;
const REGISTER_A: u8 = 0x0a;
const REGISTER_B: u8 = 0x0b;
const REGISTER_C: u8 = 0x0c;
const REGISTER_D: u8 = 0x0d;

const A_UPDATE_IN_PROGRESS: u8 = 0x80;
const A_RATE: u8 = 0x0f;
const A_AT_POWER_ON: u8 = 0x26;
const B_SET: u8 = 0x80;
const B_BINARY: u8 = 0x04;
const B_24_HOURS: u8 = 0x02;
const C_REQUEST: u8 = 0x80;
const D_VALID: u8 = 0x80;

// These three are enable bits in register B, and flags in register C.
const PERIODIC: u8 = 0x40;
const ALARM: u8 = 0x20;
const UPDATE: u8 = 0x10;

const ALARM_ANY: u8 = 0xc0;
const HOUR_PM: u8 = 0x80;
/// The index port's top bit masks the NMI.
const INDEX_MASK: u8 = 0x7f;

const CRYSTAL: Clock = Clock(32_768);
/// The update-in-progress bit comes on 244 µs before each second.
const UPDATE_WARNING: u64 = TICKS_PER_SECOND / 4096;

pub struct Rtc {
    pub line: Line,
    index: u8,
    memory: [u8; 128],
    calendar: Calendar,
    flags: u8,
    /// The tick up to which the calendar and the flags are current.
    synced: u64,
    next_event: u64,
}

impl Default for Rtc {
    fn default() -> Self {
        let mut memory = [0; 128];
        memory[usize::from(REGISTER_A)] = A_AT_POWER_ON;
        memory[usize::from(REGISTER_B)] = B_24_HOURS;
        let (line, calendar) = Default::default();
        Self { line, index: 0, memory, calendar, flags: 0, synced: 0, next_event: NEVER }
    }
}

impl Rtc {
    /// `offset` is 0 for the index port and 1 for the data port.
    pub fn read(&mut self, offset: u16, now: u64) -> u8 {
        if offset == 0 { u8::MAX } else { self.read_register(self.index, now) }
    }

    pub fn write(&mut self, offset: u16, value: u8, now: u64) {
        match offset {
            0 => self.index = value & INDEX_MASK,
            _ => self.write_register(self.index, value, now),
        }
    }

    pub fn read_register(&mut self, index: u8, now: u64) -> u8 {
        self.advance(now);
        match index {
            REGISTER_A if self.is_running() && now % TICKS_PER_SECOND >= TICKS_PER_SECOND - UPDATE_WARNING => {
                self.stored(index) | A_UPDATE_IN_PROGRESS
            }
            REGISTER_C => {
                let value = std::mem::take(&mut self.flags) | if self.line.is_high() { C_REQUEST } else { 0 };
                self.update_line();
                value
            }
            REGISTER_D => D_VALID,
            _ => self.visible(index),
        }
    }

    pub fn write_register(&mut self, index: u8, value: u8, now: u64) {
        self.advance(now);
        let number = self.decode(index, value);
        match self.field(index) {
            Some(field) => *field = number,
            None if index == REGISTER_A => self.memory[usize::from(index)] = value & !A_UPDATE_IN_PROGRESS,
            None => self.memory[usize::from(index)] = value,
        }
        self.update_line();
    }

    pub fn next_event(&self) -> u64 {
        self.next_event
    }

    pub fn advance(&mut self, now: u64) {
        let before = std::mem::replace(&mut self.synced, now);
        if self.period().is_some_and(|period| CRYSTAL.cycles(now) / period > CRYSTAL.cycles(before) / period) {
            self.flags |= PERIODIC;
        }
        let seconds = (now / TICKS_PER_SECOND).saturating_sub(before / TICKS_PER_SECOND);
        if seconds > 0 && self.is_running() {
            self.calendar.add_seconds(seconds);
            // Each alarm register follows the register that it is compared with.
            let rings = [SECOND, MINUTE, HOUR].into_iter().all(|index| {
                let alarm = self.stored(index + 1);
                alarm >= ALARM_ANY || alarm == self.visible(index)
            });
            self.flags |= UPDATE | if rings { ALARM } else { 0 };
        }
        self.update_line();
    }

    fn update_line(&mut self) {
        let enabled = self.stored(REGISTER_B);
        self.line.set(self.flags & enabled != 0);
        let next = |period| CRYSTAL.next_period(0, period, self.synced);
        self.next_event = match self.period() {
            _ if self.line.is_high() => NEVER,
            Some(period) if enabled & PERIODIC != 0 => next(period),
            _ if enabled & UPDATE != 0 && self.is_running() => next(CRYSTAL.0),
            _ if enabled & ALARM != 0 && self.is_running() && self.alarm_can_ring() => next(CRYSTAL.0),
            _ => NEVER,
        };
    }

    /// An alarm at an impossible time must not keep a halted processor waiting for ever.
    fn alarm_can_ring(&self) -> bool {
        [(SECOND, 60), (MINUTE, 60), (HOUR, 24)].into_iter().all(|(index, limit)| {
            let alarm = self.stored(index + 1);
            let number = self.decode(index, alarm);
            alarm >= ALARM_ANY || number < limit && self.encode(index, number) == alarm
        })
    }

    /// The periodic interrupt's period, in cycles of the crystal.
    fn period(&self) -> Option<u64> {
        match self.stored(REGISTER_A) & A_RATE {
            0 => None,
            rate @ (1 | 2) => Some(1 << (rate + 6)),
            rate => Some(1 << (rate - 1)),
        }
    }

    fn is_running(&self) -> bool {
        self.stored(REGISTER_B) & B_SET == 0
    }

    fn stored(&self, index: u8) -> u8 {
        self.memory[usize::from(index)]
    }

    fn visible(&mut self, index: u8) -> u8 {
        self.field(index).copied().map_or(self.stored(index), |number| self.encode(index, number))
    }

    fn field(&mut self, index: u8) -> Option<&mut u8> {
        Some(match index {
            SECOND => &mut self.calendar.second,
            MINUTE => &mut self.calendar.minute,
            HOUR => &mut self.calendar.hour,
            WEEKDAY => &mut self.calendar.weekday,
            DAY => &mut self.calendar.day,
            MONTH => &mut self.calendar.month,
            YEAR => &mut self.calendar.year,
            CENTURY => &mut self.calendar.century,
            _ => return None,
        })
    }

    fn has_am_pm(&self, index: u8) -> bool {
        index == HOUR && self.stored(REGISTER_B) & B_24_HOURS == 0
    }

    fn encode(&self, index: u8, number: u8) -> u8 {
        let binary = self.stored(REGISTER_B) & B_BINARY != 0;
        let digits = |number: u8| if binary { number } else { (number / 10 % 10) << 4 | (number % 10) };
        if self.has_am_pm(index) {
            digits((number % 12 + 11) % 12 + 1) | if number >= 12 { HOUR_PM } else { 0 }
        } else {
            digits(number)
        }
    }

    fn decode(&self, index: u8, value: u8) -> u8 {
        let binary = self.stored(REGISTER_B) & B_BINARY != 0;
        let number = |value: u8| if binary { value } else { (value >> 4) * 10 + (value & 0xf) };
        if self.has_am_pm(index) {
            number(value & !HOUR_PM) % 12 + if value & HOUR_PM != 0 { 12 } else { 0 }
        } else {
            number(value)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_the_time_in_each_format() {
        let (mut rtc, now) = (Rtc::default(), (13 * 3600 + 59) * TICKS_PER_SECOND);
        assert_eq!([YEAR, HOUR, SECOND].map(|index| rtc.read_register(index, now)), [0x25, 0x13, 0x59]);
        rtc.write_register(REGISTER_B, B_BINARY, now);
        assert_eq!([YEAR, HOUR, SECOND].map(|index| rtc.read_register(index, now)), [25, HOUR_PM | 1, 59]);
    }

    #[test]
    fn runs_on_from_the_time_that_was_set() {
        let mut rtc = Rtc::default();
        rtc.write_register(SECOND, 0x59, 0);
        assert_eq!(rtc.read_register(REGISTER_A, TICKS_PER_SECOND - 1), 0xa6);
        assert_eq!([MINUTE, SECOND].map(|index| rtc.read_register(index, TICKS_PER_SECOND)), [1, 0]);
    }

    #[test]
    fn the_periodic_interrupt_waits_for_a_read_of_register_c() {
        let mut rtc = Rtc::default();
        rtc.write_register(REGISTER_B, PERIODIC | B_24_HOURS, 0);
        let first = rtc.next_event();
        assert_eq!(first, TICKS_PER_SECOND.div_ceil(1024));
        rtc.advance(first);
        assert!(rtc.line.is_high() && rtc.next_event() == NEVER);
        assert_eq!(rtc.read_register(REGISTER_C, first), C_REQUEST | PERIODIC);
        assert!(!rtc.line.is_high() && rtc.next_event() == TICKS_PER_SECOND.div_ceil(512));
    }

    #[test]
    fn the_alarm_rings_at_its_time_or_is_never_awaited() {
        let mut rtc = Rtc::default();
        rtc.write_register(SECOND + 1, 0x60, 0);
        rtc.write_register(REGISTER_B, ALARM | B_24_HOURS, 0);
        assert_eq!(rtc.next_event(), NEVER);
        rtc.write_register(SECOND + 1, 0x03, 0);
        while !rtc.line.is_high() {
            rtc.advance(rtc.next_event());
        }
        assert_eq!(rtc.synced, 3 * TICKS_PER_SECOND);
    }
}
