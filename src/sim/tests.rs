//! The simulator's tests: seeded schedules, every crash point, and past failures.

use super::machine::SyncOf;
use super::ops::Op::*;
use super::schedule::Step::*;
use super::schedule::{Rig, Schedule, Shape, Step};
use super::search::{assert_all_pass, attempt, seeds, visit_every_crash_point};
use crate::code::CodeKind::*;
use crate::fs::Rename;
use crate::pool::Flush::{Changes, Checkpoint, Seal};

const THREE: Rig = Rig::new(Shape(Rs, 2, 1), 3);
const THREE_ON_FOUR: Rig = Rig::new(Shape(Rs, 2, 1), 4);
const FOUR: Rig = Rig::new(Shape(PmRbt, 2, 2), 4);

/// Two stripes, each with bytes of both files.
const FILLED: [Step; 4] = [
    Do(Append(0, 20_000)),
    Do(Append(1, 25_000)),
    Do(Append(0, 5_000)),
    Commit(Seal),
];

#[test]
fn seeded_faults() {
    assert_all_pass(seeds(200), Schedule::faulty);
}

#[test]
fn seeded_operations_match_the_model() {
    assert_all_pass(seeds(12), Schedule::busy);
}

#[test]
fn a_seed_plays_the_same_way_twice() {
    for schedule in (0..10).map(Schedule::faulty) {
        assert_eq!(attempt(&schedule, None), attempt(&schedule, None));
    }
}

#[test]
fn leaving_out_any_sync_is_noticed() {
    use SyncOf::*;
    for sync in [
        BlockFile,
        BlockDirectory,
        BlocksDirectory,
        Journal,
        Pages,
        State,
    ] {
        let failure = |seed| Some((seed, attempt(&Schedule::faulty(seed), Some(sync)).err()?));
        let (seed, problem) = (0..200)
            .find_map(failure)
            .unwrap_or_else(|| panic!("no schedule needs the sync of {sync:?}"));
        println!("without the sync of {sync:?}, seed {seed} fails {problem}");
        assert!(attempt(&Schedule::faulty(seed), None).is_ok());
    }
}

mod every_crash_point {
    use super::*;

    fn visit(rig: Rig, setup: &[Step], workload: &[Step]) {
        let points = visit_every_crash_point(&Schedule::of(0, rig, setup), workload);
        println!("{points} crash points");
        assert!(points > 0);
    }

    #[test]
    fn of_small_fsyncs() {
        let workload = [
            Do(Append(0, 100)),
            Commit(Changes),
            Do(Write(0, 50, 9000)),
            Commit(Changes),
            Do(Move((0, 0), (0, 1), Rename::Replace)),
            Commit(Changes),
            Commit(Seal),
        ];
        visit(FOUR, &[], &workload);
    }

    #[test]
    fn of_an_overwrite_and_a_checkpoint() {
        let workload = [Do(Write(0, 0, 30_000)), Commit(Checkpoint), SyncPool];
        visit(THREE, &FILLED, &workload);
    }

    #[test]
    fn of_an_unmount_and_a_mount() {
        visit(THREE, &FILLED, &[Do(Unlink((0, 0))), Remount]);
    }

    #[test]
    fn of_the_cleaner() {
        let setup = [&FILLED[..], &[Do(Unlink((0, 1))), Commit(Changes)]].concat();
        visit(THREE, &setup, &[Clean, SyncPool]);
    }

    #[test]
    fn of_a_catch_up() {
        let setup = [&[Unplug(0)], &FILLED[..], &[Commit(Checkpoint)]].concat();
        visit(FOUR, &setup, &[Restore(0), Look, Work(6)]);
    }

    #[test]
    fn of_a_rebuild() {
        let setup = [&FILLED[..], &[Unplug(0)]].concat();
        visit(FOUR, &setup, &[Replace(0), Work(6)]);
    }

    #[test]
    fn of_adding_a_disk() {
        visit(THREE, &FILLED, &[Add, Work(6)]);
    }

    #[test]
    fn of_removing_a_disk() {
        visit(THREE_ON_FOUR, &FILLED, &[Remove(1), Work(6)]);
    }

    #[test]
    fn of_a_reshape() {
        let workload = [Reshape(Shape(Clay, 2, 2)), Work(6)];
        visit(THREE_ON_FOUR, &FILLED, &workload);
    }
}
