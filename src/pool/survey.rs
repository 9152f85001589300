//! Finding out what some directories hold, and which of it to believe.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Options;
use crate::disk::{Batch, Claim, Drive, Lock, Space};
use crate::error::{Result, refuse};
use crate::format::page_table::PageRef;
use crate::format::{label, wire};
use crate::ids::{DiskId, Members, PoolId};
use crate::meta::Mirror;
use crate::meta::report::{Checkpoint, DiskReport};
use crate::text;

/// How long to wait for further directories once enough have answered. One
/// that answers later joins the open pool.
const GRACE: Duration = Duration::from_secs(3);

pub struct Sighting {
    pub drive: Arc<Drive>,
    pub disk: DiskId,
    pub found: DiskReport,
    pub space: Option<Space>,
    /// Its state lacks pages, so it may not win.
    hollow: bool,
}

pub struct Survey {
    /// One for each disk of the pool that was found.
    pub sightings: Vec<Sighting>,
    /// Directories that are left alone, and why.
    pub notes: Vec<String>,
    /// They keep other daemons from writing to the disks that were read.
    pub locks: Vec<(DiskId, Lock)>,
}

fn names<'a>(drives: impl IntoIterator<Item = &'a Arc<Drive>>) -> String {
    text::list(drives.into_iter().map(|drive| text::path(drive.path())))
}

/// The note for a directory that holds another pool's disk.
pub fn stranger(path: &str) -> String {
    format!("{path} belongs to another pool, and is left alone")
}

/// The pool that most of the directories belong to.
pub fn identify(drives: &[Arc<Drive>]) -> Result<PoolId> {
    let mut batch = Batch::default();
    for drive in drives {
        batch.submit(drive.clone(), Some(drive.clone()), "".into(), |top| {
            top.members()
        });
    }
    let (mut pools, mut denied, mut limit) = (
        BTreeMap::<PoolId, BTreeMap<DiskId, Arc<Drive>>>::new(),
        None,
        None,
    );
    while let Some((drive, found)) = batch.next_before(limit) {
        match found {
            Ok(found) => found.into_iter().for_each(|(pool, disk)| {
                drop(pools.entry(pool).or_default().insert(disk, drive.clone()))
            }),
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                denied = Some((drive, error))
            }
            Err(_) => {}
        }
        if pools
            .values()
            .any(|disks| disks.len() > batch.unfinished().count())
        {
            limit.get_or_insert(Instant::now() + GRACE);
        }
    }
    let mut pools: Vec<_> = pools.into_iter().collect();
    pools.sort_by_key(|(_, disks)| std::cmp::Reverse(disks.len()));
    match (&pools[..], denied) {
        ([], Some((drive, error))) => refuse!("cannot read {}: {error}", text::path(drive.path())),
        ([], None) => refuse!(
            "no pool found in {}; name the directories on its disks, and check that those are mounted. `regenfs create` makes a new pool",
            names(drives)
        ),
        ([(_, first), (_, second), ..], _) if first.len() == second.len() => refuse!(
            "these are disks of two pools: {} and {}; name the directories of one",
            names(first.values()),
            names(second.values())
        ),
        ([(pool, _), ..], _) => Ok(*pool),
    }
}

impl Sighting {
    fn rank(&self) -> Option<(u32, u64, u64)> {
        let replica = self.found.replica.as_ref().filter(|_| !self.hollow)?;
        Some(replica.head.history.rank())
    }

    /// Those of `pages` that this disk cannot supply.
    fn lacking(&self, pool: PoolId, pages: Vec<PageRef>) -> Vec<PageRef> {
        let asked = pages.clone();
        let found = self
            .drive
            .run(label::root_name(pool, self.disk), move |dir| {
                let lacking = Mirror::lacking(dir, asked);
                dir.release(false);
                Ok(lacking)
            });
        found.unwrap_or(pages)
    }
}

