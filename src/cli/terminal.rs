//! The host's terminal: its size, and raw mode.

use std::io;
use std::os::fd::AsFd;

use rustix::termios::{self, OptionalActions, Termios};

const DEFAULT_SIZE: (usize, usize) = (25, 80);

/// The rows and columns of a terminal.
pub fn size(stream: impl AsFd) -> (usize, usize) {
    let size = termios::tcgetwinsize(stream).ok().filter(|size| size.ws_row > 0 && size.ws_col > 0);
    size.map_or(DEFAULT_SIZE, |size| (size.ws_row.into(), size.ws_col.into()))
}

/// Whether two streams lead to one terminal, pipe or file.
pub fn same_place(a: impl AsFd, b: impl AsFd) -> bool {
    let identity = |stream| rustix::fs::fstat(stream).ok().map(|stat| (stat.st_dev, stat.st_ino));
    identity(a.as_fd()).is_some_and(|a| Some(a) == identity(b.as_fd()))
}

/// Keys reach the guest one by one and unchanged for as long as this lives.
pub struct RawMode(Termios);

impl RawMode {
    /// `None` if standard input is no terminal, or if this is a background job, which touching it would stop.
    pub fn enter() -> Option<Self> {
        let before = termios::tcgetattr(io::stdin()).ok()?;
        if termios::tcgetpgrp(io::stdin()).is_ok_and(|foreground| foreground != rustix::process::getpgrp()) {
            return None;
        }
        let mut raw = before.clone();
        raw.make_raw();
        // Guests, and our own diagnostics, end their lines with a bare line feed.
        raw.output_modes = before.output_modes;
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw).ok()?;
        Some(Self(before))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        // A terminal that has hung up needs no restoring.
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &self.0);
    }
}
