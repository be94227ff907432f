//! The keyboard and the mouse behind the 8042, as far as they answer commands. The mouse never moves.

const ACK: u8 = 0xfa;
const RESEND: u8 = 0xfe;
const SELF_TEST_PASSED: u8 = 0xaa;

const IDENTIFY: u8 = 0xf2;
const SET_RATE: u8 = 0xf3;
const ENABLE: u8 = 0xf4;
const DISABLE: u8 = 0xf5;
const SET_DEFAULTS: u8 = 0xf6;
const RESET: u8 = 0xff;

const KEYBOARD_SET_LEDS: u8 = 0xed;
const KEYBOARD_ECHO: u8 = 0xee;
const KEYBOARD_SCAN_SET: u8 = 0xf0;

const MOUSE_SET_RESOLUTION: u8 = 0xe8;
const MOUSE_STATUS: u8 = 0xe9;
const MOUSE_READ_DATA: u8 = 0xeb;

#[derive(Default)]
pub struct Keyboard {
    pub disabled: bool,
    /// It was told to send set 1 instead of set 2.
    pub sends_set_1: bool,
    /// The command whose argument comes next.
    command: Option<u8>,
}

impl Keyboard {
    /// The answer to a byte from the host, as it looks after the controller's translation, if that is on.
    pub fn answer(&mut self, byte: u8, translated: bool) -> &'static [u8] {
        match (self.command.take(), byte) {
            (Some(KEYBOARD_SCAN_SET), 0) => {
                return match (self.sends_set_1, translated) {
                    (true, false) => &[ACK, 1],
                    (false, false) => &[ACK, 2],
                    (true, true) => &[ACK, 0x43],
                    (false, true) => &[ACK, 0x41],
                };
            }
            (Some(KEYBOARD_SCAN_SET), set) => self.sends_set_1 = set == 1,
            (Some(_), _) => {}
            (None, KEYBOARD_SET_LEDS | KEYBOARD_SCAN_SET | SET_RATE) => self.command = Some(byte),
            (None, ENABLE | DISABLE | SET_DEFAULTS) => self.disabled = byte == DISABLE,
            (None, KEYBOARD_ECHO) => return &[KEYBOARD_ECHO],
            (None, IDENTIFY) => return if translated { &[ACK, 0xab, 0x41] } else { &[ACK, 0xab, 0x83] },
            (None, RESET) => {
                *self = Self::default();
                return &[ACK, SELF_TEST_PASSED];
            }
            (None, _) => return &[RESEND],
        }
        &[ACK]
    }
}

#[derive(Default)]
pub struct Mouse {
    awaits_argument: bool,
}

impl Mouse {
    pub fn answer(&mut self, byte: u8) -> &'static [u8] {
        if std::mem::take(&mut self.awaits_argument) {
            return &[ACK];
        }
        self.awaits_argument = matches!(byte, SET_RATE | MOUSE_SET_RESOLUTION);
        match byte {
            IDENTIFY => &[ACK, 0],
            RESET => &[ACK, SELF_TEST_PASSED, 0],
            // No buttons, 4 counts a millimetre, 100 samples a second.
            MOUSE_STATUS => &[ACK, 0, 2, 100],
            MOUSE_READ_DATA => &[ACK, 0x08, 0, 0],
            _ => &[ACK],
        }
    }
}
