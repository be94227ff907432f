//! The addresses of the fields in the BIOS data area.

use std::ops::Range;

pub const BASE: u32 = 0x400;
pub const SERIAL_PORTS: u32 = 0x400;
pub const PRINTER_PORTS: u32 = 0x408;
pub const EBDA_SEGMENT: u32 = 0x40e;
pub const EQUIPMENT: u32 = 0x410;
pub const BASE_KIB: u32 = 0x413;
pub const SHIFT_FLAGS: u32 = 0x417;
pub const KEY_HEAD: u32 = 0x41a;
pub const KEY_TAIL: u32 = 0x41c;
/// As offsets from [`BASE`], like the head and the tail.
pub const KEY_BUFFER: Range<u16> = 0x1e..0x3e;
pub const VIDEO_MODE: u32 = 0x449;
pub const COLUMNS: u32 = 0x44a;
pub const PAGE_BYTES: u32 = 0x44c;
pub const CURSOR: u32 = 0x450;
pub const CURSOR_SHAPE: u32 = 0x460;
pub const CRTC_PORT: u32 = 0x463;
pub const TIMER_TICKS: u32 = 0x46c;
pub const TIMER_ROLLOVER: u32 = 0x470;
pub const DISK_STATUS: u32 = 0x474;
pub const DISK_COUNT: u32 = 0x475;
pub const KEY_BUFFER_START: u32 = 0x480;
pub const KEY_BUFFER_END: u32 = 0x482;
pub const LAST_ROW: u32 = 0x484;
pub const CHARACTER_HEIGHT: u32 = 0x485;
