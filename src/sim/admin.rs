//! What the operator does in a simulation, and what must hold afterwards.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::observe::Observation;
use super::ops::Pick;
use super::run::Run;
use super::schedule::Shape;
use super::{Verdict, must, require};
use crate::catalog::{spoil, stripes};
use crate::data::Urgency;
use crate::disk::BackingDir;
use crate::error::{Error, Result};
use crate::format::rows::Placement;
use crate::format::{block, files};
use crate::ids::{MemberId, Members, StripeId};
use crate::pool::{Flush, Pool, membership, standby};
use crate::replica::Access;
use crate::runtime::Runtime;
use crate::snapshots::commands;
use crate::testing::{self, Instance};

/// Jobs that take more steps than this are taken never to end.
const STEP_LIMIT: usize = 2000;
pub const MINUTE: Duration = Duration::from_secs(60);

impl Run {
    pub fn member(&self, pick: Pick) -> MemberId {
        let members = self.members();
        let picked = members.get(usize::from(pick) % members.len().max(1));
        picked.map_or(0, |(member, _)| *member)
    }

    /// Notes the outcome of a change to the pool, which may be refused.
    pub fn administer(&mut self, result: Result<()>) -> Verdict {
        log::debug!("{result:?}");
        match result {
            Err(Error::Refused(_)) => Ok(()),
            result => {
                self.changed = true;
                self.acknowledge(result)
            }
        }
    }

    pub fn enlist(&mut self, change: impl FnOnce(&Pool, Arc<BackingDir>) -> Result<()>) -> Verdict {
        let bay = self.machine.lock().install(self.rig.disk_kib << 10);
        self.bays.push(bay);
        self.administer(change(&self.daemon().pool, self.daemon().backing(bay)))
    }

    pub fn replace(&mut self, member: MemberId) -> Verdict {
        // Forcing is a promise that the disks which are away stay away, or at least are few.
        let force = !self.reckless && !self.is_writable();
        self.enlist(|pool, backing| membership::replace(pool, member, backing, force))
    }

    pub fn reshape(&mut self, shape: Shape) -> Verdict {
        if self.tainted.len() > shape.2 && !self.reckless {
            return Ok(());
        }
        self.parity = self.parity.min(shape.2);
        self.administer(
            crate::pool::shape::reshape(&self.daemon().pool, Some(&shape.request()), None, true)
                .map(drop),
        )
    }

    pub fn neglect(&mut self, minutes: u8) -> Verdict {
        (self.neglected, self.changed) = (true, true);
        let Instance { pool, jobs, .. } = self.daemon();
        // The timer that does this only logs what it finds.
        let _ = pool.monitor().look(false);
        self.daemon().clock().block_for(MINUTE * minutes.into());
        let _ = pool.monitor().look(false);
        self.excuse(jobs.step(Urgency::Idle).map(drop))
    }

    /// The disks that healing has retired are back, and must be members again.
    fn await_returns(&self) -> Verdict {
        let pool = &self.daemon().pool;
        // A try that has failed is not repeated at once, and one that has lost its state is drained first.
        for _ in 0..2 {
            self.daemon().clock().block_for(70 * MINUTE);
            must("a look", pool.monitor().look(true))?;
            self.finish_jobs()?;
        }
        let standbys = must("status", pool.read(|view| standby::all(pool, view)))?;
        let left_out = standbys
            .iter()
            .find(|it| it.slot().is_some())
            .map(|it| (&it.path, &it.failure));
        require!(
            left_out.is_none() || self.may_be_full(),
            "{left_out:?} is not taken back"
        );
        Ok(())
    }

    pub fn probe(&mut self) -> Verdict {
        let pool = self.daemon().pool.clone();
        let committed = pool.commit(Flush::Changes);
        pool.disks().inspect();
        let health = pool.read(|view| pool.redundancy(view));
        let sure = committed.is_ok() && self.is_writable() && !self.damaged && !self.is_dead();
        self.acknowledge(committed)?;
        let (Ok(tolerates @ 0..), true) = (health.map(|health| health.tolerates), sure) else {
            return Ok(());
        };

        let mut copy = self.machine.lock().clone();
        let at_hand = pool.disks().all().into_iter().filter(|it| it.is_readable());
        let mut kept: Vec<_> = at_hand
            .filter_map(|disk| testing::bay_at(disk.backing()?.path()))
            .collect();
        self.rng.shuffle(&mut kept);
        kept.truncate(kept.len() - tolerates as usize);
        for (number, bay) in copy.bays.iter_mut().enumerate() {
            bay.restore();
            bay.unplugged = !kept.contains(&number);
        }
        copy.doom = None;
        copy.restart(true);
        let access = Access {
            read_only: true,
            ..Access::default()
        };
        let what = format!("`tolerates` is {tolerates}, but reading from {kept:?}");
        let daemon = Instance::start(&Arc::new(Mutex::new(copy)), self.id, access, Some(0));
        let seen = daemon.and_then(|daemon| Observation::take(&daemon.fs, &BTreeSet::new()));
        let seen = must(&what, seen)?;
        require!(seen.unreadable.is_empty(), "{what} gave EIO");
        seen.compare(&self.model.unmounted())
    }

