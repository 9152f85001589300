//! The daemon's CPU time for each kind of workload.
//!
//! `BASELINE` may name another build of regenfs. The host's speed drifts by more than builds
//! differ, so the two take short turns at each workload, and are compared within each round.

use anyhow::{Result, ensure};

use crate::common::figures::{Ratio, median, print_table, rounds};
use crate::common::systems::{System, lose_a_data_disk, regenfs_by, replace};
use crate::common::workloads::{self, read, together, write};
use crate::contest::{self, Load, WORKLOADS};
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
    "the same, degraded",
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

/// The milliseconds for the workload in that column.
fn cost(pool: &mut Pool, load: &Load, column: usize) -> Result<f64> {
    match COLUMNS[column] {
        "the same, degraded" => drop(lose_a_data_disk(pool)?),
        _ => pool.chill()?,
    }
    let before = cpu_ms(pool)?;
    match COLUMNS[column] {
        "eight writers" => drop(together(pool.root(), 8, load.mib, write)?),
        "eight readers" | "the same, degraded" => drop(together(pool.root(), 8, load.mib, read)?),
        "rebuild" => replace(pool, &pool.disks[1])?,
        _ => drop(WORKLOADS[column].1(pool, load)?),
    }
    Ok(cpu_ms(pool)? - before)
}

/// For each round, the costs on each pool.
fn compare(pools: &mut [Pool], load: &Load) -> Result<Vec<Vec<[f64; 10]>>> {
    let round = |round: usize| {
        let mut costs = vec![[0.0; 10]; pools.len()];
        let mut builds = Vec::from_iter(pools.iter_mut().zip(&mut costs));
        builds.rotate_left(round % 2);
        for column in 0..COLUMNS.len() {
            for (pool, costs) in &mut builds {
                costs[column] = cost(pool, load, column)?;
            }
        }
        for pool in &*pools {
            workloads::streams_in(pool.root(), 8).try_for_each(std::fs::remove_file)?;
            contest::clean_up(pool)?;
        }
        Ok(costs)
    };
    (0..rounds(15)?).map(round).collect()
}

pub fn run() -> Result<Vec<Ratio>> {
    let (scratch, baseline) = (Scratch::new(), std::env::var("BASELINE").ok());
    let load = Load::new(&scratch, 256, 2000)?;
    for (layout, options) in [("4+2", "--parity 2"), ("3+3", "")] {
        let builds = [program()].into_iter().chain(baseline.clone());
        let mut pools = Vec::from_iter(builds.map(|it| regenfs_by(it, 6, 512, options)));
        let rounds = compare(&mut pools, &load)?;
        let row = |figure: fn(&[[f64; 10]], usize) -> f64| {
            std::array::from_fn(|column| median(rounds.iter().map(|it| figure(it, column))))
        };
        let mut rows = vec![row(|costs, column| costs[0][column])];
        if baseline.is_some() {
            rows.push(row(|costs, column| costs[0][column] / costs[1][column]));
        }
        print_table(
            COLUMNS,
            &[&format!("{layout}, CPU ms"), "to the baseline"],
            &rows,
        );
    }
    Ok(Vec::new())
}
