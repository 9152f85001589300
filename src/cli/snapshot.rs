//! `regenfs snapshot`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::{progress, report, say};
use crate::control::client::Client;
use crate::control::protocol::{Listed, Request, SnapshotRequest};
use crate::control::search;
use crate::daemon::mounts::Mount;
use crate::daemon::users;
use crate::fs::SNAPSHOTS_PATH;
use crate::snapshots::{Change, Difference};
use crate::text;

pub const HELP: &str = "\
A snapshot's files are at MOUNTPOINT/.regenfs/snapshots/NAME. `regenfs set --help` tells how to
have the pool make snapshots by itself.

Example:
  regenfs snapshot create /mnt/pool before-sorting";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep the files as they are now
    #[command(after_help = "Example:\n  regenfs snapshot create /mnt/pool before-sorting")]
    Create(Named),
    /// Delete a snapshot, and free the room that it alone took
    #[command(after_help = "Example:\n  regenfs snapshot delete /mnt/pool before-sorting")]
    Delete(Named),
    /// Make the whole pool what it was at a snapshot
    #[command(
        after_help = "To get back only some files, copy them from MOUNTPOINT/.regenfs/snapshots/NAME.\n\nExample:\n  regenfs snapshot rollback --force /mnt/pool before-sorting"
    )]
    Rollback {
        /// Drop the changes and the snapshots that have been made since
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        snapshot: Named,
    },
    /// Show the snapshots, and the room that deleting each would free
    #[command(after_help = "Example:\n  regenfs snapshot list /mnt/pool")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Where the pool is mounted, or its name
        mountpoint: PathBuf,
    },
    /// Show what was added, changed, renamed and removed since a snapshot
    #[command(after_help = "Example:\n  regenfs snapshot diff /mnt/pool before-sorting")]
    Diff {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Where the pool is mounted, or its name
        mountpoint: PathBuf,
        /// The older snapshot
        old: OsString,
        /// The newer one [default: the files as they are]
        new: Option<OsString>,
    },
}

#[derive(clap::Args)]
pub struct Named {
    /// Where the pool is mounted, or its name
    mountpoint: PathBuf,
    /// Of the snapshot
    name: OsString,
}

/// The daemon of a mount, once it has all that programs have written.
pub fn reach(mountpoint: &Path) -> Result<(Mount, Client)> {
    let mount = search::mount_meant(mountpoint)?;
    let daemon = Client::serving(&mount)?;
    daemon.require_format_2()?;
    mount.write_back();
    Ok((mount, daemon))
}

fn ask(mountpoint: &Path, request: SnapshotRequest) -> Result<()> {
    reach(mountpoint)?.1.ask(&Request::Snapshot(request))
}

fn rollback(Named { mountpoint, name }: Named, force: bool) -> Result<()> {
    let (mount, mut daemon) = reach(&mountpoint)?;
    if let users = users::with_open_files(mount.device)
        && !users.is_empty()
    {
        bail!(
            "{} would have files changed under them; close the pool's files there, and leave any directory that has been deleted",
            text::list(users.iter().take(5))
        );
    }
    let shown = text::name(name.as_bytes());
    daemon.ask::<()>(&Request::Snapshot(SnapshotRequest::Rollback {
        name,
        force,
    }))?;
    say!("The pool's files are those of the snapshot {shown} again.");
    Ok(())
}

fn list(mountpoint: &Path, json: bool) -> Result<()> {
    let mut daemon = reach(mountpoint)?.1;
    let all: Vec<Listed> = daemon.ask(&Request::Snapshot(SnapshotRequest::List))?;
    if json {
        say!("{}", serde_json::to_string_pretty(&all)?);
        return Ok(());
    } else if all.is_empty() {
        let at = text::shell_word(&text::path(mountpoint));
        say!("There are no snapshots. Make one with: regenfs snapshot create {at} NAME");
        return Ok(());
    }
    say!(
        "{:<19}  {:>10}  {:<8}  name",
        "created",
        "frees",
        "schedule"
    );

    for Listed {
        name,
        created,
        unique_bytes,
        scheduled,
    } in all
    {
        let maker = if scheduled { "yes" } else { "no" };
        say!(
            "{}  {:>10}  {maker:<8}  {name}",
            report::local_time(created),
            text::size(unique_bytes)
        );
    }
    if progress::status(&mut daemon).is_ok_and(|it| it.has_shrunk()) {
        say!("Sizes are before compression.");
    }

    Ok(())
}

fn diff(mountpoint: &Path, request: SnapshotRequest, json: bool) -> Result<()> {
    let (mut daemon, mut all) = (reach(mountpoint)?.1, Vec::new());
    daemon.ask::<()>(&Request::Snapshot(request))?;
    while let Some(part) = daemon
        .ask::<Option<Vec<Difference>>>(&Request::Snapshot(SnapshotRequest::NextDifferences))?
    {
        all.extend(part);
    }
    all.sort();
    if json {
        say!("{}", serde_json::to_string_pretty(&all)?);
        return Ok(());
    }
    for Difference {
        path,
        change,
        new_path,
        is_directory,
    } in all
    {
        let word = match change {
            Change::Added => "added",
            Change::Changed => "changed",
            Change::Renamed => "renamed",
            Change::Removed => "removed",
        };
        let slash = if is_directory { "/" } else { "" };
        let target = new_path.map(|it| format!(" -> {it}{slash}"));
        say!("{word:<7}  {path}{slash}{}", target.unwrap_or_default());
    }
    Ok(())
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Create(Named { mountpoint, name }) => {
            let path = search::mount_meant(&mountpoint)?
                .path
                .join(SNAPSHOTS_PATH)
                .join(&name);
            ask(&mountpoint, SnapshotRequest::Create(name))?;
            say!("Its files are at {}", text::path(&path));
            Ok(())
        }
        Command::Delete(Named { mountpoint, name }) => {
            ask(&mountpoint, SnapshotRequest::Delete(name))
        }
        Command::Rollback { force, snapshot } => rollback(snapshot, force),
        Command::List { json, mountpoint } => list(&mountpoint, json),
        Command::Diff {
            json,
            mountpoint,
            old,
            new,
        } => diff(&mountpoint, SnapshotRequest::Diff { old, new }, json),
    }
}
