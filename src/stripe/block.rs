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
use crate::disk::Dir;
use crate::ids::StripeId;
use crate::wire;

pub const BLOCKS_DIR: &str = "blocks";
/// Ends the name of a block file that is still being written to replace another.
pub const DRAFT: &str = ".new";
/// This many consecutive stripes share one of 256 directories.
pub const RUN: u64 = 1024;
const MAGIC: wire::Magic = *b"RGNFSBLK";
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

    /// Reads and verifies a page-aligned range.
    pub fn read(
        &self,
        dir: &Dir<'_>,
        range: Range<usize>,
        cache: &TrailerCache,
    ) -> io::Result<Bytes> {
        let file = file(self.stripe);
        let bytes = read_exact(dir, &file, range.start, range.len())?;
        let mut sums = (usize::MAX, Bytes::new());
        for (number, page) in (range.start / PAGE..).zip(bytes.chunks(PAGE)) {
            let at = IDENTITY_LEN + number * 4;
            let key = (self.seed, at / PAGE);
            if sums.0 != key.1 {
                let cached = cache.0.lock().get(&key).cloned();
                sums = (key.1, cached.unwrap_or_default());
                if sums.1.is_empty() {
                    let read = read_exact(dir, &file, self.len + key.1 * PAGE, PAGE)?;
                    sums.1 = Bytes::copy_from_slice(&read);
                    cache.0.lock().put(key, sums.1.clone());
                }
            }
            if sums.1[at % PAGE..][..4] != self.checksum(number, page) {
                cache.0.lock().pop(&key);
                return Err(damaged());
            }
        }
        Ok(bytes)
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
