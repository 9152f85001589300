//! `regenfs remove`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;

use super::guard::Caution;
use super::{Outcome, progress, say, values};
use crate::control::protocol::Request;
use crate::control::search;
use crate::jobs::JobKind;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  regenfs remove /mnt/pool /mnt/disk7")]
pub struct Args {
    #[command(flatten)]
    caution: Caution,
    #[command(flatten)]
    wait: progress::Wait,
    /// Where the pool is mounted, or its name
    mountpoint: PathBuf,
    /// The slot or the path of the disk; it may be dead, a spare or the fast disk
    old: OsString,
}

pub fn run(args: Args) -> Result<Outcome> {
    let mut daemon = search::daemon(&args.mountpoint)?;
    let old = values::old_disk(&args.old)?;
    if args.caution.dry_run {
        args.caution
            .before_changing(&mut daemon, Some(old), &[], [false; 2])?;
        return Ok(Outcome::rehearsed());
    }
    // A daemon of format 1 answers with nothing, and always moves blocks.
    if daemon.ask::<Option<bool>>(&Request::Remove { old })? == Some(false) {
        say!("The pool has let go of that disk, which held nothing that it needs.");
        daemon.ask::<()>(&Request::Sync)?;
        progress::warn_of_remains(&mut daemon)?;
        return progress::print_mount_line(&mut daemon).map(|()| Outcome::Fine);
    }
    let outcome = args
        .wait
        .follow(&mut daemon, JobKind::Rebuild, progress::summarise_rebuild)?;
    if progress::status(&mut daemon)?.leaving.is_empty() {
        // Returns once the daemon has emptied the disk and let go of it.
        daemon.ask::<()>(&Request::Sync)?;
    }
    progress::warn_of_remains(&mut daemon)?;
    progress::print_mount_line(&mut daemon).map(|()| outcome)
}
