//! Whole files where they meet the other features.

use std::fs;
use std::io::Write;

use super::{Library, arranged};
use crate::support::{LoopDevice, MIB, Pool, eventually, noise, regenfs};

fn roll_back(pool: &Pool, name: &str) {
    let attempt = || {
        regenfs(&[
            &"snapshot",
            &"rollback",
            &"--force",
            &pool.mountpoint,
            &name,
        ])
    };
    eventually("no file is open", || attempt().code == Some(0));
}

#[test]
fn a_layout_is_refused_where_it_cannot_hold_and_can_be_taken_back() {
    let (mut pool, library) = arranged(Pool::new(4, "--parity 1"), 2);
    let top = pool.mountpoint.clone();
    let set = |path: &str, change: &str| regenfs(&[&"set", &top.join(path), &change]);
    set("media", "layout=hole").refused("give striped, whole or inherit");
    set("media/films/0.mkv", "layout=whole").refused("a setting of directories");
    regenfs(&[&"snapshot", &"create", &pool.mountpoint, &"old"]).ok();
    set(".regenfs/snapshots/old/media", "layout=striped").refused("snapshots are read-only");
    regenfs(&[&"arrange", &pool.path(".regenfs/snapshots/old/media")])
        .refused("belongs to the snapshots");
    pool.run("pause", &[&"arrange"]).ok();
    assert_eq!(pool.status()["jobs"][0]["paused"], true);
    assert!(
        pool.run("arrange", &[&"--dry-run"])
            .ok()
            .contains("about 0 B")
    );

    pool.set_layout("media/films", "striped");
    pool.kill();
    pool.mount();
    pool.run("arrange", &[]).ok();
    assert_eq!(pool.slots_of("media/films/0.mkv").len(), 3);
    assert_eq!(pool.slots_of("media/music/0/0.flac").len(), 1);
    for copy in [
        "media/films/0.mkv",
        ".regenfs/snapshots/old/media/films/0.mkv",
    ] {
        assert!(fs::read(pool.path(copy)).unwrap() == library.bytes_of("media/films/0.mkv"));
    }

    set("media/films", "layout=inherit").ok();
    pool.run("arrange", &[]).ok();
    library.assert_whole(&pool);
}

#[test]
fn files_that_are_moved_in_imported_or_rolled_back_to_are_whole() {
    let (pool, mut library) = (Pool::new(5, "--parity 2"), Library::default());
    library.put(&pool, "downloads/show/1.mkv", 3 * MIB);
    regenfs(&[&"snapshot", &"create", &pool.mountpoint, &"striped"]).ok();
    pool.set_layout("media", "whole");
    fs::rename(pool.path("downloads/show"), pool.path("media/show")).unwrap();
    let moved = library.0.remove("downloads/show/1.mkv").unwrap();
    library.0.insert("media/show/1.mkv".to_owned(), moved);

    let source = pool.scratch.dir("source");
    fs::create_dir(source.join("media")).unwrap();
    fs::write(source.join("media/film"), noise(1, 4 * MIB)).unwrap();
    library.0.insert("media/film".to_owned(), (1, 4 * MIB));
    pool.run("import", &[&source]).ok();
    library.assert_whole(&pool);
    assert_eq!(
        pool.slots_of(".regenfs/snapshots/striped/downloads/show/1.mkv")
            .len(),
        1
    );

    regenfs(&[&"snapshot", &"create", &pool.mountpoint, &"whole"]).ok();
    fs::write(pool.path("media/film"), noise(2, 4 * MIB)).unwrap();
    fs::remove_file(pool.path("media/show/1.mkv")).unwrap();
    pool.run("arrange", &[]).ok();
    roll_back(&pool, "whole");
    pool.run("arrange", &[]).ok();
    library.assert_whole(&pool);
}

#[test]
fn arranging_waits_for_a_missing_disk_and_goes_on_after_a_kill() {
    let mut pool = Pool::new(6, "--parity 2");
    pool.set_layout("media", "whole");
    pool.pull(1);
    let library = Library::put_in(&pool, 4);
    assert!(
        pool.run("arrange", &[])
            .exits(1)
            .contains("needs all disks")
    );
    pool.plug(1);
    pool.wait_until_healthy();
    pool.run("arrange", &[&"--no-wait"]).ok();
    pool.kill();
    pool.mount();
    pool.run("arrange", &[]).ok();
    library.assert_whole(&pool);
}

