//! Running jobs on several disks at once, and waiting for them or for a stall.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::backing::{BackingDir, Priority, WATCH_INTERVAL, timed_out};
use super::dir::Dir;

/// As an iterator it yields each job's tag and result, and wakes its thread only once all have finished.
pub struct Batch<Tag, T> {
    priority: Priority,
    inbox: Arc<Inbox<T>>,
    /// By ticket, until the result has been taken.
    waiting: Vec<Option<(Tag, Option<Arc<BackingDir>>)>>,
}

struct Inbox<T> {
    results: Mutex<Results<T>>,
    filled: Condvar,
}

struct Results<T> {
    /// Each with its ticket.
    arrived: VecDeque<(usize, io::Result<T>)>,
    /// The owner is woken once there are so many.
    wanted: usize,
}

impl<T> Inbox<T> {
    fn deliver(&self, ticket: usize, result: io::Result<T>) {
        let mut results = self.results.lock();
        results.arrived.push_back((ticket, result));
        let is_enough = results.arrived.len() >= results.wanted;
        drop(results);
        if is_enough {
            self.filled.notify_one();
        }
    }

    /// Waits up to `limit` for `wanted` results, unless there is one already.
    fn take(&self, wanted: usize, limit: Duration) -> Option<(usize, io::Result<T>)> {
        let mut results = self.results.lock();
        if results.arrived.is_empty() && !limit.is_zero() {
            results.wanted = wanted;
            self.filled.wait_for(&mut results, limit);
        }
        results.arrived.pop_front()
    }
}

/// Runs `job` in the subdirectory `root`, and waits for it.
pub fn run<T: Send + 'static>(
    backing: &Arc<BackingDir>,
    root: Arc<str>,
    job: impl FnOnce(&Dir<'_>) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let mut batch = Batch::default();
    batch.submit((), Some(backing.clone()), root, job);
    batch.next().expect("one job was submitted").1
}

impl<Tag, T: Send + 'static> Default for Batch<Tag, T> {
    fn default() -> Self {
        Batch::new(Priority::Urgent)
    }
}

impl<Tag, T: Send + 'static> Batch<Tag, T> {
    pub fn new(priority: Priority) -> Self {
        let results = Mutex::new(Results {
            arrived: VecDeque::new(),
            wanted: 1,
        });
        let inbox = Arc::new(Inbox {
            results,
            filled: Condvar::new(),
        });
        Batch {
            priority,
            inbox,
            waiting: Vec::new(),
        }
    }

    /// Starts `job`. Without a directory, it fails as a missing disk would.
    pub fn submit(
        &mut self,
        tag: Tag,
        backing: Option<Arc<BackingDir>>,
        root: Arc<str>,
        job: impl FnOnce(&Dir<'_>) -> io::Result<T> + Send + 'static,
    ) {
        let (ticket, inbox) = (self.waiting.len(), self.inbox.clone());
        match &backing {
            Some(backing) => {
                backing.wait_for_vacancy();
                backing.spawn(self.priority, root, move |dir| {
                    inbox.deliver(ticket, job(dir))
                })
            }
            None => inbox.deliver(ticket, Err(io::ErrorKind::NotFound.into())),
        }
        self.waiting.push(Some((tag, backing)));
    }

    pub fn unfinished(&self) -> impl Iterator<Item = &Tag> {
        self.waiting.iter().flatten().map(|(tag, _)| tag)
    }

    /// The next job to finish, or `None` if none is left or `limit` passes first.
    pub fn next_before(&mut self, limit: Option<Instant>) -> Option<(Tag, io::Result<T>)> {
        self.next_of(1, limit)
    }

    fn next_of(&mut self, wanted: usize, limit: Option<Instant>) -> Option<(Tag, io::Result<T>)> {
        loop {
            let arrived = self.inbox.take(wanted, Duration::ZERO);
            let (ticket, result) = arrived.or_else(|| self.wait(wanted, limit))?;
            // A job that was given up in a stall may still answer.
            if let Some((tag, _)) = self.waiting[ticket].take() {
                return Some((tag, result));
            }
        }
    }

    fn wait(&self, wanted: usize, limit: Option<Instant>) -> Option<(usize, io::Result<T>)> {
        let busy = || {
            let jobs = self.waiting.iter().enumerate();
            jobs.filter_map(|(ticket, job)| Some((ticket, job.as_ref()?.1.as_ref()?)))
        };
        let runtime = busy().next()?.1.runtime();
        loop {
            let left = limit.map(|limit| limit.saturating_duration_since(runtime.now()));
            let wait = left.map_or(WATCH_INTERVAL, |left| left.min(WATCH_INTERVAL));
            if let Some(finished) = self.inbox.take(wanted, runtime.block_for(wait)) {
                return Some(finished);
            } else if let Some((ticket, _)) = busy().find(|(_, backing)| backing.is_stalled()) {
                return Some((ticket, Err(timed_out())));
            } else if left.is_some_and(|left| left <= wait) {
                return None;
            }
        }
    }
}

impl<Tag, T: Send + 'static> Iterator for Batch<Tag, T> {
    type Item = (Tag, io::Result<T>);

    fn next(&mut self) -> Option<Self::Item> {
        self.next_of(self.unfinished().count(), None)
    }
}
