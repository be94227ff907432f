//! Guest time, and its conversion to the cycles of a device's own clock.

/// The guest runs at a nominal 100 million instructions a second.
pub const TICKS_PER_SECOND: u64 = 100_000_000;

/// The time of an event that is not scheduled.
pub const NEVER: u64 = u64::MAX;

/// A clock, by its frequency in hertz.
#[derive(Clone, Copy)]
pub struct Clock(pub u64);

impl Clock {
    /// The cycles that are complete after `ticks`.
    pub fn cycles(self, ticks: u64) -> u64 {
        (ticks / TICKS_PER_SECOND)
            .saturating_mul(self.0)
            .saturating_add(ticks % TICKS_PER_SECOND * self.0 / TICKS_PER_SECOND)
    }

    /// The first tick at which `cycles` are complete.
    pub fn ticks(self, cycles: u64) -> u64 {
        let fraction = (cycles % self.0 * TICKS_PER_SECOND).div_ceil(self.0);
        (cycles / self.0).saturating_mul(TICKS_PER_SECOND).saturating_add(fraction)
    }

    /// When a counter that started at tick `start` next completes a period of `period` cycles.
    pub fn next_period(self, start: u64, period: u64, now: u64) -> u64 {
        let periods = self.cycles(now.saturating_sub(start)) / period + 1;
        let at = start.saturating_add(self.ticks(periods.saturating_mul(period)));
        // Only where the arithmetic has saturated, after centuries of guest time.
        if at <= now { NEVER } else { at }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_is_the_first_moment_with_that_many_cycles() {
        for clock in [Clock(32_768), Clock(1_193_182), Clock(1_000_000_000)] {
            for cycles in [1, 7, 65_536, 1 << 40] {
                let ticks = clock.ticks(cycles);
                assert!(clock.cycles(ticks) >= cycles && clock.cycles(ticks - 1) < cycles);
            }
        }
    }

    #[test]
    fn the_next_period_is_always_in_the_future() {
        assert_eq!(Clock(100).next_period(5, 1, 5), 1_000_005);
        assert_eq!(Clock(100).next_period(5, 1, 1_000_005), 2_000_005);
        assert_eq!(Clock(1_000_000_000).next_period(0, 3, u64::MAX / 2), NEVER);
    }
}
