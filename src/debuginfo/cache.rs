//! Keeps what has been used lately of things that can be read again, within a limit of bytes.
//!
//! The limit grows with all that has been read, so questions that go round and round the units cannot take for ever.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

/// The limit grows by one byte for so many that are read.
const READS_PER_GROWTH: usize = 32;
/// The tests' programs are about this much smaller than a large kernel, and should be read again as that is.
const TEST_SCALE: usize = 1 << 14;

/// Its keys are small numbers.
pub struct Cache<T> {
    kept: RefCell<Kept<T>>,
}

struct Kept<T> {
    /// By key, each with whether it was used since it last joined the queue.
    values: Vec<Option<(Rc<T>, bool)>>,
    /// The keys with their sizes, the next to go first.
    queue: VecDeque<(usize, usize)>,
    size: usize,
    limit: usize,
}

impl<T> Cache<T> {
    pub fn new(limit: usize) -> Self {
        let limit = if cfg!(test) { limit / TEST_SCALE } else { limit };
        Self { kept: RefCell::new(Kept { values: Vec::new(), queue: VecDeque::new(), size: 0, limit }) }
    }

    pub fn keep_all(&self) {
        self.kept.borrow_mut().limit = usize::MAX;
    }

    /// `read` gives the value and about how many bytes it takes.
    #[inline]
    pub fn get(&self, key: usize, read: impl FnOnce() -> Option<(T, usize)>) -> Option<Rc<T>> {
        if let Some(Some((value, is_used))) = self.kept.borrow_mut().values.get_mut(key) {
            *is_used = true;
            return Some(value.clone());
        }
        let (value, size) = read()?;
        Some(self.insert(key, value, size))
    }

    fn insert(&self, key: usize, value: T, size: usize) -> Rc<T> {
        let (kept, value) = (&mut *self.kept.borrow_mut(), Rc::new(value));
        (kept.size, kept.limit) = (kept.size + size, kept.limit.saturating_add(size / READS_PER_GROWTH));
        // A few stay however large they are, or two that refer to each other would be read in turns.
        const FEWEST: usize = if cfg!(test) { 0 } else { 4 };
        while kept.size > kept.limit
            && kept.queue.len() > FEWEST
            && let Some((key, size)) = kept.queue.pop_front()
        {
            match kept.values[key].take_if(|(_, is_used)| !std::mem::take(is_used)) {
                Some(_) => kept.size -= size,
                None => kept.queue.push_back((key, size)),
            }
        }
        kept.values.resize(kept.values.len().max(key + 1), None);
        kept.values[key] = Some((value.clone(), false));
        kept.queue.push_back((key, size));
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_used_again_outlasts_what_is_not() {
        let (cache, mut reads) = (Cache::new(20 * TEST_SCALE), Vec::new());
        for key in [0, 1, 0, 2, 0, 1] {
            let read = || {
                reads.push(key);
                Some((key, 10))
            };
            assert_eq!(cache.get(key, read).as_deref(), Some(&key));
        }
        assert_eq!(reads, [0, 1, 2, 1]);
    }

    #[test]
    fn a_round_that_does_not_fit_comes_to_fit() {
        let (cache, mut reads) = (Cache::new(0), 0);
        for key in (0..10).cycle().take(100_000) {
            cache.get(key, || {
                reads += 1;
                Some((key, 1000))
            });
        }
        assert!(reads < 10 * (READS_PER_GROWTH + 2), "{reads}");
    }
}
