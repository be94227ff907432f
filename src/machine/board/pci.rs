//! PCI configuration space, by mechanism 1, with the functions of QEMU's i440FX machine.

use super::power;

pub const ADDRESS_PORT: u16 = 0xcf8;
pub const DATA_PORT: u16 = 0xcfc;
const ADDRESS_ENABLED: u32 = 1 << 31;

const COMMAND: usize = 0x04;
const CLASS: usize = 0x08;
const HEADER_TYPE: usize = 0x0e;
const BAR_0: usize = 0x10;
const BAR_4: usize = 0x20;
const INTERRUPT_LINE: usize = 0x3c;
/// The registers from here on are each chip's own. They keep what is written, to no effect.
const CHIP_REGISTERS: usize = 0x40;

const COMMAND_IO_AND_MEMORY: u32 = 0x0103;
const COMMAND_WRITABLE: u32 = 0x0507;
const MULTI_FUNCTION: u8 = 0x80;
const BAR_IO: u32 = 1;
const BAR_PREFETCHABLE: u32 = 8;
const BAR_FLAGS: u32 = 0xf;
const IDE_BOTH_CHANNELS_ENABLED: u32 = 0x8000_8000;

pub const BUS_MASTER_PORTS: u32 = 16;
pub const FRAME_BUFFER_SIZE: u32 = 16 << 20;

const INTEL: u16 = 0x8086;
const BOCHS: u16 = 0x1234;

// Indices into `Pci::functions`.
const IDE: usize = 2;
const DISPLAY: usize = 4;

struct Function {
    /// The device number times 8, plus the function number.
    location: u16,
    registers: [u8; 256],
    writable: [u8; 256],
}

impl Function {
    /// `class` holds the class, subclass, programming interface and revision.
    fn new(device: u16, function: u16, vendor: u16, product: u16, class: u32) -> Self {
        let mut writable = [0; 256];
        writable[INTERRUPT_LINE] = u8::MAX;
        writable[CHIP_REGISTERS..].fill(u8::MAX);
        Self { location: device << 3 | function, registers: [0; 256], writable }
            .with(0, u32::from(product) << 16 | u32::from(vendor), 0)
            .with(COMMAND, COMMAND_IO_AND_MEMORY, COMMAND_WRITABLE)
            .with(CLASS, class, 0)
    }

    fn with(mut self, register: usize, value: u32, writable: u32) -> Self {
        self.registers[register..register + 4].copy_from_slice(&value.to_le_bytes());
        self.writable[register..register + 4].copy_from_slice(&writable.to_le_bytes());
        self
    }

    fn dword(&self, register: usize) -> u32 {
        u32::from_le_bytes([0, 1, 2, 3].map(|byte| self.registers[register + byte]))
    }
}

pub struct Pci {
    /// The configuration address register.
    pub address: u32,
    functions: [Function; 5],
}

impl Default for Pci {
    fn default() -> Self {
        let host_bridge = Function::new(0, 0, INTEL, 0x1237, 0x0600_0002);
        let mut isa_bridge = Function::new(1, 0, INTEL, 0x7000, 0x0601_0000);
        isa_bridge.registers[HEADER_TYPE] = MULTI_FUNCTION;
        let ide = Function::new(1, 1, INTEL, 0x7010, 0x0101_8000)
            .with(BAR_4, 0xc000 | BAR_IO, !(BUS_MASTER_PORTS - 1))
            .with(CHIP_REGISTERS, IDE_BOTH_CHANNELS_ENABLED, u32::MAX);
        let power =
            Function::new(1, 3, INTEL, 0x7113, 0x0680_0003).with(CHIP_REGISTERS, u32::from(power::BASE) | BAR_IO, 0);
        let display = Function::new(2, 0, BOCHS, 0x1111, 0x0300_0002).with(
            BAR_0,
            0xfd00_0000 | BAR_PREFETCHABLE,
            !(FRAME_BUFFER_SIZE - 1),
        );
        Self { address: 0, functions: [host_bridge, isa_bridge, ide, power, display] }
    }
}

impl Pci {
    /// Reads byte `offset` of the data port.
    pub fn read(&self, offset: u16) -> u8 {
        self.addressed(offset).map_or(u8::MAX, |(location, register)| self.read_register(location, register))
    }

    pub fn write(&mut self, offset: u16, value: u8) {
        if let Some((location, register)) = self.addressed(offset) {
            self.write_register(location, register, value);
        }
    }

    /// `location` holds the bus, device and function numbers.
    pub fn read_register(&self, location: u16, register: u8) -> u8 {
        let function = self.functions.iter().find(|function| function.location == location);
        function.map_or(u8::MAX, |function| function.registers[usize::from(register)])
    }

    pub fn write_register(&mut self, location: u16, register: u8, value: u8) {
        if let Some(function) = self.functions.iter_mut().find(|function| function.location == location) {
            let (byte, writable) =
                (&mut function.registers[usize::from(register)], function.writable[usize::from(register)]);
            *byte = *byte & !writable | value & writable;
        }
    }

    /// Each function's location, its product and vendor, and its class without the revision.
    pub fn inventory(&self) -> impl Iterator<Item = (u16, u32, u32)> {
        self.functions.iter().map(|function| (function.location, function.dword(0), function.dword(CLASS) >> 8))
    }

    /// The first port of the IDE controller's DMA engines.
    pub fn bus_master_base(&self) -> u32 {
        self.functions[IDE].dword(BAR_4) & !BAR_FLAGS
    }

    pub fn frame_buffer_base(&self) -> u32 {
        self.functions[DISPLAY].dword(BAR_0) & !BAR_FLAGS
    }

    fn addressed(&self, offset: u16) -> Option<(u16, u8)> {
        (self.address & ADDRESS_ENABLED != 0)
            .then_some(((self.address >> 8) as u16, self.address as u8 & !3 | offset as u8))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dword(pci: &mut Pci, address: u32) -> u32 {
        pci.address = address;
        u32::from_le_bytes([0, 1, 2, 3].map(|offset| pci.read(offset)))
    }

    #[test]
    fn only_present_functions_answer() {
        let mut pci = Pci::default();
        assert_eq!(dword(&mut pci, 0x8000_0000), 0x1237_8086);
        assert_eq!(dword(&mut pci, 0x8000_0908), 0x0101_8000);
        assert_eq!([0x8000_1800, 0x8001_0000, 0].map(|address| dword(&mut pci, address)), [u32::MAX; 3]);
    }

    #[test]
    fn a_base_address_register_reveals_its_size() {
        let mut pci = Pci { address: 0x8000_1010, ..Pci::default() };
        (0..4).for_each(|offset| pci.write(offset, 0xff));
        assert_eq!((dword(&mut pci, 0x8000_1010), pci.frame_buffer_base()), (0xff00_0008, 0xff00_0000));
    }
}
