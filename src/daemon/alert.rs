//! Running the alert program.

use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::status::{PoolState, Status};
use crate::text;

/// A command is ended after this long, so that it cannot hold up the next event.
const TIME_LIMIT: Duration = Duration::from_secs(60);

pub struct Alert<'a> {
    pub event: &'a str,
    pub message: &'a str,
    /// If it is about one disk.
    pub slot: Option<u8>,
    pub before: PoolState,
    /// Each slot with its path.
    pub failed: Vec<(u8, &'a str)>,
    pub status: &'a Status,
}

/// Refuses a command that could never run, while someone is there to read why.
pub fn check(program: &Path) -> Result<()> {
    if !program.is_file() || rustix::fs::access(program, rustix::fs::Access::EXEC_OK).is_err() {
        bail!(
            "the alert command {} is not an executable file; name a program or script, without arguments",
            text::path(program)
        );
    }
    Ok(())
}

impl Alert<'_> {
    /// Returns once the program has ended.
    pub fn send(&self, program: &Path) -> Result<()> {
        let Alert { status, failed, .. } = self;
        let drives = (status.disks.iter().map(|it| (it.slot, &it.drive)))
            .chain(status.awaited.iter().map(|it| (it.slot, &it.drive)));
        let drive = |slot: u8| {
            drives
                .clone()
                .find(|it| it.0 == slot)
                .and_then(|it| it.1.in_words())
                .unwrap_or_default()
        };
        let mut child = Command::new(program)
            .env("REGENFS_EVENT", self.event)
            .env("REGENFS_POOL", &status.pool)
            .env("REGENFS_NAME", &status.name)
            .env(
                "REGENFS_MOUNTPOINT",
                status.mountpoint.as_deref().unwrap_or(""),
            )
            .env("REGENFS_STATE", status.state.name())
            .env("REGENFS_PREVIOUS_STATE", self.before.name())
            .env("REGENFS_TOLERATES", status.tolerates.to_string())
            .env(
                "REGENFS_SLOT",
                self.slot.map_or(String::new(), |it| it.to_string()),
            )
            .env(
                "REGENFS_FAILED_SLOTS",
                Vec::from_iter(failed.iter().map(|it| it.0.to_string())).join(" "),
            )
            .env(
                "REGENFS_FAILED_PATHS",
                Vec::from_iter(failed.iter().map(|it| it.1)).join("\n"),
            )
            .env(
                "REGENFS_FAILED_DRIVES",
                Vec::from_iter(failed.iter().map(|it| drive(it.0))).join("\n"),
            )
            .env("REGENFS_MESSAGE", self.message)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .spawn()
            .context("it cannot be started")?;
        let began = Instant::now();
        while began.elapsed() < TIME_LIMIT {
            match child.try_wait()? {
                Some(exit) if exit.success() => return Ok(()),
                Some(exit) => bail!("it ended with {exit}"),
                None => sleep(Duration::from_millis(50)),
            }
        }
        child.kill()?;
        child.wait()?;
        bail!("it was killed after {} s", TIME_LIMIT.as_secs())
    }
}
