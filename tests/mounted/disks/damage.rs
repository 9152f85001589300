//! Bit rot and its kin: the right bytes come back, and the damage is repaired and counted.

use std::fs;
use std::path::{Path, PathBuf};

use super::{Album, assert_says, filled, flip, walk};
use crate::support::faulty::FaultyDisk;
use crate::support::{KIB, MIB, Pool, eventually, noise};

fn len(file: &Path) -> u64 {
    file.metadata().unwrap().len()
}

fn cut(file: &Path, len: u64) {
    let file = fs::File::options().write(true).open(file).unwrap();
    file.set_len(len).unwrap();
}

fn flip_every_page(file: &Path) {
    (20..len(file)).step_by(4096).for_each(|at| flip(file, at));
}

type Ruin = fn(&Path);

/// Ways to ruin a whole file.
const RUINS: [(&str, Ruin); 5] = [
    ("flipped", flip_every_page),
    ("halved", |file| cut(file, len(file) / 2 + 1)),
    ("emptied", |file| cut(file, 0)),
    ("deleted", |file| fs::remove_file(file).unwrap()),
    ("overwritten", |file| {
        fs::write(file, noise(1, len(file).min(MIB as u64) as usize + 77)).unwrap();
    }),
];

/// A disk's full blocks.
fn big_blocks(pool: &Pool, disk: usize) -> Vec<PathBuf> {
    let mut files = pool.block_files(disk);
    files.retain(|file| len(file) > 400 * KIB as u64);
    files
}

#[test]
fn every_file_on_r_disks_may_be_ruined() {
    for (options, hurt, others, ruins) in [
        ("", &[0, 1, 2][..], &[3, 4, 5][..], &RUINS[..]),
        ("--parity 2", &[0, 5], &[1, 2], &RUINS[..1]),
    ] {
        let (mut pool, mut album) = filled(options);
        for (round, (name, ruin)) in ruins.iter().enumerate() {
            eprintln!("{options} {name}");
            album.put(&pool, name, 5000);
            if round % 2 == 0 {
                pool.kill();
            } else {
                pool.unmount();
            }
            let files = hurt.iter().flat_map(|&disk| walk(&pool.disks[disk]));
            files
                .filter(|path| path.is_file())
                .for_each(|file| ruin(&file));
            pool.mount();
            album.check(&pool.mountpoint);
            assert_says(&pool.run("scrub", &[]).ok(), " 0 not repaired");
            pool.run("status", &[]).ok();
            pool.check_without(others, &album);
            pool.assert_scrub_is_clean();
        }
    }
}

#[test]
fn every_file_on_r_disks_may_be_ruined_under_a_mounted_pool() {
    let (mut pool, album) = filled("");
    for (name, ruin) in RUINS {
        eprintln!("{name}");
        let files = [0, 2, 4].map(|disk| walk(&pool.disks[disk])).concat();
        files
            .iter()
            .filter(|path| path.is_file())
            .for_each(|file| ruin(file));
        album.check(&pool.mountpoint);
        assert_says(&pool.run("scrub", &[]).ok(), " 0 not repaired");
        pool.run("status", &[]).ok();
        pool.check_without(&[1, 3, 5], &album);
    }
}

#[test]
fn a_read_repairs_the_damage_it_meets_and_counts_it() {
    let (mut pool, mut album) = filled("");
    album.put(&pool, "long", 9 * MIB);
    pool.unmount();
    let blocks = big_blocks(&pool, 1);
    let originals: Vec<_> = blocks.iter().map(|file| fs::read(file).unwrap()).collect();
    flip(&blocks[0], 12_345);
    // A checksum in the trailer.
    flip(&blocks[1], len(&blocks[1]) - 4096 + 64);
    cut(&blocks[2], 100_000);
    fs::write(&blocks[3], &originals[4]).unwrap();
    fs::write(&blocks[4], &originals[3]).unwrap();
    // The right stripe, but another disk's share of it.
    fs::copy(&big_blocks(&pool, 2)[5], &blocks[5]).unwrap();

    pool.mount();
    album.check(&pool.mountpoint);
    eventually("all is repaired", || pool.column("repaired")[1] == 6);
    pool.remount();
    for field in ["checksum_errors", "repaired"] {
        assert_eq!(pool.column(field), [0, 6, 0, 0, 0, 0], "{field}");
    }
    for (file, bytes) in blocks.iter().zip(originals) {
        assert!(fs::read(file).unwrap() == bytes, "{file:?}");
    }
    pool.assert_scrub_is_clean();
}

