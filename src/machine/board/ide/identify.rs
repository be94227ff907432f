//! The sector with which a drive answers IDENTIFY DEVICE.

use super::MAX_MULTIPLE;
use crate::machine::board::disk::Disk;

const LBA28_LIMIT: u64 = (1 << 28) - 1;

/// `multiple` is the current size of a READ MULTIPLE block. The word numbers are those of ATA-7.
pub fn sector(disk: &Disk, serial: usize, multiple: u8) -> Vec<u8> {
    let mut words = [0u16; 256];
    let mut put_text = |first: usize, len: usize, text: &str| {
        let padded = format!("{text:<0$}", 2 * len);
        for (word, pair) in words[first..].iter_mut().zip(padded.as_bytes().chunks(2)) {
            *word = u16::from_be_bytes([pair[0], pair[1]]);
        }
    };
    put_text(10, 10, &format!("TY{serial:05}"));
    put_text(23, 4, "1.0");
    put_text(27, 20, "TYSEM HARDDISK");

    let geometry = disk.geometry();
    let (cylinders, heads, sectors) = (geometry.cylinders.into(), geometry.heads.into(), geometry.sectors.into());
    let fields: [(usize, usize, u64); 23] = [
        (0, 1, 0x0040), // a fixed disk
        (1, 1, cylinders),
        (3, 1, heads),
        (6, 1, sectors),
        (47, 1, 0x8000 | u64::from(MAX_MULTIPLE)),
        (48, 1, 1),      // 32-bit data transfers
        (49, 1, 0x0b00), // IORDY, LBA and DMA
        (51, 1, 0x0200), // PIO mode 2
        (53, 1, 0x0007), // words 54-58, 64-70 and 88 are valid
        (54, 3, cylinders | heads << 16 | sectors << 32),
        (57, 2, cylinders * heads * sectors),
        (59, 1, 0x0100 | u64::from(multiple)),
        (60, 2, disk.sectors().min(LBA28_LIMIT)),
        (63, 1, 0x0407),                // multiword DMA modes 0-2, with 2 selected
        (64, 1, 0x0003),                // PIO modes 3 and 4
        (65, 4, 0x0078_0078_0078_0078), // cycle times of 120 ns
        (80, 1, 0x00f0),                // ATA-4 to ATA-7
        (83, 1, 0x7400),                // supports LBA48 and FLUSH CACHE
        (84, 1, 0x4000),
        (86, 1, 0x3400), // both are enabled
        (87, 1, 0x4000),
        (88, 1, 0x003f), // Ultra DMA modes 0-5
        (100, 4, disk.sectors()),
    ];
    for (first, len, value) in fields {
        for (index, word) in words[first..first + len].iter_mut().enumerate() {
            *word = (value >> (16 * index)) as u16;
        }
    }
    words.into_iter().flat_map(u16::to_le_bytes).collect()
}
