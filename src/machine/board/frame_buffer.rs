//! The Bochs display extension of QEMU's VGA: mode registers and a linear frame buffer.
//!
//! Kernels that draw pixels run, and can read them back, but nothing shows them.

use super::pci::FRAME_BUFFER_SIZE;

pub const INDEX_PORT: u16 = 0x1ce;
pub const DATA_PORT: u16 = 0x1cf;

const ID: usize = 0;
const WIDTH: usize = 1;
const HEIGHT: usize = 2;
const DEPTH: usize = 3;
const ENABLE: usize = 4;
const VIRTUAL_WIDTH: usize = 6;
const MEMORY_SIZE: usize = 10;

const NEWEST_ID: u16 = 0xb0c5;
const ENABLED: u16 = 0x01;
const LINEAR: u16 = 0x40;

pub struct FrameBuffer {
    pub index: u16,
    registers: [u16; MEMORY_SIZE],
    /// Empty until the first write.
    pixels: Vec<u8>,
}

impl Default for FrameBuffer {
    fn default() -> Self {
        let mut registers = [0; MEMORY_SIZE];
        registers[ID] = NEWEST_ID;
        Self { index: 0, registers, pixels: Vec::new() }
    }
}

impl FrameBuffer {
    pub fn read_register(&self) -> u16 {
        match usize::from(self.index) {
            MEMORY_SIZE => (FRAME_BUFFER_SIZE >> 16) as u16,
            index => self.registers.get(index).copied().unwrap_or(0),
        }
    }

    pub fn write_register(&mut self, value: u16) {
        if usize::from(self.index) == ENABLE && !self.is_enabled() {
            self.registers[VIRTUAL_WIDTH] = self.registers[WIDTH];
        }
        if let Some(register) = self.registers.get_mut(usize::from(self.index)) {
            *register = value;
        }
    }

    pub fn set_mode(&mut self, width: u16, height: u16, depth: u16) {
        for (index, value) in
            [(WIDTH, width), (VIRTUAL_WIDTH, width), (HEIGHT, height), (DEPTH, depth), (ENABLE, ENABLED | LINEAR)]
        {
            self.registers[index] = value;
        }
    }

    /// The width, height and depth, unless the VGA is in charge.
    pub fn mode(&self) -> Option<(u16, u16, u16)> {
        self.is_enabled().then_some((self.registers[WIDTH], self.registers[HEIGHT], self.registers[DEPTH]))
    }

    pub fn disable(&mut self) {
        self.registers[ENABLE] = 0;
    }

    pub fn is_enabled(&self) -> bool {
        self.registers[ENABLE] & ENABLED != 0
    }

    pub fn read(&self, offset: u32, size: u8) -> u32 {
        let bytes = self.pixels.iter().skip(offset as usize).take(size.into());
        bytes.rev().fold(0, |value, &byte| value << 8 | u32::from(byte))
    }

    pub fn write(&mut self, offset: u32, size: u8, value: u32) {
        if self.pixels.is_empty() {
            self.pixels = vec![0; FRAME_BUFFER_SIZE as usize];
        }
        for (pixel, byte) in self.pixels.iter_mut().skip(offset as usize).take(size.into()).zip(value.to_le_bytes()) {
            *pixel = byte;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_its_mode_and_its_pixels() {
        let mut buffer = FrameBuffer::default();
        assert_eq!((buffer.read_register(), buffer.read(0, 4)), (NEWEST_ID, 0));
        for (index, value) in [(WIDTH, 800), (ENABLE, 0x41)] {
            buffer.index = index as u16;
            buffer.write_register(value);
        }
        buffer.write(FRAME_BUFFER_SIZE - 2, 4, 0x1122_3344);
        assert!(buffer.is_enabled() && buffer.registers[VIRTUAL_WIDTH] == 800);
        assert_eq!(buffer.read(FRAME_BUFFER_SIZE - 3, 4), 0x0033_4400);
    }
}
