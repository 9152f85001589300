//! Finding out what some directories hold.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::copies;
use super::election::{self, Ballot};
use super::report::{Checkpoint, DiskReport};
use super::tree::{self, Lookup, Source};
use crate::crypto::Key;
use crate::disk::{self, BackingDir, Batch, Claim, Dir, DirLock};
use crate::error::{Result, refuse};
use crate::format::label;
use crate::format::page::PageRef;
use crate::format::roster::Member;
use crate::format::superblock::{Index, Owner, Superblock};
use crate::ids::{DiskId, Epoch, PoolId};
use crate::reasons::Notice;

/// How long to wait for further directories once enough have answered. One
/// that answers later joins the open pool.
const GRACE: Duration = Duration::from_secs(3);

/// How a pool is to be opened.
#[derive(Clone, Debug, Default)]
pub struct Access {
    /// Write to no disk.
    pub read_only: bool,
    /// Open with however few disks there are. It needs `read_only`.
    pub salvage: bool,
    /// Open although another host seems to have the pool mounted.
    pub takeover: bool,
    /// Go on from the newest state although most disks have gone back to an older one.
    pub force_newer: bool,
    pub host: Owner,
    /// That of an encrypted pool.
    pub key: Option<Key>,
}

pub struct Discovery {
    pool: PoolId,
    key: Option<Key>,
    backings: Vec<Arc<BackingDir>>,
    ballots: Vec<Ballot>,
    /// Directories that are left alone, and why.
    notices: Vec<Notice>,
    /// They keep other daemons from writing to the disks that were read.
    locks: Vec<(DiskId, DirLock)>,
}

fn paths<'a>(backings: impl IntoIterator<Item = &'a Arc<BackingDir>>) -> Vec<PathBuf> {
    backings
        .into_iter()
        .map(|it| it.path().to_owned())
        .collect()
}

