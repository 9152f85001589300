//! `regenfs replace`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;

use super::{Outcome, progress, values};
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::daemon::paths;
use crate::jobs::JobKind;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  regenfs replace /mnt/pool 2 /mnt/newdisk")]
pub struct Args {
    /// Go ahead although so many disks are missing that the pool is read-only; the old disk is retired for good
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    wait: progress::Wait,
    /// Where the pool is mounted
    mountpoint: PathBuf,
    /// The slot or the path of the disk to replace
    old: OsString,
    /// A directory on the new disk
    newdir: PathBuf,
}

pub fn run(args: Args) -> Result<Outcome> {
    let mut daemon = Client::at(&args.mountpoint)?;
    let (old, new) = (
        values::old_disk(&args.old)?,
        paths::existing(&args.newdir)?.into(),
    );
    daemon.ask::<()>(&Request::Replace {
        old,
        new,
        force: args.force,
    })?;
    let outcome = args
        .wait
        .follow(&mut daemon, JobKind::Rebuild, progress::summarise_rebuild)?;
    progress::print_mount_line(&mut daemon).map(|()| outcome)
}
