//! The date and time that the real-time clock keeps.

const SECONDS_PER_DAY: u64 = 86_400;
/// The Gregorian calendar repeats after 400 years.
const DAYS_PER_CYCLE: u64 = 146_097;

/// A guest may set any field to nonsense, which the next carry out of that field repairs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Calendar {
    pub century: u8,
    pub year: u8,
    pub month: u8,
    pub day: u8,
    /// Sunday is 1.
    pub weekday: u8,
    pub hour: u8,
    pub minute: u8,
    pub second: u8,
}

impl Default for Calendar {
    /// Every run starts at the same moment, so that it repeats exactly.
    fn default() -> Self {
        Self { century: 20, year: 25, month: 1, day: 1, weekday: 4, hour: 0, minute: 0, second: 0 }
    }
}

impl Calendar {
    pub fn add_seconds(&mut self, seconds: u64) {
        let total = seconds + u64::from(self.hour) * 3600 + u64::from(self.minute) * 60 + u64::from(self.second);
        let time = total % SECONDS_PER_DAY;
        (self.hour, self.minute, self.second) = ((time / 3600) as u8, (time / 60 % 60) as u8, (time % 60) as u8);
        for _ in 0..total / SECONDS_PER_DAY % DAYS_PER_CYCLE {
            self.next_day();
        }
    }

    fn next_day(&mut self) {
        /// Counts `field` from `first` to `last` and round again, and says whether it went round.
        fn carries(field: &mut u8, first: u8, last: u8) -> bool {
            let carry = *field >= last;
            *field = if carry { first } else { *field + 1 };
            carry
        }
        let days = self.days_in_month();
        carries(&mut self.weekday, 1, 7);
        if carries(&mut self.day, 1, days) && carries(&mut self.month, 1, 12) && carries(&mut self.year, 0, 99) {
            carries(&mut self.century, 0, 99);
        }
    }

    fn days_in_month(&self) -> u8 {
        match self.month {
            2 => 28 + u8::from(if self.year == 0 { self.century } else { self.year }.is_multiple_of(4)),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn carries_through_months_and_leap_years() {
        let mut calendar = Calendar::default();
        calendar.add_seconds((3 * 365 + 31 + 28) * SECONDS_PER_DAY + 3661);
        let leap_day = Calendar { century: 20, year: 28, month: 2, day: 29, weekday: 3, hour: 1, minute: 1, second: 1 };
        assert_eq!(calendar, leap_day);
    }
}
