//! What an admin sees and is told: `status` in its three forms, and the alert command.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::support::{self, MIB, Pool, Scratch, eventually, noise, regenfs, run};

type Event = BTreeMap<String, String>;

/// Mounts the pool with an alert command that records each event and then runs `then`.
fn mount_with_alert(pool: &mut Pool, then: &str) {
    let (draft, script) = (
        pool.scratch.path().join("draft"),
        pool.scratch.path().join("alert $(x); y"),
    );
    let record = r#"cd "$(dirname "$0")"; env -0 > event.new; mv event.new "event$(ls | grep -c '^event[0-9]')""#;
    fs::write(&draft, format!("#!/bin/sh\n{record}\n{then}\n")).unwrap();
    // Copied by another process: a file that one of our forks holds open cannot be run.
    run("install", &[&draft, &script]).ok();
    pool.mount_with(&format!("alert={}", script.display()));
}

fn events(pool: &Pool) -> Vec<Event> {
    let read = |number| fs::read(pool.scratch.path().join(format!("event{number}"))).ok();
    let parse = |bytes: Vec<u8>| {
        let text = String::from_utf8_lossy(&bytes);
        let pairs = text
            .split('\0')
            .filter_map(|pair| pair.strip_prefix("REGENFS_")?.split_once('='));
        pairs
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect()
    };
    (0..).map_while(read).map(parse).collect()
}

/// Waits for the event after those in `story`, and checks that there was no other.
#[track_caller]
fn expect_event(pool: &Pool, story: &mut Vec<&'static str>, next: &'static str) {
    story.push(next);
    eventually(next, || events(pool).len() >= story.len());
    let summary = |event: &Event| {
        let [before, now, slots, left] =
            ["PREVIOUS_STATE", "STATE", "FAILED_SLOTS", "TOLERATES"].map(|name| &event[name]);
        format!("{before} to {now}, [{slots}] failed, {left} to spare")
    };
    assert_eq!(events(pool).iter().map(summary).collect::<Vec<_>>(), *story);
}

#[test]
fn the_alert_fires_once_for_a_disk_lost_idle_busy_or_unmounted() {
    let (mut pool, story) = (Pool::new(6, ""), &mut Vec::new());
    fs::write(pool.path("file"), noise(1, 3 * MIB)).unwrap();
    pool.unmount();
    mount_with_alert(&mut pool, "");

    pool.pull(1);
    expect_event(&pool, story, "healthy to degraded, [1] failed, 2 to spare");
    assert!(
        pool.run("status", &[])
            .exits(1)
            .contains("the loss of 2 more disks")
    );
    for round in 0..8 {
        if round == 4 {
            pool.pull(4);
        }
        fs::write(pool.path(format!("busy{round}")), noise(round, MIB)).unwrap();
    }
    expect_event(
        &pool,
        story,
        "degraded to degraded, [1 4] failed, 1 to spare",
    );
    pool.plug(4);
    expect_event(&pool, story, "degraded to degraded, [1] failed, 2 to spare");
    pool.disks[1] = pool.scratch.dir("new");
    pool.run("replace", &[&"1", &pool.disks[1]]).ok();
    expect_event(&pool, story, "degraded to healthy, [] failed, 3 to spare");

    pool.unmount();
    pool.pull(0);
    mount_with_alert(&mut pool, "exit 3");
    expect_event(&pool, story, "healthy to degraded, [0] failed, 2 to spare");
    eventually("the failure is logged", || {
        pool.log().contains("exit status: 3")
    });
    pool.plug(0);
    expect_event(&pool, story, "degraded to healthy, [] failed, 3 to spare");
}

#[test]
fn healing_is_one_failure_and_one_recovery() {
    let (mut pool, story) = (Pool::new(5, "--data 2 --parity 2"), &mut Vec::new());
    fs::write(pool.path("file"), noise(1, 3 * MIB)).unwrap();
    pool.unmount();
    mount_with_alert(&mut pool, "");
    pool.pull(1);
    expect_event(&pool, story, "healthy to degraded, [1] failed, 1 to spare");
    pool.run("set", &[&"heal-after=1s"]).ok();
    expect_event(&pool, story, "degraded to healthy, [] failed, 2 to spare");
    assert!(events(&pool)[1]["MESSAGE"].contains("have been rebuilt"));
}

