//! `regenfs add`.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::guard::{self, Caution};
use super::{Outcome, progress, say, values};
use crate::catalog::settings::Setting;
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::control::search;
use crate::daemon::forecast::Prospect;
use crate::daemon::paths;
use crate::format::rows::ROOT;
use crate::jobs::JobKind;
use crate::text;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  regenfs add /mnt/pool /mnt/disk7\n  regenfs add --spare /mnt/pool /mnt/disk8"
)]
pub struct Args {
    /// Keep it idle, for the pool to rebuild onto once a disk has been gone for heal-after
    #[arg(long)]
    spare: bool,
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

pub fn run(args: Args) -> Result<Outcome> {
    let mut daemon = search::daemon(&args.mountpoint)?;
    let dirs = values::existing_dirs(&args.newdirs)?;
    paths::check_distinct(&dirs)?;
    if !args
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
