//! A bounded queue and worker threads for each backing directory.
//!
//! No other thread makes a call that can block, so a hung disk blocks only its own workers.
//! Once one call outlasts the deadline the drive is *stalled*: every job fails
//! at once until all its workers have come back. A late write can therefore
//! never overtake a newer one.

use std::collections::VecDeque;
use std::io;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};

use super::dir::Dir;
use super::io::DiskIo;
use super::timing::{Pace, Timing, WORKERS};

/// With this many jobs waiting, whoever brings another waits too.
const QUEUE_LIMIT: usize = 1024;
/// A worker's thread ends after this long without a job.
const WORKER_LINGERS: Duration = Duration::from_secs(3);
/// How often a waiter looks for a stall.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheduling {
    /// Worker threads. A call that takes longer than `deadline` stalls its drive.
    Threads { deadline: Duration },
    /// Every job runs in the caller, which makes a simulation repeatable.
    #[cfg_attr(not(test), allow(dead_code))]
    Inline,
}

type Heartbeat<'a> = &'a dyn Fn() -> io::Result<()>;
type Job = Box<dyn FnOnce(&Shared, Heartbeat<'_>) + Send>;

pub struct Drive {
    shared: Arc<Shared>,
    scheduling: Scheduling,
}

struct Shared {
    io: Arc<dyn DiskIo>,
    queue: Mutex<Queue>,
    work: Condvar,
    /// The queue has become shorter than its limit.
    vacancy: Condvar,
    /// See [`Dir::room`].
    room: RwLock<()>,
}

struct Queue {
    jobs: VecDeque<Job>,
    timing: Timing,
    /// Which workers have a thread.
    started: [bool; WORKERS],
    stalled: bool,
}

fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the disk does not answer")
}

impl Drive {
    pub fn new(io: Arc<dyn DiskIo>, scheduling: Scheduling) -> Arc<Drive> {
        let shared = Arc::new(Shared {
            io,
            queue: Mutex::new(Queue {
                jobs: VecDeque::new(),
                timing: Timing::new(Instant::now()),
                started: [false; WORKERS],
                stalled: false,
            }),
            work: Condvar::new(),
            vacancy: Condvar::new(),
            room: RwLock::default(),
        });
        Arc::new(Drive { shared, scheduling })
    }

    pub fn path(&self) -> &Path {
        self.shared.io.path()
    }

    pub(super) fn io(&self) -> &dyn DiskIo {
        &*self.shared.io
    }

    pub(super) fn pace(&self) -> Pace {
        self.shared.queue.lock().timing.pace(Instant::now())
    }

    pub fn is_stalled(&self) -> bool {
        let Scheduling::Threads { deadline } = self.scheduling else {
            return false;
        };
        let mut queue = self.shared.queue.lock();
        queue.stalled |= queue.timing.longest_call(Instant::now()) > deadline;
        let stalled = queue.stalled;
        let waiting = if stalled {
            std::mem::take(&mut queue.jobs)
        } else {
            VecDeque::new()
        };
        drop(queue);
        waiting.into_iter().for_each(|job| self.fail(job));
        stalled
    }

    fn wait_for_vacancy(&self) {
        loop {
            let mut queue = self.shared.queue.lock();
            if queue.jobs.len() < QUEUE_LIMIT {
                return;
            }
            self.shared.vacancy.wait_for(&mut queue, WATCH_INTERVAL);
            drop(queue);
            // A stall empties the queue.
            self.is_stalled();
        }
    }

