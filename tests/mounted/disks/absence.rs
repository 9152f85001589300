//! Disks that are away, and disks that come back.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;

use super::{Album, assert_says, filled, fingerprint, on_dirs, walk};
use crate::support::faulty::FaultyDisk;
use crate::support::{KIB, MIB, Pool, Scratch, eventually, noise, run};

fn block_names(pool: &Pool, disk: usize) -> Vec<std::ffi::OsString> {
    let files = pool.block_files(disk);
    let names = files.iter().map(|file| file.file_name().unwrap().into());
    names.collect()
}

#[test]
fn an_empty_mount_point_is_a_missing_disk_and_stays_empty() {
    let (mut pool, mut album) = filled("--parity 2");
    pool.unmount();
    pool.pull(0);
    pool.mount();
    pool.pull(4);
    let before = fingerprint(&[pool.disks[0].clone(), pool.disks[4].clone()]);
    album.shoot(&pool, "second");
    pool.run("scrub", &[]).ok();
    pool.remount();
    album.check(&pool.mountpoint);
    let states = ["missing", "ok", "ok", "ok", "missing", "ok"];
    assert_eq!(pool.column("state"), states);
    assert_eq!(
        fingerprint(&[pool.disks[0].clone(), pool.disks[4].clone()]),
        before
    );
}

#[test]
fn status_counts_down_as_disks_go_while_idle_busy_and_unmounted() {
    let (mut pool, mut album) = filled("");
    assert_says(&pool.run("status", &[]).ok(), "loss of any 3 disks");
    pool.pull(5);
    assert_says(&pool.run("status", &[]).exits(1), "loss of 2 more disks");

    let mut busy = fs::File::create(pool.path("busy")).unwrap();
    busy.write_all(&noise(0, 5 * MIB)).unwrap();
    pool.pull(1);
    busy.write_all(&noise(1, 5 * MIB)).unwrap();
    assert_says(&pool.run("status", &[]).exits(1), "loss of 1 more disk.");
    drop(busy);

    pool.unmount();
    pool.pull(2);
    let printed = on_dirs(&["status"], &pool.disks, None).exits(1);
    assert_says(&printed, "no more disks may be lost");
    pool.mount();
    let bytes = [noise(0, 5 * MIB), noise(1, 5 * MIB)].concat();
    album.files.insert("busy".into(), bytes);
    album.check(&pool.mountpoint);
}

#[test]
fn too_many_missing_disks_give_errors_and_never_a_shorter_listing() {
    let (mut pool, mut album) = filled("--parity 2");
    fs::create_dir(pool.path("many")).unwrap();
    for number in 0..1500 {
        let name = format!("many/{number:0200}");
        fs::write(pool.path(&name), "").unwrap();
        album.files.insert(name.into(), Vec::new());
    }
    pool.remount();
    let errno = |error: std::io::Error| error.raw_os_error().unwrap();
    let listed = |pool: &Pool| {
        let entries: Result<Vec<_>, _> = fs::read_dir(pool.path("many"))?.collect();
        entries.map(|entries| entries.len())
    };
    let big = pool.path(format!("first/{}", 2 * MIB + 1));
    big.metadata().unwrap();

    (0..3).for_each(|disk| pool.pull(disk));
    assert_says(&pool.run("status", &[]).exits(1), "Slot 2 is missing");
    assert_eq!(fs::read(&big).map_err(errno).err(), Some(libc::EIO));
    assert_says(&pool.log(), "the pool lacks slots 0, 1, 2");
    let saved = fs::File::create(pool.path("late")).and_then(|file| file.sync_all());
    assert!(matches!(saved.map_err(errno), Err(libc::EIO | libc::EROFS)));

    (3..6).for_each(|disk| pool.pull(disk));
    pool.run("status", &[]);
    let listing = listed(&pool).map_err(errno);
    assert!(matches!(listing, Ok(1500) | Err(libc::EIO)), "{listing:?}");

    (0..6).for_each(|disk| pool.plug(disk));
    pool.wait_until_healthy();
    album.put(&pool, "late", 10);
    album.check(&pool.mountpoint);
    pool.assert_scrub_is_clean();

    pool.unmount();
    [0, 2, 5].into_iter().for_each(|disk| pool.pull(disk));
    let before = fingerprint(&pool.disks);
    on_dirs(&["mount"], &pool.disks, Some(&pool.mountpoint)).refused("lacks slots 0, 2, 5");
    assert_eq!(fingerprint(&pool.disks), before);
}