/// The pool that most of the directories belong to.
pub fn identify(backings: &[Arc<BackingDir>]) -> Result<PoolId> {
    let mut batch = Batch::default();
    for backing in backings {
        batch.submit(backing, Some(backing.clone()), "".into(), |top| {
            top.members()
        });
    }
    let mut pools = BTreeMap::<PoolId, BTreeMap<DiskId, &Arc<BackingDir>>>::new();
    let (mut denied, mut limit) = (None, None);
    while let Some((backing, found)) = batch.next_before(limit) {
        match found {
            Ok(found) => {
                for (pool, disk) in found {
                    pools.entry(pool).or_default().insert(disk, backing);
                }
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => denied = Some((backing.path().to_owned(), error.to_string())),
        }
        let unheard = batch.unfinished().count();
        if pools.values().any(|disks| disks.len() > unheard) {
            limit.get_or_insert(backing.runtime().now() + GRACE);
        }
    }
    let mut pools: Vec<_> = pools.into_iter().collect();
    pools.sort_by_key(|(_, disks)| Reverse(disks.len()));
    match (&pools[..], denied) {
        ([], Some((dir, error))) => refuse!(CannotRead { dir, error }),
        ([], None) => refuse!(NoPool(paths(backings))),
        ([(_, first), (_, second), ..], _) if first.len() == second.len() => {
            refuse!(TwoPools(
                paths(first.values().copied()),
                paths(second.values().copied())
            ))
        }
        ([(pool, _), ..], _) => Ok(*pool),
    }
}

/// Whether `backings` hold every active member of their pool. Writes nothing.
pub fn is_complete(backings: &[Arc<BackingDir>]) -> bool {
    identify(backings).is_ok_and(|pool| {
        let Discovery { ballots, .. } = Discovery::read(backings, pool, None, false);
        let is_found = |member: &Member| ballots.iter().any(|it| it.disk == member.disk);
        election::winner(&ballots).is_some_and(|it| it.superblock.roster.active().all(is_found))
    })
}

/// The newest superblock of each disk, the latest first. Without the `key`, those of an encrypted pool may be forged.
pub fn superblocks(
    backings: &[Arc<BackingDir>],
    pool: PoolId,
    key: Option<&Key>,
) -> Vec<Superblock> {
    let ballots = Discovery::read(backings, pool, key, false)
        .ballots
        .into_iter();
    let mut all = Vec::from_iter(ballots.filter_map(|it| Some(it.report.checkpoint?.superblock)));
    all.sort_by_key(|it| Reverse(it.history.rank()));
    all
}

/// What one backing directory holds.
struct Listing {
    ours: Vec<(DiskId, Option<DirLock>, DiskReport)>,
    has_others: bool,
    remote: bool,
}

/// Given the disks that this mount has `locked` so far, it locks each before it reads it.
fn list(
    top: &Dir<'_>,
    (pool, key): (PoolId, Option<&Key>),
    locked: Option<&Mutex<Vec<DiskId>>>,
) -> io::Result<Listing> {
    let (ours, others): (Vec<_>, Vec<_>) = top.members()?.into_iter().partition(|it| it.0 == pool);
    let read = |(_, disk)| {
        let root = label::root_name(pool, disk);
        let dir = top.within(&root);
        // Tells a disk that we may not read from a damaged one.
        dir.list("")?;
        let mut lock = None;
        if let Some(locked) = locked {
            lock = Claim::exclude_others(&dir, || locked.lock().contains(&disk))?;
            locked.lock().extend(lock.is_some().then_some(disk));
        }
        Ok((disk, lock, DiskReport::read(&dir, pool, key)?))
    };
    let ours: io::Result<_> = ours.into_iter().map(read).collect();
    top.release(false);
    Ok(Listing {
        ours: ours?,
        has_others: !others.is_empty(),
        remote: top.space().is_ok_and(|stats| stats.remote),
    })
}

impl Source for Discovery {
    fn key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    fn page(&self, page: PageRef) -> io::Result<Bytes> {
        let read = |ballot| self.on_disk(ballot, copies::reading(self, page)).ok();
        self.ballots
            .iter()
            .find_map(read)
            .ok_or(ErrorKind::NotFound.into())
    }
}

impl Discovery {
    /// Reads the disks, under their locks unless read-only, and holds the election.
    pub(super) fn new(backings: &[Arc<BackingDir>], pool: PoolId, access: &Access) -> Result<Self> {
        assert!(
            access.read_only || !access.salvage,
            "a salvage never writes"
        );
        let mut found = Discovery::read(backings, pool, access.key.as_ref(), !access.read_only);
        let lock = election::winner(&found.ballots).and_then(|it| it.superblock.lock.as_ref());
        if let (Some(lock), None) = (lock, &access.key) {
            refuse!(KeyNeeded(lock.name.clone()));
        }
        let is_busy = |it: &&Ballot| found.locks.iter().all(|(disk, _)| *disk != it.disk);
        if access.read_only {
            for Ballot { report, .. } in &mut found.ballots {
                // Showing an earlier state harms nothing. Writing on from it would.
                report.doubt = None;
                report.newer = report.newer.filter(|_| !report.allows_reading());
            }
        } else if let Some(busy) = found.ballots.iter().find(is_busy) {
            refuse!(Locked(busy.dir.clone()));
        }
        found.pass_over_hollow_states();
        found.ballots = election::elect(found.ballots, access.salvage, &mut found.notices)?;
        Ok(found)
    }

    fn read(
        backings: &[Arc<BackingDir>],
        pool: PoolId,
        key: Option<&Key>,
        lock: bool,
    ) -> Discovery {
        let (mut batch, locked) = (Batch::default(), lock.then(Arc::<Mutex<_>>::default));
        for (position, backing) in backings.iter().enumerate() {
            let (locked, key) = (locked.clone(), key.cloned());
            let job = move |top: &Dir<'_>| list(top, (pool, key.as_ref()), locked.as_deref());
            batch.submit(position, Some(backing.clone()), "".into(), job);
        }
        let (mut ballots, mut notices, mut locks) = (Vec::new(), Vec::new(), Vec::new());
        let mut limit = None;
        while let Some((position, listing)) = batch.next_before(limit) {
            let dir = backings[position].path().to_owned();
            match listing {
                Ok(it) if it.ours.is_empty() && it.has_others => {
                    notices.push(Notice::OtherPool(dir))
                }
                Ok(Listing { ours, remote, .. }) => {
                    for (disk, lock, report) in ours {
                        locks.extend(lock.map(|lock| (disk, lock)));
                        ballots.push(Ballot {
                            dir: dir.clone(),
                            position,
                            disk,
                            report,
                            remote,
                            hollow: false,
                        });
                    }
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => notices.push(Notice::Unreadable {
                    dir,
                    error: error.to_string(),
                }),
            }
            let roster = election::winner(&ballots).map(|it| &it.superblock.roster);
            if roster.is_some_and(|it| it.can_commit_on(election::witnesses(&ballots, it))) {
                limit.get_or_insert(backings[position].runtime().now() + GRACE);
            }
        }
        Discovery {
            pool,
            key: key.cloned(),
            backings: backings.to_vec(),
            ballots,
            notices,
            locks,
        }
    }

    /// A checkpoint that was cut short may be on one disk alone, and a mount without
    /// that disk reuses its places on the others. If that one copy is damaged too, the
    /// disk is passed over as if it were lost, provided that the rest are a quorum.
    fn pass_over_hollow_states(&mut self) {
        while let Some(best) = election::winner(&self.ballots) {
            let (hash, index) = (best.hash, best.index.clone());
            self.set_hollow(hash, true);
            let next = election::winner(&self.ballots).filter(|next| {
                let roster = &next.superblock.roster;
                election::witnesses(&self.ballots, roster).len() >= roster.read_quorum()
            });
            if next.is_none_or(|next| self.has_pages(&index, &next.index)) {
                return self.set_hollow(hash, false);
            }
        }
    }

    fn set_hollow(&mut self, hash: u64, hollow: bool) {
        for ballot in &mut self.ballots {
            if (ballot.report.checkpoint.as_ref()).is_some_and(|it| it.hash == hash) {
                ballot.hollow = hollow;
            }
        }
    }

    /// Whether the disks, between them, can supply the pages that `index` has and `other` lacks.
    fn has_pages(&self, index: &Index, other: &Index) -> bool {
        let lacking = |pages: Vec<PageRef>, ballot| {
            let lacking = copies::lacking(self, pages.clone());
            let found = (!pages.is_empty()).then(|| self.on_disk(ballot, |dir| Ok(lacking(dir))));
            found.and_then(Result::ok).unwrap_or(pages)
        };
        let supplied = tree::missing_pages(self, index, Lookup::new(self, other), |pages| {
            let lost = self.ballots.iter().fold(pages, lacking);
            lost.is_empty()
                .then_some(())
                .ok_or(ErrorKind::NotFound.into())
        });
        supplied.is_ok()
    }

    fn on_disk<T: Send + 'static>(
        &self,
        ballot: &Ballot,
        job: impl FnOnce(&Dir<'_>) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let root = label::root_name(self.pool, ballot.disk);
        disk::run(self.backing_of(ballot), root, |dir| {
            let result = job(dir);
            dir.release(false);
            result
        })
    }

    pub fn winner(&self) -> &Checkpoint {
        election::winner(&self.ballots).expect("an election without a winner is refused")
    }

    pub(super) fn ballots(&self) -> &[Ballot] {
        &self.ballots
    }

    pub(super) fn notices(&self) -> &[Notice] {
        &self.notices
    }

    pub(super) fn backing_of(&self, ballot: &Ballot) -> &Arc<BackingDir> {
        &self.backings[ballot.position]
    }

    pub(super) fn is_remote(&self) -> bool {
        self.ballots.iter().any(|ballot| ballot.remote)
    }

    /// The mount that has claimed the disks last, unless it has been unmounted.
    pub fn open_epoch(&self) -> Option<Epoch> {
        let Superblock { history, owner, .. } = &self.winner().superblock;
        let labels = self.ballots.iter().filter_map(|it| it.report.label);
        let last = labels.fold(history.epoch, |last, label| last.max(label.epoch));
        (owner.is_some() || last != history.epoch).then_some(last)
    }

    /// What each disk reported, and the locks that keep it true.
    pub fn into_reports(self) -> (BTreeMap<DiskId, DiskReport>, Vec<(DiskId, DirLock)>) {
        let reports = self.ballots.into_iter().map(|it| (it.disk, it.report));
        (reports.collect(), self.locks)
    }

    /// Gives up the locks, and returns whether a daemon then shows itself.
    pub(super) fn knock(mut self) -> bool {
        self.locks.clear();
        let mut batch = Batch::default();
        for ballot in &self.ballots {
            let root = label::root_name(self.pool, ballot.disk);
            batch.submit(
                (),
                Some(self.backing_of(ballot).clone()),
                root,
                Claim::knock,
            );
        }
        batch.any(|(_, answered)| answered.unwrap_or(false))
    }
}
