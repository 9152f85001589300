//! The [unsealed](Unsealed) bytes, and the waiting that goes on around them.
//!
//! Its lock is held only to look or to copy. A transaction that points rows into the buffer is
//! applied under it, so nobody sees the rows without the bytes.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::loans::Loans;
use super::rooms::RESERVED_STRIPES;
use super::unsealed::{Cursor, Phase, Route, Sealing, Unsealed};
use crate::catalog::{Geometry, Prepared, View, stripes};
use crate::error::Result;
use crate::format::rows::Extent;
use crate::ids::{Ino, StripeId};
use crate::runtime::Runtime;

/// A file that has had no write for this long is not being streamed.
const STREAM_GAP: Duration = Duration::from_millis(25);
/// A commit waits for so many of those while another writer fills the open stripe.
const FILL_GAPS: usize = 40;
const STREAMS: usize = 16;

pub struct WriteBuffer {
    runtime: Arc<dyn Runtime>,
    loans: Arc<Loans>,
    state: Mutex<Buffered>,
    /// A seal ended, or the gate moved.
    progress: Condvar,
    /// A stripe was closed.
    to_seal: Condvar,
}

#[derive(Default)]
struct Buffered {
    unsealed: Unsealed,
    /// The version of the tables that last changed a run.
    runs_version: u64,
    gate: Gate,
    /// The files that were written last and await no `fsync`, oldest first.
    streams: VecDeque<(Ino, Instant)>,
    /// The threads that seal in the background.
    sealers: usize,
    /// The memory that each stripe takes, as of the last that was begun.
    stripe_bytes: usize,
    stopping: bool,
}

/// A commit needs a moment at which all that its rows point to is durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Gate {
    #[default]
    Open,
    /// It shuts once the open stripe is full.
    Shutting,
    Shut,
}

/// Keeps writes out until it is dropped.
pub struct ShutGate<'a>(&'a WriteBuffer);

impl Drop for ShutGate<'_> {
    fn drop(&mut self) {
        self.0.state.lock().gate = Gate::Open;
        self.0.progress.notify_all();
    }
}

/// A write whose rows are ready.
pub struct Incoming<'a> {
    pub ino: Ino,
    pub offset: u64,
    pub data: &'a [u8],
    pub route: Route,
    /// Where it goes, unless that is a run.
    pub extents: &'a [Extent],
}

impl Buffered {
    fn lacks_memory(&self, len: usize, geometry: &Geometry, loans: &Loans) -> bool {
        let spills = self.unsealed.run_bytes() + len > self.unsealed.room(geometry);
        let stripes = self.unsealed.closed_count() + 1 + usize::from(spills);
        stripes > 1 && !loans.admits_stripes(stripes, geometry.sealing_bytes())
    }

    fn is_backed_up(&self, len: usize, geometry: &Geometry) -> bool {
        let (closed, capacity) = (self.unsealed.closed_bytes(), geometry.stripe_capacity());
        closed > 2 * capacity
            || (closed > 0 && self.unsealed.bytes() + len > RESERVED_STRIPES * capacity)
    }

    fn has_streams(&self, now: Instant) -> bool {
        (self.streams.back()).is_some_and(|&(_, written)| now - written <= STREAM_GAP)
    }

    /// What is missing to fill the stripe in which the runs would end.
    fn shortfall(&self, geometry: &Geometry) -> usize {
        let (room, runs) = (self.unsealed.room(geometry), self.unsealed.run_bytes());
        let capacity = geometry.stripe_capacity();
        room.checked_sub(runs)
            .unwrap_or_else(|| capacity - (runs - room) % capacity)
    }
}

impl WriteBuffer {
    pub fn recover(
        view: &View,
        loans: Arc<Loans>,
        runtime: Arc<dyn Runtime>,
    ) -> Result<WriteBuffer> {
        let unsealed = Unsealed::recover(stripes::tails(view)?);
        Ok(WriteBuffer {
            runtime,
            loans,
            state: Mutex::new(Buffered {
                unsealed,
                ..Buffered::default()
            }),
            progress: Condvar::new(),
            to_seal: Condvar::new(),
        })
    }

    pub fn look<T>(&self, look: impl FnOnce(&Unsealed) -> T) -> T {
        look(&self.state.lock().unsealed)
    }

