//! A 16550A serial port.
//!
//! It sends at once. It receives at 115,200 baud at most, whatever the divisor, and from a queue
//! that nothing overruns or clears. Setting the port up holds the queue back for a moment, so
//! that a driver which then discards what it finds loses none of the input that came early.

use std::collections::VecDeque;

use super::clock::{NEVER, TICKS_PER_SECOND};
use super::line::Line;

pub const DATA: u16 = 0;
const IER: u16 = 1;
const IIR_FCR: u16 = 2;
const LCR: u16 = 3;
const MCR: u16 = 4;
pub const LSR: u16 = 5;
pub const MSR: u16 = 6;
const SCRATCH: u16 = 7;

const IER_RECEIVED: u8 = 0x01;
const IER_TRANSMITTER_EMPTY: u8 = 0x02;
const IER_WRITABLE: u8 = 0x0f;
const IIR_NONE: u8 = 0x01;
const IIR_TRANSMITTER_EMPTY: u8 = 0x02;
const IIR_RECEIVED: u8 = 0x04;
const IIR_FIFO: u8 = 0xc0;
const FCR_ENABLE: u8 = 0x01;
const FCR_CLEAR_RECEIVER: u8 = 0x02;
const LCR_DIVISOR_LATCH: u8 = 0x80;
const MCR_LOOPBACK: u8 = 0x10;
const MCR_WRITABLE: u8 = 0x1f;
pub const LSR_DATA_READY: u8 = 0x01;
const LSR_TRANSMITTER_IDLE: u8 = 0x60;
/// Carrier detect, data set ready and clear to send.
const MSR_CONNECTED: u8 = 0xb0;

const FIFO_SIZE: usize = 16;
const BYTE_TIME: u64 = TICKS_PER_SECOND / 11_520;

#[derive(Default)]
pub struct Uart {
    pub line: Line,
    /// How often the guest has found no data since it last got a byte or wrote to the port.
    pub empty_polls: u32,
    input: VecDeque<u8>,
    /// The first byte of `input` is in the receiver.
    arrived: bool,
    arrives_at: u64,
    looped: VecDeque<u8>,
    transmitter_interrupt: bool,
    fifo: bool,
    divisor: [u8; 2],
    ier: u8,
    lcr: u8,
    mcr: u8,
    scratch: u8,
}

impl Uart {
    pub fn read(&mut self, offset: u16, now: u64) -> u8 {
        if offset == LSR {
            self.empty_polls = if self.has_data() { 0 } else { self.empty_polls.saturating_add(1) };
        }
        let value = match offset {
            DATA | IER if self.lcr & LCR_DIVISOR_LATCH != 0 => self.divisor[usize::from(offset)],
            DATA => self.receive(now).unwrap_or(0),
            IER => self.ier,
            IIR_FCR => {
                let cause = self.interrupt_cause();
                self.transmitter_interrupt &= cause != IIR_TRANSMITTER_EMPTY;
                cause | if self.fifo { IIR_FIFO } else { 0 }
            }
            LCR => self.lcr,
            MCR => self.mcr,
            LSR => LSR_TRANSMITTER_IDLE | if self.has_data() { LSR_DATA_READY } else { 0 },
            // OUT2, OUT1, DTR and RTS come back as DCD, RI, DSR and CTS.
            MSR if self.is_looped() => (self.mcr & 0x0c) << 4 | (self.mcr & 1) << 5 | (self.mcr & 2) << 3,
            MSR => MSR_CONNECTED,
            _ => self.scratch,
        };
        self.update_line();
        value
    }

    /// Returns the byte that the write sends down the wire, if any.
    pub fn write(&mut self, offset: u16, value: u8, now: u64) -> Option<u8> {
        let mut sent = None;
        self.empty_polls = 0;
        match offset {
            DATA | IER if self.lcr & LCR_DIVISOR_LATCH != 0 => self.divisor[usize::from(offset)] = value,
            DATA => sent = self.transmit(value),
            IER => {
                let turned_on = value & !self.ier;
                self.ier = value & IER_WRITABLE;
                self.transmitter_interrupt |= turned_on & IER_TRANSMITTER_EMPTY != 0;
                if turned_on & IER_RECEIVED != 0 {
                    self.hold_input(now);
                }
            }
            IIR_FCR => {
                self.fifo = value & FCR_ENABLE != 0;
                if value & FCR_CLEAR_RECEIVER != 0 {
                    self.looped.clear();
                    self.hold_input(now);
                }
            }
            LCR if value != self.lcr => {
                self.lcr = value;
                self.hold_input(now);
            }
            MCR => self.mcr = value & MCR_WRITABLE,
            SCRATCH => self.scratch = value,
            _ => {}
        }
        self.update_line();
        sent
    }

