//! Reading a file, and saying where its bytes lie. No lock is held while a disk is asked.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::extent_cache::{ExtentCache, Located};
use super::file_map::FileMap;
use super::prefetcher::{Pattern, Prefetcher};
use super::reclaimer::Reclaimer;
use super::trail::Spot;
use super::unsealed::{Part, Unsealed};
use super::write_buffer::WriteBuffer;
use crate::buf::{self, Buf};
use crate::catalog::{Catalog, Span, View, inodes, stripes, visible};
use crate::error::{Error, Result};
use crate::format::block;
use crate::ids::{Ino, MemberId};
use crate::reasons::Refusal;
use crate::replica::Replicas;
use crate::stripe::{ReadCache, Stripe};

const BATCH: usize = 1024;

pub struct Reader {
    catalog: Arc<Catalog>,
    replicas: Arc<Replicas>,
    buffer: Arc<WriteBuffer>,
    reclaimer: Arc<Reclaimer>,
    cache: Arc<ReadCache>,
    prefetcher: Prefetcher,
    extents: ExtentCache,
}

/// Bytes of a file in a sealed stripe.
struct Piece {
    stripe: Arc<Stripe>,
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
    unsealed: Vec<Part<u64>>,
}

impl Piece {
    /// Whether one read should get both: they lie in order, and the gap is the lesser part.
    fn is_near(&self, next: &Piece) -> bool {
        let gap = (next.span.extent.at as usize).checked_sub(self.span.in_stripe().end);
        self.stripe.id == next.stripe.id && gap.is_some_and(|gap| gap <= next.span.len())
    }
}

/// A run of a file's bytes in a block file.
pub struct BlockRange {
    pub offset: u64,
    pub length: u64,
    pub member: MemberId,
    pub path: PathBuf,
    pub block_offset: u64,
    /// What they take there, if they are compressed or encrypted.
    pub stored_length: Option<u64>,
}

/// The bytes of a file's run that lie in `range`.
fn parts_of_run(unsealed: &Unsealed, ino: Ino, range: &Range<u64>) -> Vec<Part<u64>> {
    let (mut found, run) = (Vec::new(), unsealed.runs().get(&ino));
    let mut at = run.map_or(0, |run| run.range.start);
    for part in run.iter().flat_map(|run| &run.parts) {
        let (start, end) = (at.max(range.start), (at + part.len() as u64).min(range.end));
        if start < end {
            found.push((
                start,
                part.slice((start - at) as usize..(end - at) as usize),
            ));
        }
        at += part.len() as u64;
    }
    found
}

impl Reader {
    pub fn new(
        catalog: Arc<Catalog>,
        replicas: Arc<Replicas>,
        buffer: Arc<WriteBuffer>,
        reclaimer: Arc<Reclaimer>,
        cache: Arc<ReadCache>,
    ) -> Reader {
        let prefetcher = Prefetcher::new(cache.clone(), replicas.disks().runtime().clone());
        Reader {
            catalog,
            replicas,
            buffer,
            reclaimer,
            cache,
            prefetcher,
            extents: ExtentCache::default(),
        }
    }

    /// Forgets what was read.
    pub fn rest(&self) {
        self.prefetcher.rest();
    }

