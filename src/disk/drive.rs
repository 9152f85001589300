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

use super::{Dir, DiskIo};

const WORKERS: usize = 4;
const QUEUE_LIMIT: usize = 1024;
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
    /// See [`Dir::room`].
    room: RwLock<()>,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    /// When each busy worker began its current call.
    calls: [Option<Instant>; WORKERS],
    /// A moving average over the last few calls.
    call_time: Duration,
    stalled: bool,
    closed: bool,
}

impl Queue {
    /// Ends a worker's current call, and notes when its `next` began.
    fn end_call(&mut self, worker: usize, next: Option<Instant>) {
        if let Some(began) = std::mem::replace(&mut self.calls[worker], next) {
            self.call_time = (self.call_time * 7 + began.elapsed()) / 8;
        }
    }
}

fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the disk does not answer")
}

impl Drive {
    pub fn new(io: Arc<dyn DiskIo>, scheduling: Scheduling) -> Arc<Drive> {
        let shared = Arc::new(Shared {
            io,
            queue: Mutex::default(),
            work: Condvar::new(),
            room: RwLock::default(),
        });
        if scheduling != Scheduling::Inline {
            for worker in 0..WORKERS {
                let shared = shared.clone();
                crate::spawn("disk", move || shared.serve(worker));
            }
        }
        Arc::new(Drive { shared, scheduling })
    }

    pub fn path(&self) -> &Path {
        self.shared.io.path()
    }

    pub(super) fn io(&self) -> &dyn DiskIo {
        &*self.shared.io
    }

    /// How long calls take lately, or how long one under way has taken, if that is more.
    pub fn call_time(&self) -> Duration {
        let queue = self.shared.queue.lock();
        let under_way = queue.calls.iter().flatten().map(Instant::elapsed);
        under_way.fold(queue.call_time, Duration::max)
    }

    pub fn is_stalled(&self) -> bool {
        let Scheduling::Threads { deadline } = self.scheduling else {
            return false;
        };
        let mut queue = self.shared.queue.lock();
        if queue
            .calls
            .iter()
            .flatten()
            .any(|began| began.elapsed() > deadline)
        {
            queue.stalled = true;
        }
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
        if queue.stalled || queue.jobs.len() >= QUEUE_LIMIT {
            drop(queue);
            return self.fail(job);
        }
        queue.jobs.push_back(job);
        drop(queue);
        self.shared.work.notify_one();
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

impl Drop for Drive {
    fn drop(&mut self) {
        self.shared.queue.lock().closed = true;
        self.shared.work.notify_all();
    }
}

impl Shared {
    fn serve(&self, worker: usize) {
        let heartbeat = || {
            let mut queue = self.queue.lock();
            queue.end_call(worker, Some(Instant::now()));
            if queue.stalled {
                Err(timed_out())
            } else {
                Ok(())
            }
        };
        let mut queue = self.queue.lock();
        loop {
            if let Some(job) = queue.jobs.pop_front() {
                queue.calls[worker] = Some(Instant::now());
                MutexGuard::unlocked(&mut queue, || job(self, &heartbeat));
                queue.end_call(worker, None);
                queue.stalled &= queue.calls.iter().any(Option::is_some);
            } else if queue.closed {
                return;
            } else {
                self.work.wait(&mut queue);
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
            Some(drive) => drive.spawn(root, move |dir| drop(sender.send((ticket, job(dir))))),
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
