//! `add --fast`: a copy of the metadata that is read first, and that nothing depends on.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::support::faulty::FaultyDisk;
use crate::support::{KIB, LoopDevice, Pool, Scratch, eventually, noise, regenfs};

const ALBUMS: usize = 20;
const PHOTOS: usize = 60;

fn photo(album: usize, number: usize) -> String {
    format!("album {album}/{number:0100}")
}

fn shoot(pool: &Pool, albums: std::ops::Range<usize>) {
    for album in albums {
        fs::create_dir(pool.path(format!("album {album}"))).unwrap();
        for number in 0..PHOTOS {
            let path = pool.path(photo(album, number));
            fs::write(&path, noise(number as u64, KIB)).unwrap();
            setxattr(&path, "user.stars", b"5", XattrFlags::empty()).unwrap();
            symlink(&path, path.with_extension("link")).unwrap();
        }
    }
}

/// Looks at everything but the bytes of files, as a media scanner does.
#[track_caller]
fn scan(pool: &Pool, albums: usize) {
    let mut seen = 0;
    for album in fs::read_dir(&pool.mountpoint).unwrap() {
        for entry in fs::read_dir(album.unwrap().path()).unwrap() {
            let path = entry.unwrap().path();
            if path.symlink_metadata().unwrap().is_symlink() {
                assert_eq!(path.read_link().unwrap(), path.with_extension(""));
            } else {
                assert_eq!(getxattr(&path, "user.stars", &mut [0; 8]), Ok(1));
            }
            seen += 1;
        }
    }
    rustix::fs::statfs(&pool.mountpoint).unwrap();
    assert_eq!(seen, albums * PHOTOS * 2);
}

/// The bytes that each device moves during `work`, and while the pool's timers come round after it.
fn moved(pool: &Pool, dirs: &[PathBuf], work: impl FnOnce()) -> Vec<u64> {
    let count = || {
        let of = |dir: &PathBuf| {
            let device = LoopDevice::under(dir);
            rustix::fs::syncfs(fs::File::open(dir).unwrap()).unwrap();
            device.read_bytes() + device.written_bytes()
        };
        Vec::from_iter(dirs.iter().map(of))
    };
    let rest = || std::thread::sleep(Duration::from_secs(2));
    eventually("the disks have come to rest", || {
        pool.status();
        let before = count();
        rest();
        count() == before
    });
    let before = count();
    work();
    rest();
    Vec::from_iter(count().iter().zip(before).map(|(now, then)| now - then))
}

#[test]
#[ignore = "needs root"]
fn a_cold_walk_touches_no_hard_disk_and_a_read_only_that_of_the_file() {
    let mut pool = Pool::on_loop_disks(&[32; 4], "--parity 1 --block-size 512K");
    let fast = pool.scratch.loop_disk("ssd", 16);
    let all = [&pool.disks[..], std::slice::from_ref(&fast)].concat();
    shoot(&pool, 0..ALBUMS / 2);
    pool.remount();
    let without = moved(&pool, &all, || scan(&pool, ALBUMS / 2));
    assert_ne!(without[..4], [0; 4], "the caches were not cold");

    pool.run("add", &[&"--fast", &fast]).ok();
    shoot(&pool, ALBUMS / 2..ALBUMS);
    pool.unmount();
    // This mount cannot fill it, so the last checkpoint has been written through.
    pool.mount_with("ro");
    assert_eq!(pool.status()["fast"]["up_to_date"], true);
    pool.remount();
    let walked = moved(&pool, &all, || scan(&pool, ALBUMS));
    assert!(walked[..4] == [0; 4] && walked[4] > 0, "{walked:?}");
    assert_eq!(moved(&pool, &all, || drop(pool.status())), [0; 5]);

    pool.remount();
    let read = moved(&pool, &all, || {
        assert!(fs::read(pool.path(photo(7, 7))).unwrap() == noise(7, KIB));
    });
    let woken = Vec::from_iter(read[..4].iter().filter(|it| **it > 0));
    assert!(
        matches!(woken[..], [&bytes] if bytes < 64 << 10),
        "{read:?}"
    );
}

#[test]
#[ignore = "needs root"]
fn it_can_be_unmounted_or_fill_up_and_catches_up_by_itself() {
    let mut pool = Pool::new(3, "--parity 1");
    let fast = pool.scratch.loop_disk("ssd", 16);
    pool.run("add", &[&"--fast", &fast]).ok();
    shoot(&pool, 0..2);
    LoopDevice::under(&fast).unmount();
    pool.wait_for_fast_disk("missing");
    pool.remount();
    assert_eq!(pool.status()["state"], "healthy");
    assert_eq!(fs::read_dir(&fast).unwrap().count(), 0);
    Scratch::mount_image(&fast);
    pool.wait_for_fast_disk("ok");

    let ballast = vec![0; LoopDevice::under(&fast).size_bytes() as usize];
    fs::write(fast.join("ballast"), ballast).unwrap_err();
    shoot(&pool, 2..ALBUMS);
    pool.remount();
    pool.wait_for_fast_disk("failed");
    scan(&pool, ALBUMS);
    assert!(pool.run("status", &[]).ok().contains("No space left"));
    fs::remove_file(fast.join("ballast")).unwrap();
    pool.wait_for_fast_disk("ok");
}

