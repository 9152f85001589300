//! Healing without a person, and spares, as a user meets them.

use std::fs;
use std::path::PathBuf;

use crate::support::{MIB, Pool, eventually, noise, regenfs};

const LEN: usize = 6 * MIB;

/// A 2+1 pool that heals after a second.
fn impatient(disks: usize) -> Pool {
    let pool = Pool::new(disks, "--data 2 --parity 1 --block-size 128K");
    fs::write(pool.path("file"), noise(1, LEN)).unwrap();
    pool.run("set", &[&"heal-after=1s"]).ok();
    pool.sync();
    pool
}

#[track_caller]
fn wait_for(pool: &Pool, disks: usize, awaited: usize) {
    eventually("the pool is healthy on those disks", || {
        let status = pool.status();
        let count = |field: &str| status[field].as_array().unwrap().len();
        status["state"] == "healthy"
            && ["disks", "awaited", "jobs"].map(count) == [disks, awaited, 0]
    });
}

fn check_without(pool: &mut Pool, disk: usize) {
    pool.unmount();
    pool.pull(disk);
    pool.mount_with("ro");
    assert!(fs::read(pool.path("file")).unwrap() == noise(1, LEN));
    pool.unmount();
    pool.plug(disk);
    pool.mount();
}

fn add_spare(pool: &Pool) -> PathBuf {
    let spare = pool.scratch.dir("spare");
    let printed = pool.run("add", &[&"--spare", &spare]).ok();
    assert!(
        printed.contains("gone for 1s") && printed.contains("/spare /"),
        "{printed}"
    );
    spare
}

#[test]
fn a_pool_heals_onto_the_survivors_and_takes_the_disk_back() {
    let mut pool = impatient(4);
    pool.pull(1);
    wait_for(&pool, 3, 1);
    assert!(
        pool.run("status", &[])
            .ok()
            .contains("disk1 was retired from slot 1")
    );
    assert!(
        pool.log()
            .contains("slot 1 is being rebuilt onto the other disks")
    );
    check_without(&mut pool, 0);
    pool.plug(1);
    wait_for(&pool, 4, 0);
    assert!(pool.log().contains("is taken back as slot 1"));
    assert!(pool.status()["disks"][1]["used_bytes"].as_u64().unwrap() > MIB as u64);
    check_without(&mut pool, 2);
    assert!(pool.run("scrub", &[]).ok().contains(": 0 repaired, 0 not"));
}

#[test]
fn a_spare_is_found_after_a_remount_and_takes_over() {
    let mut pool = impatient(3);
    pool.pull(0);
    assert!(
        pool.run("status", &[])
            .exits(1)
            .contains("there is no spare")
    );
    pool.plug(0);
    wait_for(&pool, 3, 0);
    let spare = add_spare(&pool);
    // The mount is not given it.
    pool.remount();
    assert!(pool.status()["spares"][0]["free_bytes"].is_u64());
    pool.disks.push(spare.clone());
    pool.remount();
    assert!(!pool.run("status", &[]).ok().contains("left alone"));
    assert_eq!(pool.root_of(3).read_dir().unwrap().count(), 0);
    let others = ["a", "b"].map(|name| pool.scratch.dir(name));
    regenfs(&[&"create", &spare, &others[0], &others[1]]).refused("already belongs to a pool");

    pool.pull(0);
    wait_for(&pool, 3, 1);
    let status = pool.status();
    assert_eq!(status["disks"][0]["path"], spare.to_str().unwrap());
    assert_eq!(status["spares"].as_array().unwrap().len(), 0);
    check_without(&mut pool, 1);

    // It turns up where the mount does not look.
    let moved = pool.disks[0].with_extension("away");
    pool.run("add", &[&moved]).ok();
    wait_for(&pool, 4, 0);
}