    pub fn finish_jobs(&self) -> Verdict {
        for _ in 0..STEP_LIMIT {
            if !must("a job", self.daemon().jobs.step(Urgency::Idle))? {
                return Ok(());
            }
        }
        Err("the jobs never end".to_owned())
    }

    /// Replaces the disks that are away, and rebuilds them before they return.
    pub fn renew(&mut self) -> Verdict {
        self.machine.lock().doom = None;
        for (member, bay) in self.members() {
            if !self.reckless && bay.is_some_and(|bay| self.machine.lock().bays[bay].unplugged) {
                self.replace(member)?;
            }
        }
        for _ in 0..STEP_LIMIT {
            match self.daemon().jobs.step(Urgency::Idle) {
                Ok(true) => {}
                result => return self.excuse(result.map(drop)).and_then(|()| self.heal()),
            }
        }
        Err("the rebuild never ends".to_owned())
    }

    pub fn heal(&mut self) -> Verdict {
        self.machine.lock().doom = None;
        self.restore_all();
        let Instance { pool, jobs, .. } = self.daemon();
        let (pool, jobs) = (pool.clone(), jobs.clone());
        // The first commit may only find out that a disk had been away.
        let _ = pool.sync();
        must("taking the disks back", pool.sync())?;
        if self.neglected {
            self.await_returns()?;
        }
        self.finish_jobs()?;
        if self.damaged {
            must("starting a scrub", jobs.start_scrub())?;
            self.finish_jobs()?;
            // A disk may have dropped out over what the scrub found.
            must("a sync", pool.sync())?;
            self.finish_jobs()?;
        }
        self.resume_receiving()?;
        self.finish_jobs()?;
        self.check_keys()?;
        self.check_compression()?;
        self.check_layouts()?;
        must("a sync", pool.sync())?;
        self.acknowledge(Ok(()))?;
        self.check()?;
        let problems = must("the audit", self.daemon().audit())?;
        require!(problems.count == 0, "the audit finds {problems:?}");
        self.find_leaks()?;
        self.check_fast()?;

        let standing =
            pool.read(|view| Ok((pool.redundancy(view)?, view.geometry().current_code().r())));
        let (health, r) = must("status", standing)?;
        let left = (health.owed_bytes.len(), health.leaving_bytes);
        if (health.tolerates, left, health.outdated_bytes) == (r as i64, (0, 0), 0) {
            self.bays = self.members().iter().filter_map(|(_, bay)| *bay).collect();
            (self.parity, self.damaged, self.cramped) = (r, false, false);
            (self.changed, self.neglected) = (false, false);
            self.tainted.clear();
        } else {
            let small = self.rig.disk_kib < 4 << 10;
            require!(small, "the jobs are done, and r is {r}, but {health:?}");
        }
        Ok(())
    }

    pub fn sealed_stripes(&self) -> Verdict<Vec<(StripeId, Placement)>> {
        let found =
            (self.daemon().pool).read(|view| stripes::sealed_from(view, StripeId::MIN, usize::MAX));
        Ok(must("listing the stripes", found)?.0)
    }

    /// Checks that each member has the block files that the tables name, and no others.
    fn find_leaks(&self) -> Verdict {
        let sealed = self.sealed_stripes()?;
        for (member, bay) in self.members() {
            let files = |on: fn(&Placement) -> Members| -> BTreeSet<_> {
                let held = sealed.iter().filter(|(_, it)| on(it).contains(member));
                held.map(|(id, _)| block::file(*id)).collect()
            };
            // A damaged block stays until there is room for its replacement.
            let (expected, owed) = (files(|it| it.member_set() - it.owed), files(|it| it.owed));
            let machine = self.machine.lock();
            let found: BTreeSet<_> = (machine.bays[bay.ok_or("a member is lost")?].volume.files())
                .filter_map(|name| Some(name.split_once('/')?.1.to_owned()))
                .filter(|name| name.starts_with(files::BLOCKS) && !owed.contains(name))
                .collect();
            require!(
                found == expected,
                "disk {bay:?} leaks {:?} and lacks {:?}",
                found.difference(&expected).collect::<Vec<_>>(),
                expected.difference(&found).collect::<Vec<_>>()
            );
        }
        Ok(())
    }

    pub fn empty(&mut self) -> Verdict {
        self.heal()?;
        let fs = self.daemon().fs.clone();
        self.close_files();
        if self.may_be_full() || self.rng.bool() {
            self.delete_snapshots()?;
        }
        while !self.model.names.is_empty() {
            for (place, ino) in self.model.names.clone() {
                let is_directory = self.model.is_directory(ino);
                if self.model.remove(&place, is_directory).is_ok() {
                    must("deleting", fs.remove(place.0, &place.1, is_directory))?;
                }
            }
        }
        must("giving a stream up", commands::abort_receive(&fs))?;
        self.delete_snapshots()?;
        self.heal()?;
        let left = fs.pool().read(spoil::rows_of_the_past);
        require!(
            left == Ok(0),
            "an empty pool has {left:?} rows of snapshots and clones"
        );
        let totals = fs.pool().read(|view| {
            let totals = stripes::totals(view)?;
            let stripes = stripes::first_from(view, StripeId::MIN)?.iter().len();
            Ok((totals.inodes, totals.live_bytes, totals.dead_bytes, stripes))
        });
        require!(totals == Ok((1, 0, 0, 0)), "an empty pool has {totals:?}");
        Ok(())
    }
}
