//! `regenfs mount-helper`, which is what `mount -t regenfs` and fstab run.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::mount::Launch;
use crate::control::client::Client;
use crate::control::found::Found;
use crate::control::{remount, search};
use crate::daemon::dirs::Dirs;
use crate::daemon::mounts::Mount;
use crate::daemon::options::{self, MountOptions};

/// At boot, disks are often late.
const DEFAULT_WAIT: &str = "wait=30";

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mount -t regenfs 'regenfs:/mnt/disk*' /mnt/pool")]
pub struct Args {
    /// The name of a pool; or directories or patterns, separated by colons, with or without `regenfs:` in front
    source: OsString,
    mountpoint: PathBuf,
    /// Mount options, separated by commas
    #[arg(short = 'o')]
    options: Vec<String>,
    /// Check the arguments, and mount nothing
    #[arg(short = 'f')]
    fake: bool,
    /// Leave out unknown options
    #[arg(short = 's')]
    sloppy: bool,
    /// Not supported
    #[arg(short = 'N')]
    namespace: Option<OsString>,
    /// Ignored
    #[arg(short = 'n')]
    _no_mtab: bool,
    /// Ignored
    #[arg(short = 'v')]
    _verbose: bool,
    /// Ignored
    #[arg(short = 't', value_name = "TYPE")]
    _type: Option<OsString>,
}

/// Whether the pool that `source` means is being served at the mount point already.
fn is_mounted(source: &OsStr, mountpoint: &Path) -> Result<bool> {
    let Some(mount) = Mount::at(mountpoint)? else {
        return Ok(false);
    };
    let Some(here) = Client::of_mount(&mount)? else {
        return Ok(false);
    };
    if let Some(name) = search::as_name(source) {
        return Client::metrics(&mount).map(|it| search::is_called(name, &it.name, &it.pool));
    }
    let daemon = Found::in_dirs(Dirs::of_source(source)?.list(mountpoint)?)?.daemon()?;
    Ok(daemon.is_some_and(|daemon| daemon.pid == here.pid))
}

pub fn run(args: Args) -> Result<()> {
    if args.namespace.is_some() {
        bail!("mount -N is not supported; run mount under `nsenter` instead");
    }
    let given = args.options.iter().flat_map(|list| options::split(list));
    let given = given.filter(|option| !args.sloppy || MountOptions::knows(option));
    let options: Vec<_> = [DEFAULT_WAIT]
        .into_iter()
        .chain(given)
        .map(str::to_owned)
        .collect();
    let parsed = MountOptions::parse(&options)?;
    if parsed.remount {
        // The source is then whatever the table of mounts shows.
        return match args.fake {
            true => Ok(()),
            false => remount::run(&args.mountpoint, &parsed),
        };
    }
    if search::as_name(&args.source).is_none() {
        Dirs::of_source(&args.source)?;
    }
    if args.fake || is_mounted(&args.source, &args.mountpoint)? {
        return Ok(());
    }
    Launch {
        options,
        source: true,
        dirs: vec![args.source.into()],
        mountpoint: args.mountpoint,
    }
    .start_daemon()
}
