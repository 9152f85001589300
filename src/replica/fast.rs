//! The fast disk's copy of the pages, which is read before any member's.
//!
//! Nothing depends on it. It has no label, state or journal, and so no vote, and a page's hash
//! judges all that is read from it. Writes are queued and never waited for. Whatever goes wrong
//! leaves it *behind*, until a *fill* has given it what it lacks.
//!
//! Its *mark* names a tree of which it has every page. A page that this tree shares with a later
//! one has kept its place ever since, so a fill skips those. No descriptor is kept between calls.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::tree::Source;
use super::version::Version;
use crate::buf::{Buf, PAGE};
use crate::crypto::Key;
use crate::disk::{BackingDir, Batch, Dir, Priority};
use crate::format::key::RawKey;
use crate::format::page::PageRef;
use crate::format::superblock::{Index, Root};
use crate::format::wire::{self, Features, Magic};
use crate::format::{files, label};
use crate::ids::{DiskId, PoolId};
use crate::text;

const MAGIC: Magic = *b"RGNFSFST";
/// Giving up wakes a hard disk, which may take far longer.
const PATIENCE: Duration = Duration::from_secs(1);
/// For how long it is passed over after that.
const AVOID_FOR: Duration = Duration::from_secs(10);
/// Each holds a few MiB at most.
const MOST_TASKS: usize = 8;
/// A fill may wake a hard disk, so tries become rare.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(3600);

/// Pages that adjoin in the file, as (offset, bytes).
pub(super) type Runs = Vec<(u64, Buf)>;

/// It lasts for as long as the disk stays mounted where it was found.
pub struct FastCopy {
    backing: Arc<BackingDir>,
    root: Arc<str>,
    state: Mutex<State>,
    /// Held by the worker that takes tasks, to keep them in order.
    turn: Mutex<()>,
}

#[derive(Default)]
struct State {
    phase: Phase,
    /// The top node of the marked tree.
    mark: Vec<PageRef>,
    tasks: VecDeque<Task>,
    /// Why it fell behind, until it has caught up.
    error: Option<String>,
    /// When a fill may begin again, and the pause before that.
    retry: Option<(Instant, Duration)>,
    slow_until: Option<Instant>,
}

#[derive(Default)]
enum Phase {
    #[default]
    Behind,
    /// It gets all new pages, and may lack those of this version from this key on.
    Filling(Arc<Version>, RawKey),
    /// It gets all new pages, and lacks no old one.
    Following,
}

enum Task {
    ReadMark,
    /// Finds out that the disk is full or refuses writes, before any other is read for it.
    Prepare {
        len: u64,
    },
    Write(Arc<Runs>),
    Mark {
        top: Vec<PageRef>,
        len: u64,
    },
}

/// The fast disk as a source of single pages.
pub struct OnFastDisk<'a>(pub &'a Arc<FastCopy>, pub Option<&'a Key>);

impl Source for OnFastDisk<'_> {
    fn key(&self) -> Option<&Key> {
        self.1
    }

    fn page(&self, page: PageRef) -> io::Result<Bytes> {
        let bytes = self.0.read(page.offset(), PAGE);
        (bytes.filter(|it| page.matches(self.1, it))).ok_or(ErrorKind::NotFound.into())
    }
}

fn top_of(version: &Version) -> &[PageRef] {
    version.root().map_or(&[], |root| &root.node)
}

fn read_mark(dir: &Dir<'_>) -> Option<Vec<PageRef>> {
    let page = dir.read(files::FAST, 0, PAGE).ok()?;
    wire::decode(wire::unframe(MAGIC, &page).ok()?.0)
}

fn write_mark(dir: &Dir<'_>, top: &[PageRef]) -> io::Result<()> {
    let (frame, _) = wire::frame(MAGIC, Features::default(), &wire::encode(&top));
    dir.write(files::FAST, 0, &[&Buf::padded(&frame)])?;
    dir.sync(files::FAST)
}

impl FastCopy {
    pub fn new(backing: Arc<BackingDir>, pool: PoolId, disk: DiskId) -> Arc<FastCopy> {
        let copy = Arc::new(FastCopy {
            backing,
            root: label::root_name(pool, disk),
            state: Mutex::default(),
            turn: Mutex::default(),
        });
        copy.state.lock().tasks.push_back(Task::ReadMark);
        copy.wake();
        copy
    }

    pub fn backing(&self) -> &Arc<BackingDir> {
        &self.backing
    }

    fn now(&self) -> Instant {
        self.backing.runtime().now()
    }

    /// Whether it has every page of `version`, as far as is known.
    pub fn has(&self, version: &Version) -> bool {
        let mark = &self.state.lock().mark;
        !mark.is_empty() && mark == top_of(version)
    }

    /// The tree that a fill need not look at again.
    pub fn marked(&self) -> Index {
        Index::Tree(Root {
            node: self.state.lock().mark.clone(),
            ..Root::default()
        })
    }

    pub fn error(&self) -> Option<String> {
        self.state.lock().error.clone()
    }

    pub fn is_slow(&self) -> bool {
        let until = self.state.lock().slow_until;
        until > Some(self.now()) || self.backing.is_stalled()
    }

