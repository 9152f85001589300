//! The map from a file's bytes to ranges of stripes.

use std::ops::Range;

use super::state::State;
use crate::error::{Error, Result};
use crate::format::rows::Extent;
use crate::ids::{Ino, StripeId};
use crate::meta::tables::{Backrefs, Extents};

/// An extent, with where it lies in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub ino: Ino,
    pub start: u64,
    pub extent: Extent,
}

impl Span {
    pub fn from_row((ino, end): (Ino, u64), extent: Extent) -> Result<Span> {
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

impl State {
    /// Up to `limit` whole extents that overlap `range` of a file.
    pub fn spans(&self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Span>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let keys = (ino, range.start + 1)..=(ino, u64::MAX);
        let rows = self
            .store
            .scan_while::<Extents>(keys, limit, |((_, end), extent)| {
                end.saturating_sub(extent.len.into()) < range.end
            })?;
        rows.into_iter()
            .map(|(key, extent)| Span::from_row(key, extent))
            .collect()
    }

    /// Up to `limit` extents that point into a stripe.
    pub fn spans_in(&self, stripe: StripeId, limit: usize) -> Result<Vec<Span>> {
        let keys = self
            .store
            .scan::<Backrefs>((stripe, 0, 0)..=(stripe, Ino::MAX, u64::MAX), limit)?;
        let span = |((_, ino, end), ())| match self.store.get::<Extents>(&(ino, end))? {
            Some(extent) if extent.stripe == stripe => Span::from_row((ino, end), extent),
            _ => Err(Error::Corrupt(format!(
                "stripe {stripe} refers to no extent of inode {ino}"
            ))),
        };
        keys.into_iter().map(span).collect()
    }

    /// Points a range of a file at a stripe. Returns how many bytes of it were a hole.
    pub(super) fn map(&mut self, span: Span) -> Result<u64> {
        // First, so that overwriting all that is live in this stripe does not end it.
        self.add_live(span.extent.stripe, span.extent.len.into())?;
        self.map_counted(span)
    }

    /// The same, where the stripe's count of live bytes already includes `span`.
    pub(super) fn map_counted(&mut self, span: Span) -> Result<u64> {
        let replaced = self.unmap(span.ino, span.start..span.end(), usize::MAX)?.0;
        let mut merged = span;
        if let Some(before) = self.store.get::<Extents>(&(span.ino, span.start))? {
            let before = Span::from_row((span.ino, span.start), before)?;
            if before.extent.stripe == span.extent.stripe
                && before.in_stripe().end == span.in_stripe().start
            {
                self.remove_span(before);
                merged = before;
                merged.extent.len += span.extent.len;
            }
        }
        self.put_span(merged);
        Ok((span.len() as u64).saturating_sub(replaced))
    }

    /// Makes a hole of `range`, as far as `limit` extents go. Returns the bytes
    /// removed, and whether that was all.
    pub(super) fn unmap(
        &mut self,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<(u64, bool)> {
        let spans = self.spans(ino, range.clone(), limit)?;
        let mut removed = 0;
        for span in &spans {
            self.remove_span(*span);
            let rest = [span.clip(0..range.start), span.clip(range.end..u64::MAX)];
            rest.into_iter()
                .flatten()
                .for_each(|rest| self.put_span(rest));
            let gone = span.clip(range.clone()).map_or(0, |gone| gone.extent.len);
            self.add_live(span.extent.stripe, -i64::from(gone))?;
            removed += u64::from(gone);
        }
        Ok((removed, spans.len() < limit))
    }

    fn put_span(&mut self, span: Span) {
        self.store
            .put::<Extents>(&(span.ino, span.end()), &span.extent);
        self.store
            .put::<Backrefs>(&(span.extent.stripe, span.ino, span.end()), &());
    }

    fn remove_span(&mut self, span: Span) {
        self.store.remove::<Extents>(&(span.ino, span.end()));
        self.store
            .remove::<Backrefs>(&(span.extent.stripe, span.ino, span.end()));
    }
}
