//! A disk that stops answering, within the deadline. `src/sim/deadlines.rs`
//! and `tests/suites/frozen-disk.sh` go past it.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, StatxFlags};

use super::filled;
use crate::support::faulty::FaultyDisk;
use crate::support::{KIB, MIB, Pool, eventually, noise, run};

#[test]
fn reads_and_status_go_around_a_disk_that_does_not_answer() {
    let (mut pool, mut album) = filled("");
    pool.unmount();
    let disk = FaultyDisk::over(&pool.disks[0]);
    pool.mount();
    disk.faults(|faults| faults.hung = true);
    album.check(&pool.mountpoint);
    run("df", &[&pool.mountpoint]).ok();
    // Had any of this waited for the deadline, the disk would count as hung by now.
    assert_eq!(pool.column("state"), ["ok"; 6]);
    assert_ne!(disk.faults(|faults| faults.waiting), 0);
    eventually("status names it", || {
        pool.run("status", &[]).out.contains("disk0 is far slower")
    });

    disk.faults(|faults| faults.hung = false);
    album.shoot(&pool, "second");
    for field in ["read_errors", "write_errors", "checksum_errors"] {
        assert_eq!(pool.column(field), [0; 6], "{field}");
    }
    pool.check_without(&[1, 2, 3], &album);
}

#[test]
fn a_pool_mounts_without_a_hung_disk_which_joins_when_it_answers() {
    let (mut pool, mut album) = filled("");
    pool.unmount();
    let disk = FaultyDisk::over(&pool.disks[0]);
    disk.faults(|faults| faults.hung = true);
    pool.mount();
    album.shoot(&pool, "second");
    assert_eq!(pool.status()["tolerates"], 2);
    disk.faults(|faults| faults.hung = false);
    pool.wait_until_healthy();
    pool.check_without(&[1, 2, 3], &album);
}

#[test]
fn the_pool_does_not_wait_for_a_replaced_disk_to_be_emptied() {
    let (mut pool, _) = filled("");
    pool.unmount();
    let (old, disk) = (pool.disks[0].clone(), FaultyDisk::over(&pool.disks[0]));
    pool.mount();
    disk.faults(|faults| faults.hang_on_removal = true);
    pool.run("replace", &[&"0", &pool.scratch.dir("new")]).ok();
    eventually("the old disk hangs", || disk.faults(|faults| faults.hung));
    pool.sync();
    // Had that waited for the deadline, the deletion would have been given up.
    disk.faults(|faults| faults.hung = false);
    eventually("the old disk is empty", || {
        fs::read_dir(&old).unwrap().next().is_none()
    });
}

#[test]
fn writers_that_wait_for_a_disk_keep_no_reader_waiting() {
    let (mut pool, mut album) = filled("");
    pool.unmount();
    let (old, disk) = (album.clone(), FaultyDisk::over(&pool.disks[0]));
    pool.mount();
    fs::create_dir(pool.path("new")).unwrap();
    let bytes = |writer: usize| noise(writer as u64, [100, 70 * KIB, 900 * KIB][writer % 3]);
    let create = |writer| File::create(pool.path(format!("new/{writer}"))).unwrap();
    let (files, started) = (Vec::from_iter((0..64).map(create)), AtomicUsize::new(0));
    disk.faults(|faults| faults.hung = true);
    thread::scope(|scope| {
        let writers = Vec::from_iter(files.into_iter().enumerate().map(|(writer, mut file)| {
            let started = &started;
            scope.spawn(move || {
                started.fetch_add(1, SeqCst);
                file.write_all(&bytes(writer)).unwrap();
                file.sync_all().unwrap();
            })
        }));
        eventually("all writers wait", || {
            started.load(SeqCst) == 64 && disk.faults(|faults| faults.waiting) > 0
        });
        for (name, bytes) in &old.files {
            assert!(fs::read(pool.path(name)).unwrap() == *bytes, "{name:?}");
        }
        run("ls", &[&"-l", &pool.path("first")]).ok();
        run("df", &[&pool.mountpoint]).ok();
        // Had any of this waited for the deadline, the writers would have gone on without the disk.
        assert!(writers.iter().all(|writer| !writer.is_finished()));
        assert_eq!(pool.column("state"), ["ok"; 6]);
        disk.faults(|faults| faults.hung = false);
    });
    let written = (0..64).map(|writer| (format!("new/{writer}").into(), bytes(writer)));
    album.files.extend(written);
    pool.check_without(&[1, 2, 3], &album);
}

#[test]
#[ignore = "needs root and python3"]
fn dirty_pages_that_wait_for_a_disk_keep_no_reader_waiting() {
    let (mut pool, album) = filled("");
    pool.unmount();
    let disk = FaultyDisk::over(&pool.disks[5]);
    pool.mount();
    // In a process of its own, since a page fault that waits can hold up the other threads.
    // Pages that do not adjoin are a request each.
    let script = "import mmap, sys
file = open(sys.argv[1], 'w+b')
file.truncate(16 << 20)
pages = mmap.mmap(file.fileno(), 0)
pages[::8192] = bytes(2048)
pages.flush()";
    let scribble = |name| run("python3", &[&"-c", &script, &pool.path(name)]).ok();
    disk.faults(|faults| faults.hung = true);
    thread::scope(|scope| {
        let writers = ["a", "b"].map(|name| scope.spawn(move || scribble(name)));
        let mut received = 0;
        eventually("the kernel sends no more", || {
            thread::sleep(Duration::from_secs(1));
            let now = pool.daemon_figure("io", "rchar:") as usize / MIB;
            std::mem::replace(&mut received, now) == now
        });
        for (name, bytes) in &album.files {
            assert!(fs::read(pool.path(name)).unwrap() == *bytes, "{name:?}");
        }
        // Had any of this waited for the deadline, the writers would have gone on without the disk.
        assert!(writers.iter().all(|writer| !writer.is_finished()));
        assert_eq!(pool.column("state"), ["ok"; 6]);
        disk.faults(|faults| faults.hung = false);
    });
}

#[test]
fn a_cached_stat_does_not_wait_for_cold_ones() {
    let mut pool = Pool::new(6, "");
    let name = |number: usize| format!("{number:04}{}", "x".repeat(200));
    (0..3000).for_each(|number| drop(File::create(pool.path(name(number))).unwrap()));
    pool.unmount();
    let disks = Vec::from_iter(pool.disks.iter().map(|dir| FaultyDisk::over(dir)));
    pool.mount();
    let stat = |number| {
        let flags = AtFlags::STATX_FORCE_SYNC;
        rustix::fs::statx(CWD, pool.path(name(number)), flags, StatxFlags::ALL).unwrap()
    };
    let hang = |hung| (disks.iter()).for_each(|disk| disk.faults(|faults| faults.hung = hung));
    let cached = stat(0).stx_ino;
    hang(true);
    thread::scope(|scope| {
        let cold = Vec::from_iter((1..30).map(|at| scope.spawn(move || stat(100 * at))));
        eventually("every disk is asked", || {
            (disks.iter()).all(|disk| disk.faults(|faults| faults.waiting) > 0)
        });
        assert_eq!(stat(0).stx_ino, cached);
        assert!(cold.iter().any(|caller| !caller.is_finished()));
        hang(false);
    });
}