#[test]
fn a_returning_disk_gets_only_what_it_missed_and_drops_what_died() {
    for while_mounted in [true, false] {
        let (mut pool, mut album) = filled("--parity 2");
        for name in ["doomed", "rewritten", "patched", "moved"] {
            album.put(&pool, name, 4 * MIB);
        }
        pool.sync();
        let before = fingerprint(&pool.block_files(0));
        pool.pull(0);
        album.remove(&pool, "doomed");
        album.put(&pool, "rewritten", 3 * MIB);
        album.rename(&pool, "moved", "first/1");
        let patched = fs::File::options().write(true).open(pool.path("patched"));
        patched.unwrap().write_all_at(b"patch", 70_000).unwrap();
        let model = album.files.get_mut(std::path::Path::new("patched"));
        model.unwrap()[70_000..][..5].copy_from_slice(b"patch");
        pool.sync();
        if while_mounted {
            pool.plug(0);
        } else {
            pool.unmount();
            pool.plug(0);
            pool.mount();
        }
        album.check(&pool.mountpoint);
        pool.wait_until_healthy();
        eventually("the dead blocks are gone", || {
            block_names(&pool, 0) == block_names(&pool, 1)
        });

        pool.unmount();
        let after = fingerprint(&pool.block_files(0));
        let kept: Vec<_> = before
            .keys()
            .filter(|file| after.contains_key(*file))
            .collect();
        assert!(!kept.is_empty() && kept.len() < before.len());
        assert!(kept.iter().all(|file| before[*file] == after[*file]));
        pool.mount();
        pool.check_without(&[1, 2], &album);
        pool.check_without(&[4, 5], &album);
    }
}

#[test]
fn a_disk_that_turns_read_only_serves_reads_and_catches_up_later() {
    let (mut pool, mut album) = filled("--parity 2");
    pool.unmount();
    let disk = FaultyDisk::over(&pool.disks[1]);
    pool.mount();
    let bytes = noise(0, 12 * MIB);
    let mut copy = fs::File::create(pool.path("copy")).unwrap();
    copy.write_all(&bytes[..7 * MIB]).unwrap();
    disk.faults(|faults| faults.read_only = true);
    copy.write_all(&bytes[7 * MIB..]).unwrap();
    copy.sync_all().unwrap();
    drop(copy);
    let printed = pool.run("status", &[]).exits(1);
    assert_says(&printed, "Slot 1 is read-only");
    assert_says(&printed, "Read-only file system");

    // With two others gone, the old files cannot be read without it.
    pool.remount();
    [0, 2].into_iter().for_each(|disk| pool.pull(disk));
    for (name, bytes) in &album.files {
        assert!(fs::read(pool.path(name)).unwrap() == *bytes);
    }
    [0, 2].into_iter().for_each(|disk| pool.plug(disk));

    disk.faults(|faults| faults.read_only = false);
    pool.wait_until_healthy();
    album.files.insert("copy".into(), bytes);
    pool.check_without(&[0, 5], &album);
}

#[test]
#[ignore = "needs root"]
fn real_disks_may_be_lazily_unmounted_or_remounted_read_only() {
    let mut pool = Pool::on_loop_disks(&[96; 6], "--parity 2 --block-size 512K");
    let mut album = Album::default();
    album.shoot(&pool, "first");
    eventually("the disk is read-only", || {
        run("mount", &[&"-oremount,ro", &pool.disks[3]]).code == Some(0)
    });
    for number in 0..20 {
        album.put(&pool, &format!("file{number}"), 700 * KIB);
        if number == 10 {
            run("umount", &[&"-l", &pool.disks[0]]).ok();
        }
    }
    let states = ["missing", "ok", "ok", "read-only", "ok", "ok"];
    assert_eq!(pool.column("state"), states);
    assert_eq!(walk(&pool.disks[0]).len(), 0);
    eventually("the daemon lets go of the detached disk", || {
        let image = pool.disks[0].with_extension("img");
        run("losetup", &[&"-j", &image]).ok().is_empty()
    });

    Scratch::mount_image(&pool.disks[0]);
    run("mount", &[&"-oremount,rw", &pool.disks[3]]).ok();
    pool.wait_until_healthy();
    pool.unmount();
    pool.disks.drain(1..3);
    pool.mount();
    album.check(&pool.mountpoint);
}

#[test]
fn a_lazily_unmounted_pool_saves_what_its_last_writer_wrote() {
    let (mut pool, mut album) = filled("");
    let mut file = fs::File::create(pool.path("open")).unwrap();
    if run("umount", &[&"-l", &pool.mountpoint]).code != Some(0) {
        run("fusermount3", &[&"-uz", &pool.mountpoint]).ok();
    }
    file.write_all(&noise(0, MIB)).unwrap();
    on_dirs(&["mount"], &pool.disks, Some(&pool.mountpoint)).refused("already mounted");
    drop(file);
    assert!(pool.daemon.take().unwrap().wait().unwrap().success());
    pool.mount();
    album.files.insert("open".into(), noise(0, MIB));
    album.check(&pool.mountpoint);
}
