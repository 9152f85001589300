//! `regenfs set` and `regenfs get`.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::say;
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::control::search;
use crate::daemon::mounts::Mount;
use crate::daemon::status::Status;
use crate::format::rows::ROOT;
use crate::ids::Ino;
use crate::reasons::Refusal;
use crate::text;

const SETTINGS: &str = "\
Settings of the pool:
  name=NAME               what `regenfs mount` and fstab may call it
  alerts=EVENT,...|all    what the alert program is told beside changes of health: errors, slow,
                          scrub, rebuild, full
  groups=NAME:SLOT+...,...|none
                          disks that fail together, as in left:0+1+2,right:3+4+5
  heal-after=TIME|never   how long a disk may be gone before the pool rebuilds it, onto a spare
                          or onto the other disks; as in 90s, 30m, 12h or 2d
  job-share=PERCENT       the part of the time that jobs take while programs use the pool
  snapshots=KIND:N,...    make snapshots, and keep N of each kind: minutely, hourly, daily, weekly
                          or monthly; `off` makes none, and leaves those that there are

Settings of a directory, which hold for all below it:
  layout=striped|whole    whole puts each file on a single disk, so that the others may sleep
  compression=off|lz4|zstd
                          for new data; `regenfs arrange` applies it to old data. zstd saves
                          more, and lz4 is faster. Whole files are not compressed
  For both, `inherit` goes back to the setting of the directory above.

Example:
  regenfs set /mnt/pool heal-after=2h snapshots=hourly:24,daily:14
  regenfs set /mnt/pool/films layout=whole
  regenfs set /mnt/pool/documents compression=zstd";

#[derive(clap::Args)]
#[command(after_help = SETTINGS)]
pub struct SetArgs {
    /// Where the pool is mounted, or a directory in it
    path: PathBuf,
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = assignment)]
    changes: Vec<(String, String)>,
}

#[derive(clap::Args)]
#[command(after_help = "`regenfs set --help` explains them.\n\nExample:\n  regenfs get /mnt/pool")]
pub struct GetArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Where the pool is mounted, or a path in it
    path: PathBuf,
    /// Show only these
    #[arg(value_name = "KEY")]
    keys: Vec<String>,
}

fn assignment(typed: &str) -> Result<(String, String), &'static str> {
    let (name, value) = typed
        .split_once('=')
        .ok_or("write KEY=VALUE, as in heal-after=30m")?;
    Ok((name.to_owned(), value.to_owned()))
}

/// The daemon that serves `path`, and the inode that it is.
pub fn reach(path: &Path) -> Result<(Client, Ino)> {
    let name = text::path(path);
    let (mount, found) = (Mount::at(path)?, path.metadata());
    // Root may not be let into another user's mount, and nobody into a dead one.
    if let (Some(mount), Err(_)) = (mount, &found) {
        return Ok((Client::serving(&mount)?, ROOT));
    }
    if let (Some(name), false) = (search::as_name(path.as_os_str()), path.exists())
        && let Some(mount) = search::mounted(name)?
    {
        return Ok((Client::serving(&mount)?, ROOT));
    }
    let found = found.with_context(|| format!("cannot find {name}"))?;
    let mount = Mount::of_device(found.dev())?.with_context(|| {
        format!("{name} is not in a mounted pool; `regenfs list` shows the pools")
    })?;
    Ok((Client::serving(&mount)?, found.ino()))
}

pub fn set(SetArgs { path, changes }: SetArgs) -> Result<()> {
    let (mut daemon, ino) = reach(&path)?;
    daemon.require_format_2()?;
    let is_renamed = changes.iter().any(|it| it.0 == "name");
    daemon.ask::<()>(&Request::Set { ino, changes })?;
    if is_renamed {
        let status: Status = daemon.ask(&Request::Status { probe: false })?;
        if status.encrypted {
            eprintln!(
                "note: a systemd credential with its key has to be called regenfs.{} from now on",
                status.name
            );
        }
        search::namesake(&status.name, &status.pool)
            .iter()
            .for_each(|it| eprintln!("warning: {it}"));
    }
    Ok(())
}

pub fn get(GetArgs { json, path, keys }: GetArgs) -> Result<()> {
    let (mut daemon, ino) = reach(&path)?;
    daemon.require_format_2()?;
    let all: Vec<(String, String)> = daemon.ask(&Request::Get { ino })?;
    let mut settings = BTreeMap::from_iter(all);
    if let Some(unknown) = keys.iter().find(|key| !settings.contains_key(*key)) {
        anyhow::bail!(Refusal::NoSuchSetting(unknown.clone()));
    }
    settings.retain(|name, _| keys.is_empty() || keys.contains(name));
    if json {
        say!("{}", serde_json::to_string_pretty(&settings)?);
    } else {
        settings
            .iter()
            .for_each(|(name, value)| say!("{name}={value}"));
    }
    Ok(())
}
