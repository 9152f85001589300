//! Following a job that runs in the daemon.

use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

use super::{Outcome, report, say};
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::daemon::status::{DiskStatus, Status};
use crate::jobs::{JobKind, JobReport};
use crate::text;

const POLL: Duration = Duration::from_millis(50);
/// A job may be held up for this many polls before waiting for it is given up.
const PATIENCE: u32 = 60;

#[derive(Default, clap::Args)]
pub struct Wait {
    /// Return at once; the job goes on, and `regenfs status` shows it
    #[arg(long)]
    pub no_wait: bool,
}

pub fn status(daemon: &mut Client) -> Result<Status> {
    daemon.ask(&Request::Status { probe: false })
}

/// How waiting for a job has ended.
pub enum Waited {
    NotAtAll,
    InVain,
    UntilDone(Box<Status>),
}

impl Wait {
    /// Waits for a job. Once it has ended, `summarise` prints what came of it, and the verdict follows.
    pub fn follow(
        &self,
        daemon: &mut Client,
        kind: JobKind,
        summarise: impl FnOnce(&Status) -> Outcome,
    ) -> Result<Outcome> {
        match self.watch(daemon, kind)? {
            Waited::NotAtAll => Ok(Outcome::Fine),
            Waited::InVain => Ok(Outcome::NeedsAttention),
            Waited::UntilDone(status) => conclude(daemon, &status, summarise(&status)),
        }
    }

    /// Shows a bar meanwhile, if standard error is a terminal.
    pub fn watch(&self, daemon: &mut Client, kind: JobKind) -> Result<Waited> {
        if self.no_wait {
            say!(
                "The {} runs in the background; `regenfs status` shows its progress.",
                kind.noun()
            );
            return Ok(Waited::NotAtAll);
        }
        let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template("{bar:30} {msg}")?);
        let (mut held_up, mut followed) = (0, kind);
        let ended = loop {
            // Arranging never ends while files are being written.
            let is_over =
                followed == JobKind::Arrange && !daemon.ask::<bool>(&Request::IsArranging)?;
            let status = status(daemon)?;
            let job = status
                .jobs
                .iter()
                .find(|job| job.kind == followed && (!is_over || job.blocked.is_some()));
            let Some(job) = job.filter(|it| followed == kind || it.blocked.is_none()) else {
                // Whole files that have changed their disks leave gaps behind.
                if matches!(followed, JobKind::Rebalance | JobKind::Reshape)
                    && status.disks.iter().any(|it| it.whole_bytes > 0)
                    && daemon.ask(&Request::Arrange { dir: None })?
                {
                    followed = JobKind::Arrange;
                    continue;
                }
                break status;
            };
            // A rebalance may be making room for it.
            let is_no_help = |it: &JobReport| {
                it.blocked.is_some() || (it.kind == JobKind::Arrange && followed != it.kind)
            };
            held_up = if status.jobs.iter().all(is_no_help) {
                held_up + 1
            } else {
                0
            };
            if held_up > PATIENCE {
                bar.finish_and_clear();
                say!(
                    "Not finished: {}.{}",
                    report::job(job),
                    if job.paused {
                        ""
                    } else {
                        " It goes on by itself when it can."
                    }
                );
                return conclude(daemon, &status, Outcome::Fine).map(|_| Waited::InVain);
            }
            bar.set_length(job.total_bytes);
            bar.set_position(job.done_bytes);
            bar.set_message(report::job(job));
            std::thread::sleep(POLL);
        };
        bar.finish_and_clear();
        Ok(Waited::UntilDone(ended.into()))
    }
}

/// Prints the files that are beyond repair, and the verdict. Any such file spoils the `outcome`.
pub fn conclude(daemon: &mut Client, status: &Status, outcome: Outcome) -> Result<Outcome> {
    let lost: Vec<String> = if status.lost_stripes > 0 {
        daemon.ask(&Request::LostFiles)?
    } else {
        Vec::new()
    };
    if !lost.is_empty() {
        say!(
            "Parts of {} are lost. Restore from a backup, or delete:",
            text::count(lost.len(), "file")
        );
        lost.iter().for_each(|path| say!("  {path}"));
        let suspect = |disk: &DiskStatus| disk.state.is_away() || disk.read_errors > 0;
        if status.disks.iter().chain(&status.leaving).any(suspect) {
            say!(
                "But first try to bring back the disks that are away or fail their reads, and scrub: they may hold those parts."
            );
        }
    }
    say!("{}", status.verdict());
    Ok(if lost.is_empty() {
        outcome
    } else {
        Outcome::NeedsAttention
    })
}

/// Prints how to mount the pool, now that its disks have changed, and any warnings.
pub fn print_mount_line(daemon: &mut Client) -> Result<()> {
    let status = status(daemon)?;
    status
        .warnings
        .iter()
        .for_each(|warning| eprintln!("warning: {warning}"));
    if let Some(line) =
        report::mount_by_name(&status.name, status.paths(), status.mountpoint.as_deref())
    {
        say!("Its name mounts it, as before:\n  {line}\nA list of its disks now reads:");
    } else {
        say!("From now on, mount it with:");
    }
    say!("  {}", report::mount_line_of(&status));
    Ok(())
}

/// For a disk that leaves the pool.
pub fn warn_of_remains(daemon: &mut Client) -> Result<()> {
    if !status(daemon)?.encrypted {
        say!(
            "The old disk does not get erased: names and data can still be recovered from it. Overwrite it before you give it away."
        );
    }
    Ok(())
}

/// Prints what a rebuild or a drain has read and written.
pub fn summarise_rebuild(status: &Status) -> Outcome {
    let done = status.last_rebuild;
    if done.copied_bytes > 0 {
        say!(
            "Copied {} from the old disk.",
            text::size(done.copied_bytes)
        );
    }
    let per_byte = |bytes: u64| {
        format!(
            "{} ({:.2} per byte rebuilt)",
            text::size(bytes),
            bytes as f64 / done.rebuilt_bytes.max(1) as f64
        )
    };
    if done.rebuilt_bytes > 0 || done.copied_bytes == 0 {
        say!(
            "Read {} to rebuild {}.",
            per_byte(done.read_bytes),
            text::size(done.rebuilt_bytes)
        );
        say!(
            "Reed-Solomon would have read {}.",
            per_byte(done.reed_solomon_bytes)
        );
    }
    Outcome::Fine
}
