//! Opening a pool, which is also its recovery, and closing it.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use serde_bytes::ByteBuf;

use super::admit::Claim;
use super::commit::Log;
use super::prefetch::Prefetcher;
use super::survey::Survey;
use super::{Flush, Options, Pool, State};
use crate::disk::{Disk, DiskSet, Drive};
use crate::error::{Error, Result, refuse};
use crate::ids::{Members, PoolId};
use crate::meta::head::{Head, Owner, Testimony};
use crate::meta::tables::DiskFaults;
use crate::meta::{Changes, Image, Mirror, Store};
use crate::stripe::{Fetcher, ReadCache};
use crate::text;

impl Pool {
    /// Opens pool `id` from whichever of `drives` hold it. With too few disks
    /// for a commit it is read-only, and nothing is written.
    pub fn open(drives: Vec<Arc<Drive>>, id: PoolId, mut options: Options) -> Result<Arc<Pool>> {
        options.read_only |= options.salvage;
        let mut survey = Survey::take(&drives, id);
        survey.judge(&options)?;
        let winner = survey
            .winner()
            .expect("a survey without a winner is refused");
        let replicas = || {
            survey
                .sightings
                .iter()
                .filter_map(|sighting| Some((sighting.disk, sighting.found.replica.as_ref()?)))
        };

        let remote = survey
            .sightings
            .iter()
            .any(|sighting| sighting.space.is_some_and(|space| space.remote));
        if let Some(owner) = &winner.head.owner
            && owner.host_id != options.host.host_id
            && (owner.remote || remote)
            && !(options.takeover || options.read_only)
        {
            refuse!(
                "the pool is mounted on host {}; unmount it there, or if that host is down, mount with `-o takeover`",
                text::name(owner.host_name.as_bytes())
            );
        }
        let seen = replicas().map(|(_, replica)| &replica.head.history);
        let head = Head {
            history: winner
                .head
                .history
                .next(seen, options.random("epoch") as u64),
            owner: Some(Owner {
                remote,
                ..options.host.clone()
            }),
            unswept: Members::ALL,
            ..winner.head.clone()
        };

        let disks = Arc::new(DiskSet::default());
        let (mut same_pages, mut holders) = (Members::NONE, Members::NONE);
        for member in &head.roster.members {
            let disk = Disk::new(id, member.id, member.disk);
            if let Some(sighting) = survey
                .sightings
                .iter()
                .find(|sighting| sighting.disk == member.disk)
            {
                disk.attach(sighting.drive.clone());
            }
            if let Some((_, replica)) = replicas().find(|(disk, _)| *disk == member.disk) {
                if replica.hash == winner.hash {
                    same_pages.insert(member.id);
                }
                // The very last commit may have been cut short.
                if replica.head.history.sequence + 1 >= winner.head.history.sequence {
                    holders.insert(member.id);
                }
            }
            disks.insert(disk);
        }
        let mirror = Arc::new(Mirror::new(disks.clone()));
        mirror.set_holders(head.roster.in_order(same_pages));
        // Until this mount has a checkpoint, any of these may win the next one.
        replicas().for_each(|(_, replica)| mirror.protect(&replica.image));

        let voters = head.roster.voters();
        let unswept = winner.head.unswept | (voters - same_pages);
        let contents = (winner.image.clone(), winner.journal.changes.clone());
        let pool = Pool::assemble(options, drives, disks, mirror, head, contents)?;
        pool.load(holders, unswept)?;
        survey.notes.into_iter().for_each(|note| pool.note(note));

        let mut found = Vec::new();
        for sighting in survey.sightings {
            let member = pool
                .disks
                .all()
                .into_iter()
                .find(|disk| disk.id == sighting.disk && voters.contains(disk.member));
            found.extend(member.map(|disk| (disk, sighting.found)));
        }
        pool.inspect(false);
        if !pool.options.read_only {
            match pool.activate(found) {
                Err(error) if pool.log.lock().shortfall(pool.disks.writable()).is_some() => {
                    log::warn!("{error}");
                }
                result => result?,
            }
        }
        Ok(Arc::new(pool))
    }

