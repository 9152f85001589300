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

/// The size of the large file, and an archive with so many files.
pub struct Load {
    pub mib: u64,
    archive: PathBuf,
    files: u64,
}

pub type Workload = (&'static str, fn(&dyn System, &Load) -> Result<f64>);

/// Each returns its rate, and leaves the files that those after it need.
pub const WORKLOADS: [Workload; 6] = [
    ("write + fsync, MB/s", |it, load| {
        workloads::write(&large(it), load.mib)
    }),
    ("cold read, MB/s", |it, load| {
        workloads::read(&large(it), load.mib)
    }),
    ("4 KiB reads/s", |it, load| {
        workloads::random_reads(&large(it), load.mib, load.files)
    }),
    ("4 KiB write + fsync/s", |it, load| {
        workloads::synced_writes(&large(it), load.mib, load.files / 5)
    }),
    ("untar, files/s", |it, load| {
        workloads::untar(it, &load.archive, load.files)
    }),
    ("cold tar, files/s", |it, load| {
        workloads::tar(it, load.files)
    }),
];

impl Load {
    pub fn new(scratch: &Scratch, mib: u64, files: u64) -> Result<Load> {
        let archive = workloads::archive(scratch, files, SMALL_FILES)?;
        Ok(Load {
            mib,
            archive,
            files,
        })
    }
}

fn large(system: &dyn System) -> PathBuf {
    system.root().join("large")
}

pub fn clean_up(system: &dyn System) -> Result<()> {
    fs::remove_file(large(system))?;
    fs::remove_dir_all(system.root().join("tree"))?;
    system.flush()
}

fn measure(system: &mut dyn System, load: &Load) -> Result<[f64; 6]> {
    let mut rates = [0.0; 6];
    for (rate, (_, work)) in rates.iter_mut().zip(WORKLOADS) {
        system.chill()?;
        *rate = work(system, load)?;
    }
    clean_up(system).map(|()| rates)
}

pub fn run() -> Result<Vec<Ratio>> {
    let scratch = Scratch::new();
    let (full, small) = (
        Load::new(&scratch, 1024, 5000)?,
        Load::new(&scratch, 256, 500)?,
    );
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
        measure(&mut **system, load)
    })?;
    print_table(WORKLOADS.map(|(name, _)| name), &NAMES, &rows);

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
