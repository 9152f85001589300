//! How long a disk's calls take, by a clock that stands still while the process does.
//!
//! A daemon that was stopped, frozen or suspended must not blame its disks for the time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

pub const WORKERS: usize = 4;
/// Whoever waits for a disk reads its clock far more often than this.
const LONGEST_TICK: Duration = Duration::from_secs(1);
const SLOW_CALL: Duration = Duration::from_secs(1);
/// Slow calls are remembered for this long, and up to this many.
const MEMORY: Duration = Duration::from_secs(300);
const SLOW_CALLS_KEPT: usize = 64;

pub struct Timing {
    /// The time for which the process is known to have run, and when that was last read.
    awake: Duration,
    read_at: Instant,
    /// When each busy worker began its current call.
    calls: [Option<Duration>; WORKERS],
    /// A moving average over the last few calls.
    usual: Duration,
    /// When slow calls ended. Those that overlap count as one.
    slow_calls: VecDeque<Duration>,
}

/// How slow a disk has been lately.
#[derive(Clone, Copy)]
pub struct Pace {
    /// What calls take, or what one under way has taken, if that is more.
    pub call_time: Duration,
    pub slow_calls: usize,
}

impl Timing {
    pub fn new(now: Instant) -> Timing {
        Timing {
            awake: Duration::ZERO,
            read_at: now,
            calls: [None; WORKERS],
            usual: Duration::ZERO,
            slow_calls: VecDeque::new(),
        }
    }

    fn advance(&mut self, now: Instant) {
        self.awake += (now - std::mem::replace(&mut self.read_at, now)).min(LONGEST_TICK);
    }

    /// Ends a worker's current call. With `next`, another begins.
    pub fn end_call(&mut self, now: Instant, worker: usize, next: bool) {
        self.advance(now);
        let next = next.then_some(self.awake);
        let Some(began) = std::mem::replace(&mut self.calls[worker], next) else {
            return;
        };
        let took = self.awake - began;
        self.usual = (self.usual * 7 + took) / 8;
        if took > SLOW_CALL && self.slow_calls.back().is_none_or(|&last| last <= began) {
            self.slow_calls.push_back(self.awake);
            if self.slow_calls.len() > SLOW_CALLS_KEPT {
                self.slow_calls.pop_front();
            }
        }
    }

    pub fn is_busy(&self) -> bool {
        self.calls.iter().any(Option::is_some)
    }

    pub fn longest_call(&mut self, now: Instant) -> Duration {
        self.advance(now);
        let earliest = self.calls.iter().flatten().min();
        earliest.map_or(Duration::ZERO, |&began| self.awake - began)
    }

    pub fn pace(&mut self, now: Instant) -> Pace {
        let call_time = self.longest_call(now).max(self.usual);
        let recent = |&&ended: &&Duration| self.awake - ended < MEMORY;
        Pace {
            call_time,
            slow_calls: self.slow_calls.iter().filter(recent).count(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_pause_of_the_process_is_not_a_slow_call() {
        let start = Instant::now();
        let mut timing = Timing::new(start);
        timing.end_call(start, 0, true);
        assert_eq!(timing.longest_call(start + 32 * SECOND), SECOND);
        let watched = (33..40).map(|at| timing.longest_call(start + at * SECOND));
        assert_eq!(watched.last(), Some(8 * SECOND));
    }

    #[test]
    fn slow_calls_are_remembered_among_quick_ones_and_then_forgotten() {
        let mut now = Instant::now();
        let mut timing = Timing::new(now);
        let mut wait = |timing: &mut Timing, seconds: u32| {
            for _ in 0..seconds {
                now += SECOND;
                timing.pace(now);
            }
            now
        };
        for _ in 0..3 {
            let began = wait(&mut timing, 1);
            (0..2).for_each(|worker| timing.end_call(began, worker, true));
            let ended = wait(&mut timing, 8);
            (0..100).for_each(|call| timing.end_call(ended, call % 2, call < 98));
        }
        let now = wait(&mut timing, 1);
        assert!(timing.pace(now).call_time < SECOND);
        assert_eq!(timing.pace(now).slow_calls, 3);
        let now = wait(&mut timing, 300);
        assert_eq!(timing.pace(now).slow_calls, 0);
    }
}
