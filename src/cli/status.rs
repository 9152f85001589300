//! `regenfs status`.

use std::path::PathBuf;

use anyhow::Result;

use super::{Outcome, prometheus, report, say};
use crate::control::client::Client;
use crate::control::found::Found;
use crate::control::protocol::Request;
use crate::daemon::mounts::Mount;
use crate::daemon::status::{PoolState, Status};
use crate::daemon::{inspection, paths};
use crate::fs::Fs;
use crate::jobs::Scheduler;
use crate::text;

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 0 if the pool is healthy, 1 if it is degraded or damaged, and 2 on an error.\n\nExample:\n  regenfs status /mnt/pool"
)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print metrics in the Prometheus text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    /// The mount point, or the directories of a pool
    #[arg(value_name = "MOUNTPOINT | DIR", required = true)]
    paths: Vec<PathBuf>,
}

fn find(paths: &[PathBuf]) -> Result<Status> {
    let request = Request::Status { probe: true };
    if let [path] = paths
        && let Some(mount) = Mount::at(path)?
    {
        return Client::serving(&mount)?.ask(&request);
    }
    let found = Found::in_dirs(paths::resolve_all(paths)?).map_err(|error| match paths {
        [path] => error.context(format!(
            "no pool is mounted at {}, nor is it a disk of one",
            text::path(path)
        )),
        _ => error,
    })?;
    // A daemon on its way out may not answer. The disks then do.
    if let Some(Ok(status)) = found.daemon()?.map(|mut daemon| daemon.ask(&request)) {
        return Ok(status);
    }
    let pool = found.salvage()?;
    pool.monitor().find_standbys(true);
    let mut status = inspection::status(&pool, &Scheduler::new(Fs::new(pool.clone())?), None)?;
    status
        .jobs
        .iter_mut()
        .for_each(|job| job.blocked = Some("the pool is not mounted".to_owned()));
    Ok(status)
}

pub fn run(args: Args) -> Result<Outcome> {
    let status = find(&args.paths)?;
    if args.json {
        say!("{}", serde_json::to_string_pretty(&status)?);
    } else if args.prometheus {
        say!("{}", prometheus::page(&status));
    } else {
        say!("{}", report::overview(&status, report::wants_colour()));
    }
    Ok(Outcome::fine_if(status.state == PoolState::Healthy))
}
