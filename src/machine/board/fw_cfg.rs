//! QEMU's firmware configuration ports, from which kernels made for QEMU learn the number of processors.
//!
//! There are no files and no DMA interface.

pub const SELECTOR_PORT: u16 = 0x510;
pub const DATA_PORT: u16 = 0x511;

const SIGNATURE: u16 = 0x00;
const FEATURES: u16 = 0x01;
const MEMORY_SIZE: u16 = 0x03;
const PROCESSORS: u16 = 0x05;
const MAX_PROCESSORS: u16 = 0x0f;

#[derive(Default)]
pub struct FirmwareConfig {
    pub memory_size: u32,
    /// The bytes of the selected item that are still to be read. Zeros follow.
    item: u32,
}

impl FirmwareConfig {
    pub fn select(&mut self, key: u16) {
        self.item = match key {
            SIGNATURE => u32::from_le_bytes(*b"QEMU"),
            FEATURES | PROCESSORS | MAX_PROCESSORS => 1,
            MEMORY_SIZE => self.memory_size,
            _ => 0,
        };
    }

    pub fn read(&mut self) -> u8 {
        let byte = self.item as u8;
        self.item >>= 8;
        byte
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_read_a_byte_at_a_time() {
        let mut config = FirmwareConfig::default();
        for (key, bytes) in [(SIGNATURE, *b"QEMU\0"), (PROCESSORS, [1, 0, 0, 0, 0]), (0x19, [0; 5])] {
            config.select(key);
            assert_eq!([(); 5].map(|()| config.read()), bytes);
        }
    }
}
