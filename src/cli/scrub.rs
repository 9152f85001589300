//! `regenfs scrub`.

use std::path::PathBuf;

use anyhow::Result;

use super::{Outcome, progress, say};
use crate::control::protocol::Request;
use crate::control::search;
use crate::daemon::status::PoolState;
use crate::jobs::JobKind;
use crate::text;

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 1 if damage remains.\n\nExample:\n  regenfs scrub /mnt/pool\n  regenfs scrub --percent 5 /mnt/pool"
)]
pub struct Args {
    /// Check only this share, of what has gone unchecked for longest; a scrub that has begun goes on instead
    #[arg(long, value_parser = percent)]
    percent: Option<u8>,
    #[command(flatten)]
    wait: progress::Wait,
    /// Where the pool is mounted, or its name
    mountpoint: PathBuf,
}

fn percent(typed: &str) -> Result<u8, &'static str> {
    let number = typed.strip_suffix('%').unwrap_or(typed).parse().ok();
    number
        .filter(|it| (1..=100).contains(it))
        .ok_or("give a percentage from 1 to 100")
}

pub fn run(args: Args) -> Result<Outcome> {
    let mut daemon = search::daemon(&args.mountpoint)?;
    args.percent.map_or(Ok(()), |_| daemon.require_format_2())?;
    // A daemon of format 1 does not number its scrubs.
    let number: Option<u64> =
        daemon.ask(&args.percent.map_or(Request::Scrub, Request::ScrubPart))?;
    args.wait.follow(&mut daemon, JobKind::Scrub, |status| {
        let found = status.last_scrub.unwrap_or_default();
        if number.is_some_and(|number| found.number < number) {
            say!("The scrub was cancelled.");
            return Outcome::NeedsAttention;
        }
        say!("Checked {} and the metadata: {} repaired, {} not repaired.", text::size(found.checked_bytes), found.repaired, found.unrepaired);
        if found.inconsistencies > 0 {
            say!(
                "The tables disagree in {}, which the log names. That is a fault in regenfs or in memory: copy your files to a new pool.",
                text::count(found.inconsistencies, "place")
            );
        }
        Outcome::fine_if(found.unrepaired == 0 && status.state != PoolState::Damaged)
    })
}