    pub(super) fn assemble(
        options: Options,
        drives: Vec<Arc<Drive>>,
        disks: Arc<DiskSet>,
        mirror: Arc<Mirror>,
        head: Head,
        (image, journaled): (Arc<Image>, Changes),
    ) -> Result<Pool> {
        let reason = if options.read_only {
            super::READ_ONLY_BY_CHOICE
        } else {
            "it is being opened"
        };
        let state = State {
            pool: head.pool,
            epoch: head.history.epoch,
            store: Store::open(mirror.clone(), image, journaled)?,
            atlas: Default::default(),
            settings: Default::default(),
            roster: head.roster.clone(),
            read_only: Some(reason.to_owned()),
            holders: Members::NONE,
            unswept: Members::NONE,
            sweeping: Members::NONE,
            durable_version: 0,
            credit: 0,
            cleaned_in_vain: None,
            disks: disks.clone(),
            codes: Default::default(),
            intake: Default::default(),
            underway: Default::default(),
            garbage: Default::default(),
        };
        let cache = Arc::new(ReadCache::new(Fetcher::new(disks.clone())));
        Ok(Pool {
            id: head.pool,
            claim: Claim::new(head.history.epoch),
            prefetcher: Prefetcher::new(cache.clone(), options.scheduling),
            log: Mutex::new(Log {
                head,
                former: None,
                opened: false,
                must_checkpoint: true,
                tip: 0,
                journal_used: 0,
                older: Default::default(),
                displaced: Default::default(),
            }),
            state: Mutex::new(state),
            drives: Mutex::new(drives),
            progress: Condvar::new(),
            line: Default::default(),
            to_seal: Default::default(),
            turnstile: Default::default(),
            upkeep: Default::default(),
            lookout: Default::default(),
            clock: Default::default(),
            stopping: Default::default(),
            notes: Default::default(),
            disks,
            cache,
            mirror,
            options,
        })
    }

    fn load(&self, holders: Members, unswept: Members) -> Result<()> {
        let mut state = self.lock()?;
        (state.holders, state.unswept) = (holders, unswept);
        state.load_shapes()?;
        state.recover_tails()?;
        for disk in self.disks.all() {
            let saved = state.store.get_or_default::<DiskFaults>(&disk.member)?;
            disk.count(|faults| *faults = saved);
        }
        Ok(())
    }

    /// Claims the disks that were found, and opens this mount's epoch on them.
    pub(super) fn activate(&self, found: Vec<(Arc<Disk>, Testimony)>) -> Result<()> {
        let mut log = self.log.lock();
        self.require_quorum(&log, found.iter().map(|(disk, _)| disk.member).collect())?;
        let is_new = self.state.lock().store.base().image.pages.is_empty();
        let damaged = found
            .iter()
            .filter(|(_, found)| !is_new && (found.label.is_none() || found.replica.is_none()));
        let damaged: Vec<_> = damaged.map(|(disk, _)| disk.clone()).collect();
        self.admit(&mut log, self.prepare(found));
        for disk in damaged {
            log::warn!("disk {} had a damaged label or state", disk.name());
            let repaired = u64::from(disk.is_writable());
            disk.count(|faults| {
                (faults.checksum, faults.repaired) =
                    (faults.checksum + 1, faults.repaired + repaired)
            });
        }
        self.record_paths(&mut log);
        self.resume(&mut log)
    }

    /// Notes where each member is now, for the next checkpoint.
    pub(super) fn record_paths(&self, log: &mut Log) {
        for member in &mut log.head.roster.members {
            if let Some(drive) = self.disks.get(member.id).and_then(|disk| disk.drive()) {
                member.path = ByteBuf::from(drive.path().as_os_str().as_bytes());
            }
        }
        self.state.lock().roster = log.head.roster.clone();
    }

    /// Makes everything durable, and leaves the disks to whoever mounts next.
    /// Background threads must have stopped.
    pub fn close(&self) -> Result<()> {
        let result = self.sign_off();
        self.prefetcher.rest();
        self.state.lock().read_only = Some("it is closed".to_owned());
        self.release(Duration::ZERO, true);
        self.disks.all().iter().for_each(|disk| disk.drop_out());
        result
    }

    fn sign_off(&self) -> Result<()> {
        if self.lock()?.read_only.is_some() {
            // Disks that have just come back may let the last changes be saved.
            if !self.lock()?.is_dirty() || self.look_around(true).is_err() {
                return self.commit(Flush::Changes);
            }
        }
        self.lock()?.save_faults()?;
        self.commit(Flush::Seal)?;
        self.collect_all(&self.turn())?;
        let mut log = self.log.lock();
        let state = self.lock()?;
        log.head.owner = None;
        log.head.unswept = state.unswept
            | state.garbage.members()
            | (state.roster.voters() - self.disks.writable());
        drop(state);
        match self.commit_with(&mut log, Flush::Checkpoint) {
            // All data is durable. The next mount merely recovers as after a crash.
            Err(Error::Unavailable(reason)) if !self.lock()?.is_dirty() => {
                log::warn!("{reason}");
                Ok(())
            }
            result => result,
        }
    }
}
