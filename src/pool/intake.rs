//! Written bytes that are not in block files yet.
//!
//! They go to the *open* stripe. When that is full it is *closed*, and waits to
//! be sealed. While one file is filling the open stripe, others gather their
//! writes in *runs*, so that concurrent writers do not interleave finely.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use serde_bytes::ByteBuf;

use super::extents::Span;
use super::state::State;
use crate::buf::{self, Buf};
use crate::error::{Error, Result};
use crate::format::rows::Extent;
use crate::ids::{Ino, StripeId};
use crate::meta::tables::{Inodes, Stripes, Tails};

const RUN_BUDGET: usize = 32 << 20;
const RUN_PARTS: usize = 2048;
const RUNS: usize = 256;
const TAIL_ROW: usize = 64 << 10;

#[derive(Default)]
pub struct Intake {
    open: Option<Open>,
    pub closed: BTreeMap<StripeId, Closed>,
    runs: BTreeMap<Ino, Run>,
    /// The file whose writes go straight to the open stripe.
    owner: Option<Ino>,
    /// A commit is waiting for seals, so writers wait for it.
    pub draining: bool,
    /// How many threads seal in the background.
    pub sealers: usize,
}

struct Open {
    id: StripeId,
    buf: Buf,
    len: usize,
    /// This much of it is in the table of tails.
    journaled: usize,
}

pub struct Closed {
    /// Padded with zeros.
    pub data: Bytes,
    pub len: usize,
    pub journaled: usize,
    pub phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Waiting,
    Sealing,
    /// Not sealed in the background: a seal failed, or it was found in the journal.
    Parked,
}

/// Consecutive bytes of one file, newer than its extents.
pub struct Run {
    pub range: Range<u64>,
    pub parts: VecDeque<Bytes>,
}

impl Run {
    fn len(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }
}

impl Intake {
    pub fn is_empty(&self) -> bool {
        self.open.is_none() && self.closed.is_empty() && self.runs.is_empty()
    }

    pub fn holds(&self, id: StripeId) -> bool {
        self.closed.contains_key(&id) || self.open.as_ref().is_some_and(|open| open.id == id)
    }

    pub fn is_sealing(&self) -> bool {
        self.closed
            .values()
            .any(|closed| closed.phase == Phase::Sealing)
    }

    pub fn run(&self, ino: Ino) -> Option<&Run> {
        self.runs.get(&ino)
    }

    pub fn drop_run(&mut self, ino: Ino) {
        self.runs.remove(&ino);
    }

    pub fn closed_bytes(&self) -> usize {
        self.closed.values().map(|closed| closed.len).sum()
    }

    pub fn run_bytes(&self) -> usize {
        self.runs.values().map(Run::len).sum()
    }

    pub fn bytes(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.len) + self.closed_bytes() + self.run_bytes()
    }

    /// Bytes of stripes that the journal would have to take for a commit.
    pub fn unjournaled_bytes(&self) -> usize {
        let closed: usize = self
            .closed
            .values()
            .map(|closed| closed.len - closed.journaled)
            .sum();
        closed
            + self
                .open
                .as_ref()
                .map_or(0, |open| open.len - open.journaled)
    }

    pub fn read(&self, id: StripeId, range: Range<usize>) -> Option<Bytes> {
        match (&self.open, self.closed.get(&id)) {
            (Some(open), _) if open.id == id => open.buf[..open.len].get(range).map(buf::copy_of),
            (_, Some(closed)) if range.end <= closed.len => Some(closed.data.slice(range)),
            _ => None,
        }
    }
}

impl State {
    /// Bytes of a file that its inode does not count yet.
    pub fn run_range(&self, ino: Ino) -> Range<u64> {
        self.intake.run(ino).map_or(0..0, |run| run.range.clone())
    }

    /// Flushes what must not be outstanding when `offset` of a file is written.
    pub(super) fn make_way(&mut self, ino: Ino, offset: u64) -> Result<()> {
        let block_size = self.block_size();
        let ends = |run: &Run| {
            run.range.end != offset || run.len() >= block_size || run.parts.len() >= RUN_PARTS
        };
        if self.intake.run(ino).is_some_and(ends) {
            self.flush_run(ino)?;
        }
        // Runs that would fill the open stripe do so at once, or the disks would stand idle.
        while self.intake.run_bytes() > RUN_BUDGET.min(self.room_in_open())
            || self.intake.runs.len() > RUNS
        {
            let runs = self.intake.runs.iter();
            let (&largest, _) = runs
                .max_by_key(|(_, run)| run.len())
                .expect("there are runs");
            self.flush_run(largest)?;
        }
        Ok(())
    }

    fn room_in_open(&self) -> usize {
        let open = self.intake.open.as_ref();
        open.map_or(self.stripe_capacity(), |open| open.buf.len() - open.len)
    }

    /// Takes the bytes of a write, after [`make_way`](Self::make_way).
    pub(super) fn accept(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        let intake = &mut self.intake;
        if !intake.runs.contains_key(&ino)
            && (offset == 0 || intake.owner.is_none_or(|owner| owner == ino))
        {
            intake.owner = Some(ino);
            return self.append(ino, offset, data);
        }
        let run = intake.runs.entry(ino).or_insert(Run {
            range: offset..offset,
            parts: VecDeque::new(),
        });
        run.range.end += data.len() as u64;
        run.parts.push_back(buf::copy_of(data));
        Ok(())
    }

