//! Making snapshots as the setting `snapshots` says, and deleting those that it no longer keeps.

use jiff::Timestamp;
use rustix::io::Errno;

use super::job::{Job, Step};
use crate::catalog::{Delta, Retention, View, settings, snapshots};
use crate::error::{Error, Result};
use crate::format::rows::Time;
use crate::format::snapshots::Era;
use crate::pool::Pool;
use crate::snapshots::commands;

#[derive(Default)]
pub struct Schedule {
    /// Files have changed, and there was nothing to do under these conditions at this time.
    waiting: Option<(Retention, Era, i64)>,
}

enum Task {
    Delete(Vec<u8>),
    Create,
    /// For the next period.
    Wait,
}

/// `None` if nothing has changed since the schedule's last snapshot.
fn task(view: &View, retention: &Retention, now: i64) -> Result<Option<Task>> {
    let mut own = snapshots::all(view)?;
    own.retain(|(_, it)| it.is_scheduled);
    let times = Vec::from_iter(own.iter().map(|(_, it)| it.identity.time.seconds));
    let kept = retention.kept(&times);
    if let Some(expired) = (0..own.len()).find(|at| !kept.contains(at)) {
        return Ok(Some(Task::Delete(own[expired].1.identity.name.to_vec())));
    }
    let delta = Delta {
        old: own.last().map(|(generation, _)| *generation),
        new: view.era().shown,
    };
    let is_served = times
        .last()
        .is_some_and(|&then| retention.is_current(then, now));
    Ok(delta
        .is_noticeable(view)?
        .then_some(if is_served { Task::Wait } else { Task::Create }))
}

impl Job for Schedule {
    fn step(&mut self, Step { fs, pool, .. }: &Step<'_>) -> Result<bool> {
        let now = Time::since_1970(pool.disks().runtime().date());
        let (waiting, era) = (self.waiting.take(), pool.catalog().era());
        let Some(retention) = pool.read(settings::retention)? else {
            return Ok(false);
        };
        self.waiting = waiting.filter(|it| {
            (&it.0, it.1) == (&retention, era) && retention.is_current(it.2, now.seconds)
        });
        if self.waiting.is_some() {
            return Ok(false);
        }
        let done = match pool.read(|view| task(view, &retention, now.seconds))? {
            None => return Ok(false),
            Some(Task::Wait) => Ok(false),
            Some(Task::Delete(name)) => commands::unlist(fs, &name).map(|()| true),
            Some(Task::Create) => {
                let name = Timestamp::from_second(now.seconds)
                    .unwrap_or_default()
                    .strftime("auto-%Y-%m-%d-%H%M%S");
                // A change that waits for room may hold the gate, and need this step's lock.
                commands::create(
                    &fs.without_waiting(),
                    name.to_string().as_bytes(),
                    Some(now),
                )
                .map(|()| true)
            }
        };
        match done {
            Ok(true) => return Ok(true),
            Err(Error::WouldWait) => return Ok(false),
            Ok(false) => {}
            // The jobs after this one must not wait for that to end.
            Err(error)
                if matches!(error, Error::Refused(_) | Error::ReadOnly(_))
                    || error.errno() == Errno::NOSPC =>
            {
                log::warn!("a scheduled snapshot is left out: {error}")
            }
            Err(error) => return Err(error),
        }
        self.waiting = Some((retention, era, now.seconds));
        Ok(false)
    }

    fn is_due(&self, pool: &Pool) -> bool {
        let now = pool.disks().runtime().date().as_secs() as i64;
        self.waiting
            .as_ref()
            .is_some_and(|(retention, _, then)| !retention.is_current(*then, now))
    }
}
