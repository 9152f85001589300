//! `regenfs add`.

use std::path::PathBuf;

use anyhow::Result;

use super::{Outcome, progress, say};
use crate::catalog::settings::Setting;
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::daemon::{Prospect, paths};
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
    wait: progress::Wait,
    /// Where the pool is mounted
    mountpoint: PathBuf,
    /// A directory on the new disk
    newdir: PathBuf,
}

fn add_spare(daemon: &mut Client, args: &Args) -> Result<()> {
    daemon.require_format_2()?;
    let new = paths::existing(&args.newdir)?;
    daemon.ask::<()>(&Request::Add {
        spare: true,
        new: new.clone().into(),
    })?;
    let (name, status) = (text::path(&new), progress::status(daemon)?);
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
    progress::print_mount_line(daemon)
}

pub fn run(args: Args) -> Result<Outcome> {
    let mut daemon = Client::at(&args.mountpoint)?;
    if args.spare {
        return add_spare(&mut daemon, &args).map(|()| Outcome::Fine);
    }
    let before = progress::status(&mut daemon)?.available_bytes;
    daemon.ask::<()>(&Request::Add {
        spare: false,
        new: paths::existing(&args.newdir)?.into(),
    })?;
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
    for Prospect {
        data,
        parity,
        capacity_bytes,
        gain_bytes,
    } in daemon.ask::<Vec<Prospect>>(&Request::Prospects)?
    {
        let gain = if gain_bytes > 0 {
            format!(" ({} more)", text::size(gain_bytes))
        } else {
            String::new()
        };
        say!(
            "As {data}+{parity} it would hold {}{gain} and survive {}: regenfs reshape --data {data} --parity {parity} {at}",
            text::size(capacity_bytes),
            text::count(parity, "lost disk")
        );
    }
    progress::print_mount_line(&mut daemon).map(|()| outcome)
}
