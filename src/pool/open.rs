//! Opening a pool, which is also its recovery, and closing it.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use serde_bytes::ByteBuf;

use super::commit::{Flush, Log};
use super::prefetch::Prefetcher;
use super::state::State;
use super::survey::{Sighting, Survey};
use super::{Options, Pool};
use crate::disk::{Disk, DiskSet, Drive};
use crate::error::{Error, Result, refuse};
use crate::format::journal::Rows;
use crate::format::page_table::PageTable;
use crate::format::superblock::{Owner, Superblock};
use crate::ids::{Members, PoolId};
use crate::meta::report::DiskReport;
use crate::meta::tables::DiskFaults;
use crate::meta::{Mirror, Store};
use crate::stripe::{Fetcher, ReadCache};
use crate::text;

/// How often an opening starts again because a rival has committed meanwhile.
const ATTEMPTS: usize = 4;

/// Locks and reads the disks, and refuses what cannot be opened.
fn survey(drives: &[Arc<Drive>], id: PoolId, options: &Options) -> Result<Survey> {
    let take = || {
        let mut survey = Survey::take(drives, id, !options.read_only);
        survey.judge(options).map(|()| survey)
    };
    let survey = take()?;
    if options.takeover || options.read_only {
        return Ok(survey);
    }
    survey.check_host(options)?;
    if survey.may_hide_a_daemon(options) {
        survey.knock(id).and_then(|()| take())
    } else {
        Ok(survey)
    }
}

impl Pool {
    /// Opens pool `id` from whichever of `drives` hold it. With too few disks
    /// for a commit it is read-only, and nothing is written.
    pub fn open(drives: Vec<Arc<Drive>>, id: PoolId, mut options: Options) -> Result<Arc<Pool>> {
        options.read_only |= options.salvage;
        for attempt in 1..=ATTEMPTS {
            let survey = survey(&drives, id, &options)?;
            let pool = Pool::recover(&survey, drives.clone(), options.clone())?;
            // So it also looks when a rival commits between the readings of two disks.
            let has_gone_back = pool.disks.claim.lost().is_some();
            if has_gone_back && survey.open_epoch().is_some() && attempt < ATTEMPTS {
                continue;
            }
            if pool.options.read_only || pool.claim_disks(survey)? {
                return Ok(Arc::new(pool));
            }
        }
        refuse!("another daemon goes on writing to the pool; unmount it there first")
    }

    /// The pool as the survey's winner has it. Nothing is written.
    fn recover(survey: &Survey, drives: Vec<Arc<Drive>>, options: Options) -> Result<Pool> {
        let winner = survey
            .winner()
            .expect("a survey without a winner is refused");
        let sightings = survey.sightings.iter();
        let replicas = sightings.filter_map(|sighting| sighting.found.replica.as_ref());
        let seen = replicas.clone().map(|replica| &replica.head.history);
        let head = Superblock {
            history: winner.head.history.next(seen, options.nonce()),
            owner: Some(Owner {
                remote: survey.is_remote(),
                ..options.host.clone()
            }),
            unswept: Members::ALL,
            ..winner.head.clone()
        };

        let disks = DiskSet::new(head.history.epoch);
        for member in &head.roster.members {
            let disk = Disk::new(head.pool, member.id, member.disk);
            if let Some(sighting) = survey.sighting_of(member.disk) {
                disk.attach(sighting.drive.clone());
            }
            disks.insert(disk);
        }
        let those = |test: &dyn Fn(&DiskReport) -> bool| {
            disks.those(|disk| {
                survey
                    .sighting_of(disk.id)
                    .is_some_and(|it| test(&it.found))
            })
        };
        let same_pages = those(&|found| {
            !found.unverified
                && found
                    .replica
                    .as_ref()
                    .is_some_and(|it| it.hash == winner.hash)
        });
        let lagging = those(&|found| found.lags(&winner.head.history));
        // The very last commit may have been cut short.
        let holders = those(&|found| {
            let sequence = found
                .replica
                .as_ref()
                .map(|it| it.head.history.sequence + 1);
            sequence >= Some(winner.head.history.sequence)
        });
        let mirror = Arc::new(Mirror::new(disks.clone()));
        mirror.set_holders(head.roster.in_order(same_pages));
        // Until this mount has a checkpoint, any of these may win the next one.
        replicas.for_each(|replica| mirror.protect(&replica.image));

        let unswept = winner.head.unswept | (head.roster.voters() - same_pages);
        let doubted = those(&|found| {
            let sequence = found.replica.as_ref().map(|it| it.head.history.sequence);
            found.unswept || sequence < Some(winner.head.history.sequence)
        }) & head.roster.voters();
        let contents = (winner.image.clone(), winner.journal.changes.clone());
        let pool = Pool::assemble(options, drives, disks, mirror, head, contents)?;
        pool.load(holders, unswept)?;
        pool.lock()?.doubt(doubted);
        survey.notes.iter().for_each(|note| pool.note(note.clone()));
        pool.guard_older_state(lagging);
        pool.inspect(false);
        Ok(pool)
    }

