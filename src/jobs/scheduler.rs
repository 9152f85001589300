//! Giving each step to the most urgent job that has work.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::arrange::Arrange;
use super::census::Census;
use super::chores::{Clean, CleanInTurn, DropDrained, FreeOrphans, Prune, RepairBlocks, RollBack};
use super::defragment::Defragment;
use super::heal::Heal;
use super::job::{Job, Step};
use super::packing::PackPages;
use super::pages::RepairPages;
use super::pass::Pass;
use super::rebalance::Rebalance;
use super::rebuild::{self, Rebuild};
use super::recompress::{self, Recompress};
use super::report::{self, JobKind, JobReport, JobStatus};
use super::reshape::Reshape;
use super::schedule::Schedule;
use super::scrub::{self, Scrub};
use super::sweep::Sweep;
use crate::catalog::{View, arranging, compression, progress, settings, stripes};
use crate::data::Urgency;
use crate::error::{Error, Result, refuse};
use crate::fs::Fs;
use crate::ids::{Ino, Members};
use crate::pool::{Flush, Pool, Redundancy};

const POLL: Duration = Duration::from_millis(50);
/// The cleaner waits for this much quiet, so that it does not chase a writer.
const CLEAN_AFTER: Duration = Duration::from_secs(3);
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
/// A program that has used the pool this lately is taken to be using it still.
const IN_USE: Duration = Duration::from_millis(200);

/// A longer step has waited for a hung disk, and kept no other from programs.
const LONGEST_STEP: Duration = Duration::from_secs(2);
/// However small their share, jobs go on once programs have left the pool alone for this long.
const LEFT_ALONE: Duration = Duration::from_secs(4);

/// Whether programs have had to share the pool with a step that `took` so long.
fn was_in_use(took: Duration, quiet_for: Duration) -> bool {
    quiet_for < took.max(IN_USE)
}

/// How long jobs stand back after such a step, to take `percent` of the time.
fn pause_after(took: Duration, percent: u32) -> Duration {
    took.min(LONGEST_STEP) * (100 - percent) / percent
}

/// Most urgent first. Those with a kind are the ones that people follow.
fn by_priority() -> Vec<(Option<JobKind>, Box<dyn Job>)> {
    vec![
        (None, Box::new(RollBack)),
        (None, Box::new(FreeOrphans)),
        (None, Box::<Schedule>::default()),
        (None, Box::new(Prune)),
        (None, Box::new(RepairBlocks)),
        (None, Box::<Heal>::default()),
        (None, Box::<RepairPages>::default()),
        (None, Box::<Sweep>::default()),
        (Some(JobKind::Rebuild), Box::<Rebuild>::default()),
        (None, Box::new(DropDrained)),
        (None, Box::<PackPages>::default()),
        (None, Box::<CleanInTurn>::default()),
        (None, Box::<Census>::default()),
        (Some(JobKind::Arrange), Box::<Arrange>::default()),
        (Some(JobKind::Rebalance), Box::new(Rebalance)),
        (Some(JobKind::Reshape), Box::<Reshape>::default()),
        (Some(JobKind::Compress), Box::<Recompress>::default()),
        (Some(JobKind::Scrub), Box::<Scrub>::default()),
        (None, Box::new(Clean)),
        (None, Box::<Defragment>::default()),
    ]
}

pub struct Scheduler {
    fs: Arc<Fs>,
    worker: Mutex<Worker>,
    status: Mutex<JobStatus>,
    /// See [`Step::retry`].
    retry: AtomicBool,
}

/// What the working thread remembers. None of it needs to survive a restart.
struct Worker {
    jobs: Vec<(Option<JobKind>, Box<dyn Job>)>,
    last_commit: Option<Instant>,
    /// How things stood when there last was nothing to do.
    idle_at: Option<(u64, [Members; 4], Urgency)>,
}

impl Scheduler {
    pub fn new(fs: Arc<Fs>) -> Arc<Scheduler> {
        let worker = Mutex::new(Worker {
            jobs: by_priority(),
            last_commit: None,
            idle_at: None,
        });
        Arc::new(Scheduler {
            fs,
            worker,
            status: Mutex::default(),
            retry: AtomicBool::new(false),
        })
    }

    /// Takes steps until the pool stops.
    pub fn run(&self) {
        let (activity, mut backoff) = (self.fs.pool().activity(), FIRST_BACKOFF);
        while !activity.is_stopping() {
            let began = Instant::now();
            let urgency = if activity.quiet_for() >= CLEAN_AFTER {
                Urgency::Idle
            } else {
                Urgency::Busy
            };
            let step = if activity.is_held() {
                Ok(false)
            } else {
                self.step(urgency)
            };
            self.status.lock().set_failure(step.as_ref().err());
            match step {
                Ok(true) => {
                    backoff = FIRST_BACKOFF;
                    self.stand_back(began.elapsed());
                }
                Ok(false) => self.sleep(POLL),
                Err(error) => {
                    log::warn!("a background job will be tried again: {error}");
                    backoff = (2 * backoff).min(Duration::from_secs(60));
                    self.sleep(backoff);
                }
            }
        }
    }