    /// Runs `job` in the subdirectory `root` without waiting for it.
    pub fn spawn(&self, root: Arc<str>, job: impl FnOnce(&Dir<'_>) + Send + 'static) {
        let job: Job = Box::new(move |shared, heartbeat| {
            job(&Dir {
                io: &*shared.io,
                room: &shared.room,
                root: &root,
                heartbeat,
            })
        });
        if self.scheduling == Scheduling::Inline {
            return job(&self.shared, &|| Ok(()));
        }
        let mut queue = self.shared.queue.lock();
        if queue.stalled {
            drop(queue);
            return self.fail(job);
        }
        if !self.shared.work.notify_one()
            && let Some(worker) = queue.started.iter().position(|started| !started)
        {
            let shared = self.shared.clone();
            let thread = std::thread::Builder::new().name("disk".to_owned());
            queue.started[worker] = thread.spawn(move || shared.serve(worker)).is_ok();
        }
        if queue.started.contains(&true) {
            queue.jobs.push_back(job);
        } else {
            drop(queue);
            job(&self.shared, &|| Err(rustix::io::Errno::AGAIN.into()));
        }
    }

    /// Runs `job` in the subdirectory `root`, and waits for it or for a stall.
    pub fn run<T: Send + 'static>(
        self: &Arc<Self>,
        root: Arc<str>,
        job: impl FnOnce(&Dir<'_>) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut batch = Batch::default();
        batch.submit((), Some(self.clone()), root, job);
        batch
            .next()
            .map_or_else(|| Err(timed_out()), |((), result)| result)
    }

    /// Runs `job` so that each of its calls fails without reaching the disk.
    fn fail(&self, job: Job) {
        job(&self.shared, &|| Err(timed_out()));
    }
}

impl Shared {
    fn serve(&self, worker: usize) {
        let heartbeat = || {
            let mut queue = self.queue.lock();
            queue.timing.end_call(Instant::now(), worker, true);
            if queue.stalled {
                Err(timed_out())
            } else {
                Ok(())
            }
        };
        let mut queue = self.queue.lock();
        loop {
            if let Some(job) = queue.jobs.pop_front() {
                self.vacancy.notify_one();
                queue.timing.end_call(Instant::now(), worker, true);
                MutexGuard::unlocked(&mut queue, || job(self, &heartbeat));
                queue.timing.end_call(Instant::now(), worker, false);
                queue.stalled &= queue.timing.is_busy();
            } else if self.work.wait_for(&mut queue, WORKER_LINGERS).timed_out()
                && queue.jobs.is_empty()
            {
                queue.started[worker] = false;
                return;
            }
        }
    }
}

/// Jobs running on several drives at once. As an iterator it yields each job's
/// tag and result as they finish.
pub struct Batch<Tag, T> {
    sender: mpsc::Sender<(usize, io::Result<T>)>,
    receiver: mpsc::Receiver<(usize, io::Result<T>)>,
    waiting: Vec<Option<(Tag, Option<Arc<Drive>>)>>,
}

impl<Tag, T> Default for Batch<Tag, T> {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel();
        Batch {
            sender,
            receiver,
            waiting: Vec::new(),
        }
    }
}

impl<Tag, T: Send + 'static> Batch<Tag, T> {
    /// Starts `job`. Without a drive, it fails as a missing disk would.
    pub fn submit(
        &mut self,
        tag: Tag,
        drive: Option<Arc<Drive>>,
        root: Arc<str>,
        job: impl FnOnce(&Dir<'_>) -> io::Result<T> + Send + 'static,
    ) {
        let (ticket, sender) = (self.waiting.len(), self.sender.clone());
        // Sending fails only if the caller has stopped caring.
        match &drive {
            Some(drive) => {
                drive.wait_for_vacancy();
                drive.spawn(root, move |dir| drop(sender.send((ticket, job(dir)))))
            }
            None => drop(sender.send((ticket, Err(io::ErrorKind::NotFound.into())))),
        }
        self.waiting.push(Some((tag, drive)));
    }

    pub fn unfinished(&self) -> impl Iterator<Item = &Tag> {
        self.waiting.iter().flatten().map(|(tag, _)| tag)
    }

    /// The next job to finish, or `None` if none is left or `limit` passes first.
    pub fn next_before(&mut self, limit: Option<Instant>) -> Option<(Tag, io::Result<T>)> {
        while self.unfinished().next().is_some() {
            let left = limit.map(|limit| limit.saturating_duration_since(Instant::now()));
            let wait = left.map_or(WATCH_INTERVAL, |left| left.min(WATCH_INTERVAL));
            let finished = self.receiver.recv_timeout(wait).ok().or_else(|| {
                let stalled = |job: &Option<(Tag, Option<Arc<Drive>>)>| {
                    matches!(job, Some((_, Some(drive))) if drive.is_stalled())
                };
                Some((self.waiting.iter().position(stalled)?, Err(timed_out())))
            });
            match finished {
                Some((ticket, result)) => {
                    if let Some((tag, _)) = self.waiting[ticket].take() {
                        return Some((tag, result));
                    }
                }
                None if left.is_some_and(|left| left <= wait) => break,
                None => {}
            }
        }
        None
    }
}

impl<Tag, T: Send + 'static> Iterator for Batch<Tag, T> {
    type Item = (Tag, io::Result<T>);

    fn next(&mut self) -> Option<Self::Item> {
        self.next_before(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::LocalDir;
    use crate::pool::Options;

    #[test]
    fn a_full_queue_makes_the_caller_wait() {
        let io = Arc::new(LocalDir::new(std::env::temp_dir()));
        let drive = Drive::new(io, Options::default().scheduling);
        let gate = Arc::new(RwLock::new(()));
        let closed = gate.write();
        std::thread::scope(|scope| {
            let caller = scope.spawn(|| {
                let mut batch = Batch::default();
                for _ in 0..2 * QUEUE_LIMIT {
                    let gate = gate.clone();
                    batch.submit((), Some(drive.clone()), "".into(), move |dir| {
                        (dir.heartbeat)().map(|()| drop(gate.read()))
                    });
                }
                batch.filter(|((), result)| result.is_ok()).count()
            });
            while drive.shared.queue.lock().jobs.len() < QUEUE_LIMIT {
                std::thread::yield_now();
            }
            std::thread::sleep(WATCH_INTERVAL);
            let waiting = drive.shared.queue.lock().jobs.len();
            drop(closed);
            assert!(waiting <= QUEUE_LIMIT);
            assert_eq!(caller.join().unwrap(), 2 * QUEUE_LIMIT);
        });
    }
}
