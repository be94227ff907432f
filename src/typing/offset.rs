//! An offset that varies: a constant plus unknown multiples of a few strides.

use std::ops::Deref;

/// With more strides than this, their greatest common divisor stands for all.
const MAX_STRIDES: usize = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Strides {
    /// Zeros follow them.
    all: [u32; MAX_STRIDES],
    len: u8,
}

impl Deref for Strides {
    type Target = [u32];

    fn deref(&self) -> &[u32] {
        &self.all[..self.len.into()]
    }
}

impl Strides {
    /// Those that pass a test.
    pub fn only(self, test: impl Fn(u32) -> bool) -> Self {
        self.iter().filter(|stride| test(**stride)).fold(Self::default(), |some, stride| some.with(*stride))
    }

    fn with(mut self, stride: u32) -> Self {
        let mut place = usize::from(self.len);
        while place > 0 && self.all[place - 1] > stride {
            self.all[place] = self.all[place - 1];
            place -= 1;
        }
        self.all[place] = stride;
        Self { len: self.len + 1, ..self }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offset {
    /// Its value when every index is 0, or in the first round of a loop.
    pub constant: i32,
    /// Ascending. None is a multiple of another.
    pub strides: Strides,
    /// An index is subtracted, so the constant may lie just past the end of the array.
    pub descends: bool,
}

impl Offset {
    pub fn fixed(constant: i32) -> Self {
        Self { constant, ..Self::default() }
    }

    /// Any multiple of `stride`.
    pub fn multiple_of(stride: u32) -> Self {
        Self {
            strides: if stride == 0 { Strides::default() } else { Strides::default().with(stride) },
            ..Self::default()
        }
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
        let others = self.strides.only(|known| !known.is_multiple_of(stride));
        self.strides = match others.len() {
            MAX_STRIDES => Strides::default().with(others.iter().copied().fold(stride, greatest_common_divisor)),
            _ => others.with(stride),
        };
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
        distance == 0 || self.strides.iter().chain(&*other.strides).any(|stride| distance.is_multiple_of(*stride))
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
