//! Reading block files, and checking what is read.

use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::buf::PAGE;
use crate::disk::{Dir, Disk};
use crate::format::block::{self, Block};

/// Reads up to this long are taken to be scattered.
const SMALL_READ: usize = 32 << 10;
const CACHED_TRAILER_PAGES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Keeps recently read pages of trailers, by block seed and page number.
pub struct BlockReader(Mutex<LruCache<(u64, usize), Bytes>>);

impl Default for BlockReader {
    fn default() -> Self {
        BlockReader(Mutex::new(LruCache::sparse(CACHED_TRAILER_PAGES)))
    }
}

impl BlockReader {
    fn get(&self, block: &Block, index: usize) -> Option<Bytes> {
        self.0.lock().get(&(block.seed(), index)).cloned()
    }

    /// Reads and verifies a page-aligned range.
    pub fn read(&self, block: &Block, dir: &Dir<'_>, range: Range<usize>) -> io::Result<Bytes> {
        let (file, pages) = (
            block::file(block.stripe),
            (block::file_len(block.len) - block.len) / PAGE,
        );
        let bytes = read_exact(dir, &file, range.start, range.len())?;
        let load = |index: usize| {
            if let Some(page) = self.get(block, index) {
                return Ok(page);
            }
            // After a scattered read, the rest of a short trailer is likely to be wanted too.
            let mut run = if range.len() <= SMALL_READ && pages <= 4 {
                0..pages
            } else {
                index..index + 1
            };
            let read = |run: &Range<usize>| {
                read_exact(dir, &file, block.len + run.start * PAGE, run.len() * PAGE)
            };
            let mut found = read(&run);
            if found.is_err() && run.len() > 1 {
                run = index..index + 1;
                found = read(&run);
            }
            let found = Bytes::copy_from_slice(&found?);
            let page = |number: usize| found.slice((number - run.start) * PAGE..).slice(..PAGE);
            run.clone()
                .for_each(|number| drop(self.0.lock().put((block.seed(), number), page(number))));
            Ok(page(index))
        };
        // The checksum may be what is damaged, and may be repaired.
        let forget = |_: &io::Error| {
            (0..pages).for_each(|index| drop(self.0.lock().pop(&(block.seed(), index))))
        };
        block
            .verify(&bytes, range.start, load)
            .inspect_err(forget)
            .map(|()| bytes)
    }

    /// The same in the calling thread, for a small range whose checksums are cached.
    pub fn try_read(&self, block: &Block, disk: &Disk, range: Range<usize>) -> Option<Bytes> {
        let first = Block::place_of_checksum(range.start / PAGE).0;
        let mut sums = Some(
            self.get(block, first)
                .filter(|_| range.len() <= SMALL_READ)?,
        );
        let bytes = disk.try_read(&block::file(block.stripe), range.start as u64, range.len())?;
        let load = |index| {
            sums.take()
                .or_else(|| self.get(block, index))
                .ok_or_else(block::damaged)
        };
        block.verify(&bytes, range.start, load).ok()?;
        Some(bytes.freeze())
    }
}

/// Reads the whole file, and verifies every byte of it.
pub fn read_whole(block: &Block, dir: &Dir<'_>) -> io::Result<Bytes> {
    let (file, len) = (block::file(block.stripe), block::file_len(block.len));
    if dir.size(&file)? != len as u64 {
        return Err(block::damaged());
    }
    let mut body = read_exact(dir, &file, 0, len)?;
    let trailer = body.split_off(block.len);
    if *block.trailer(std::slice::from_ref(&body)) != *trailer {
        return Err(block::damaged());
    }
    Ok(body)
}

fn read_exact(dir: &Dir<'_>, file: &str, offset: usize, len: usize) -> io::Result<Bytes> {
    let bytes = dir.read(file, offset as u64, len)?;
    if bytes.len() == len {
        Ok(bytes)
    } else {
        Err(block::damaged())
    }
}
