//! An array that grows in the host's large pages. With small ones, accesses all over the shadow mostly miss the host's TLB.

use std::alloc::{Layout, handle_alloc_error};
use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use memmap2::MmapMut;

const LARGE_PAGE: usize = 2 << 20;
/// A short run needs less than this, and would only wait for the host to clear a large page.
const SMALL: usize = 128 << 10;

pub struct Column<T> {
    map: MmapMut,
    len: usize,
    items: PhantomData<T>,
}

impl<T: Copy> Column<T> {
    pub fn filled(len: usize, item: T) -> Self {
        let mut column = Self { map: or_abort(MmapMut::map_anon(SMALL), SMALL), len: 0, items: PhantomData };
        column.extend(len, item);
        column
    }

    pub fn extend(&mut self, count: usize, item: T) {
        let size = (self.len + count) * size_of::<T>();
        if size > self.map.len() {
            let size = size.next_power_of_two().max(LARGE_PAGE);
            or_abort(self.enlarge(size), size);
        }
        for index in self.len..self.len + count {
            // SAFETY: the mapping is aligned to a page, and has room.
            unsafe { self.map.as_mut_ptr().cast::<T>().add(index).write(item) };
        }
        self.len += count;
    }

    fn enlarge(&mut self, size: usize) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        if self.map.len() >= LARGE_PAGE {
            // SAFETY: the mapping has no file whose end it could pass.
            return unsafe { self.map.remap(size, memmap2::RemapOptions::new().may_move(true)) };
        }
        let mut map = MmapMut::map_anon(size)?;
        // It is only advice.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        let used = self.len * size_of::<T>();
        map[..used].copy_from_slice(&self.map[..used]);
        self.map = map;
        Ok(())
    }
}

/// Ends the process as a `Vec` would.
fn or_abort<T>(result: io::Result<T>, size: usize) -> T {
    result.unwrap_or_else(|_| handle_alloc_error(Layout::array::<u8>(size).unwrap_or(Layout::new::<u8>())))
}

impl<T> Deref for Column<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: `extend` has written so many.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.len) }
    }
}

impl<T> DerefMut for Column<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.map.as_mut_ptr().cast(), self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_its_items_as_it_grows() {
        let mut column = Column::filled(1, [0_u32; 64]);
        (1..40_000).for_each(|index| column.extend(1, [index; 64]));
        assert!(column.iter().map(|item| item[63]).eq(0..40_000));
    }
}
