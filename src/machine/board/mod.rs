//! Everything on the bus but memory: the devices, and the routing of ports, addresses and interrupts.
//!
//! `now` is guest time in ticks. An instruction takes one tick, and `hlt` skips ticks.

mod screen;

pub use screen::{Cell, Screen};

use super::Stop;
use super::cpu::Cpu;
use super::ram::Ram;
use crate::address::Phys;

/// The guest runs at a nominal 100 million instructions a second.
pub const TICKS_PER_SECOND: u64 = 100_000_000;

#[derive(Default)]
pub struct Board {
    stop: Option<Stop>,
}

impl Board {
    pub fn port_read(&mut self, port: u16, size: u8, now: u64) -> u32 {
        u32::MAX
    }

    pub fn port_write(&mut self, port: u16, size: u8, value: u32, now: u64) {
        match port {
            0xf4 => self.stop = Some(Stop::Exit(value)),
            0x3f8 => eprint!("{}", value as u8 as char),
            _ => {}
        }
    }

    /// A read of 1, 2 or 4 bytes at an address beyond memory.
    pub fn mmio_read(&mut self, at: Phys, size: u8, now: u64) -> u32 {
        u32::MAX
    }

    pub fn mmio_write(&mut self, at: Phys, size: u8, value: u32, now: u64) {}

    /// A model-specific register that a device owns, such as the APIC base.
    pub fn msr_read(&mut self, index: u32) -> Option<u64> {
        None
    }

    /// False if no device owns the register.
    pub fn msr_write(&mut self, index: u32, value: u64, now: u64) -> bool {
        false
    }

    /// Does what the last port write asked of memory or registers: a BIOS call, or DMA.
    pub fn service(&mut self, cpu: &mut Cpu, ram: &mut Ram, now: u64) {}

    /// The tick of the next timer event, or `u64::MAX`. Any port or device access may change it.
    #[inline]
    pub fn next_event(&self) -> u64 {
        u64::MAX
    }

    /// Fires the timer events that are due.
    pub fn advance(&mut self, now: u64) {}

    /// The state of the processor's interrupt line.
    #[inline]
    pub fn interrupt_pending(&self) -> bool {
        false
    }

    /// The interrupt-acknowledge cycle, which yields the vector.
    pub fn acknowledge(&mut self) -> u8 {
        0
    }

    /// A stop that the last access asked for.
    #[inline]
    pub fn take_stop(&mut self) -> Option<Stop> {
        self.stop.take()
    }
}

/// The host's side of the console.
impl Board {
    /// What the guest has written to COM1 and port 0xe9 since the last call. Each byte raises
    /// [`Stop::Attention`].
    pub fn take_output(&mut self) -> Vec<u8> {
        Vec::new()
    }

    /// Whether the guest has ever written such a byte.
    pub fn has_written_output(&self) -> bool {
        false
    }

    /// Sends bytes to COM1. They wait in line until the guest reads them, so none is lost.
    pub fn queue_serial_input(&mut self, bytes: &[u8]) {}

    /// Presses and releases the keys of a US keyboard that make a terminal send these bytes.
    pub fn type_keys(&mut self, bytes: &[u8]) {}

    /// How many bytes of serial and keyboard input the guest has yet to read.
    pub fn pending_input(&self) -> usize {
        0
    }

    pub fn screen(&self, ram: &Ram) -> Screen {
        todo!()
    }

    /// The port or address without a device that the guest keeps reading, as in "port 0x3f4 (floppy controller)".
    pub fn waiting_on(&self) -> Option<String> {
        None
    }
}

/// How a guest shows that it wants input from a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listening {
    No,
    ByInterrupt,
    Polling,
}

impl Board {
    pub fn serial_listening(&self) -> Listening {
        Listening::No
    }

    pub fn keyboard_listening(&self) -> Listening {
        Listening::No
    }
}
