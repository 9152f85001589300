//! The daemon's CPU time for each workload of the contest, which the host's noise barely moves.
//!
//! `BASELINE` may name another build of regenfs, to take turns with this one.

use anyhow::{Result, ensure};

use crate::contest::measure;
use crate::figures::{Ratio, medians, print_table};
use crate::support::{Pool, Scratch, program};
use crate::systems::regenfs_by;
use crate::workloads;

const COLUMNS: [&str; 6] = [
    "write",
    "cold read",
    "4 KiB reads",
    "4 KiB write + fsync",
    "untar",
    "cold tar",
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

pub fn run() -> Result<Vec<Ratio>> {
    let scratch = Scratch::new();
    let load = (1024, workloads::archive(&scratch, 5000)?, 5000);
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
        measure(&mut pools[contender], &load, |pool, work| {
            let before = cpu_ms(pool)?;
            work()?;
            Ok(cpu_ms(pool)? - before)
        })
    })?;
    print_table(
        COLUMNS,
        &Vec::from_iter(names.iter().map(String::as_str)),
        &rows,
    );
    Ok(Vec::new())
}
