//! What passes for the real thing: a second daemon, older copies of disks, and blocks that
//! are wrong under a right checksum.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{Album, assert_says, filled, fingerprint};
use crate::support::{KIB, MIB, Pool, Ran, eventually, program, run};

/// Mounts the pool a second time, from another network namespace.
fn mount_from_a_container(pool: &Pool, at: &Path, options: &str) -> Ran {
    let mut command = Command::new("unshare");
    command.args(["-n", &program(), "mount", "-o", options]);
    Ran::of(command.args(&pool.disks).arg(at))
}

#[test]
#[ignore = "needs root"]
fn a_second_daemon_in_a_container_is_refused() {
    let (mut pool, mut album) = filled("");
    let (second, done) = (pool.scratch.dir("second"), AtomicBool::new(false));
    pool.sync();
    mount_from_a_container(&pool, &second, "").refused("already mounted");
    let beside_a_writer = std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..).take_while(|_| !done.load(SeqCst)) {
                album.put(&pool, &format!("busy/{}", number % 50), 5 * KIB);
            }
        });
        let ran = mount_from_a_container(&pool, &second, "");
        done.store(true, SeqCst);
        ran
    });
    beside_a_writer.refused("already mounted");
    pool.remount();
    album.check(&pool.mountpoint);
}

#[test]
#[ignore = "needs root"]
fn a_daemon_that_died_in_a_container_is_not_in_the_way() {
    let (mut pool, album) = filled("");
    pool.kill();
    run("umount", &[&"-l", &pool.mountpoint]).ok();
    let second = pool.scratch.dir("second");
    let mut command = Command::new("unshare");
    command.args(["-n", &program(), "mount", "--foreground"]);
    pool.daemon = Some(command.args(&pool.disks).arg(&second).spawn().unwrap());
    eventually("it is mounted", || second.join("first").exists());
    album.check(&second);
}

fn copy_of(disk: &Path) -> PathBuf {
    let copy = disk.with_extension("copy");
    run("cp", &[&"-a", &disk, &copy]).ok();
    copy
}

/// Puts a copy in its disk's place, with no moment at which neither is there.
fn swap(one: &Path, other: &Path) {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE).unwrap();
}

#[test]
fn an_older_copy_that_takes_a_disks_place_is_caught_up() {
    let (mut pool, mut album) = filled("--parity 1");
    pool.sync();
    let copy = copy_of(&pool.disks[0]);
    album.shoot(&pool, "second");
    pool.sync();
    swap(&copy, &pool.disks[0]);
    album.put(&pool, "last", 1);
    pool.wait_until_healthy();
    pool.check_without(&[1], &album);
}

#[test]
fn when_most_disks_have_gone_back_nothing_is_deleted() {
    let (mut pool, album) = filled("--parity 2");
    pool.unmount();
    let copies: Vec<_> = pool.disks[..5].iter().map(|disk| copy_of(disk)).collect();
    pool.mount();
    pool.run("reshape", &[&"--data", &"3"]).ok();
    pool.unmount();
    (copies.iter().zip(&pool.disks)).for_each(|(copy, disk)| swap(copy, disk));

    let before = fingerprint(&pool.disks);
    pool.mount();
    assert_says(&pool.run("status", &[]).exits(1), "mount those alone");
    assert!(fs::write(pool.path("new"), "").is_err());
    pool.unmount();
    assert!(fingerprint(&pool.disks) == before);

    let newer = pool.disks.pop().unwrap();
    pool.mount_with("ro");
    album.check(&pool.mountpoint);
    pool.unmount();
    pool.disks.push(newer);

    let old_blocks = pool.block_files(0);
    pool.mount_with("force_newer");
    fs::write(pool.path("new"), "").unwrap();
    pool.run("scrub", &[]).exits(1);
    pool.unmount();
    assert!(old_blocks.iter().all(|block| block.exists()));
}

#[test]
fn disks_that_go_back_under_a_mounted_pool_are_not_counted_on() {
    let (mut pool, mut album) = filled("--parity 1");
    pool.unmount();
    let copies: Vec<_> = pool.disks[..5].iter().map(|disk| copy_of(disk)).collect();
    pool.mount();
    album.shoot(&pool, "second");
    pool.remount();
    pool.sync();
    pool.paused(|| (copies.iter().zip(&pool.disks)).for_each(|(copy, disk)| swap(copy, disk)));
    eventually("the pool says what has happened", || {
        _ = pool.run("sync", &[]);
        pool.status()["warnings"]
            .to_string()
            .contains("an older state")
    });
    assert_eq!(pool.status()["state"], "damaged");
    assert_eq!(pool.status()["disks"][0]["state"], "behind");
}

/// Changes a data block, but not its checksum. A second call undoes that.
fn forge(pool: &Pool, name: &str, block: usize) {
    let found = pool.ranges_of(name);
    let (path, at) = (
        found[block]["path"].as_str().unwrap(),
        &found[block]["block_offset"],
    );
    pool.sync();
    let mut bytes = fs::read(path).unwrap();
    let target = bytes[at.as_u64().unwrap() as usize..].iter_mut();
    target
        .zip([0xf1, 0x76, 0xec, 0x05, 0x01])
        .for_each(|(byte, with)| *byte ^= with);
    fs::write(path, bytes).unwrap();
}

fn with_a_forged_photo(options: &str) -> (Pool, Album) {
    let (pool, mut album) = (Pool::new(6, options), Album::default());
    album.put(&pool, "photo", 3 * MIB);
    forge(&pool, "photo", 0);
    (pool, album)
}

#[test]
fn a_scrub_finds_the_wrong_block_with_any_parity() {
    for (options, lost) in [("--parity 2", &[0, 1][..]), ("--parity 1", &[1])] {
        let (mut pool, album) = with_a_forged_photo(options);
        assert_says(&pool.run("scrub", &[]).ok(), ": 1 repaired, 0 not repaired");
        album.check(&pool.mountpoint);
        pool.check_without(lost, &album);
    }
}

#[test]
fn a_scrub_that_finds_too_many_wrong_blocks_writes_none() {
    let (mut pool, album) = with_a_forged_photo("--parity 1");
    forge(&pool, "photo", 1);
    let report = pool.run("scrub", &[]).exits(1);
    assert_says(&report, ": 0 repaired, 1 not repaired");
    assert_says(&report, "/photo");
    pool.remount();
    assert_says(&pool.advice(), "list the files to restore");
    // With one of the two put right, the parity still gives the right bytes.
    forge(&pool, "photo", 1);
    pool.check_without(&[0], &album);
}

#[test]
fn a_rebuild_does_not_make_a_wrong_block_look_right() {
    let (pool, _) = with_a_forged_photo("--parity 1");
    pool.sync();
    pool.pull(5);
    pool.wait_for_disk(5, "missing");
    assert_says(&pool.run("scrub", &[]).exits(1), "/photo");
    pool.run("replace", &[&"5", &pool.scratch.dir("new")])
        .exits(1);
    assert_says(&pool.run("scrub", &[]).exits(1), "/photo");
    fs::remove_file(pool.path("photo")).unwrap();
    pool.wait_until_healthy();
}
