//! `regenfs arrange`.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::progress::{self, Wait, Waited};
use super::{Outcome, report, say, settings};
use crate::control::protocol::Request;
use crate::daemon::paths;
use crate::daemon::status::Status;
use crate::ids::Dated;
use crate::jobs::JobKind;
use crate::text;

#[derive(clap::Args)]
#[command(
    after_help = "The pool applies `layout` by itself to files that are left alone, and `compression` only to new data. Exits with 1 if it cannot finish.

Example:
  regenfs set /mnt/pool/films layout=whole
  regenfs arrange /mnt/pool/films"
)]
pub struct Args {
    /// Only show how much would be moved
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    wait: Wait,
    /// A directory in a mounted pool; a file stands for its directory
    path: PathBuf,
}

pub fn summarise(status: &Status) -> Outcome {
    say!(
        "{}.",
        report::whole_files_line(status).unwrap_or("All files are striped".to_owned())
    );
    Outcome::Fine
}

pub fn run(
    Args {
        dry_run,
        wait,
        mut path,
    }: Args,
) -> Result<Outcome> {
    if path.is_file() {
        path = paths::existing(&path)?;
        path.pop();
    }
    let (mut daemon, dir) = settings::reach(&path)?;
    daemon.require_format_2()?;
    if Dated::of(dir).is_some() {
        bail!(
            "{} belongs to the snapshots, whose files cannot be arranged; name a directory of the pool itself",
            text::path(&path)
        );
    } else if dry_run {
        let (moved, growth): (u64, u64) = daemon.ask(&Request::ForecastArrange { dir })?;
        say!("It would move about {}.", text::size(moved));
        if growth > 0 {
            say!(
                "With less compression, that may take {} more.",
                text::size(growth)
            );
        }
        return Ok(Outcome::rehearsed());
    }
    let has_layouts = daemon.ask(&Request::Arrange { dir: Some(dir) })?;
    let mut arranged = None;
    if has_layouts {
        match wait.watch(&mut daemon, JobKind::Arrange)? {
            Waited::NotAtAll => {}
            Waited::InVain => return Ok(Outcome::NeedsAttention),
            Waited::UntilDone(status) => arranged = Some((summarise(&status), status)),
        }
    }
    // Files that leave their columns are compressed only afterwards.
    if daemon.ask(&Request::Recompress { dir })? {
        return wait.follow(&mut daemon, JobKind::Compress, |status| {
            say!(
                "{}.",
                report::compression_line(status).unwrap_or("No file is compressed".to_owned())
            );
            Outcome::Fine
        });
    } else if let Some((outcome, status)) = arranged {
        return progress::conclude(&mut daemon, &status, outcome);
    } else if !has_layouts {
        say!(
            "All files are striped, as their directories say, and no compression is left to apply. `regenfs set --help` explains both settings."
        );
    }
    Ok(Outcome::Fine)
}
