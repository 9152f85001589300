//! `status` is never more hopeful than the truth, and what it advises works.

use std::fs;
use std::path::PathBuf;

use super::{Album, assert_says, filled, flip};
use crate::support::faulty::FaultyDisk;
use crate::support::{LoopDevice, Pool, Scratch, eventually, run};

fn on_loop_disks() -> (Pool, Album) {
    let (pool, mut album) = (
        Pool::on_loop_disks(&[32; 3], "--parity 1"),
        Album::default(),
    );
    album.shoot(&pool, "first");
    pool.sync();
    (pool, album)
}

fn check_without_the_first(mut pool: Pool, album: &Album) {
    pool.unmount();
    pool.disks.remove(0);
    pool.mount_with("ro");
    album.check(&pool.mountpoint);
}

#[test]
#[ignore = "needs root"]
fn a_filesystem_that_shuts_down_under_an_idle_pool_is_called_failed() {
    let (pool, album) = on_loop_disks();
    let device = LoopDevice::under(&pool.disks[1]);
    device.cut_power();
    // This is what runs the alert command, and nothing has asked for a status.
    eventually("the daemon tells", || {
        pool.log().contains("Slot 1 has failed")
    });
    assert_eq!(pool.column("state"), ["ok", "failed", "ok"]);
    assert_says(&pool.advice(), "remount");
    device.unmount();
    pool.wait_for_disk(1, "missing");
    Scratch::mount_image(&pool.disks[1]);
    pool.wait_until_healthy();
    check_without_the_first(pool, &album);
}

#[test]
#[ignore = "needs root"]
fn when_all_disks_die_and_return_the_pool_goes_on() {
    let (pool, mut album) = on_loop_disks();
    let devices: Vec<_> = pool
        .disks
        .iter()
        .map(|disk| LoopDevice::under(disk))
        .collect();
    devices.iter().for_each(LoopDevice::cut_power);
    eventually("all have failed", || pool.column("state") == ["failed"; 3]);
    let status = pool.status();
    assert!(status["state"] == "damaged" && status["tolerates"] == 0);
    assert_says(&pool.advice(), "do not unmount");
    devices.into_iter().for_each(LoopDevice::unmount);
    pool.disks
        .iter()
        .for_each(|disk| Scratch::mount_image(disk));
    pool.wait_until_healthy();
    album.shoot(&pool, "second");
    check_without_the_first(pool, &album);
}

#[test]
fn with_one_disk_too_many_gone_the_advice_is_to_bring_one_back() {
    let (pool, album) = filled("--parity 2");
    pool.sync();
    (1..4).for_each(|disk| pool.pull(disk));
    (1..4).for_each(|disk| pool.wait_for_disk(disk, "missing"));
    let advice = pool.advice();
    assert_says(&advice, "do not unmount; copy what still reads");
    assert_says(
        &advice,
        &format!("bring back 1 of {}", pool.disks[1].display()),
    );
    assert!(!advice.contains("replace"), "{advice}");
    pool.plug(2);
    eventually("it is no longer damaged", || {
        pool.status()["state"] == "degraded"
    });
    album.check(&pool.mountpoint);
}

#[test]
fn a_disk_that_the_mount_was_not_given_is_taken_in_by_one_command() {
    let (mut pool, mut album) = filled("--parity 2");
    let new = pool.scratch.dir("new");
    pool.run("replace", &[&"0", &new]).ok();
    pool.remount();
    album.shoot(&pool, "second");
    let command = format!(
        "regenfs add {} {}",
        pool.mountpoint.display(),
        new.display()
    );
    assert!(pool.advice().ends_with(&command), "{}", pool.advice());
    pool.run("add", &[&new]).ok();
    pool.wait_until_healthy();
    pool.disks[0] = new;
    assert_eq!(pool.column("slot").len(), 6);
    pool.check_without(&[1, 2], &album);
}

#[test]
fn a_scrub_counts_what_it_cannot_repair_on_a_disk_that_takes_no_writes() {
    let (mut pool, _) = filled("--parity 2");
    pool.unmount();
    flip(&pool.block_files(0)[0], 0);
    let disk = FaultyDisk::over(&pool.disks[0]);
    pool.mount();
    disk.faults(|faults| faults.read_only = true);
    // The second finds the block owed already, and the disk out of the mirror.
    for _ in 0..2 {
        let report = pool.run("scrub", &[]).exits(1);
        assert!(!report.contains(" 0 not repaired"), "{report}");
    }
    disk.faults(|faults| faults.read_only = false);
    pool.run("scrub", &[]).ok();
    pool.wait_until_healthy();
}

#[test]
#[ignore = "needs root"]
fn subvolumes_of_one_btrfs_are_counted_once_and_named() {
    let scratch = Scratch::new();
    let top = scratch.btrfs_disk("btrfs");
    let disks: Vec<PathBuf> = (0..3).map(|slot| top.join(format!("sub{slot}"))).collect();
    for disk in &disks {
        run("btrfs", &[&"subvolume", &"create", disk]).ok();
    }
    let free = rustix::fs::statvfs(&top).map(|it| it.f_bavail * it.f_frsize);
    let status = Pool::on(scratch, disks, "--parity 1").status();
    assert_says(&status["warnings"].to_string(), "sub2 share one filesystem");
    assert!(status["available_bytes"].as_u64().unwrap() < free.unwrap());
}

#[test]
#[ignore = "needs root"]
fn partitions_of_one_drive_are_named() {
    const SECTORS: usize = 32 << 11;
    let scratch = Scratch::new();
    let drive = scratch.drive("drive", 3 * 32);
    let mut disks = vec![scratch.loop_disk("apart", 32)];
    for number in 1..3 {
        let [number, start, len] = [number, number * SECTORS, SECTORS].map(|it| it.to_string());
        run("addpart", &[&drive.path, &number, &start, &len]).ok();
        // No udev need be there to make the partition's node.
        let name = format!("{}p{number}", drive.path.file_name().unwrap().display());
        let numbers = fs::read_to_string(format!("/sys/class/block/{name}/dev")).unwrap();
        let (major, minor) = numbers.trim().split_once(':').unwrap();
        let (node, dir) = (
            scratch.path().join(name),
            scratch.dir(&format!("part{number}")),
        );
        run("mknod", &[&node, &"b", &major, &minor]).ok();
        run("mkfs.ext4", &[&"-q", &node]).ok();
        run("mount", &[&node, &dir]).ok();
        disks.push(dir);
    }
    let pool = Pool::on(scratch, disks, "--parity 1");
    let [_, one, other] = [0, 1, 2].map(|slot| pool.disks[slot].display());
    let warning = format!("{one}, {other} lie on one drive, so one failure can take them all");
    assert_eq!(pool.status()["warnings"], serde_json::json!([warning]));
}