#[test]
fn a_scrub_finds_what_no_read_would() {
    let (mut pool, album) = filled("");
    // Pages that stay. The checkpoint for the returning disks rewrites all others.
    for name in ["user.a", "user.b"] {
        rustix::fs::setxattr(
            &pool.mountpoint,
            name,
            &[1; 20_000],
            rustix::fs::XattrFlags::empty(),
        )
        .unwrap();
    }
    pool.remount();
    flip(&big_blocks(&pool, 5)[0], 200_000);
    let block = &big_blocks(&pool, 0)[0];
    // The identity in the trailer.
    flip(block, len(block) - 4096 + 10);
    flip(&pool.root_of(1).join("label"), 40);
    // The record with which a mount begins.
    flip(&pool.root_of(2).join("journal"), 40);
    for state in ["state.0", "state.1"] {
        flip(&pool.root_of(3).join(state), 40);
    }
    flip_every_page(&pool.root_of(4).join("pages"));

    assert_says(&pool.run("scrub", &[]).ok(), " 0 not repaired");
    let repaired = pool.column("repaired");
    assert!(repaired.iter().all(|count| *count != 0), "{repaired:?}");
    assert_eq!(pool.column("checksum_errors"), repaired);
    pool.assert_scrub_is_clean();
    pool.check_without(&[0, 1, 2], &album);
    pool.check_without(&[3, 4, 5], &album);
}

#[test]
fn a_damaged_journal_on_r_disks_loses_no_fsync() {
    let (mut pool, mut album) = filled("");
    (0..5).for_each(|number| album.put(&pool, &format!("note{number}"), 100));
    pool.kill();
    for (disk, record) in [(0, 0), (1, 2), (2, 4)] {
        flip(&pool.root_of(disk).join("journal"), record * 4096 + 50);
    }
    pool.mount();
    pool.wait_until_healthy();
    pool.check_without(&[3, 4, 5], &album);
}

#[test]
fn more_than_r_blocks_may_be_damaged_in_different_places() {
    let (mut pool, album) = filled("--parity 2");
    pool.unmount();
    for disk in 0..6 {
        flip(&big_blocks(&pool, disk)[0], disk as u64 * 4096);
    }
    pool.mount();
    assert_says(&pool.run("scrub", &[]).ok(), ": 6 repaired, 0 not");
    pool.check_without(&[0, 1], &album);
}

#[test]
fn read_errors_are_read_around_and_counted() {
    let (mut pool, album) = filled("");
    pool.unmount();
    let disk = FaultyDisk::over(&pool.disks[0]);
    pool.mount();
    disk.faults(|faults| faults.unreadable = true);
    album.check(&pool.mountpoint);
    let errors = pool.column("read_errors");
    assert!(errors[0] != 0 && errors[1..] == [0; 5], "{errors:?}");
    disk.faults(|faults| faults.unreadable = false);
    pool.wait_until_healthy();
    pool.assert_scrub_is_clean();
}

#[test]
fn a_scrub_lists_lost_files_by_path_and_deleting_them_heals_the_pool() {
    let (mut pool, mut album) = (Pool::new(6, "--parity 2"), Album::default());
    album.put(&pool, "trip/new\nline.jpg", 28 * KIB);
    album.put(&pool, "neighbour", 3 * KIB);
    fs::hard_link(pool.path("trip/new\nline.jpg"), pool.path("alias")).unwrap();
    pool.sync();
    let first = &pool.ranges_of("alias")[0];
    let block = Path::new(first["path"].as_str().unwrap());
    let block = block.strip_prefix(pool.root_of(0)).unwrap();
    pool.unmount();
    // In one place, the errors would cancel in a rebuild.
    (0..6).for_each(|disk| flip(&pool.root_of(disk).join(block), 100 + disk as u64));
    pool.mount();
    let errno = fs::read(pool.path("alias")).unwrap_err().raw_os_error();
    assert_eq!(errno, Some(libc::EIO));
    let printed = pool.run("scrub", &[]).exits(1);
    assert_says(&printed, &format!("  {}\n", pool.path("alias").display()));
    assert_says(&printed, "/trip/new\\x0aline.jpg\n");
    assert_says(&printed, "0 repaired, 6 not repaired");
    assert_eq!(pool.status()["state"], "damaged");

    assert!(!printed.contains("neighbour"), "{printed}");
    album.remove(&pool, "trip/new\nline.jpg");
    fs::remove_file(pool.path("alias")).unwrap();
    pool.wait_until_healthy();
    pool.assert_scrub_is_clean();
    album.check(&pool.mountpoint);
}
