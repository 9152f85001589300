//! The simulator's tests: seeded schedules, every crash point, and past failures.

mod schedule;
mod snapshots;
mod tree;

use super::ops::Op::*;
use super::schedule::Crash::*;
use super::schedule::Mishap::{self, *};
use super::schedule::Step::*;
use super::schedule::{Rig, Schedule, Shape, Step};
use super::search::{assert_all_pass, assert_passes, attempt, seeds, visit_every_crash_point};
use crate::code::CodeKind::*;
use crate::fs::{Rename, SetXattr};
use crate::pool::Flush::{Changes, Checkpoint, Seal};
use crate::testing::{Fault, SyncOf};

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
fn two_disks_that_garble_every_read_do_not_keep_a_repair_going() {
    let garble = |disk, after| Suffer(Inject(disk, Fault::FlippedRead, after, u32::MAX));
    let steps = [
        Suffer(Unplug(4)),
        garble(0, 12),
        garble(2, 17),
        Do(Write(0, 20_480, 16_384)),
        Renew,
    ];
    let rig = Rig::new(Shape(PmRbt, 3, 3), 6);
    assert_passes(&Schedule::of(39_849, rig, &steps));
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
        let setup = [&[Suffer(Unplug(0))], &FILLED[..], &[Commit(Checkpoint)]].concat();
        visit(FOUR, &setup, &[Suffer(Restore(0)), Look, Work(6)]);
    }

    #[test]
    fn of_a_rebuild() {
        let setup = [&FILLED[..], &[Suffer(Unplug(0))]].concat();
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
    fn of_a_checkpoint_in_place() {
        let setup = [
            Crowd(200),
            Commit(Checkpoint),
            Thin(3),
            Commit(Changes),
            Suffer(Squeeze(340)),
        ];
        visit(THREE, &setup, &[Commit(Checkpoint)]);
    }

    #[test]
    fn of_a_reshape() {
        let workload = [Reshape(Shape(Clay, 2, 2)), Work(6)];
        visit(THREE_ON_FOUR, &FILLED, &workload);
    }
}

/// Rare orders of events that once went wrong, each as short as it can be.
mod past_failures {
    use super::*;

    /// Plays `steps` on three disks that hold two stripes.
    fn play(seed: u64, steps: &[Step], downtimes: &[&[Mishap]]) {
        assert_passes(&Schedule {
            downtimes: downtimes.iter().map(|it| it.to_vec()).collect(),
            ..Schedule::of(seed, THREE, &[&FILLED, steps, &[Heal]].concat())
        });
    }

    fn play_reckless(steps: &[&[Step]]) {
        assert_passes(&Schedule {
            reckless: true,
            ..Schedule::of(0, THREE, &steps.concat())
        });
    }

    const TORN_CHECKPOINT: [Step; 3] = [
        Do(Append(0, 100)),
        Suffer(CrashInCheckpoint(PowerCut)),
        Commit(Checkpoint),
    ];

    #[test]
    fn recovery_spares_the_pages_of_a_state_that_may_yet_win() {
        for calls in 20..45 {
            let without = [Unplug(0), CrashInCheckpoint(PowerCut)];
            let with = [RestoreAll, CrashAfter(calls, Kill)];
            play(
                calls.into(),
                &TORN_CHECKPOINT,
                &[&without, &with, &[Unplug(0)]],
            );
        }
    }

    #[test]
    fn the_first_state_to_land_has_its_pages_on_other_disks() {
        (0..30).for_each(|seed| play(seed, &TORN_CHECKPOINT, &[&[Rot(0, 3)]]));
    }

    #[test]
    fn a_lost_label_write_is_not_taken_for_a_rival() {
        let lost = [Inject(0, Fault::LostWrite, 0, 1)];
        let steps = [CrashNow(Kill), Do(Append(0, 100)), Commit(Changes)];
        play(0, &steps, &[&[CrashAfter(2, Kill)], &lost]);
    }

