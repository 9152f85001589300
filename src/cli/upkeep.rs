//! `regenfs pause`, `resume`, `cancel`, `clear`, `history` and `test-alert`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::table::table;
use super::{report, say, values};
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::control::search;
use crate::format::rows::LogEntry;
use crate::jobs::JobKind;
use crate::text;

#[derive(clap::Args)]
pub struct Pool {
    /// Where the pool is mounted, or its name
    mountpoint: PathBuf,
}

#[derive(clap::Args)]
pub struct JobArgs {
    #[command(flatten)]
    pool: Pool,
    /// Only this job
    #[arg(value_parser = PossibleValuesParser::new(JobKind::ALL.map(JobKind::name)).map(job))]
    job: Option<JobKind>,
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  regenfs clear /mnt/pool 2")]
pub struct ClearArgs {
    #[command(flatten)]
    pool: Pool,
    /// Only the counts of this slot or path
    disk: Option<OsString>,
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  regenfs history /mnt/pool")]
pub struct HistoryArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pool: Pool,
}

fn job(name: String) -> JobKind {
    let found = JobKind::ALL.into_iter().find(|it| it.name() == name);
    found.expect("the parser takes no other")
}

impl Pool {
    fn daemon(&self) -> Result<Client> {
        let daemon = search::daemon(&self.mountpoint)?;
        daemon.require_format_2().map(|()| daemon)
    }
}

pub fn pause(JobArgs { pool, job }: JobArgs) -> Result<()> {
    let kinds: Vec<JobKind> = pool.daemon()?.ask(&Request::Pause(job))?;
    if kinds.is_empty() {
        say!("No {} is running.", job.map_or("job", JobKind::name));
        return Ok(());
    }
    let at = text::shell_word(&text::path(&pool.mountpoint));
    say!(
        "Paused, also across a restart: {}. Go on with: regenfs resume {at}",
        text::list(kinds.iter().map(|it| it.name()))
    );
    if kinds
        .iter()
        .any(|it| matches!(it, JobKind::Rebuild | JobKind::CatchUp))
    {
        eprintln!("warning: the pool may lack redundancy until then");
    }
    Ok(())
}

pub fn resume(JobArgs { pool, job }: JobArgs) -> Result<()> {
    match &pool.daemon()?.ask::<Vec<JobKind>>(&Request::Resume(job))?[..] {
        [] => say!("No {} is paused.", job.map_or("job", JobKind::name)),
        kinds => say!(
            "Running again: {}.",
            text::list(kinds.iter().map(|it| it.name()))
        ),
    }
    Ok(())
}

pub fn cancel(JobArgs { pool, job }: JobArgs) -> Result<()> {
    say!("{}", pool.daemon()?.ask::<String>(&Request::Cancel(job))?);
    Ok(())
}

pub fn clear(ClearArgs { pool, disk }: ClearArgs) -> Result<()> {
    (pool.daemon()?).ask(&Request::Clear(
        disk.as_deref().map(values::old_disk).transpose()?,
    ))
}

pub fn history(HistoryArgs { json, pool }: HistoryArgs) -> Result<()> {
    let entries: Vec<LogEntry> = pool.daemon()?.ask(&Request::History)?;
    if json {
        say!("{}", serde_json::to_string_pretty(&entries)?);
        return Ok(());
    }
    let row = |it: LogEntry| {
        [report::local_time(it.time), it.kind, it.text].map(|it| it.replace(char::is_control, " "))
    };
    say!(
        "{}",
        table(
            ["time", "kind", "what"],
            &[0, 1, 2],
            entries.into_iter().map(row)
        )
    );
    Ok(())
}

pub fn test_alert(pool: Pool) -> Result<()> {
    say!(
        "{} has run with REGENFS_EVENT=test, and has ended well.",
        pool.daemon()?.ask::<String>(&Request::TestAlert)?
    );
    Ok(())
}
