//! The 8042 keyboard controller, which can also reset the processor.

use std::collections::VecDeque;

use super::clock::{NEVER, TICKS_PER_SECOND};
use super::keymap;
use super::line::Line;
use super::ps2::{Keyboard, Mouse};

const STATUS_OUTPUT_FULL: u8 = 0x01;
/// The self-test has passed, the last write was a command, and the keyboard is not locked.
const STATUS_IDLE: u8 = 0x1c;
const STATUS_FROM_MOUSE: u8 = 0x20;

const MODE_KEYBOARD_INTERRUPT: u8 = 0x01;
const MODE_MOUSE_INTERRUPT: u8 = 0x02;
const MODE_KEYBOARD_OFF: u8 = 0x10;
const MODE_MOUSE_OFF: u8 = 0x20;
const MODE_TRANSLATE: u8 = 0x40;

const READ_MODE: u8 = 0x20;
const WRITE_MODE: u8 = 0x60;
const DISABLE_MOUSE: u8 = 0xa7;
const ENABLE_MOUSE: u8 = 0xa8;
const TEST_MOUSE: u8 = 0xa9;
const SELF_TEST: u8 = 0xaa;
const TEST_KEYBOARD: u8 = 0xab;
const DISABLE_KEYBOARD: u8 = 0xad;
const ENABLE_KEYBOARD: u8 = 0xae;
const READ_INPUT_PORT: u8 = 0xc0;
const READ_OUTPUT_PORT: u8 = 0xd0;
const WRITE_OUTPUT_PORT: u8 = 0xd1;
const ECHO_AS_KEYBOARD: u8 = 0xd2;
const ECHO_AS_MOUSE: u8 = 0xd3;
const WRITE_MOUSE: u8 = 0xd4;
const PULSE_OUTPUT_PORT: u8 = 0xf0;

const SELF_TEST_PASSED: u8 = 0x55;
const INPUT_PORT: u8 = 0x80;
/// A20 is always on.
const OUTPUT_PORT: u8 = 0xcf;
const OUTPUT_PORT_RUN: u8 = 0x01;

const BUFFER_SIZE: usize = 16;
/// Between typed scan codes. Kernels that keep only the last key need time to act on it.
const KEY_TIME: u64 = TICKS_PER_SECOND / 200;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Keyboard,
    Mouse,
}

/// What a write does beyond the controller.
#[derive(Debug, PartialEq, Eq)]
pub struct ResetRequest;

pub struct I8042 {
    pub keyboard_line: Line,
    pub mouse_line: Line,
    /// How often the guest has found no data since it last got a byte or wrote to the controller.
    pub empty_polls: u32,
    keyboard: Keyboard,
    mouse: Mouse,
    mode: u8,
    /// The command whose argument comes next.
    command: Option<u8>,
    output: VecDeque<(Source, u8)>,
    last_read: u8,
    /// Set 1 scan codes that the keyboard has yet to send.
    typed: VecDeque<u8>,
    next_key_at: u64,
}

impl Default for I8042 {
    /// The state in which a BIOS leaves it.
    fn default() -> Self {
        Self {
            keyboard_line: Line::default(),
            mouse_line: Line::default(),
            empty_polls: 0,
            keyboard: Keyboard::default(),
            mouse: Mouse::default(),
            mode: MODE_KEYBOARD_INTERRUPT | MODE_MOUSE_OFF | MODE_TRANSLATE,
            command: None,
            output: VecDeque::new(),
            last_read: 0,
            typed: VecDeque::new(),
            next_key_at: KEY_TIME,
        }
    }
}

impl I8042 {
    pub fn read_status(&mut self) -> u8 {
        self.count_poll();
        match self.output.front() {
            None => STATUS_IDLE,
            Some((Source::Keyboard, _)) => STATUS_IDLE | STATUS_OUTPUT_FULL,
            Some((Source::Mouse, _)) => STATUS_IDLE | STATUS_OUTPUT_FULL | STATUS_FROM_MOUSE,
        }
    }

    pub fn read_data(&mut self, now: u64) -> u8 {
        self.count_poll();
        if let Some((_, byte)) = self.output.pop_front() {
            self.last_read = byte;
            self.next_key_at = now.saturating_add(KEY_TIME);
            self.keyboard_line.set(false);
            self.mouse_line.set(false);
            self.update_lines();
        }
        self.last_read
    }

    pub fn write_command(&mut self, command: u8) -> Option<ResetRequest> {
        (self.command, self.empty_polls) = (None, 0);
        match command {
            READ_MODE => self.put(Source::Keyboard, &[self.mode]),
            SELF_TEST => self.put(Source::Keyboard, &[SELF_TEST_PASSED]),
            TEST_KEYBOARD | TEST_MOUSE => self.put(Source::Keyboard, &[0]),
            READ_INPUT_PORT => self.put(Source::Keyboard, &[INPUT_PORT]),
            READ_OUTPUT_PORT => self.put(Source::Keyboard, &[OUTPUT_PORT]),
            DISABLE_MOUSE => self.mode |= MODE_MOUSE_OFF,
            ENABLE_MOUSE => self.mode &= !MODE_MOUSE_OFF,
            DISABLE_KEYBOARD => self.mode |= MODE_KEYBOARD_OFF,
            ENABLE_KEYBOARD => self.mode &= !MODE_KEYBOARD_OFF,
            WRITE_MODE | WRITE_OUTPUT_PORT | ECHO_AS_KEYBOARD | ECHO_AS_MOUSE | WRITE_MOUSE => {
                self.command = Some(command)
            }
            PULSE_OUTPUT_PORT.. if command & OUTPUT_PORT_RUN == 0 => return Some(ResetRequest),
            _ => {}
        }
        None
    }

