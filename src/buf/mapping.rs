//! Anonymous memory on huge pages, which can be cut into parts with owners of their own.

use std::io;
use std::ops::{Deref, DerefMut};
use std::ptr::{NonNull, null_mut};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

const HUGE_PAGE: usize = 2 << 20;

/// Owns `len` mapped bytes. Both `start` and `len` are multiples of the system's page size.
pub struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: it owns its bytes alone, as a `Box<[u8]>` does.
unsafe impl Send for Mapping {}
// SAFETY: a shared reference only reads.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// `len`, rounded up to what can be mapped or split off.
    pub fn rounded(len: usize) -> usize {
        len.next_multiple_of(rustix::param::page_size())
    }

    /// At least `len` zeros, from the start of a huge page.
    pub fn new(len: usize) -> io::Result<Mapping> {
        let padded = Mapping::rounded(len) + HUGE_PAGE;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks an address that nothing uses.
        let start = unsafe { mmap_anonymous(null_mut(), padded, access, MapFlags::PRIVATE) }?;
        // SAFETY: the advice changes no byte. Kernels without huge pages refuse it.
        _ = unsafe { madvise(start, padded, Advice::LinuxHugepage) };
        let mut all = Mapping {
            start: NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?,
            len: padded,
        };
        drop(all.split_to(start.addr().wrapping_neg() % HUGE_PAGE));
        Ok(all.split_to(len))
    }

    /// Takes away the first `len` bytes, rounded up. Panics if it has fewer.
    pub fn split_to(&mut self, len: usize) -> Mapping {
        let (start, len) = (self.start, Mapping::rounded(len));
        self.start = NonNull::from(&mut self[len..]).cast();
        self.len -= len;
        Mapping { start, len }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if !(self.start.addr().get() | self.len).is_multiple_of(HUGE_PAGE) && self.len > 0 {
            // A huge page that is partly unmapped keeps all its memory, unless it has been split.
            // SAFETY: the advice changes no byte.
            _ = unsafe { madvise(self.start.as_ptr().cast(), self.len, Advice::LinuxCold) };
        }
        if self.len > 0 {
            // SAFETY: these whole pages are its own, and no borrow of them is left.
            _ = unsafe { munmap(self.start.as_ptr().cast(), self.len) };
        }
    }
}

impl Deref for Mapping {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are mapped, initialised and its own.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Mapping {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_apart_and_outlive_each_other() {
        let mut rest = Mapping::new(3 << 20).unwrap();
        assert_eq!((rest.as_ptr().addr() % HUGE_PAGE, rest.len()), (0, 3 << 20));
        let (mut first, mut second) = (rest.split_to(1), rest.split_to(1 << 20));
        assert_eq!(first.len(), rustix::param::page_size());
        assert_eq!(first.len() + second.len() + rest.len(), 3 << 20);
        first.fill(1);
        rest.fill(3);
        second.fill(2);
        drop(second);
        assert!(first.iter().all(|&byte| byte == 1) && rest.iter().all(|&byte| byte == 3));
    }
}
