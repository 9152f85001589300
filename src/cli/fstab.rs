//! `regenfs mount-helper`, which is what `mount -t regenfs` and fstab run.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::mount::Launch;
use crate::control::client::Client;
use crate::control::found::Found;
use crate::control::remount;
use crate::daemon::dirs::Dirs;
use crate::daemon::mounts::Mount;
use crate::daemon::options::{self, MountOptions};

/// At boot, disks are often late.
const DEFAULT_WAIT: &str = "wait=30";

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mount -t regenfs 'regenfs:/mnt/disk*' /mnt/pool")]
pub struct Args {
    /// Directories or patterns, separated by colons, with or without `regenfs:` in front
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

/// Whether the pool in `dirs` is being served at the mount point already.
fn is_mounted(dirs: &Dirs, mountpoint: &Path) -> Result<bool> {
    let here = Mount::at(mountpoint)?.as_ref().map(Client::of_mount);
    let Some(here) = here.transpose()?.flatten() else {
        return Ok(false);
    };
    let daemon = Found::in_dirs(dirs.list(mountpoint)?)?.daemon()?;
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
    let dirs = Dirs::of_source(&args.source)?;
    if args.fake || is_mounted(&dirs, &args.mountpoint)? {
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
