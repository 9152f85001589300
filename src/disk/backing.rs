//! A backing directory, with a bounded queue and worker threads.
//!
//! No other thread makes a call that can block, so a hung disk blocks only its own workers.
//! Once one call outlasts the deadline the directory is *stalled*: every job fails at once
//! until all its workers have come back. A late write can therefore never overtake a newer one.
//!
//! Whole blocks move one at a time, or a hard disk would seek between them. That also leaves the
//! other workers to whatever is urgent.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};
use rustix::io::Errno;

use super::dir::Dir;
use super::io::DiskIo;
use super::local::LocalDir;
use super::timing::{Pace, Timing, WORKERS};
use crate::meter::Meters;
use crate::runtime::{Runtime, System};

/// How long one call to a disk may take. Sleeping disks spin up in half of it.
pub const DEADLINE: Duration = Duration::from_secs(30);
/// With this many jobs waiting, whoever brings another waits too.
pub(super) const QUEUE_LIMIT: usize = 1024;
/// How often a waiter looks for a stall.
pub(super) const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// For this long, bulk jobs let others that came later go first.
const HEAD_START: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Priority {
    #[default]
    Urgent,
    /// The blocks of a new stripe.
    Seal,
    /// Whole blocks, for a background job.
    Bulk,
}

type Heartbeat<'a> = &'a dyn Fn() -> io::Result<()>;
type Job = Box<dyn FnOnce(&BackingDir, Heartbeat<'_>) + Send>;

pub struct BackingDir {
    io: Arc<dyn DiskIo>,
    runtime: Arc<dyn Runtime>,
    deadline: Duration,
    queue: Mutex<Queue>,
    work: Condvar,
    /// The queue has become shorter than its limit.
    vacancy: Condvar,
    /// See [`Dir::room`].
    room: RwLock<()>,
    meters: Meters,
}

struct Queue {
    /// In the order in which they fall due.
    jobs: VecDeque<(Instant, Priority, Job)>,
    /// The running jobs that are not urgent.
    streaming: usize,
    timing: Timing,
    /// Which workers have a thread.
    started: [bool; WORKERS],
    stalled: bool,
}

pub(super) fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the disk does not answer")
}

impl BackingDir {
    pub fn new(io: Arc<dyn DiskIo>, runtime: Arc<dyn Runtime>, deadline: Duration) -> Arc<Self> {
        Arc::new(BackingDir {
            io,
            deadline,
            queue: Mutex::new(Queue {
                jobs: VecDeque::new(),
                streaming: 0,
                timing: Timing::new(runtime.now()),
                started: [false; WORKERS],
                stalled: false,
            }),
            runtime,
            work: Condvar::new(),
            vacancy: Condvar::new(),
            room: RwLock::default(),
            meters: Meters::default(),
        })
    }

    pub fn local(path: PathBuf) -> Arc<Self> {
        BackingDir::new(Arc::new(LocalDir::new(path)), Arc::new(System), DEADLINE)
    }

    pub fn path(&self) -> &Path {
        self.io.path()
    }

    pub fn runtime(&self) -> &dyn Runtime {
        &*self.runtime
    }

    pub(super) fn io(&self) -> &dyn DiskIo {
        &*self.io
    }

    pub fn meters(&self) -> &Meters {
        &self.meters
    }

    pub(super) fn pace(&self) -> Pace {
        self.queue.lock().timing.pace(self.runtime.now())
    }

    pub fn is_stalled(&self) -> bool {
        let mut queue = self.queue.lock();
        queue.stalled |=
            queue.timing.is_busy() && queue.timing.longest_call(self.runtime.now()) > self.deadline;
        let stalled = queue.stalled;
        if stalled {
            self.fail_all(queue, timed_out);
        }
        stalled
    }

    /// Runs the waiting jobs so that each of their calls fails without reaching the disk.
    fn fail_all(&self, mut queue: MutexGuard<'_, Queue>, error: fn() -> io::Error) {
        let jobs = std::mem::take(&mut queue.jobs);
        drop(queue);
        for (.., job) in jobs {
            job(self, &|| Err(error()));
        }
    }

    pub(super) fn wait_for_vacancy(&self) {
        while self.queue.lock().jobs.len() >= QUEUE_LIMIT {
            let wait = self.runtime.block_for(WATCH_INTERVAL);
            self.vacancy.wait_for(&mut self.queue.lock(), wait);
            // A stall empties the queue.
            self.is_stalled();
        }
    }

