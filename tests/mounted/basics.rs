//! Files go in, disks go away, and the files come back.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::support::{KIB, MIB, Pool, noise};

const SIZES: [usize; 7] = [0, 1, 4096, 10_000, 300 * KIB, 2 * MIB + 1, 7 * MIB];

fn fill(pool: &Pool, dir: &str) {
    fs::create_dir(pool.path(dir)).unwrap();
    for size in SIZES {
        fs::write(pool.path(format!("{dir}/{size}")), noise(size as u64, size)).unwrap();
    }
}

#[track_caller]
fn check(pool: &Pool, dir: &str) {
    assert_eq!(fs::read_dir(pool.path(dir)).unwrap().count(), SIZES.len());
    for size in SIZES {
        assert!(
            fs::read(pool.path(format!("{dir}/{size}"))).unwrap() == noise(size as u64, size),
            "{dir}/{size}"
        );
    }
}

#[test]
fn files_survive_every_set_of_three_lost_disks() {
    let mut pool = Pool::new(6, "");
    fill(&pool, "a");
    check(&pool, "a");
    pool.unmount();
    for set in (0u32..64).filter(|set| set.count_ones() == 3) {
        let gone = || (0..6).filter(|disk| set >> disk & 1 == 1);
        gone().for_each(|disk| pool.pull(disk));
        pool.mount();
        check(&pool, "a");
        assert_eq!(pool.status()["tolerates"], 0);
        pool.unmount();
        gone().for_each(|disk| pool.plug(disk));
    }
}

#[test]
fn a_disk_may_be_moved_away_or_deleted_while_mounted() {
    let mut pool = Pool::new(6, "--parity 2");
    fill(&pool, "before");
    pool.sync();
    pool.pull(0);
    fs::remove_dir_all(&pool.disks[3]).unwrap();
    fill(&pool, "after");
    pool.sync();
    let status = pool.status();
    assert_eq!(
        (&status["state"], &status["tolerates"]),
        (&"degraded".into(), &0.into())
    );
    assert_eq!(
        [0, 3].map(|slot| &status["disks"][slot]["state"]),
        ["missing", "missing"]
    );
    pool.remount();
    check(&pool, "before");
    check(&pool, "after");
    assert!(!pool.disks[3].exists());

    pool.plug(0);
    crate::support::eventually("the disk has caught up", || pool.status()["tolerates"] == 1);
    pool.unmount();
    pool.pull(1);
    pool.mount();
    check(&pool, "after");
}

#[test]
fn every_code_reads_degraded_scrubs_and_rebuilds() {
    for (disks, options) in [
        (6, "--code pm-rbt"),
        (6, "--code pm-rbt --assignment cyc"),
        (6, "--code pm-msr"),
        (6, "--code rs --parity 2"),
        (6, "--code clay --parity 2"),
        (6, "--code butterfly --parity 2"),
        (8, "--code beehive --data 3"),
        (8, "--code beehive-mds --data 3"),
    ] {
        let mut pool = Pool::new(disks, options);
        let (k, code) = (
            pool.status()["shapes"][0]["data"].as_u64().unwrap() as usize,
            options.split(' ').nth(1).unwrap(),
        );
        assert_eq!(pool.status()["shapes"][0]["code"], code);
        fill(&pool, "a");
        pool.unmount();
        pool.pull(1);
        pool.mount();
        check(&pool, "a");
        pool.disks[1] = pool.scratch.dir("new");
        assert!(
            pool.run("replace", &[&"1", &pool.disks[1]])
                .ok()
                .contains("Reed-Solomon would have read")
        );

        let parity = fs::File::options()
            .write(true)
            .open(&pool.block_files(disks - 1)[0])
            .unwrap();
        parity.write_all_at(b"damage", 5000).unwrap();
        assert!(
            pool.run("scrub", &[]).ok().contains(" 1 repaired, 0 not"),
            "{options}"
        );
        pool.unmount();
        // Only the rebuilt and the repaired disk, and as few others as will do.
        pool.disks = [&pool.disks[1..k], &pool.disks[disks - 1..]].concat();
        pool.mount();
        check(&pool, "a");
    }
}

#[test]
fn the_ranges_that_locate_prints_are_the_file() {
    let pool = Pool::new(6, "");
    fill(&pool, "a");
    for size in SIZES {
        let mut bytes = vec![0; size];
        for range in pool.ranges_of(format!("a/{size}")) {
            let [offset, length, block_offset] =
                ["offset", "length", "block_offset"].map(|field| range[field].as_u64().unwrap());
            let path = std::path::Path::new(range["path"].as_str().unwrap());
            assert!(
                pool.disks[..3].iter().any(|disk| path.starts_with(disk)),
                "{path:?} is on a parity disk"
            );
            fs::File::open(path)
                .unwrap()
                .read_exact_at(
                    &mut bytes[offset as usize..][..length as usize],
                    block_offset,
                )
                .unwrap();
        }
        assert!(bytes == noise(size as u64, size));
    }
}

#[test]
#[ignore = "needs root"]
fn an_idle_pool_lets_its_disks_be_unmounted() {
    let mut pool = Pool::on_loop_disks(&[64; 6], "--parity 2");
    fill(&pool, "before");
    crate::support::eventually("umount succeeds", || {
        pool.status()["shapes"][0]["stripes"] != 0
            && crate::support::run("umount", &[&pool.disks[0]]).code == Some(0)
    });
    fill(&pool, "after");
    pool.sync();
    crate::support::run("umount", &[&pool.disks[1]]).ok();
    fill(&pool, "last");
    pool.remount();
    ["before", "after", "last"]
        .into_iter()
        .for_each(|dir| check(&pool, dir));
    assert!(
        pool.disks[..2]
            .iter()
            .all(|disk| fs::read_dir(disk).unwrap().next().is_none())
    );

    pool.disks[..2]
        .iter()
        .for_each(|disk| crate::support::Scratch::mount_image(disk));
    pool.wait_until_healthy();
}
