//! What must go on working when a pool is full: deleting, overwriting, and saving what was accepted.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::files::Files;
use super::full::hog;
use super::{audit, available};
use crate::support::{KIB, LoopDevice, MIB, Pool, Scratch, eventually, noise, run};

fn sync_names(pool: &Pool) {
    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
}

#[test]
#[ignore = "needs root"]
fn scattered_deletions_do_not_wedge_a_full_pool() {
    const FILES: usize = 6000;
    let mut pool = Pool::on_loop_disks(&[16; 3], "--parity 1 --block-size 128K");
    (0..FILES).for_each(|number| drop(File::create(pool.path(number.to_string())).unwrap()));
    Files::new(&pool, MIB).fill_up();
    pool.remount();
    for first in 0..8 {
        for number in (first..FILES).step_by(23) {
            fs::remove_file(pool.path(number.to_string())).unwrap();
        }
        sync_names(&pool);
    }
    pool.remount();
    assert_eq!(pool.status()["state"], "healthy");
    assert!(!pool.log().contains("takes no writes"));
    audit(&pool);
}

/// `tests/pools/make-wedged.sh` says how it came about.
#[test]
#[ignore = "needs root"]
fn a_pool_that_an_earlier_release_wedged_can_be_emptied() {
    let mut pool = crate::frozen::unpack("wedged");
    pool.mount();
    assert!(pool.status()["read_only"].is_null());
    let numbers: String = (1..=20_000).map(|number| format!("{number}\n")).collect();
    assert!(fs::read_to_string(pool.path("numbers")).unwrap() == numbers);
    // Those deletions were in the journal.
    assert!(!pool.path("1").exists() && !pool.path("7999").exists() && pool.path("3").exists());
    pool.wait_until_healthy();
    assert!(
        pool.run("scrub", &[])
            .ok()
            .contains(": 0 repaired, 0 not repaired")
    );
    audit(&pool);
    pool.remount();
    Files::new(&pool, 100 * KIB).write(MIB as u64);
}

/// Fills a pool by calls of `add`, which make only metadata, and empties it.
fn room_comes_back(add: impl Fn(&Path, u32) -> std::io::Result<()>) {
    let mut pool = Pool::on_loop_disks(&[16; 3], "--parity 1 --block-size 256K");
    let (empty, dir) = (available(&pool.mountpoint), pool.path("dir"));
    fs::create_dir(&dir).unwrap();
    let error = (0..).find_map(|number| add(&dir, number).err()).unwrap();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    pool.remount();
    assert!(available(&pool.mountpoint) < empty / 10);
    fs::remove_dir_all(&dir).unwrap();
    eventually("the room is back", || {
        available(&pool.mountpoint) >= empty / 100 * 95
    });
    assert!(Files::new(&pool, MIB).fill_up() >= empty / 100 * 95);
    assert_eq!(pool.status()["state"], "healthy");
}

#[test]
#[ignore = "needs root"]
fn the_room_that_names_filled_comes_back() {
    room_comes_back(|dir, number| {
        let name = format!("{:08x}", number.wrapping_mul(2_654_435_761)).repeat(25);
        File::create(dir.join(name)).map(drop)
    });
}

#[test]
#[ignore = "needs root"]
fn the_room_that_attributes_filled_comes_back() {
    room_comes_back(|dir, number| {
        let (file, flags) = (
            File::create(dir.join(number.to_string()))?,
            rustix::fs::XattrFlags::empty(),
        );
        Ok(rustix::fs::fsetxattr(
            file,
            "user.a",
            &noise(0, 60_000),
            flags,
        )?)
    });
}

#[test]
#[ignore = "needs root"]
fn the_room_that_extents_filled_comes_back() {
    room_comes_back(|dir, number| {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(dir.join("file"))?;
        file.write_all_at(b"x", 2 * u64::from(number))
    });
}

/// Overwrites pieces of `image` at random, and keeps `expected` in step.
fn overwrite(image: &Path, expected: &mut [u8], pieces: u64) {
    const PIECE: usize = 64 * KIB;
    let (file, mut rng) = (
        File::options().write(true).open(image).unwrap(),
        fastrand::Rng::with_seed(1),
    );
    for number in 0..pieces {
        let (at, bytes) = (
            rng.usize(..expected.len() / PIECE) * PIECE,
            noise(number, PIECE),
        );
        file.write_all_at(&bytes, at as u64).unwrap();
        expected[at..][..PIECE].copy_from_slice(&bytes);
    }
    file.sync_all().unwrap();
}