    fn sleep(&self, pause: Duration) {
        let until = Instant::now() + pause;
        while Instant::now() < until && !self.fs.pool().activity().is_stopping() {
            std::thread::sleep(POLL.min(until.saturating_duration_since(Instant::now())));
        }
    }

    /// Leaves programs their share of the time. The share may change during a long pause.
    fn stand_back(&self, took: Duration) {
        let (activity, began) = (self.fs.pool().activity(), Instant::now());
        if !was_in_use(took, activity.quiet_for()) {
            return;
        }
        while let Ok(percent) = self.share()
            && !activity.is_stopping()
        {
            let left = pause_after(took, percent).saturating_sub(began.elapsed());
            if left.is_zero() || activity.quiet_for().min(began.elapsed()) > LEFT_ALONE {
                return;
            }
            self.sleep(left.min(Duration::from_secs(1)));
        }
    }

    /// The percentage of the time that jobs get while programs use the pool. It is all of it
    /// while no further loss is survived and a rebuild or a catch-up can change that.
    pub fn share(&self) -> Result<u32> {
        let (pool, is_stuck) = (
            self.fs.pool(),
            self.status.lock().is_stuck(JobKind::Rebuild),
        );
        pool.read(|view| {
            let redundancy = pool.redundancy(view)?;
            let has_work =
                redundancy.leaving_bytes > 0 || rebuild::catch_up_bytes(pool, &redundancy) > 0;
            match redundancy.tolerates <= 0 && has_work && !is_stuck {
                true => Ok(100),
                false => settings::job_share(view),
            }
        })
    }

    /// Whether there is work that neither the tables nor the set of disks show.
    fn has_unseen_work(&self, pool: &Pool) -> bool {
        pool.data().fetcher().first_suspect().is_some()
            || !pool.replicas().mirror().suspects().is_empty()
            || self.fs.has_orphans()
            || self.status.lock().is_any_stuck()
    }

    /// Does a little of the most urgent job. Returns whether there was one.
    pub fn step(&self, urgency: Urgency) -> Result<bool> {
        let (pool, worker) = (&**self.fs.pool(), &mut *self.worker.lock());
        let members = [
            pool.disks().readable(),
            pool.disks().writable(),
            pool.replicas().sweep_marks().unswept(),
            // Removing a dead disk that holds no block changes nothing else.
            pool.roster().leaving(),
        ];
        let standing = Some((pool.catalog().database().version(), members, urgency));
        if !pool.membership().is_writable()
            || (worker.idle_at == standing
                && !self.has_unseen_work(pool)
                && !worker.jobs.iter().any(|(_, job)| job.is_due(pool)))
        {
            return Ok(false);
        }
        worker.idle_at = None;
        let lock = pool.data().reclaimer().lock_blocks();
        let step = Step {
            fs: &self.fs,
            pool,
            lock: &lock,
            urgency,
            began: pool.disks().now(),
            retry: &self.retry,
        };
        if self.retry.swap(false, SeqCst) {
            let passes = worker.jobs.iter_mut().filter_map(|(_, job)| job.pass());
            passes.for_each(Pass::unstick);
        }
        let (mut worked, mut inconsistency) = (false, None);
        // A row that makes no sense must not keep a rebuild waiting.
        let paused = pool.read(progress::paused).unwrap_or(0);
        for (kind, job) in &mut worker.jobs {
            if worked || kind.is_some_and(|kind| paused & kind.bit() != 0) {
                job.pass_over(&step);
                continue;
            }
            match job.step(&step) {
                // It will meet the same rows again, and must not keep a rebuild waiting for ever.
                Err(error @ Error::Corrupt(_)) => _ = inconsistency.get_or_insert(error),
                result => worked = result?,
            }
            if let Some((kind, pass)) = kind.zip(job.pass()) {
                self.status.lock().set_stuck(kind, pass.stuck());
            }
        }
        match (worked, inconsistency) {
            (true, _) => worker.commit(&step)?,
            (false, Some(error)) => return Err(error),
            (false, None) => worker.idle_at = standing,
        }
        Ok(worked)
    }

