//! Healing, a return and a change of the block size, cut off at each call that changes a disk.

use super::*;

const GONE: [Step; 1] = [Suffer(Unplug(0))];
const BACK: [Step; 3] = [Suffer(RestoreAll), Neglect(0), Work(8)];

fn visit(rig: Rig, setup: &[&[Step]], workload: &[Step]) {
    let filled = [
        Do(Append(0, 70_000)),
        Do(Append(1, 25_000)),
        Commit(Flush::Seal),
    ];
    let setup = Schedule::of(0, rig, &[&filled[..], &setup.concat()].concat());
    let points = visit_every_crash_point(&setup, workload);
    assert!(points > 20, "only {points} crash points");
}

#[test]
fn of_healing_onto_the_survivors() {
    visit(THREE_ON_FOUR, &[&GONE], &[Neglect(31), Work(8)]);
}

#[test]
fn of_healing_onto_a_spare() {
    visit(THREE, &[&[AddSpare], &GONE], &[Neglect(31), Work(8)]);
}

#[test]
fn of_a_return_during_healing() {
    visit(THREE_ON_FOUR, &[&GONE, &[Neglect(31)]], &BACK);
}

#[test]
fn of_a_return_after_healing() {
    visit(
        THREE,
        &[&[AddSpare], &GONE, &[Neglect(31), Work(30)]],
        &BACK,
    );
}

#[test]
fn of_a_change_of_the_block_size() {
    visit(THREE, &[], &[ResizeBlocks(256), Work(6)]);
}
