//! What must hold at any age. The bounds count bytes, so a busy machine does not move them.

use std::collections::BTreeSet;
use std::fmt;
use std::fs::{self, File};

use rustix::fs::{Advice, fadvise};

use super::life::Life;
use super::model::Expected;
use crate::support::{LoopDevice, MIB};

const MEMORY_BOUND: usize = 600 * MIB;
/// Bytes from the devices for each byte of a file that is read whole.
const READ_BOUND: usize = 2;
/// The same under compression, where a piece of 4 KiB costs its frame of 128.
const FRAME_BOUND: usize = 32;
/// Bytes to the devices for each byte that is written, in units of n/k.
const WRITE_BOUND: usize = 4;
/// For metadata and read-ahead.
const READ_ALLOWANCE: usize = 4 * MIB;
/// For each disk's metadata, journal and filesystem.
const WRITE_ALLOWANCE: usize = 8 * MIB;
/// Files that are compared after an episode although it did not change them.
const BYSTANDERS: usize = 8;

#[derive(Default)]
pub struct Worst {
    memory_bytes: usize,
    read_ratio: f64,
    write_ratio: f64,
}

impl fmt::Display for Worst {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(
            out,
            "at worst {} MiB of memory, {:.2} bytes read and {:.2} written per byte",
            self.memory_bytes / MIB,
            self.read_ratio,
            self.write_ratio
        )
    }
}

pub fn after_an_episode(life: &mut Life) {
    life.wait_for_jobs();
    names(life);
    for (rank, id) in life.shuffled_ids().into_iter().enumerate() {
        let expected = life.model.file(id);
        if !expected.checked || rank < BYSTANDERS {
            uncached_bytes(expected);
        }
    }
    memory(life);
}

fn names(life: &Life) {
    let listing = fs::read_dir(&life.pool.mountpoint).unwrap();
    let found: BTreeSet<_> = listing.map(|entry| entry.unwrap().path()).collect();
    let expected: BTreeSet<_> = life.model.files().map(|file| file.path.clone()).collect();
    let odd: Vec<_> = found.symmetric_difference(&expected).collect();
    assert!(odd.is_empty(), "lost, or back from the dead: {odd:?}");
}

pub fn read(expected: &Expected) -> Vec<u8> {
    let path = &expected.path;
    fs::read(path).unwrap_or_else(|error| panic!("cannot read {path:?}: {error}"))
}

/// Compares a file as programs see it, which may be from the page cache.
pub fn bytes(expected: &Expected) {
    if let Err(difference) = expected.compare(&read(expected)) {
        panic!("{:?} {difference}", expected.path);
    }
}

/// Compares a file as the daemon has it.
fn uncached_bytes(expected: &mut Expected) {
    let file = File::open(&expected.path).unwrap();
    fadvise(file, 0, None, Advice::DontNeed).unwrap();
    bytes(expected);
    expected.checked = true;
}

pub fn all_bytes(life: &mut Life) {
    for id in life.model.ids() {
        uncached_bytes(life.model.file(id));
    }
}

/// Every file reads without r disks, chosen at random.
pub fn redundancy(life: &mut Life) {
    life.wait_for_jobs();
    life.unmount();
    let all = life.pool.disks.clone();
    life.rng.shuffle(&mut life.pool.disks);
    life.pool.disks.drain(..life.layout.parity);
    life.pool.mount_with("ro");
    all_bytes(life);
    life.unmount();
    life.pool.disks = all;
    life.pool.mount();
}

/// The peak since the daemon started, so this comes before anything that ends it.
pub fn memory(life: &mut Life) {
    let peak = (life.pool.daemon_figure("status", "VmHWM:") as usize) << 10;
    life.worst.memory_bytes = life.worst.memory_bytes.max(peak);
    assert!(peak <= MEMORY_BOUND, "the daemon took {} MiB", peak / MIB);
}

fn traffic(
    life: &mut Life,
    counter: fn(&LoopDevice) -> u64,
    work: impl FnOnce(&mut Life),
) -> usize {
    let devices = life.devices();
    let total = || devices.iter().map(counter).sum::<u64>();
    let before = total();
    work(life);
    (total() - before) as usize
}

/// Reads a file that has no holes, on a fresh mount. That is read-only, so the cleaner rests.
pub fn cold_read(life: &mut Life, id: u64) {
    let len = life.model.file(id).len();
    let per_byte = if life.layout.is_encrypted {
        FRAME_BOUND
    } else {
        READ_BOUND
    };
    let bound = per_byte * len + READ_ALLOWANCE;
    let mut least = usize::MAX;
    // A disk that a busy machine makes slow is read around, which costs more. So the best counts.
    for _ in 0..3 {
        life.unmount();
        life.pool.mount_with("ro");
        let read_it = |life: &mut Life| uncached_bytes(life.model.file(id));
        least = least.min(traffic(life, LoopDevice::read_bytes, read_it));
        if least <= bound {
            break;
        }
    }
    life.unmount();
    life.pool.mount();
    life.worst.read_ratio = life.worst.read_ratio.max(least as f64 / len as f64);
    assert!(
        (len / 2..=bound).contains(&least),
        "a cold read of {len} bytes took {least} from the devices"
    );
}

/// Runs `work`, which writes and syncs `len` bytes on a pool with room to spare.
pub fn write_traffic(life: &mut Life, len: usize, work: impl FnOnce(&mut Life)) {
    // The cleaner may be tidying up after earlier episodes, and so copy everything once.
    let payload = WRITE_BOUND * len + life.model.bytes();
    let (data, parity) = (life.layout.data, life.layout.parity);
    let bound = payload * (data + parity) / data + WRITE_ALLOWANCE * life.pool.disks.len();
    let written = traffic(life, LoopDevice::written_bytes, work);
    life.worst.write_ratio = life.worst.write_ratio.max(written as f64 / len as f64);
    assert!(
        (len / 2..=bound).contains(&written),
        "writing {len} bytes sent {written} to the devices, where the bound is {bound}"
    );
}
