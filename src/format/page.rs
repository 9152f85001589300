//! What names a page of the metadata: where it lies in the `pages` file, and its checksum.
//! That judges every read, so any disk is a safe source.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::wire;
use crate::buf::PAGE;
use crate::crc;
use crate::crypto::{Key, Purpose};
use crate::hash::xxh3_128;

/// Bounds the metadata at 256 GiB, and with it all that a state can make us allocate.
pub const MAX_PAGES: u32 = 1 << 26;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PageRef {
    /// Its page number in the file.
    pub place: u32,
    /// The checkpoint that wrote it. Equal references in two states thus mean that
    /// the place held nothing else in between.
    pub born: u32,
    /// The page's hash, or its tag if it is encrypted. Format 1 has a CRC, which leaves all but 32 bits zero.
    pub check: u128,
}

/// The pages of one node, in order.
pub type Pointer = SmallVec<[PageRef; 1]>;

fn context(place: u32, born: u32) -> Vec<u8> {
    wire::encode(&(place, born))
}

impl PageRef {
    pub const LEN: usize = 24;

    pub fn of(page: &[u8], place: u32, born: u32) -> PageRef {
        let check = xxh3_128(page);
        PageRef { place, born, check }
    }

    /// The same, but with a `key` it encrypts the page.
    pub fn seal(key: Option<&Key>, page: &mut [u8], place: u32, born: u32) -> PageRef {
        let Some(key) = key else {
            return PageRef::of(page, place, born);
        };
        let check = key.seal(Purpose::Page, &context(place, born), page);
        PageRef { place, born, check }
    }

    /// What a `page` holds that [matches](Self::matches).
    pub fn open(self, key: Option<&Key>, page: Bytes) -> Option<Bytes> {
        let Some(key) = key else { return Some(page) };
        let (mut plain, context) = (Vec::from(page), context(self.place, self.born));
        (key.open(Purpose::Page, &context, &mut plain, self.check)).then(|| plain.into())
    }

    pub fn offset(self) -> u64 {
        u64::from(self.place) * PAGE as u64
    }

    pub fn matches(self, key: Option<&Key>, page: &[u8]) -> bool {
        match u32::try_from(self.check) {
            _ if key.is_some() => self.open(key, Bytes::copy_from_slice(page)).is_some(),
            Ok(short) => crc::of(page) == short,
            Err(_) => xxh3_128(page) == self.check,
        }
    }

    pub fn to_bytes(self) -> [u8; PageRef::LEN] {
        let mut bytes = [0; PageRef::LEN];
        bytes[..4].copy_from_slice(&self.place.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.born.to_le_bytes());
        bytes[8..].copy_from_slice(&self.check.to_le_bytes());
        bytes
    }

    pub fn from_bytes(bytes: &[u8; PageRef::LEN]) -> PageRef {
        let [p0, p1, p2, p3, b0, b1, b2, b3, check @ ..] = *bytes;
        PageRef {
            place: u32::from_le_bytes([p0, p1, p2, p3]),
            born: u32::from_le_bytes([b0, b1, b2, b3]),
            check: u128::from_le_bytes(check),
        }
    }
}
