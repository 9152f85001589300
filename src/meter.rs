//! Counting requests, their bytes and the time that they take.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use serde::{Deserialize, Serialize};

/// The upper bounds of the buckets, in seconds. One more takes the rest.
pub const BOUNDS: [f64; 9] = [0.0001, 0.0005, 0.002, 0.01, 0.05, 0.2, 1.0, 5.0, 30.0];

#[derive(Default)]
pub struct Meter {
    bytes: AtomicU64,
    micros: AtomicU64,
    buckets: [AtomicU64; BOUNDS.len() + 1],
}

/// One for each kind of request.
#[derive(Default)]
pub struct Meters {
    pub read: Meter,
    pub write: Meter,
    pub sync: Meter,
}

/// What a meter shows. The field names are those of `status --json`, and so are fixed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub requests: u64,
    pub bytes: u64,
    pub seconds: f64,
    /// The requests that took no longer than each of the [`BOUNDS`].
    pub within: [u64; BOUNDS.len()],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Traffic {
    pub read: Tally,
    pub write: Tally,
    pub sync: Tally,
}

impl Meter {
    /// Counts a request that ends now.
    pub fn count(&self, began: Instant, bytes: usize) {
        let took = began.elapsed();
        let bucket = BOUNDS.partition_point(|&bound| bound < took.as_secs_f64());
        self.buckets[bucket].fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
        (self.micros).fetch_add((took.as_nanos() as u64 + 500) / 1000, Relaxed);
    }

    fn tally(&self) -> Tally {
        let mut requests = 0;
        let within = std::array::from_fn(|bucket| {
            requests += self.buckets[bucket].load(Relaxed);
            requests
        });
        Tally {
            requests: requests + self.buckets[BOUNDS.len()].load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            seconds: self.micros.load(Relaxed) as f64 / 1e6,
            within,
        }
    }
}

impl Meters {
    pub fn traffic(&self) -> Traffic {
        Traffic {
            read: self.read.tally(),
            write: self.write.tally(),
            sync: self.sync.tally(),
        }
    }
}

impl Traffic {
    pub fn by_name(&self) -> [(&'static str, Tally); 3] {
        [
            ("read", self.read),
            ("write", self.write),
            ("sync", self.sync),
        ]
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_request_counts_in_every_bucket_that_holds_it() {
        let meter = Meter::default();
        for seconds in [6, 7, 40] {
            meter.count(Instant::now() - Duration::from_secs(seconds), 10);
        }
        let tally = meter.tally();
        assert_eq!((tally.requests, tally.bytes), (3, 30));
        assert_eq!(tally.within, [0, 0, 0, 0, 0, 0, 0, 0, 2]);
        assert!(tally.seconds >= 53.0);
    }
}
