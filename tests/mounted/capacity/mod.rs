//! Space, and changing a pool's disks and shape.
//!
//! With `REGENFS_FULL_SIZE=1`, the tests that call [`scaled`] run at the sizes
//! that the docs quote. `--nocapture` shows their figures.

mod brim;
mod cleaning;
mod files;
mod fragments;
mod full;
mod growing;
mod journey;
mod rebuilding;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::support::{MIB, Pool, eventually};

/// Longer than the quiet that the cleaner waits for.
const SILENCE: Duration = Duration::from_millis(4500);

fn scaled<T>(usual: T, full_size: T) -> T {
    match std::env::var_os("REGENFS_FULL_SIZE") {
        Some(_) => full_size,
        None => usual,
    }
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}

/// What `df` shows as available.
fn available(dir: &Path) -> u64 {
    let stats = rustix::fs::statvfs(dir).unwrap();
    stats.f_bavail * stats.f_frsize
}

/// What `du` shows. Files may vanish meanwhile.
fn taken(path: &Path) -> u64 {
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    let below: u64 = entries.map(|entry| taken(&entry.path())).sum();
    below + fs::symlink_metadata(path).map_or(0, |found| found.blocks() * 512)
}

/// What the entry `name` of the pool's subdirectory takes on all disks. "" is everything.
fn taken_by(pool: &Pool, name: &str) -> u64 {
    let on = |disk| taken(&pool.root_of(disk).join(name));
    (0..pool.disks.len()).map(on).sum()
}

fn bytes_written(pool: &Pool) -> u64 {
    pool.daemon_figure("io", "wchar:")
}

fn wait_for_silence(pool: &Pool) {
    let mut last = (Instant::now(), 0);
    eventually("the daemon writes nothing any more", || {
        let written = bytes_written(pool);
        if written != last.1 {
            last = (Instant::now(), written);
        }
        last.0.elapsed() > SILENCE
    });
}

/// The shapes in `status`, as "rs 2+1".
fn shapes(pool: &Pool) -> Vec<String> {
    let name = |shape: &serde_json::Value| {
        let code = shape["code"].as_str().unwrap();
        format!("{code} {}+{}", shape["data"], shape["parity"])
    };
    let status = pool.status();
    status["shapes"]
        .as_array()
        .unwrap()
        .iter()
        .map(name)
        .collect()
}

/// Runs `regenfs COMMAND MOUNTPOINT` with the rest of `line`.
fn command(pool: &Pool, line: &str) -> crate::support::Ran {
    let words: Vec<&str> = line.split(' ').collect();
    let args: Vec<_> = words[1..].iter().map(|word| word as _).collect();
    pool.run(words[0], &args)
}

#[track_caller]
fn assert_within_5_percent(predicted: u64, written: u64) {
    let figures = format!(
        "df: {:.1} MiB, written: {:.1} MiB",
        mib(predicted),
        mib(written)
    );
    println!("{figures}");
    assert!(
        written > 0 && predicted.abs_diff(written) * 20 <= written,
        "{figures}"
    );
}

/// Deletes everything, after which no block file may be left.
fn audit(pool: &Pool) {
    for entry in fs::read_dir(&pool.mountpoint).unwrap() {
        let path = entry.unwrap().path();
        fs::remove_file(&path)
            .or_else(|_| fs::remove_dir_all(&path))
            .unwrap();
    }
    eventually("every block file has gone", || {
        pool.sync();
        (0..pool.disks.len()).all(|disk| pool.block_files(disk).is_empty())
    });
    assert_eq!(pool.status()["used_bytes"], 0);
}
