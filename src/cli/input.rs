//! Standard input as the guest's input: keys from a terminal, or lines from a pipe or a file.

use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use super::diagnostics;
use super::terminal::RawMode;
use crate::files;
use crate::session::host::Typed;

/// Ctrl-A, as in QEMU.
const ESCAPE: u8 = 0x01;
/// The longest that a wait may keep a signal or a debugger unanswered.
const NAP: Duration = Duration::from_millis(50);
/// How long the guest's time stands still for a pipe whose writer is slow.
const GRACE: Duration = Duration::from_secs(3);
/// Input without line feeds is cut into pieces of this size.
const MAX_LINE: usize = 4096;

pub enum Input {
    None,
    Terminal(Keys),
    Pipe(Lines),
}

impl Input {
    /// A terminal is taken over only if the run is `interactive`; otherwise Ctrl-C keeps its meaning.
    pub fn open(interactive: bool) -> Self {
        if !io::stdin().is_terminal() {
            return Self::Pipe(Lines::default());
        }
        let Some(raw) = interactive.then(RawMode::enter).flatten() else { return Self::None };
        diagnostics::note("the terminal is the guest's console; Ctrl-A x ends the run");
        Self::Terminal(Keys { _raw: raw, keys: Vec::new(), escaped: false, quit: false })
    }

    pub fn next(&mut self, stuck: bool) -> Typed {
        match self {
            Self::None => Typed::Closed,
            Self::Pipe(lines) => lines.next(stuck),
            Self::Terminal(keys) => {
                if stuck && keys.keys.is_empty() {
                    keys.listen(NAP);
                }
                if keys.keys.is_empty() { Typed::Later } else { Typed::Bytes(std::mem::take(&mut keys.keys)) }
            }
        }
    }
}

pub struct Keys {
    _raw: RawMode,
    keys: Vec<u8>,
    escaped: bool,
    pub quit: bool,
}

impl Keys {
    /// Gathers keys, waiting up to `patience` for the first.
    pub fn listen(&mut self, patience: Duration) {
        let Some(keys) = files::read_within(io::stdin(), patience) else {
            self.quit = true;
            return;
        };
        for key in keys {
            match (std::mem::take(&mut self.escaped), key) {
                (false, ESCAPE) => self.escaped = true,
                (true, b'x' | b'X') => self.quit = true,
                (true, ESCAPE) | (false, _) => self.keys.push(key),
                (true, _) => self.keys.extend([ESCAPE, key]),
            }
        }
    }
}

#[derive(Default)]
pub struct Lines {
    buffer: VecDeque<u8>,
    closed: bool,
    /// The writer has let the grace period pass once, so it probably waits for the guest, or for nothing.
    late: bool,
    noted: bool,
}

impl Lines {
    fn next(&mut self, stuck: bool) -> Typed {
        let deadline = Instant::now() + if self.late { NAP * u32::from(stuck) } else { GRACE };
        let line_end = |buffer: &VecDeque<u8>| buffer.iter().take(MAX_LINE).position(|&byte| byte == b'\n');
        while !self.closed && self.buffer.len() < MAX_LINE && line_end(&self.buffer).is_none() {
            let Some(bytes) = files::read_within(io::stdin(), deadline.saturating_duration_since(Instant::now()))
            else {
                self.closed = true;
                break;
            };
            if bytes.is_empty() {
                self.late = true;
                break;
            }
            if self.late && !std::mem::replace(&mut self.noted, true) {
                diagnostics::note("input came late, so another run may get it at other instructions; see --record");
            }
            self.buffer.extend(bytes);
        }
        match line_end(&self.buffer).map_or(self.buffer.len().min(MAX_LINE), |end| end + 1) {
            0 if self.closed => Typed::Closed,
            0 => Typed::Later,
            len => Typed::Bytes(self.buffer.drain(..len).collect()),
        }
    }
}
