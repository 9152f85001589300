//! The parts of files that may lie out of order, and how to tell whether they do.
//!
//! A file is cut into *regions* of one stripe's capacity. A row only says where to look, so one
//! too many or too few harms nothing.

use std::collections::BTreeMap;

use super::geometry::Geometry;
use super::span::Span;
use super::tables::{Extents, Scattered, Table};
use super::transaction::{Transaction, View};
use crate::error::Result;
use crate::format::rows::Inode;
use crate::ids::Ino;

/// Fewer stray runs than this are not worth a new stripe.
const LEAST_STRAYS: usize = 8;
/// At most so many bytes are rewritten for each that lies in a stray run.
const GREATEST_COST: usize = 16;

/// A shorter run is a *stray*: finding it takes a hard disk too long beside reading it.
fn long_run(geometry: &Geometry) -> usize {
    geometry.block_size() / 4
}

fn is_small(geometry: &Geometry, inode: &Inode) -> bool {
    inode.allocated < geometry.block_size() as u64 / 16
}

pub fn region_start(geometry: &Geometry, offset: u64) -> u64 {
    offset - offset % geometry.stripe_capacity() as u64
}

pub fn region_end(geometry: &Geometry, offset: u64) -> u64 {
    region_start(geometry, offset).saturating_add(geometry.stripe_capacity() as u64)
}

/// Call before `span` is mapped. A write that goes on where an extent ends leaves no row.
pub fn note_write(txn: &mut Transaction, inode: &Inode, span: &Span) -> Result<()> {
    let (geometry, Span { ino, start, .. }) = (txn.geometry(), *span);
    if start == 0
        || is_small(geometry, inode)
        || span.len() >= long_run(geometry)
        || Extents::get(txn, &(ino, start))?.is_some()
    {
        return Ok(());
    }
    let region = region_start(geometry, start);
    note(txn, ino, region)
}

pub fn note(txn: &mut Transaction, ino: Ino, offset: u64) -> Result<()> {
    if Scattered::get(txn, &(ino, offset))?.is_none() {
        Scattered::put(txn, &(ino, offset), &());
    }
    Ok(())
}

/// Notes the regions in which one owner's consecutive `spans` may be out of order.
pub(super) fn note_all(txn: &mut Transaction, spans: &[Span]) -> Result<()> {
    let geometry = txn.geometry().clone();
    let region = |span: &Span| region_start(&geometry, span.start);
    let regions = spans.chunk_by(|a, b| region(a) == region(b));
    (regions.filter(|it| it.len() >= LEAST_STRAYS))
        .try_for_each(|it| note(txn, it[0].ino, region(&it[0])))
}

pub fn forget(txn: &mut Transaction, ino: Ino, offset: u64) {
    Scattered::remove(txn, &(ino, offset));
}

/// Forgets up to `limit` rows past a file's size. Call before its extents there are removed.
pub fn trim(txn: &mut Transaction, ino: Ino, inode: &Inode, limit: usize) -> Result<()> {
    if !is_small(txn.geometry(), inode) {
        for offset in offsets(txn, ino, inode.size, limit)? {
            forget(txn, ino, offset);
        }
    }
    Ok(())
}

/// The first file from `first` on that has a row.
pub fn next_file(view: &View, first: Ino) -> Result<Option<Ino>> {
    let mut rows = Scattered::scan(view, (first, 0)..=(Ino::MAX, u64::MAX), 1)?;
    Ok(rows.pop().map(|((ino, _), ())| ino))
}

/// Up to `limit` rows of a file, from offset `first` on.
pub fn offsets(view: &View, ino: Ino, first: u64, limit: usize) -> Result<Vec<u64>> {
    let rows = Scattered::scan(view, (ino, first)..=(ino, u64::MAX), limit)?;
    Ok(rows.into_iter().map(|((_, offset), ())| offset).collect())
}

/// Those of a file's consecutive `spans` that are worth rewriting in order, if any.
pub fn out_of_order<'a>(geometry: &Geometry, spans: &'a [Span]) -> &'a [Span] {
    strays_and_between(spans, long_run(geometry))
}

