//! `regenfs scrub`.

use std::path::PathBuf;

use anyhow::Result;

use super::{Outcome, progress, say};
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::daemon::status::PoolState;
use crate::jobs::JobKind;
use crate::text;

#[derive(clap::Args)]
#[command(after_help = "Exits with 1 if damage remains.\n\nExample:\n  regenfs scrub /mnt/pool")]
pub struct Args {
    #[command(flatten)]
    wait: progress::Wait,
    /// Where the pool is mounted
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<Outcome> {
    let mut daemon = Client::at(&args.mountpoint)?;
    daemon.ask::<()>(&Request::Scrub)?;
    args.wait.follow(&mut daemon, JobKind::Scrub, |status| {
        let found = status.last_scrub.unwrap_or_default();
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
