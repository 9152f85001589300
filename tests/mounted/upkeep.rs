//! Pausing and cancelling jobs, scrubs of a part, the history, and a start on two disks.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};

use crate::support::{MIB, Pool, eventually, noise};

const LEN: usize = 12 * MIB;

fn filled(disks: usize, options: &str) -> Pool {
    let pool = Pool::new(disks, &format!("{options} --block-size 32k"));
    fs::write(pool.path("file"), noise(1, LEN)).unwrap();
    pool.sync();
    pool
}

#[track_caller]
fn assert_whole(pool: &mut Pool) {
    eventually("the jobs have ended", || pool.status()["jobs"] == json!([]));
    pool.remount();
    assert!(pool.run("scrub", &[]).ok().contains(" 0 repaired, 0 not"));
    assert!(fs::read(pool.path("file")).unwrap() == noise(1, LEN));
}

/// Runs a command that starts a job, and pauses that. Meanwhile a busy program leaves jobs next to no time.
fn start_and_pause(pool: &Pool, line: &[&str]) {
    pool.run("set", &[&"job-share=1"]).ok();
    let done = AtomicBool::new(false);
    let paused = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                fs::File::open(pool.path("file"))
                    .and_then(|it| it.set_modified(std::time::UNIX_EPOCH))
                    .unwrap();
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        let started = Command::new(&pool.program)
            .args([line[0], "--no-wait"])
            .arg(&pool.mountpoint)
            .args(&line[1..])
            .output();
        let paused = pool.run("pause", &[]);
        done.store(true, SeqCst);
        (started, paused)
    });
    assert!(paused.1.out.contains("Paused"), "{paused:?}");
    pool.run("set", &[&"job-share=33"]).ok();
}

#[test]
fn a_paused_job_stands_still_across_a_kill_and_goes_on_when_resumed() {
    let mut pool = filled(4, "--parity 2");
    assert!(pool.run("pause", &[]).ok().contains("No job"));
    start_and_pause(&pool, &["reshape", "--block-size=64k"]);
    let job = |pool: &Pool| {
        ["kind", "paused", "done_bytes"].map(|it| pool.status()["jobs"][0][it].clone())
    };
    let before = job(&pool);
    assert_eq!(before[..2], [json!("reshape"), json!(true)]);
    pool.kill();
    pool.mount();
    // A scrub comes after a reshape, so that has had its chances.
    pool.run("scrub", &[]).ok();
    assert_eq!(job(&pool), before);
    assert!(pool.advice().starts_with("regenfs resume"));
    assert!(pool.run("resume", &[]).ok().contains("reshape"));
    assert_whole(&mut pool);
    assert_eq!(pool.status()["shapes"].as_array().unwrap().len(), 1);
}

#[test]
fn cancelling_ends_a_scrub_and_undoes_a_reshape_or_a_remove() {
    let mut pool = filled(5, "--data 2 --parity 2");
    start_and_pause(&pool, &["scrub"]);
    assert!(pool.run("cancel", &[]).ok().contains("scrub is cancelled"));
    assert_eq!(
        [&pool.status()["jobs"], &pool.status()["last_scrub"]],
        [&json!([]), &Value::Null]
    );

    let shape = pool.status()["shapes"][0]["code"].clone();
    start_and_pause(&pool, &["reshape", "--parity=3"]);
    assert!(pool.run("cancel", &[&"reshape"]).ok().contains("2+2"));
    assert_whole(&mut pool);
    assert_eq!(
        [
            &pool.status()["shapes"][0]["code"],
            &pool.status()["tolerates"]
        ],
        [&shape, &json!(2)]
    );

    start_and_pause(&pool, &["remove", "1"]);
    assert!(
        pool.run("cancel", &[])
            .ok()
            .contains("disk1 stays in the pool")
    );
    assert_whole(&mut pool);
    assert!(pool.status()["disks"][1]["used_bytes"].as_u64().unwrap() > LEN as u64 / 4);

    pool.disks.push(pool.scratch.dir("new"));
    start_and_pause(&pool, &["replace", "2", pool.disks[5].to_str().unwrap()]);
    pool.run("cancel", &[]).refused("cannot be cancelled");
    pool.run("resume", &[&"rebuild"]).ok();
    assert_whole(&mut pool);
}

#[test]
fn a_pause_does_not_hold_the_rebuild_of_a_further_disk() {
    let mut pool = filled(5, "--data 2 --parity 2");
    start_and_pause(&pool, &["remove", "1"]);
    pool.pull(2);
    pool.disks[2] = pool.scratch.dir("new");
    pool.run("replace", &[&"--no-wait", &"2", &pool.disks[2]])
        .ok();
    assert_whole(&mut pool);
}

#[test]
fn a_disk_that_is_leaving_may_still_fail_with_its_group() {
    let pool = filled(4, "--data 2 --parity 2");
    pool.run("set", &[&"groups=a:0+1+2"]).ok();
    eventually("the rebalance has ended", || {
        pool.status()["jobs"] == json!([])
    });
    start_and_pause(
        &pool,
        &["replace", "2", pool.scratch.dir("new").to_str().unwrap()],
    );
    pool.run("set", &[&"groups=a:0+1"]).ok();
    assert_eq!(pool.status()["groupings"][1]["extractable"], 0);
}

