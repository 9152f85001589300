//! Making up for a dead data disk.

use std::fs::File;
use std::io::Read;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::common::figures::{Ratio, print_table};
use crate::common::machine::{drop_caches, sh};
use crate::common::systems::{Peer, System};
use crate::common::workloads::{MIB, rate, write};
use crate::images::SLOWDOWN;
use crate::rack::{Measured, Rack, print_drives};
use crate::support::{Pool, Scratch};

/// What each disk holds, where the rate counts. A command also spends a second or so on commits.
const DISK_MIB: u64 = 1024;
/// The same for btrfs.
const SMALL_DISK_MIB: u64 = 192;
const LOST: usize = 1;

/// A code, with k and r.
type Layout = (&'static str, usize, usize);

/// What it took to make up for so many bytes in a slot.
struct Repair {
    measured: Measured,
    slot: usize,
    bytes: f64,
}

impl Repair {
    /// MB/s, bytes read for each one rebuilt, and the busy s/GB of the other drives and of the new one.
    fn figures(&self) -> [f64; 4] {
        let Repair {
            measured,
            slot,
            bytes,
        } = self;
        let helpers = measured.total((0..measured.drives.len()).filter(|drive| drive != slot));
        let per_gb = |busy: Duration| busy.as_secs_f64() * 1e9 / bytes;
        [
            measured.rate,
            helpers.read_bytes as f64 / bytes,
            per_gb(helpers.busy),
            per_gb(measured.drives[*slot].busy),
        ]
    }
}

fn filled(rack: &Rack, (code, k, r): Layout, disk_mib: u64) -> Result<Pool> {
    let disks = rack.devices().len();
    let pool = rack.pool(disks, &format!("--code {code} --data {k} --parity {r}"));
    write(&pool.path("large"), disk_mib * (disks * k / (k + r)) as u64)?;
    pool.flush().map(|()| pool)
}

/// Wipes a slot, and mounts without it. Returns the bytes that it held.
fn lose(pool: &mut Pool, slot: usize) -> Result<f64> {
    let bytes = pool.status()["disks"][slot]["used_bytes"].as_f64();
    pool.unmount();
    sh(r#"rm -r "$1"/regenfs-*"#, &[&pool.disks[slot]]).ok();
    pool.mount();
    drop_caches()?;
    bytes.context("status does not tell what the disk holds")
}

fn repair(rack: &mut Rack, pool: &mut Pool, slot: usize, command: &str) -> Result<Repair> {
    let (bytes, dir) = (lose(pool, slot)?, pool.disks[slot].clone());
    let run = || match command {
        "replace" => Ok(_ = pool.run(command, &[&slot.to_string(), &dir]).ok()),
        _ => Ok(_ = pool.run(command, &[&slot.to_string()]).ok()),
    };
    rack.expect_writes(2 * bytes as u64 / MIB)?;
    let measured = rack.measure(|| rate(bytes / 1e6, run))?;
    Ok(Repair {
        measured,
        slot,
        bytes,
    })
}

fn print(repairs: Vec<(String, Repair)>) {
    print_table(
        [
            "MB/s",
            "read per byte",
            "the others' busy s/GB",
            "the new drive's busy s/GB",
        ],
        &Vec::from_iter(repairs.iter().map(|(name, _)| name.as_str())),
        &Vec::from_iter(repairs.iter().map(|(_, it)| it.figures())),
    );
    print_drives(&Vec::from_iter(
        repairs.into_iter().map(|(name, it)| (name, it.measured)),
    ));
}

/// Onto a blank drive.
pub fn replace<const K: usize, const R: usize>() -> Result<Vec<Ratio>> {
    let (mut rack, name) = (Rack::new(K + R)?, format!("replace, {K}+{R}"));
    let mut pool = filled(&rack, ("auto", K, R), DISK_MIB)?;
    let done = repair(&mut rack, &mut pool, LOST, "replace")?;
    let ratio = Ratio::new(&format!("{name}, MB/s"), done.measured.rate, 144.0);
    print(vec![(name, done)]);
    Ok(vec![ratio])
}

/// The helpers' busy time over all data disks, against Reed-Solomon's.
pub fn helpers<const K: usize, const R: usize>() -> Result<Vec<Ratio>> {
    let (mut repairs, mut means) = (Vec::new(), Vec::new());
    // With Reed-Solomon all disks cost the same.
    for (code, slots) in [("auto", K), ("rs", 1)] {
        let mut rack = Rack::new(K + R)?;
        let (mut pool, mut busy) = (filled(&rack, (code, K, R), DISK_MIB / 2)?, 0.0);
        for slot in 0..slots {
            let done = repair(&mut rack, &mut pool, slot, "replace")?;
            busy += done.figures()[2];
            repairs.push((format!("{code} {K}+{R}, slot {slot}"), done));
        }
        means.push(busy / slots as f64);
    }
    print(repairs);
    Ok(vec![Ratio::new(
        &format!("Helpers' busy time at {K}+{R}, to Reed-Solomon's"),
        means[0] / means[1],
        None,
    )])
}

/// Onto the other eleven of twelve.
pub fn remove() -> Result<Vec<Ratio>> {
    let mut rack = Rack::new(12)?;
    let mut pool = filled(&rack, ("auto", 4, 2), DISK_MIB)?;
    let done = repair(&mut rack, &mut pool, LOST, "remove")?;
    let ratio = Ratio::new(
        "One of twelve onto the others, MB/s",
        done.measured.rate,
        320.0,
    );
    print(vec![("remove one of twelve, 4+2".into(), done)]);
    Ok(vec![ratio])
}

/// A film of 5 MB/s that is played during a rebuild.
pub fn film() -> Result<Vec<Ratio>> {
    let mut rack = Rack::new(6)?;
    let mut pool = filled(&rack, ("auto", 4, 2), DISK_MIB / 2)?;
    let (bytes, mut longest) = (lose(&mut pool, LOST)?, Duration::ZERO);
    let (mut film, mut frames) = (File::open(pool.path("large"))?, vec![0; 500_000]);
    let play = || {
        std::thread::scope(|scope| {
            let rebuild = scope.spawn(|| {
                pool.run("replace", &[&LOST.to_string(), &pool.disks[LOST]])
                    .ok()
            });
            while !rebuild.is_finished() {
                let began = Instant::now();
                film.read_exact(&mut frames)?;
                longest = longest.max(began.elapsed());
                std::thread::sleep(
                    (Duration::from_millis(100) * SLOWDOWN).saturating_sub(began.elapsed()),
                );
            }
            Ok(())
        })
    };
    let measured = rack.measure(|| rate(bytes / 1e6, play))?;
    let name = format!(
        "replace beside a film, which waits {:.0?} at most",
        longest / SLOWDOWN
    );
    print(vec![(
        name,
        Repair {
            measured,
            slot: LOST,
            bytes,
        },
    )]);
    Ok(Vec::new())
}

pub fn btrfs() -> Result<Vec<Ratio>> {
    let mut rack = Rack::new(6)?;
    let peer = Peer::btrfs_on(rack.devices(), Scratch::new());
    write(&peer.root().join("large"), 4 * SMALL_DISK_MIB)?;
    let mut devices = Vec::from_iter(rack.devices().iter().map(|it| it.path.clone()));
    let lost = devices.remove(LOST);
    let degrade = r#"root=$1 lost=$2; shift 2; umount "$root"; wipefs -qa "$lost"; btrfs device scan -u "$lost" || true
        mount -o "degraded,noatime$(printf ',device=%s' "$@")" "$1" "$root""#;
    let args = Vec::from_iter(
        [peer.root(), &lost]
            .into_iter()
            .chain(devices.iter().map(|it| &**it)),
    );
    sh(degrade, &args).ok();
    drop_caches()?;
    let (bytes, script) = (
        (SMALL_DISK_MIB * MIB) as f64,
        format!(r#"btrfs replace start -KB {} "$2" "$1""#, LOST + 1),
    );
    let measured = rack.measure(|| rate(bytes / 1e6, || Ok(_ = sh(&script, &args).ok())))?;
    print(vec![(
        "btrfs raid6: replace".into(),
        Repair {
            measured,
            slot: LOST,
            bytes,
        },
    )]);
    Ok(Vec::new())
}
