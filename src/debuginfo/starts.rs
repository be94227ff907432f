//! Finds an address in a long sorted list with few cache misses. A running guest leaves little of the list cached.

use std::cell::Cell;

/// One start in this many is in the coarse list.
const STRIDE: usize = 16;

#[derive(Default)]
pub struct Starts {
    all: Vec<u64>,
    coarse: Vec<u64>,
    /// The last answer. Questions come in runs about one function or object.
    latest: Cell<usize>,
}

impl FromIterator<u64> for Starts {
    fn from_iter<I: IntoIterator<Item = u64>>(ascending: I) -> Self {
        let all = Vec::from_iter(ascending);
        Self { coarse: all.iter().copied().step_by(STRIDE).collect(), all, latest: Cell::new(0) }
    }
}

impl Starts {
    /// How many lie at or below an address.
    pub fn up_to(&self, address: u64) -> usize {
        let latest = self.latest.get();
        if self.all[..latest].last().is_none_or(|&last| last <= address)
            && self.all.get(latest).is_none_or(|&next| address < next)
        {
            return latest;
        }
        let first = self.coarse.partition_point(|&start| start <= address).saturating_sub(1) * STRIDE;
        self.latest.set(first + self.all[first..].iter().take(STRIDE).filter(|&&start| start <= address).count());
        self.latest.get()
    }

    pub fn below(&self, address: u64) -> usize {
        address.checked_sub(1).map_or(0, |before| self.up_to(before))
    }

    /// The indices of those that equal an address.
    pub fn at(&self, address: u64) -> std::ops::Range<usize> {
        let end = self.up_to(address);
        end - self.all[..end].iter().rev().take_while(|&&start| start == address).count()..end
    }

    /// The greatest that is not above an address.
    pub fn nearest(&self, address: u64) -> Option<u64> {
        self.all[..self.up_to(address)].last().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts_as_a_plain_search_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in [0, 1, 16, 17, 200] {
            let mut all: Vec<_> = (0..len).map(|_| random.u64(..40)).collect();
            all.sort_unstable();
            let starts = Starts::from_iter(all.iter().copied());
            for address in (0..500).map(|_| random.u64(..42)) {
                let expected = all.partition_point(|&it| it < address)..all.partition_point(|&it| it <= address);
                assert_eq!((starts.below(address), starts.at(address)), (expected.start, expected));
            }
        }
    }
}
