//! The VGA's registers. Its memory window is plain RAM, so there are no planes and only text is shown.

use super::screen::{Cell, Screen};
use crate::address::Phys;
use crate::machine::ram::Ram;

pub const TEXT_BASE: Phys = Phys(0xb_8000);
pub const TEXT_SIZE: u32 = 0x8000;

const ATTRIBUTE_WRITE: u16 = 0x3c0;
const ATTRIBUTE_READ: u16 = 0x3c1;
const MISC_WRITE: u16 = 0x3c2;
const SEQUENCER_INDEX: u16 = 0x3c4;
const SEQUENCER_DATA: u16 = 0x3c5;
const DAC_MASK: u16 = 0x3c6;
const DAC_READ_INDEX: u16 = 0x3c7;
const DAC_WRITE_INDEX: u16 = 0x3c8;
const DAC_DATA: u16 = 0x3c9;
const MISC_READ: u16 = 0x3cc;
const GRAPHICS_INDEX: u16 = 0x3ce;
const GRAPHICS_DATA: u16 = 0x3cf;
pub const CRTC_INDEX: u16 = 0x3d4;
const CRTC_DATA: u16 = 0x3d5;
const STATUS: u16 = 0x3da;

const CRTC_LAST_COLUMN: usize = 0x01;
const CRTC_OVERFLOW: usize = 0x07;
const CRTC_LAST_SCAN_LINE: usize = 0x09;
const CRTC_CURSOR_START: usize = 0x0a;
const CRTC_START_ADDRESS: usize = 0x0c;
const CRTC_CURSOR_ADDRESS: usize = 0x0e;
const CRTC_LAST_LINE: usize = 0x12;
const CRTC_ROW_OFFSET: usize = 0x13;
const CURSOR_OFF: u8 = 0x20;
const SCAN_LINE_MASK: u8 = 0x1f;
const GRAPHICS_MISC: usize = 6;
const GRAPHICS_MODE: u8 = 1;
const STATUS_RETRACE: u8 = 0x09;

// The registers in mode 3: 80 by 25 characters of 16 scan lines.
const TEXT_MISC: u8 = 0x67;
const TEXT_SEQUENCER: [u8; 5] = [0x03, 0x00, 0x03, 0x00, 0x02];
const TEXT_GRAPHICS: [u8; 9] = [0, 0, 0, 0, 0, 0x10, 0x0e, 0x0f, 0xff];
const TEXT_ATTRIBUTES: [u8; 21] =
    [0, 1, 2, 3, 4, 5, 0x14, 7, 0x38, 0x39, 0x3a, 0x3b, 0x3c, 0x3d, 0x3e, 0x3f, 0x0c, 0, 0x0f, 8, 0];
const TEXT_CRTC: [u8; 25] = [
    0x5f, 0x4f, 0x50, 0x82, 0x55, 0x81, 0xbf, 0x1f, 0x00, 0x4f, 0x0d, 0x0e, 0, 0, 0, 0, 0x9c, 0x8e, 0x8f, 0x28, 0x1f,
    0x96, 0xb9, 0xa3, 0xff,
];

/// Registers behind an index port and a data port.
struct Bank<const N: usize> {
    index: u8,
    registers: [u8; N],
}

impl<const N: usize> Bank<N> {
    fn new(registers: [u8; N]) -> Self {
        Self { index: 0, registers }
    }

    fn selected(&mut self) -> Option<&mut u8> {
        self.registers.get_mut(usize::from(self.index & 0x1f))
    }
}

pub struct Vga {
    misc: u8,
    status: u8,
    sequencer: Bank<5>,
    graphics: Bank<9>,
    attributes: Bank<21>,
    /// The attribute port takes an index and a value in turn.
    attribute_value_next: bool,
    crtc: Bank<25>,
    dac_mask: u8,
    palette: [u8; 768],
    palette_position: usize,
}

impl Default for Vga {
    fn default() -> Self {
        Self {
            misc: TEXT_MISC,
            status: 0,
            sequencer: Bank::new(TEXT_SEQUENCER),
            graphics: Bank::new(TEXT_GRAPHICS),
            attributes: Bank::new(TEXT_ATTRIBUTES),
            attribute_value_next: false,
            crtc: Bank::new(TEXT_CRTC),
            dac_mask: u8::MAX,
            palette: [0; 768],
            palette_position: 0,
        }
    }
}

impl Vga {
    pub fn read(&mut self, port: u16) -> u8 {
        match port {
            ATTRIBUTE_WRITE => self.attributes.index,
            MISC_READ => self.misc,
            DAC_WRITE_INDEX => (self.palette_position / 3) as u8,
            STATUS => {
                // Retrace comes and goes with each read, as in QEMU, so no loop waits long for it.
                self.status ^= STATUS_RETRACE;
                self.attribute_value_next = false;
                self.status
            }
            _ => self.register(port).map_or(0, |register| *register),
        }
    }

