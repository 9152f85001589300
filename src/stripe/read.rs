//! Reading block files, and checking what is read.

use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::buf::PAGE;
use crate::disk::{Dir, Disk};
use crate::format::block::{self, Block, Digest};
use crate::gf;

/// Reads up to this long are taken to be scattered.
const SMALL_READ: usize = 32 << 10;
/// After a scattered read, the rest of a trailer of so many pages is likely to be wanted too.
const SHORT_TRAILER: usize = 5;

/// Keeps recently read pages of trailers, by block seed and page number.
pub struct BlockReader(Mutex<LruCache<(u64, usize), Bytes>>);

fn trailer_pages(block: &Block) -> Range<usize> {
    0..(block::file_len(block.len) - block.len) / PAGE
}

impl BlockReader {
    pub fn new(cache_bytes: usize) -> BlockReader {
        let pages = NonZeroUsize::MIN.saturating_add(cache_bytes / PAGE);
        BlockReader(Mutex::new(LruCache::sparse(pages)))
    }

    fn get(&self, block: &Block, index: usize) -> Option<Bytes> {
        self.0.lock().get(&(block.seed(), index)).cloned()
    }

    /// Reads some pages of the trailer into the cache, and returns them.
    fn load(&self, block: &Block, dir: &Dir<'_>, pages: Range<usize>) -> io::Result<Vec<Bytes>> {
        let found = read_unchecked(
            block,
            dir,
            block.len + pages.start * PAGE..block.len + pages.end * PAGE,
        )?;
        let (found, mut cache) = (
            Vec::from_iter(found.chunks(PAGE).map(Bytes::copy_from_slice)),
            self.0.lock(),
        );
        for (index, page) in pages.zip(&found) {
            cache.put((block.seed(), index), page.clone());
        }
        Ok(found)
    }

    pub fn has_trailer(&self, block: &Block) -> bool {
        trailer_pages(block).all(|index| self.get(block, index).is_some())
    }

    pub fn load_trailer(&self, block: &Block, dir: &Dir<'_>) -> io::Result<()> {
        match self.has_trailer(block) {
            true => Ok(()),
            false => self.load(block, dir, trailer_pages(block)).map(drop),
        }
    }

    /// Whether `bytes`, from offset `start`, match checksums that are cached.
    pub fn vouches_for(&self, block: &Block, bytes: &[u8], start: usize) -> bool {
        let load = |index| self.get(block, index).ok_or_else(block::damaged);
        block.verify(bytes, start, load).is_ok()
    }

    /// Reads and verifies a page-aligned range.
    pub fn read(&self, block: &Block, dir: &Dir<'_>, range: Range<usize>) -> io::Result<Bytes> {
        let (bytes, all) = (
            read_unchecked(block, dir, range.clone())?,
            trailer_pages(block),
        );
        let takes_all = range.len() > SMALL_READ || all.len() <= SHORT_TRAILER;
        let load = |index: usize| {
            if let Some(page) = self.get(block, index) {
                return Ok(page);
            } else if takes_all
                && all.len() > 1
                && let Ok(mut pages) = self.load(block, dir, all.clone())
            {
                return Ok(pages.swap_remove(index));
            }
            Ok(self.load(block, dir, index..index + 1)?.swap_remove(0))
        };
        // The checksum may be what is damaged, and may be repaired.
        let forget = |_: &io::Error| {
            all.clone()
                .for_each(|index| drop(self.0.lock().pop(&(block.seed(), index))))
        };
        block
            .verify(&bytes, range.start, load)
            .inspect_err(forget)
            .map(|()| bytes)
    }

    /// The same in the calling thread, for a small range whose checksums are cached.
    pub fn try_read(&self, block: &Block, disk: &Disk, range: Range<usize>) -> Option<Bytes> {
        let first = Block::place_of_checksum(range.start / PAGE).0;
        let sums = self
            .get(block, first)
            .filter(|_| range.len() <= SMALL_READ)?;
        let bytes = disk.try_read(&block::file(block.stripe), range.start as u64, range.len())?;
        let mut sums = Some(sums);
        let load =
            |index| (sums.take().or_else(|| self.get(block, index))).ok_or_else(block::damaged);
        block
            .verify(&bytes, range.start, load)
            .ok()
            .map(|()| bytes.freeze())
    }
}

pub fn read_unchecked(block: &Block, dir: &Dir<'_>, range: Range<usize>) -> io::Result<Bytes> {
    let bytes = dir.read(&block::file(block.stripe), range.start as u64, range.len())?;
    if bytes.len() == range.len() {
        Ok(bytes)
    } else {
        Err(block::damaged())
    }
}

/// A block that matches its checksums.
#[derive(Clone)]
pub struct Examined {
    pub hash: u128,
    /// A page for each sub-block: the sum of its pages, each times its own power of 2. The codes are
    /// linear, so the folds of a stripe's blocks are a stripe too.
    pub fold: Bytes,
}

/// Doubles `sum` in the codes' field, and adds `page`.
fn fold_in(sum: &mut [u8], page: &[u8]) {
    let carry = gf::mul(0x80, 2);
    for (sum, byte) in sum.iter_mut().zip(page) {
        *sum = (*sum << 1) ^ ((*sum as i8 >> 7) as u8 & carry) ^ byte;
    }
}

/// Reads the whole file in order, `chunk` bytes at a time, and verifies every byte of it.
pub fn examine(block: &Block, sub_len: usize, chunk: usize, dir: &Dir<'_>) -> io::Result<Examined> {
    let file_len = block::file_len(block.len);
    if dir.size(&block::file(block.stripe))? != file_len as u64 {
        return Err(block::damaged());
    }
    let (mut digest, mut fold) = (
        Digest::new(block.clone()),
        vec![0; block.len / sub_len * PAGE],
    );
    for start in (0..block.len).step_by(chunk) {
        let bytes = read_unchecked(block, dir, start..block.len.min(start + chunk))?;
        digest.add(start, &bytes);
        for (offset, page) in (start..).step_by(PAGE).zip(bytes.chunks(PAGE)) {
            fold_in(&mut fold[offset / sub_len * PAGE..][..PAGE], page);
        }
    }
    let (trailer, hash) = digest.finish();
    if read_unchecked(block, dir, block.len..file_len)? != trailer {
        return Err(block::damaged());
    }
    Ok(Examined {
        hash,
        fold: fold.into(),
    })
}
