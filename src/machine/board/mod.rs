//! Everything on the bus but memory: the devices, and the routing of ports, addresses and interrupts.
//!
//! The model is QEMU's i440FX PC, since that is what kernels are tested on. `now` is guest time in
//! ticks. An instruction takes one tick, and `hlt` skips ticks.

mod calendar;
mod clock;
mod console;
pub(super) mod disk;
mod echo;
pub(super) mod font;
pub(super) mod frame_buffer;
mod fw_cfg;
pub(super) mod hpet;
mod i8042;
pub(super) mod ide;
pub(super) mod interrupts;
pub(super) mod ioapic;
pub(super) mod keymap;
pub(super) mod lapic;
pub(super) mod legacy;
mod line;
pub(super) mod palette;
pub(super) mod pci;
mod pic;
mod picture;
mod pit;
mod polling;
pub(super) mod ports;
pub(super) mod power;
mod ps2;
pub(super) mod rtc;
mod screen;
#[cfg(test)]
mod tests;
pub(super) mod trap;
pub(super) mod uart;
pub(super) mod vga;

use super::ram::Ram;
use super::{Stop, Version};
use crate::address::{PAGE_SIZE, Phys};
use clock::NEVER;
pub use clock::TICKS_PER_SECOND;
pub use console::{DebugConsole, Listening};
use disk::Disk;
use ide::Drive;
use interrupts::{IDE_IRQS, Interrupts, KEYBOARD_IRQ, MOUSE_IRQ, RTC_IRQ, SERIAL_IRQ, TIMER_IRQ};
pub use picture::Picture;
use polling::{Place, Polling};
#[cfg(test)]
pub use screen::Cell;
pub use screen::Screen;

/// Where QEMU's `isa-debug-exit` device is usually put.
pub const DEFAULT_EXIT_PORT: u16 = 0xf4;
pub const DEFAULT_DEBUG_PORT: u16 = 0xe9;

/// The firmware, being part of the machine, reaches into the devices that it drives.
pub struct Board {
    version: Version,
    interrupts: Interrupts,
    pit: pit::Pit,
    pub(super) rtc: rtc::Rtc,
    pub(super) hpet: Option<hpet::Hpet>,
    serial: uart::Uart,
    keyboard: i8042::I8042,
    ide: [ide::Channel; 2],
    /// Only the BIOS can reach it: there is no floppy controller.
    pub(super) floppy: Option<Disk>,
    /// The image on a CD that the BIOS passes off as the first hard disk.
    pub(super) emulated_disk: Option<Disk>,
    /// How the machine was booted from a CD, as the BIOS tells it.
    pub(super) cd_boot: Option<Vec<u8>>,
    pub(super) vga: vga::Vga,
    pub(super) frame_buffer: frame_buffer::FrameBuffer,
    pub(super) pci: pci::Pci,
    power: power::PowerManagement,
    legacy: legacy::Legacy,
    pub(super) config: fw_cfg::FirmwareConfig,
    pub(super) exit_port: u16,
    pub(super) bios_trap: trap::Trap,
    polling: Polling,
    pub(super) debug_console: DebugConsole,
    pub(super) debug_port: u16,
    echo: echo::Echo,
    output: Vec<u8>,
    debug_output: Vec<u8>,
    has_written_output: bool,
    stop: Option<Stop>,
    // The processor asks for these two all the time, so `settle` works them out in advance.
    next_event: u64,
    interrupt_pending: bool,
}

impl Default for Board {
    fn default() -> Self {
        Self::new(Version::default(), Default::default())
    }
}

/// The low `size` bytes of a 32-bit value.
fn mask(size: u8) -> u32 {
    u32::MAX >> (32 - 8 * u32::from(size.clamp(1, 4)))
}

