//! Noticing events, and telling the log, the logbook and the alert program.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::alert::Alert;
use super::service::Daemon;
use super::status::{DiskState, DiskStatus, LastScrub, PoolState, Status};
use crate::catalog::{Event, progress, settings};
use crate::error::Result;
use crate::ids::DiskId;
use crate::pool::Pool;
use crate::text;

const POLL: Duration = Duration::from_millis(500);
/// A disk's errors, or that it is slow, are told no more often than this.
const QUIET: Duration = Duration::from_secs(3600);
/// Errors are told once they have stopped rising, or after this long.
const BURST: Duration = Duration::from_secs(10);
/// A pool counts as full from the first of these percentages on, until it is below the second.
const FULL: (u128, u128) = (90, 85);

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

/// What has been told of one disk.
#[derive(Default)]
struct Told {
    errors: u64,
    /// The count at the last look, and since when it has been above what was told.
    rising: Option<(u64, Instant)>,
    errors_at: Option<Instant>,
    slow_at: Option<Instant>,
    is_slow: bool,
}

impl Told {
    /// Returns by how many the errors have risen, if it is time to tell. It always is once they have doubled.
    fn rise(&mut self, errors: u64, now: Instant) -> Option<u64> {
        if errors <= self.errors {
            (self.errors, self.rising) = (errors, None);
            return None;
        }
        let (last, since) = self.rising.unwrap_or((self.errors, now));
        self.rising = Some((errors, since));
        let may_tell =
            errors / 2 >= self.errors || self.errors_at.is_none_or(|then| now - then >= QUIET);
        (may_tell && (last == errors || now - since >= BURST)).then(|| {
            (self.rising, self.errors_at) = (None, Some(now));
            errors - std::mem::replace(&mut self.errors, errors)
        })
    }

    fn turns_slow(&mut self, is_slow: bool, now: Instant) -> bool {
        let is_news = !std::mem::replace(&mut self.is_slow, is_slow)
            && is_slow
            && self.slow_at.is_none_or(|then| now - then >= QUIET);
        self.slow_at = is_news.then_some(now).or(self.slow_at);
        is_news
    }
}

pub struct EventWatch {
    /// As it was last told, and at the last look.
    told: Condition,
    last: Condition,
    /// Of every member.
    disks: BTreeMap<DiskId, Told>,
    scrub: u64,
    is_full: bool,
    awaited: BTreeSet<(u8, u64)>,
}

fn name_of(disk: &DiskStatus) -> String {
    let drive = disk
        .drive
        .in_words()
        .map_or(String::new(), |it| format!(" ({it})"));
    format!("Slot {} at {}{drive}", disk.slot, disk.path)
}

fn scrub_result(scrub: LastScrub) -> String {
    format!(
        "A scrub has checked {}: {} repaired, {} not repaired.",
        text::size(scrub.checked_bytes),
        scrub.repaired,
        scrub.unrepaired.saturating_add(scrub.inconsistencies)
    )
}

impl EventWatch {
    /// What happens from now on is news, and so is what the mount itself has found.
    pub fn new(pool: &Pool) -> Result<EventWatch> {
        let mut disks = BTreeMap::<_, Told>::new();
        for member in &pool.roster().members {
            let saved = pool.read(|view| progress::faults(view, member.id))?;
            disks.entry(member.disk).or_default().errors = saved
                .read
                .saturating_add(saved.write)
                .saturating_add(saved.checksum);
        }
        Ok(EventWatch {
            told: Condition::SOUND,
            last: Condition::SOUND,
            disks,
            scrub: pool.read(progress::scrub_turn)?.ended.number,
            is_full: false,
            awaited: (pool.read(settings::standbys)?.iter())
                .filter_map(|(_, it)| Some((it.duty.slot()?, it.since)))
                .collect(),
        })
    }

    /// The events of single disks, each with the slot that it is about.
    fn of_disks(&mut self, pool: &Pool, status: &Status) -> Vec<(Event, Option<u8>, String)> {
        let (roster, now, mut events) = (pool.roster(), Instant::now(), Vec::new());
        let known = self.disks.len();
        self.disks.retain(|id, _| roster.member_of(*id).is_some());
        if self.disks.len() < known {
            let done = status.last_rebuild;
            let size = text::size(done.rebuilt_bytes.saturating_add(done.copied_bytes));
            events.push((
                Event::Rebuild,
                None,
                format!("A rebuild of {size} has finished."),
            ));
        }
        for member in roster.active() {
            let told = self.disks.entry(member.disk).or_default();
            let path = text::path(&pool.membership().path_of(member.id));
            let Some(disk) = status
                .disks
                .iter()
                .find(|it| (it.slot, &it.path) == (member.slot, &path))
            else {
                continue;
            };
            if let Some(more) = told.rise(disk.errors(), now) {
                let (more, all) = (text::count(more, "new error"), disk.errors());
                events.push((
                    Event::Errors,
                    Some(disk.slot),
                    format!("{} has had {more}, and {all} in all.", name_of(disk)),
                ));
            }
            if told.turns_slow(disk.slow, now) {
                events.push((
                    Event::Slow,
                    Some(disk.slot),
                    format!("{} is far slower than the other disks.", name_of(disk)),
                ));
            }
        }
        events
    }

