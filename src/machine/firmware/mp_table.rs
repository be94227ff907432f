//! The tables of the MultiProcessor Specification 1.4, for one processor.

use super::record::Record;
use crate::machine::board::{interrupts, ioapic, lapic};

const REVISION: u8 = 4;
const POINTER_SIZE: u32 = 16;
const HEADER_SIZE: u32 = 44;

const PROCESSOR: u8 = 0;
const BUS: u8 = 1;
const IO_APIC: u8 = 2;
const IO_INTERRUPT: u8 = 3;
const LOCAL_INTERRUPT: u8 = 4;

const ENABLED: u8 = 1;
const BOOT_PROCESSOR: u8 = 2;
const FAMILY_6: u32 = 0x600;
const FEATURES_FPU_AND_APIC: u32 = 0x201;
const PCI_BUS: u8 = 0;
const ISA_BUS: u8 = 1;
const CASCADE_IRQ: u8 = 2;

const VECTORED: u8 = 0;
const NMI: u8 = 1;
const EXTERNAL: u8 = 3;
const ALL_APICS: u8 = 0xff;

/// The floating pointer, followed by the configuration table, for the address `at`.
pub fn build(at: u32) -> Record {
    let entry = |bytes: [u8; 4]| Record::new().bytes(bytes);
    let interrupt = |entry_type, kind, irq, apic, pin| entry([entry_type, kind, 0, 0]).bytes([ISA_BUS, irq, apic, pin]);
    let mut entries = vec![
        entry([PROCESSOR, 0, lapic::VERSION_NUMBER, ENABLED | BOOT_PROCESSOR])
            .u32(FAMILY_6)
            .u32(FEATURES_FPU_AND_APIC)
            .u64(0),
        Record::new().bytes([BUS, PCI_BUS]).bytes("PCI   "),
        Record::new().bytes([BUS, ISA_BUS]).bytes("ISA   "),
        entry([IO_APIC, 0, ioapic::VERSION_NUMBER, ENABLED]).u32(ioapic::BASE),
    ];
    let irqs = (0..16).filter(|&irq| irq != CASCADE_IRQ);
    entries.extend(irqs.map(|irq| interrupt(IO_INTERRUPT, VECTORED, irq, 0, interrupts::pin_of(irq))));
    entries.extend([interrupt(LOCAL_INTERRUPT, EXTERNAL, 0, 0, 0), interrupt(LOCAL_INTERRUPT, NMI, 0, ALL_APICS, 1)]);

    let count = entries.len() as u16;
    let entries: Record = entries.into_iter().collect();
    let header = Record::new().bytes("PCMP").u16((HEADER_SIZE + entries.size()) as u16).u8(REVISION).u8(0);
    let header = header.bytes("TYSEM   ").bytes("PC          ").at(34).u16(count).u32(lapic::DEFAULT_BASE);
    let pointer = Record::new().bytes("_MP_").u32(at + POINTER_SIZE).u8(1).u8(REVISION).at(POINTER_SIZE as usize);
    pointer.with_checksum(10).bytes(header.at(HEADER_SIZE as usize).bytes(entries).with_checksum(7))
}