    /// Runs `job` in the subdirectory `root` without waiting for it.
    pub fn spawn(
        self: &Arc<Self>,
        priority: Priority,
        root: Arc<str>,
        job: impl FnOnce(&Dir<'_>) + Send + 'static,
    ) {
        let job: Job = Box::new(move |backing, heartbeat| {
            job(&Dir {
                io: &*backing.io,
                room: &backing.room,
                meters: &backing.meters,
                root: &root,
                heartbeat,
            })
        });
        let (mut queue, now) = (self.queue.lock(), self.runtime.now());
        let due = match priority {
            Priority::Urgent | Priority::Seal => now,
            Priority::Bulk => now + HEAD_START,
        };
        let place = queue.jobs.partition_point(|(other, ..)| *other <= due);
        queue.jobs.insert(place, (due, priority, job));
        if queue.stalled {
            return self.fail_all(queue, timed_out);
        } else if !self.may_start(&queue, priority) {
            return;
        }
        let unstarted = queue.started.iter().position(|started| !started);
        let (false, Some(worker)) = (self.work.notify_one(), unstarted) else {
            return;
        };
        queue.started[worker] = true;
        queue.timing.end_call(now, worker, true);
        drop(queue);
        let backing = self.clone();
        let serve = Box::new(move || backing.serve(worker));
        if self.runtime.spawn("disk", serve).is_err() {
            let mut queue = self.queue.lock();
            self.end_job(&mut queue, worker);
            queue.started[worker] = false;
            if !queue.started.contains(&true) {
                self.fail_all(queue, || Errno::AGAIN.into());
            }
        }
    }

    fn may_start(&self, queue: &Queue, priority: Priority) -> bool {
        // Over a network, it is the round trips that cost.
        let lanes = if self.io.is_remote() { WORKERS - 1 } else { 1 };
        priority == Priority::Urgent || queue.streaming < lanes
    }

    fn end_job(&self, queue: &mut Queue, worker: usize) {
        queue.timing.end_call(self.runtime.now(), worker, false);
        queue.stalled &= queue.timing.is_busy();
    }

    fn serve(&self, worker: usize) {
        let heartbeat = || {
            let mut queue = self.queue.lock();
            queue.timing.end_call(self.runtime.now(), worker, true);
            if queue.stalled {
                Err(timed_out())
            } else {
                Ok(())
            }
        };
        let mut queue = self.queue.lock();
        loop {
            self.end_job(&mut queue, worker);
            let next = |queue: &Queue| queue.jobs.iter().position(|it| self.may_start(queue, it.1));
            if let Some((_, priority, job)) = next(&queue).and_then(|at| queue.jobs.remove(at)) {
                self.vacancy.notify_one();
                queue.timing.end_call(self.runtime.now(), worker, true);
                let streams = usize::from(priority != Priority::Urgent);
                queue.streaming += streams;
                MutexGuard::unlocked(&mut queue, || job(self, &heartbeat));
                queue.streaming -= streams;
                if streams > 0 && queue.jobs.len() > 1 {
                    // This worker may go on with an urgent one.
                    self.work.notify_one();
                }
            } else if (self.work.wait_for(&mut queue, self.runtime.linger())).timed_out()
                && next(&queue).is_none()
            {
                queue.started[worker] = false;
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Batch;
    use crate::testing::Simulated;

    #[test]
    fn a_full_queue_makes_the_caller_wait() {
        let backing = BackingDir::local(std::env::temp_dir());
        let gate = Arc::new(RwLock::new(()));
        let closed = gate.write();
        std::thread::scope(|scope| {
            let caller = scope.spawn(|| {
                let mut batch = Batch::default();
                for _ in 0..2 * QUEUE_LIMIT {
                    let gate = gate.clone();
                    batch.submit((), Some(backing.clone()), "".into(), move |dir| {
                        (dir.heartbeat)().map(|()| drop(gate.read()))
                    });
                }
                batch.filter(|((), result)| result.is_ok()).count()
            });
            while backing.queue.lock().jobs.len() < QUEUE_LIMIT {
                std::thread::yield_now();
            }
            std::thread::sleep(WATCH_INTERVAL);
            let waiting = backing.queue.lock().jobs.len();
            drop(closed);
            assert!(waiting <= QUEUE_LIMIT);
            assert_eq!(caller.join().unwrap(), 2 * QUEUE_LIMIT);
        });
    }

    #[test]
    fn blocks_move_one_at_a_time_and_keep_no_urgent_job_waiting() {
        let backing = BackingDir::local(std::env::temp_dir());
        crate::disk::run(&backing, "".into(), |dir| dir.space()).unwrap();
        let (gate, mut blocks) = (Arc::new(RwLock::new(())), Batch::new(Priority::Bulk));
        let closed = gate.write();
        for _ in 0..2 * WORKERS {
            let gate = gate.clone();
            blocks.submit((), Some(backing.clone()), "".into(), move |dir| {
                (dir.heartbeat)().map(|()| drop(gate.read()))
            });
        }
        crate::disk::run(&backing, "".into(), |dir| dir.space()).unwrap();
        assert!(backing.queue.lock().jobs.len() >= 2 * WORKERS - 1);
        drop(closed);
        assert_eq!(
            blocks.filter(|((), result)| result.is_ok()).count(),
            2 * WORKERS
        );
    }

    #[test]
    fn urgent_jobs_pass_bulk_ones_but_not_for_ever() {
        let runtime = Simulated::new(0);
        let io = Arc::new(LocalDir::new(std::env::temp_dir()));
        let backing = BackingDir::new(io, runtime.held_while(|| true), DEADLINE);
        let (sender, order) = std::sync::mpsc::channel();
        let push = |priority, name: &'static str| {
            let sender = sender.clone();
            backing.spawn(priority, "".into(), move |_| sender.send(name).unwrap());
        };
        push(Priority::Bulk, "old block");
        runtime.block_for(HEAD_START);
        push(Priority::Bulk, "new block");
        push(Priority::Urgent, "journal");
        backing.serve(0);
        let order: Vec<_> = order.try_iter().collect();
        assert_eq!(order, ["old block", "journal", "new block"]);
    }
}