#[test]
#[ignore = "needs root"]
fn a_file_that_no_disk_holds_takes_two_and_padding_yields_to_a_writer() {
    let pool = Pool::on_loop_disks(&[48; 6], "--parity 2 --block-size 512K");
    let (capacity, mut library) = (
        pool.status()["available_bytes"].as_u64().unwrap() as usize,
        Library::default(),
    );
    pool.set_layout("media", "whole");
    library.put(&pool, "media/huge", capacity * 3 / 10);
    pool.run("arrange", &[]).ok();
    assert_eq!(pool.slots_of("media/huge").len(), 2);

    // Half of those stripes is padding.
    let free = pool.status()["available_bytes"].as_u64().unwrap() as usize;
    assert!(free > capacity * 6 / 10, "{free} of {capacity}");
    library.put(&pool, "other", capacity * 6 / 10);
    pool.sync();
    for name in library.0.keys() {
        assert!(fs::read(pool.path(name)).unwrap() == library.bytes_of(name));
    }
    fs::remove_file(pool.path("other")).unwrap();
    pool.run("arrange", &[]).ok();
    assert_eq!(pool.slots_of("media/huge").len(), 2);
}

#[test]
#[ignore = "needs root"]
fn a_pool_that_is_nearly_full_is_arranged_in_place() {
    let pool = Pool::on_loop_disks(
        &[64, 64, 64, 48, 48, 48],
        "--data 3 --parity 2 --block-size 512K",
    );
    let (capacity, mut library) = (
        pool.status()["available_bytes"].as_u64().unwrap() as usize,
        Library::default(),
    );
    for number in 0.. {
        if library.len() + 3 * MIB > capacity * 92 / 100 {
            break;
        }
        library.put(
            &pool,
            &format!("media/{}/{number}", number / 3),
            MIB + number * 77_777 % (2 * MIB),
        );
    }
    pool.set_layout("media", "whole");
    pool.run("arrange", &[]).ok();
    library.assert_whole(&pool);
}

#[test]
fn a_rollback_a_link_and_a_clone_leave_a_file_whole() {
    let (pool, library) = arranged(Pool::new(3, ""), 1);
    let (film, link) = (pool.path("media/films/0.mkv"), pool.path("link"));
    regenfs(&[&"snapshot", &"create", &pool.mountpoint, &"whole"]).ok();
    pool.set_layout("media", "striped");
    pool.run("arrange", &[]).ok();
    roll_back(&pool, "whole");
    eventually("the pool has noticed", || {
        pool.status()["jobs"][0]["kind"] == "arrange"
    });

    fs::hard_link(&film, &link).unwrap();
    fs::remove_file(&link).unwrap();
    assert_eq!(regenfs(&[&"get", &film, &"layout"]).ok(), "layout=whole\n");
    fs::copy(&film, pool.path("clone")).unwrap();
    for _ in 0..2 {
        pool.run("arrange", &[]).ok();
        assert!(
            pool.run("arrange", &[&"--dry-run"])
                .ok()
                .contains("about 0 B")
        );
        library.assert_whole(&pool);
    }
}

#[test]
#[ignore = "needs root"]
fn padding_yields_to_healing() {
    let mut pool = Pool::on_loop_disks(&[48; 7], "--data 4 --parity 2 --block-size 512K");
    let mut library = Library::default();
    pool.set_layout("media", "whole");
    library.put(&pool, "media/film", 30 * MIB);
    pool.run("arrange", &[]).ok();
    library.put(&pool, "other", 40 * MIB);
    pool.unmount();
    LoopDevice::under(&pool.disks[2]).unmount();
    pool.mount();
    pool.run("set", &[&"heal-after=1s"]).ok();
    pool.wait_until_healthy();
    for name in library.0.keys() {
        assert!(fs::read(pool.path(name)).unwrap() == library.bytes_of(name));
    }
    // What is left of the padding takes all room.
    pool.set_layout("media", "striped");
    pool.run("arrange", &[]).ok();
    assert!(pool.slots_of("media/film").len() > 1 && pool.status()["unarranged_bytes"] == 0);
}

#[test]
fn arrange_returns_while_a_download_goes_on() {
    let (pool, library) = arranged(Pool::new(3, ""), 1);
    let mut download = fs::File::create(pool.path("media/download")).unwrap();
    std::thread::scope(|scope| {
        let arranging = scope.spawn(|| {
            eventually("it has begun", || pool.status()["unarranged_bytes"] != 0);
            pool.run("arrange", &[]).ok()
        });
        eventually("arrange has returned", || {
            download.write_all(&noise(0, MIB / 4)).unwrap();
            arranging.is_finished()
        });
    });
    library.assert_whole(&pool);
}
