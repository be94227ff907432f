//! Draws the guest's VGA screen on the terminal while it runs.

use std::fmt::Write as _;
use std::io::{self, Write};

use super::{diagnostics, terminal};
use crate::machine::board::Screen;

const ENTER_ALTERNATE_SCREEN: &str = "\x1b[?1049h\x1b[2J";
const LEAVE_ALTERNATE_SCREEN: &str = "\x1b[0m\x1b[?25h\x1b[?1049l";
/// The terminal's number for each of VGA's eight colours.
const COLOURS: [u8; 8] = [0, 4, 2, 6, 1, 5, 3, 7];

/// Covers the terminal for as long as it lives, and keeps diagnostics back until then.
pub struct LiveScreen {
    shown: Option<Screen>,
}

impl LiveScreen {
    pub fn enter() -> Self {
        diagnostics::hold();
        send(ENTER_ALTERNATE_SCREEN);
        Self { shown: None }
    }

    pub fn draw(&mut self, screen: Screen) {
        if self.shown.as_ref() != Some(&screen) {
            let colour = diagnostics::has_colour(&io::stdout());
            send(&changes(self.shown.as_ref(), &screen, terminal::size(io::stdout()), colour));
            self.shown = Some(screen);
        }
    }
}

impl Drop for LiveScreen {
    fn drop(&mut self) {
        send(LEAVE_ALTERNATE_SCREEN);
        diagnostics::release();
    }
}

/// A terminal that has gone away ends the run by its signal, so a failure needs no answer here.
fn send(codes: &str) {
    let _ = io::stdout().write_all(codes.as_bytes()).and_then(|()| io::stdout().flush());
}

/// The codes that redraw the rows that differ. On a short terminal the rows around the cursor are shown.
fn changes(old: Option<&Screen>, new: &Screen, (height, width): (usize, usize), colour: bool) -> String {
    let top = |screen: &Screen| screen.cursor.map_or(0, |(row, _)| (row + 1).saturating_sub(height));
    let mut old_rows = old.into_iter().flat_map(|old| old.rows().skip(top(old)));
    let mut codes = String::from("\x1b[?25l");
    for (line, row) in (1..=height).zip(new.rows().skip(top(new))) {
        if old_rows.next() == Some(row) {
            continue;
        }
        let _ = write!(codes, "\x1b[{line};1H");
        for run in row[..row.len().min(width)].chunk_by(|a, b| a.attribute == b.attribute) {
            let (fore, back) = (usize::from(run[0].attribute & 0xf), usize::from(run[0].attribute >> 4 & 7));
            if colour {
                let base = if fore < COLOURS.len() { 30 } else { 90 };
                let _ = write!(codes, "\x1b[{};{}m", base + COLOURS[fore % 8], 40 + COLOURS[back]);
            }
            codes.extend(run.iter().map(|cell| cell.glyph()));
        }
    }
    if let Some((row, column)) = new.cursor {
        let _ = write!(codes, "\x1b[{};{}H\x1b[?25h", row - top(new) + 1, column + 1);
    }
    codes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::board::Cell;

    #[test]
    fn only_changed_rows_are_drawn() {
        let screen = |text: &[u8; 4]| Screen {
            columns: 2,
            cells: text.map(|code| Cell { code, attribute: 0x1c }).to_vec(),
            cursor: None,
        };
        let codes = changes(Some(&screen(b"abcd")), &screen(b"abc\x1b"), (25, 80), true);
        assert_eq!(codes, "\x1b[?25l\x1b[2;1H\x1b[91;44mc←");
    }
}
