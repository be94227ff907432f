//! An offset that varies: a constant plus unknown multiples of a few strides.

use smallvec::SmallVec;

/// With more strides than this, their greatest common divisor stands for all.
const MAX_STRIDES: usize = 3;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offset {
    /// Its value when every index is 0, or in the first round of a loop.
    pub constant: i32,
    /// Ascending. None is a multiple of another.
    pub strides: SmallVec<[u32; MAX_STRIDES]>,
    /// An index is subtracted, so the constant may lie just past the end of the array.
    pub descends: bool,
}

impl Offset {
    pub fn fixed(constant: i32) -> Self {
        Self { constant, ..Self::default() }
    }

    /// Any multiple of `stride`.
    pub fn multiple_of(stride: u32) -> Self {
        Self::default().with_stride(stride)
    }

    pub fn is_fixed(&self) -> bool {
        self.strides.is_empty()
    }

    pub fn plus(mut self, amount: i32) -> Self {
        self.constant = self.constant.wrapping_add(amount);
        self
    }

    /// Adds any multiple of `step`.
    pub fn stepping(mut self, step: i32) -> Self {
        self.descends |= step < 0;
        self.with_stride(step.unsigned_abs())
    }

    fn with_stride(mut self, stride: u32) -> Self {
        if stride == 0 || self.strides.iter().any(|known| stride.is_multiple_of(*known)) {
            return self;
        }
        self.strides.retain(|known| !known.is_multiple_of(stride));
        if self.strides.len() == MAX_STRIDES {
            self.strides = [self.strides.iter().copied().fold(stride, greatest_common_divisor)].into_iter().collect();
        } else {
            self.strides.insert(self.strides.partition_point(|known| *known < stride), stride);
        }
        self
    }

    /// Varies as `other` does, too.
    pub fn varying_as(mut self, other: &Self) -> Self {
        self.descends |= other.descends;
        other.strides.iter().fold(self, |sum, stride| sum.with_stride(*stride))
    }

    pub fn add(self, other: &Self) -> Self {
        self.varying_as(other).plus(other.constant)
    }

    pub fn times(&self, factor: i32) -> Self {
        let descends = !self.is_fixed() && (self.descends || factor < 0);
        let start = Self { constant: self.constant.wrapping_mul(factor), descends, ..Self::default() };
        self.strides.iter().fold(start, |sum, stride| sum.with_stride(stride.wrapping_mul(factor.unsigned_abs())))
    }

    /// Covers the values of both.
    pub fn join(self, other: &Self) -> Self {
        let distance = other.constant.wrapping_sub(self.constant);
        self.varying_as(other).stepping(distance)
    }

    /// Whether `other` is this offset with other indices.
    pub fn covers(&self, other: &Self) -> bool {
        let distance = other.constant.wrapping_sub(self.constant).unsigned_abs();
        distance == 0 || self.strides.iter().chain(&other.strides).any(|stride| distance.is_multiple_of(*stride))
    }
}

fn greatest_common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_that_counts_down_gives_a_descending_stride() {
        let offset = Offset::fixed(10).join(&Offset::fixed(9)).times(12);
        assert_eq!((offset.constant, &offset.strides[..], offset.descends), (120, &[12][..], true));
    }

    #[test]
    fn a_stride_absorbs_its_multiples() {
        assert_eq!(Offset::multiple_of(124).stepping(8).strides[..], [8, 124]);
        assert_eq!(Offset::multiple_of(124).stepping(8).stepping(4).strides[..], [4]);
    }
}
