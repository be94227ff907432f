//! Ports that kernels probe or use for delays, with nothing behind them: the printer port, the DMA
//! page registers and system control port A.

pub const PRINTER_BASE: u16 = 0x378;
const PRINTER_STATUS: u16 = PRINTER_BASE + 1;
const PRINTER_CONTROL: u16 = PRINTER_BASE + 2;
/// Not busy, selected and without error, so that kernels which echo their console here never wait.
const PRINTER_READY: u8 = 0xd8;

const FIRST_DMA_PAGE: u16 = 0x80;
const LAST_DMA_PAGE: u16 = 0x8f;

pub const CONTROL_A: u16 = 0x92;
pub const CONTROL_A_RESET: u8 = 0x01;
const CONTROL_A_A20: u8 = 0x02;

pub struct Legacy {
    printer_data: u8,
    printer_control: u8,
    dma_pages: [u8; 16],
    /// The A20 bit reads back as written, but the address line is always on.
    control_a: u8,
}

impl Default for Legacy {
    fn default() -> Self {
        Self { printer_data: 0, printer_control: 0xcc, dma_pages: [0; 16], control_a: CONTROL_A_A20 }
    }
}

impl Legacy {
    pub fn read(&mut self, port: u16) -> Option<u8> {
        if port == PRINTER_STATUS { Some(PRINTER_READY) } else { self.latch(port).copied() }
    }

    pub fn write(&mut self, port: u16, value: u8) {
        if let Some(latch) = self.latch(port) {
            *latch = value;
        }
    }

    fn latch(&mut self, port: u16) -> Option<&mut u8> {
        match port {
            PRINTER_BASE => Some(&mut self.printer_data),
            PRINTER_CONTROL => Some(&mut self.printer_control),
            FIRST_DMA_PAGE..=LAST_DMA_PAGE => Some(&mut self.dma_pages[usize::from(port - FIRST_DMA_PAGE)]),
            CONTROL_A => Some(&mut self.control_a),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_printer_is_always_ready_and_latches_read_back() {
        let mut legacy = Legacy::default();
        let ports = [PRINTER_BASE, PRINTER_STATUS, 0x81, 0x93];
        ports.into_iter().for_each(|port| legacy.write(port, 0x55));
        assert_eq!(ports.map(|port| legacy.read(port)), [Some(0x55), Some(PRINTER_READY), Some(0x55), None]);
    }
}
