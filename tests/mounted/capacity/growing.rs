//! `add`, `remove` and `reshape` where room is short, and what they refuse.

use std::fs;

use super::files::Files;
use super::{assert_within_5_percent, audit, available, command, shapes};
use crate::support::{LoopDevice, MIB, Pool, Ran, eventually};

const M: u64 = MIB as u64;

fn filled(sizes: &[u64], options: &str, percent: u64) -> (Pool, Files) {
    let pool = Pool::on_loop_disks(sizes, options);
    let mut files = Files::new(&pool, MIB);
    files.write(available(&pool.mountpoint) * percent / 100);
    pool.sync();
    (pool, files)
}

/// Asserts a refusal that gives `figures` sizes, and that no block has moved.
#[track_caller]
fn assert_refused(pool: &Pool, attempt: impl FnOnce() -> Ran, cause: &str, figures: usize) {
    let standing = || {
        let blocks: Vec<_> = (0..pool.disks.len())
            .map(|disk| pool.block_files(disk))
            .collect();
        let status = pool.status();
        (
            blocks,
            shapes(pool),
            status["disks"].as_array().unwrap().len(),
            status["jobs"].clone(),
        )
    };
    let (before, ran) = (standing(), attempt());
    assert_eq!(ran.err.matches("iB").count(), figures, "{}", ran.err);
    ran.refused(cause);
    assert_eq!(standing(), before);
}

#[test]
fn changes_that_need_more_disks_or_less_parity_are_refused() {
    let pool = Pool::new(5, "--parity 2");
    Files::new(&pool, MIB).write(4 * M);
    pool.sync();
    for (line, cause) in [
        ("remove 1", "need 5 disks, and 4 would be left"),
        ("remove 9", "no slot 9"),
        ("reshape --data 4", "4+2 needs 6 disks, and the pool has 5"),
        ("reshape --parity 1", "--force"),
        ("reshape", "say what to change"),
    ] {
        assert_refused(&pool, || command(&pool, line), cause, 0);
    }
    let again = || pool.run("add", &[&pool.disks[2]]);
    assert_refused(&pool, again, "already", 0);

    let (three, two) = (Pool::new(3, ""), Pool::new(2, ""));
    assert_refused(
        &three,
        || command(&three, "remove 0"),
        "reshape --data 1 --parity 1",
        0,
    );
    assert_refused(&two, || command(&two, "remove 0"), "at least 2 disks", 0);
}

#[test]
#[ignore = "needs root"]
fn changes_that_would_not_fit_are_refused_with_the_figures() {
    let (pool, _) = filled(&[32; 5], "--data 3 --parity 1", 90);
    assert_refused(
        &pool,
        || command(&pool, "remove 4"),
        "has room elsewhere",
        2,
    );
    let reshape = || command(&pool, "reshape --data 3 --parity 2");
    assert_refused(&pool, reshape, "it would have room for", 2);
    let tiny = pool.scratch.loop_disk("tiny", 2);
    assert_refused(&pool, || pool.run("add", &[&tiny]), "too little", 1);
    assert_eq!(fs::read_dir(tiny).unwrap().count(), 1, "only lost+found");
}

#[test]
#[ignore = "needs root"]
fn one_disk_added_to_a_full_pool_yields_space() {
    let (mut pool, mut files) = filled(&[64; 3], "", 0);
    let before = files.fill_up();
    pool.disks.push(pool.scratch.loop_disk("new", 64));
    let said = pool.run("add", &[&pool.disks[3]]).ok();
    assert!(
        said.contains("regenfs reshape --data 3 --parity 1"),
        "{said}"
    );
    let predicted = available(&pool.mountpoint);
    assert!(predicted > before / 3 * 9 / 10, "{said}");
    assert_within_5_percent(predicted, files.fill_up());

    // Full again, and it still takes the advice.
    command(&pool, "reshape --data 3 --parity 1").ok();
    assert!(files.fill_up() > before / 6 * 9 / 10);
    files.check_without(&mut pool, 1);
    audit(&pool);
}

