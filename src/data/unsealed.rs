//! Written bytes that are not in block files yet.
//!
//! They go to the *open* stripe. When that is full it is *closed*, and waits to
//! be sealed. While one file is filling the open stripe, others gather their
//! writes in *runs*, so that concurrent writers do not interleave finely.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::buf::{self, Buf};
use crate::catalog::Geometry;
use crate::format::rows::Extent;
use crate::ids::{Ino, StripeId};

const RUN_PARTS: usize = 2048;
const RUNS: usize = 256;

#[derive(Default)]
pub struct Unsealed {
    open: Option<Open>,
    closed: BTreeMap<StripeId, Closed>,
    runs: BTreeMap<Ino, Run>,
    /// The file whose writes go straight to the open stripe.
    owner: Option<Ino>,
}

struct Open {
    id: StripeId,
    buf: Buf,
    len: usize,
    /// This much of it is in the table of tails.
    journaled: usize,
}

struct Closed {
    /// Padded with zeros.
    data: Bytes,
    len: usize,
    journaled: usize,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Waiting,
    Sealing,
    /// Not sealed in the background: a seal failed, or it was found in the journal.
    Held,
}

/// Consecutive bytes of one file, newer than its extents.
#[derive(Clone)]
pub struct Run {
    pub range: Range<u64>,
    pub parts: Vec<Bytes>,
}

/// The end of the open stripe.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cursor {
    pub stripe: StripeId,
    pub at: usize,
    pub room: usize,
}

/// Where a write goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// Nowhere, until the run of this file has been flushed.
    After(Ino),
    Run,
    Stripe(Option<Cursor>),
}

/// A closed stripe that one thread is sealing.
pub struct Sealing {
    pub id: StripeId,
    pub data: Bytes,
    pub len: usize,
}

/// Bytes at an offset, of a stripe or of a file.
pub type Part<Offset> = (Offset, Bytes);

impl Run {
    pub fn len(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }
}

