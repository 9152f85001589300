//! What a workload costs the whole machine. The host's noise moves this far less than a rate.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::common::machine::sh;
use crate::support::Scratch;

/// Counts the requests to all FUSE daemons, by a tracepoint of Linux 6.12.
pub struct Effort {
    instance: PathBuf,
}

/// The sum of the numbers that follow any of these `labels` in a file.
fn sum(file: &Path, labels: &[&str]) -> Result<f64> {
    let text = fs::read_to_string(file)?;
    let lines = text.lines().filter_map(|it| it.split_once(':'));
    lines
        .filter(|it| labels.contains(&it.0))
        .map(|it| Ok(it.1.trim().parse::<f64>()?))
        .sum()
}

impl Effort {
    pub fn new(scratch: &Scratch) -> Result<Effort> {
        let tracing = scratch.dir("tracing");
        sh(r#"mount -t tracefs none "$1""#, &[&tracing]).ok();
        let mut instances = tempfile::Builder::new();
        let instance = instances
            .prefix("regenfs-bench-")
            .tempdir_in(tracing.join("instances"))?;
        let effort = Effort {
            instance: instance.keep(),
        };
        fs::write(
            effort.instance.join("events/fuse/fuse_request_send/enable"),
            "1",
        )
        .context("cannot count FUSE requests")?;
        Ok(effort)
    }

    /// The requests so far, and the microseconds in which any core was busy.
    pub fn so_far(&self) -> Result<[f64; 2]> {
        let cores = fs::read_dir(self.instance.join("per_cpu"))?;
        let requests = cores.map(|it| sum(&it?.path().join("stats"), &["entries", "overrun"]));
        let stat = fs::read_to_string("/proc/stat")?;
        let ticks = stat
            .split_whitespace()
            .skip(1)
            .take(7)
            .map(str::parse::<f64>);
        let [user, nice, system, _idle, _waiting, interrupts, soft] =
            ticks.collect::<Result<Vec<_>, _>>()?[..]
        else {
            anyhow::bail!("/proc/stat is too short");
        };
        let busy = (user + nice + system + interrupts + soft)
            / rustix::param::clock_ticks_per_second() as f64;
        Ok([requests.sum::<Result<f64>>()?, busy * 1e6])
    }
}

impl Drop for Effort {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.instance);
    }
}
