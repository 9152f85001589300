//! Blocks that have been given a disk and are being written.
//!
//! Several stripes are written at once. By measured space alone they would all
//! take the same disks, and the room left on the others could not be used.

use std::collections::BTreeMap;

use crate::ids::MemberId;

#[derive(Default)]
pub struct InFlight {
    bound: BTreeMap<MemberId, Bound>,
    started: u64,
}

/// What is bound for one disk.
#[derive(Default)]
struct Bound {
    bytes: i64,
    /// The disk's rank once they have all arrived.
    expected: i64,
}

impl InFlight {
    /// A disk's rank once its blocks have arrived. The `measured` one may count
    /// any part of them already. Beyond that doubt, the measurement is believed.
    pub fn rank(&self, member: MemberId, measured: i64) -> i64 {
        self.bound.get(&member).map_or(measured, |bound| {
            bound.expected.clamp(measured - bound.bytes, measured)
        })
    }

    /// The blocks that have been given a disk in this mount.
    pub fn started(&self) -> u64 {
        self.started
    }

    /// Notes a block for a disk whose [`rank`](Self::rank) is `rank`.
    pub fn start(&mut self, member: MemberId, rank: i64, bytes: u32) {
        self.started += 1;
        let bound = self.bound.entry(member).or_default();
        bound.bytes += i64::from(bytes);
        bound.expected = rank - i64::from(bytes);
    }

    /// Notes that a write has ended, well or not, and its disk has been measured.
    pub fn end(&mut self, member: MemberId, bytes: u32) {
        self.bound
            .entry(member)
            .and_modify(|bound| bound.bytes -= i64::from(bytes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISK: MemberId = 0;

    /// Two blocks of 10 bytes for a disk that had 100.
    fn two_blocks() -> InFlight {
        let mut in_flight = InFlight::default();
        for _ in 0..2 {
            in_flight.start(DISK, in_flight.rank(DISK, 100), 10);
        }
        in_flight
    }

    #[test]
    fn a_block_counts_once_whether_or_not_it_has_been_measured() {
        let mut in_flight = two_blocks();
        assert_eq!([100, 90, 80].map(|it| in_flight.rank(DISK, it)), [80; 3]);
        in_flight.end(DISK, 10);
        assert_eq!([90, 80].map(|it| in_flight.rank(DISK, it)), [80; 2]);
        assert_eq!(in_flight.rank(DISK + 1, 100), 100);
    }

    #[test]
    fn room_that_comes_or_goes_meanwhile_is_seen() {
        let mut in_flight = two_blocks();
        assert_eq!([500, 30].map(|it| in_flight.rank(DISK, it)), [480, 30]);
        // Both writes fail.
        (0..2).for_each(|_| in_flight.end(DISK, 10));
        assert_eq!(in_flight.rank(DISK, 100), 100);
    }
}
