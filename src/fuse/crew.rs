//! How many threads listen for requests.
//!
//! The kernel gives each request to the thread that has waited longest. One program's
//! requests therefore go round all threads, and across the cores, which can halve the
//! speed of `tar x`. So while a single program sends quick requests, all threads but
//! one rest here, where the kernel cannot pick them.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::THREADS;

/// This many quick requests in a row from one thread of a program let the others rest.
const STREAK: u32 = 32;
const QUICK: Duration = Duration::from_millis(1);
/// The longest that other programs can wait because the one listener is held up.
const REST: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Crew {
    roll: Mutex<Roll>,
    needed: Condvar,
}

#[derive(Default)]
struct Roll {
    caller: u32,
    streak: u32,
    busy: usize,
    resting: usize,
}

impl Roll {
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

/// Lasts for one request. Dropping it may rest the thread, so reply first.
pub struct Shift<'a> {
    crew: &'a Crew,
    began: Instant,
}

impl Crew {
    pub fn shift(&self, request: &fuser::Request) -> Shift<'_> {
        let mut roll = self.roll.lock();
        if roll.begin(request.pid()) {
            self.recall(&mut roll);
        }
        Shift {
            crew: self,
            began: Instant::now(),
        }
    }

    fn recall(&self, roll: &mut Roll) {
        roll.streak = 0;
        self.needed.notify_all();
    }
}

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        let mut roll = self.crew.roll.lock();
        if self.began.elapsed() > QUICK {
            self.crew.recall(&mut roll);
        }
        if roll.end() {
            roll.resting += 1;
            self.crew.needed.wait_for(&mut roll, REST);
            roll.resting -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(roll: &mut Roll) -> bool {
        assert!(!roll.begin(0));
        roll.end()
    }

    #[test]
    fn threads_rest_after_a_streak_but_one_always_listens() {
        let mut roll = Roll::default();
        assert!((1..STREAK).all(|_| !request(&mut roll)));
        while request(&mut roll) {
            roll.resting += 1;
        }
        assert_eq!(roll.resting, THREADS - 1);

        // A thread that is held up in a request does not listen.
        (roll.resting, roll.busy) = (THREADS - 2, 1);
        assert!(!request(&mut roll));
    }

    #[test]
    fn another_caller_or_requests_in_parallel_recall_the_others() {
        let mut roll = Roll::default();
        assert_eq!([0, 0, 0].map(|pid| roll.begin(pid)), [false, false, true]);
        assert!(Roll::default().begin(7));
    }
}
