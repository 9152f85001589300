//! The same work on regenfs and on its peers.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;

use crate::common::figures::{Ratio, medians, print_table};
use crate::common::systems::{Peer, System, regenfs};
use crate::common::workloads::{self, SMALL_FILES};
use crate::support::Scratch;

const NAMES: [&str; 5] = [
    "regenfs 4+2",
    "regenfs 3+3",
    "btrfs raid6",
    "mergerfs",
    "GlusterFS 4+2",
];
const COLUMNS: [&str; 6] = [
    "write + fsync, MB/s",
    "cold read, MB/s",
    "4 KiB reads/s",
    "4 KiB write + fsync/s",
    "untar, files/s",
    "cold tar, files/s",
];

/// The MiB of the large file, an archive, and the files in that.
pub type Load = (u64, PathBuf, u64);

/// Runs each workload on cold caches. `figure` runs one, and makes a figure of it or of its rate.
pub fn measure<S: System + ?Sized>(
    system: &mut S,
    &(mib, ref archive, files): &Load,
    figure: impl Fn(&S, &dyn Fn() -> Result<f64>) -> Result<f64>,
) -> Result<[f64; 6]> {
    let file = system.root().join("large");
    system.chill()?;
    let write = figure(system, &|| workloads::write(&file, mib))?;
    system.chill()?;
    let read = figure(system, &|| workloads::read(&file, mib))?;
    system.chill()?;
    let random_reads = figure(system, &|| workloads::random_reads(&file, mib, files))?;
    let synced_writes = figure(system, &|| workloads::synced_writes(&file, mib, files / 5))?;
    fs::remove_file(&file)?;
    system.chill()?;
    let untar = figure(system, &|| workloads::untar(system, archive, files))?;
    system.chill()?;
    let tar = figure(system, &|| workloads::tar(system, files))?;
    fs::remove_dir_all(system.root().join("tree"))?;
    system.flush()?;
    Ok([write, read, random_reads, synced_writes, untar, tar])
}

pub fn run() -> Result<Vec<Ratio>> {
    let scratch = Scratch::new();
    let full = (1024, workloads::archive(&scratch, 5000, SMALL_FILES)?, 5000);
    let small = (256, workloads::archive(&scratch, 500, SMALL_FILES)?, 500);
    let mut systems: [(Box<dyn System>, _); 5] = [
        (Box::new(regenfs(6, 768, "--parity 2")), &full),
        (Box::new(regenfs(6, 768, "")), &full),
        (Box::new(Peer::btrfs(1024)), &full),
        // It keeps a file on one disk.
        (Box::new(Peer::mergerfs(1280)), &full),
        (Box::new(Peer::gluster(256)), &small),
    ];
    let rows = medians(systems.len(), |contender| {
        let (system, load) = &mut systems[contender];
        measure(&mut **system, load, |_, work| work())
    })?;
    print_table(COLUMNS, &NAMES, &rows);

    let (btrfs, mergerfs, gluster) = (2, 3, 4);
    let compared = [
        ("Write", 0, btrfs, Some(1.0)),
        ("Write", 0, gluster, Some(3.0)),
        ("Cold read", 1, mergerfs, Some(1.3)),
        ("Cold read", 1, btrfs, None),
        ("4 KiB read", 2, mergerfs, Some(0.8)),
        ("4 KiB write + fsync", 3, btrfs, Some(1.5)),
        ("4 KiB write + fsync", 3, mergerfs, None),
        ("Untar", 4, mergerfs, Some(1.5)),
        ("Untar", 4, btrfs, None),
        ("Cold tar", 5, mergerfs, Some(1.5)),
    ];
    let ratio = |(work, column, peer, target): (&str, usize, usize, Option<f64>)| {
        Ratio::new(
            &format!("{work}: 4+2 to {}", NAMES[peer]),
            rows[0][column] / rows[peer][column],
            target,
        )
    };
    Ok(compared.map(ratio).into())
}
