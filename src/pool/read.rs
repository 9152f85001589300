//! Reading a file, and saying where its bytes and holes lie.

use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;

use super::commit::Flush;
use super::extents::Span;
use super::garbage::Pinned;
use super::prefetch::Pattern;
use super::state::State;
use super::{Pool, atlas};
use crate::buf::Buf;
use crate::error::{Error, Result};
use crate::format::block;
use crate::ids::Ino;
use crate::stripe;

const BATCH: usize = 1024;

/// Bytes of a file in a sealed stripe.
struct Piece {
    stripe: Pinned,
    span: Span,
    /// The whole extent that they are part of, as a range of the stripe.
    extent: Range<usize>,
}

/// What a read covers, and where that comes from.
struct Reading {
    file_size: u64,
    /// It ends early in a file of very many extents.
    range: Range<u64>,
    sealed: Vec<Piece>,
    /// By offset. These cover the sealed pieces, and later ones cover earlier ones.
    unsealed: Vec<(u64, Bytes)>,
}

impl Piece {
    /// Whether one read should get both: they lie in order, and the gap is the lesser part.
    fn is_near(&self, next: &Piece) -> bool {
        let gap = (next.span.extent.at as usize).checked_sub(self.span.in_stripe().end);
        self.stripe.id == next.stripe.id && gap.is_some_and(|gap| gap <= next.span.len())
    }
}

/// A run of a file's bytes in a block file.
pub struct Location {
    pub offset: u64,
    pub length: u64,
    pub path: PathBuf,
    pub block_offset: u64,
}

impl State {
    /// The sealed stripe that holds `span`, if it is sealed.
    pub(super) fn sealed(&self, span: &Span) -> Result<Option<Pinned>> {
        let id = span.extent.stripe;
        match self.placement(id)? {
            Some(placement) if span.in_stripe().end <= placement.len as usize => {
                Ok(Some(self.pin(self.stripe(id, &placement)?.into())))
            }
            None if self.intake.holds(id) => Ok(None),
            _ => Err(Error::Corrupt(format!(
                "inode {} points outside stripe {id}",
                span.ino
            ))),
        }
    }

    /// A read that lies within one extent of the atlas.
    fn recall(&self, ino: Ino, asked: &Range<u64>) -> Option<Reading> {
        let known = self.atlas.find(self.store.version(), ino, asked.start)?;
        let range = asked.start..asked.end.min(known.file_size);
        let part = known.span.clip(range.clone())?;
        (part.end() == range.end && self.intake.run(ino).is_none()).then(|| Reading {
            file_size: known.file_size,
            range,
            sealed: vec![Piece {
                stripe: self.pin(known.stripe.clone()),
                span: part,
                extent: known.span.in_stripe(),
            }],
            unsealed: Vec::new(),
        })
    }

    fn look_up(&mut self, ino: Ino, asked: &Range<u64>) -> Result<Reading> {
        let file_size = self.inode(ino)?.size;
        let mut range = asked.start.min(file_size)..asked.end.min(file_size);
        let spans = self.spans(ino, range.clone(), BATCH)?;
        if let Some(last) = spans.get(BATCH - 1) {
            range.end = range.end.min(last.end());
        }
        let (mut sealed, mut unsealed) = (Vec::new(), Vec::new());
        for whole in spans {
            let Some(span) = whole.clip(range.clone()) else {
                continue;
            };
            let Some(stripe) = self.sealed(&span)? else {
                let bytes = self.intake.read(span.extent.stripe, span.in_stripe());
                let past =
                    || Error::Corrupt(format!("inode {ino} points past the tail of a stripe"));
                unsealed.push((span.start, bytes.ok_or_else(past)?));
                continue;
            };
            if whole != span && whole.in_stripe().end <= stripe.len {
                let entry = atlas::Entry {
                    file_size,
                    span: whole,
                    stripe: stripe.stripe.clone(),
                };
                self.atlas.note(self.store.version(), entry);
            }
            sealed.push(Piece {
                stripe,
                span,
                extent: whole.in_stripe(),
            });
        }
        if let Some(run) = self.intake.run(ino) {
            let mut at = run.range.start;
            for part in &run.parts {
                let (start, end) = (at.max(range.start), (at + part.len() as u64).min(range.end));
                if start < end {
                    unsealed.push((
                        start,
                        part.slice((start - at) as usize..(end - at) as usize),
                    ));
                }
                at += part.len() as u64;
            }
        }
        Ok(Reading {
            file_size,
            range,
            sealed,
            unsealed,
        })
    }

    /// Where the data at the start of `range` ends, or the end of the range.
    pub(super) fn first_hole(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let mut at = range.start;
        while at < range.end
            && let Some(data) = self.next_data(ino, at)?.filter(|data| data.start <= at)
        {
            at = data.end;
        }
        Ok(at.min(range.end))
    }

    /// The first range of data that ends after `offset`.
    fn next_data(&self, ino: Ino, offset: u64) -> Result<Option<Range<u64>>> {
        let extent = self
            .spans(ino, offset..u64::MAX, 1)?
            .first()
            .map(|span| span.start..span.end());
        let run = self
            .intake
            .run(ino)
            .map(|run| run.range.clone())
            .filter(|run| run.end > offset);
        Ok(extent.into_iter().chain(run).min_by_key(|data| data.start))
    }
}

/// Fills `into` from `parts`, taken end to end, less their first `skip` bytes.
fn copy_out(parts: &[Bytes], mut skip: usize, mut into: &mut [u8]) {
    for part in parts {
        let rest = part.get(skip..).unwrap_or_default();
        skip = skip.saturating_sub(part.len());
        let here;
        (here, into) = into.split_at_mut(rest.len().min(into.len()));
        here.copy_from_slice(&rest[..here.len()]);
    }
}

