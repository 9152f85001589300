//! What healing goes by and the tables do not hold: since when members have been gone, and
//! which disks lie in the directories that hold no member.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::disk::{BackingDir, Batch, Dir, DiskSet, FsStats, GLANCE};
use crate::error::Error;
use crate::format::roster::Roster;
use crate::ids::DiskId;

/// A try wakes all disks, so they become rare.
const FIRST_RETRY: Duration = Duration::from_secs(60);
const LAST_RETRY: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Vigil(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// The pool has, or has had, disks that stand by.
    searching: bool,
    sightings: BTreeMap<PathBuf, Sighting>,
    /// Counts the changes to those.
    generation: u64,
    gone_since: BTreeMap<DiskId, Instant>,
    failures: BTreeMap<DiskId, Failure>,
}

/// Of the last try to heal without a disk, or to take it in.
#[derive(Clone)]
pub(super) struct Failure {
    pub error: Error,
    pub retry_at: Instant,
    pause: Duration,
}

/// A directory as it was last seen.
#[derive(Clone)]
pub struct Sighting {
    pub backing: Arc<BackingDir>,
    pub space: FsStats,
    disks: Vec<DiskId>,
}

impl Vigil {
    pub(super) fn start_searching(&self) {
        self.0.lock().searching = true;
    }

    pub(super) fn is_searching(&self) -> bool {
        self.0.lock().searching
    }

    /// Looks at `vacant`, and waits a moment for the answers. Unless it has to `insist`, it lists
    /// only the directories that have changed, and so asks nothing of a sleeping disk.
    pub(super) fn search(&self, disks: &DiskSet, mut vacant: Vec<Arc<BackingDir>>, insist: bool) {
        let (mut batch, pool, mut state) = (Batch::default(), disks.pool(), self.0.lock());
        vacant.retain(|backing| state.searching && !backing.is_stalled());
        (state.sightings).retain(|path, _| vacant.iter().any(|it| it.path() == path));
        drop(state);
        for backing in vacant {
            let (state, path) = (self.0.clone(), backing.path().to_owned());
            batch.submit(
                (),
                Some(backing.clone()),
                "".into(),
                move |top: &Dir<'_>| {
                    let known = state.lock().sightings.get(&path).cloned();
                    let look = |space: FsStats| {
                        let is_same = |it: &&Sighting| {
                            (it.space.stamp, it.space.identity) == (space.stamp, space.identity)
                        };
                        let disks = match known.as_ref().filter(is_same) {
                            Some(known) if !insist => known.disks.clone(),
                            _ => {
                                let members = top.members().ok()?.into_iter();
                                members
                                    .filter_map(|(of, id)| (of == pool).then_some(id))
                                    .collect()
                            }
                        };
                        Some(Sighting {
                            backing,
                            space,
                            disks,
                        })
                    };
                    let (seen, mut state) = (top.space().ok().and_then(look), state.lock());
                    state.generation += u64::from(
                        seen.as_ref().map(|it| &it.disks) != known.as_ref().map(|it| &it.disks),
                    );
                    match seen {
                        Some(seen) => state.sightings.insert(path, seen),
                        None => state.sightings.remove(&path),
                    };
                    Ok(())
                },
            );
        }
        let limit = disks.now() + GLANCE;
        while batch.next_before(Some(limit)).is_some() {}
    }

    /// Rises when a disk turns up in a directory that holds no member, or goes from one.
    pub fn generation(&self) -> u64 {
        self.0.lock().generation
    }

    pub fn sighting(&self, disk: DiskId) -> Option<Sighting> {
        let state = self.0.lock();
        state
            .sightings
            .values()
            .find(|it| it.disks.contains(&disk))
            .cloned()
    }

    /// Since when each of the active members that cannot be read has been so. The time in which
    /// the pool lacks a quorum does not count: then many disks are on their way back.
    pub(super) fn absences(&self, disks: &DiskSet, roster: &Roster) -> BTreeMap<DiskId, Instant> {
        let (readable, now) = (disks.readable(), disks.now());
        let counts = roster.can_commit_on(disks.writable());
        let gone_since = &mut self.0.lock().gone_since;
        let since = |disk| {
            gone_since
                .get(&disk)
                .copied()
                .filter(|_| counts)
                .unwrap_or(now)
        };
        let gone = roster
            .active()
            .filter(|member| !readable.contains(member.id));
        *gone_since = gone
            .map(|member| (member.disk, since(member.disk)))
            .collect();
        gone_since.clone()
    }

    pub(super) fn failure(&self, disk: DiskId) -> Option<Failure> {
        self.0.lock().failures.get(&disk).cloned()
    }

    pub(super) fn note_failure(&self, disk: DiskId, error: Error, now: Instant) {
        let pause = self
            .failure(disk)
            .map_or(FIRST_RETRY, |last| (2 * last.pause).min(LAST_RETRY));
        self.0.lock().failures.insert(
            disk,
            Failure {
                error,
                retry_at: now + pause,
                pause,
            },
        );
    }

    pub(super) fn clear_failure(&self, disk: DiskId) {
        self.0.lock().failures.remove(&disk);
    }
}
