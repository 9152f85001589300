//! `regenfs add`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};

use super::guard::{self, Caution};
use super::{Outcome, progress, report, say, values};
use crate::catalog::settings::Setting;
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::control::search;
use crate::daemon::forecast::Prospect;
use crate::daemon::paths;
use crate::daemon::status::DiskState;
use crate::format::rows::ROOT;
use crate::jobs::JobKind;
use crate::text;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  regenfs add /mnt/pool /mnt/disk7\n  regenfs add --spare /mnt/pool /mnt/disk8\n  regenfs add --fast /mnt/pool /mnt/ssd"
)]
pub struct Args {
    /// Keep it idle, for the pool to rebuild onto once a disk has been gone for heal-after
    #[arg(long)]
    spare: bool,
    /// Keep a copy of the metadata on this SSD and read that first, so that listing files wakes no hard disk
    #[arg(long, conflicts_with = "spare")]
    fast: bool,
    #[command(flatten)]
    caution: Caution,
    #[command(flatten)]
    wait: progress::Wait,
    /// Where the pool is mounted, or its name
    mountpoint: PathBuf,
    /// A directory on each new disk
    #[arg(value_name = "NEWDIR", required = true)]
    newdirs: Vec<PathBuf>,
}

fn add_spare(daemon: &mut Client, args: &Args, new: &Path) -> Result<()> {
    daemon.require_format_2()?;

    daemon.ask::<()>(&Request::Add {
        spare: true,
        new: new.into(),
    })?;
    let (name, status) = (text::path(new), progress::status(daemon)?);
    let settings: Vec<(String, String)> = daemon.ask(&Request::Get { ino: ROOT })?;
    match settings
        .iter()
        .find(|(name, _)| name == Setting::HealAfter.name())
    {
        Some((_, delay)) if delay != "never" => {
            say!("{name} is a spare. It takes over from a disk that has been gone for {delay}.")
        }
        _ => say!(
            "{name} is a spare, but healing is off. Turn it on with: regenfs set {} heal-after=30m",
            text::shell_word(&text::path(&args.mountpoint))
        ),
    }
    let fullest = status
        .disks
        .iter()
        .map(|disk| disk.used_bytes)
        .max()
        .unwrap_or(0);
    let spare = status.spares.iter().find(|spare| spare.path == name);
    if let Some(free) = spare
        .and_then(|it| it.free_bytes)
        .filter(|&free| free < fullest)
    {
        eprintln!(
            "warning: it has {} free and the fullest disk holds {}, so it may be too small to take over",
            text::size(free),
            text::size(fullest)
        );
    }
    Ok(())
}

fn add_fast(daemon: &mut Client, args: &Args, dirs: &[PathBuf]) -> Result<Outcome> {
    let [new] = dirs else {
        bail!("a pool has one fast disk at most; give a single directory");
    };
    daemon.require_format_2()?;
    let (name, dry_run) = (text::path(new), args.caution.dry_run);
    let len = text::size(daemon.ask(&Request::AddFast {
        new: new.into(),
        dry_run,
    })?);
    if dry_run {
        say!(
            "{name} would get a copy of the metadata, {len} at present. The room for files stays the same."
        );
        return Ok(Outcome::rehearsed());
    }
    say!("{name} is the fast disk, and gets a copy of the metadata, {len} at present.");
    let mut outcome = Outcome::Fine;
    while !args.wait.no_wait
        && let status = progress::status(daemon)?
        && let Some(fast) = status.fast
    {
        // A disk that is only slow for a moment goes on by itself, as long as the pool is writable.
        let is_filling = fast.state == DiskState::Behind
            || (fast.state == DiskState::Hung && fast.free_bytes.is_some());
        if !is_filling || status.read_only.is_some() {
            fast.error
                .iter()
                .for_each(|it| eprintln!("warning: {name}: {it}"));
            say!("{}", report::fast_outlook(&fast));
            outcome = Outcome::fine_if(fast.up_to_date);
            break;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    progress::print_mount_line(daemon).map(|()| outcome)
}

pub fn run(args: Args) -> Result<Outcome> {
    let mut daemon = search::daemon(&args.mountpoint)?;
    let dirs = values::existing_dirs(&args.newdirs)?;
    paths::check_distinct(&dirs)?;
    if args.fast {
        return add_fast(&mut daemon, &args, &dirs);
    } else if !args
        .caution
        .before_changing(&mut daemon, None, &dirs, [args.spare, false])?
    {
        return Ok(Outcome::rehearsed());
    } else if args.spare {
        dirs.iter()
            .try_for_each(|dir| add_spare(&mut daemon, &args, dir))?;
        return progress::print_mount_line(&mut daemon).map(|()| Outcome::Fine);
    }
    let before = progress::status(&mut daemon)?.available_bytes;
    for (number, dir) in dirs.iter().enumerate() {
        let added = daemon.ask::<()>(&Request::Add {
            spare: false,
            new: dir.into(),
        });
        added.inspect_err(|_| {
            dirs[..number]
                .iter()
                .for_each(|it| say!("{} has been added.", text::path(it)))
        })?;
    }
    let outcome = args
        .wait
        .follow(&mut daemon, JobKind::Rebalance, |status| {
            say!(
                "The pool has {} disks and {} available, where it had {}.",
                status.disks.len(),
                text::size(status.available_bytes),
                text::size(before)
            );
            Outcome::Fine
        })?;
    let at = text::shell_word(&text::path(&args.mountpoint));
    for prospect in daemon.ask::<Vec<Prospect>>(&Request::Prospects)? {
        say!("{}", guard::suggestion(&prospect, &at));
    }
    progress::print_mount_line(&mut daemon).map(|()| outcome)
}
