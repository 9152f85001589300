//! The figures of the model that the hard disk benchmark rests on.

#[path = "../benches/hard_disks/drive.rs"]
mod drive;

use drive::Command::{self, Flush, Read, Write};
use drive::Drive;

/// What passes under the arm in a millisecond.
const MS: u64 = 180_000;

/// The order in which the commands are served, each with its milliseconds, and the seeks.
fn served(commands: impl IntoIterator<Item = Command>) -> (Vec<(usize, u128)>, u64) {
    let mut drive = Drive::new();
    for (number, command) in commands.into_iter().enumerate() {
        drive.push(command, number);
    }
    let times = Vec::from_iter(std::iter::from_fn(|| drive.serve()));
    let counters = drive.counters();
    assert_eq!(counters.busy, times.iter().map(|(_, time)| time).sum());
    let rounded = times
        .iter()
        .map(|(number, time)| (*number, time.as_millis()));
    (rounded.collect(), counters.seeks)
}

#[test]
fn a_gap_costs_as_much_as_data_until_a_seek_is_quicker() {
    let reads = [0..2 * MS, 9 * MS..10 * MS, 99 * MS..100 * MS].map(Read);
    assert_eq!(served(reads), (vec![(0, 2), (1, 7 + 1), (2, 8 + 1)], 1));
}

#[test]
fn nothing_passes_a_flush_which_costs_only_after_a_write() {
    let commands = [Write(MS..2 * MS), Flush, Flush, Read(0..MS), Flush];
    let expected = vec![(0, 2), (1, 4), (2, 0), (3, 8 + 1), (4, 0)];
    assert_eq!(served(commands), (expected, 1));
}

#[test]
fn the_nearest_goes_first_but_the_oldest_does_not_starve() {
    let near = (0..100).map(|at| Read(at * MS..(at + 1) * MS));
    let (order, _) = served([Read(999 * MS..1000 * MS)].into_iter().chain(near));
    assert_eq!(order.iter().position(|&(number, _)| number == 0), Some(64));
}
