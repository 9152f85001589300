//! The daemon's CPU time for each kind of workload, which the host's noise barely moves.
//!
//! `BASELINE` may name another build of regenfs, to take turns with this one.

use anyhow::{Result, ensure};

use crate::common::figures::{Ratio, medians, print_table};
use crate::common::systems::{System, lose_a_data_disk, regenfs_by, replace};
use crate::common::workloads::{self, SMALL_FILES, read, together, write};
use crate::contest::{self, Load};
use crate::support::{Pool, Scratch, program};

const COLUMNS: [&str; 10] = [
    "write",
    "cold read",
    "4 KiB reads",
    "4 KiB write + fsync",
    "untar",
    "cold tar",
    "eight writers",
    "eight readers",
    "eight, degraded",
    "rebuild",
];

/// Of all its threads, those that have ended too.
fn cpu_ms(pool: &Pool) -> Result<f64> {
    let (mut clock, mut time) = (
        0,
        libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        },
    );
    // SAFETY: each call only writes to the variable that it is given.
    let failed = unsafe {
        libc::clock_getcpuclockid(pool.pid() as i32, &raw mut clock) != 0
            || libc::clock_gettime(clock, &raw mut time) != 0
    };
    ensure!(!failed, "the daemon has no CPU clock");
    Ok(time.tv_sec as f64 * 1e3 + time.tv_nsec as f64 / 1e6)
}

fn cost(pool: &Pool, work: &dyn Fn() -> Result<f64>) -> Result<f64> {
    let before = cpu_ms(pool)?;
    work()?;
    Ok(cpu_ms(pool)? - before)
}

fn measure(pool: &mut Pool, load: &Load) -> Result<[f64; 10]> {
    let (mut costs, root) = (
        contest::measure(pool, load, cost)?.to_vec(),
        pool.root().to_owned(),
    );
    for work in [write, read] {
        pool.chill()?;
        costs.push(cost(pool, &|| together(&root, 8, load.0, work))?);
    }
    let dir = lose_a_data_disk(pool)?;
    costs.push(cost(pool, &|| together(&root, 8, load.0, read))?);
    pool.chill()?;
    costs.push(cost(pool, &|| replace(pool, &dir).map(|()| 0.0))?);
    workloads::streams_in(&root, 8).try_for_each(std::fs::remove_file)?;
    pool.flush()?;
    Ok(costs.try_into().expect("one for each column"))
}

pub fn run() -> Result<Vec<Ratio>> {
    let scratch = Scratch::new();
    let load = (1024, workloads::archive(&scratch, 5000, SMALL_FILES)?, 5000);
    let builds = [
        ("this build", Some(program())),
        ("baseline", std::env::var("BASELINE").ok()),
    ];
    let (mut names, mut pools) = (Vec::new(), Vec::new());
    for (layout, options) in [("4+2", "--parity 2"), ("3+3", "")] {
        for (build, program) in builds
            .iter()
            .filter_map(|(name, it)| Some((name, it.clone()?)))
        {
            names.push(format!("{layout}, {build}: CPU ms"));
            pools.push(regenfs_by(program, 6, 768, options));
        }
    }
    let rows = medians(pools.len(), |contender| {
        measure(&mut pools[contender], &load)
    })?;
    print_table(
        COLUMNS,
        &Vec::from_iter(names.iter().map(String::as_str)),
        &rows,
    );
    let mut ratios = Vec::new();
    if builds[1].1.is_some() {
        for (layout, pair) in ["4+2", "3+3"].iter().zip(rows.chunks(2)) {
            ratios.extend(COLUMNS.iter().enumerate().map(|(column, work)| {
                let label = format!("CPU, {layout}, {work}: the baseline to this build");
                Ratio::new(&label, pair[1][column] / pair[0][column], 0.91)
            }));
        }
    }
    Ok(ratios)
}
