//! `regenfs add`.

use std::path::PathBuf;

use anyhow::Result;

use super::{Outcome, progress, say};
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::daemon::{Prospect, paths};
use crate::jobs::JobKind;
use crate::text;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  regenfs add /mnt/pool /mnt/disk7")]
pub struct Args {
    #[command(flatten)]
    wait: progress::Wait,
    /// Where the pool is mounted
    mountpoint: PathBuf,
    /// A directory on the new disk
    newdir: PathBuf,
}

pub fn run(args: Args) -> Result<Outcome> {
    let mut daemon = Client::at(&args.mountpoint)?;
    let before = progress::status(&mut daemon)?.available_bytes;
    daemon.ask::<()>(&Request::Add {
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