#[test]
#[ignore = "needs root"]
fn a_disk_is_removed_alive_or_dead_if_the_rest_can_hold_the_data() {
    for dead in [false, true] {
        // Its stripes lack only disks that cannot take it all, so others must make room.
        let (mut pool, files) = filled(&[32; 6], "--data 2 --parity 1", 81);
        let old = pool.disks.remove(0);
        if dead {
            LoopDevice::under(&old).unmount();
        }
        let said = pool.run("remove", &[&old]).ok();
        assert!(
            said.contains(if dead { "to rebuild" } else { "Copied" }),
            "{said}"
        );
        assert_eq!(fs::read_dir(old).unwrap().count(), usize::from(!dead));
        assert_eq!(pool.status()["state"], "healthy");
        files.check_without(&mut pool, 1);
        audit(&pool);
    }
}

#[test]
#[ignore = "needs root"]
fn a_pool_that_is_90_percent_full_is_reshaped() {
    for (sizes, from, to, losses) in [
        (
            &[32; 6][..],
            "--data 2 --parity 1",
            "--data 4 --parity 2 --code clay",
            2,
        ),
        (
            &[64, 64, 32, 32, 32, 32],
            "--data 2 --parity 2",
            "--data 3 --parity 2",
            2,
        ),
        (
            &[96, 48, 48, 32, 32, 32],
            "--data 1 --parity 2",
            "--data 2 --parity 3",
            3,
        ),
    ] {
        let (mut pool, files) = filled(sizes, from, 90);
        command(&pool, &format!("reshape {to}")).ok();
        assert_eq!(shapes(&pool).len(), 1);
        files.check_without(&mut pool, losses);
        audit(&pool);
    }
}

#[test]
#[ignore = "needs root"]
fn writers_leave_a_reshape_the_room_that_it_needs() {
    let (mut pool, mut files) = filled(&[64; 4], "--parity 1", 55);
    command(&pool, "reshape --parity 2 --no-wait").ok();
    files.fill_up();
    eventually("the reshape has ended", || shapes(&pool).len() == 1);
    files.check_without(&mut pool, 2);
}

#[test]
fn a_dead_disk_is_retired_by_narrowing_the_stripes() {
    let mut pool = Pool::new(5, "--parity 2");
    let mut files = Files::new(&pool, MIB);
    files.write(8 * M);
    pool.sync();
    pool.pull(1);
    pool.disks.remove(1);
    pool.sync();
    files.write(2 * M);
    for line in ["reshape --data 2", "remove 1"] {
        command(&pool, line).ok();
    }
    assert_eq!(pool.status()["state"], "healthy");
    files.check_without(&mut pool, 2);
    audit(&pool);
}

#[test]
fn a_reshape_waits_rather_than_weaken_a_stripe() {
    let mut pool = Pool::new(6, "--parity 2 --code rs");
    let mut files = Files::new(&pool, MIB);
    files.write(8 * M);
    pool.sync();
    pool.pull(0);
    let before = pool.block_files(1);
    let said = command(&pool, "reshape --code clay").exits(1);
    assert!(said.contains("Not finished"), "{said}");
    assert_eq!(shapes(&pool), ["clay 4+2", "rs 4+2"]);

    // Going back leaves nothing to do.
    command(&pool, "reshape --code rs --no-wait").ok();
    assert_eq!(pool.status()["jobs"], serde_json::json!([]));
    assert_eq!(pool.block_files(1), before);

    command(&pool, "reshape --code clay --no-wait").ok();
    pool.plug(0);
    eventually("the reshape has ended", || shapes(&pool) == ["clay 4+2"]);
    pool.wait_until_healthy();
    files.check_without(&mut pool, 2);
}

#[test]
fn a_pool_tolerates_what_its_weakest_stripe_does() {
    let mut pool = Pool::new(6, "--data 2 --parity 1 --code rs");
    let mut files = Files::new(&pool, MIB);
    files.write(8 * M);
    // Jobs pause for a moment after this, but the test holds wherever the kill falls.
    pool.sync();
    command(&pool, "reshape --parity 3 --no-wait").ok();
    pool.kill();
    pool.mount_with("ro");
    let (found, status) = (shapes(&pool), pool.status());
    assert_eq!(found[0], "pm-rbt 3+3");
    assert_eq!(status["tolerates"], if found.len() == 2 { 1 } else { 3 });
    pool.remount();
    eventually("the reshape has ended", || shapes(&pool).len() == 1);
    files.check_without(&mut pool, 3);
}