#[test]
fn a_spare_can_be_removed_or_put_to_use() {
    let pool = impatient(3);
    let spare = add_spare(&pool);
    pool.run("add", &[&"--spare", &pool.disks[0]])
        .refused("a disk of this pool already");
    pool.run("remove", &[&spare]).ok();
    assert_eq!(spare.read_dir().unwrap().count(), 0);
    for _ in 0..2 {
        pool.run("add", &[&"--spare", &spare]).ok();
    }
    assert_eq!(pool.status()["spares"].as_array().unwrap().len(), 1);
    pool.run("replace", &[&"1", &spare]).ok();
    assert_eq!(pool.status()["spares"].as_array().unwrap().len(), 0);
    wait_for(&pool, 3, 0);
}

#[test]
fn a_healed_disk_can_still_be_replaced_or_removed_and_then_stays_out() {
    let mut pool = impatient(4);
    pool.pull(1);
    wait_for(&pool, 3, 1);
    assert!(pool.advice().contains("regenfs replace"));
    let new = pool.scratch.dir("new");
    pool.run("replace", &[&"1", &new]).ok();
    wait_for(&pool, 4, 0);
    assert_eq!(pool.status()["disks"][1]["path"], new.to_str().unwrap());
    pool.disks.push(new);

    pool.pull(2);
    wait_for(&pool, 3, 1);
    pool.run("remove", &[&pool.disks[2]]).ok();
    pool.plug(1);
    pool.plug(2);
    pool.remount();
    wait_for(&pool, 3, 0);
    assert_eq!(
        pool.run("status", &[])
            .ok()
            .matches("no longer part of the pool")
            .count(),
        2
    );
    assert!(pool.log().contains("no longer part of the pool"));
}

#[test]
fn a_disk_that_the_mount_was_not_given_is_not_retired_while_it_is_there() {
    let mut pool = impatient(4);
    pool.unmount();
    let unlisted = pool.disks.pop().unwrap();
    pool.mount();
    std::thread::sleep(std::time::Duration::from_secs(3));
    let blocked = pool.status()["healing"][0]["blocked"].to_string();
    assert!(blocked.contains("the mount was not given it"), "{blocked}");
    assert!(pool.advice().contains("regenfs add"));
    pool.run("add", &[&unlisted]).ok();
    wait_for(&pool, 4, 0);
    assert!(!pool.log().contains("gone too long"));
}

#[test]
fn the_bare_mount_point_of_a_disk_that_stands_by_is_not_adopted() {
    let pool = impatient(4);
    pool.pull(1);
    wait_for(&pool, 3, 1);
    let spare = add_spare(&pool);
    fs::rename(&spare, spare.with_extension("away")).unwrap();
    for dir in [&pool.disks[1], &spare] {
        fs::create_dir_all(dir).unwrap();
        pool.run("add", &[dir]).refused("regenfs remove");
        pool.run("add", &[&"--spare", dir])
            .refused("regenfs remove");
    }
    pool.run("replace", &[&pool.disks[1], &pool.disks[1]]).ok();
    wait_for(&pool, 4, 0);
}

#[test]
fn an_awaited_disk_has_a_name_of_its_own_once_a_member_has_its_path() {
    let mut pool = impatient(4);
    pool.pull(1);
    wait_for(&pool, 3, 1);
    pool.unmount();
    fs::rename(pool.disks.pop().unwrap(), &pool.disks[1]).unwrap();
    pool.mount();
    let alias = pool.status()["awaited"][0]["alias"]
        .as_str()
        .unwrap()
        .to_owned();
    wait_for(&pool, 3, 1);
    assert!(pool.advice().matches(&alias).count() >= 2);
    pool.run("remove", &[&alias]).ok();
    wait_for(&pool, 3, 0);
}

#[test]
fn a_disk_that_is_back_at_the_mount_is_not_called_a_former_member() {
    let mut pool = impatient(4);
    pool.pull(1);
    wait_for(&pool, 3, 1);
    pool.unmount();
    pool.plug(1);
    pool.mount();
    wait_for(&pool, 4, 0);
    assert!(!pool.log().contains("no longer part of the pool"));
}