    /// Starts a scrub of everything or of so many `percent`, unless one is running. Stuck jobs try
    /// again first. Returns its number.
    pub fn scrub(&self, percent: Option<u8>) -> Result<u64> {
        let pool = self.fs.pool();
        // Disks that have lost their files join again first. If that fails, so does the change.
        let _ = pool.monitor().look(true);
        self.retry.store(true, SeqCst);
        let lock = pool.data().reclaimer().lock_blocks();
        let number = pool.change(|txn| scrub::start(txn, percent))?;
        drop(lock);
        pool.commit(Flush::Seal).map(|()| number)
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub fn start_scrub(&self) -> Result<()> {
        self.scrub(None).map(drop)
    }

    /// Has the files that wait laid out without delay, and all below `dir`. Returns false in a pool where
    /// no directory has a layout.
    pub fn arrange(&self, dir: Option<Ino>) -> Result<bool> {
        let pool = self.fs.pool();
        if pool.read(arranging::state)?.is_none() {
            return Ok(false);
        }
        pool.commit(Flush::Seal)?;
        dir.map_or(Ok(()), |_| self.set_paused(&[JobKind::Arrange], false))?;
        let _lock = pool.data().reclaimer().lock_blocks();
        pool.change(|txn| {
            let last = stripes::last_id(txn)?;
            arranging::edit_state(txn, |it| it.urged = Some(last))?;
            dir.map_or(Ok(()), |dir| arranging::note_tree(txn, dir))
        })?;
        pool.data().packer().retry();
        self.retry.store(true, SeqCst);
        pool.commit(Flush::Changes).map(|()| true)
    }

    /// Has the old data below `dir` stored as its settings say. Returns whether there is any that is not.
    pub fn recompress(&self, dir: Ino) -> Result<bool> {
        let pool = self.fs.pool();
        if pool.catalog().geometry().compresses() {
            pool.commit(Flush::Seal)?;
        }
        let foreseen = recompress::outdated(pool, dir)?;
        let (growth, available) = (foreseen.growth_bytes, self.fs.disk_free()?.available_bytes);
        if foreseen.left_bytes == 0 {
            return Ok(false);
        } else if growth > available {
            refuse!(NoRoomToExpand { growth, available });
        }
        self.set_paused(&[JobKind::Compress], false)?;
        let _lock = pool.data().reclaimer().lock_blocks();
        pool.change(|txn| compression::start_walk(txn, dir, foreseen))?;
        self.retry.store(true, SeqCst);
        pool.commit(Flush::Changes).map(|()| true)
    }

    /// Pauses or resumes jobs of these kinds, once the step that is under way has ended.
    pub fn set_paused(&self, kinds: &[JobKind], paused: bool) -> Result<()> {
        let (pool, bits) = (
            self.fs.pool(),
            kinds.iter().fold(0, |all, it| all | it.bit()),
        );
        if !paused && pool.read(progress::paused)? & bits == 0 {
            return Ok(());
        }
        let _lock = pool.data().reclaimer().lock_blocks();
        let edit = |all: &mut u32| *all = if paused { *all | bits } else { *all & !bits };
        pool.change(|txn| progress::edit_paused(txn, edit))?;
        pool.commit(Flush::Changes)
    }

    /// Ends a scrub, a rebalance or compressing. What the other jobs have to do follows from the tables.
    pub fn cancel(&self, kind: JobKind) -> Result<()> {
        let pool = self.fs.pool();
        let _lock = pool.data().reclaimer().lock_blocks();
        pool.change(|txn| {
            progress::edit_paused(txn, |all| *all &= !kind.bit())?;
            if kind == JobKind::Compress {
                compression::cancel_walk(txn)?;
            }
            progress::edit(txn, |jobs| match kind {
                JobKind::Scrub => jobs.scrub_cursor = None,
                JobKind::Rebalance => jobs.rebalance_cursor = None,
                _ => {}
            })
        })?;
        pool.commit(Flush::Changes)
    }

    /// The jobs that people follow.
    pub fn reports(&self, view: &View, redundancy: &Redundancy) -> Result<Vec<JobReport>> {
        let running = report::running(self.fs.pool(), view, redundancy)?;
        let paused = progress::paused(view)?;
        Ok(self.status.lock().reports(self.fs.pool(), running, paused))
    }
}

impl Worker {
    /// Commits a step and frees what it left. A commit holds up a busy writer,
    /// so beside one it is made only now and then.
    fn commit(&mut self, Step { pool, lock, .. }: &Step<'_>) -> Result<()> {
        let second = Duration::from_secs(1);
        let is_long_ago = self
            .last_commit
            .is_none_or(|last| pool.disks().now() - last > second);
        if pool.committer().is_cheap() || pool.activity().quiet_for() > second / 5 || is_long_ago {
            pool.commit(Flush::Changes)?;
            self.last_commit = Some(pool.disks().now());
        }
        pool.data().reclaimer().collect_all(lock)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jobs_take_their_share_of_the_time_while_programs_use_the_pool() {
        let ms = Duration::from_millis;
        for (took, percent, pause) in [
            (330, 33, 670),
            (1200, 50, 1200),
            (100, 1, 9900),
            (300, 100, 0),
            // A step that waited for a hung disk.
            (30_000, 25, 6000),
        ] {
            assert_eq!(pause_after(ms(took), percent), ms(pause));
        }
        // A program's requests may be further apart than a step is long.
        for (took, quiet_for, in_use) in [(1200, 900, true), (10, 50, true), (300, 400, false)] {
            assert_eq!(was_in_use(ms(took), ms(quiet_for)), in_use);
        }
    }
}
