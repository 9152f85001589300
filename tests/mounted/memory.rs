//! The daemon stays within the memory that it is given, whatever goes on at once.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::support::{MIB, Pool, noise};

const STREAMS: u64 = 8;

/// A control group that kills what takes more memory than its limit.
struct Cage(PathBuf);

impl Cage {
    fn new(mib: u64) -> Cage {
        let (root, file) = match Path::new("/sys/fs/cgroup/memory") {
            version_1 if version_1.exists() => (version_1, "memory.limit_in_bytes"),
            _ => (Path::new("/sys/fs/cgroup"), "memory.max"),
        };
        let group = tempfile::Builder::new()
            .prefix("regenfs-test-")
            .tempdir_in(root);
        let cage = Cage(group.unwrap().keep());
        fs::write(cage.0.join(file), format!("{mib}M")).unwrap();
        cage
    }

    fn mount(&self, pool: &mut Pool, options: &str) {
        let procs = self.0.join("cgroup.procs");
        let enter = format!(r#"echo $$ > '{}'; exec "$@""#, procs.display());
        pool.mount_under(&["sh", "-ec", &enter, "sh"], options);
    }
}

impl Drop for Cage {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

fn write(pool: &Pool, seed: u64, mib: usize) {
    let (mut file, chunk) = (
        File::create(pool.path(seed.to_string())).unwrap(),
        noise(seed, MIB),
    );
    (0..mib).for_each(|_| file.write_all(&chunk).unwrap());
    file.sync_all().unwrap();
}

fn check(pool: &Pool, seed: u64, mib: usize) {
    let (bytes, chunk) = (
        fs::read(pool.path(seed.to_string())).unwrap(),
        noise(seed, MIB),
    );
    assert!(bytes.len() == mib * MIB && bytes.chunks(MIB).all(|it| it == chunk));
}

/// The pool is filled with the default memory, and so has stripes that are long for `mib`.
fn does_everything_at_once(disks: usize, create: &str, mib: u64, options: &str) {
    const FILE_MIB: usize = 48;
    let cage = Cage::new(mib);
    let mut pool = Pool::new(disks, create);
    (0..STREAMS).for_each(|seed| write(&pool, seed, FILE_MIB));
    pool.unmount();
    pool.pull(1);
    cage.mount(&mut pool, options);
    std::thread::scope(|scope| {
        let pool = &pool;
        for seed in 0..STREAMS {
            scope.spawn(move || check(pool, seed, FILE_MIB));
            scope.spawn(move || write(pool, STREAMS + seed, FILE_MIB));
        }
        pool.run("scrub", &[&"--no-wait"]).ok();
        pool.run("replace", &[&"1", &pool.disks[1]]).ok();
    });
    assert!(pool.run("scrub", &[]).ok().contains(" 0 repaired, 0 not"));
    let peak_mib = pool.daemon_figure("status", "VmHWM:") >> 10;
    println!("{peak_mib} of {mib} MiB at the most");
    assert!(peak_mib <= mib, "{peak_mib} MiB");
    pool.unmount();
    pool.disks.drain(2..4);
    pool.mount();
    (0..2 * STREAMS).for_each(|seed| check(&pool, seed, FILE_MIB));
}

#[test]
#[ignore = "needs root"]
fn six_disks_make_do_with_192_mib() {
    does_everything_at_once(6, "--parity 2 --block-size 16M", 192, "memory=192M");
}

#[test]
#[ignore = "needs root"]
fn twenty_four_disks_make_do_with_the_default() {
    does_everything_at_once(24, "--parity 4 --block-size 8M", 512, "");
}
