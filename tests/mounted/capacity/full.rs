//! What `df` predicts, and what happens when the room runs out.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};

use super::files::Files;
use super::{assert_within_5_percent, audit, available, mib, scaled, taken_by, wait_for_silence};
use crate::support::{KIB, LoopDevice, MIB, Pool, Scratch, eventually};

const M: u64 = MIB as u64;

/// Takes all that is free on a disk, as another program might.
pub fn hog(disk: &Path) -> PathBuf {
    let device = |dir: &Path| dir.metadata().unwrap().dev();
    let is_own_mount = device(disk) != device(disk.parent().unwrap());
    assert!(
        is_own_mount && disk.with_extension("img").exists(),
        "{disk:?}"
    );
    let (path, mut len) = (disk.join("hog"), 0);
    let file = File::create(&path).unwrap();
    let mut step = available(disk).next_power_of_two();
    while step >= 4096 {
        match fallocate(&file, FallocateFlags::empty(), len, step) {
            Ok(()) => len += step,
            Err(_) => step /= 2,
        }
    }
    path
}

fn fills_as_predicted(mut pool: Pool) -> u64 {
    let (empty, mut files) = (available(&pool.mountpoint), Files::new(&pool, 3 * MIB));
    let written = files.fill_up();
    assert_within_5_percent(empty, written);
    pool.remount();
    files.check();
    assert_eq!(pool.status()["state"], "healthy");
    assert!(available(&pool.mountpoint) < empty / 100);
    audit(&pool);
    assert!(available(&pool.mountpoint) > empty / 100 * 98);
    written
}

#[test]
#[ignore = "needs root"]
fn df_predicts_what_small_and_uneven_disks_hold() {
    for (sizes, options) in [
        (&[64; 6][..], ""),
        (&[256, 256, 256, 64], "--parity 1"),
        (&[128, 128, 128, 32], "--data 2 --parity 1"),
    ] {
        fills_as_predicted(Pool::on_loop_disks(sizes, options));
    }
}

#[test]
#[ignore = "needs root"]
fn disks_of_mixed_sizes_fill_together() {
    let unit = scaled(32, 1024);
    let sizes = [4, 4, 2, 2, 2, 2].map(|units| units * unit);
    let options = scaled(
        "--data 2 --parity 2 --block-size 256K",
        "--data 2 --parity 2",
    );
    let pool = Pool::on_loop_disks(&sizes, options);
    // Small ext4 filesystems keep a fifth for themselves, so there the ideal is what they offer.
    let offered = pool.disks.iter().map(|disk| available(disk)).sum::<u64>() / 2;
    let (ideal, written) = (scaled(offered, 8 * unit * M), fills_as_predicted(pool));
    println!("ideal: {:.1} MiB", mib(ideal));
    assert!(written * 10 >= ideal * 9);
}

