//! Pools of format 2 and streams of version 1, as `tests/pools/make.sh` makes them.

use std::fs;

use super::{check, numbers, unpack};
use crate::support::{Pool, regenfs};

/// Checks what the `generation`th snapshot holds, counted from 1. Higher numbers stand for later states.
fn check_generation(pool: &Pool, top: &str, generation: u32) {
    let path = |name: &str| pool.path(format!("{top}/{name}"));
    let read = |name: &str| fs::read(path(name)).ok();
    let mut large = numbers(25_000);
    large[5000..][..11].copy_from_slice(b"OVERWRITTEN");
    assert!(read("hard").as_ref() == Some(&large), "{top}");
    large[70_000..][..6].copy_from_slice(b"CLONED");
    assert!(
        read("dir/clone") == (generation >= 2).then_some(large),
        "{top}"
    );
    assert!(
        read("dir/gone") == (generation == 1).then(|| numbers(4000)),
        "{top}"
    );
    assert!(
        read("journaled") == (generation >= 3).then(|| numbers(3000)),
        "{top}"
    );
    let lines = String::from_iter((1..=3000).map(|it| format!("this is line {it}\n")));
    for (setting, value) in [
        ("compression", "lz4"),
        ("compression", "zstd"),
        ("layout", "whole"),
    ] {
        assert!(
            read(&format!("dir/{value}/lines")) == Some(lines.clone().into()),
            "{top}"
        );
        let shown = regenfs(&[&"get", &path(&format!("dir/{value}")), &setting]).ok();
        assert_eq!(shown, format!("{setting}={value}\n"));
    }
}

fn check_all(pool: &Pool) {
    check(pool);
    for (generation, name) in (1..).zip(["first", "second", "third"]) {
        check_generation(pool, &format!(".regenfs/snapshots/{name}"), generation);
    }
    check_generation(pool, ".", 4);
    assert_eq!(pool.slots_of("dir/whole/lines").len(), 1);
    for method in ["lz4", "zstd"] {
        let ranges = pool.ranges_of(format!("dir/{method}/lines"));
        let sum = |field| -> u64 { ranges.iter().map(|it| it[field].as_u64().unwrap()).sum() };
        assert!(sum("stored_length") < sum("length") * 3 / 4, "{ranges:?}");
    }
    assert_eq!(pool.run("get", &[&"heal-after"]).ok(), "heal-after=2h\n");
}

/// Copies of one pool cannot be mounted at once, so the cases take turns.
fn assert_opens(name: &str, parity: usize, passphrases: [Option<&str>; 2]) {
    let unpacked = |passphrase: Option<&str>| {
        let mut pool = unpack(&format!("format-2/{name}"));
        pool.key = passphrase.map(|it| {
            let file = pool.scratch.path().join("key");
            fs::write(&file, it).unwrap();
            file
        });
        pool
    };
    let mut pool = unpacked(passphrases[0]);
    pool.disks.push(pool.scratch.path().join("fast"));
    pool.mount();
    check_all(&pool);
    assert_eq!(pool.status()["fast"]["state"], "ok");
    pool.assert_sound();
    pool.sh(r#"$R snapshot rollback --force "$P" first"#).ok();
    check_generation(&pool, ".", 1);
    pool.unmount();

    for lost in [1, parity] {
        let mut pool = unpacked(passphrases[1]);
        pool.disks.drain(..lost);
        pool.mount();
        check_all(&pool);
        pool.unmount();
    }
}

#[test]
fn a_pool_with_every_feature_opens_healthy_and_degraded() {
    assert_opens("plain", 3, [None; 2]);
}

#[test]
fn an_encrypted_pool_opens_with_each_of_its_keys() {
    assert_opens(
        "encrypted",
        2,
        ["the first passphrase", "the second passphrase"].map(Some),
    );
}

#[test]
fn a_whole_stream_and_one_of_changes_are_received() {
    let pool = Pool::new(3, "");
    let examples = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pools/format-2");
    for (generation, name) in (1..).zip(["first", "second"]) {
        pool.sh(&format!(
            r#"zcat '{examples}/{name}.stream.gz' | $R receive "$P""#
        ))
        .ok();
        check_generation(&pool, ".", generation);
    }
    check_generation(&pool, ".regenfs/snapshots/first", 1);
}
