//! A library over the years: where its files lie, the room that they take, and the disks that they wake.

use std::collections::BTreeSet;
use std::fs;

use super::{Library, arranged};
use crate::support::{LoopDevice, MIB, Pool, eventually, regenfs};

#[track_caller]
fn assert_tight(pool: &Pool, library: &Library, shape: [usize; 2], after: &str) {
    eventually(
        &format!("the blocks take little room after {after}"),
        || {
            pool.status()["jobs"][0].is_null() && library.overhead(pool, shape) <= 1.05 && {
                // Files may be on their way to even out the disks.
                std::thread::sleep(std::time::Duration::from_millis(300));
                pool.status()["jobs"][0].is_null()
            }
        },
    );
    library.assert_whole(pool);
    println!(
        "after {after}: {:.3} times n/k",
        library.overhead(pool, shape)
    );
}

#[test]
fn files_stay_whole_and_tight_through_deletes_and_changes_of_disks() {
    let (mut pool, mut library) = arranged(Pool::new(6, "--parity 2"), 16);
    assert_tight(&pool, &library, [4, 2], "arranging");
    let homes = library.assert_whole(&pool);
    let is_together = |album: &usize| {
        let tracks = homes
            .iter()
            .filter(|it| it.0.starts_with(&format!("media/music/{album}/")));
        BTreeSet::from_iter(tracks.map(|it| it.1)).len() == 1
    };
    assert!((0..16).filter(is_together).count() >= 15, "{homes:?}");

    library.delete_a_third(&pool);
    assert_tight(&pool, &library, [4, 2], "deleting a third");

    pool.pull(1);
    pool.disks[1] = pool.scratch.dir("new1");
    pool.run("replace", &[&"1", &pool.disks[1]]).ok();
    assert_tight(&pool, &library, [4, 2], "replace");

    pool.disks.push(pool.scratch.dir("disk6"));
    pool.run("add", &[&pool.disks[6]]).ok();
    assert_tight(&pool, &library, [4, 2], "add");

    pool.run("reshape", &[&"--data=5"]).ok();
    assert_eq!(pool.status()["unarranged_bytes"], 0);
    assert_tight(&pool, &library, [5, 2], "reshape");

    pool.run("reshape", &[&"--data=4"]).ok();
    pool.run("remove", &[&"0"]).ok();
    pool.run("arrange", &[]).ok();
    assert_tight(&pool, &library, [4, 2], "remove");
    pool.run("scrub", &[]).ok();
    assert_eq!(pool.status()["last_scrub"]["inconsistencies"], 0);
}

#[test]
#[ignore = "needs root"]
fn a_rebuild_reads_what_the_code_says_and_a_film_is_read_from_one_disk() {
    let (mut pool, library) = arranged(
        Pool::on_loop_disks(&[96; 6], "--parity 2 --code clay --block-size 2M"),
        8,
    );
    let (homes, film) = (library.assert_whole(&pool), "media/films/3.mkv");
    pool.remount();
    pool.path(film).metadata().unwrap();
    let read =
        |pool: &Pool, slot: usize| LoopDevice::under(&pool.disks[slot]).read_bytes() as usize;
    let before = Vec::from_iter((0..6).map(|it| read(&pool, it)));
    assert!(fs::read(pool.path(film)).unwrap() == library.bytes_of(film));
    for (slot, before) in before.into_iter().enumerate() {
        // Without a fast disk, some disk has to give the file's extents.
        let (taken, least) = (
            read(&pool, slot) - before,
            if slot == homes[film] {
                library.0[film].1
            } else {
                0
            },
        );
        assert!(
            (least..least * 5 / 4 + MIB / 16).contains(&taken),
            "slot {slot} has read {taken}"
        );
    }

    // Clay 4+2 reads half of each of five blocks.
    let ratio = pool.rebuild_on_a_new_disk(2, 96) / 2.5;
    println!("the rebuild has read {ratio:.3} times its bound");
    assert!((0.9..=1.1).contains(&ratio), "{ratio}");
    assert_eq!(library.assert_whole(&pool), homes);
}