    /// The same, but `None` if the runs have changed since `view` was taken.
    pub(super) fn look_as_of<T>(
        &self,
        view: &View,
        look: impl FnOnce(&Unsealed) -> T,
    ) -> Option<T> {
        let state = self.state.lock();
        (state.runs_version <= view.version()).then(|| look(&state.unsealed))
    }

    fn admits(&self, state: &mut Buffered, len: usize, geometry: &Geometry) -> bool {
        if state.gate == Gate::Shutting && len > state.shortfall(geometry) {
            self.shut(state);
        }
        if state.gate == Gate::Shut || state.is_backed_up(len, geometry) {
            return false;
        } else if !state.lacks_memory(len, geometry, &self.loans) {
            return true;
        } else if state.unsealed.closed_count() == 0 {
            // There is no memory for the next stripe until this one has gone.
            state.unsealed.close(geometry);
            self.to_seal.notify_all();
        }
        state.unsealed.closed_count() == 0
    }

    fn shut(&self, state: &mut Buffered) {
        state.gate = Gate::Shut;
        self.progress.notify_all();
    }

    /// Where a write would go, or `None` if it has to wait.
    pub(super) fn route(&self, ino: Ino, range: &Range<u64>, geometry: &Geometry) -> Option<Route> {
        let (state, len) = (&mut *self.state.lock(), (range.end - range.start) as usize);
        (self.admits(state, len, geometry))
            .then(|| state.unsealed.route(ino, range.start, geometry))
    }

    /// Applies `rows` and takes the bytes, if the route still holds and `pay` agrees.
    pub(super) fn accept(
        &self,
        write: Incoming<'_>,
        rows: Prepared<'_>,
        pay: impl FnOnce() -> bool,
    ) -> bool {
        let Incoming {
            ino,
            offset,
            data,
            route,
            extents,
        } = write;
        let (state, geometry) = (&mut *self.state.lock(), rows.geometry().clone());
        if !(self.admits(state, data.len(), &geometry)
            && state.unsealed.route(ino, offset, &geometry) == route
            && pay())
        {
            return false;
        } else if state.gate == Gate::Shutting && data.len() == state.shortfall(&geometry) {
            self.shut(state);
        }
        let version = rows.apply();
        if route == Route::Run {
            state.runs_version = version;
            state.unsealed.gather(ino, offset, data);
        } else {
            state.unsealed.set_owner(Some(ino));
            self.append(state, extents, &[data], &geometry);
        }
        state.streams.retain(|&(other, _)| other != ino);
        state.streams.push_back((ino, self.runtime.now()));
        if state.streams.len() > STREAMS {
            state.streams.pop_front();
        }
        true
    }

    fn append(
        &self,
        state: &mut Buffered,
        extents: &[Extent],
        parts: &[impl AsRef<[u8]>],
        geometry: &Geometry,
    ) {
        if extents.iter().any(|extent| extent.at == 0) {
            state.stripe_bytes = geometry.sealing_bytes();
            self.note_stripes(state, 1);
        }
        if state.unsealed.append(extents, parts, geometry) {
            self.to_seal.notify_all();
        }
    }

    /// Call when a stripe has left the buffer, or before `more` are begun.
    fn note_stripes(&self, state: &Buffered, more: usize) {
        self.loans
            .set_stripes(state.unsealed.stripes().count() + more, state.stripe_bytes);
        self.progress.notify_all();
    }

    /// Applies `rows` and moves a run to `extents`, unless the open stripe no longer ends at `cursor`.
    pub(super) fn flush_run(
        &self,
        ino: Ino,
        cursor: Option<Cursor>,
        extents: &[Extent],
        rows: Prepared<'_>,
    ) -> bool {
        let (state, geometry) = (&mut *self.state.lock(), rows.geometry().clone());
        if state.unsealed.cursor() != cursor {
            return false;
        } else if let Some(run) = state.unsealed.take_run(ino) {
            state.runs_version = rows.apply();
            self.append(state, extents, &run.parts, &geometry);
        }
        true
    }

    /// Forgets the run of a file that nothing can reach in `view`, unless it may be that of a later file.
    pub fn drop_run(&self, view: &View, ino: Ino) {
        let mut state = self.state.lock();
        if state.runs_version <= view.version() {
            state.unsealed.take_run(ino);
        }
    }

    pub fn close_stripe(&self, geometry: &Geometry) {
        self.state.lock().unsealed.close(geometry);
        self.to_seal.notify_all();
    }