#[test]
fn scrubs_of_other_stripes_do_not_hide_damage() {
    let pool = filled(3, "");
    let blocks = [0, 1].map(|disk| pool.block_files(disk)[0].clone());
    let sound = blocks.clone().map(|it| fs::read(it).unwrap());
    blocks
        .iter()
        .for_each(|it| fs::write(it, noise(2, sound[0].len())).unwrap());
    let left = || {
        pool.run("scrub", &[&"--percent=40%"]);
        pool.status()["last_scrub"]["unrepaired"].clone()
    };
    assert_eq!([left(), left()], [2, 2]);
    blocks
        .iter()
        .zip(sound)
        .for_each(|(it, bytes)| fs::write(it, bytes).unwrap());
    // The second round finds nothing.
    assert_eq!([left(), left(), left(), left()].last().unwrap(), 0);
}

#[test]
fn a_scrub_that_is_cancelled_does_not_pass_for_done() {
    let pool = filled(3, "");
    let waiting = {
        start_and_pause(&pool, &["scrub"]);
        pool.run("cancel", &[]).ok();
        pool.run("scrub", &[&"--percent=1"]).ok();
        // This holds the jobs for a while.
        pool.sync();
        Command::new(&pool.program)
            .arg("scrub")
            .arg(&pool.mountpoint)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap()
    };
    eventually("it is cancelled", || {
        pool.run("cancel", &[]).ok().contains("is cancelled")
    });
    let output = waiting.wait_with_output().unwrap();
    assert!(
        output.status.code() == Some(1)
            && String::from_utf8_lossy(&output.stdout).contains("was cancelled"),
        "{output:?}"
    );
}

#[test]
fn scrubs_of_a_part_take_every_stripe_in_turn() {
    let mut pool = filled(3, "");
    let blocks = pool.block_files(0);
    let rot = |at: usize| {
        fs::File::options()
            .write(true)
            .open(&blocks[at])
            .unwrap()
            .write_all_at(b"rot", 9)
            .unwrap()
    };
    let part = |pool: &Pool| {
        pool.run("scrub", &[&"--percent", &"30"]).ok();
        let last = pool.status()["last_scrub"].clone();
        let share = last["checked_bytes"].as_f64().unwrap()
            / (3.0 * pool.status()["disks"][0]["used_bytes"].as_f64().unwrap());
        assert!(
            (0.29..0.32).contains(&share) && last["percent"] == 30,
            "{last}"
        );
        last["repaired"].as_u64().unwrap()
    };
    [0, blocks.len() / 2, blocks.len() / 2 + 1, blocks.len() - 1]
        .into_iter()
        .for_each(rot);
    assert_eq!(part(&pool), 1);
    rot(1);
    pool.remount();
    assert_eq!([part(&pool), part(&pool), part(&pool)], [2, 0, 2]);

    pool.run("clear", &[&"1"]).ok();
    assert_eq!(pool.status()["disks"][0]["checksum_errors"], 5);
    pool.run("clear", &[&pool.disks[0]]).ok();
    pool.kill();
    pool.mount();
    assert_eq!(pool.status()["disks"][0]["checksum_errors"], 0);
}

#[test]
fn the_history_has_commands_and_events_and_outlasts_the_mount() {
    let mut pool = Pool::new(3, "--name tank");
    pool.run("set", &[&"job-share=50"]).ok();
    pool.run("set", &[&"job-share=500"]).exits(2);
    pool.pull(2);
    eventually("the loss is in it", || {
        pool.run("history", &[]).ok().contains("Slot 2 is missing")
    });
    pool.remount();
    let entries: Value = serde_json::from_str(&pool.run("history", &[&"--json"]).ok()).unwrap();
    let start = |it: &Value| {
        format!(
            "{} {:.18}",
            it["kind"].as_str().unwrap(),
            it["text"].as_str().unwrap()
        )
    };
    assert_eq!(
        Vec::from_iter(
            entries.as_array().unwrap()[..4]
                .iter()
                .map(start)
                .map(|it| it.split(" /").next().unwrap().to_owned())
        ),
        [
            "command create --name tank",
            "mount Mounted at",
            "command set job-share=50",
            "health The pool is degrad"
        ]
    );
}

#[test]
fn two_disks_mirror_each_other_and_grow() {
    let mut pool = filled(2, "");
    pool.unmount();
    pool.pull(0);
    pool.mount();
    assert!(fs::read(pool.path("file")).unwrap() == noise(1, LEN));
    assert_eq!(
        fs::write(pool.path("more"), "").unwrap_err().kind(),
        std::io::ErrorKind::ReadOnlyFilesystem
    );
    assert!(
        pool.advice().contains("replace --force"),
        "{}",
        pool.advice()
    );
    pool.disks[0] = pool.scratch.dir("new");
    pool.run("replace", &[&"--force", &"0", &pool.disks[0]])
        .ok();

    pool.disks.push(pool.scratch.dir("third"));
    assert!(
        pool.run("add", &[&pool.disks[2]])
            .ok()
            .contains("regenfs reshape --data 2 --parity 1")
    );
    pool.run("reshape", &[&"--data=2"]).ok();
    assert_whole(&mut pool);
    pool.pull(1);
    fs::write(pool.path("more"), "").unwrap();
    pool.remount();
    assert!(fs::read(pool.path("file")).unwrap() == noise(1, LEN));
}