impl Survey {
    /// With `lock`, each disk is locked before it is read.
    pub fn take(drives: &[Arc<Drive>], pool: PoolId, lock: bool) -> Survey {
        let (mut batch, locked) = (Batch::default(), Arc::new(Mutex::new(Vec::new())));
        for (position, drive) in drives.iter().enumerate() {
            let locked = locked.clone();
            batch.submit(position, Some(drive.clone()), "".into(), move |top| {
                let (ours, others): (Vec<_>, Vec<_>) =
                    top.members()?.into_iter().partition(|(id, _)| *id == pool);
                let read = |(_, disk)| {
                    let root = label::root_name(pool, disk);
                    let dir = top.within(&root);
                    // Tells a disk that we may not read from a damaged one.
                    dir.list("")?;
                    let exclude = || Claim::exclude_others(&dir, || locked.lock().contains(&disk));
                    let lock = lock.then(exclude).transpose()?.flatten();
                    locked.lock().extend(lock.is_some().then_some(disk));
                    Ok((disk, lock, DiskReport::read(&dir, pool)?))
                };
                let ours: std::io::Result<Vec<_>> = ours.into_iter().map(read).collect();
                top.release(false);
                Ok((ours?, !others.is_empty(), top.space().ok()))
            });
        }
        let (mut survey, mut limit) = (
            Survey {
                sightings: Vec::new(),
                notes: Vec::new(),
                locks: Vec::new(),
            },
            None,
        );
        while let Some((position, answer)) = batch.next_before(limit) {
            let (drive, path) = (&drives[position], text::path(drives[position].path()));
            match answer {
                Ok((ours, true, _)) if ours.is_empty() => survey.notes.push(stranger(&path)),
                Ok((ours, _, space)) => {
                    for (disk, lock, found) in ours {
                        survey.locks.extend(lock.map(|lock| (disk, lock)));
                        survey.sightings.push(Sighting {
                            drive: drive.clone(),
                            disk,
                            found,
                            space,
                            hollow: false,
                        });
                    }
                }
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
                Err(error) => survey.notes.push(format!("cannot read {path}: {error}")),
            }
            if survey
                .winner()
                .is_some_and(|winner| winner.head.roster.can_commit_on(survey.witnesses(winner)))
            {
                limit.get_or_insert(Instant::now() + GRACE);
            }
        }
        let position = |sighting: &Sighting| {
            drives
                .iter()
                .position(|drive| Arc::ptr_eq(drive, &sighting.drive))
        };
        survey
            .sightings
            .sort_by_key(|sighting| (std::cmp::Reverse(sighting.rank()), position(sighting)));
        survey
    }

    pub fn sighting_of(&self, disk: DiskId) -> Option<&Sighting> {
        self.sightings.iter().find(|sighting| sighting.disk == disk)
    }

    pub fn winner(&self) -> Option<&Checkpoint> {
        let best = self.sightings.iter().filter_map(Sighting::rank).max()?;
        self.sightings
            .iter()
            .find(|sighting| sighting.rank() == Some(best))?
            .found
            .replica
            .as_ref()
    }

    /// The members, by `winner`'s roster, that can vouch for their newest state.
    pub fn witnesses(&self, winner: &Checkpoint) -> Members {
        let seen = |disk: DiskId| {
            self.sightings.iter().any(|sighting| {
                sighting.disk == disk && sighting.rank().is_some() && sighting.found.doubt.is_none()
            })
        };
        winner
            .head
            .roster
            .active()
            .filter(|member| seen(member.disk))
            .map(|member| member.id)
            .collect()
    }

    /// A checkpoint that was cut short may be on one disk alone, and a mount without
    /// that disk reuses its places on the others. If that one copy is damaged too, the
    /// disk is passed over as if it were lost, provided that the rest are a quorum.
    fn pass_over_hollow_states(&mut self) {
        while let Some(best) = self.winner() {
            let (pool, hash, image) = (best.head.pool, best.hash, best.image.clone());
            let mark = |survey: &mut Survey, hollow: bool| {
                let holds = |sighting: &&mut Sighting| {
                    sighting
                        .found
                        .replica
                        .as_ref()
                        .is_some_and(|replica| replica.hash == hash)
                };
                survey
                    .sightings
                    .iter_mut()
                    .filter(holds)
                    .for_each(|sighting| sighting.hollow = hollow);
            };
            mark(self, true);
            let next = self
                .winner()
                .filter(|next| self.witnesses(next).len() >= next.head.roster.read_quorum());
            let mut pages = next.map_or(Vec::new(), |next| image.missing_from(&next.image));
            for sighting in &self.sightings {
                if !pages.is_empty() {
                    pages = sighting.lacking(pool, pages);
                }
            }
            if pages.is_empty() {
                return mark(self, false);
            }
        }
    }