#[test]
fn files_are_arranged_unasked_and_status_tells_where() {
    let (pool, mut library) = (Pool::new(3, ""), Library::default());
    pool.set_layout("media", "whole");
    library.put(&pool, "media/new/film", 3 * MIB);
    fs::write(pool.path("other"), vec![1; 2 * MIB]).unwrap();
    pool.sync();
    let status = |name| regenfs(&[&"status", &pool.path(name)]).ok();
    assert!(status("media/new/film").contains("waits to be arranged"));
    assert_eq!(pool.status()["unarranged_bytes"], 3 * MIB);
    eventually("the film is arranged", || {
        pool.status()["unarranged_bytes"] == 0
    });
    let slot = library.assert_whole(&pool)["media/new/film"];
    let sentence = format!(
        "The file lies whole on slot {slot} ({}).",
        pool.disks[slot].display()
    );
    assert!(status("media/new/film").contains(&sentence));
    assert!(
        regenfs(&[&"locate", &pool.path("media/new/film")])
            .ok()
            .contains(&sentence)
    );
    assert_eq!(pool.status()["disks"][slot]["whole_bytes"], 3 * MIB);
    assert!(status("other").contains("The file is striped over the disks."));
    assert_eq!(
        regenfs(&[&"get", &pool.path("media/new"), &"layout"]).ok(),
        "layout=whole\n"
    );
}

#[test]
fn any_three_disks_and_each_one_alone_yield_their_files() {
    let (mut pool, library) = arranged(Pool::new(6, "--parity 2"), 4);
    let (homes, all) = (library.assert_whole(&pool), pool.disks.clone());
    pool.unmount();
    for set in (1..64u32).filter(|it| [1, 3].contains(&it.count_ones())) {
        let has = |slot: usize| set >> slot & 1 == 1;
        pool.disks = (0..6)
            .filter(|it| has(*it))
            .map(|it| all[it].clone())
            .collect();
        pool.mount_with("ro,salvage");
        for (name, &slot) in &homes {
            let read = fs::read(pool.path(name)).map_err(|it| it.raw_os_error());
            let expected = if has(slot) {
                Ok(library.bytes_of(name))
            } else {
                Err(Some(libc::EIO))
            };
            assert!(read == expected, "{name} of slot {slot}, from {set:06b}");
        }
        pool.unmount();
    }
    let out = pool.scratch.dir("saved");
    regenfs(&[&"extract", &"--to", &out, &all[1]]).exits(1);
    for (name, slot) in homes {
        assert!(
            fs::read(out.join(&name)).ok() == (slot == 1).then(|| library.bytes_of(&name)),
            "{name}"
        );
    }
}

#[test]
fn in_a_wide_pool_one_more_film_leaves_no_padding_and_a_reshape_writes_about_twice() {
    let (pool, mut library) = arranged(
        Pool::new(8, "--data 4 --parity 2 --code rs --block-size 512K"),
        16,
    );
    library.put(&pool, "media/films/long", 20 * MIB);
    pool.run("arrange", &[]).ok();
    assert_tight(&pool, &library, [4, 2], "one more film");

    let written = || {
        let status = pool.status();
        let disks = status["disks"].as_array().unwrap().iter();
        disks
            .map(|it| it["traffic"]["write"]["bytes"].as_f64().unwrap())
            .sum::<f64>()
    };
    let before = written();
    pool.run("reshape", &[&"--data=6", &"--code=rs"]).ok();
    assert_tight(&pool, &library, [6, 2], "reshape");
    let ratio = (written() - before) / (library.len() * 8 / 6) as f64;
    println!("the reshape has written {ratio:.2} times the blocks");
    // A quarter of the files have to leave their disks as well.
    assert!(ratio < 2.6, "{ratio}");
}
