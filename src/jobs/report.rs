//! The running jobs, as people see them: how far along, and how long still.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::pass::Conditions;
use super::{arrange, rebuild, recompress, scrub};
use crate::catalog::{View, compression, progress};
use crate::data::{Room, Rooms};
use crate::error::{Error, Result};
use crate::ids::StripeId;
use crate::pool::{Pool, Redundancy};
use crate::reasons::Notice;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum JobKind {
    Rebuild,
    CatchUp,
    Rebalance,
    Reshape,
    Scrub,
    Arrange,
    Compress,
}

impl JobKind {
    pub const ALL: [JobKind; 7] = [
        JobKind::Rebuild,
        JobKind::CatchUp,
        JobKind::Rebalance,
        JobKind::Reshape,
        JobKind::Scrub,
        JobKind::Arrange,
        JobKind::Compress,
    ];

    pub fn name(self) -> &'static str {
        match self {
            JobKind::Rebuild => "rebuild",
            JobKind::CatchUp => "catch-up",
            JobKind::Rebalance => "rebalance",
            JobKind::Reshape => "reshape",
            JobKind::Scrub => "scrub",
            JobKind::Arrange => "arrange",
            JobKind::Compress => "compress",
        }
    }

    /// What follows "the" in a sentence.
    pub fn noun(self) -> &'static str {
        match self {
            JobKind::Arrange => "arranging",
            JobKind::Compress => "compression",
            other => other.name(),
        }
    }

    /// Its place among the jobs that are paused, which is disk format. One job does both of the first two.
    pub(super) fn bit(self) -> u32 {
        match self {
            JobKind::Rebuild | JobKind::CatchUp => 1,
            JobKind::Rebalance => 2,
            JobKind::Reshape => 4,
            JobKind::Scrub => 8,
            JobKind::Arrange => 16,
            JobKind::Compress => 32,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobReport {
    pub kind: JobKind,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
    /// What it is waiting for, if it cannot go on.
    pub blocked: Option<String>,
    #[serde(default)]
    pub paused: bool,
}

/// What the working thread tells those who ask.
#[derive(Default)]
pub struct JobStatus {
    /// Why the last step failed.
    failure: Option<String>,
    stuck: BTreeMap<JobKind, Conditions>,
    /// When each job was first seen, and what was left of it then.
    first_seen: BTreeMap<JobKind, (Instant, u64)>,
}

/// A job that the tables show to be unfinished.
pub struct Running {
    kind: JobKind,
    left: u64,
    /// If the tables know.
    done: Option<u64>,
    /// The job whose pass does the work, and the conditions that it has now.
    pass: Option<(JobKind, Conditions)>,
}

/// Bytes that lie on disks with less than the mean room.
fn imbalance(rooms: &Rooms) -> u64 {
    let mean = rooms.values().map(|room| room.rank).sum::<i64>() / rooms.len().max(1) as i64;
    let excess = |room: &Room| ((mean - room.rank).max(0) as u64).min(room.used);
    rooms.values().map(excess).sum()
}

pub fn running(pool: &Pool, view: &View, redundancy: &Redundancy) -> Result<Vec<Running>> {
    let (saved, roster, mut all) = (progress::get(view)?, pool.roster(), Vec::new());
    let mut add = |kind, left, done, pass| {
        all.push(Running {
            kind,
            left,
            done,
            pass,
        })
    };
    let rebuild = Some((
        JobKind::Rebuild,
        rebuild::conditions(pool, view, redundancy)?,
    ));
    if !roster.leaving().is_empty() {
        let done = (saved.rebuild.rebuilt_bytes).saturating_add(saved.rebuild.copied_bytes);
        add(
            JobKind::Rebuild,
            redundancy.leaving_bytes,
            Some(done),
            rebuild,
        );
    }
    if let left @ 1.. = rebuild::catch_up_bytes(pool, redundancy) {
        add(JobKind::CatchUp, left, None, rebuild);
    }
    if saved.rebalance_cursor.is_some() {
        add(
            JobKind::Rebalance,
            imbalance(&pool.data().space().rooms(view)?),
            None,
            None,
        );
    }
    if let left @ 1.. = redundancy.outdated_bytes {
        let pass = Some((JobKind::Reshape, Conditions::now(pool, view, left)?));
        add(JobKind::Reshape, left, Some(redundancy.current_bytes), pass);
    }
    let is_held = progress::paused(view)? & JobKind::Arrange.bit() != 0;
    if let Some(left) = arrange::left(pool, view)?.or(is_held.then_some(0)) {
        add(JobKind::Arrange, left, None, None);
    }
    if let Some(it) = compression::progress(view)? {
        let pass = Some((JobKind::Compress, recompress::conditions(pool, view)?));
        add(
            JobKind::Compress,
            it.left_bytes.max(1),
            Some(it.done_bytes),
            pass,
        );
    }
    if let Some(cursor) = saved.scrub_cursor {
        let done = saved.scrub.checked_bytes;
        let stored = if cursor == StripeId::MAX {
            0
        } else {
            scrub::size(pool, view)?
        };
        add(
            JobKind::Scrub,
            stored.saturating_sub(done),
            Some(done),
            None,
        );
    }
    Ok(all)
}

impl JobStatus {
    pub fn set_failure(&mut self, error: Option<&Error>) {
        self.failure = error.map(ToString::to_string);
    }

    pub fn set_stuck(&mut self, kind: JobKind, under: Option<Conditions>) {
        match under {
            Some(conditions) => self.stuck.insert(kind, conditions),
            None => self.stuck.remove(&kind),
        };
    }

    pub fn is_stuck(&self, kind: JobKind) -> bool {
        self.stuck.contains_key(&kind)
    }

    /// Such a job may wait for something that the tables do not show, like free space.
    pub fn is_any_stuck(&self) -> bool {
        !self.stuck.is_empty()
    }

    pub fn reports(&mut self, pool: &Pool, running: Vec<Running>, paused: u32) -> Vec<JobReport> {
        let is_paused = |kind: JobKind| paused & kind.bit() != 0;
        (self.first_seen)
            .retain(|kind, _| !is_paused(*kind) && running.iter().any(|job| job.kind == *kind));
        let now = pool.disks().now();
        let report = |Running {
                          kind,
                          left,
                          done,
                          pass,
                      }| {
            let (since, at_first) = self.first_seen.entry(kind).or_insert((now, left));
            *at_first = left.max(*at_first);
            let (gained, took) = (*at_first - left, (now - *since).as_secs_f64());
            let is_stuck = match kind {
                // Every write changes its conditions.
                JobKind::Arrange => {
                    self.stuck.contains_key(&kind) || !pool.data().packer().has_all_disks()
                }
                _ => pass.is_some_and(|(kind, now)| self.stuck.get(&kind) == Some(&now)),
            };
            let blocked = match pool.membership().check_writable() {
                Err(error) => Some(error.to_string()),
                Ok(()) if is_paused(kind) => Some(Notice::JobPaused.to_string()),
                Ok(()) if is_stuck && left > 0 => Some(
                    match kind {
                        JobKind::Arrange | JobKind::Compress
                            if pool.data().packer().has_all_disks() =>
                        {
                            Notice::ArrangingLacksRoom
                        }
                        JobKind::Arrange | JobKind::Compress => Notice::ArrangingLacksDisk,
                        _ => Notice::JobStuck,
                    }
                    .to_string(),
                ),
                Ok(()) => self.failure.clone(),
            };
            let done_bytes = done.unwrap_or(gained);
            JobReport {
                kind,
                done_bytes,
                total_bytes: done_bytes.saturating_add(left),
                seconds_left: (gained > 0 && blocked.is_none())
                    .then(|| (took * left as f64 / gained as f64).ceil() as u64),
                blocked,
                paused: is_paused(kind),
            }
        };
        running.into_iter().map(report).collect()
    }
}
