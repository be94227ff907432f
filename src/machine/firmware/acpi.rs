//! The ACPI 1.0 tables: enough to find the APICs, the PCI bus and the timer, and to turn the power off.

use super::memory::{self, Bus};
use super::record::Record;
use crate::machine::board::interrupts::{TIMER_IRQ, pin_of};
use crate::machine::board::{ioapic, lapic, power, rtc};
use crate::machine::ram::Ram;

const OEM: &str = "TYSEM ";
const HEADER_SIZE: u32 = 36;

// Offsets from the end of usable memory.
const RSDT: u32 = 0x000;
const FACS: u32 = 0x040;
const FADT: u32 = 0x080;
const MADT: u32 = 0x100;
const DSDT: u32 = 0x200;
const END: usize = 0x1000;

const SCI_IRQ: u8 = 9;
/// WBINVD works, C1 is supported, and there is no sleep button.
const FADT_FLAGS: u32 = 0x25;
/// A latency above 1,000 µs says that the C2 or C3 state is missing.
const NO_SUCH_STATE: u16 = 0xfff;

const MADT_HAS_PIC: u32 = 1;
const LOCAL_APIC: u8 = 0;
const IO_APIC: u8 = 1;
const OVERRIDE: u8 = 2;
const LOCAL_NMI: u8 = 4;
const ACTIVE_HIGH_LEVEL: u16 = 0x0d;

/// `Name (_S5, Package () { 0, 0, 0, 0 })`
const AML_POWER_OFF: &[u8] = b"\x08_S5_\x12\x06\x04\0\0\0\0";
/// `Scope (\_SB) { Device (PCI0) { Name (_HID, EisaId ("PNP0A03")) Name (_ADR, 0) } }`
const AML_PCI_BUS: &[u8] = b"\x10\x1d\\_SB_\x5b\x82\x15PCI0\x08_HID\x0c\x41\xd0\x0a\x03\x08_ADR\0";

/// The structure that kernels search for, and that leads to the rest.
pub fn root_pointer(ram: &Ram) -> Record {
    Record::new().bytes("RSD PTR ").u8(0).bytes(OEM).u8(0).u32(memory::usable_end(ram) + RSDT).with_checksum(8)
}

pub fn install_tables(ram: &mut Ram) {
    let base = memory::usable_end(ram);
    let tables = [
        (RSDT, table("RSDT", Record::new().u32(base + FADT).u32(base + MADT))),
        (FACS, Record::new().bytes("FACS").u32(64).at(64)),
        (FADT, table("FACP", fixed_description(base))),
        (MADT, table("APIC", apic_description())),
        (DSDT, table("DSDT", Record::new().bytes(AML_POWER_OFF).bytes(AML_PCI_BUS))),
    ];
    // A whole page, since kernels read the fields of later revisions without looking at a table's length.
    let page = tables.into_iter().fold(Record::new(), |page, (offset, table)| page.at(offset as usize).bytes(table));
    ram.put(base, page.at(END));
}

fn table(signature: &str, body: Record) -> Record {
    let header = Record::new().bytes(signature).u32(HEADER_SIZE + body.size()).u8(1).u8(0);
    header.bytes(OEM).bytes("TYSEM PC").u32(1).bytes("TYSM").u32(1).bytes(body).with_checksum(9)
}

fn fixed_description(base: u32) -> Record {
    let field = |offset: usize| offset - HEADER_SIZE as usize;
    let port = |offset: u16| u32::from(power::BASE + offset);
    let record = Record::new().u32(base + FACS).u32(base + DSDT).u8(1).u8(0).u16(SCI_IRQ.into());
    let record = record.u32(power::SMI_COMMAND_PORT.into()).u8(power::SMI_ENABLE_ACPI).u8(power::SMI_DISABLE_ACPI);
    let record =
        record.at(field(56)).u32(port(0)).at(field(64)).u32(port(power::CONTROL)).at(field(76)).u32(port(power::TIMER));
    // The widths of the event, control and timer blocks.
    let record = record.at(field(88)).bytes([4, 2, 0, 4]);
    record
        .at(field(96))
        .u16(NO_SUCH_STATE)
        .u16(NO_SUCH_STATE)
        .at(field(108))
        .u8(rtc::CENTURY)
        .at(field(112))
        .u32(FADT_FLAGS)
}

fn apic_description() -> Record {
    let entry = |kind: u8, body: Record| Record::new().u8(kind).u8(2 + body.size() as u8).bytes(body);
    let route = |irq: u8, flags: u16| entry(OVERRIDE, Record::new().u8(0).u8(irq).u32(pin_of(irq).into()).u16(flags));
    let parts = [
        Record::new().u32(lapic::DEFAULT_BASE).u32(MADT_HAS_PIC),
        // Processor 0 has APIC 0 and is enabled.
        entry(LOCAL_APIC, Record::new().u8(0).u8(0).u32(1)),
        entry(IO_APIC, Record::new().u16(0).u32(ioapic::BASE).u32(0)),
        route(TIMER_IRQ, 0),
        route(SCI_IRQ, ACTIVE_HIGH_LEVEL),
        // On all processors, at LINT1.
        entry(LOCAL_NMI, Record::new().u8(u8::MAX).u16(0).u8(1)),
    ];
    parts.into_iter().collect()
}