    fn events(&mut self, pool: &Pool, status: &Status) -> Vec<(Event, Option<u8>, String)> {
        let mut events = self.of_disks(pool, status);
        if let Some(scrub) = status.last_scrub.filter(|it| it.number != self.scrub) {
            self.scrub = scrub.number;
            events.push((Event::Scrub, None, scrub_result(scrub)));
        }
        let (used, available) = (u128::from(status.used_bytes), status.available_bytes);
        let percent = 100 * used / (used + u128::from(available)).max(1);
        let was_full = self.is_full;
        self.is_full = percent >= if was_full { FULL.1 } else { FULL.0 };
        if self.is_full && !was_full {
            events.push((
                Event::Full,
                None,
                format!(
                    "The pool is {percent}% full, and has {} left.",
                    text::size(available)
                ),
            ));
        }
        events
    }

    /// Runs until the pool is unmounted. A pool that starts out unwell is an event too.
    pub fn run(mut self, daemon: &Daemon, program: Option<PathBuf>) {
        let pool = daemon.fs().pool();
        loop {
            sleep(POLL);
            let status = daemon.status();
            if daemon.is_closing() {
                return;
            }
            let Ok(status) = status else { continue };
            for disk in status
                .awaited
                .iter()
                .filter(|it| self.awaited.insert((it.slot, it.since)))
            {
                pool.logbook().note(
                    "healing",
                    &format!(
                        "{} was gone too long, and is retired from slot {}.",
                        disk.path, disk.slot
                    ),
                );
            }
            let now = Condition {
                state: status.state,
                failed: self
                    .told
                    .failed_after(slots(&status).map(|(slot, state, _)| (slot, state))),
                stopped: status.read_only.is_some() && !pool.is_read_only_by_choice(),
            };
            let (mut events, mut before) = (self.events(pool, &status), self.told.state);
            // One cause shows in several steps. Only what two looks agree on is told.
            if now == self.last && now != self.told {
                events.insert(0, (Event::Health, None, status.verdict()));
                self.told = now.clone();
            }
            self.last = now;
            for (event, slot, message) in events {
                match (event, status.state) {
                    (Event::Health, PoolState::Healthy) | (Event::Scrub | Event::Rebuild, _) => {
                        log::info!("{message}")
                    }
                    (Event::Health, _) => log::error!("{message}"),
                    _ => log::warn!("{message}"),
                }
                pool.logbook().note(event.name(), &message);
                let is_wanted = event == Event::Health
                    || pool
                        .read(settings::alerts)
                        .is_ok_and(|it| it.contains(&event));
                let failed = slots(&status).filter(|(slot, ..)| self.told.failed.contains(slot));
                let alert = Alert {
                    event: event.name(),
                    message: &message,
                    slot,
                    before: std::mem::replace(&mut before, self.told.state),
                    failed: failed.map(|(slot, _, path)| (slot, path)).collect(),
                    status: &status,
                };
                if let Some(program) = program.as_ref().filter(|_| is_wanted)
                    && let Err(error) = alert.send(program)
                {
                    log::error!("the alert command {}: {error:#}", text::path(program));
                }
            }
        }
    }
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

    #[test]
    fn errors_are_told_in_bursts_and_less_often_as_they_add_up() {
        let (mut told, start) = (Told::default(), Instant::now());
        for (second, errors, expected) in [
            (0, 0, None),
            (1, 4, None),
            (2, 10, None),
            (3, 10, Some(10)),
            (4, 12, None),
            (5, 12, None),
            (6, 20, None),
            (7, 20, Some(10)),
            (8, 21, None),
            (3607, 21, Some(1)),
            // They have been cleared.
            (3608, 0, None),
            (3609, 1, None),
            (3620, 2, Some(2)),
        ] {
            assert_eq!(
                told.rise(errors, start + Duration::from_secs(second)),
                expected,
                "at {second}"
            );
        }
    }
}
