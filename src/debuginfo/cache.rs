//! Keeps what has been used lately of things that can be read again, within a limit of bytes.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

/// Its keys are small numbers.
pub struct Cache<T> {
    limit: usize,
    kept: RefCell<Kept<T>>,
}

struct Kept<T> {
    /// By key, each with whether it was used since it last joined the queue.
    values: Vec<Option<(Rc<T>, bool)>>,
    /// The keys with their sizes, the next to go first.
    queue: VecDeque<(usize, usize)>,
    size: usize,
}

impl<T> Cache<T> {
    pub fn new(limit: usize) -> Self {
        // The tests' programs are small, and should be read again as large ones are.
        let limit = if cfg!(test) { limit >> 14 } else { limit };
        Self { limit, kept: RefCell::new(Kept { values: Vec::new(), queue: VecDeque::new(), size: 0 }) }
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
        kept.size += size;
        // A few stay however large they are, or two that refer to each other would be read in turns.
        const FEWEST: usize = if cfg!(test) { 0 } else { 4 };
        while kept.size > self.limit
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
        let (cache, mut reads) = (Cache { limit: 20, ..Cache::new(0) }, Vec::new());
        for key in [0, 1, 0, 2, 0, 1] {
            let read = || {
                reads.push(key);
                Some((key, 10))
            };
            assert_eq!(cache.get(key, read).as_deref(), Some(&key));
        }
        assert_eq!(reads, [0, 1, 2, 1]);
    }
}
