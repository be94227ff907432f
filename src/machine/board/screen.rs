//! A picture of the VGA text screen, for the host to show or search.

/// Code page 437, in which the adapter's font is laid out. Its two blank glyphs are spaces here.
const GLYPHS: &str = concat!(
    " ☺☻♥♦♣♠•◘○◙♂♀♪♫☼►◄↕‼¶§▬↨↑↓→←∟↔▲▼",
    " !\"#$%&'()*+,-./0123456789:;<=>?@ABCDEFGHIJKLMNOPQRSTUVWXYZ[\\]^_`abcdefghijklmnopqrstuvwxyz{|}~⌂",
    "ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐",
    "└┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■ ",
);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    /// The character, in code page 437.
    pub code: u8,
    /// The foreground colour in the low four bits and the background above, in VGA's order of colours.
    pub attribute: u8,
}

impl Cell {
    /// The character in Unicode. It is never a control character.
    pub fn glyph(self) -> char {
        if self.code == b' ' || self.code.is_ascii_graphic() {
            return self.code.into();
        }
        GLYPHS.chars().nth(self.code.into()).unwrap_or(' ')
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Screen {
    /// At least 1.
    pub columns: usize,
    /// Row by row.
    pub cells: Vec<Cell>,
    /// The row and the column, unless the cursor is hidden.
    pub cursor: Option<(usize, usize)>,
}

impl Screen {
    /// More than any text mode has. Registers that ask for more are nonsense.
    pub const MAX_ROWS: usize = 100;

    pub fn rows(&self) -> impl Iterator<Item = &[Cell]> {
        self.cells.chunks(self.columns)
    }

    /// One line a row, without trailing blanks or trailing empty rows. A blank screen gives "".
    pub fn text(&self) -> String {
        let mut text = String::new();
        for row in self.rows() {
            text.extend(row.iter().map(|cell| cell.glyph()));
            text.truncate(text.trim_end_matches(' ').len());
            text.push('\n');
        }
        text.truncate(text.trim_end().len());
        if !text.is_empty() {
            text.push('\n');
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_code_has_a_printable_glyph() {
        assert_eq!(GLYPHS.chars().count(), 256);
        assert!((0..=255).all(|code| !Cell { code, attribute: 7 }.glyph().is_control()));
        assert_eq!(Cell { code: 0xdb, attribute: 7 }.glyph(), '█');
    }

    #[test]
    fn text_drops_trailing_blanks() {
        let cells = b"a b\0    \x01       ".map(|code| Cell { code, attribute: 7 }).to_vec();
        assert_eq!(Screen { columns: 4, cells, cursor: None }.text(), "a b\n\n☺\n");
    }
}
