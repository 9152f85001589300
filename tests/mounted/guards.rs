//! Plans, forecasts, dry runs, and the questions before a likely mistake.

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::support::{self, MIB, Pool, Ran, Scratch, noise, on_a_terminal, regenfs, run};

fn answering(typed: &str, args: &[&dyn AsRef<OsStr>]) -> Ran {
    on_a_terminal(
        Command::new(support::program()).args(args.iter().map(|it| it.as_ref())),
        typed,
    )
}

fn warnings(pool: &Pool) -> String {
    pool.status()["warnings"].to_string()
}

fn plan(words: &[String]) -> Value {
    let ran = Ran::of(
        Command::new(support::program())
            .args(["plan", "--json", "--parity", "2"])
            .args(words),
    );
    serde_json::from_str(&ran.ok()).unwrap()
}

fn recommended(plan: &Value) -> &Value {
    let mut layouts = plan["layouts"].as_array().unwrap().iter();
    layouts.find(|it| it["recommended"] == true).unwrap()
}

#[test]
#[ignore = "needs root"]
fn plan_finds_the_layout_that_holds_most_and_predicts_df() {
    const SIZES: [u64; 6] = [16, 12, 8, 8, 4, 2];
    let scratch = Scratch::new();
    let disks = Vec::from_iter(
        SIZES
            .iter()
            .enumerate()
            .map(|(slot, gib)| scratch.large_disk(&format!("disk{slot}"), gib << 10)),
    );
    let paths = Vec::from_iter(disks.iter().map(|it| it.display().to_string()));
    let (by_size, by_dir) = (plan(&SIZES.map(|it| format!("{it}GiB"))), plan(&paths));
    let options = by_dir["create"]
        .as_str()
        .unwrap()
        .strip_prefix("regenfs create ")
        .unwrap()
        .split(" /")
        .next()
        .unwrap();
    assert_eq!(options, "--data 2 --parity 2");
    let rehearsal = Ran::of(
        Command::new(support::program())
            .args(["create", "--dry-run", "--parity", "2"])
            .args(&disks),
    )
    .ok();
    assert!(
        rehearsal.contains("give --data 2 --parity 2"),
        "{rehearsal}"
    );

    let pool = Pool::on(scratch, disks, options);
    let stats = rustix::fs::statvfs(&pool.mountpoint).unwrap();
    for (plan, tolerance) in [(&by_size, 0.05), (&by_dir, 0.005)] {
        let usable = |layout: &Value| layout["usable_bytes"].as_f64().unwrap();
        let ratio = usable(recommended(plan)) / (stats.f_bavail * stats.f_frsize) as f64;
        assert!((ratio - 1.0).abs() < tolerance, "{ratio}");
        assert!(
            plan["layouts"]
                .as_array()
                .unwrap()
                .iter()
                .all(|it| usable(it) <= usable(recommended(plan)))
        );
    }

    let width = |pool: &Pool| pool.status()["shapes"][0]["data"].clone();
    answering("n\n", &[&"reshape", &"--parity", &"2", &pool.mountpoint])
        .refused("cuts the pool's room from 20.");
    let rehearsal = pool.run("reshape", &[&"--parity=2", &"--dry-run"]).ok();
    assert!(
        rehearsal.contains("regenfs reshape --data 2 --parity 2") && width(&pool) == 2,
        "{rehearsal}"
    );
    pool.run("reshape", &[&"--parity=2"]).ok();
    assert!(width(&pool) == 4 && warnings(&pool).contains("cuts the pool's room"));
    pool.run("reshape", &[&"--data=2"]).ok();
    assert_eq!(warnings(&pool), "[]");
    pool.run("reshape", &[&"--parity=2", &"--yes"]).ok();
    assert_eq!((width(&pool), &warnings(&pool)[..]), (4.into(), "[]"));
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_is_not_mounted_or_lies_in_memory_is_asked_about() {
    let pool = Pool::on_loop_disks(&[32; 3], "");
    let (unmounted, memory) = (
        tempfile::tempdir_in("/").unwrap(),
        pool.scratch.dir("memory"),
    );
    run("mount", &[&"-ttmpfs", &"none", &memory]).ok();
    let is_empty = |dir: &std::path::Path| fs::read_dir(dir).unwrap().next().is_none();
    answering(
        "\n",
        &[&"replace", &pool.mountpoint, &"1", &unmounted.path()],
    )
    .refused("lies on the root filesystem");
    answering("no\n", &[&"add", &"--spare", &pool.mountpoint, &memory]).refused("lies in memory");
    answering("n\n", &[&"create", &memory, &unmounted.path()]).refused("lies in memory");
    assert!(is_empty(unmounted.path()) && is_empty(&memory) && warnings(&pool) == "[]");

    answering("y\n", &[&"add", &"--no-wait", &pool.mountpoint, &memory]).ok();
    let ran = pool.run("replace", &[&"1", &unmounted.path()]);
    assert!(
        ran.err.contains("check that its disk is mounted"),
        "{ran:?}"
    );
    ran.ok();
    assert!(
        warnings(&pool).contains("lies in memory") && warnings(&pool).contains("root filesystem")
    );
}

#[test]
fn a_mount_point_that_is_a_disks_path_is_asked_about() {
    let mut pool = Pool::new(4, "--parity 1");
    pool.unmount();
    pool.pull(3);
    pool.mountpoint = pool.disks.pop().unwrap();
    let [a, b, c] = [0, 1, 2].map(|slot| &pool.disks[slot]);
    answering("n\n", &[&"mount", a, b, c, &pool.mountpoint])
        .refused("where the disk of slot 3 belongs");
    assert!(pool.scratch.mounts().is_empty());
    pool.mount();
    assert!(warnings(&pool).contains("where the disk of slot 3 belongs"));
}

#[test]
fn create_points_to_import_and_status_keeps_that_until_it_is_cleared() {
    let scratch = Scratch::new();
    let disks = vec![scratch.dir("a"), scratch.dir("b")];
    fs::write(disks[1].join("photo"), "mine").unwrap();
    answering("n\n", &[&"create", &disks[0], &disks[1]]).refused("regenfs import --move");
    let mut pool = Pool::on(scratch, disks, "--block-size 64k");
    pool.remount();
    assert!(warnings(&pool).contains("regenfs import --move"));
    pool.run("clear", &[]).ok();
    assert!(!warnings(&pool).contains("import"));
}

#[test]
#[ignore = "needs root"]
fn plan_counts_snapraids_parity_as_free_and_says_when_the_files_do_not_fit() {
    let scratch = Scratch::new();
    let disks = ["data0", "data1", "parity"].map(|name| scratch.loop_disk(name, 128));
    let rooms = || plan(&disks.clone().map(|it| it.display().to_string()))["room_bytes"].clone();
    let empty = rooms()[2].as_f64().unwrap();
    for (disk, name) in disks.iter().zip(["film", "film2", "snapraid.parity"]) {
        support::LoopDevice::under(disk);
        fs::write(disk.join(name), noise(1, 70 * MIB)).unwrap();
    }
    assert!((rooms()[2].as_f64().unwrap() / empty - 1.0).abs() < 0.02);
    for (parity, fits) in [("--parity=1", true), ("--parity=2", false)] {
        let ran = regenfs(&[&"plan", &parity, &disks[0], &disks[1], &disks[2]]);
        assert_eq!(ran.err.contains("more than"), !fits, "{ran:?}");
    }
}

#[test]
fn a_dry_run_refuses_what_the_command_would_and_changes_nothing() {
    let pool = Pool::new(4, "--data 2 --parity 1");
    fs::write(pool.path("file"), noise(1, MIB)).unwrap();
    pool.sync();
    let (new, state) = (pool.scratch.dir("new"), || {
        let status = pool.status();
        (
            status["disks"].as_array().unwrap().len(),
            ["leaving", "spares", "jobs", "shapes"].map(|it| status[it].clone()),
        )
    });
    let before = state();
    for (command, args) in [
        ("add", &[&new as &dyn AsRef<OsStr>][..]),
        ("add", &[&"--spare", &new]),
        ("replace", &[&"1", &new]),
        ("remove", &[&"1"]),
        ("reshape", &[&"--data=3", &"--code=RS"]),
    ] {
        let printed = pool.run(command, &[args, &[&"--dry-run"]].concat()).ok();
        assert!(
            printed.contains("afterwards for") && printed.contains("nothing was changed"),
            "{printed}"
        );
    }
    pool.run("add", &[&"--dry-run", &pool.disks[0]])
        .refused("a disk of this pool");
    pool.run("remove", &[&"--dry-run", &"9"])
        .refused("no slot 9");
    pool.run("reshape", &[&"--dry-run", &"--data=4"])
        .refused("needs 5 disks");
    assert_eq!(state(), before);
    assert!(fs::read_dir(new).unwrap().next().is_none());
}

#[test]
fn what_people_type_works_or_is_answered() {
    let scratch = Scratch::new();
    let ([.., last], at) = (
        [1, 2, 3, 4, 5].map(|it| scratch.dir(&format!("d{it}"))),
        scratch.dir("pool"),
    );
    let word =
        |form: &str| PathBuf::from(form.replace('@', &format!("{}/", scratch.path().display())));
    assert_eq!(
        regenfs(&[&"plan", &"6"]).ok(),
        regenfs(&[&"plan", &"--disks", &"6"]).ok()
    );
    assert_eq!(
        regenfs(&[&"plan", &"4T", &"4T", &"8T"]).ok(),
        regenfs(&[&"plan", &"4TB,4tb,8TB"]).ok()
    );
    regenfs(&[&"fsck", &at]).refused("regenfs scrub");
    assert!(
        regenfs(&[
            &"create",
            &"--code",
            &"RS",
            &"--block-size=64k",
            &word("@d1:@d{2..3}")
        ])
        .ok()
        .contains("rs 2+1")
    );
    regenfs(&[&"status", &word("@d1,@d2,@d3")]).ok();
    regenfs(&[&"mount", &word("@d[1-3]"), &at]).ok();
    fs::create_dir(at.join("inside")).unwrap();
    regenfs(&[&"add", &at, &word("@d[45]")]).ok();
    assert!(
        regenfs(&[&"status", &at.join("inside")])
            .ok()
            .contains(last.to_str().unwrap())
    );
    regenfs(&[&"umount", &at]).ok();
    regenfs(&[&"extract", &"--to", &word("@out"), &word("@d?")]).ok();
    assert!(word("@out/inside").is_dir());
}