    pub fn write(&mut self, port: u16, value: u8) {
        let register = match port {
            ATTRIBUTE_WRITE => {
                self.attribute_value_next ^= true;
                if self.attribute_value_next { Some(&mut self.attributes.index) } else { self.attributes.selected() }
            }
            ATTRIBUTE_READ => None,
            MISC_WRITE => Some(&mut self.misc),
            DAC_READ_INDEX | DAC_WRITE_INDEX => return self.palette_position = 3 * usize::from(value),
            _ => self.register(port),
        };
        if let Some(register) = register {
            *register = value;
        }
    }

    fn register(&mut self, port: u16) -> Option<&mut u8> {
        match port {
            ATTRIBUTE_READ => self.attributes.selected(),
            SEQUENCER_INDEX => Some(&mut self.sequencer.index),
            SEQUENCER_DATA => self.sequencer.selected(),
            GRAPHICS_INDEX => Some(&mut self.graphics.index),
            GRAPHICS_DATA => self.graphics.selected(),
            CRTC_INDEX => Some(&mut self.crtc.index),
            CRTC_DATA => self.crtc.selected(),
            DAC_MASK => Some(&mut self.dac_mask),
            DAC_DATA => {
                let position = self.palette_position;
                self.palette_position = (position + 1) % self.palette.len();
                Some(&mut self.palette[position])
            }
            _ => None,
        }
    }

    /// Puts the cursor on the character with this index in the text memory.
    pub fn set_cursor(&mut self, position: u16) {
        self.crtc.registers[CRTC_CURSOR_ADDRESS..][..2].copy_from_slice(&position.to_be_bytes());
    }

    /// The cursor's first and last scan line.
    pub fn set_cursor_shape(&mut self, shape: u16) {
        self.crtc.registers[CRTC_CURSOR_START..][..2].copy_from_slice(&shape.to_be_bytes());
    }

    pub fn set_character_height(&mut self, scan_lines: u8) {
        let register = &mut self.crtc.registers[CRTC_LAST_SCAN_LINE];
        *register = *register & !SCAN_LINE_MASK | (scan_lines - 1);
    }

    pub fn enter_graphics_mode(&mut self) {
        self.graphics.registers[GRAPHICS_MISC] |= GRAPHICS_MODE;
    }

    pub fn shows_graphics(&self) -> bool {
        self.graphics.registers[GRAPHICS_MISC] & GRAPHICS_MODE != 0
    }

    /// The text that the registers select from memory.
    pub fn screen(&self, ram: &Ram) -> Screen {
        let crtc = self.crtc.registers.map(usize::from);
        let address = |register: usize| crtc[register] << 8 | crtc[register + 1];
        let last_line = crtc[CRTC_LAST_LINE] | (crtc[CRTC_OVERFLOW] & 0x02) << 7 | (crtc[CRTC_OVERFLOW] & 0x40) << 3;
        let rows =
            ((last_line + 1) / ((crtc[CRTC_LAST_SCAN_LINE] & usize::from(SCAN_LINE_MASK)) + 1)).min(Screen::MAX_ROWS);
        let (columns, pitch, start) =
            (crtc[CRTC_LAST_COLUMN] + 1, 2 * crtc[CRTC_ROW_OFFSET], address(CRTC_START_ADDRESS));

        let memory = ram.get(TEXT_BASE, TEXT_SIZE).unwrap_or(&[0, 0]);
        let cell = |position: usize| {
            let at = 2 * position % memory.len();
            Cell { code: memory[at], attribute: memory[at + 1] }
        };
        let cells =
            (0..rows).flat_map(|row| (0..columns).map(move |column| start + row * pitch + column)).map(cell).collect();
        let cursor = (address(CRTC_CURSOR_ADDRESS).checked_sub(start))
            .filter(|_| pitch > 0 && self.crtc.registers[CRTC_CURSOR_START] & CURSOR_OFF == 0)
            .map(|position| (position / pitch, position % pitch))
            .filter(|&(row, column)| row < rows && column < columns);
        Screen { columns, cells, cursor }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_start_address_scrolls_text_and_cursor() {
        let (mut vga, mut ram) = (Vga::default(), Ram::new(1 << 20).unwrap());
        assert!(ram.write_external(TEXT_BASE.plus(160), b"h\x07i\x07"));
        vga.set_cursor(82);
        let screen = vga.screen(&ram);
        assert_eq!((screen.text().as_str(), screen.cursor, screen.cells.len()), ("\nhi\n", Some((1, 2)), 80 * 25));
        vga.write(CRTC_INDEX, 0x0d);
        vga.write(CRTC_DATA, 80);
        let screen = vga.screen(&ram);
        assert_eq!((screen.text().as_str(), screen.cursor), ("hi\n", Some((0, 2))));
    }

    #[test]
    fn palette_and_attributes_read_back() {
        let mut vga = Vga::default();
        vga.write(DAC_WRITE_INDEX, 255);
        [1, 2, 3].into_iter().for_each(|value| vga.write(DAC_DATA, value));
        vga.write(DAC_READ_INDEX, 255);
        assert_eq!([DAC_DATA; 3].map(|port| vga.read(port)), [1, 2, 3]);
        assert_ne!(vga.read(STATUS), vga.read(STATUS));
        [0x30, 0x04].into_iter().for_each(|value| vga.write(ATTRIBUTE_WRITE, value));
        assert_eq!(vga.read(ATTRIBUTE_READ), 0x04);
    }
}