    /// Refuses what cannot be opened safely. Drops copies and former members.
    pub fn judge(&mut self, options: &Options) -> Result<()> {
        if let Some((sighting, (version, features))) = self
            .sightings
            .iter()
            .find_map(|sighting| Some((sighting, sighting.found.newer?)))
        {
            refuse!(
                "{} has format {version} with features {features:#x}, and this release reads format {}; use a newer regenfs",
                text::path(sighting.drive.path()),
                wire::FORMAT_VERSION
            );
        }
        let unlocked = |it: &&Sighting| self.locks.iter().all(|(disk, _)| *disk != it.disk);
        if let Some(busy) = self
            .sightings
            .iter()
            .find(unlocked)
            .filter(|_| !options.read_only)
        {
            refuse!(
                "the pool is already mounted: another daemon is writing to {}, or was stopped while it did; end that daemon first",
                text::path(busy.drive.path())
            );
        }
        let mut aside: String = self.notes.iter().map(|note| format!(" ({note})")).collect();
        for Sighting { drive, found, .. } in &mut self.sightings {
            // Showing an earlier state harms nothing. Writing on from it would.
            found.doubt.take_if(|_| options.read_only);
            aside.extend(found.doubt.as_ref().map(|error| {
                format!(
                    " ({} may hide the latest changes, and counts only with `-o ro`: {error})",
                    text::path(drive.path())
                )
            }));
        }
        self.pass_over_hollow_states();
        let Some(winner) = self.winner() else {
            refuse!(
                "no readable metadata was found{aside}; name more of the pool's disks, as a user who may read them"
            );
        };
        let (roster, history) = (winner.head.roster.clone(), &winner.head.history);
        let apart = |sighting: &&Sighting| {
            sighting
                .found
                .replica
                .as_ref()
                .is_some_and(|replica| !history.covers(&replica.head.history))
        };
        let (theirs, ours): (Vec<_>, Vec<_>) = self.sightings.iter().partition(apart);
        if !theirs.is_empty() {
            refuse!(
                "the pool has forked: {} were written apart from {}. Nothing was changed. Mount each side alone to \
                 compare them, and keep one by replacing the other side's disks",
                names(theirs.iter().map(|sighting| &sighting.drive)),
                names(ours.iter().map(|sighting| &sighting.drive))
            );
        }
        let witnesses = self.witnesses(winner);
        if witnesses.len() < roster.read_quorum() && !options.salvage {
            let absent = roster
                .active()
                .filter(|member| !witnesses.contains(member.id));
            refuse!(
                "too few disks: the pool needs {} of its {}, and lacks {} (last at {}){aside}. Mount those disks, or \
                 save what is left with `regenfs extract`",
                roster.read_quorum(),
                roster.voters().len(),
                roster.slots_not_in(witnesses),
                text::list(absent.map(|member| text::name(&member.path)))
            );
        }

        let mut kept: Vec<Sighting> = Vec::new();
        for sighting in std::mem::take(&mut self.sightings) {
            let path = text::path(sighting.drive.path());
            if let Some(first) = kept.iter().find(|first| first.disk == sighting.disk) {
                self.notes.push(format!(
                    "{path} is the same disk as {}, or a copy of it, and is left alone",
                    text::path(first.drive.path())
                ));
            } else if roster
                .members
                .iter()
                .all(|member| member.disk != sighting.disk)
            {
                self.notes.push(format!(
                    "{path} is no longer part of the pool, and is left alone"
                ));
            } else {
                kept.push(sighting);
            }
        }
        self.sightings = kept;
        if self.winner().is_none() {
            refuse!("only a disk that has left the pool was found; name the pool's present disks");
        }
        Ok(())
    }
}
