//! Noticing changes of health, logging them, and running the alert command.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::service::Daemon;
use super::status::{DiskState, PoolState, Status};
use crate::text;

const POLL: Duration = Duration::from_millis(500);
/// A command is ended after this long, so that it cannot hold up the next event.
const TIME_LIMIT: Duration = Duration::from_secs(60);

/// What an event tells. Any change of it is one event.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Condition {
    state: PoolState,
    /// Slots that have failed, in whatever way, and are not sound again yet.
    failed: BTreeSet<u8>,
    /// The pool refuses writes, and was not asked to.
    stopped: bool,
}

impl Condition {
    const SOUND: Condition = Condition {
        state: PoolState::Healthy,
        failed: BTreeSet::new(),
        stopped: false,
    };

    /// The slots that count as failed next. One that is catching up or being
    /// rebuilt stays as it was, so that a failure is one event and its end another.
    fn failed_after(&self, disks: impl Iterator<Item = (u8, DiskState)>) -> BTreeSet<u8> {
        let failed = |(slot, state): &(u8, DiskState)| match state {
            DiskState::Ok => false,
            DiskState::Behind | DiskState::Rebuilding => self.failed.contains(slot),
            _ => true,
        };
        disks.filter(failed).map(|(slot, _)| slot).collect()
    }
}

/// Each slot with its state and its path. One that is being healed onto the other disks stays
/// until that is done, so that healing is no event of its own.
fn slots(status: &Status) -> impl Iterator<Item = (u8, DiskState, &str)> {
    let is_vacant = |slot| status.disks.iter().all(|disk| disk.slot != slot);
    let healing = status
        .awaited
        .iter()
        .filter(move |it| !it.rebuilt && is_vacant(it.slot));
    let disks = status
        .disks
        .iter()
        .map(|disk| (disk.slot, disk.state, disk.path.as_str()));
    disks.chain(healing.map(|it| (it.slot, DiskState::Missing, it.path.as_str())))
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

/// Watches the pool until it is unmounted. A pool that starts out unwell is an event too.
pub fn watch(daemon: Arc<Daemon>, program: Option<PathBuf>) {
    let (mut told, mut last) = (Condition::SOUND, Condition::SOUND);
    loop {
        sleep(POLL);
        let status = daemon.status();
        if daemon.is_closing() {
            return;
        }
        let Ok(status) = status else { continue };
        let now = Condition {
            state: status.state,
            failed: told.failed_after(slots(&status).map(|(slot, state, _)| (slot, state))),
            stopped: status.read_only.is_some() && !daemon.fs().pool().is_read_only_by_choice(),
        };
        // One cause shows in several steps. Only what two looks agree on is told.
        if now == last && now != told {
            match now.state {
                PoolState::Healthy => log::info!("{}", status.verdict()),
                _ => log::error!("{}", status.verdict()),
            }
            if let Some(program) = &program
                && let Err(error) = run(program, &told, &now, &status)
            {
                log::error!("the alert command {}: {error:#}", text::path(program));
            }
            told = now.clone();
        }
        last = now;
    }
}

fn run(program: &Path, before: &Condition, now: &Condition, status: &Status) -> Result<()> {
    let failed = || slots(status).filter(|(slot, ..)| now.failed.contains(slot));
    let slots: Vec<_> = failed().map(|(slot, ..)| slot.to_string()).collect();
    let paths: Vec<_> = failed().map(|(.., path)| path).collect();
    let mut child = Command::new(program)
        .env("REGENFS_POOL", &status.pool)
        .env(
            "REGENFS_MOUNTPOINT",
            status.mountpoint.as_deref().unwrap_or(""),
        )
        .env("REGENFS_STATE", now.state.name())
        .env("REGENFS_PREVIOUS_STATE", before.state.name())
        .env("REGENFS_TOLERATES", status.tolerates.to_string())
        .env("REGENFS_FAILED_SLOTS", slots.join(" "))
        .env("REGENFS_FAILED_PATHS", paths.join("\n"))
        .env("REGENFS_MESSAGE", status.verdict())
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

#[cfg(test)]
mod tests {
    use super::*;
    use DiskState::{Behind, Hung, Missing, ReadOnly, Rebuilding};

    #[test]
    fn a_slot_fails_once_and_recovers_once() {
        let mut condition = Condition::SOUND;
        let life = [
            Behind,
            ReadOnly,
            Hung,
            Missing,
            Behind,
            Missing,
            Rebuilding,
            DiskState::Ok,
        ];
        let failed = life.map(|state| {
            condition.failed = condition.failed_after([(4, state)].into_iter());
            condition.failed.contains(&4)
        });
        assert_eq!(failed, [false, true, true, true, true, true, true, false]);
    }
}