fn of_kind(pool: &Pool, event: &str) -> Vec<Event> {
    Vec::from_iter(events(pool).into_iter().filter(|it| it["EVENT"] == event))
}

fn rot(pool: &Pool, disk: usize, blocks: usize) {
    for block in &pool.block_files(disk)[..blocks] {
        let block = fs::File::options().write(true).open(block).unwrap();
        block.write_all_at(b"rot", 100).unwrap();
    }
}

#[test]
fn further_events_go_to_the_history_and_to_a_program_that_has_asked() {
    let mut pool = Pool::new(4, "--block-size 64k");
    fs::write(pool.path("file"), noise(1, 2 * MIB)).unwrap();
    pool.unmount();
    mount_with_alert(&mut pool, "");
    let told = |pool: &Pool, event: &str| of_kind(pool, event).pop();
    let scrubs = |pool: &Pool| {
        pool.run("history", &[])
            .ok()
            .matches("A scrub has checked")
            .count()
    };
    rot(&pool, 2, 1);
    pool.run("scrub", &[]).ok();
    eventually("both are in the history", || {
        scrubs(&pool) == 1 && pool.run("history", &[]).ok().contains("1 new error")
    });
    pool.run("test-alert", &[]).ok();
    assert_eq!(
        Vec::from_iter(
            events(&pool)
                .iter()
                .map(|it| &it["EVENT"][..])
                .filter(|it| *it != "health")
        ),
        ["test"]
    );

    pool.run("set", &[&"alerts=all"]).ok();
    rot(&pool, 1, 10);
    pool.run("scrub", &[]).ok();
    eventually("both are told", || {
        told(&pool, "errors").and(told(&pool, "scrub")).is_some()
    });
    let errors = told(&pool, "errors").unwrap();
    assert!(
        errors["SLOT"] == "1" && errors["MESSAGE"].contains("disk1"),
        "{errors:?}"
    );
    assert!(told(&pool, "scrub").unwrap()["MESSAGE"].contains("10 repaired, 0 not"));
    assert_eq!(told(&pool, "rebuild"), None);
    pool.disks[1] = pool.scratch.dir("new");
    pool.run("replace", &[&"1", &pool.disks[1]]).ok();
    eventually("the rebuild is told", || told(&pool, "rebuild").is_some());

    pool.unmount();
    mount_with_alert(&mut pool, "exit 3");
    pool.run("test-alert", &[]).refused("exit status: 3");
    pool.remount();
    pool.run("test-alert", &[]).refused("-o alert=PROGRAM");
    assert_eq!(scrubs(&pool), 2);
}

#[test]
#[ignore = "needs root"]
fn a_full_pool_is_an_event() {
    let mut pool = Pool::on_loop_disks(&[32; 3], "--parity 1");
    pool.run("set", &[&"alerts=full"]).ok();
    pool.unmount();
    mount_with_alert(&mut pool, "");

    let room = pool.status()["available_bytes"].as_u64().unwrap() as usize;
    fs::write(pool.path("most"), noise(1, room / 100 * 80)).unwrap();
    pool.sync();
    pool.run("test-alert", &[]).ok();
    assert!(of_kind(&pool, "full").is_empty());
    fs::write(pool.path("more"), noise(2, room / 100 * 13)).unwrap();
    eventually("it is full", || of_kind(&pool, "full").len() == 1);
}

#[test]
fn a_slow_disk_is_an_event() {
    let mut pool = Pool::new(3, "");
    fs::write(pool.path("more"), noise(1, 3 * MIB)).unwrap();
    pool.run("set", &[&"alerts=slow"]).ok();
    pool.unmount();
    let disk = support::faulty::FaultyDisk::over(&pool.disks[0]);
    mount_with_alert(&mut pool, "");
    disk.faults(|faults| faults.hung = true);
    fs::read(pool.path("more")).unwrap();
    eventually("it is slow", || !of_kind(&pool, "slow").is_empty());
    disk.faults(|faults| faults.hung = false);
    assert_eq!(of_kind(&pool, "slow")[0]["SLOT"], "0");
    pool.unmount();
}

