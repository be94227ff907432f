//! Rules out most places of a large file as the source of a chunk of code, without touching each of its pages.

use std::cell::OnceCell;

use crate::address::PAGE_SIZE;

/// Code is compared in aligned chunks of this size, which never cross a page.
pub const CHUNK: usize = 64;
const PAGE: usize = PAGE_SIZE as usize;

/// Two bits of a hash of each byte of a chunk.
#[derive(Clone, Copy)]
pub struct Sketch([u64; 2]);

impl Sketch {
    pub fn of(chunk: &[u8; CHUNK]) -> Self {
        const LOWEST_BITS: u64 = u64::MAX / 0xff;
        let words = chunk.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        Self(words.fold([0; 2], |[even, odd], word| {
            let halves = word ^ word >> 4;
            let quarters = halves ^ halves >> 2;
            [even << 1 | quarters & LOWEST_BITS, odd << 1 | quarters >> 1 & LOWEST_BITS]
        }))
    }

    /// True only if more than half of the chunks' bytes differ.
    pub fn is_far_from(self, other: Self) -> bool {
        2 * (self.0[0] ^ other.0[0] | self.0[1] ^ other.0[1]).count_ones() as usize > CHUNK
    }
}

/// The sketches of a section's chunks: for each place within a page, those of all pages.
pub struct Sketches([OnceCell<Box<[Sketch]>>; PAGE / CHUNK]);

impl Default for Sketches {
    fn default() -> Self {
        Self(std::array::from_fn(|_| OnceCell::new()))
    }
}

impl Sketches {
    /// Of the whole chunks at `first` and at each multiple of a page after it. Those that one section is asked for all
    /// begin at the same offset from a multiple of [`CHUNK`].
    pub fn column(&self, bytes: &[u8], first: usize) -> &[Sketch] {
        self.0[first / CHUNK].get_or_init(|| {
            let pages = bytes.get(first..).unwrap_or_default().chunks(PAGE);
            pages.filter_map(|page| Some(Sketch::of(page.first_chunk()?))).collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_that_share_half_their_bytes_are_never_far_apart() {
        let (mut random, mut far) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..1000 {
            let [own, mut other] = [(); 2].map(|()| std::array::from_fn(|_| random.u8(..)));
            far += u32::from(Sketch::of(&own).is_far_from(Sketch::of(&other)));
            random.choose_multiple(0..CHUNK, CHUNK / 2).into_iter().for_each(|at| other[at] = own[at]);
            assert!(!Sketch::of(&own).is_far_from(Sketch::of(&other)));
        }
        assert!(far > 990);
    }
}