#[test]
#[ignore = "needs root"]
fn a_full_pool_that_lacks_a_disk_takes_one_and_keeps_it_through_a_crash() {
    let mut pool = Pool::on_loop_disks(&[16; 4], "--data 2 --parity 1 --block-size 256K");
    let fast = pool.scratch.dir("ssd");
    shoot(&pool, 0..1);
    regenfs(&[&"snapshot", &"create", &pool.mountpoint, &"first"]).ok();
    fs::write(pool.path("album 0/ballast"), noise(0, 64 << 20)).unwrap_err();
    pool.sync();
    LoopDevice::under(&pool.disks[3]).unmount();
    pool.run("scrub", &[&"--no-wait"]);
    pool.run("add", &[&"--fast", &fast]).ok();
    fs::remove_file(pool.path("album 0/ballast")).unwrap();
    pool.sync();
    pool.kill();
    pool.mount();
    pool.wait_for_fast_disk("ok");
    scan(&pool, 1);
    let metrics = pool.run("status", &[&"--prometheus"]).out;
    let is_set = |it: &str| it.starts_with("regenfs_fast_disk_up_to_date") && it.ends_with(" 1");
    assert!(metrics.lines().any(is_set), "{metrics}");
}

#[test]
fn one_that_hangs_stops_nothing() {
    let mut pool = Pool::new(3, "--parity 1");
    let fast = pool.scratch.dir("ssd");
    let disk = FaultyDisk::over(&fast);
    shoot(&pool, 0..5);
    pool.run("add", &[&"--fast", &fast]).ok();
    pool.remount();
    pool.wait_for_fast_disk("ok");
    disk.faults(|it| it.hung = true);
    scan(&pool, 5);
    shoot(&pool, 5..6);
    pool.sync();
    pool.wait_for_fast_disk("hung");
    assert_eq!(pool.status()["state"], "healthy");
    disk.faults(|it| it.hung = false);
    pool.wait_for_fast_disk("ok");
    pool.unmount();
}

fn is_empty(dir: &Path) -> bool {
    fs::read_dir(dir).unwrap().next().is_none()
}

#[test]
fn commands_add_it_name_it_and_remove_it() {
    let mut pool = Pool::new(3, "--parity 1");
    let [fast, other] = ["ssd", "other"].map(|name| pool.scratch.dir(name));
    let rehearsal = pool.run("add", &[&"--fast", &"--dry-run", &fast]).ok();
    assert!(rehearsal.contains("would get a copy"), "{rehearsal}");
    assert!(is_empty(&fast) && pool.status()["fast"].is_null());
    (pool.run("add", &[&"--fast", &fast, &other])).refused("one fast disk at most");
    (pool.run("add", &[&"--fast", &pool.disks[0]])).refused("already");

    let added = pool.run("add", &[&"--fast", &fast]).ok();
    assert!(added.contains("is up to date"), "{added}");
    let status = pool.status();
    assert_eq!(status["fast"]["path"], fast.to_str().unwrap());
    assert!(status["spares"][0].is_null() && status["disks"][3].is_null());
    (pool.run("add", &[&"--fast", &other])).refused("has a fast disk already");
    pool.run("add", &[&fast]).refused("is the pool's fast disk");
    for flag in ["--dry-run", "--yes"] {
        (pool.run("replace", &[&flag, &fast, &other])).refused("`regenfs add --fast`");
    }

    // It is found where a list names it, or where `add` is told that it has gone.
    let moved = fast.with_extension("moved");
    fs::rename(&fast, &moved).unwrap();
    pool.wait_for_fast_disk("missing");
    assert!(pool.advice().starts_with("check the fast disk"));
    pool.disks.push(moved.clone());
    pool.remount();
    pool.wait_for_fast_disk("ok");
    pool.disks.pop();
    pool.remount();
    pool.run("add", &[&"--fast", &moved]).ok();
    pool.unmount();
    regenfs(&[&"status", &moved]).refused("metadata");
    pool.mount();
    pool.wait_for_fast_disk("ok");

    pool.run("remove", &[&moved]).ok();
    assert!(is_empty(&moved) && pool.status()["fast"].is_null());
}

#[test]
#[ignore = "needs root"]
fn a_mount_by_name_finds_it_in_a_new_place() {
    let name = format!("fast-{}", std::process::id());
    let mut pool = Pool::on_loop_disks(&[32; 2], &format!("--name {name}"));
    let (fast, moved) = (pool.scratch.loop_disk("ssd", 16), pool.scratch.dir("moved"));
    pool.run("add", &[&"--fast", &fast]).ok();
    pool.unmount();
    LoopDevice::under(&fast).unmount();
    fs::rename(fast.with_extension("img"), moved.with_extension("img")).unwrap();
    Scratch::mount_image(&moved);
    pool.disks = vec![name.into()];
    pool.mount();
    pool.wait_for_fast_disk("ok");
    assert_eq!(pool.status()["fast"]["path"], moved.to_str().unwrap());
}
