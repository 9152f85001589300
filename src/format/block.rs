//! The block file: raw bytes, then a trailer with the block's identity and a
//! checksum for each page.
//!
//! Each checksum is mixed with the identity and the page's number. So any page
//! can be verified alone, and one from another block or offset fails. A whole block is verified by
//! its *hash*, which is in the tables and so costs no seek.

use std::io;

use bytes::Bytes;

use super::{files, wire};
use crate::buf::{Buf, PAGE};
use crate::crc;
use crate::hash::{xxh3_64, xxh3_64_with_seed, xxh3_128};
use crate::ids::{PoolId, StripeId};

/// Ends the name of a block file that is still being written to replace another.
pub const DRAFT: &str = ".new";
/// This many consecutive stripes share one of 256 directories.
pub const RUN: u64 = 1024;
const MAGIC: wire::Magic = *b"RGNFSBLK";
const IDENTITY_LEN: usize = 64;

pub fn directory(stripe: StripeId) -> String {
    format!("{}/{:02x}", files::BLOCKS, stripe.0 / RUN % 256)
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

#[derive(Clone)]
pub struct Block {
    pub stripe: StripeId,
    pub len: usize,
    identity: Vec<u8>,
    seed: u64,
}

impl Block {
    /// Block `index`, `len` bytes long, of a stripe with that shape and `data_len` bytes of data.
    /// The `salt` tells it from what an earlier seal of that stripe may have left.
    pub fn new(
        pool: PoolId,
        stripe: StripeId,
        (index, len): (usize, usize),
        (shape, data_len, salt): (u32, usize, u128),
    ) -> Block {
        let sizes = (index as u32, shape, data_len as u32, len as u32);
        let identity = wire::encode(&(MAGIC, pool, stripe, sizes, salt));
        Block {
            stripe,
            len,
            seed: xxh3_64(&identity),
            identity,
        }
    }

    /// A hash of its identity.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    fn checksum(&self, number: usize, crc: u32) -> [u8; 4] {
        let mask = xxh3_64_with_seed(&(number as u64).to_le_bytes(), self.seed) as u32;
        (crc ^ mask).to_le_bytes()
    }

    /// The page of the trailer that has the checksum of page `number`, and where in it.
    pub fn place_of_checksum(number: usize) -> (usize, usize) {
        let at = IDENTITY_LEN + number * 4;
        (at / PAGE, at % PAGE)
    }

    /// Checks `bytes`, from offset `start`, against the trailer's pages as `load` gives them.
    pub fn verify(
        &self,
        bytes: &[u8],
        start: usize,
        mut load: impl FnMut(usize) -> io::Result<Bytes>,
    ) -> io::Result<()> {
        let mut sums = (usize::MAX, Bytes::new());
        for (number, (_, crc)) in (start / PAGE..).zip(crc::pages(bytes)) {
            let (index, at) = Block::place_of_checksum(number);
            if sums.0 != index {
                sums = (index, load(index)?);
            }
            if sums.1[at..][..4] != self.checksum(number, crc) {
                return Err(damaged());
            }
        }
        Ok(())
    }
}

/// Works out a block's trailer and hash from its pages, which may come in any order.
pub struct Digest {
    block: Block,
    trailer: Buf,
    hash: u128,
}

impl Digest {
    pub fn new(block: Block) -> Digest {
        let mut trailer = Buf::new(file_len(block.len) - block.len);
        trailer.fill(0);
        trailer[..IDENTITY_LEN].copy_from_slice(&block.identity);
        Digest {
            block,
            trailer,
            hash: 0,
        }
    }

    /// Takes the whole pages from offset `start` on.
    pub fn add(&mut self, start: usize, bytes: &[u8]) {
        for (number, (page, crc)) in (start / PAGE..).zip(crc::pages(bytes)) {
            let term = xxh3_128(page).wrapping_mul(2 * number as u128 + 1);
            self.hash = self.hash.wrapping_add(term);
            let checksum = self.block.checksum(number, crc);
            self.trailer[IDENTITY_LEN + number * 4..][..4].copy_from_slice(&checksum);
        }
    }

    pub fn finish(self) -> (Bytes, u128) {
        (self.trailer.freeze(), self.hash)
    }
}