    pub fn queue_input(&mut self, bytes: &[u8]) {
        self.input.extend(bytes);
    }

    pub fn interrupts_on_input(&self) -> bool {
        self.ier & IER_RECEIVED != 0
    }

    pub fn pending_input(&self) -> usize {
        self.input.len()
    }

    pub fn next_event(&self) -> u64 {
        if self.arrived || self.input.is_empty() { NEVER } else { self.arrives_at }
    }

    pub fn advance(&mut self, now: u64) {
        if now >= self.next_event() {
            self.arrived = true;
            self.update_line();
        }
    }

    fn transmit(&mut self, byte: u8) -> Option<u8> {
        // The holding register fills and empties again, which makes a new edge.
        self.transmitter_interrupt = false;
        self.update_line();
        self.transmitter_interrupt = true;
        if self.is_looped() && self.looped.len() < FIFO_SIZE {
            self.looped.push_back(byte);
        }
        (!self.is_looped()).then_some(byte)
    }

    fn receive(&mut self, now: u64) -> Option<u8> {
        if !self.looped.is_empty() || !self.has_data() {
            return self.looped.pop_front();
        }
        self.hold_input(now);
        self.input.pop_front()
    }

    fn hold_input(&mut self, now: u64) {
        self.arrived = false;
        self.arrives_at = now.saturating_add(BYTE_TIME);
    }

    fn is_looped(&self) -> bool {
        self.mcr & MCR_LOOPBACK != 0
    }

    fn has_data(&self) -> bool {
        !self.looped.is_empty() || self.arrived && !self.is_looped()
    }

    fn interrupt_cause(&self) -> u8 {
        if self.interrupts_on_input() && self.has_data() {
            IIR_RECEIVED
        } else if self.ier & IER_TRANSMITTER_EMPTY != 0 && self.transmitter_interrupt {
            IIR_TRANSMITTER_EMPTY
        } else {
            IIR_NONE
        }
    }

    /// As in QEMU, OUT2 does not gate the interrupt.
    fn update_line(&mut self) {
        self.line.set(self.interrupt_cause() != IIR_NONE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sends_data_but_not_the_divisor() {
        let mut uart = Uart::default();
        uart.write(LCR, LCR_DIVISOR_LATCH, 0);
        assert_eq!(uart.write(DATA, 12, 0), None);
        assert_eq!(uart.read(DATA, 0), 12);
        uart.write(LCR, 3, 0);
        assert_eq!(uart.write(DATA, b'x', 0), Some(b'x'));
    }

    #[test]
    fn early_input_survives_a_driver_that_discards_it() {
        let mut uart = Uart::default();
        uart.queue_input(b"ok");
        uart.advance(0);
        uart.write(IIR_FCR, 7, 10);
        uart.write(IER, IER_RECEIVED, 11);
        uart.read(DATA, 12);
        for expected in *b"ok" {
            let now = uart.next_event();
            assert!(!uart.line.is_high());
            uart.advance(now);
            assert!(uart.line.take_edge());
            assert_eq!([IIR_FCR, LSR, DATA, LSR].map(|offset| uart.read(offset, now)), [0xc4, 0x61, expected, 0x60]);
        }
    }

    #[test]
    fn each_sent_byte_makes_a_transmitter_interrupt() {
        let mut uart = Uart::default();
        uart.write(IER, IER_TRANSMITTER_EMPTY, 0);
        assert!(uart.line.take_edge());
        uart.write(DATA, 0, 0);
        assert!(uart.line.take_edge());
        assert_eq!([uart.read(IIR_FCR, 0), uart.read(IIR_FCR, 0)], [IIR_TRANSMITTER_EMPTY, IIR_NONE]);
    }

    #[test]
    fn passes_the_loopback_test() {
        let mut uart = Uart::default();
        uart.write(MCR, 0x1a, 0);
        assert_eq!(uart.write(DATA, 0xae, 0), None);
        assert_eq!([uart.read(MSR, 0), uart.read(DATA, 0)], [0x90, 0xae]);
    }
}