#[test]
#[ignore = "needs root"]
fn any_user_may_read_the_metrics_and_nothing_else() {
    let pool = Pool::new(3, "");
    fs::write(pool.path("file"), noise(1, 3 * MIB)).unwrap();
    pool.sync();
    let program = pool.scratch.path().join("program");
    run("install", &[&pool.program, &program]).ok();
    run("chmod", &[&"755", &pool.scratch.path()]).ok();
    let as_nobody = |args: &[&str]| {
        support::Ran::of(
            Command::new(&program)
                .uid(65534)
                .args(args)
                .arg(&pool.mountpoint),
        )
    };
    let found = metrics(&as_nobody(&["status", "--prometheus"]).ok());
    assert_eq!(
        found[r#"regenfs_request_bytes_total,op="write""#],
        3 * MIB as u64
    );
    let requests = found[r#"regenfs_request_duration_seconds_count,op="write""#];
    assert!(
        requests >= 3
            && found[r#"regenfs_request_duration_seconds_bucket,op="write",le="+Inf""#] == requests
    );
    let to_disk = format!(
        r#"regenfs_disk_request_bytes_total,slot="2",path="{}",op="write""#,
        pool.disks[2].display()
    );
    assert!(found[&to_disk] >= 3 * MIB as u64 / 2);

    let rows: Value = serde_json::from_str(&as_nobody(&["iostat", "--json"]).ok()).unwrap();
    assert!(rows[0]["write"]["bytes_per_second"].as_f64().unwrap() > 0.0 && rows[3]["slot"] == 2);
    let idle = pool
        .run("iostat", &[&"0.2", &"--count", &"2", &"--json"])
        .ok();
    assert_eq!(
        idle.matches(r#""write":{"requests_per_second":0.0,"#)
            .count(),
        2 * 4,
        "{idle}"
    );
    for command in ["status", "history", "clear", "pause", "test-alert"] {
        as_nobody(&[command]).refused("permission denied");
    }
}

#[test]
fn an_alert_command_that_cannot_run_is_refused() {
    let scratch = Scratch::new();
    let (disk, at) = (scratch.dir("disk"), scratch.dir("pool"));
    let mount = |option: &str| regenfs(&[&"mount", &"-o", &option, &disk, &at]);
    mount("alert=notify").refused("absolute path");
    mount("alert=/bin/sh -c true").refused("not an executable file");
    mount(&format!("alert={}", disk.display())).refused("not an executable file");
}

/// Samples by name and labels, without the pool's. Checks the page's form on the way.
fn metrics(page: &str) -> BTreeMap<String, u64> {
    let (mut samples, mut family) = (BTreeMap::new(), "");
    for line in page.lines().filter(|line| !line.starts_with("# HELP ")) {
        if let Some(declared) = line.strip_prefix("# TYPE ") {
            family = declared.split_once(' ').unwrap().0;
            continue;
        }
        let labels = line
            .strip_prefix(&format!("{family}{{pool=\""))
            .expect(line);
        let (labels, value) = labels.split_once('"').unwrap().1.rsplit_once("} ").unwrap();
        let name = format!("{family}{labels}");
        assert_eq!(samples.insert(name, value.parse().unwrap()), None, "{line}");
    }
    samples
}

#[test]
fn error_counts_and_the_last_scrub_survive_a_restart_in_every_form() {
    let mut pool = Pool::new(4, "");
    fs::write(pool.path("file"), noise(2, 2 * MIB)).unwrap();
    pool.sync();
    let block = fs::File::options()
        .write(true)
        .open(&pool.block_files(1)[0]);
    block.unwrap().write_all_at(b"rot", 100).unwrap();
    assert!(pool.run("scrub", &[]).ok().contains("1 repaired"));
    let kept = |status: Value| {
        let counts = ["checksum_errors", "repaired"].map(|name| status["disks"][1][name].as_u64());
        (counts, status["last_scrub"].clone())
    };
    let before = kept(pool.status());
    assert_eq!(before.0, [Some(1), Some(1)]);
    pool.sync();
    pool.kill();
    pool.mount();
    assert_eq!(kept(pool.status()), before);
    pool.remount();
    assert_eq!(kept(pool.status()), before);
    assert!(
        pool.run("status", &[])
            .ok()
            .contains("ago, 1 repaired, 0 not repaired")
    );

    pool.pull(3);
    let found = metrics(&pool.run("status", &[&"--prometheus"]).exits(1));
    let disk = |slot: usize| format!("slot=\"{slot}\",path=\"{}\"", pool.disks[slot].display());
    for (name, value) in [
        ("state,state=\"degraded\"".to_owned(), 1),
        ("state,state=\"healthy\"".to_owned(), 0),
        ("tolerates_disks".to_owned(), 1),
        (
            "last_scrub_timestamp_seconds".to_owned(),
            before.1["finished"].as_u64().unwrap(),
        ),
        (
            format!("disk_errors_total,{},kind=\"checksum\"", disk(1)),
            1,
        ),
        (
            format!("disk_errors_total,{},kind=\"checksum\"", disk(0)),
            0,
        ),
        (format!("disk_state,{},state=\"missing\"", disk(3)), 1),
    ] {
        assert_eq!(
            found.get(&format!("regenfs_{name}")),
            Some(&value),
            "{name}"
        );
    }
}

#[test]
fn hostile_names_stay_text_in_every_output() {
    const NAME: &[u8] = b"\x1b[2J\nforged \"'\\ $(touch x) \xff";
    const SHOWN: &str = r#"\x1b[2J\x0aforged "'\\ $(touch x) \xff"#;
    let named =
        |dir: &Path, prefix: &str| dir.join(OsStr::from_bytes(&[prefix.as_bytes(), NAME].concat()));
    let scratch = Scratch::new();
    let dirs = ["a", "b", "c", "d", "new", "out"].map(|prefix| named(scratch.path(), prefix));
    dirs.iter().for_each(|dir| fs::create_dir(dir).unwrap());
    let mut pool = Pool::on(scratch, dirs[..4].to_vec(), "--block-size 64k");
    pool.unmount();
    pool.mountpoint = pool.scratch.dir("\x1b[2J \"' $(touch x)");
    mount_with_alert(&mut pool, "");
    let file = named(&pool.mountpoint, "file");
    fs::write(&file, noise(3, 100_000)).unwrap();
    let mut outputs = vec![regenfs(&[&"locate", &file]).ok()];

    fs::rename(&dirs[0], pool.scratch.path().join("away")).unwrap();
    eventually("the alert has fired", || !events(&pool).is_empty());
    let shown = format!("{}/a{SHOWN}", pool.scratch.path().display());
    assert_eq!(events(&pool)[0]["FAILED_PATHS"], shown);
    assert!(!events(&pool)[0]["MOUNTPOINT"].contains('\x1b'));
    assert_eq!(pool.status()["disks"][0]["path"], shown);
    let page = pool.run("status", &[&"--prometheus"]).exits(1);
    let label = r#"a\\x1b[2J\\x0aforged \"'\\\\ $(touch x) \\xff",state="missing""#;
    assert!(
        metrics(&page)
            .iter()
            .any(|(name, value)| name.ends_with(label) && *value == 1)
    );

    outputs.extend([
        pool.run("status", &[]).exits(1),
        pool.run("replace", &[&dirs[0], &dirs[4]]).ok(),
        pool.run("add", &[&dirs[1]]).err,
        regenfs(&[&"sync", &dirs[1]]).err,
        regenfs(&[&"status", &dirs[0]]).err,
        regenfs(&[&"create", &dirs[1], &dirs[2], &dirs[3]]).err,
    ]);
    pool.unmount();
    outputs.push(regenfs(&[&"extract", &"--to", &dirs[5], &dirs[1], &dirs[2], &dirs[3]]).ok());
    outputs.push(pool.log());
    for output in outputs {
        assert!(output.contains(r"\x1b[2J\x0aforged"), "{output}");
        assert!(
            !output.contains(['\x1b', '\u{fffd}']) && !output.contains("\nforged"),
            "{output}"
        );
    }
}

#[test]
fn colour_is_for_terminals_unless_no_color_is_set() {
    let pool = Pool::new(3, "");
    let is_coloured = |no_color: &str| {
        let mut status = Command::new(support::program());
        status
            .arg("status")
            .arg(&pool.mountpoint)
            .env("NO_COLOR", no_color);
        support::on_a_terminal(&mut status, "")
            .ok()
            .contains('\x1b')
    };
    assert_eq!(["", "1"].map(is_coloured), [true, false]);
    assert!(!pool.run("status", &[]).ok().contains('\x1b'));
}