    /// Runs `job` on the disk, unless that is slow or turns out to be.
    fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Dir<'_>) -> T + Send + 'static,
    ) -> Option<T> {
        if self.is_slow() {
            return None;
        }
        let (mut batch, backing) = (Batch::default(), Some(self.backing.clone()));
        batch.submit((), backing, self.root.clone(), move |dir| {
            let answer = job(dir);
            dir.close(false);
            Ok(answer)
        });
        let answer = batch.next_before(Some(self.now() + PATIENCE));
        if answer.is_none() {
            self.state.lock().slow_until = Some(self.now() + AVOID_FOR);
        }
        answer?.1.ok()
    }

    /// The same, after the tasks that are queued.
    pub fn ask_in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Dir<'_>) -> T + Send + 'static,
    ) -> Option<T> {
        let copy = self.clone();
        self.ask(move |dir| {
            copy.take_tasks(dir);
            job(dir)
        })
    }

    /// Bytes of `pages` that nobody has verified, and none after an error. `None` if it is slow.
    pub(super) fn read(&self, offset: u64, len: usize) -> Option<Bytes> {
        self.ask(move |dir| dir.read(files::PAGES, offset, len).unwrap_or_default())
    }

    fn wake(self: &Arc<Self>) {
        let copy = self.clone();
        let job = move |dir: &Dir<'_>| copy.take_tasks(dir);
        self.backing.spawn(Priority::Seal, self.root.clone(), job);
    }

    fn take_tasks(&self, dir: &Dir<'_>) {
        let _turn = match dir.wait_for(|patience| self.turn.try_lock_for(patience)) {
            Ok(turn) => turn,
            Err(error) => return self.fail(error),
        };
        let next = || self.state.lock().tasks.pop_front();
        while let Some(task) = next() {
            self.carry_out(task, dir)
                .unwrap_or_else(|error| self.fail(error));
        }
        dir.close(true);
    }

    fn carry_out(&self, task: Task, dir: &Dir<'_>) -> io::Result<()> {
        match task {
            Task::ReadMark => {
                let mark = read_mark(dir).unwrap_or_default();
                self.state.lock().mark = mark;
            }
            Task::Prepare { len } => {
                let mark = self.state.lock().mark.clone();
                write_mark(dir, &mark)?;
                if dir.size_if_any(files::PAGES)? < Some(len) {
                    dir.allocate(files::PAGES, len)?;
                }
                dir.sync(files::PAGES)?;
                dir.sync_dir("")?;
            }
            Task::Write(runs) => {
                (runs.iter()).try_for_each(|(at, bytes)| dir.write(files::PAGES, *at, &[bytes]))?;
                dir.sync(files::PAGES)?;
            }
            Task::Mark { top, len } => {
                if dir.size(files::PAGES)? > len {
                    dir.allocate(files::PAGES, len)?;
                }
                write_mark(dir, &top)?;
                let mut state = self.state.lock();
                (state.mark, state.error) = (top, None);
            }
        }
        Ok(())
    }

    /// Queues `task`, unless the copy is behind or that puts it behind.
    fn push(self: &Arc<Self>, task: Task) {
        let mut state = self.state.lock();
        if state.tasks.len() >= MOST_TASKS || matches!(state.phase, Phase::Behind) {
            state.phase = Phase::Behind;
            return;
        }
        state.tasks.push_back(task);
        drop(state);
        self.wake();
    }

    pub(super) fn write(self: &Arc<Self>, runs: Arc<Runs>) {
        self.push(Task::Write(runs));
    }

    /// Marks `version`, if all its pages have been queued. The file need be no longer than `len`.
    pub(super) fn publish(self: &Arc<Self>, version: &Version, len: u64) {
        let is_following = matches!(self.state.lock().phase, Phase::Following);
        if is_following {
            self.push(Task::Mark {
                top: top_of(version).to_vec(),
                len: len.max(version.file_len()),
            });
        }
    }

    /// Writes nothing more until the next fill.
    pub(super) fn fall_behind(&self) {
        let mut state = self.state.lock();
        state.phase = Phase::Behind;
        state.tasks.clear();
    }

    /// The same, and puts that fill off.
    pub fn fail(&self, error: io::Error) {
        self.fall_behind();
        let (mut state, now) = (self.state.lock(), self.now());
        let pause = match state.retry {
            Some((due, pause)) if now < due => pause,
            Some((due, pause)) if now < due + LAST_RETRY => (2 * pause).min(LAST_RETRY),
            _ => FIRST_RETRY,
        };
        state.retry = Some((now + pause, pause));
        if state.error.replace(error.to_string()).is_none() {
            drop(state);
            let name = text::path(self.backing.path());
            log::warn!("the fast disk {name} falls behind: {error}");
        }
    }

    /// Notes that it lacks a page of the marked tree, so that the next fill checks all.
    pub fn distrust(&self) {
        self.fail(io::Error::other("a metadata page cannot be read from it"));
        self.state.lock().mark.clear();
    }

    /// Whether a fill can begin or go on.
    pub fn is_due(&self) -> bool {
        let state = self.state.lock();
        let has_work = match state.phase {
            Phase::Behind => state.retry.is_none_or(|(due, _)| due <= self.now()),
            Phase::Filling(..) => true,
            Phase::Following => false,
        };
        drop(state);
        has_work && !self.is_slow()
    }

    /// Call it while no checkpoint is under way, with the published `version`.
    pub fn begin_fill(self: &Arc<Self>, version: Arc<Version>) {
        let len = version.file_len();
        self.state.lock().phase = Phase::Filling(version, RawKey::new());
        self.push(Task::Prepare { len });
    }

    /// The version that is being copied, and the key to go on from.
    pub fn fill(&self) -> Option<(Arc<Version>, RawKey)> {
        match &self.state.lock().phase {
            Phase::Filling(version, next) => Some((version.clone(), next.clone())),
            _ => None,
        }
    }

    /// Notes that all pages before the key `rest` have been queued, or with `None`, all.
    pub(super) fn advance_fill(&self, rest: Option<RawKey>) {
        match (&mut self.state.lock().phase, rest) {
            (Phase::Filling(_, next), Some(rest)) => *next = rest,
            (phase @ Phase::Filling(..), None) => *phase = Phase::Following,
            _ => {}
        }
    }
}
