//! How many threads listen for requests.
//!
//! The kernel gives each request to the thread that has waited longest. One program's
//! requests therefore go round all threads, and across the cores, which can halve the
//! speed of `tar x`. So while a single program sends quick requests, all threads but
//! one rest here, where the kernel cannot pick them.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// Requests may wait for a read, so there are more threads than cores.
pub const THREADS: usize = 12;
/// This many quick requests in a row from one thread of a program let the others rest.
const STREAK: u32 = 32;
const QUICK: Duration = Duration::from_millis(1);
/// The longest that other programs can wait because the one listener is held up.
const REST: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct RequestThreads {
    load: Mutex<Load>,
    needed: Condvar,
}

#[derive(Default)]
struct Load {
    caller: u32,
    streak: u32,
    busy: usize,
    resting: usize,
}

impl Load {
    /// Notes a new request. Returns whether resting threads should listen again.
    fn begin(&mut self, caller: u32) -> bool {
        // The thread that sent the last reply may still count as busy.
        let crowded = self.caller != caller || self.busy > 1;
        (self.caller, self.busy) = (caller, self.busy + 1);
        crowded
    }

    /// Notes a request's end. Returns whether its thread may rest.
    fn end(&mut self) -> bool {
        (self.busy, self.streak) = (self.busy - 1, STREAK.min(self.streak + 1));
        self.streak == STREAK && self.resting + self.busy + 1 < THREADS
    }
}

/// A thread that is in a request. Dropping it may rest the thread, so reply first.
pub struct Busy<'a> {
    threads: &'a RequestThreads,
    /// `None` for what comes in batches and takes no reply, and so says nothing about the load.
    began: Option<Instant>,
}

impl RequestThreads {
    /// `None` if this is the last thread that could listen.
    pub fn enter(&self, caller: Option<u32>) -> Option<Busy<'_>> {
        let mut load = self.load.lock();
        if load.busy + 1 >= THREADS {
            return None;
        }
        let last = load.caller;
        if load.begin(caller.unwrap_or(last)) {
            self.recall(&mut load);
        }
        Some(Busy {
            threads: self,
            began: caller.map(|_| Instant::now()),
        })
    }

    fn recall(&self, load: &mut Load) {
        load.streak = 0;
        self.needed.notify_all();
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        let mut load = self.threads.load.lock();
        if self.began.is_some_and(|began| began.elapsed() > QUICK) {
            self.threads.recall(&mut load);
        }
        if load.end() && self.began.is_some() {
            load.resting += 1;
            self.threads.needed.wait_for(&mut load, REST);
            load.resting -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(load: &mut Load) -> bool {
        assert!(!load.begin(0));
        load.end()
    }

    #[test]
    fn threads_rest_after_a_streak_but_one_always_listens() {
        let mut load = Load::default();
        assert!((1..STREAK).all(|_| !request(&mut load)));
        while request(&mut load) {
            load.resting += 1;
        }
        assert_eq!(load.resting, THREADS - 1);

        // A thread that is held up in a request does not listen.
        (load.resting, load.busy) = (THREADS - 2, 1);
        assert!(!request(&mut load));
    }

    #[test]
    fn another_caller_or_requests_in_parallel_recall_the_others() {
        let mut load = Load::default();
        assert_eq!([0, 0, 0].map(|pid| load.begin(pid)), [false, false, true]);
        assert!(Load::default().begin(7));
    }

    #[test]
    fn the_last_thread_takes_no_request_itself() {
        let threads = RequestThreads::default();
        let busy: Vec<_> = (0..).map_while(|pid| threads.enter(Some(pid))).collect();
        assert_eq!(busy.len(), THREADS - 1);
    }
}
