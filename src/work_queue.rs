//! A queue of work, with threads that start when there is some and end when there is none.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::runtime::{Runtime, Work};

pub struct WorkQueue {
    name: &'static str,
    most_threads: usize,
    runtime: Arc<dyn Runtime>,
    state: Mutex<Queue>,
    pushed: Condvar,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Work>,
    threads: usize,
}

impl WorkQueue {
    /// With one thread, work is done in the order in which it came.
    pub fn new(name: &'static str, most_threads: usize, runtime: Arc<dyn Runtime>) -> Arc<Self> {
        Arc::new(WorkQueue {
            name,
            most_threads,
            runtime,
            state: Mutex::default(),
            pushed: Condvar::new(),
        })
    }

    pub fn waiting(&self) -> usize {
        self.state.lock().waiting.len()
    }

    pub fn push(self: &Arc<Self>, work: impl FnOnce() + Send + 'static) {
        let mut queue = self.state.lock();
        queue.waiting.push_back(Box::new(work));
        if self.pushed.notify_one() || queue.threads == self.most_threads {
            return;
        }
        queue.threads += 1;
        drop(queue);
        let shared = self.clone();
        let serve = move || shared.serve(shared.runtime.linger());
        if self.runtime.spawn(self.name, Box::new(serve)).is_err() {
            self.serve(Duration::ZERO);
        }
    }

    fn serve(&self, linger: Duration) {
        let mut queue = self.state.lock();
        loop {
            if let Some(work) = queue.waiting.pop_front() {
                MutexGuard::unlocked(&mut queue, work);
            } else if self.pushed.wait_for(&mut queue, linger).timed_out()
                && queue.waiting.is_empty()
            {
                queue.threads -= 1;
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Barrier, mpsc};

    use super::*;
    use crate::runtime::System;

    #[test]
    fn threads_start_up_to_the_limit_and_the_rest_waits() {
        let queue = WorkQueue::new("test", 3, Arc::new(System));
        let (barrier, (sender, done)) = (Arc::new(Barrier::new(4)), mpsc::channel());
        for _ in 0..3 {
            let barrier = barrier.clone();
            queue.push(move || _ = (barrier.wait(), barrier.wait()));
        }
        barrier.wait();
        queue.push(move || sender.send(()).unwrap());
        assert_eq!((queue.waiting(), queue.state.lock().threads), (1, 3));
        barrier.wait();
        done.recv().unwrap();
    }
}
