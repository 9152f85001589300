//! The daemon is killed under concurrent writers, and r disks are lost before recovery.
//!
//! `REGENFS_KILL_ROUNDS` sets the number of rounds for each pool.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::Album;
use crate::support::{KIB, MIB, Pool, noise};

#[derive(Clone, Copy, Debug)]
enum Habit {
    Append,
    Overwrite,
    /// Write a draft, and rename it over the file.
    Swap,
}

struct Writer {
    habit: Habit,
    path: PathBuf,
    longest: usize,
    rng: fastrand::Rng,
    /// The file as of the last `fsync` that returned, and as of the one to come.
    synced: Vec<u8>,
    intended: Vec<u8>,
}

impl Writer {
    fn step(&mut self) -> io::Result<()> {
        let bytes = noise(self.rng.u64(..), self.rng.usize(1..self.longest));
        let full = self.synced.len() > 16 * self.longest;
        let at = match self.habit {
            Habit::Append if !full => self.synced.len(),
            Habit::Overwrite => self.rng.usize(..=self.synced.len().min(4 * self.longest)),
            Habit::Append | Habit::Swap => return self.swap(bytes),
        };
        let end = at + bytes.len();
        self.intended.resize(self.intended.len().max(end), 0);
        self.intended[at..end].copy_from_slice(&bytes);
        let file = File::options().write(true).open(&self.path)?;
        file.write_all_at(&bytes, at as u64)?;
        file.sync_all()
    }

    fn swap(&mut self, bytes: Vec<u8>) -> io::Result<()> {
        let draft = self.path.with_extension("draft");
        self.intended = bytes;
        let file = File::create(&draft)?;
        file.write_all_at(&self.intended, 0)?;
        file.sync_all()?;
        fs::rename(&draft, &self.path)?;
        File::open(self.path.parent().unwrap())?.sync_all()
    }

    /// Writes until the daemon is gone.
    fn run(&mut self, fsyncs: &AtomicUsize) {
        while self.step().is_ok() {
            self.synced.clone_from(&self.intended);
            fsyncs.fetch_add(1, SeqCst);
        }
    }

    /// Asserts that each byte is as synced, or as the step under way left it.
    fn check(&self) -> Vec<u8> {
        let (found, old, new) = (fs::read(&self.path).unwrap(), &self.synced, &self.intended);
        let either = |(at, byte)| old.get(at) == Some(byte) || new.get(at) == Some(byte);
        let partly = !matches!(self.habit, Habit::Swap)
            && (old.len()..=new.len()).contains(&found.len())
            && found.iter().enumerate().all(either);
        let lengths = [&found, old, new].map(Vec::len);
        let whole = found == *old || found == *new;
        assert!(whole || partly, "{:?} {lengths:?}", self.path);
        found
    }
}

fn kill_repeatedly(options: &str, parity: usize) {
    let rounds = std::env::var("REGENFS_KILL_ROUNDS").map_or(3, |text| text.parse().unwrap());
    let (mut pool, mut album) = (Pool::new(6, options), Album::default());
    album.shoot(&pool, "bystanders");
    let mut rng = fastrand::Rng::with_seed(parity as u64);
    let mut writers = Vec::new();
    for habit in [Habit::Append, Habit::Overwrite, Habit::Swap] {
        for longest in [8 * KIB, MIB / 2] {
            let name = format!("{habit:?}{longest}");
            File::create(pool.path(&name)).unwrap().sync_all().unwrap();
            writers.push(Writer {
                habit,
                path: pool.path(name),
                longest,
                rng: rng.fork(),
                synced: Vec::new(),
                intended: Vec::new(),
            });
        }
    }

    let fsyncs = AtomicUsize::new(0);
    for round in 0..rounds {
        let enough = fsyncs.load(SeqCst) + rng.usize(1..80);
        std::thread::scope(|scope| {
            let threads = writers
                .iter_mut()
                .map(|writer| scope.spawn(|| writer.run(&fsyncs)));
            let threads: Vec<_> = threads.collect();
            let stopped = || threads.iter().any(|thread| thread.is_finished());
            while fsyncs.load(SeqCst) < enough && !stopped() {
                std::thread::sleep(std::time::Duration::from_micros(rng.u64(..20_000)));
            }
            let failed = stopped();
            pool.kill();
            assert!(!failed, "a write failed while the daemon lived");
        });

        let mut lost: Vec<usize> = (0..6).collect();
        rng.shuffle(&mut lost);
        lost.truncate(parity);
        eprintln!("round {round}: {fsyncs:?} fsyncs so far, without disks {lost:?}");
        lost.iter().for_each(|&disk| pool.pull(disk));
        pool.mount();
        writers.iter().for_each(|writer| drop(writer.check()));
        for (name, bytes) in &album.files {
            assert!(fs::read(pool.path(name)).unwrap() == *bytes, "{name:?}");
        }

        // The lost disks return with what the kill left on them, to a running pool or a fresh one.
        let kill_again = rng.bool();
        if kill_again {
            pool.kill();
        }
        lost.iter().for_each(|&disk| pool.plug(disk));
        if kill_again {
            pool.mount();
        }
        pool.wait_until_healthy();
        for writer in &mut writers {
            writer.synced = writer.check();
            writer.intended = writer.synced.clone();
        }
    }
    assert!(fsyncs.load(SeqCst) >= rounds);
    pool.assert_scrub_is_clean();
}

#[test]
fn what_was_fsynced_survives_a_kill_and_three_lost_disks() {
    kill_repeatedly("", 3);
}

#[test]
fn what_was_fsynced_survives_a_kill_and_two_lost_disks() {
    kill_repeatedly("--parity 2", 2);
}