impl Pool {
    /// Reads up to `len` bytes. Fewer come back only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        let (mut state, asked) = (self.lock()?, offset..offset.saturating_add(len as u64));
        let mut reading = match state.recall(ino, &asked) {
            Some(reading) => reading,
            None => state.look_up(ino, &asked)?,
        };
        let range = reading.range.start..asked.end.min(reading.file_size);
        let first = reading.sealed.first().map(|piece| piece.span.extent);
        let place = first.map(|extent| (extent.stripe, extent.at as usize));
        let pattern =
            (self.prefetcher).observe(&state, ino, range.clone(), reading.file_size, place);
        drop(state);

        let len = (range.end - range.start) as usize;
        match (&reading.sealed[..], &reading.unsealed[..]) {
            ([], [(_, only)]) if only.len() == len => return Ok(only.clone()),
            (only @ [piece], []) if piece.span.len() == len => {
                let mut parts = self.read_pieces(only, pattern)?;
                if parts.len() == 1 {
                    return Ok(parts.remove(0));
                }
                let mut whole = Buf::new(len);
                copy_out(&parts, 0, &mut whole);
                return Ok(whole.freeze());
            }
            _ => {}
        }
        let mut whole = Buf::new(len);
        whole.fill(0);
        loop {
            let (from, to) = (reading.range.start, reading.range.end);
            if from < to {
                self.copy_reading(
                    reading,
                    pattern,
                    &mut whole[(from - range.start) as usize..],
                )?;
            }
            if to <= from || to >= range.end {
                return Ok(whole.freeze());
            }
            reading = self.lock()?.look_up(ino, &(to..range.end))?;
        }
    }

    /// Copies what `reading` covers to `into`, and holds on to no more than one read at a time.
    fn copy_reading(&self, mut reading: Reading, pattern: Pattern, into: &mut [u8]) -> Result<()> {
        let place = |offset: u64| (offset - reading.range.start) as usize;
        reading
            .sealed
            .sort_by_key(|piece| (piece.stripe.id, piece.span.extent.at));
        for pieces in reading.sealed.chunk_by(Piece::is_near) {
            let parts = self.read_pieces(pieces, pattern)?;
            for Piece { span, .. } in pieces {
                let skip = (span.extent.at - pieces[0].span.extent.at) as usize;
                copy_out(&parts, skip, &mut into[place(span.start)..][..span.len()]);
            }
        }
        for (offset, bytes) in &reading.unsealed {
            into[place(*offset)..][..bytes.len()].copy_from_slice(bytes);
        }
        Ok(())
    }

    /// Reads neighbouring pieces of one stripe, and the gaps between them.
    fn read_pieces(&self, pieces: &[Piece], pattern: Pattern) -> Result<Vec<Bytes>> {
        let (first, last) = (&pieces[0], &pieces[pieces.len() - 1]);
        let range = first.span.in_stripe().start..last.span.in_stripe().end;
        let extents = pieces.iter().map(|piece| piece.extent.clone());
        let useful = match pattern {
            Pattern::Scattered => 0..0,
            Pattern::Sequential => extents.max_by_key(Range::len).unwrap_or_default(),
            Pattern::FileAfterFile => 0..first.stripe.len,
        };
        let parts = self.cache.read(&first.stripe, range, useful);
        parts.map_err(|error| self.with_missing_slots(error))
    }

    fn with_missing_slots(&self, error: Error) -> Error {
        let (readable, roster) = (self.disks.readable(), &self.state.lock().roster);
        match error {
            Error::Unavailable(reason) if !(roster.voters() - readable).is_empty() => {
                Error::Unavailable(format!(
                    "{reason}; the pool lacks {}",
                    roster.slots_not_in(readable)
                ))
            }
            error => error,
        }
    }

    /// The first byte of data at or after `offset`, if there is one.
    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.view(|state| {
            let size = state.inode(ino)?.size;
            Ok(state
                .next_data(ino, offset)?
                .map(|data| data.start.max(offset))
                .filter(|&found| found < size))
        })
    }

    /// The first hole at or after `offset`. The end of the file is one.
    pub fn seek_hole(&self, ino: Ino, mut offset: u64) -> Result<u64> {
        let inode = self.view(|state| state.inode(ino))?;
        if inode.allocated == inode.size && !inode.trimming {
            return Ok(inode.size);
        }
        while let Some(data) = self
            .view(|state| state.next_data(ino, offset))?
            .filter(|data| data.start <= offset)
        {
            offset = data.end;
        }
        Ok(offset.min(inode.size))
    }

    /// Where a file's bytes lie, once they are sealed. Holes are left out.
    pub fn locate(&self, ino: Ino) -> Result<Vec<Location>> {
        self.commit(Flush::Seal)?;
        let (mut found, mut from) = (Vec::new(), 0);
        loop {
            let state = self.lock()?;
            let size = state.inode(ino)?.size;
            let spans = state.spans(ino, from..size, BATCH)?;
            if spans.is_empty() {
                return Ok(found);
            }
            for span in spans.iter().filter_map(|span| span.clip(from..size)) {
                let unsealed = || {
                    Error::Refused("part of the file is not in block files yet; try again once it is idle and the pool is writable".to_owned())
                };
                let stripe = state.sealed(&span)?.ok_or_else(unsealed)?;
                let mut offset = span.start;
                for (index, within) in stripe::split(span.in_stripe(), stripe.block_len()) {
                    let path = state
                        .directory_of(stripe.members[index])
                        .join(block::file(stripe.id));
                    found.push(Location {
                        offset,
                        length: within.len() as u64,
                        path,
                        block_offset: within.start as u64,
                    });
                    offset += within.len() as u64;
                }
            }
            from = spans[spans.len() - 1].end();
        }
    }
}