#[test]
#[ignore = "needs root"]
fn an_image_can_be_overwritten_after_a_download_has_filled_the_pool() {
    let mut pool = Pool::on_loop_disks(&[32; 3], "--parity 1 --block-size 256K");
    let mut expected = noise(1000, 4 * MIB);
    fs::write(pool.path("image"), &expected).unwrap();
    let mut files = Files::new(&pool, MIB);
    files.fill_up();
    overwrite(&pool.path("image"), &mut expected, 128);
    pool.remount();
    assert!(fs::read(pool.path("image")).unwrap() == expected);
    files.check();
}

#[test]
#[ignore = "needs root"]
fn an_overwrite_may_use_half_of_the_margin() {
    let mut pool = Pool::on_loop_disks(&[32; 3], "--parity 1 --block-size 256K");
    let mut expected = noise(1000, MIB);
    fs::write(pool.path("image"), &expected).unwrap();
    pool.unmount();
    // The margin is a little over 600 KiB.
    let spared = |disk: &Path| disk.join("spared");
    for disk in &pool.disks {
        fs::write(spared(disk), vec![1; 600 * KIB]).unwrap();
        File::open(spared(disk)).unwrap().sync_all().unwrap();
        hog(disk);
        fs::remove_file(spared(disk)).unwrap();
        run("sync", &[&"-f", disk]).ok();
    }
    pool.mount();
    let refusal = fs::write(pool.path("new"), "x").unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::StorageFull);
    overwrite(&pool.path("image"), &mut expected, 1);
    pool.remount();
    assert!(fs::read(pool.path("image")).unwrap() == expected);
}

#[test]
#[ignore = "needs root"]
fn the_bytes_of_a_refused_write_are_not_shown() {
    let mut pool = Pool::on_loop_disks(&[16; 3], "--parity 1 --block-size 128K");
    let expected = noise(1, MIB);
    fs::write(pool.path("image"), &expected).unwrap();
    pool.unmount();
    pool.disks.iter().for_each(|disk| drop(hog(disk)));
    pool.mount();
    let file = File::options()
        .write(true)
        .open(pool.path("image"))
        .unwrap();
    let refusal = file.write_all_at(&noise(2, 64 * KIB), 0).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::StorageFull);
    eventually("readers get the old bytes", || {
        fs::read(pool.path("image")).unwrap() == expected
    });
}

/// A full XFS makes no file, however short, and refuses `fallocate` on what is allocated.
#[test]
#[ignore = "needs root and xfsprogs"]
fn deleting_goes_on_where_another_program_has_filled_xfs() {
    let scratch = Scratch::new();
    let disks = Vec::from_iter((0..3).map(|slot| scratch.xfs_disk(&format!("disk{slot}"))));
    let mut pool = Pool::on(scratch, disks, "--parity 1");
    let path = |pool: &Pool, number: usize| pool.path(number.to_string());
    (0..200).for_each(|it| fs::write(path(&pool, it), noise(it as u64, 20 * KIB)).unwrap());
    pool.sync();
    pool.paused(|| pool.disks.iter().for_each(|disk| drop(hog(disk))));
    for first in 0..3 {
        for number in (first..200).step_by(5) {
            fs::remove_file(path(&pool, number)).unwrap();
        }
        pool.remount();
        assert!(pool.status()["read_only"].is_null());
    }
}

#[test]
#[ignore = "needs root"]
fn overwrites_go_on_while_a_disk_is_missing() {
    let mut pool = Pool::on_loop_disks(&[24; 4], "--parity 1 --block-size 256K");
    let mut expected = noise(1000, available(&pool.mountpoint) as usize / 4 * 3);
    fs::write(pool.path("image"), &expected).unwrap();
    pool.sync();
    LoopDevice::under(&pool.disks[1]).unmount();
    let pieces = expected.len() / (128 * KIB);
    overwrite(&pool.path("image"), &mut expected, pieces as u64);
    Scratch::mount_image(&pool.disks[1]);
    pool.wait_until_healthy();
    pool.unmount();
    pool.disks.remove(0);
    pool.mount_with("ro");
    assert!(fs::read(pool.path("image")).unwrap() == expected);
}

/// btrfs frees nothing of a file that is merely shortened.
#[test]
#[ignore = "needs root"]
fn the_reserve_takes_accepted_writes_on_btrfs() {
    let scratch = Scratch::new();
    let disks = (0..3)
        .map(|slot| scratch.btrfs_disk(&format!("disk{slot}")))
        .collect();
    let mut pool = Pool::on(scratch, disks, "--parity 1 --block-size 4M");
    let mut files = Files::new(&pool, 6 * MIB);
    files.write_one().unwrap();
    pool.paused(|| pool.disks.iter().for_each(|disk| drop(hog(disk))));
    sync_names(&pool);
    pool.remount();
    files.check();
    assert_eq!(pool.status()["tolerates"], 1);
}
