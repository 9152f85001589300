//! Pools of format 1, and their migration.

use std::ffi::OsStr;
use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;

use super::{check, unpack};
use crate::support::{Pool, eventually, regenfs, run};

#[test]
fn format_1_opens_healthy_and_degraded_under_every_code() {
    for code in [
        "pm-rbt",
        "pm-msr",
        "rs",
        "clay",
        "butterfly",
        "beehive",
        "beehive-mds",
    ] {
        let mut pool = unpack(&format!("format-1/{code}"));
        pool.mount();
        check(&pool);
        let shape = pool.status()["shapes"][0].clone();
        assert_eq!(shape["code"], code);
        // This encodes each stripe again, and compares the parity.
        assert!(
            pool.run("scrub", &[]).ok().contains(" 0 repaired, 0 not"),
            "{code}"
        );
        fs::write(pool.path("new"), "still writable").unwrap();
        pool.unmount();

        // One lost disk is repaired by the code's own means, and r of them by decoding.
        for lost in [1, shape["parity"].as_u64().unwrap() as usize] {
            let mut pool = unpack(&format!("format-1/{code}"));
            pool.disks.drain(..lost);
            pool.mount();
            check(&pool);
            pool.unmount();
        }
    }
}

/// Checks files as `tests/pools/make-b1b81af.sh` makes them.
fn check_numbered(dir: &Path, numbers: RangeInclusive<u32>, len: usize) {
    for number in numbers {
        let expected = Vec::from_iter(format!("{number}\n").bytes().cycle().take(len));
        assert!(
            fs::read(dir.join(number.to_string())).unwrap() == expected,
            "file {number}"
        );
    }
}

fn check_killed(pool: &Pool) {
    check_numbered(&pool.mountpoint, 101..=420, 200);
    assert_eq!(fs::read_dir(&pool.mountpoint).unwrap().count(), 320);
    let len = rustix::fs::getxattr(pool.path("200"), "user.large", &mut [0; 30_000]);
    assert_eq!(len, Ok(20_000));
}

/// The format that a file of each disk is in.
fn versions(pool: &Pool, file: &str) -> Vec<u8> {
    let version = |disk| fs::read(pool.root_of(disk).join(file)).unwrap()[8];
    (0..pool.disks.len()).map(version).collect()
}

/// Scrubs a mounted pool, and checks it without each of its disks.
fn assert_migrated(pool: &mut Pool, check: impl Fn(&Pool)) {
    check(pool);
    pool.wait_until_healthy();
    assert!(pool.run("scrub", &[]).ok().contains(" 0 repaired, 0 not"));
    pool.unmount();
    for file in ["label", "state.0", "state.1"] {
        assert_eq!(versions(pool, file), vec![2; pool.disks.len()]);
    }
    for slot in 0..pool.disks.len() {
        let disk = pool.disks.remove(slot);
        pool.mount_with("ro");
        check(pool);
        pool.unmount();
        pool.disks.insert(slot, disk);
    }
}

fn reading_a_pool_of_format_1_changes_no_byte_of_it() {
    let mut pool = unpack("b1b81af/killed");
    let contents = |pool: &Pool| {
        let script = "find \"$0\"/disk* -type f -exec cksum {} + | sort";
        run("sh", &[&"-c", &script, &pool.scratch.path()]).ok()
    };
    let (before, out) = (contents(&pool), pool.scratch.path().join("out"));
    pool.mount_with("ro");
    check_killed(&pool);
    pool.unmount();
    let [a, b, c] = [0, 1, 2].map(|slot| &pool.disks[slot]);
    assert!(regenfs(&[&"status", a, b, c]).out.contains("rs 2+1"));
    // Whether the large attribute is saved depends on the host's filesystem.
    let extracted = regenfs(&[&"extract", &"--to", &out, a, b, c]);
    assert!(matches!(extracted.code, Some(0 | 1)), "{extracted:?}");
    check_numbered(&out, 101..=420, 200);
    assert!(before.contains("/pages") && contents(&pool) == before);
}

fn the_mount_that_migrates_says_so_and_healing_stays_off() {
    let pool = unpack("b1b81af/killed");
    for migrates in [true, false] {
        let mut args: Vec<&dyn AsRef<OsStr>> = vec![&"mount"];
        args.extend(pool.disks.iter().map(|disk| disk as &dyn AsRef<OsStr>));
        args.push(&pool.mountpoint);
        let mounted = regenfs(&args);
        let settings = pool.run("get", &[]);
        pool.run("unmount", &[]).ok();
        assert_eq!(
            mounted.err.contains("has been migrated"),
            migrates,
            "{mounted:?}"
        );
        assert!(settings.ok().contains("heal-after=never"));
    }
}

#[test]
fn a_pool_that_was_killed_with_data_in_its_journal_migrates() {
    // Copies of one pool cannot be mounted at once, so these take turns.
    reading_a_pool_of_format_1_changes_no_byte_of_it();
    the_mount_that_migrates_says_so_and_healing_stays_off();
    let mut pool = unpack("b1b81af/killed");
    pool.mount();
    assert_migrated(&mut pool, check_killed);
}

#[test]
fn a_disk_that_was_absent_is_migrated_when_it_returns() {
    for while_mounted in [false, true] {
        let mut pool = unpack("b1b81af/absent");
        pool.pull(2);
        pool.mount();
        check_killed(&pool);
        if !while_mounted {
            pool.unmount();
        }
        pool.plug(2);
        if !while_mounted {
            assert_eq!(versions(&pool, "label"), [2, 2, 1]);
            pool.mount();
        }
        assert_migrated(&mut pool, check_killed);
    }
}

#[test]
fn a_reshape_goes_on_after_the_migration() {
    // Copies of one pool cannot be mounted at once, so these take turns.
    a_migrated_pool_takes_compression_and_a_snapshot();
    let mut pool = unpack("b1b81af/reshaping");
    let shapes = |pool: &Pool| pool.status()["shapes"].as_array().unwrap().len();
    pool.mount_with("ro");
    assert_eq!(shapes(&pool), 2);
    pool.remount();
    eventually("the reshape has ended", || shapes(&pool) == 1);
    assert_eq!(pool.status()["tolerates"], 2);
    assert_migrated(&mut pool, |pool| {
        check_numbered(&pool.mountpoint, 1..=100, 50_000)
    });
}

fn a_migrated_pool_takes_compression_and_a_snapshot() {
    let mut pool = unpack("b1b81af/reshaping");
    pool.mount();

    pool.run("set", &[&"compression=zstd"]).ok();
    eventually("the reshape has ended", || {
        pool.status()["jobs"][0].is_null()
    });
    pool.run("arrange", &[]).ok();
    // Its stripes are so short that they can only halve.
    assert!(pool.figure("used_bytes") * 3 < pool.figure("uncompressed_bytes") * 2);
    regenfs(&[&"snapshot", &"create", &pool.mountpoint, &"old"]).ok();
    assert_migrated(&mut pool, |pool| {
        for dir in ["", ".regenfs/snapshots/old"] {
            check_numbered(&pool.path(dir), 1..=100, 50_000)
        }
    });
}

#[test]
#[ignore = "needs root"]
fn a_full_pool_migrates() {
    let mut pool = unpack("b1b81af/full");
    pool.mount();
    assert_migrated(&mut pool, |pool| {
        check_numbered(&pool.mountpoint, 1..=4000, 200);
        assert!(fs::read(pool.path("zeros")).unwrap() == vec![0; 8_060_928]);
    });
}
