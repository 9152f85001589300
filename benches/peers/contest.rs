//! The same work on regenfs and on its peers.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::figures::{Ratio, medians, print_table};
use crate::machine::Device;
use crate::systems::{Peer, Regenfs, System};
use crate::workloads;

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

fn measure(system: &mut dyn System, mib: u64, archive: &Path, files: u64) -> Result<[f64; 6]> {
    let file = system.root().join("large");
    system.chill()?;
    let write = workloads::write(&file, mib)?;
    system.chill()?;
    let read = workloads::read(&file, mib)?;
    system.chill()?;
    let random_reads = workloads::random_reads(&file, mib, files)?;
    let synced_writes = workloads::synced_writes(&file, mib, files / 5)?;
    fs::remove_file(&file)?;
    system.chill()?;
    let untar = workloads::untar(system, archive, files)?;
    system.chill()?;
    let tar = workloads::tar(system, files)?;
    fs::remove_dir_all(system.root().join("tree"))?;
    system.flush()?;
    Ok([write, read, random_reads, synced_writes, untar, tar])
}

pub fn run() -> Result<Vec<Ratio>> {
    let raw = (0..6)
        .map(|_| Device::raw(1024))
        .collect::<Result<Vec<_>>>()?;
    // mergerfs keeps a file on one disk.
    let disks = [768, 768, 1280, 256]
        .map(|mib| Device::several(6, mib))
        .into_iter()
        .collect::<Result<Vec<_>>>()?;
    let (full, small) = (
        (1024, workloads::archive(5000)?, 5000),
        (256, workloads::archive(500)?, 500),
    );
    let mut systems: [(Box<dyn System>, _); 5] = [
        (Box::new(Regenfs::on(&disks[0], "--parity 2")?), &full),
        (Box::new(Regenfs::on(&disks[1], "")?), &full),
        (Box::new(Peer::btrfs(&raw)?), &full),
        (Box::new(Peer::mergerfs(&disks[2])?), &full),
        (Box::new(Peer::gluster(&disks[3])?), &small),
    ];
    let rows = medians(systems.len(), |contender| {
        let (system, (mib, archive, files)) = &mut systems[contender];
        measure(&mut **system, *mib, archive, *files)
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
