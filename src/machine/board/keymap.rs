//! The US keyboard layout: between characters and scan codes, in both directions.

/// Set in a set 1 scan code when the key goes up.
pub const RELEASED: u8 = 0x80;
/// The prefix of the keys that the original PC lacked.
pub const EXTENDED: u8 = 0xe0;
pub const CONTROL: u8 = 0x1d;
pub const LEFT_SHIFT: u8 = 0x2a;
pub const RIGHT_SHIFT: u8 = 0x36;

const SET_2_RELEASED: u8 = 0xf0;
const ESCAPE: u8 = 0x1b;

/// The characters by set 1 scan code, without and with Shift.
const PLAIN: &[u8] = b"\0\x1b1234567890-=\x08\tqwertyuiop[]\r\0asdfghjkl;'`\0\\zxcvbnm,./\0\0\0 ";
const SHIFTED: &[u8] = b"\0\x1b!@#$%^&*()_+\x08\tQWERTYUIOP{}\r\0ASDFGHJKL:\"~\0|ZXCVBNM<>?\0\0\0 ";

/// The set 2 scan codes by set 1 scan code.
const SET_2: [u8; 0x54] = [
    0x00, 0x76, 0x16, 0x1e, 0x26, 0x25, 0x2e, 0x36, 0x3d, 0x3e, 0x46, 0x45, 0x4e, 0x55, 0x66, 0x0d, 0x15, 0x1d, 0x24,
    0x2d, 0x2c, 0x35, 0x3c, 0x43, 0x44, 0x4d, 0x54, 0x5b, 0x5a, 0x14, 0x1c, 0x1b, 0x23, 0x2b, 0x34, 0x33, 0x3b, 0x42,
    0x4b, 0x4c, 0x52, 0x0e, 0x12, 0x5d, 0x1a, 0x22, 0x21, 0x2a, 0x32, 0x31, 0x3a, 0x41, 0x49, 0x4a, 0x59, 0x7c, 0x11,
    0x29, 0x58, 0x05, 0x06, 0x04, 0x0c, 0x03, 0x0b, 0x83, 0x0a, 0x01, 0x09, 0x77, 0x7e, 0x6c, 0x75, 0x7d, 0x7b, 0x6b,
    0x73, 0x74, 0x79, 0x69, 0x72, 0x7a, 0x70, 0x71,
];

/// What a terminal sends after the escape character, and the key: arrows, the editing block, F1 to F4.
const SEQUENCES: [(&[u8], &[u8]); 14] = [
    (b"[A", &[EXTENDED, 0x48]),
    (b"[B", &[EXTENDED, 0x50]),
    (b"[C", &[EXTENDED, 0x4d]),
    (b"[D", &[EXTENDED, 0x4b]),
    (b"[H", &[EXTENDED, 0x47]),
    (b"[F", &[EXTENDED, 0x4f]),
    (b"[2~", &[EXTENDED, 0x52]),
    (b"[3~", &[EXTENDED, 0x53]),
    (b"[5~", &[EXTENDED, 0x49]),
    (b"[6~", &[EXTENDED, 0x51]),
    (b"OP", &[0x3b]),
    (b"OQ", &[0x3c]),
    (b"OR", &[0x3d]),
    (b"OS", &[0x3e]),
];

/// The character of a key, or 0 if it has none.
pub fn character(code: u8, shift: bool) -> u8 {
    if shift { SHIFTED } else { PLAIN }.get(usize::from(code)).copied().unwrap_or(0)
}

/// The set 1 scan codes of typing what a terminal sends as `bytes`. What no key makes is left out.
pub fn scan_codes(mut bytes: &[u8]) -> Vec<u8> {
    let mut codes = Vec::new();
    while let [byte, rest @ ..] = bytes {
        bytes = rest;
        if let Some((sequence, key)) = SEQUENCES.iter().find(|it| *byte == ESCAPE && rest.starts_with(it.0)) {
            bytes = &rest[sequence.len()..];
            codes.extend(*key);
            codes.extend(key.iter().map(|code| code | RELEASED));
        } else if let Some((modifier, key)) = key_of(*byte) {
            let presses = modifier.into_iter().chain([key]);
            codes.extend(presses.clone().chain(presses.rev().map(|code| code | RELEASED)));
        }
    }
    codes
}

/// The modifier and the key that make a character.
fn key_of(character: u8) -> Option<(Option<u8>, u8)> {
    let character = match character {
        0 => return None,
        b'\n' => b'\r',
        0x7f => 0x08,
        _ => character,
    };
    let find = |table: &[u8], wanted: u8| table.iter().position(|&it| it == wanted).map(|code| code as u8);
    (find(PLAIN, character).map(|key| (None, key)))
        .or_else(|| Some((Some(LEFT_SHIFT), find(SHIFTED, character)?)))
        .or_else(|| Some((Some(CONTROL), find(PLAIN, (character | b'@').to_ascii_lowercase())?)))
}

/// One byte of set 1 as the one or two bytes of set 2.
pub fn to_set_2(code: u8) -> impl Iterator<Item = u8> {
    let released = code != EXTENDED && code & RELEASED != 0;
    let key = SET_2.get(usize::from(code & !RELEASED)).copied().unwrap_or(code);
    released.then_some(SET_2_RELEASED).into_iter().chain([key])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn presses_and_releases_keys_with_their_modifiers() {
        assert_eq!(scan_codes(b"a\n"), [0x1e, 0x9e, 0x1c, 0x9c]);
        assert_eq!(scan_codes(b"?"), [0x2a, 0x35, 0xb5, 0xaa]);
        assert_eq!(scan_codes(b"\x03"), [0x1d, 0x2e, 0xae, 0x9d]);
        assert_eq!(scan_codes(b"\x1b[D\x1b"), [0xe0, 0x4b, 0xe0, 0xcb, 0x01, 0x81]);
        assert!(scan_codes("é".as_bytes()).is_empty());
    }

    #[test]
    fn converts_to_set_2() {
        let codes: Vec<u8> = scan_codes(b"a\x1b[A").into_iter().flat_map(to_set_2).collect();
        assert_eq!(codes, [0x1c, 0xf0, 0x1c, 0xe0, 0x75, 0xe0, 0xf0, 0x75]);
    }
}