#[test]
#[ignore = "needs root"]
fn stripes_that_are_written_at_once_spread_over_the_disks() {
    let pool = Pool::on_loop_disks(&[64; 5], "--data 2 --parity 1 --block-size 1M");
    let mut files = Files::new(&pool, 6 * MIB);
    for _ in 0..12 {
        files.write_one().unwrap();
        pool.sync();
        let mut rooms: Vec<_> = pool.disks.iter().map(|disk| available(disk)).collect();
        rooms.sort_unstable();
        assert!(rooms[4] - rooms[0] < M * 3 / 2, "over a block: {rooms:?}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_shared_filesystem_is_counted_once_and_warned_about() {
    for options in ["--parity 2", "--data 2 --parity 1"] {
        let scratch = Scratch::new();
        let [shared, a, b] = ["shared", "a", "b"].map(|name| scratch.loop_disk(name, 64));
        let disks = vec![scratch.dir("shared/0"), scratch.dir("shared/1"), a, b];
        let pool = Pool::on(scratch, disks, options);
        let warnings = pool.status()["warnings"].to_string();
        assert!(warnings.contains("share one filesystem"), "{warnings}");
        assert!(warnings.contains(shared.to_str().unwrap()), "{warnings}");
        fills_as_predicted(pool);
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_pool_gives_back_what_is_truncated_or_deleted() {
    let mut pool = Pool::on_loop_disks(&[64; 3], "");
    let mut files = Files::new(&pool, 300 * KIB);
    files.fill_up();
    let one_more = File::create(pool.path("more"))
        .unwrap()
        .write_all(&[1; MIB]);
    assert_eq!(one_more.unwrap_err().kind(), ErrorKind::StorageFull);
    fs::rename(pool.path("more"), pool.path("less")).unwrap();
    pool.remount();

    // Neither empties a stripe, so the room has to come from the cleaner.
    (1..200)
        .step_by(10)
        .for_each(|number| files.truncate(number, 1000));
    pool.sync();
    assert!(files.fill_up() > 5 * M);
    files.delete(|number| number % 4 == 0);
    pool.sync();
    assert_within_5_percent(available(&pool.mountpoint), files.fill_up());
    wait_for_silence(&pool);
    pool.remount();
    files.check();
    audit(&pool);
}

#[test]
#[ignore = "needs root"]
fn another_program_fills_disks_before_or_during_a_copy() {
    for (hogged, during) in [(1, false), (4, false), (1, true), (4, true)] {
        println!("{hogged} filled, during the copy: {during}");
        let mut pool = Pool::on_loop_disks(&[64; 4], "--parity 1");
        let mut files = Files::new(&pool, 700 * KIB);
        files.write(30 * M);
        if !during {
            pool.sync();
        }
        let hogs: Vec<_> = std::thread::scope(|scope| {
            let copy = during.then(|| scope.spawn(|| files.fill_up()));
            // A program that goes on taking room can also take the reserve as it is released.
            let hogs = pool.paused(|| pool.disks[..hogged].iter().map(|disk| hog(disk)).collect());
            copy.map(|copy| copy.join().unwrap());
            hogs
        });
        let later = files.fill_up();
        assert!(during || later == 0);
        // All that was accepted is saved, with every block.
        File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
        pool.remount();
        files.check();
        assert_eq!(pool.status()["tolerates"], 1);

        if during {
            // The copy may have used up the reserve, and then only a whole stripe frees room.
            files.delete(|number| number >= 32);
            pool.sync();
        }
        // No stripe dies of this, and the cleaner has only the reserve to work in.
        let before = taken_by(&pool, "blocks");
        files.delete(|number| number % 4 != 1 && number < 32);
        files.truncate(1, 5);
        eventually("the space is back", || {
            taken_by(&pool, "blocks") < before - 16 * M
        });

        hogs.iter().for_each(|hog| fs::remove_file(hog).unwrap());
        pool.sync();
        files.write(3 * M);
        assert!(taken_by(&pool, "reserve") >= 4 * 3 * M);
        pool.remount();
        files.check();
        audit(&pool);
    }
}

#[test]
#[ignore = "needs root"]
fn a_wide_pool_writes_around_a_disk_that_another_program_filled() {
    let mut pool = Pool::on_loop_disks(&[64; 4], "--data 2 --parity 1");
    let mut files = Files::new(&pool, MIB);
    files.write(10 * M);
    pool.sync();
    hog(&pool.disks[1]);
    assert_within_5_percent(available(&pool.mountpoint), files.fill_up());
    files.check_without(&mut pool, 1);
}

#[test]
#[ignore = "needs root"]
fn a_disk_runs_out_of_inodes() {
    let mut pool = Pool::on_loop_disks(&[64; 3], "");
    let mut files = Files::new(&pool, MIB);
    files.write(30 * M);
    pool.sync();
    let crowd = pool.scratch.dir("disk1/crowd");
    let name = |number: usize| crowd.join(number.to_string());
    (0..).find(|&number| File::create(name(number)).is_err());
    assert_eq!(rustix::fs::statvfs(&crowd).unwrap().f_ffree, 0);
    assert_eq!((available(&pool.mountpoint), files.fill_up()), (0, 0));
    pool.remount();
    files.check();

    files.truncate(29, 5);
    files.delete(|number| number < 10);
    (0..25).for_each(|number| fs::remove_file(name(number)).unwrap());
    pool.sync();
    let predicted = available(&pool.mountpoint);
    let written = files.fill_up();
    println!(
        "df: {:.1} MiB, written: {:.1} MiB",
        mib(predicted),
        mib(written)
    );
    // The bytes would allow 60 MiB. A stripe that a commit cuts short takes a whole inode.
    assert!((20 * M..36 * M).contains(&predicted) && written >= predicted / 4 * 3);
    files.check_without(&mut pool, 1);
    audit(&pool);
}

#[test]
#[ignore = "needs root"]
fn a_full_pool_that_lacks_a_disk_still_frees_space() {
    let mut pool = Pool::on_loop_disks(&[64; 4], "--parity 1");
    let mut files = Files::new(&pool, MIB);
    files.fill_up();
    pool.sync();
    LoopDevice::under(&pool.disks[0]).unmount();
    files.delete(|number| number < 45 || number % 3 == 0);
    pool.sync();
    let (predicted, written) = (available(&pool.mountpoint), files.fill_up());
    assert_within_5_percent(predicted, written);
    // Whole stripes give 45 MiB, and the cleaner has to find the rest.
    assert!(written > 60 * M);
    Scratch::mount_image(&pool.disks[0]);
    pool.wait_until_healthy();
    files.check_without(&mut pool, 1);
    audit(&pool);
}