/// A *run* is what one sweep of the disks reads. It passes over holes, and over a few bytes that
/// were overwritten, whether or not the cleaner has closed the gap.
fn strays_and_between(spans: &[Span], long_run: usize) -> &[Span] {
    // Each run's bytes, first span and last span.
    let mut runs = Vec::<(usize, usize, usize)>::new();
    // By stripe: its latest run, and the bytes of all spans up to that run's end.
    let (mut latest, mut passed) = (BTreeMap::new(), 0);
    for (index, span) in spans.iter().enumerate() {
        let goes_on = |&(run, then): &(usize, usize)| {
            let (last, elsewhere) = (&spans[runs[run].2], passed - then);
            let skipped = span.in_stripe().start.checked_sub(last.in_stripe().end);
            let gap = span.start.saturating_sub(last.end());
            skipped.is_some_and(|it| it as u64 <= gap) && elsewhere <= last.len().max(span.len())
        };
        let run = (latest.get(&span.extent.stripe).copied().filter(goes_on))
            .map_or(runs.len(), |(run, _)| run);
        runs.extend((run == runs.len()).then_some((0, index, index)));
        (runs[run].0, runs[run].2) = (runs[run].0 + span.len(), index);
        passed += span.len();
        latest.insert(span.extent.stripe, (run, passed));
    }
    runs.retain(|run| run.0 < long_run);
    if runs.len() < LEAST_STRAYS {
        return &[];
    }
    let between = &spans[runs[0].1..=runs.iter().map(|run| run.2).max().unwrap_or(0)];
    let stray_bytes: usize = runs.iter().map(|run| run.0).sum();
    match between.iter().map(Span::len).sum::<usize>() / GREATEST_COST <= stray_bytes {
        true => between,
        false => &[],
    }
}

/// Finds the regions that are out of order, for a walk through all extents.
#[derive(Default)]
pub(super) struct Finder {
    /// The first extents of the current region.
    sample: Vec<Span>,
    found: Vec<(Ino, u64)>,
}

impl Finder {
    const SAMPLE: usize = 8192;

    /// Takes the next extent, or `None` after the last.
    pub fn see(&mut self, geometry: &Geometry, next: Option<Span>) {
        let region = |span: &Span| (span.ino, region_start(geometry, span.start));
        if let Some(current) = self.sample.first().map(region)
            && Some(current) != next.as_ref().map(region)
        {
            if self.sample.len() >= LEAST_STRAYS && !out_of_order(geometry, &self.sample).is_empty()
            {
                self.found.push(current);
            }
            self.sample.clear();
        }
        self.sample
            .extend(next.filter(|_| self.sample.len() < Finder::SAMPLE));
    }

    pub fn take_found(&mut self) -> Vec<(Ino, u64)> {
        std::mem::take(&mut self.found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::rows::Extent;
    use crate::ids::StripeId;

    /// How many of 1024 pages are worth rewriting. `place` gives each one's stripe and page there.
    fn rewritten(place: impl Fn(u32) -> Option<(u32, u32)>) -> usize {
        let span = |page: u32| {
            let (stripe, at) = place(page)?;
            let extent = Extent {
                stripe: StripeId(stripe.into()),
                at: at << 12,
                len: 1 << 12,
                birth: 0,
            };
            Some(Span {
                ino: 2,
                start: u64::from(page) << 12,
                extent,
            })
        };
        strays_and_between(&Vec::from_iter((0..1024).filter_map(span)), 64 << 12).len()
    }

    #[test]
    fn only_what_is_mostly_stray_is_rewritten() {
        assert_eq!(rewritten(|page| Some((0, page))), 0, "in order");
        assert_eq!(rewritten(|page| Some((0, 1023 - page))), 1024, "backwards");
        assert_eq!(
            rewritten(|page| Some((page % 16, page / 16))),
            1024,
            "interleaved"
        );
        assert_eq!(
            rewritten(|page| (page % 8 == 0).then_some((0, page / 8))),
            0,
            "sparse"
        );
        let cluster = |page| {
            Some(if (100..120).contains(&page) {
                (1, 200 - page)
            } else {
                (0, page)
            })
        };
        assert_eq!(rewritten(cluster), 20);

        for (every, expected) in [(32, 0), (8, 1017)] {
            for closed in [0, 1] {
                let overwritten = |page| match page % every {
                    0 => Some((1, 1023 - page)),
                    _ => Some((0, page - closed * (page / every))),
                };
                assert_eq!(rewritten(overwritten), expected, "one in {every}");
            }
        }
    }
}
