//! What a user chooses for a pool: `set` and `get`, its memory, its code and its block size.

use std::fs;

use serde_json::json;

use crate::support::{MIB, Pool, Scratch, noise, regenfs};

const DEFAULTS: &str = "alerts=health\ncompression=off\ngroups=none\nheal-after=30m\njob-share=33\nlayout=striped\nname=tank\nsnapshots=off\n";

#[test]
fn settings_are_durable_on_return() {
    let mut pool = Pool::new(3, "--name tank");
    assert_eq!(pool.run("get", &[]).ok(), DEFAULTS);
    pool.run("set", &[&"heal-after=120m", &"job-share=50%"])
        .ok();
    pool.kill();
    pool.pull(0);
    pool.mount();
    fs::create_dir(pool.path("dir")).unwrap();
    let printed = regenfs(&[&"get", &"--json", &pool.path("dir")]).ok();
    let found: serde_json::Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(
        found,
        json!({
            "alerts": "health", "groups": "none", "heal-after": "2h", "job-share": "50",
            "compression": "off", "layout": "striped", "name": "tank", "snapshots": "off",
        })
    );
    assert_eq!(pool.run("get", &[&"job-share"]).ok(), "job-share=50\n");
}

#[test]
fn a_bad_setting_changes_nothing_and_names_what_works() {
    let mut pool = Pool::new(3, "--name tank");
    for (change, advice) in [
        ("heal-after=30", "such as 90s, 30m"),
        ("heal-after=", "or never"),
        ("job-share=0", "from 1 to 100"),
        ("heal=1h", "the settings are heal-after, job-share"),
        ("never", "write KEY=VALUE"),
    ] {
        pool.run("set", &[&"job-share=9", &change]).refused(advice);
    }
    fs::create_dir(pool.path("dir")).unwrap();
    regenfs(&[&"set", &pool.path("dir"), &"job-share=9"]).refused("on the mount point");
    regenfs(&[&"get", &pool.disks[0]]).refused("not in a mounted pool");
    pool.run("get", &[&"share"]).refused("no setting 'share'");
    pool.unmount();
    pool.mount_with("ro");
    pool.run("set", &[&"job-share=9"]).refused("read-only");
    assert_eq!(pool.run("get", &[]).ok(), DEFAULTS);
}

#[test]
fn memory_is_checked_and_fixed_for_the_mount() {
    let mut pool = Pool::new(3, "");
    pool.unmount();
    pool.mount_with("memory=192M");
    let mount =
        |option: &str| regenfs(&[&"mount", &"-o", &option, &pool.disks[0], &pool.mountpoint]);
    mount("memory=64M").refused("the least is memory=128M");
    mount("memory=lots").refused("as in memory=256M");
    mount("remount,memory=512M").refused("cannot be remounted to change memory");
}

#[test]
fn auto_goes_by_disk_time_unless_the_blocks_are_too_small_for_hard_disks() {
    for (block_size, code) in [
        ("16M", "clay 4+2"),
        ("1536K", "rs 4+2"),
        ("512K", "clay 4+2"),
    ] {
        let scratch = Scratch::new();
        let [a, b, c, d, e, f] = ["a", "b", "c", "d", "e", "f"].map(|name| scratch.dir(name));
        let printed = regenfs(&[
            &"create",
            &"--parity=2",
            &"--block-size",
            &block_size,
            &a,
            &b,
            &c,
            &d,
            &e,
            &f,
        ])
        .ok();
        assert!(printed.contains(code), "{printed}");
        assert_eq!(
            printed.contains("use a larger --block-size"),
            block_size == "512K"
        );
    }
}

#[test]
fn reshape_changes_the_block_size_alone_or_with_the_layout() {
    let (mut pool, bytes) = (
        Pool::new(5, "--parity 2 --code butterfly"),
        noise(1, 12 * MIB),
    );
    fs::write(pool.path("file"), &bytes).unwrap();
    let reserve = |pool: &Pool| pool.root_of(0).join("reserve").metadata().unwrap().len() as usize;
    pool.run("reshape", &[&"--block-size=4K"])
        .refused("it is from 16.0 KiB");
    pool.run("reshape", &[&"--block-size=1G"])
        .refused("is not possible");
    pool.run("reshape", &[&"--block-size=48M"])
        .refused("allows blocks of 38.4 MiB at most");
    pool.run("reshape", &[&"--block-size=2M"]).ok();
    let shape =
        json!([{"code": "butterfly", "data": 3, "parity": 2, "block_size": 2 * MIB, "stripes": 2}]);
    assert_eq!(pool.status()["shapes"], shape);
    assert!(reserve(&pool) > 6 * MIB);

    pool.run(
        "reshape",
        &[
            &"--no-wait",
            &"--block-size=256K",
            &"--data=2",
            &"--code=rs",
        ],
    )
    .ok();
    assert!(reserve(&pool) < 2 * MIB);
    pool.kill();
    pool.mount();
    pool.run("reshape", &[&"--block-size=256K"]).ok();
    let shape =
        json!([{"code": "rs", "data": 2, "parity": 2, "block_size": MIB / 4, "stripes": 24}]);
    assert_eq!(pool.status()["shapes"], shape);
    assert!(fs::read(pool.path("file")).unwrap() == bytes);
}

#[test]
#[ignore = "needs root"]
fn a_change_of_block_size_foretells_the_room_that_it_leaves() {
    let pool = Pool::on_loop_disks(&[128; 3], "");
    for size in ["--block-size=8M", "--block-size=1M"] {
        let printed = pool.run("reshape", &[&size, &"--yes"]).ok();
        let foretold = printed.split("afterwards for ").nth(1).unwrap();
        let foretold: f64 = foretold.split_once(" MiB").unwrap().0.parse().unwrap();
        let room = pool.figure("available_bytes") as f64 / f64::from(1 << 20);
        assert!((foretold - room).abs() < 1.0, "{room} MiB after {printed}");
    }
}
