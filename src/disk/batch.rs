//! Running jobs on several disks at once, and waiting for them or for a stall.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use super::backing::{BackingDir, Priority, WATCH_INTERVAL, timed_out};
use super::dir::Dir;

/// As an iterator it yields each job's tag and result as they finish.
pub struct Batch<Tag, T> {
    priority: Priority,
    sender: mpsc::Sender<(usize, io::Result<T>)>,
    receiver: mpsc::Receiver<(usize, io::Result<T>)>,
    waiting: Vec<Option<(Tag, Option<Arc<BackingDir>>)>>,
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
        let (sender, receiver) = mpsc::channel();
        Batch {
            priority,
            sender,
            receiver,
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
        let (ticket, sender) = (self.waiting.len(), self.sender.clone());
        // Sending fails only if the caller has stopped caring.
        match &backing {
            Some(backing) => {
                backing.wait_for_vacancy();
                backing.spawn(self.priority, root, move |dir| {
                    drop(sender.send((ticket, job(dir))))
                })
            }
            None => drop(sender.send((ticket, Err(io::ErrorKind::NotFound.into())))),
        }
        self.waiting.push(Some((tag, backing)));
    }

    pub fn unfinished(&self) -> impl Iterator<Item = &Tag> {
        self.waiting.iter().flatten().map(|(tag, _)| tag)
    }

    /// The next job to finish, or `None` if none is left or `limit` passes first.
    pub fn next_before(&mut self, limit: Option<Instant>) -> Option<(Tag, io::Result<T>)> {
        loop {
            let (ticket, result) = self.receiver.try_recv().ok().or_else(|| self.wait(limit))?;
            // A job that was given up in a stall may still answer.
            if let Some((tag, _)) = self.waiting[ticket].take() {
                return Some((tag, result));
            }
        }
    }

    fn wait(&self, limit: Option<Instant>) -> Option<(usize, io::Result<T>)> {
        let busy = || {
            let jobs = self.waiting.iter().enumerate();
            jobs.filter_map(|(ticket, job)| Some((ticket, job.as_ref()?.1.as_ref()?)))
        };
        let runtime = busy().next()?.1.runtime();
        loop {
            let left = limit.map(|limit| limit.saturating_duration_since(runtime.now()));
            let wait = left.map_or(WATCH_INTERVAL, |left| left.min(WATCH_INTERVAL));
            if let Ok(finished) = self.receiver.recv_timeout(runtime.block_for(wait)) {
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
        self.next_before(None)
    }
}
