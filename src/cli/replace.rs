//! `regenfs replace`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, bail};

use super::guard::Caution;
use super::{Outcome, progress, values};
use crate::control::protocol::{Old, Request};
use crate::control::search;

use crate::daemon::status::Awaited;
use crate::jobs::JobKind;
use crate::text;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  regenfs replace /mnt/pool 2 /mnt/newdisk")]
pub struct Args {
    /// Go ahead although so many disks are missing that the pool is read-only; the old disk is retired for good
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    caution: Caution,
    #[command(flatten)]
    wait: progress::Wait,
    /// Where the pool is mounted, or its name
    mountpoint: PathBuf,
    /// The slot or the path of the disk to replace
    old: OsString,
    /// A directory on the new disk
    newdir: PathBuf,
}

pub fn run(args: Args) -> Result<Outcome> {
    let mut daemon = search::daemon(&args.mountpoint)?;
    let (old, dirs) = (
        values::old_disk(&args.old)?,
        values::existing_dirs(&[args.newdir])?,
    );
    let [new] = &dirs[..] else {
        bail!(
            "that names {} directories, and one disk replaces one; give a single directory",
            dirs.len()
        );
    };
    if !args
        .caution
        .before_changing(&mut daemon, Some(old.clone()), &dirs, [false, args.force])?
    {
        return Ok(Outcome::rehearsed());
    }
    let is_meant = |it: &&Awaited| match &old {
        Old::Slot(slot) => it.slot == *slot,
        Old::Path(path) => *it.alias.as_ref().unwrap_or(&it.path) == text::path(path.as_ref()),
    };
    let before = progress::status(&mut daemon)?;
    let is_healed = before
        .awaited
        .iter()
        .find(is_meant)
        .is_some_and(|it| it.rebuilt);
    daemon.ask::<()>(&Request::Replace {
        old,
        new: new.into(),
        force: args.force,
    })?;
    // The pool has healed without the old disk, so the new one is a further one.
    let outcome = match is_healed && progress::status(&mut daemon)?.disks.len() > before.disks.len()
    {
        true => args
            .wait
            .follow(&mut daemon, JobKind::Rebalance, |_| Outcome::Fine)?,
        false => args
            .wait
            .follow(&mut daemon, JobKind::Rebuild, progress::summarise_rebuild)?,
    };
    progress::warn_of_remains(&mut daemon)?;
    progress::print_mount_line(&mut daemon).map(|()| outcome)
}