    pub(super) fn drop_dead(&self, id: StripeId) {
        let mut state = self.state.lock();
        state.unsealed.drop_dead(id);
        self.note_stripes(&state, 0);
    }

    pub(super) fn set_journaled(&self, _shut: &ShutGate<'_>) {
        self.state.lock().unsealed.set_journaled();
    }

    /// Notes that a file's writer now waits for a commit, which therefore must not wait for it.
    pub fn end_stream(&self, ino: Ino) {
        let mut state = self.state.lock();
        state.streams.retain(|&(other, _)| other != ino);
        if state.gate == Gate::Shutting {
            self.progress.notify_all();
        }
    }

    /// Lets writers fill the open stripe first, if they are likely to do so within a second.
    pub fn await_full_stripe(&self, geometry: &Geometry) {
        let mut state = self.state.lock();
        assert_eq!(state.gate, Gate::Open, "commits are made one at a time");
        let is_open = state.unsealed.cursor().is_some() || state.unsealed.run_bytes() > 0;
        if !is_open || !state.has_streams(self.runtime.now()) {
            return;
        }
        state.gate = Gate::Shutting;
        let mut gaps = FILL_GAPS;
        while state.gate == Gate::Shutting && !state.streams.is_empty() && gaps > 0 {
            // Writers that wait for a seal have not gone, and the commit has to wait for it too.
            let is_sealing = state.unsealed.is_sealing();
            let missing = state.shortfall(geometry);
            let wait = MutexGuard::unlocked(&mut state, || self.runtime.block_for(STREAM_GAP));
            let goes_on = |it: &mut Buffered| it.gate == Gate::Shutting && !it.streams.is_empty();
            self.progress.wait_while_for(&mut state, goes_on, wait);
            if !is_sealing {
                let left = state.shortfall(geometry);
                gaps = if missing.saturating_sub(left) * gaps < left {
                    0
                } else {
                    gaps - 1
                };
            }
        }
    }

    pub fn shut_gate(&self) -> ShutGate<'_> {
        let mut state = self.state.lock();
        state.gate = Gate::Shut;
        state.streams.clear();
        state.unsealed.set_owner(None);
        ShutGate(self)
    }

    /// Waits until a write of `len` bytes is admitted, or returns a stripe that its writer has to
    /// seal first. One that sealed the newest itself would sit out all the older ones too, and let
    /// the disks run dry. So it helps only where the background threads do not.
    pub(super) fn await_admission(&self, len: usize, geometry: &Geometry) -> Option<Sealing> {
        let mut state = self.state.lock();
        while !self.admits(&mut state, len, geometry) {
            if state.gate != Gate::Shut
                && (state.sealers == 0 || state.unsealed.has(Phase::Held))
                && let Some(sealing) = state.unsealed.begin_seal(&[Phase::Waiting, Phase::Held])
            {
                return Some(sealing);
            }
            self.progress.wait(&mut state);
        }
        None
    }

    /// A closed stripe in one of `phases`, or `None` once there is none and no seal is under way.
    pub(super) fn next_to_seal(&self, phases: &[Phase]) -> Option<Sealing> {
        let mut state = self.state.lock();
        loop {
            let next = state.unsealed.begin_seal(phases);
            if next.is_some() || !state.unsealed.is_sealing() {
                return next;
            }
            self.progress.wait(&mut state);
        }
    }

    pub(super) fn end_seal(&self, id: StripeId, succeeded: bool) {
        let mut state = self.state.lock();
        state.unsealed.end_seal(id, succeeded);
        self.note_stripes(&state, 0);
    }

    /// Gives `seal` each stripe that closes, until [`stop_sealers`](Self::stop_sealers).
    pub(super) fn feed(&self, seal: impl Fn(Sealing)) {
        let mut state = self.state.lock();
        state.sealers += 1;
        while !state.stopping {
            match state.unsealed.begin_seal(&[Phase::Waiting]) {
                Some(sealing) => MutexGuard::unlocked(&mut state, || seal(sealing)),
                None => self.to_seal.wait(&mut state),
            }
        }
        state.sealers -= 1;
        self.progress.notify_all();
    }

    pub fn stop_sealers(&self) {
        self.state.lock().stopping = true;
        self.to_seal.notify_all();
    }
}
