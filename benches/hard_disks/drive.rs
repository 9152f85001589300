//! What a 7200 rpm drive does next, and how long that takes. It keeps no clock and no bytes.
//!
//! There is one arm, and no zones, cache or shingling. The arm sweeps upwards. It waits for a gap
//! to pass under it if that is quicker than a seek, so under 1.44 MB a gap costs as much as data.

use std::collections::VecDeque;
use std::ops::{Range, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

const BYTES_PER_SECOND: f64 = 180e6;
const SEEK: Duration = Duration::from_millis(8);
const FLUSH: Duration = Duration::from_millis(4);
/// The drive chooses among so many of the oldest commands.
const QUEUE_DEPTH: usize = 32;
/// The oldest command lets no more than these go first.
const MOST_OVERTAKERS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Read(Range<u64>),
    Write(Range<u64>),
    /// No command passes it.
    Flush,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub busy: Duration,
    pub seeks: u64,
    pub read_bytes: u64,
}

/// Each command comes with a `T`, which is given back when its turn comes.
pub struct Drive<T> {
    queue: VecDeque<(Command, T)>,
    overtakers: usize,
    head: u64,
    has_unflushed_writes: bool,
    counters: Counters,
}

impl Sub for Counters {
    type Output = Counters;

    fn sub(self, earlier: Counters) -> Counters {
        Counters {
            busy: self.busy - earlier.busy,
            seeks: self.seeks - earlier.seeks,
            read_bytes: self.read_bytes - earlier.read_bytes,
        }
    }
}

fn passing(bytes: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)
}

impl<T> Drive<T> {
    pub fn new() -> Drive<T> {
        Drive {
            queue: VecDeque::new(),
            overtakers: 0,
            head: 0,
            has_unflushed_writes: false,
            counters: Counters::default(),
        }
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub fn push(&mut self, command: Command, tag: T) {
        self.queue.push_back((command, tag));
    }

    /// The place in the queue of the nearest command ahead of the arm, or else of the lowest.
    fn nearest(&self) -> usize {
        let starts = (self.queue.iter().take(QUEUE_DEPTH)).map_while(|(it, _)| match it {
            Command::Read(range) | Command::Write(range) => Some(range.start),
            Command::Flush => None,
        });
        let best = (starts.enumerate()).min_by_key(|&(_, start)| (start < self.head, start));
        best.map_or(0, |(place, _)| place)
    }

    fn transfer(&mut self, range: &Range<u64>) -> Duration {
        let gap = range.start.checked_sub(self.head).map(passing);
        let waited = gap.filter(|&gap| gap < SEEK);
        self.counters.seeks += u64::from(waited.is_none());
        self.head = range.end;
        waited.unwrap_or(SEEK) + passing(range.end - range.start)
    }

    /// Carries out the next command. Returns its tag, and the time that it takes.
    pub fn serve(&mut self) -> Option<(T, Duration)> {
        let place = match self.overtakers < MOST_OVERTAKERS {
            true => self.nearest(),
            false => 0,
        };
        let (command, tag) = self.queue.remove(place)?;
        self.overtakers = if place == 0 { 0 } else { self.overtakers + 1 };
        let time = match &command {
            Command::Read(range) => {
                self.counters.read_bytes += range.end - range.start;
                self.transfer(range)
            }
            Command::Write(range) => {
                self.has_unflushed_writes = true;
                self.transfer(range)
            }
            Command::Flush => FLUSH * std::mem::take(&mut self.has_unflushed_writes).into(),
        };
        self.counters.busy += time;
        Some((tag, time))
    }
}
