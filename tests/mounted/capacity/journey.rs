//! One pool through every kind of change, in use and killed during each.

use std::fs::File;
use std::process::{Child, Command, Stdio};

use super::files::Files;
use super::{audit, command, scaled, shapes};
use crate::support::{MIB, Pool, eventually};

struct Fsx(Child);

impl Fsx {
    fn start(pool: &Pool) -> Fsx {
        let log = File::create(pool.scratch.path().join("fsx.log")).unwrap();
        let mut fsx = Command::new("fsx");
        fsx.arg("-P").arg(pool.scratch.path()).arg(pool.path("fsx"));
        let child = fsx
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log)
            .spawn();
        let fsx = Fsx(child.expect("fsx is on the PATH: cargo install fsx"));
        eventually("fsx is at work", || {
            pool.path("fsx").metadata().is_ok_and(|file| file.len() > 0)
        });
        fsx
    }

    /// It runs for ever, unless it finds a fault.
    fn assert_running(&mut self, pool: &Pool) {
        let log = std::fs::read_to_string(pool.scratch.path().join("fsx.log"));
        assert_eq!(self.0.try_wait().unwrap(), None, "{}", log.unwrap());
    }
}

impl Drop for Fsx {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The bytes that the running job has done, if there is one.
fn progress(pool: &Pool) -> Option<u64> {
    pool.status()["jobs"][0]["done_bytes"].as_u64()
}

/// Starts a job, kills the daemon once it is under way, and sees it to its end.
fn step(pool: &mut Pool, line: &str) {
    let mut fsx = Fsx::start(pool);
    command(pool, &format!("{line} --no-wait")).ok();
    let first = progress(pool);
    eventually("the job moves", || {
        progress(pool).is_none_or(|done| Some(done) > first)
    });
    fsx.assert_running(pool);
    pool.kill();
    drop(fsx);
    pool.mount();
    let left = pool.status()["jobs"].clone();
    println!("{line}: after the kill, {left}");
    // A small job may be over before the kill.
    assert!(left[0].is_object() || scaled(true, false));

    std::fs::remove_file(pool.path("fsx")).ok();
    let mut fsx = Fsx::start(pool);
    let mut seen = progress(pool);
    while seen.is_some() {
        let before = seen;
        eventually("the job moves on", || {
            seen = progress(pool);
            seen != before
        });
    }
    fsx.assert_running(pool);
    drop(fsx);
    std::fs::remove_file(pool.path("fsx")).unwrap();
    assert_eq!(pool.status()["state"], "healthy");
}

fn add(pool: &mut Pool) {
    let new = pool.scratch.dir(&format!("disk{}", pool.disks.len()));
    pool.disks.push(new.clone());
    step(pool, &format!("add {}", new.display()));
}

#[test]
#[ignore = "needs fsx"]
fn from_three_disks_to_eight_and_back_to_seven() {
    let mut pool = Pool::new(3, scaled("--block-size 256K", "--block-size 1M"));
    let mut files = Files::new(&pool, MIB);
    files.write(scaled(8, 256) * MIB as u64);
    files.check_without(&mut pool, 1);
    for (added, change, shape, losses) in [
        (3, "--parity 3 --code pm-rbt", "pm-rbt 3+3", 3),
        (2, "--parity 2 --code clay --force", "clay 6+2", 2),
        (0, "--data 5 --code clay", "clay 5+2", 2),
    ] {
        (0..added).for_each(|_| add(&mut pool));
        step(&mut pool, &format!("reshape {change}"));
        assert_eq!(shapes(&pool), [shape]);
        files.check_without(&mut pool, losses);
    }
    step(&mut pool, "remove 2");
    pool.disks.remove(2);
    files.check_without(&mut pool, 2);
    command(&pool, "scrub").ok();
    audit(&pool);
}