impl Board {
    /// `drives` are the primary master and slave, then the secondary ones.
    pub(super) fn new(version: Version, drives: [Option<Drive>; 4]) -> Self {
        let [hda, hdb, hdc, hdd] = drives;
        let mut board = Self {
            version,
            interrupts: Interrupts::new(version),
            pit: pit::Pit::default(),
            rtc: rtc::Rtc::default(),
            hpet: (version >= Version::V2).then(hpet::Hpet::default),
            serial: uart::Uart::default(),
            keyboard: i8042::I8042::default(),
            ide: [ide::Channel::new(version, 0, [hda, hdb]), ide::Channel::new(version, 2, [hdc, hdd])],
            floppy: None,
            emulated_disk: None,
            cd_boot: None,
            vga: vga::Vga::default(),
            frame_buffer: frame_buffer::FrameBuffer::new(version),
            pci: pci::Pci::default(),
            power: power::PowerManagement::default(),
            legacy: legacy::Legacy::default(),
            config: fw_cfg::FirmwareConfig::default(),
            exit_port: DEFAULT_EXIT_PORT,
            bios_trap: trap::Trap::default(),
            polling: Polling::default(),
            debug_console: DebugConsole::default(),
            debug_port: DEFAULT_DEBUG_PORT,
            echo: echo::Echo::default(),
            output: Vec::new(),
            debug_output: Vec::new(),
            has_written_output: false,
            stop: None,
            next_event: NEVER,
            interrupt_pending: false,
        };
        board.settle();
        board
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// The disks that are present, in the order of their slots.
    pub(super) fn disks(&mut self) -> impl Iterator<Item = &mut Disk> {
        self.ide.iter_mut().flat_map(ide::Channel::disks)
    }

    /// The CD, if the drive holds one.
    pub(super) fn cd(&mut self) -> Option<&Disk> {
        self.ide.iter_mut().flat_map(ide::Channel::drives).find_map(|drive| match drive {
            Some(Drive::Cd(drive)) => drive.medium(),
            _ => None,
        })
    }

    /// Selects the disk with this index among the disks, as a BIOS that has read from it leaves it.
    pub(super) fn select_disk(&mut self, index: usize) {
        let is_disk = |place: &usize| matches!(self.ide[place / 2].drives()[place % 2], Some(Drive::Disk(_)));
        if let Some(place) = (0..4).filter(is_disk).nth(index).filter(|_| self.version >= Version::V2) {
            self.ide[place / 2].select(place % 2);
        }
    }

    /// A read of 1, 2 or 4 bytes at an address beyond memory.
    pub fn mmio_read(&mut self, at: Phys, size: u8, now: u64) -> u32 {
        if let Some(value) = self.mmio_peek(at, size) {
            return value;
        }
        self.advance(now);
        self.polling.note_read();
        let value = if let Some(offset) = self.interrupts.local_apic.offset_of(at.low()) {
            self.interrupts.local_apic.read(offset, now) >> (8 * (offset % 4))
        } else if let Some(offset) = offset_in(at, ioapic::BASE, PAGE_SIZE) {
            self.interrupts.io_apic.read(offset)
        } else if let Some(offset) = offset_in(at, self.pci.frame_buffer_base(), pci::FRAME_BUFFER_SIZE) {
            self.frame_buffer.read(offset, size)
        } else if let (Some(hpet), Some(offset)) = (&self.hpet, offset_in(at, hpet::BASE, hpet::SIZE)) {
            hpet.read(offset, now)
        } else {
            self.polling.note_absent(Place::Address(at));
            if self.version == Version::V1 { u32::MAX } else { 0 }
        };
        value & mask(size)
    }

    /// The same for a register that does not depend on time, and whose reading has no effect. A kernel may
    /// ask its local APIC for the processor's number whenever it takes a lock.
    #[inline]
    pub fn mmio_peek(&self, at: Phys, size: u8) -> Option<u32> {
        let apic = &self.interrupts.local_apic;
        (apic.offset_of(at.low()) == Some(lapic::ID)).then(|| apic.read_id() & mask(size))
    }

    pub fn mmio_write(&mut self, at: Phys, size: u8, value: u32, now: u64) {
        self.advance(now);
        let Interrupts { local_apic, io_apic, .. } = &mut self.interrupts;
        let value = value & mask(size);
        if let Some(offset) = local_apic.offset_of(at.low()) {
            if let Some(vector) = local_apic.write(offset, value, now) {
                io_apic.end_of_interrupt(vector, local_apic);
            }
        } else if let Some(offset) = offset_in(at, ioapic::BASE, PAGE_SIZE) {
            io_apic.write(offset, value, local_apic);
        } else if let Some(offset) = offset_in(at, self.pci.frame_buffer_base(), pci::FRAME_BUFFER_SIZE) {
            return self.frame_buffer.write(offset, size, value);
        } else if let (Some(hpet), Some(offset), 4) = (&mut self.hpet, offset_in(at, hpet::BASE, hpet::SIZE), size) {
            hpet.write(offset, value, now, &mut self.interrupts);
        }
        self.settle();
    }

    /// A model-specific register that a device owns, such as the APIC base.
    pub fn msr_read(&mut self, index: u32) -> Option<u64> {
        (index == lapic::BASE_MSR).then(|| self.interrupts.local_apic.read_base())
    }

    /// False if no device owns the register.
    pub fn msr_write(&mut self, index: u32, value: u64, now: u64) -> bool {
        if index == lapic::BASE_MSR {
            self.advance(now);
            self.interrupts.local_apic.write_base(value);
            self.settle();
        }
        index == lapic::BASE_MSR
    }

    /// Carries out the transfer that the last port write has started, if any.
    pub(super) fn run_dma(&mut self, ram: &mut Ram, now: u64) {
        if let Some(channel) = self.ide.iter_mut().find(|channel| channel.wants_dma()) {
            channel.run_dma(ram, now);
            self.settle();
        }
    }

    /// The tick of the next timer event, or `u64::MAX`. Any port or device access may change it.
    #[inline]
    pub fn next_event(&self) -> u64 {
        self.next_event
    }

    /// The same without the timers whose last interrupt is still waiting, and so without those that
    /// tick for ever and never wake a halted processor.
    pub fn next_wake(&self) -> u64 {
        let is_lost = self.hpet_has_taken_over() || self.interrupts.ignores_pulse(TIMER_IRQ);
        let pit = if is_lost { NEVER } else { self.pit.next_event() };
        let hpet = self.hpet.as_ref().map_or(NEVER, |hpet| hpet.next_wake(&self.interrupts));
        let apic = &self.interrupts.local_apic;
        pit.min(hpet).min(if apic.timer_is_latched() { NEVER } else { apic.next_event() }).min(self.next_single_event())
    }

    /// Fires the timer events that are due.
    #[inline]
    pub fn advance(&mut self, now: u64) {
        if now >= self.next_event {
            self.fire_events(now.min(NEVER - 1));
        }
    }

    /// The state of the processor's interrupt line.
    #[inline]
    pub fn interrupt_pending(&self) -> bool {
        self.interrupt_pending
    }

    #[inline]
    pub fn nmi_pending(&self) -> bool {
        self.interrupts.local_apic.nmi
    }

    /// The processor takes the NMI that is pending.
    pub fn take_nmi(&mut self) {
        self.interrupts.local_apic.nmi = false;
    }

    /// The interrupt-acknowledge cycle, which yields the vector.
    pub fn acknowledge(&mut self) -> u8 {
        let vector = self.interrupts.acknowledge();
        self.settle();
        vector
    }

    /// A stop that the last access asked for.
    #[inline]
    pub fn take_stop(&mut self) -> Option<Stop> {
        self.stop.take()
    }

    pub(super) fn request_stop(&mut self, stop: Option<Stop>) {
        if stop.is_some() {
            self.stop = stop;
        }
    }

    /// Whether the HPET has the interrupt lines of the PIT and the RTC.
    fn hpet_has_taken_over(&self) -> bool {
        self.hpet.as_ref().is_some_and(hpet::Hpet::replaces_legacy_timers)
    }

    fn fire_events(&mut self, now: u64) {
        if self.pit.advance(now) && !self.hpet_has_taken_over() {
            self.interrupts.pulse(TIMER_IRQ);
        }
        if let Some(hpet) = &mut self.hpet {
            hpet.advance(now, &mut self.interrupts);
        }
        self.interrupts.local_apic.advance(now);
        self.rtc.advance(now);
        self.serial.advance(now);
        self.keyboard.advance(now);
        self.ide.iter_mut().for_each(|channel| channel.advance(now));
        self.settle();
    }

    /// The next event of the devices that do nothing further until the guest has answered.
    fn next_single_event(&self) -> u64 {
        let ide = self.ide[0].next_event().min(self.ide[1].next_event());
        ide.min(self.rtc.next_event()).min(self.serial.next_event()).min(self.keyboard.next_event())
    }

    /// Carries a change in any device through to the interrupt controllers and the processor.
    pub(super) fn settle(&mut self) {
        self.interrupts.follow(KEYBOARD_IRQ, &mut self.keyboard.keyboard_line);
        self.interrupts.follow(MOUSE_IRQ, &mut self.keyboard.mouse_line);
        self.interrupts.follow(SERIAL_IRQ, &mut self.serial.line);
        if !self.hpet_has_taken_over() {
            self.interrupts.follow(RTC_IRQ, &mut self.rtc.line);
        }
        // Input is never lost, not even to the setting up of the PIC.
        for (irq, waiting) in [(KEYBOARD_IRQ, self.keyboard.pending_input()), (SERIAL_IRQ, self.serial.pending_input())]
        {
            if waiting > 0 {
                self.interrupts.remind(irq);
            }
        }
        for (channel, irq) in self.ide.iter_mut().zip(IDE_IRQS) {
            self.interrupts.follow(irq, &mut channel.line);
        }
        self.interrupt_pending = self.interrupts.has_request();
        let hpet = self.hpet.as_ref().map_or(NEVER, hpet::Hpet::next_event);
        self.next_event =
            self.next_single_event().min(hpet).min(self.pit.next_event()).min(self.interrupts.local_apic.next_event());
    }
}

fn offset_in(at: Phys, base: u32, len: u32) -> Option<u32> {
    at.offset_in(Phys::from32(base), len)
}
