//! The daemon's CPU time for each kind of workload.
//!
//! `BASELINE` may name another build of regenfs. The host's speed drifts by more than builds
//! differ, so the two take short turns at each workload, and are compared within each round.

use anyhow::{Result, ensure};

use crate::common::figures::{Ratio, median, print_table, rounds};
use crate::common::systems::{System, lose_a_data_disk, regenfs_by, replace};
use crate::common::workloads::{self, read, together, write};
use crate::contest::{self, Load, WORKLOADS};
use crate::support::{self, Pool, Scratch, program};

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
pub fn cpu_ms(pool: &Pool) -> Result<f64> {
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
        _ => drop((WORKLOADS[column].run)(pool, load)?),
    }
    Ok(cpu_ms(pool)? - before)
}

fn snapshot(pool: &Pool, command: &str, name: &str) {
    support::run(
        &pool.program,
        &[&"snapshot", &command, &pool.mountpoint, &name],
    )
    .ok();
}

/// For each round, the costs on each pool. With `snapshots`, the first gets one before each workload.
fn compare(pools: &mut [Pool], load: &Load, snapshots: bool) -> Result<Vec<Vec<[f64; 10]>>> {
    let round = |round: usize| {
        let mut costs = vec![[0.0; 10]; pools.len()];
        for (column, name) in COLUMNS.into_iter().enumerate() {
            if snapshots {
                snapshot(&pools[0], "create", name);
            }
            for turn in (0..pools.len())
                .map(|turn| (turn + round) % costs.len())
                .collect::<Vec<_>>()
            {
                costs[turn][column] = cost(&mut pools[turn], load, column)?;
            }
        }
        COLUMNS
            .iter()
            .filter(|_| snapshots)
            .for_each(|name| snapshot(&pools[0], "delete", name));
        for pool in &*pools {
            workloads::streams_in(pool.root(), 8).try_for_each(std::fs::remove_file)?;
            contest::clean_up(pool)?;
        }
        Ok(costs)
    };
    (0..rounds(15)?).map(round).collect()
}

/// The first pool's costs, and their ratio to the second's if there is one.
fn print(names: [&str; 2], rounds: &[Vec<[f64; 10]>]) {
    let row = |figure: fn(&[[f64; 10]], usize) -> f64| {
        std::array::from_fn(|column| median(rounds.iter().map(|it| figure(it, column))))
    };
    let mut rows = vec![row(|costs, column| costs[0][column])];
    if rounds[0].len() > 1 {
        rows.push(row(|costs, column| costs[0][column] / costs[1][column]));
    }
    print_table(COLUMNS, &names, &rows);
}

pub fn run() -> Result<Vec<Ratio>> {
    let (scratch, baseline) = (Scratch::new(), std::env::var("BASELINE").ok());
    let load = Load::new(&scratch, 256, 2000)?;
    for (layout, options) in [("4+2", "--parity 2"), ("3+3", "")] {
        let builds = [program()].into_iter().chain(baseline.clone());
        let mut pools = Vec::from_iter(builds.map(|it| regenfs_by(it, 6, 512, options)));
        print(
            [&format!("{layout}, CPU ms"), "to the baseline"],
            &compare(&mut pools, &load, false)?,
        );
    }
    Ok(Vec::new())
}

/// A pool with a thousand snapshots, each of which keeps an old page of a file, against one with none.
pub fn with_snapshots() -> Result<Vec<Ratio>> {
    let (scratch, mut pools) = (
        Scratch::new(),
        [(); 2].map(|()| regenfs_by(program(), 6, 512, "--parity 2")),
    );
    for number in 0..1000 {
        std::fs::write(pools[0].path("churned"), support::noise(number, 4096))?;
        snapshot(&pools[0], "create", &number.to_string());
    }
    let rounds = compare(&mut pools, &Load::new(&scratch, 256, 2000)?, true)?;
    print(
        ["4+2 with 1,000 snapshots, CPU ms", "to a pool with none"],
        &rounds,
    );
    Ok(Vec::new())
}
