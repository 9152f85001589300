//! A run of a file's bytes in one stripe.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::format::rows::Extent;
use crate::ids::{Dated, Ino};

/// An extent, with where it lies in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// Or another owner: the hidden file of a share, or a file in the generation that retired it.
    pub ino: Ino,
    pub start: u64,
    pub extent: Extent,
}

impl Span {
    pub(super) fn from_row((ino, end): (Ino, u64), extent: Extent) -> Result<Span> {
        let sane = extent.len > 0 && extent.at.checked_add(extent.len).is_some();
        match end.checked_sub(extent.len.into()) {
            Some(start) if sane => Ok(Span { ino, start, extent }),
            _ => Err(Error::Corrupt(format!(
                "an extent of inode {ino} is out of range"
            ))),
        }
    }

    pub fn end(&self) -> u64 {
        self.start + u64::from(self.extent.len)
    }

    pub fn len(&self) -> usize {
        self.extent.len as usize
    }

    pub fn is_retired(&self) -> bool {
        Dated::of(self.ino).is_some()
    }

    /// Whether it points into a share.
    pub fn is_reference(&self) -> bool {
        self.extent.stripe.is_share()
    }

    pub fn in_stripe(&self) -> Range<usize> {
        self.extent.at as usize..self.extent.at as usize + self.len()
    }

    /// The part that lies in `range` of the file, if any.
    pub fn clip(&self, range: Range<u64>) -> Option<Span> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| {
            let at = self.extent.at + (start - self.start) as u32;
            Span {
                start,
                extent: Extent {
                    at,
                    len: (end - start) as u32,
                    ..self.extent
                },
                ..*self
            }
        })
    }
}