    pub fn with_map<T>(&self, read: impl FnMut(&FileMap<'_>) -> Result<T>) -> Result<T> {
        FileMap::read(&self.catalog, &self.buffer, read)
    }

    /// `None` if the write buffer has moved on since `view`.
    fn try_look_up(&self, view: &View, ino: Ino, asked: &Range<u64>) -> Result<Option<Reading>> {
        let Some(mut run) = self
            .buffer
            .look_as_of(view, |it| parts_of_run(it, ino, asked))
        else {
            return Ok(None);
        };
        if let Some(Located {
            file_size,
            span: whole,
            stripe,
        }) = self.extents.get(view, ino, asked)
            && let Some(span) = whole.clip(asked.clone())
            && run.is_empty()
        {
            let extent = whole.in_stripe();
            return Ok(Some(Reading {
                file_size,
                range: asked.clone(),
                sealed: vec![Piece {
                    stripe,
                    span,
                    extent,
                }],
                unsealed: run,
            }));
        }
        let file_size = inodes::get(view, ino)?.size;
        let mut range = asked.start.min(file_size)..asked.end.min(file_size);
        let spans = visible::spans(view, ino, range.clone(), BATCH)?;
        if let Some(last) = spans.get(BATCH - 1) {
            range.end = range.end.min(last.end());
        }
        let (mut sealed, mut unsealed) = (Vec::new(), Vec::new());
        for whole in spans {
            let Some(span) = whole.clip(range.clone()) else {
                continue;
            };
            if let Some(stripe) = stripes::holding(view, &whole)?.map(Arc::new) {
                if whole.len() > 2 * span.len() {
                    let (span, stripe) = (whole, stripe.clone());
                    self.extents.insert(
                        view,
                        Located {
                            file_size,
                            span,
                            stripe,
                        },
                    );
                }
                sealed.push(Piece {
                    stripe,
                    span,
                    extent: whole.in_stripe(),
                });
                continue;
            }
            match self
                .buffer
                .look(|it| it.read(span.extent.stripe, span.in_stripe()))
            {
                Some(bytes) => unsealed.push((span.start, bytes)),
                None => return Ok(None),
            }
        }
        run.retain(|(start, _)| *start < range.end);
        (run.iter_mut()).for_each(|(start, bytes)| bytes.truncate((range.end - *start) as usize));
        unsealed.append(&mut run);
        Ok(Some(Reading {
            file_size,
            range,
            sealed,
            unsealed,
        }))
    }

    /// Also lets `then` look at the same view.
    fn look_up<T>(
        &self,
        ino: Ino,
        asked: &Range<u64>,
        then: impl Fn(&View, &Reading) -> T,
    ) -> Result<(T, Reading)> {
        let attempt = |view: &View| match self.try_look_up(view, ino, asked)? {
            // The buffer cannot have moved on unless the tables have.
            None if view.version() == self.catalog.database().version() => Err(Error::Corrupt(
                format!("inode {ino} points past the tail of a stripe"),
            )),
            reading => Ok(reading.map(|reading| (then(view, &reading), reading))),
        };
        loop {
            if let Some(found) = self.catalog.read(attempt)? {
                return Ok(found);
            }
        }
    }

    /// Reads up to `len` bytes. Fewer come back only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        let (lease, asked) = (
            Arc::new(self.reclaimer.lease()),
            offset..offset.saturating_add(len as u64),
        );
        let whole_range = |it: &Reading| it.range.start..asked.end.min(it.file_size);
        let (pattern, mut reading) = self.look_up(ino, &asked, |view, reading| {
            let place = reading
                .sealed
                .first()
                .map(|Piece { stripe, span, .. }| Spot {
                    stripe: stripe.id,
                    stripe_len: stripe.coding.len as u64,
                    at: span.extent.at.into(),
                    len: span.len() as u64,
                    begins_file: offset == 0,
                    is_in_a_column: stripe.is_in_columns,
                });
            (self.prefetcher).observe(
                (view, &lease),
                ino,
                whole_range(reading),
                reading.file_size,
                place,
            )
        })?;
        let range = whole_range(&reading);
        let len = (range.end - range.start) as usize;
        match (&reading.sealed[..], &reading.unsealed[..]) {
            ([], [(_, only)]) if only.len() == len => return Ok(only.clone()),
            (only @ [piece], []) if piece.span.len() == len => {
                let mut parts = self.read_pieces(only, pattern)?;
                if parts.len() == 1 {
                    return Ok(parts.remove(0));
                }
                let mut whole = Buf::new(len);
                buf::copy_out(&parts, 0, &mut whole);
                return Ok(whole.freeze());
            }
            _ => {}
        }
        let mut whole = Buf::new(len);
        whole.fill(0);
        let mut done = range.start;
        loop {
            let (from, to) = (reading.range.start, reading.range.end);
            if from < to {
                self.copy_reading(
                    reading,
                    pattern,
                    &mut whole[(from - range.start) as usize..],
                )?;
            }
            // It ends early if the file has been cut short since the last look.
            let end = to.max(done);
            if to <= from || to >= range.end {
                return Ok(whole.freeze().slice(..(end - range.start) as usize));
            }
            (done, reading) = (to, self.look_up(ino, &(to..range.end), |_, _| ())?.1);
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
                buf::copy_out(&parts, skip, &mut into[place(span.start)..][..span.len()]);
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
            Pattern::FileAfterFile => 0..first.stripe.coding.len,
        };
        let parts = self.cache.read(&first.stripe, range, useful);
        parts.map_err(|error| self.with_missing_slots(error))
    }

    fn with_missing_slots(&self, error: Error) -> Error {
        let roster = self.replicas.membership().roster();
        match (error, roster.slots_not_in(self.replicas.disks().readable())) {
            (Error::Unavailable(reason), missing) if !missing.0.is_empty() => {
                Error::Unavailable(format!("{reason}; the pool lacks {missing}"))
            }
            (error, _) => error,
        }
    }

    /// Where the bytes of a file lie, if all are sealed. Holes are left out.
    pub fn locate(&self, view: &View, ino: Ino) -> Result<Vec<BlockRange>> {
        let (mut found, size) = (Vec::new(), inodes::get(view, ino)?.size);
        let spans = visible::spans(view, ino, 0..size, usize::MAX)?;
        for span in spans.iter().filter_map(|span| span.clip(0..size)) {
            let stripe = stripes::holding(view, &span)?.ok_or(Refusal::NotSealed)?;
            let (mut offset, block_len) = (span.start, stripe.block_len());
            for (index, part) in stripe.by_block(span.in_stripe()) {
                let (member, length) = (stripe.members[index], part.len() as u64);
                let (stored, base) = (stripe.coding.covering(part), index * block_len);
                let within = stored.start.saturating_sub(base)..(stored.end - base).min(block_len);
                let mut path = self.replicas.membership().path_of(member);
                path.extend(
                    self.replicas
                        .disks()
                        .get(member)
                        .map(|it| it.root.to_string()),
                );
                path.push(block::file(stripe.id));
                found.push(BlockRange {
                    offset,
                    length,
                    member,
                    path,
                    block_offset: within.start as u64,
                    stored_length: (!stripe.coding.is_plain()).then_some(within.len() as u64),
                });
                offset += length;
            }
        }
        Ok(found)
    }
}
