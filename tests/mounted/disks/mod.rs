//! Disks that go missing, come back, rot, hang and die.

mod absence;
mod advice;
mod album;
mod crashes;
mod damage;
mod extract;
mod host;
mod identity;
mod impostors;
mod rebuild;
mod salvage;
mod slow;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::support::{Pool, Ran, eventually, program};
use album::Album;

/// Every path below `dir`, in order.
fn walk(dir: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(dir).unwrap() {
        let entry = entry.unwrap();
        paths.push(entry.path());
        if entry.file_type().unwrap().is_dir() {
            paths.extend(walk(&entry.path()));
        }
    }
    paths.sort();
    paths
}

/// Changes whenever anything at or below `tops` is written, made, moved or removed.
fn fingerprint(tops: &[PathBuf]) -> BTreeMap<PathBuf, (u64, i64, i64, u64)> {
    let describe = |path: PathBuf| {
        let found = path.symlink_metadata().unwrap();
        let bytes = found.is_file().then(|| fs::read(&path).unwrap());
        let hash = xxhash_rust::xxh3::xxh3_64(&bytes.unwrap_or_default());
        (path, (found.ino(), found.ctime(), found.ctime_nsec(), hash))
    };
    let below = tops
        .iter()
        .filter(|top| top.is_dir())
        .flat_map(|top| walk(top));
    below.chain(tops.to_vec()).map(describe).collect()
}

fn flip(file: &Path, offset: u64) {
    let file = fs::File::options().read(true).write(true).open(file);
    let (file, mut byte) = (file.unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
}

/// Runs `regenfs WORDS DIRS LAST`.
fn on_dirs(words: &[&str], dirs: &[PathBuf], last: Option<&Path>) -> Ran {
    let mut command = Command::new(program());
    Ran::of(command.args(words).args(dirs).args(last))
}

#[track_caller]
fn assert_says(text: &str, fact: &str) {
    assert!(text.contains(fact), "no {fact:?} in:\n{text}");
}

/// A mounted pool of six disks with an album on it, all sealed.
fn filled(options: &str) -> (Pool, Album) {
    let (mut pool, mut album) = (Pool::new(6, options), Album::default());
    album.shoot(&pool, "first");
    pool.remount();
    (pool, album)
}

impl Pool {
    /// One field of `status --json` for every disk.
    fn column(&self, field: &str) -> Vec<Value> {
        let status = self.status();
        let disks = status["disks"].as_array().unwrap();
        disks.iter().map(|disk| disk[field].clone()).collect()
    }

    #[track_caller]
    fn wait_for_disk(&self, slot: usize, state: &str) {
        eventually(&format!("slot {slot} is {state}"), || {
            self.column("state")[slot] == state
        });
    }

    /// Checks the album on a fresh mount that lacks the disks in `lost`.
    #[track_caller]
    fn check_without(&mut self, lost: &[usize], album: &Album) {
        self.unmount();
        lost.iter().for_each(|&disk| self.pull(disk));
        self.mount_with("ro");
        album.check(&self.mountpoint);
        self.unmount();
        lost.iter().for_each(|&disk| self.plug(disk));
        self.mount();
    }

    #[track_caller]
    fn assert_scrub_is_clean(&self) {
        assert_says(&self.run("scrub", &[]).ok(), ": 0 repaired, 0 not repaired");
    }
}