    pub fn write_data(&mut self, byte: u8) -> Option<ResetRequest> {
        self.empty_polls = 0;
        match self.command.take() {
            Some(WRITE_MODE) => {
                self.mode = byte;
                self.update_lines();
            }
            Some(WRITE_OUTPUT_PORT) => return (byte & OUTPUT_PORT_RUN == 0).then_some(ResetRequest),
            Some(ECHO_AS_KEYBOARD) => self.put(Source::Keyboard, &[byte]),
            Some(ECHO_AS_MOUSE) => self.put(Source::Mouse, &[byte]),
            Some(WRITE_MOUSE) => {
                self.mode &= !MODE_MOUSE_OFF;
                let answer = self.mouse.answer(byte);
                self.put(Source::Mouse, answer);
            }
            _ => {
                self.mode &= !MODE_KEYBOARD_OFF;
                let answer = self.keyboard.answer(byte, self.mode & MODE_TRANSLATE != 0);
                self.put(Source::Keyboard, answer);
            }
        }
        None
    }

    /// Types what a terminal sends as `bytes`.
    pub fn type_keys(&mut self, bytes: &[u8]) {
        self.typed.extend(keymap::scan_codes(bytes));
    }

    pub fn interrupts_on_input(&self) -> bool {
        self.mode & MODE_KEYBOARD_INTERRUPT != 0
    }

    pub fn pending_input(&self) -> usize {
        self.typed.len() + self.output.len()
    }

    pub fn next_event(&self) -> u64 {
        let can_send = self.output.is_empty() && self.mode & MODE_KEYBOARD_OFF == 0 && !self.keyboard.disabled;
        if can_send && !self.typed.is_empty() { self.next_key_at } else { NEVER }
    }

    pub fn advance(&mut self, now: u64) {
        if now >= self.next_event()
            && let Some(code) = self.typed.pop_front()
        {
            if self.mode & MODE_TRANSLATE != 0 || self.keyboard.sends_set_1 {
                self.put(Source::Keyboard, &[code]);
            } else {
                keymap::to_set_2(code).for_each(|byte| self.put(Source::Keyboard, &[byte]));
            }
        }
    }

    fn count_poll(&mut self) {
        self.empty_polls = if self.output.is_empty() { self.empty_polls.saturating_add(1) } else { 0 };
    }

    fn put(&mut self, source: Source, bytes: &[u8]) {
        self.output.extend(bytes.iter().map(|&byte| (source, byte)));
        self.output.truncate(BUFFER_SIZE);
        self.update_lines();
    }

    fn update_lines(&mut self) {
        let source = self.output.front().map(|&(source, _)| source);
        self.keyboard_line.set(source == Some(Source::Keyboard) && self.interrupts_on_input());
        self.mouse_line.set(source == Some(Source::Mouse) && self.mode & MODE_MOUSE_INTERRUPT != 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(controller: &mut I8042) -> Vec<u8> {
        let mut bytes = Vec::new();
        while controller.pending_input() > 0 {
            controller.advance(NEVER - 1);
            assert_ne!(controller.read_status() & STATUS_OUTPUT_FULL, 0);
            bytes.push(controller.read_data(0));
        }
        bytes
    }

    #[test]
    fn each_scan_code_has_its_own_interrupt() {
        let mut controller = I8042::default();
        controller.type_keys(b"a");
        for code in [0x1e, 0x9e] {
            let now = controller.next_event();
            controller.advance(now);
            assert!(controller.keyboard_line.take_edge());
            assert_eq!([controller.read_data(now), controller.read_status()], [code, STATUS_IDLE]);
        }
    }

    #[test]
    fn sends_set_2_without_translation() {
        let mut controller = I8042::default();
        controller.write_command(WRITE_MODE);
        controller.write_data(0);
        controller.type_keys(b"a");
        assert_eq!(drain(&mut controller), [0x1c, 0xf0, 0x1c]);
    }

    #[test]
    fn controller_keyboard_and_mouse_pass_their_self_tests() {
        let mut controller = I8042::default();
        controller.write_command(SELF_TEST);
        controller.write_data(0xff);
        assert_eq!(drain(&mut controller), [0x55, 0xfa, 0xaa]);
        controller.write_command(WRITE_MOUSE);
        controller.write_data(0xff);
        assert_ne!(controller.read_status() & STATUS_FROM_MOUSE, 0);
        assert_eq!(drain(&mut controller), [0xfa, 0xaa, 0]);
    }

    #[test]
    fn resets_by_a_pulse_but_not_by_enabling_a20() {
        let mut controller = I8042::default();
        controller.write_command(WRITE_OUTPUT_PORT);
        assert_eq!(controller.write_data(0xdf), None);
        assert_eq!(controller.write_command(0xff), None);
        assert_eq!(controller.write_command(0xfe), Some(ResetRequest));
    }
}
