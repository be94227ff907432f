//! A device's interrupt output.

/// It remembers a rising edge, since one access may take the line down and up again.
#[derive(Clone, Copy, Default)]
pub struct Line {
    high: bool,
    rose: bool,
}

impl Line {
    pub fn set(&mut self, high: bool) {
        self.rose |= high && !self.high;
        self.high = high;
    }

    pub fn is_high(self) -> bool {
        self.high
    }

    /// Whether the line has risen since the last call.
    pub fn take_edge(&mut self) -> bool {
        std::mem::take(&mut self.rose)
    }
}
