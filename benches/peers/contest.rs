//! The same work on regenfs and on its peers.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;

use crate::common::figures::{Ratio, medians, print_table};
use crate::common::systems::{Peer, System, regenfs};
use crate::common::workloads::{self, SMALL_FILES};
use crate::effort::Effort;
use crate::limit::Limit;
use crate::support::Scratch;

const NAMES: [&str; 7] = [
    "regenfs 4+2",
    "the same, writeback_cache",
    "regenfs 3+3",
    "btrfs raid6",
    "mergerfs",
    "GlusterFS 4+2",
    "a daemon that does nothing",
];

/// The size of the large file, and an archive with so many files.
pub struct Load {
    pub mib: u64,
    archive: PathBuf,
    files: u64,
}

pub struct Workload {
    name: &'static str,
    /// How many there are of what its rate counts.
    operations: fn(&Load) -> u64,
    /// Returns its rate, and leaves the files that those after it need.
    pub run: fn(&dyn System, &Load) -> Result<f64>,
}

pub const WORKLOADS: [Workload; 9] = [
    Workload {
        name: "write + fsync, MB",
        operations: Load::megabytes,
        run: |it, load| workloads::write(&large(it), load.mib),
    },
    Workload {
        name: "cold read, MB",
        operations: Load::megabytes,
        run: |it, load| workloads::read(&large(it), load.mib),
    },
    Workload {
        name: "4 KiB read",
        operations: |load| load.files,
        run: |it, load| workloads::random_reads(&large(it), load.mib, load.files),
    },
    Workload {
        name: "4 KiB write + fsync",
        operations: |load| load.files / 5,
        run: |it, load| workloads::synced_writes(&large(it), load.mib, load.files / 5),
    },
    Workload {
        name: "untar, file",
        operations: |load| load.files,
        run: |it, load| workloads::untar(it, &load.archive, load.files),
    },
    Workload {
        name: "cold tar, file",
        operations: |load| load.files,
        run: |it, load| workloads::tar(it, load.files),
    },
    Workload {
        name: "4 KiB read, by eight",
        operations: |load| load.files * 4,
        run: |it, load| workloads::random_readers(&large(it), load.mib, load.files / 2, 8),
    },
    Workload {
        name: "4 KiB append",
        operations: |load| load.files * 10,
        run: |it, load| workloads::appends(&it.root().join("log"), load.files * 10),
    },
    Workload {
        name: "rm -r, file",
        operations: |load| load.files,
        run: |it, load| workloads::remove_tree(it, load.files),
    },
];
const COUNT: usize = WORKLOADS.len();

impl Load {
    fn megabytes(&self) -> u64 {
        self.mib * workloads::MIB / 1_000_000
    }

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

/// For each workload its rate, then for each its requests for one operation, and then its CPU time.
fn measure(system: &mut dyn System, load: &Load, effort: &Effort) -> Result<[f64; 3 * COUNT]> {
    let mut figures = [0.0; 3 * COUNT];
    for (column, workload) in WORKLOADS.iter().enumerate() {
        system.chill()?;
        let before = effort.so_far()?;
        figures[column] = (workload.run)(system, load)?;
        for (table, (after, before)) in (1..).zip(effort.so_far()?.into_iter().zip(before)) {
            figures[table * COUNT + column] = (after - before) / (workload.operations)(load) as f64;
        }
    }
    fs::remove_file(large(system))?;
    system.flush().map(|()| figures)
}

pub fn run() -> Result<Vec<Ratio>> {
    let scratch = Scratch::new();
    let (full, small, effort) = (
        Load::new(&scratch, 1024, 5000)?,
        Load::new(&scratch, 256, 500)?,
        Effort::new(&scratch)?,
    );
    let mut caching = regenfs(6, 768, "--parity 2");
    caching.options = "writeback_cache";
    let mut systems: [(Box<dyn System>, _); 7] = [
        (Box::new(regenfs(6, 768, "--parity 2")), &full),
        (Box::new(caching), &full),
        (Box::new(regenfs(6, 768, "")), &full),
        (Box::new(Peer::btrfs(1024)), &full),
        // It keeps a file on one disk.
        (Box::new(Peer::mergerfs(1536)), &full),
        (Box::new(Peer::gluster(256)), &small),
        (Box::new(Limit::mount()?), &full),
    ];
    let rows = medians(systems.len(), |contender| {
        let (system, load) = &mut systems[contender];
        measure(&mut **system, load, &effort)
    })?;
    for (table, title) in [
        "Per second",
        "FUSE requests for each",
        "Microseconds of CPU for each",
    ]
    .iter()
    .enumerate()
    {
        println!("\n{title}:");
        let rows = Vec::from_iter(rows.iter().map(|row| row.as_chunks::<COUNT>().0[table]));
        print_table(WORKLOADS.map(|it| it.name), &NAMES, &rows);
    }

    let (pool, caching, btrfs, mergerfs, gluster, limit) = (0, 1, 3, 4, 5, 6);
    let compared = [
        ("Write", 0, pool, btrfs, Some(1.0)),
        ("Write", 0, pool, gluster, Some(3.0)),
        ("Cold read", 1, pool, btrfs, Some(0.9)),
        ("Cold read", 1, pool, mergerfs, Some(1.3)),
        ("4 KiB read", 2, pool, btrfs, None),
        ("4 KiB read", 2, pool, mergerfs, Some(0.8)),
        ("Eight readers", 6, pool, btrfs, Some(0.6)),
        ("4 KiB write + fsync", 3, pool, btrfs, Some(2.0)),
        ("4 KiB write + fsync", 3, pool, mergerfs, None),
        ("4 KiB append", 7, pool, btrfs, None),
        ("4 KiB append, cached", 7, caching, btrfs, Some(0.7)),
        ("Untar", 4, pool, btrfs, Some(0.55)),
        ("Untar", 4, pool, mergerfs, Some(1.5)),
        ("Untar", 4, pool, limit, Some(0.85)),
        ("Cold tar", 5, pool, btrfs, Some(1.0)),
        ("Cold tar", 5, pool, mergerfs, Some(1.5)),
        ("rm -r", 8, pool, btrfs, None),
    ];
    let ratio = |(work, column, own, peer, target): (&str, usize, usize, usize, Option<f64>)| {
        Ratio::new(
            &format!("{work}: 4+2 to {}", NAMES[peer]),
            rows[own][column] / rows[peer][column],
            target,
        )
    };
    Ok(compared.map(ratio).into())
}
