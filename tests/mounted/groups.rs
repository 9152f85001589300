//! Disks that the user says fail together.

use std::collections::BTreeSet;
use std::fs;

use serde_json::json;

use crate::support::{MIB, Pool, eventually, noise, regenfs};

/// The stripes that have two blocks in one pair of slots.
fn crowded(pool: &Pool) -> usize {
    let stripes = |disk| {
        BTreeSet::from_iter(
            pool.block_files(disk)
                .iter()
                .map(|it| it.file_stem().unwrap().to_owned()),
        )
    };
    [0, 2, 4]
        .map(|first| stripes(first).intersection(&stripes(first + 1)).count())
        .iter()
        .sum()
}

#[test]
fn stripes_are_spread_over_named_groups_old_ones_too() {
    let mut pool = Pool::new(6, "--data 2 --parity 1 --block-size 64k");
    fs::write(pool.path("old"), noise(1, 8 * MIB)).unwrap();
    pool.sync();
    assert!(crowded(&pool) > 0);
    pool.run("set", &[&"groups=a:0+9"]).refused("no slot 9");
    pool.run("set", &[&"groups=a:0+1,b:2+3,c:4+5"]).ok();
    eventually("the rebalance has ended", || {
        pool.status()["jobs"] == json!([])
    });
    fs::write(pool.path("new"), noise(2, 8 * MIB)).unwrap();
    pool.sync();
    assert_eq!(crowded(&pool), 0);

    // Two disks are more than the pool can be mounted without.
    let named = pool.status()["groupings"][1].clone();
    assert_eq!(
        [&named["kind"], &named["tolerates"], &named["extractable"]],
        [&json!("group"), &json!(0), &json!(1)]
    );
    assert!(
        pool.run("status", &[])
            .ok()
            .contains("may not survive the loss of a whole group: a has slots 0, 1;")
    );
    pool.unmount();
    let out = pool.scratch.path().join("out");
    regenfs(&[
        &"extract",
        &"--to",
        &out,
        &pool.scratch.path().join("disk[2-5]"),
    ])
    .ok();
    assert!(fs::read(out.join("old")).unwrap() == noise(1, 8 * MIB));

    pool.mount();
    pool.disks.push(pool.scratch.dir("disk6"));
    pool.run("add", &[&pool.disks[6]]).ok();
    pool.sync();
    assert!(crowded(&pool) == 0 && pool.block_files(6).len() > 30);
    pool.run("remove", &[&"6"]).ok();
    assert_eq!(crowded(&pool), 0);
}
