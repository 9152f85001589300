//! Which thread answers a request.
//!
//! Most are answered by the thread that read them from the kernel. So that one of those is always
//! free, there are two ways out:
//!
//! - A change or an `fsync` that would wait for a seal, a commit or room is *parked*: put in a
//!   queue, which one thread works off.
//! - Any other request may wait for a read. Once all but one of the threads are busy, further
//!   requests go to spare threads.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::buf;
use crate::error::{Error, Result};
use crate::format::rows::ROOT;
use crate::fs::Fs;
use crate::ids::Ino;
use crate::runtime::System;
use crate::work_queue::WorkQueue;

/// The threads that listen to the kernel. Requests may wait for a read, so they outnumber the cores.
pub const THREADS: usize = 12;
/// Spare threads. Requests past these wait in line.
const SPARE_THREADS: usize = 256;

pub struct Dispatcher {
    fs: Arc<Fs>,
    /// The same, where it must not wait.
    prompt: Fs,
    /// How many of the listening threads are in a request.
    busy: AtomicUsize,
    spare: Arc<WorkQueue>,
    evictions: Arc<WorkQueue>,
    writes: Arc<WorkQueue>,
    changes: Arc<WorkQueue>,
    fsyncs: Arc<WorkQueue>,

    /// How many `fsync`s are unanswered.
    syncing: AtomicUsize,
}

impl Dispatcher {
    pub fn new(fs: Arc<Fs>) -> Arc<Dispatcher> {
        let queue = |name, threads| WorkQueue::new(name, threads, Arc::new(System));
        Arc::new(Dispatcher {
            prompt: fs.without_waiting(),
            fs,
            busy: AtomicUsize::new(0),
            spare: queue("spare", SPARE_THREADS),
            evictions: queue("evict", SPARE_THREADS),
            writes: queue("parked write", 1),
            changes: queue("parked change", 1),
            fsyncs: queue("parked fsync", 1),

            syncing: AtomicUsize::new(0),
        })
    }

    pub fn fs(&self) -> &Fs {
        &self.prompt
    }

    /// Runs a `job` that waits for the kernel to send dirty pages, which one of its threads has to take.
    pub fn evicting(self: &Arc<Self>, job: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let this = self.clone();
        self.evictions.push(move || job(&this));
    }

    /// Runs `job` in this thread, or gives it back if no other thread would be left to listen.
    fn unless_last<T, Job: FnOnce() -> T>(&self, job: Job) -> Result<T, Job> {
        let result = match self.busy.fetch_add(1, SeqCst) + 1 < THREADS {
            true => Ok(job()),
            false => Err(job),
        };
        self.busy.fetch_sub(1, SeqCst);
        result
    }

    /// Runs a `job` that may wait for a read.
    pub fn serve(self: &Arc<Self>, job: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let this = self.clone();
        if let Err(job) = self.unless_last(move || job(&this)) {
            self.spare.push(job);
        }
    }

    /// Makes a change now, or parks it.
    pub fn attempt<T>(
        self: &Arc<Self>,
        change: impl Fn(&Fs) -> Result<T> + Send + 'static,
        reply: impl FnOnce(&Arc<Self>, Result<T>) + Send + 'static,
    ) {
        match change(&self.prompt) {
            Err(Error::WouldWait) => {
                let this = self.clone();
                self.changes.push(move || reply(&this, change(&this.fs)));
            }
            result => reply(self, result),
        }
    }

    /// The same, and where the mount asks for that, commits it before the reply.
    pub fn change<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl Fn(&Fs) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        self.attempt(change, |this, result| match result {
            Ok(answer) if this.fs.is_dirsync() => {
                this.fsync(ROOT, |synced| reply(synced.map(|()| answer)))
            }
            result => reply(result),
        });
    }

    /// One that finds no other under way does the commit itself, which spares waking a thread.
    pub fn fsync(self: &Arc<Self>, ino: Ino, reply: impl FnOnce(Result<()>) + Send + 'static) {
        let Some(finish) = self.fs.begin_fsync(ino) else {
            return reply(Ok(()));
        };
        let (this, is_alone) = (self.clone(), self.syncing.fetch_add(1, SeqCst) == 0);
        let job = move || {
            let result = finish();
            this.syncing.fetch_sub(1, SeqCst);
            reply(result)
        };
        match is_alone {
            true => (self.unless_last(job)).unwrap_or_else(|job| self.fsyncs.push(job)),
            false => self.fsyncs.push(job),
        }
    }

    /// `data` is copied only if `write` cannot have it at once. With no memory for that, it keeps its thread.
    pub fn write(
        self: &Arc<Self>,
        data: &[u8],
        write: impl Fn(&Fs, &[u8]) -> Result<()> + Send + 'static,
        reply: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let result = self.unless_last(|| write(&self.prompt, data)).ok();
        if let Some(result) = result.filter(|it| *it != Err(Error::WouldWait)) {
            return reply(result);
        }
        let loans = self.fs.pool().data().loans();
        if !loans.park(data.len()) {
            match self.unless_last(|| write(&self.fs, data)) {
                Ok(result) => return reply(result),
                Err(_) if loans.park_patiently(data.len()) => {}
                Err(write) => return reply(write()),
            }
        }
        let (this, data) = (self.clone(), buf::copy_of(data));
        self.writes.push(move || {
            reply(write(&this.fs, &data));
            this.fs.pool().data().loans().unpark(data.len());
        });
    }
}
