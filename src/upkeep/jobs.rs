//! The running jobs, as people see them: how far along, and how long still.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::pass::Conditions;
use super::{Upkeep, rebuild, reshape};
use crate::error::Result;
use crate::ids::StripeId;
use crate::meta::tables::{DiskUsage, Jobs};
use crate::pool::{Health, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum JobKind {
    Rebuild,
    CatchUp,
    Rebalance,
    Reshape,
    Scrub,
}

impl JobKind {
    pub fn name(self) -> &'static str {
        match self {
            JobKind::Rebuild => "rebuild",
            JobKind::CatchUp => "catch-up",
            JobKind::Rebalance => "rebalance",
            JobKind::Reshape => "reshape",
            JobKind::Scrub => "scrub",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub kind: JobKind,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
    /// What it is waiting for, if it cannot go on.
    pub blocked: Option<String>,
}

/// What the working thread tells those who ask.
#[derive(Default)]
pub struct Board {
    /// Why the last step failed.
    pub failure: Option<String>,
    stuck: BTreeMap<JobKind, Conditions>,
    /// When each job was first seen, and what was left of it then.
    first_seen: BTreeMap<JobKind, (Instant, u64)>,
}

impl Board {
    pub fn set_stuck(&mut self, kind: JobKind, under: Option<Conditions>) {
        match under {
            Some(conditions) => self.stuck.insert(kind, conditions),
            None => self.stuck.remove(&kind),
        };
    }

    /// Whether a job is waiting for something that the tables do not show, such as free space.
    pub fn is_waiting(&self) -> bool {
        !self.stuck.is_empty()
    }
}

/// Bytes that lie on disks with less than the mean room.
fn imbalance(state: &State) -> Result<u64> {
    let rooms = state.rooms()?.0;
    let mean = rooms.values().map(|room| room.rank).sum::<i64>() / rooms.len().max(1) as i64;
    Ok(rooms
        .values()
        .map(|room| ((mean - room.rank).max(0) as u64).min(room.used))
        .sum())
}

impl Upkeep {
    pub fn jobs(&self, state: &State, health: &Health) -> Result<Vec<Job>> {
        let (pool, saved) = (self.pool(), state.store.get_or_default::<Jobs>(&())?);
        let mending = rebuild::conditions(pool, state, health)?;
        // Each with what is left, what is known to be done, and what it would be stuck under.
        let mut running = Vec::new();
        if !state.roster.leaving().is_empty() {
            let done = saved
                .rebuild
                .rebuilt_bytes
                .saturating_add(saved.rebuild.copied_bytes);
            running.push((
                JobKind::Rebuild,
                health.leaving_bytes,
                Some(done),
                Some((JobKind::Rebuild, mending)),
            ));
        }
        if let left @ 1.. = rebuild::catch_up_bytes(pool, health) {
            running.push((
                JobKind::CatchUp,
                left,
                None,
                Some((JobKind::Rebuild, mending)),
            ));
        }
        if saved.rebalance_cursor.is_some() {
            running.push((JobKind::Rebalance, imbalance(state)?, None, None));
        }
        if health.outdated_bytes > 0 {
            running.push((
                JobKind::Reshape,
                health.outdated_bytes,
                Some(health.current_bytes),
                Some((JobKind::Reshape, reshape::conditions(pool, state, health)?)),
            ));
        }
        if let Some(cursor) = saved.scrub_cursor {
            let stored = state
                .store
                .all::<DiskUsage>()?
                .iter()
                .fold(0u64, |sum, (_, usage)| sum.saturating_add(usage.file_bytes));
            let left = if cursor == StripeId::MAX {
                0
            } else {
                stored.saturating_sub(saved.scrub.checked_bytes)
            };
            running.push((JobKind::Scrub, left, Some(saved.scrub.checked_bytes), None));
        }

        let board = &mut *self.board.lock();
        board
            .first_seen
            .retain(|kind, _| running.iter().any(|job| job.0 == *kind));
        let job = |(kind, left, done, under): (
            JobKind,
            u64,
            Option<u64>,
            Option<(JobKind, Conditions)>,
        )| {
            let (since, at_first) = board
                .first_seen
                .entry(kind)
                .or_insert((Instant::now(), left));
            *at_first = left.max(*at_first);
            let gained = *at_first - left;
            let stuck =
                left > 0 && under.is_some_and(|(pass, now)| board.stuck.get(&pass) == Some(&now));
            let blocked = state
                .read_only
                .as_ref()
                .map(|reason| format!("the pool is read-only: {reason}"))
                .or_else(|| {
                    stuck
                        .then(|| {
                            "what is left needs a disk that is missing, full or damaged".to_owned()
                        })
                        .or(board.failure.clone())
                });
            let seconds_left = (gained > 0 && blocked.is_none()).then(|| {
                (since.elapsed().as_secs_f64() * left as f64 / gained as f64).ceil() as u64
            });
            let done_bytes = done.unwrap_or(gained);
            Job {
                kind,
                done_bytes,
                total_bytes: done_bytes.saturating_add(left),
                seconds_left,
                blocked,
            }
        };
        Ok(running.into_iter().map(job).collect())
    }
}
