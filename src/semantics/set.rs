//! Sets of values and of addresses: the *V* and *A* of Definition 1.

use std::ops::RangeInclusive;
use std::sync::Arc;

type Condition = Arc<dyn Fn(u64) -> bool + Send + Sync>;

/// The numbers in some ranges that meet some conditions.
///
/// ```
/// let frames = tysem::semantics::Set::range(0..=0xf_ffff).multiples_of(4096);
/// assert!(frames.contains(0x2000) && !frames.contains(0x2001));
/// ```
#[derive(Clone)]
pub struct Set {
    /// Ascending and disjoint.
    ranges: Vec<RangeInclusive<u64>>,
    conditions: Vec<Condition>,
}

impl Set {
    /// The numbers in a range.
    pub fn range(range: RangeInclusive<u64>) -> Self {
        Self::ranges([range])
    }

    /// The numbers in any of the ranges.
    pub fn ranges(ranges: impl IntoIterator<Item = RangeInclusive<u64>>) -> Self {
        let mut sorted: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        sorted.sort_by_key(|range| *range.start());
        let mut ranges: Vec<RangeInclusive<u64>> = Vec::new();
        for next in sorted {
            match ranges.last_mut() {
                Some(last) if next.start() <= last.end() => *last = *last.start()..=*last.end().max(next.end()),
                _ => ranges.push(next),
            }
        }
        Self { ranges, conditions: Vec::new() }
    }

    /// Just these numbers.
    pub fn of(numbers: impl IntoIterator<Item = u64>) -> Self {
        Self::ranges(numbers.into_iter().map(|number| number..=number))
    }

    /// All numbers that fit in `size` bytes.
    pub fn fitting(size: usize) -> Self {
        Self::range(0..=largest(size))
    }

    /// The members that meet a condition.
    #[must_use]
    pub fn such_that(mut self, condition: impl Fn(u64) -> bool + Send + Sync + 'static) -> Self {
        self.conditions.push(Arc::new(condition));
        self
    }

    /// The members that are multiples of `alignment`.
    #[must_use]
    pub fn multiples_of(self, alignment: u64) -> Self {
        self.such_that(move |number| number.is_multiple_of(alignment))
    }

    /// Whether `number` is a member.
    pub fn contains(&self, number: u64) -> bool {
        self.ranges.iter().any(|range| range.contains(&number)) && self.meets_conditions(number)
    }

    /// The members in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = u64> + '_ {
        self.ranges.iter().cloned().flatten().filter(|&number| self.meets_conditions(number))
    }

    /// The members among at most about `limit` candidates, and whether those are all of the members.
    pub(super) fn sample(&self, limit: usize) -> (Vec<u64>, bool) {
        let candidates: u128 = self.ranges.iter().map(|range| u128::from(range.end() - range.start()) + 1).sum();
        if candidates <= limit as u128 {
            return (self.iter().collect(), true);
        }
        let share = (limit / self.ranges.len()).max(1) as u64;
        let mut sample: Vec<_> = self.ranges.iter().flat_map(|range| spread(range, share)).collect();
        sample.retain(|&number| self.contains(number));
        sample.sort_unstable();
        sample.dedup();
        (sample, false)
    }

    fn meets_conditions(&self, number: u64) -> bool {
        self.conditions.iter().all(|condition| condition(number))
    }
}

/// About `count` numbers near a range: its two ends, and scattered ones of every magnitude and alignment.
fn spread(range: &RangeInclusive<u64>, count: u64) -> impl Iterator<Item = u64> {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let (start, end) = (*range.start(), *range.end());
    let width = u64::from((end - start).max(1).ilog2()) + 1;
    (0..count.div_ceil(4)).flat_map(move |n| {
        let scattered = start.wrapping_add(n.wrapping_mul(GOLDEN_RATIO) >> (63 - n % width));
        [start.wrapping_add(n), end.wrapping_sub(n), scattered, scattered & u64::MAX << (n / width % width)]
    })
}

/// The largest number that fits in `size` bytes.
pub(super) fn largest(size: usize) -> u64 {
    if size >= size_of::<u64>() { u64::MAX } else { (1 << (8 * size)) - 1 }
}