    /// Stops all writing if the `lagging` disks have been put back from older copies.
    /// Catching them up would delete what may be the only whole state.
    pub(super) fn guard_older_state(&self, lagging: Members) {
        let mut state = self.state.lock();
        if self.options.force_newer || !state.roster.has_gone_back(lagging) {
            return;
        }
        state.holders = state.holders - lagging;
        let older = (lagging & state.roster.voters()).iter();
        let older = text::list(older.map(|member| text::path(&state.path_of(member))));
        drop(state);
        self.disks.claim.give_up(super::GONE_BACK.to_owned());
        self.note(format!(
            "{older} hold an older state of the pool than the other disks, as after a restore from copies. \
             To use that state, mount those alone, and replace the others. To give it up, mount with `-o force_newer`"
        ));
    }

    /// Labels the disks and opens this mount's epoch, as far as they allow. Returns
    /// false if a daemon that no lock reaches has committed since the survey.
    fn claim_disks(&self, mut survey: Survey) -> Result<bool> {
        let (contested, voters) = (survey.open_epoch().is_some(), self.lock()?.roster.voters());
        let rank = |found: &DiskReport| Some(found.replica.as_ref()?.head.history.rank());
        let newest = survey
            .sightings
            .iter()
            .filter_map(|it| rank(&it.found))
            .max();
        let member = |sighting: Sighting| {
            let mut disks = self.disks.all().into_iter();
            let disk = disks.find(|it| it.id == sighting.disk && voters.contains(it.member))?;
            Some((disk, sighting.found))
        };
        let found: Vec<_> = survey.sightings.drain(..).filter_map(member).collect();
        let disks: Vec<_> = found.iter().map(|(disk, _)| disk.clone()).collect();
        let present = disks.iter().map(|disk| disk.member).collect();
        if let Err(error) = self.require_quorum(&self.log.lock(), present) {
            log::warn!("{error}");
            return Ok(true);
        }
        let damaged = found
            .iter()
            .filter(|(_, it)| it.label.is_none() || it.replica.is_none());
        let damaged: Vec<_> = damaged.map(|(disk, _)| disk.clone()).collect();
        let candidates = self.label(found);
        let is_newer = |(_, found): &(_, DiskReport)| rank(found) > newest;
        if contested && self.testimonies(disks).iter().any(is_newer) {
            return Ok(false);
        }
        drop(survey);

        let activated = self.activate(candidates);
        for disk in damaged {
            log::warn!("disk {} had a damaged label or state", disk.name());
            disk.count(|faults| faults.checksum += 1);
            let repaired = u64::from(disk.is_writable());
            disk.count(|faults| faults.repaired += repaired);
        }
        match activated {
            Err(error) if self.log.lock().shortfall(self.disks.writable()).is_some() => {
                log::warn!("{error}");
                Ok(true)
            }
            result => result.map(|()| true),
        }
    }

    pub(super) fn assemble(
        options: Options,
        drives: Vec<Arc<Drive>>,
        disks: Arc<DiskSet>,
        mirror: Arc<Mirror>,
        head: Superblock,
        (image, journaled): (Arc<PageTable>, Rows),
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
            doubted: Members::NONE,
            strays: Members::NONE,
            durable_version: 0,
            credit: Default::default(),
            budgets: Default::default(),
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
                unverified: Members::NONE,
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

    /// Opens this mount's epoch on disks that bear its label.
    pub(super) fn activate(&self, labelled: Vec<(Arc<Disk>, DiskReport)>) -> Result<()> {
        let mut log = self.log.lock();
        self.admit(&mut log, self.furnish(labelled));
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
            | state.strays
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
