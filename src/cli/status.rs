//! `regenfs status`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};

use super::{Outcome, locate, prometheus, report, say, values};
use crate::control::client::Client;
use crate::control::found::{self, Found};
use crate::control::keyring::{Asking, Keyring};
use crate::control::protocol::Request;
use crate::control::search;
use crate::daemon::mounts::Mount;
use crate::daemon::paths;
use crate::daemon::status::{PoolState, Status};

use crate::text;

const REQUEST: Request = Request::Status { probe: true };

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 0 if the pool is healthy, 1 if it is degraded or damaged, and 2 on an error.\n\nExample:\n  regenfs status /mnt/pool"
)]
pub struct Args {
    /// Print JSON; for every mounted pool, a list
    #[arg(long)]
    json: bool,
    /// Print metrics in the Prometheus text format; any user may
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    /// Show the device, model and serial number of every disk, and not only of those in trouble
    #[arg(long, short)]
    verbose: bool,
    /// The passphrase of an encrypted pool that is not mounted
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// A path in a mounted pool, the name of a pool, or its directories; of a file, it also tells the disk [default: every mounted pool]
    #[arg(value_name = "MOUNTPOINT | NAME | DIR")]
    paths: Vec<PathBuf>,
}

/// The mount that `path` lies in, unless it is a disk of a pool.
fn mount_around(path: &Path) -> Result<Option<Mount>> {
    if let Some(mount) = Mount::at(path)? {
        return Ok(Some(mount));
    }
    let device = |path: &Path| {
        Some(
            path.metadata()
                .ok()
                .filter(|_| found::members(path).is_empty())?
                .dev(),
        )
    };
    paths::in_time(&[path.to_owned()], device)[0]
        .flatten()
        .map_or(Ok(None), Mount::of_device)
}

impl Args {
    fn of_mount(&self, mount: &Mount) -> Result<Status> {
        let mut daemon = Client::serving(mount)?;
        if self.prometheus && daemon.greeting.is_err() {
            return Client::metrics(mount);
        }
        let mut status: Status = daemon.ask(&REQUEST)?;
        // The mount point is not looked at, since a busy pool may not answer.
        if let [path] = &self.paths[..]
            && *path != mount.path
            && let Some(file) = paths::in_time(&self.paths, |it| it.metadata().ok())
                .remove(0)
                .flatten()
            && file.dev() == mount.device
        {
            status.file = locate::place_of(&mut daemon, &file)?;
        }
        Ok(status)
    }

    fn of_paths(&self) -> Result<Status> {
        let keyring = Keyring::new(self.key_file.clone(), Asking::Terminal);
        if let [path] = &self.paths[..] {
            let name = search::as_name(path.as_os_str());
            if let Some(mount) = mount_around(path)?
                .map_or_else(|| name.map_or(Ok(None), search::mounted), |it| Ok(Some(it)))?
            {
                return self.of_mount(&mount);
            } else if let Some(name) = name.filter(|_| !path.exists()) {
                return search::named(name, Duration::ZERO, &keyring)?.status;
            }
        }
        let dirs = paths::resolve_all(&values::dirs(&self.paths))?;
        let found = Found::in_dirs(dirs).map_err(|error| match &self.paths[..] {
            [path] => error.context(format!(
                "no pool is mounted at {}, nor is it a disk of one",
                text::path(path)
            )),
            _ => error,
        })?;
        // A daemon on its way out may not answer. The disks then do.
        match found.daemon()?.map(|mut daemon| daemon.ask(&REQUEST)) {
            Some(Ok(status)) => Ok(status),
            _ => {
                let key = keyring.unlock(&found)?;
                found::status_of(found.salvage(key)?)
            }
        }
    }
}

pub fn run(args: Args) -> Result<Outcome> {
    let ask = |mount: Mount| {
        args.of_mount(&mount)
            .map(found::note_original)
            .map_err(|error| {
                eprintln!("regenfs: {}: {error:#}", text::path(&mount.path));
                mount.path
            })
    };
    let answers = match args.paths.is_empty() {
        true => Mount::of_each_pool()?.into_iter().map(ask).collect(),
        false => vec![Ok(found::note_original(args.of_paths()?))],
    };
    let pools = Vec::from_iter(answers.iter().flatten());
    if args.json && args.paths.is_empty() {
        say!("{}", serde_json::to_string_pretty(&pools)?);
    } else if args.json {
        say!("{}", serde_json::to_string_pretty(pools[0])?);
    } else if args.prometheus {
        say!("{}", prometheus::page(&answers));
    } else if !pools.is_empty() {
        let overviews = pools
            .iter()
            .map(|it| report::overview(it, report::wants_colour(), args.verbose));
        say!("{}", Vec::from_iter(overviews).join("\n\n\n"));
    }
    match answers.len() - pools.len() {
        0 if pools.is_empty() => {
            bail!("no pool is mounted; `regenfs list` finds those that could be")
        }
        0 => Ok(Outcome::fine_if(pools.iter().all(|it| {
            it.state == PoolState::Healthy || (it.copy_of.is_some() && args.paths.is_empty())
        }))),
        silent => bail!("{} did not answer", text::count(silent, "mounted pool")),
    }
}
