//! Pausing and cancelling jobs, clearing error counts, and trying the alert program.

use anyhow::{Context, Result, bail};

use super::alert::Alert;
use super::service::Daemon;
use crate::catalog::{arranging, logbook};
use crate::format::rows::Faults;
use crate::ids::MemberId;
use crate::jobs::JobKind;
use crate::pool::{Flush, Pool, shape, standby};
use crate::text;

/// Pauses or resumes the jobs that are running, or the one that is `named`. Returns which.
pub fn set_paused(daemon: &Daemon, named: Option<JobKind>, paused: bool) -> Result<Vec<JobKind>> {
    let running = daemon.status()?.jobs.into_iter();
    let mut kinds = Vec::from_iter(
        running
            .filter(|it| paused || it.paused)
            .map(|it| it.kind)
            .filter(|it| named.is_none_or(|named| named == *it)),
    );
    // It starts by itself, and so can be held in advance.
    if paused
        && kinds.is_empty()
        && named == Some(JobKind::Arrange)
        && daemon.fs().pool().read(arranging::state)?.is_some()
    {
        kinds.push(JobKind::Arrange);
    }
    let all = if paused || named.is_some() {
        &kinds
    } else {
        &JobKind::ALL[..]
    };
    daemon.jobs().set_paused(all, paused)?;
    Ok(kinds)
}

/// Gives up the job that is running, or the one that is `named`. Returns what has come of that.
pub fn cancel(daemon: &Daemon, named: Option<JobKind>) -> Result<String> {
    let (pool, jobs) = (daemon.fs().pool(), daemon.status()?.jobs);
    let running = jobs
        .iter()
        .map(|it| it.kind)
        .filter(|it| named.is_none_or(|named| named == *it));
    let kind = match Vec::from_iter(running)[..] {
        [] => {
            return Ok(format!(
                "No {} is running.",
                named.map_or("job", JobKind::name)
            ));
        }
        [kind] => kind,
        ref kinds => bail!(
            "several jobs are running; name one of {} after the mount point",
            text::list(kinds.iter().map(|it| it.name()))
        ),
    };
    let outcome = match kind {
        JobKind::Scrub => {
            "The scrub is cancelled. `regenfs scrub --percent` goes on from where it was."
                .to_owned()
        }
        JobKind::Rebalance => {
            "The rebalance is cancelled. Some room may be out of reach until the next one."
                .to_owned()
        }
        JobKind::Compress => {
            "Compressing is cancelled. `regenfs arrange` takes up what is left.".to_owned()
        }
        JobKind::Reshape => {
            let earlier = pool
                .read(shape::earlier)?
                .context("the reshape has just finished")?;
            shape::adopt(pool, &earlier, true)?;
            format!(
                "The pool goes back to {}. A reshape rewrites what had been changed.",
                earlier.0
            )
        }
        JobKind::Rebuild if let Some(path) = standby::recall(pool)? => {
            format!(
                "{} stays in the pool, and gets its share of the blocks back.",
                text::path(&path)
            )
        }
        JobKind::Arrange => bail!(
            "files are arranged as their directories say; `regenfs pause` holds that, and `regenfs set DIR layout=striped` takes it back"
        ),
        JobKind::Rebuild | JobKind::CatchUp => bail!(
            "the {} restores redundancy, and cannot be cancelled; `regenfs pause` holds it, and `regenfs replace` sends it to another disk",
            kind.name()
        ),
    };
    daemon.jobs().cancel(kind)?;
    Ok(outcome)
}

/// Sets the error counts of one member to zero, or those of all and drops the kept warnings too.
pub fn clear(pool: &Pool, only: Option<MemberId>) -> Result<()> {
    pool.change(|txn| {
        let kept = logbook::warnings(txn)?
            .into_iter()
            .filter(|_| only.is_none());
        Vec::from_iter(kept)
            .iter()
            .try_for_each(|(about, _)| logbook::set_warning(txn, about, ""))
    })?;
    for disk in pool
        .disks()
        .all()
        .iter()
        .filter(|it| only.is_none_or(|only| only == it.member))
    {
        disk.count(|faults| *faults = Faults::default());
    }
    pool.committer().save_health()?;
    Ok(pool.commit(Flush::Changes)?)
}

/// Returns the program, once it has ended well.
pub fn test_alert(daemon: &Daemon) -> Result<String> {
    let program = daemon.options().and_then(|it| it.alert.as_ref());
    let program =
        program.context("the pool has no alert program; mount it with -o alert=PROGRAM")?;
    let (name, status) = (text::path(program), daemon.status()?);
    let failed = status.disks.iter().filter(|it| it.state.is_away());
    let alert = Alert {
        event: "test",
        message: &format!("This is a test. {}", status.verdict()),
        slot: None,
        before: status.state,
        failed: failed.map(|it| (it.slot, it.path.as_str())).collect(),
        status: &status,
    };
    alert.send(program).with_context(|| {
        format!("the alert program {name} has failed, and running it by hand may show why")
    })?;
    Ok(name)
}
