//! Reading a file, and saying where its bytes and holes lie.

use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;

use super::atlas;
use super::garbage::Pinned;
use super::{Flush, Pool, Span, State};
use crate::buf::Buf;
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::stripe::{self, block};

const BATCH: usize = 1024;

enum Source {
    Memory(Bytes),
    Stripe(Pinned, Range<usize>),
}

/// What a read covers, and where that comes from.
struct Reading {
    file_size: u64,
    range: Range<u64>,
    /// By offset. Later sources cover earlier ones.
    sources: Vec<(u64, Source)>,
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
        (part.end() == range.end && self.intake.run(ino).is_none()).then(|| {
            let source = Source::Stripe(self.pin(known.stripe.clone()), part.in_stripe());
            Reading {
                file_size: known.file_size,
                range,
                sources: vec![(part.start, source)],
            }
        })
    }

    fn look_up(&mut self, ino: Ino, asked: &Range<u64>) -> Result<Reading> {
        let file_size = self.inode(ino)?.size;
        let range = asked.start.min(file_size)..asked.end.min(file_size);
        let mut sources = Vec::new();
        for whole in self.spans(ino, range.clone(), usize::MAX)? {
            let Some(span) = whole.clip(range.clone()) else {
                continue;
            };
            let source = match self.sealed(&span)? {
                Some(pinned) => {
                    if whole != span && whole.in_stripe().end <= pinned.len {
                        let entry = atlas::Entry {
                            file_size,
                            span: whole,
                            stripe: pinned.stripe.clone(),
                        };
                        self.atlas.note(self.store.version(), entry);
                    }
                    Source::Stripe(pinned, span.in_stripe())
                }
                None => Source::Memory(
                    self.intake
                        .read(span.extent.stripe, span.in_stripe())
                        .ok_or_else(|| {
                            Error::Corrupt(format!("inode {ino} points past the tail of a stripe"))
                        })?,
                ),
            };
            sources.push((span.start, source));
        }
        if let Some(run) = self.intake.run(ino) {
            let mut at = run.range.start;
            for part in &run.parts {
                let (start, end) = (at.max(range.start), (at + part.len() as u64).min(range.end));
                if start < end {
                    sources.push((
                        start,
                        Source::Memory(part.slice((start - at) as usize..(end - at) as usize)),
                    ));
                }
                at += part.len() as u64;
            }
        }
        Ok(Reading {
            file_size,
            range,
            sources,
        })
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

impl Pool {
    /// Reads up to `len` bytes. Fewer come back only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        let (mut state, asked) = (self.lock()?, offset..offset.saturating_add(len as u64));
        let Reading {
            file_size,
            range,
            sources,
        } = match state.recall(ino, &asked) {
            Some(reading) => reading,
            None => state.look_up(ino, &asked)?,
        };
        let place = sources.iter().find_map(|(_, source)| match source {
            Source::Stripe(stripe, within) => Some((stripe.id, within.start)),
            Source::Memory(_) => None,
        });
        let sequential = self
            .prefetcher
            .observe(&state, ino, range.clone(), file_size, place);
        drop(state);

        let mut parts = Vec::new();
        for (mut at, source) in sources {
            let read = match source {
                Source::Memory(bytes) => vec![bytes],
                Source::Stripe(stripe, within) => self
                    .cache
                    .read(&stripe, within, sequential)
                    .map_err(|error| self.with_missing_slots(error))?,
            };
            for bytes in read {
                let start = (at - range.start) as usize;
                at += bytes.len() as u64;
                parts.push((start, bytes));
            }
        }
        let len = (range.end - range.start) as usize;
        if let [(0, only)] = &parts[..]
            && only.len() == len
        {
            return Ok(only.clone());
        }
        let (mut whole, mut filled) = (Buf::new(len), 0);
        for (start, bytes) in parts {
            whole[filled..start.max(filled)].fill(0);
            whole[start..][..bytes.len()].copy_from_slice(&bytes);
            filled = filled.max(start + bytes.len());
        }
        whole[filled..].fill(0);
        Ok(whole.freeze())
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
