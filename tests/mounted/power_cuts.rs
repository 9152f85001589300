//! Power cuts below the disks' own filesystems, which then replay their logs.
//!
//! Killing the daemon leaves what it did not sync in the page cache. Here that is lost too.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use fastrand::Rng;

use crate::support::{KIB, LoopDevice, MIB, Pool, Scratch, noise};

const ROUNDS: u64 = 4;
const WRITERS: u64 = 3;
/// What one writer writes in a round if nothing stops it. All rounds together fit the pool.
const QUOTA: usize = 8 * MIB;

/// A file that only grows. Its bytes are the [`noise`] of its seed.
struct Log {
    path: PathBuf,
    seed: u64,
    acknowledged: usize,
}

impl Log {
    #[track_caller]
    fn check(&self, when: &str) {
        let Log { path, .. } = self;
        let found = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.unwrap_or_else(|error| panic!("{when}: {path:?}: {error}")),
        };
        assert!(
            found.len() >= self.acknowledged,
            "{when}: {path:?} has {} of {} acknowledged bytes",
            found.len(),
            self.acknowledged
        );
        // The generator makes eight bytes at a time.
        let expected = noise(self.seed, found.len().next_multiple_of(8));
        assert!(expected.starts_with(&found), "{when}: {path:?} differs");
    }
}

/// Starts logs and appends to them, and reports each `fsync` that succeeds.
fn write_logs(dir: &Path, mut rng: Rng, logs: &mut Vec<Log>, acks: &Sender<()>) -> io::Result<()> {
    let mut left = QUOTA;
    while left > 0 {
        // A small `fsync` travels in the journal, and a large one seals a stripe.
        let longest = [4 * KIB, 64 * KIB, 64 * KIB, MIB][rng.usize(..4)];
        let (seed, append) = (rng.u64(..), rng.usize(longest / 2..longest));
        let bytes = noise(seed, (append * rng.usize(1..4)).next_multiple_of(8));
        logs.push(Log {
            path: dir.join(format!("log-{seed:x}")),
            seed,
            acknowledged: 0,
        });
        let log = logs.last_mut().unwrap();
        let mut file = File::create_new(&log.path)?;
        for piece in bytes.chunks(append) {
            file.write_all(piece)?;
            file.sync_all()?;
            log.acknowledged += piece.len();
            acks.send(()).unwrap();
        }
        left = left.saturating_sub(bytes.len());
    }
    Ok(())
}

/// Cuts the power under busy writers, and leaves every disk unmounted.
fn write_until_the_cut(pool: &mut Pool, rng: &mut Rng) -> Vec<Log> {
    let devices: Vec<_> = pool
        .disks
        .iter()
        .map(|dir| LoopDevice::under(dir))
        .collect();
    let (dir, (acks, acked)) = (&pool.mountpoint.clone(), channel());
    let logs = std::thread::scope(|scope| {
        let start = |_| {
            let (rng, acks, mut logs) = (rng.fork(), acks.clone(), Vec::new());
            scope.spawn(move || (write_logs(dir, rng, &mut logs, &acks), logs))
        };
        let writers: Vec<_> = (0..WRITERS).map(start).collect();
        drop(acks);
        let wanted = rng.usize(10..50);
        let patiently = || acked.recv_timeout(Duration::from_secs(120)).ok();
        let seen = std::iter::from_fn(patiently).take(wanted).count();
        // The daemon goes first. Otherwise it would see the disks fail one by one, and commit
        // without the first ones, which would then count among the r.
        pool.kill();
        devices.iter().for_each(LoopDevice::cut_power);
        let (ends, logs): (Vec<_>, Vec<_>) =
            writers.into_iter().map(|each| each.join().unwrap()).unzip();
        assert_eq!(seen, wanted, "the writers ended early: {ends:?}");
        logs
    });
    devices.into_iter().for_each(LoopDevice::unmount);
    logs.into_iter().flatten().collect()
}

fn survives_power_cuts(seed: u64, disks: usize, disk: impl Fn(&Scratch, &str) -> PathBuf) {
    const PARITY: usize = 2;
    let (scratch, mut rng) = (Scratch::new(), Rng::with_seed(seed));
    let mut disks: Vec<_> = (0..disks)
        .map(|slot| disk(&scratch, &format!("disk{slot}")))
        .collect();
    let options = format!("--parity {PARITY} --block-size 256K");
    let mut pool = Pool::on(scratch, disks.clone(), &options);
    let mut logs: Vec<Log> = Vec::new();
    for round in 0..ROUNDS {
        // Stripes die and are unlinked while the writers run.
        for doomed in logs.extract_if(.., |log| log.acknowledged > 0 && rng.bool()) {
            fs::remove_file(doomed.path).unwrap();
        }
        logs.extend(write_until_the_cut(&mut pool, &mut rng));

        rng.shuffle(&mut disks);
        let (lost, kept) = disks.split_at(PARITY);
        kept.iter().for_each(|dir| Scratch::mount_image(dir));
        pool.mount();
        let when = format!("round {round}, without {lost:?}");
        logs.iter().for_each(|log| log.check(&when));

        lost.iter().for_each(|dir| Scratch::mount_image(dir));
        pool.wait_until_healthy();
    }
    pool.run("scrub", &[]).ok();
    assert_eq!(pool.status()["last_scrub"]["repaired"], 0);
    pool.remount();
    logs.iter().for_each(|log| log.check("with every disk"));
}

#[test]
#[ignore = "needs root and xfsprogs"]
fn what_was_acknowledged_survives_on_ext4() {
    survives_power_cuts(1, 6, |scratch, name| scratch.loop_disk(name, 96));
}

#[test]
#[ignore = "needs root and xfsprogs"]
fn what_was_acknowledged_survives_on_xfs() {
    survives_power_cuts(2, 5, Scratch::xfs_disk);
}

#[test]
#[should_panic(expected = "is not the mount point of its own image")]
fn a_plain_directory_is_not_taken_for_a_disk() {
    LoopDevice::under(&Scratch::new().dir("plain"));
}