    pub(super) fn flush_run(&mut self, ino: Ino) -> Result<()> {
        while let Some(run) = self.intake.runs.get(&ino) {
            let (offset, part) = (run.range.start, run.parts[0].clone());
            self.atomically(|state| state.append(ino, offset, &part))?;
            let run = self
                .intake
                .runs
                .get_mut(&ino)
                .expect("appending leaves runs alone");
            run.range.start += part.len() as u64;
            run.parts.pop_front();
            if run.parts.is_empty() {
                self.intake.runs.remove(&ino);
            }
        }
        Ok(())
    }

    pub(super) fn flush_runs(&mut self) -> Result<()> {
        self.intake.owner = None;
        while let Some(&ino) = self.intake.runs.keys().next() {
            self.flush_run(ino)?;
        }
        Ok(())
    }

    /// Memory cannot be taken back as rows can. So each part is copied only once
    /// its rows are in place, and concludes the running operation.
    fn append(&mut self, ino: Ino, mut offset: u64, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            self.drop_dead_open()?;
            let (stripe, at) = match &self.intake.open {
                Some(open) => (open.id, open.len),
                None => (self.new_stripe_id()?, 0),
            };
            let room = self.room_in_open();
            let part;
            (part, data) = data.split_at(room.min(data.len()));
            let extent = Extent {
                stripe,
                at: at as u32,
                len: part.len() as u32,
            };
            let filled = self.map(Span {
                ino,
                start: offset,
                extent,
            })?;
            if filled > 0 {
                let mut inode = self.inode(ino)?;
                inode.allocated = inode.allocated.saturating_add(filled);
                self.store.put::<Inodes>(&ino, &inode);
            }
            self.store.conclude(true);

            let new = || Open {
                id: stripe,
                buf: Buf::new(room),
                len: 0,
                journaled: 0,
            };
            let open = self.intake.open.get_or_insert_with(new);
            open.buf[at..][..part.len()].copy_from_slice(part);
            open.len += part.len();
            offset += part.len() as u64;
            if part.len() == room {
                self.close_open();
            }
        }
        Ok(())
    }

    /// A stripe loses its rows in the table of tails with its last live byte, so
    /// it must not be filled further.
    fn drop_dead_open(&mut self) -> Result<()> {
        if let Some(open) = &self.intake.open
            && self.store.get::<Stripes>(&open.id)?.is_none()
        {
            self.intake.open = None;
        }
        Ok(())
    }

    /// Forgets the unsealed stripes that have no live byte.
    pub(super) fn drop_dead(&mut self) -> Result<()> {
        for id in self.intake.closed.keys().copied().collect::<Vec<_>>() {
            if self.intake.closed[&id].phase != Phase::Sealing
                && self.store.get::<Stripes>(&id)?.is_none()
            {
                self.intake.closed.remove(&id);
            }
        }
        self.drop_dead_open()
    }

    pub(super) fn close_open(&mut self) {
        if let Some(Open {
            id,
            mut buf,
            len,
            journaled,
        }) = self.intake.open.take()
        {
            let padded = self.shape_for(len).1.min(buf.len());
            buf[len..padded].fill(0);
            let data = buf.freeze().slice(..padded);
            self.intake.closed.insert(
                id,
                Closed {
                    data,
                    len,
                    journaled,
                    phase: Phase::Waiting,
                },
            );
        }
    }

    /// Puts all unsealed bytes in the table of tails, for the commit that follows.
    pub(super) fn journal_tails(&mut self) {
        let Intake { open, closed, .. } = &mut self.intake;
        let open = open
            .iter_mut()
            .map(|open| (open.id, &open.buf[..open.len], &mut open.journaled));
        let closed = closed
            .iter_mut()
            .map(|(&id, closed)| (id, &closed.data[..closed.len], &mut closed.journaled));
        for (id, data, journaled) in open.chain(closed) {
            for row in data[*journaled..].chunks(TAIL_ROW) {
                self.store
                    .put::<Tails>(&(id, *journaled as u32), &ByteBuf::from(row));
                *journaled += row.len();
            }
        }
        self.store.conclude(true);
    }

    /// Takes up the stripes that the last mount committed but did not seal.
    pub(super) fn recover_tails(&mut self) -> Result<()> {
        let mut tails = BTreeMap::<StripeId, Vec<u8>>::new();
        self.store.each::<Tails>(|(id, at), row| {
            let tail = tails.entry(id).or_default();
            if tail.len() != at as usize {
                return Err(Error::Corrupt(format!("the tail of stripe {id} has a gap")));
            }
            tail.extend_from_slice(&row);
            Ok(())
        })?;
        for (id, tail) in tails {
            let len = tail.len();
            self.intake.closed.insert(
                id,
                Closed {
                    data: tail.into(),
                    len,
                    journaled: len,
                    phase: Phase::Parked,
                },
            );
        }
        Ok(())
    }
}