impl Unsealed {
    /// With the stripes that the last mount committed but did not seal.
    pub fn recover(tails: BTreeMap<StripeId, Vec<u8>>) -> Unsealed {
        let closed = |(id, tail): (StripeId, Vec<u8>)| {
            let len = tail.len();
            (
                id,
                Closed {
                    data: tail.into(),
                    len,
                    journaled: len,
                    phase: Phase::Held,
                },
            )
        };
        Unsealed {
            closed: tails.into_iter().map(closed).collect(),
            ..Unsealed::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_none() && self.closed.is_empty() && self.runs.is_empty()
    }

    pub fn stripes(&self) -> impl Iterator<Item = StripeId> {
        (self.closed.keys().copied()).chain(self.open.as_ref().map(|open| open.id))
    }

    pub fn has(&self, phase: Phase) -> bool {
        self.closed.values().any(|closed| closed.phase == phase)
    }

    pub fn is_sealing(&self) -> bool {
        self.has(Phase::Sealing)
    }

    pub fn runs(&self) -> &BTreeMap<Ino, Run> {
        &self.runs
    }

    pub fn closed_count(&self) -> usize {
        self.closed.len()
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

    /// What the journal would have to take for a commit: of closed stripes, and of the rest.
    pub fn unjournaled_bytes(&self) -> (usize, usize) {
        let closed = self.closed.values().map(|it| it.len - it.journaled);
        let open = self.open.as_ref().map_or(0, |it| it.len - it.journaled);
        (closed.sum(), open + self.run_bytes())
    }

    pub fn cursor(&self) -> Option<Cursor> {
        let open = self.open.as_ref()?;
        Some(Cursor {
            stripe: open.id,
            at: open.len,
            room: open.buf.len() - open.len,
        })
    }

    /// What the open stripe takes, or else a new one.
    pub fn room(&self, geometry: &Geometry) -> usize {
        (self.cursor()).map_or(geometry.stripe_capacity(), |cursor| cursor.room)
    }

    pub fn route(&self, ino: Ino, offset: u64, geometry: &Geometry) -> Route {
        let ends = |run: &Run| {
            run.range.end != offset
                || run.len() >= geometry.block_size()
                || run.parts.len() >= RUN_PARTS
        };
        // Runs that would fill the open stripe do so at once, or the disks would stand idle.
        let overflows = self.run_bytes() > geometry.memory().spare_bytes().min(self.room(geometry))
            || self.runs.len() > RUNS;
        let largest = || self.runs.iter().max_by_key(|(_, run)| run.len());
        match self.runs.get(&ino) {
            Some(run) if ends(run) => Route::After(ino),
            _ if overflows => Route::After(*largest().expect("there are runs").0),
            None if offset == 0 || self.owner.is_none_or(|it| it == ino) => {
                Route::Stripe(self.cursor())
            }
            _ => Route::Run,
        }
    }

    pub fn gather(&mut self, ino: Ino, offset: u64, data: &[u8]) {
        let (range, parts) = (offset..offset, Vec::new());
        let run = self.runs.entry(ino).or_insert(Run { range, parts });
        assert_eq!(run.range.end, offset, "a run has no gap");
        run.range.end += data.len() as u64;
        run.parts.push(buf::copy_of(data));
    }

    pub fn take_run(&mut self, ino: Ino) -> Option<Run> {
        self.runs.remove(&ino)
    }

    pub fn set_owner(&mut self, owner: Option<Ino>) {
        self.owner = owner;
    }

    /// Copies `parts`, end to end, to `extents`. One in another stripe than the open one begins
    /// that stripe, and the open one is dead. Returns whether a stripe was closed.
    pub fn append(
        &mut self,
        extents: &[Extent],
        parts: &[impl AsRef<[u8]>],
        geometry: &Geometry,
    ) -> bool {
        let (mut skip, closed) = (0, self.closed.len());
        for &Extent {
            stripe: id,
            at,
            len,
            ..
        } in extents
        {
            self.open.take_if(|open| open.id != id);
            let new = || Open {
                id,
                buf: Buf::new(geometry.stripe_capacity()),
                len: 0,
                journaled: 0,
            };
            let (open, len) = (self.open.get_or_insert_with(new), len as usize);
            assert_eq!(open.len, at as usize, "a stripe is filled in order");
            buf::copy_out(parts, skip, &mut open.buf[open.len..][..len]);
            (open.len, skip) = (open.len + len, skip + len);
            if open.len == open.buf.len() {
                self.close(geometry);
            }
        }
        self.closed.len() > closed
    }

    pub fn close(&mut self, geometry: &Geometry) {
        if let Some(Open {
            id,
            mut buf,
            len,
            journaled,
        }) = self.open.take()
        {
            let padded = geometry.padded_len(len).min(buf.len());
            buf[len..padded].fill(0);
            let (data, phase) = (buf.freeze().slice(..padded), Phase::Waiting);
            self.closed.insert(
                id,
                Closed {
                    data,
                    len,
                    journaled,
                    phase,
                },
            );
        }
    }

    /// Forgets a stripe that has no live byte, unless it is being sealed.
    pub fn drop_dead(&mut self, id: StripeId) {
        self.open.take_if(|open| open.id == id);
        (self.closed).retain(|&other, closed| other != id || closed.phase == Phase::Sealing);
    }

    /// Takes the oldest closed stripe that is in one of `phases`.
    pub fn begin_seal(&mut self, phases: &[Phase]) -> Option<Sealing> {
        let mut closed = self.closed.iter_mut();
        let (&id, closed) = closed.find(|(_, it)| phases.contains(&it.phase))?;
        closed.phase = Phase::Sealing;
        Some(Sealing {
            id,
            data: closed.data.clone(),
            len: closed.len,
        })
    }

    pub fn end_seal(&mut self, id: StripeId, succeeded: bool) {
        let mut closed = self.closed.remove(&id).expect("only its sealer removes it");
        assert_eq!(closed.phase, Phase::Sealing);
        if !succeeded {
            closed.phase = Phase::Held;
            self.closed.insert(id, closed);
        }
    }

    pub fn read(&self, id: StripeId, range: Range<usize>) -> Option<Bytes> {
        match (&self.open, self.closed.get(&id)) {
            (Some(open), _) if open.id == id => open.buf[..open.len].get(range).map(buf::copy_of),
            (_, Some(closed)) if range.end <= closed.len => Some(closed.data.slice(range)),
            _ => None,
        }
    }

    /// The bytes of each stripe that are not in the table of tails.
    pub fn tails(&self) -> Vec<(StripeId, Part<usize>)> {
        assert!(self.runs.is_empty(), "no row points to a run");
        let open = self.open.iter().map(|it| (it.id, it.journaled..it.len));
        let closed = self
            .closed
            .iter()
            .map(|(&id, it)| (id, it.journaled..it.len));
        let tail =
            |(id, range): (_, Range<usize>)| Some((id, (range.start, self.read(id, range)?)));
        open.chain(closed)
            .filter(|(_, range)| !range.is_empty())
            .filter_map(tail)
            .collect()
    }

    pub fn set_journaled(&mut self) {
        self.open.iter_mut().for_each(|it| it.journaled = it.len);
        self.closed
            .values_mut()
            .for_each(|it| it.journaled = it.len);
    }
}
