//! The block file: raw bytes, then a trailer with the block's identity and a
//! checksum for each page.
//!
//! Each checksum is mixed with the identity and the page's number. So any page
//! can be verified alone, and one from another block or offset fails.

use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Stripe;
use crate::buf::{Buf, PAGE};
pub use crate::disk::BLOCKS_DIR;
use crate::disk::{Dir, Disk};
use crate::ids::StripeId;
use crate::wire;

/// Ends the name of a block file that is still being written to replace another.
pub const DRAFT: &str = ".new";
/// This many consecutive stripes share one of 256 directories.
pub const RUN: u64 = 1024;
const MAGIC: wire::Magic = *b"RGNFSBLK";
/// Reads up to this long are taken to be scattered.
const SMALL_READ: usize = 32 << 10;
const IDENTITY_LEN: usize = 64;
const CACHED_TRAILER_PAGES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub fn directory(stripe: StripeId) -> String {
    format!("{BLOCKS_DIR}/{:02x}", stripe.0 / RUN % 256)
}

pub fn file(stripe: StripeId) -> String {
    format!("{}/{stripe}", directory(stripe))
}

/// The length of the file for a block of `block_len` bytes.
pub fn file_len(block_len: usize) -> usize {
    block_len + (IDENTITY_LEN + block_len / PAGE * 4).next_multiple_of(PAGE)
}

pub fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "checksum mismatch")
}

/// Recently read pages of trailers, by block seed and page number.
pub struct TrailerCache(Mutex<LruCache<(u64, usize), Bytes>>);

impl Default for TrailerCache {
    fn default() -> Self {
        TrailerCache(Mutex::new(LruCache::sparse(CACHED_TRAILER_PAGES)))
    }
}

impl TrailerCache {
    fn get(&self, block: &Block, index: usize) -> Option<Bytes> {
        self.0.lock().get(&(block.seed, index)).cloned()
    }
}

#[derive(Clone)]
pub struct Block {
    pub stripe: StripeId,
    pub len: usize,
    identity: Vec<u8>,
    seed: u64,
}

impl Block {
    pub fn of(stripe: &Stripe, index: usize) -> Block {
        let len = stripe.block_len();
        let sizes = (index as u32, stripe.shape, stripe.len as u32, len as u32);
        let mut identity = wire::encode(&(MAGIC, stripe.pool, stripe.id, sizes));
        identity.resize(IDENTITY_LEN, 0);
        Block {
            stripe: stripe.id,
            len,
            seed: xxh3_64(&identity),
            identity,
        }
    }

    fn checksum(&self, number: usize, page: &[u8]) -> [u8; 4] {
        let mask = xxh3_64_with_seed(&(number as u64).to_le_bytes(), self.seed) as u32;
        (wire::crc(page) ^ mask).to_le_bytes()
    }

    /// The trailer for a block whose bytes are `parts`, end to end.
    pub fn trailer(&self, parts: &[Bytes]) -> Buf {
        let mut trailer = self.identity.clone();
        for (number, page) in parts.iter().flat_map(|part| part.chunks(PAGE)).enumerate() {
            trailer.extend(self.checksum(number, page));
        }
        Buf::padded(&trailer)
    }

    /// The page of the trailer that has the checksum of page `number`, and where in it.
    fn place_of_checksum(number: usize) -> (usize, usize) {
        let at = IDENTITY_LEN + number * 4;
        (at / PAGE, at % PAGE)
    }

    /// Checks `bytes`, from offset `start`, against the trailer's pages as `load` gives them.
    fn verify(
        &self,
        bytes: &[u8],
        start: usize,
        mut load: impl FnMut(usize) -> io::Result<Bytes>,
    ) -> io::Result<()> {
        let mut sums = (usize::MAX, Bytes::new());
        for (number, page) in (start / PAGE..).zip(bytes.chunks(PAGE)) {
            let (index, at) = Block::place_of_checksum(number);
            if sums.0 != index {
                sums = (index, load(index)?);
            }
            if sums.1[at..][..4] != self.checksum(number, page) {
                return Err(damaged());
            }
        }
        Ok(())
    }

    /// Reads and verifies a page-aligned range.
    pub fn read(
        &self,
        dir: &Dir<'_>,
        range: Range<usize>,
        cache: &TrailerCache,
    ) -> io::Result<Bytes> {
        let (file, pages) = (file(self.stripe), (file_len(self.len) - self.len) / PAGE);
        let bytes = read_exact(dir, &file, range.start, range.len())?;
        let load = |index: usize| {
            if let Some(page) = cache.get(self, index) {
                return Ok(page);
            }
            // After a scattered read, the rest of a short trailer is likely to be wanted too.
            let mut run = if range.len() <= SMALL_READ && pages <= 4 {
                0..pages
            } else {
                index..index + 1
            };
            let read = |run: &Range<usize>| {
                read_exact(dir, &file, self.len + run.start * PAGE, run.len() * PAGE)
            };
            let mut found = read(&run);
            if found.is_err() && run.len() > 1 {
                run = index..index + 1;
                found = read(&run);
            }
            let found = Bytes::copy_from_slice(&found?);
            let page = |number: usize| found.slice((number - run.start) * PAGE..).slice(..PAGE);
            run.clone()
                .for_each(|number| drop(cache.0.lock().put((self.seed, number), page(number))));
            Ok(page(index))
        };
        // The checksum may be what is damaged, and may be repaired.
        let forget = |_: &io::Error| {
            (0..pages).for_each(|index| drop(cache.0.lock().pop(&(self.seed, index))))
        };
        self.verify(&bytes, range.start, load)
            .inspect_err(forget)
            .map(|()| bytes)
    }

    /// The same in the calling thread, for a small range whose checksums are cached.
    pub fn try_read(
        &self,
        disk: &Disk,
        range: Range<usize>,
        cache: &TrailerCache,
    ) -> Option<Bytes> {
        let first = Block::place_of_checksum(range.start / PAGE).0;
        let mut sums = Some(
            cache
                .get(self, first)
                .filter(|_| range.len() <= SMALL_READ)?,
        );
        let bytes = disk.try_read(&file(self.stripe), range.start as u64, range.len())?;
        let load = |index| {
            sums.take()
                .or_else(|| cache.get(self, index))
                .ok_or_else(damaged)
        };
        self.verify(&bytes, range.start, load).ok()?;
        Some(bytes.freeze())
    }

    /// Reads the whole file, and verifies every byte of it.
    pub fn read_whole(&self, dir: &Dir<'_>) -> io::Result<Bytes> {
        let (file, len) = (file(self.stripe), file_len(self.len));
        if dir.size(&file)? != len as u64 {
            return Err(damaged());
        }
        let mut body = read_exact(dir, &file, 0, len)?;
        let trailer = body.split_off(self.len);
        if *self.trailer(std::slice::from_ref(&body)) != *trailer {
            return Err(damaged());
        }
        Ok(body)
    }
}

fn read_exact(dir: &Dir<'_>, file: &str, offset: usize, len: usize) -> io::Result<Bytes> {
    let bytes = dir.read(file, offset as u64, len)?;
    if bytes.len() == len {
        Ok(bytes)
    } else {
        Err(damaged())
    }
}
