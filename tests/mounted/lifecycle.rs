//! How a daemon starts and ends: late disks, the mount helper, signals, and dead mounts.

use std::fs;
use std::io::Write;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::process::{Pid, Signal};

use crate::support::{self, KIB, MIB, Pool, Ran, eventually, noise, regenfs, run};

fn terminate(pool: &mut Pool) {
    let mut daemon = pool.daemon.take().unwrap();
    rustix::process::kill_process(Pid::from_child(&daemon), Signal::TERM).unwrap();
    assert!(daemon.wait().unwrap().success());
    assert!(pool.scratch.mounts().is_empty());
}

#[test]
fn sigterm_keeps_every_write_that_was_accepted() {
    const CHUNK: usize = 20 * KIB;
    let mut pool = Pool::new(4, "");
    fs::write(pool.path("closed"), noise(1, MIB)).unwrap();
    let mut idle = fs::File::create(pool.path("open")).unwrap();
    idle.write_all(b"never synced").unwrap();
    let (mut busy, accepted) = (
        fs::File::create(pool.path("busy")).unwrap(),
        AtomicU64::new(0),
    );
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while busy.write_all(&noise(accepted.load(SeqCst), CHUNK)).is_ok() {
                accepted.fetch_add(1, SeqCst);
            }
        });
        eventually("the writer is under way", || accepted.load(SeqCst) > 20);
        terminate(&mut pool);
    });
    assert!(idle.write_all(b"too late").is_err());

    pool.mount();
    assert!(fs::read(pool.path("closed")).unwrap() == noise(1, MIB));
    assert_eq!(fs::read(pool.path("open")).unwrap(), b"never synced");
    let expected: Vec<_> = (0..accepted.into_inner())
        .map(|seed| noise(seed, CHUNK))
        .collect();
    assert!(
        fs::read(pool.path("busy"))
            .unwrap()
            .starts_with(&expected.concat())
    );
    pool.run("status", &[]).ok();
}

#[test]
fn a_dead_mount_is_named_and_cleared() {
    let mut pool = Pool::new(3, "");
    fs::write(pool.path("file"), "kept").unwrap();
    pool.sync();
    let held = fs::File::open(pool.path("file")).unwrap();
    pool.kill();
    pool.run("status", &[])
        .refused("is gone; mount the pool again");
    pool.mount();
    assert_eq!(pool.scratch.mounts().len(), 1);
    assert_eq!(fs::read(pool.path("file")).unwrap(), b"kept");
    drop(held);
    pool.kill();
    let cleared = pool.run("unmount", &[]);
    assert!(cleared.err.contains("had already stopped"), "{cleared:?}");
    assert!(pool.scratch.mounts().is_empty());
}

fn mount_helper(pool: &Pool, pattern: &str, flags: &[&str]) -> Ran {
    Ran::of(
        Command::new(support::program())
            .arg("mount-helper")
            .args([&pool.scratch.path().join(pattern), &pool.mountpoint])
            .args(flags),
    )
}

#[test]
fn a_mount_waits_for_a_late_disk_and_no_longer() {
    let mut pool = Pool::new(4, "");
    pool.unmount();
    // Without these, the pool could not be mounted at all.
    (1..4).for_each(|disk| pool.pull(disk));
    let disks = pool.disks.clone();
    let log = pool.scratch.path().join("log");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            eventually("it waits", || {
                fs::read_to_string(&log).unwrap().contains("waiting up to")
            });
            for disk in &disks[1..] {
                fs::rename(disk.with_extension("away"), disk).unwrap();
            }
        });
        pool.mount_with("wait=86400");
    });
    assert!(!pool.log().contains("degraded"));

    pool.unmount();
    pool.pull(2);
    let degraded = mount_helper(&pool, "disk?", &["-o", "wait=1"]);
    assert!(degraded.err.contains("Slot 2 is missing"), "{degraded:?}");
    assert!(
        !degraded.err.contains("share one filesystem"),
        "{degraded:?}"
    );
    degraded.ok();
    pool.plug(2);
    pool.wait_until_healthy();
}

#[test]
fn the_mount_helper_takes_what_mount_passes_and_may_be_run_twice() {
    let (mut pool, other) = (Pool::new(3, ""), Pool::new(3, ""));
    pool.unmount();
    mount_helper(&pool, "disk*", &["-f", "-v", "-o", "rw"]).ok();
    mount_helper(&pool, "disk*", &["-o", "nosuch"]).refused("unknown mount option");
    mount_helper(&pool, "disk*", &["-o", "wait=soon"]).refused("whole seconds");
    mount_helper(&pool, "none*", &["-o", "wait=0"]).refused("no directory matches");
    assert!(pool.scratch.mounts().is_empty());

    let options = "ro,noatime,noexec,nosuid,nodev,user=me,nofail,_netdev,x-systemd.after=/a,nosuch";
    for _ in 0..2 {
        // This pattern matches the mount point too.
        mount_helper(
            &pool,
            "*",
            &["-s", "-n", "-o", options, "-t", "fuse.regenfs"],
        )
        .ok();
        assert_eq!(pool.scratch.mounts().len(), 1);
    }
    assert!(fs::write(pool.path("file"), "").is_err());
    mount_helper(&pool, "disk*", &["-o", "rw,remount"]).refused("cannot be remounted");
    let others = other.scratch.path().join("disk*");
    regenfs(&[&"mount-helper", &others, &pool.mountpoint]).refused("already mounted");
}

#[test]
#[ignore = "needs root"]
fn unmounting_one_of_two_mounts_saves_everything_and_returns() {
    let mut pool = Pool::new(3, "");
    let second = pool.scratch.dir("second");
    run("mount", &[&"--bind", &pool.mountpoint, &second]).ok();
    fs::write(second.join("file"), "kept").unwrap();
    let first = pool.run("unmount", &[]);
    assert!(first.err.contains("still serves the pool"), "{first:?}");
    first.ok();
    pool.kill();
    pool.mount();
    assert_eq!(fs::read(pool.path("file")).unwrap(), b"kept");
}

#[test]
#[ignore = "needs root"]
fn other_users_may_not_manage_a_pool() {
    let mut pool = Pool::new(3, "");
    pool.unmount();
    pool.mount_with("allow_other");
    let program = pool.scratch.path().join("regenfs");
    run("install", &[&support::program(), &program]).ok();
    run("chmod", &[&"755", &pool.scratch.path()]).ok();
    for command in ["status", "sync", "scrub", "unmount"] {
        let args = [
            &"--reuid=65534" as _,
            &program as _,
            &command as _,
            &pool.mountpoint as _,
        ];
        run("setpriv", &args).refused("only root and the user who mounted");
    }
    assert!(pool.status()["last_scrub"].is_null());
}

/// glibc reserves 64 MiB for each heap but the first, aligned, and opens only the part in use.
#[test]
#[cfg(all(target_env = "gnu", target_pointer_width = "64"))]
fn the_threads_of_a_wide_pool_share_their_heaps() {
    let pool = Pool::new(16, "");
    fs::write(pool.path("file"), b"every thread has started").unwrap();
    pool.sync();
    let pid = pool.daemon.as_ref().unwrap().id();
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let is_rest_of_heap = |line: &&str| {
        let fields: Vec<_> = line.splitn(3, ['-', ' ']).collect();
        let [start, end] = [0, 1].map(|at| usize::from_str_radix(fields[at], 16).unwrap());
        fields[2].starts_with("---p") && end % (64 * MIB) == 0 && end - start > MIB
    };
    assert_eq!(maps.lines().filter(is_rest_of_heap).count(), 1, "{maps}");
}
