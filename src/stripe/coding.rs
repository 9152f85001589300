//! How a stripe's data becomes the bytes that are *stored*: compressed, and then encrypted.
//!
//! Extents point into the data. Blocks, parity and repair know only what is stored.

use std::ops::Range;

use crate::buf::PAGE;
use crate::crypto::{Key, PAGE_PAYLOAD};
use crate::format::frames::Frames;

#[derive(Clone, Default)]
pub struct Coding {
    /// Of the data.
    pub len: usize,
    /// If any of them has shrunk.
    pub frames: Option<Frames>,
    pub key: Option<Key>,
    /// 0 if it is stored plain.
    pub salt: u128,
}

/// What so many packed bytes take. Under a `key`, each page ends with a tag.
pub fn stored_len(key: Option<&Key>, packed: usize) -> usize {
    key.map_or(packed, |_| packed.div_ceil(PAGE_PAYLOAD) * PAGE)
}

/// The packed bytes in the whole pages of so many `stored` ones.
pub fn payload_len(key: Option<&Key>, stored: usize) -> usize {
    key.map_or(stored, |_| stored / PAGE * PAGE_PAYLOAD)
}

impl Coding {
    pub fn is_plain(&self) -> bool {
        self.frames.is_none() && self.key.is_none()
    }

    pub fn stored_len(&self) -> usize {
        let packed = self.frames.as_ref().map_or(self.len, Frames::packed_len);
        stored_len(self.key.as_ref(), packed)
    }

    /// The stored bytes that must be read for a range of the `packed` ones.
    pub(super) fn around(&self, packed: Range<usize>) -> Range<usize> {
        match self.key {
            Some(_) if !packed.is_empty() => {
                packed.start / PAGE_PAYLOAD * PAGE..stored_len(self.key.as_ref(), packed.end)
            }
            _ => packed,
        }
    }

    /// The same for a range of the data.
    pub fn covering(&self, range: Range<usize>) -> Range<usize> {
        self.around(match &self.frames {
            Some(frames) => frames.covering(range),
            None => range,
        })
    }

    /// The data that cannot be had without these `stored` pages.
    pub fn depending_on(&self, stored: Range<usize>) -> Range<usize> {
        let [start, end] = [stored.start, stored.end].map(|it| payload_len(self.key.as_ref(), it));
        (self.frames.as_ref()).map_or(start..end, |it| it.depending_on(start..end))
    }

    /// About the offset in the data that lies at `stored`.
    pub fn offset_at(&self, stored: usize) -> usize {
        let packed = payload_len(self.key.as_ref(), stored);
        (self.frames.as_ref()).map_or(packed, |it| it.offset_at(packed))
    }
}