    #[test]
    fn unlinks_of_a_killed_daemon_are_made_durable() {
        let steps = [
            Do(Unlink((0, 0))),
            Do(Unlink((0, 1))),
            Commit(Changes),
            Suffer(CrashAfter(2, Kill)),
            SyncPool,
            Work(8),
            Remount,
        ];
        (0..12).for_each(|seed| play(seed, &steps, &[&[]]));
    }

    #[test]
    fn a_scrub_restores_a_deleted_empty_journal() {
        let rig = Rig::new(Shape(Rs, 1, 2), 3);
        let steps = [
            Commit(Checkpoint),
            Suffer(Delete(0, "journal")),
            Heal,
            Do(Unlink((0, 0))),
            Probe,
        ];
        for seed in 0..30 {
            assert_passes(&Schedule::of(seed, rig, &steps));
        }
    }

    #[test]
    fn a_disk_too_full_to_rejoin_is_swept() {
        let rig = Rig {
            disk_kib: 1140,
            ..THREE
        };
        let mut steps = vec![Do(Append(1, 70_000)); 10];
        steps.extend([SyncPool, Suffer(Unplug(0)), Do(Unlink((0, 1))), SyncPool]);
        steps.extend((0..10).map(|name| Do(PutXattr(0, name, 30_000, SetXattr::Any))));
        steps.extend([Commit(Checkpoint), Heal]);
        assert_passes(&Schedule::of(0, rig, &steps));
    }

    #[test]
    fn a_replaced_disk_hands_over_a_block_that_may_save_a_stripe() {
        let owed = [Suffer(Restore(0)), Look];
        let stuck = [Replace(1), Suffer(Unplug(2)), Look, Work(20), Heal];
        play_reckless(&[&[Suffer(Unplug(0))], &FILLED, &owed, &stuck]);
    }

    #[test]
    fn a_replaced_disk_is_kept_while_another_is_only_owed_its_block() {
        let owed = [Suffer(Restore(0)), Look];
        let stuck = [Replace(1), Suffer(Unplug(1)), Look, Work(20), Heal];
        play_reckless(&[&[Suffer(Unplug(0))], &FILLED, &owed, &stuck]);
    }

    #[test]
    fn a_block_that_is_moved_as_the_pool_turns_read_only_does_not_leak() {
        let steps = [
            Do(Append(0, 55090)),
            Suffer(Inject(250, Fault::Full, 0, 20)),
            Add,
            Suffer(Inject(190, Fault::SyncError, 1, 1)),
            Suffer(Unplug(132)),
            Do(Write(0, 14059, 44)),
            Renew,
        ];
        assert_passes(&Schedule {
            reckless: true,
            ..Schedule::of(53342, THREE, &steps)
        });
    }

    #[test]
    fn lost_disks_are_not_reported_as_full_ones() {
        let gone = [0, 1, 2].map(|disk| Suffer(Unplug(disk)));
        play_reckless(&[&[SyncPool], &gone, &[Do(Append(0, 70_000)), Heal]]);
    }

    #[test]
    fn a_stripe_that_lacks_only_leaving_disks_is_healed_by_their_return() {
        let start = [
            Do(Make((0, 0), crate::sim::ops::Kind::Regular)),
            Do(Write(0, 2509, 3004)),
            Replace(231),
            Add,
            Replace(105),
        ];
        let end = [
            Suffer(Unplug(211)),
            Add,
            Remove(160),
            Suffer(Unplug(119)),
            Renew,
        ];
        play_reckless(&[&start, &end]);
    }

    #[test]
    fn a_disk_that_vanishes_while_garbage_is_unlinked_is_swept() {
        for calls in 0..24 {
            play(
                calls.into(),
                &[
                    Do(Unlink((0, 0))),
                    Suffer(Inject(1, Fault::Vanish, calls, 1)),
                    Renew,
                ],
                &[],
            );
        }
    }

    #[test]
    fn a_lone_checkpoint_whose_pages_rot_does_not_win() {
        for seed in 0..40 {
            let without = [Unplug(0), CrashInCheckpoint(PowerCut)];
            play(
                seed,
                &TORN_CHECKPOINT,
                &[&without, &[RestoreAll, Rot(0, 40)]],
            );
        }
    }
}
