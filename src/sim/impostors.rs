//! What passes for the real thing: a second daemon, an older copy of a disk, and a block
//! that is wrong under a right checksum.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::ops::{Op, Pick};
use super::run::Run;
use super::schedule::Step;
use super::{Verdict, must, require};
use crate::buf::PAGE;
use crate::catalog::{progress, stripes};
use crate::error::Result;
use crate::format::rows::{ROOT, ScrubReport};
use crate::format::{block, files};
use crate::fs::{AttrChanges, Caller, Fs};
use crate::pool::Flush;
use crate::replica::Access;
use crate::testing::Instance;

/// A multiple of the CRC's polynomial: wherever it is added, the CRC stays the same.
pub const INVISIBLE: [u8; 5] = [0xf1, 0x76, 0xec, 0x05, 0x01];

fn chown_root(fs: &Fs, uid: u32) -> Result<()> {
    let changes = AttrChanges {
        uid: Some(uid),
        ..AttrChanges::default()
    };
    fs.setattr(Caller::default(), ROOT, changes)?;
    fs.fsync()
}

impl Run {
    /// Mounts the pool a second time, as from another host. After so many of that mount's
    /// `calls`, the first daemon commits a few changes.
    pub fn rival(&mut self, calls: u32, commits: u32) -> Verdict {
        if !self.tainted.is_empty() || self.cramped || !self.is_writable() {
            return Ok(());
        }
        self.machine.lock().doom = None;
        self.step(Step::Commit(Flush::Changes))?;
        let (first, outcomes) = (self.daemon().fs.clone(), Arc::new(Mutex::new(Vec::new())));
        let (fs, noted) = (first.clone(), outcomes.clone());
        let interlude = move || {
            let outcomes = (0..commits).map(|it| (100_000 + it, chown_root(&fs, 100_000 + it)));
            noted.lock().extend(outcomes);
        };
        self.machine.lock().interlude = Some((calls, Arc::new(interlude)));
        let access = Access {
            takeover: true,
            ..Access::default()
        };
        let second = Instance::start(&self.machine, self.id, access, Some(self.rng.u64(..)));
        self.machine.lock().interlude = None;
        for (uid, outcome) in outcomes.lock().drain(..) {
            self.model.file(ROOT).uid = uid;
            self.possible.push(self.model.unmounted());
            if outcome.is_ok() {
                self.acknowledge(outcome)?;
            }
        }
        let second = must("taking the pool over", second)?;
        require!(chown_root(&first, 7).is_err(), "both daemons commit");
        // Nor may anything else that the first tries do harm.
        let _ = (first.pool().sync(), first.close());
        self.adopt(second)?;
        require!(self.is_writable(), "the second daemon is read-only");
        Ok(())
    }

    /// Keeps a copy of a sound disk.
    pub fn copy_disk(&mut self, pick: Pick) {
        let bay = self.bays[usize::from(pick) % self.bays.len()];
        if self.tainted.is_empty() && !self.cramped && self.is_writable() {
            self.copy = Some((bay, self.machine.lock().bays[bay].volume.clone()));
        }
    }

    /// Puts the copy in its disk's place, if the pool is meant to survive that.
    pub fn swap_disk(&mut self, as_new_mount: bool) {
        let spare = |bay| self.tainted.len() < self.parity || self.tainted.contains(&bay);
        let copy = self
            .copy
            .clone()
            .filter(|(bay, _)| self.bays.contains(bay) && spare(*bay));
        if let Some((number, volume)) = copy.filter(|_| !self.reckless) {
            log::debug!("disk {number} is swapped for its copy");
            let bay = &mut self.machine.lock().bays[number];
            (bay.volume, bay.mounts) = (volume, bay.mounts + u64::from(as_new_mount));
            self.tainted.insert(number);
        }
    }

    /// The same under an idle pool, whose `tolerates` must then be true.
    pub fn swap_while_mounted(&mut self, as_new_mount: bool) -> Verdict {
        self.step(Step::SyncPool)?;
        self.swap_disk(as_new_mount);
        if let Some((bay, _)) = self.copy {
            // Nobody can know a disk for a copy before it has answered.
            self.machine.lock().bays[bay].hung_until = None;
            // A disk that is leaving takes no commits, so what it lacks is unseen damage.
            self.damaged |= self.tainted.contains(&bay)
                && self.members().iter().all(|member| member.1 != Some(bay));
        }
        if !as_new_mount {
            // Nothing shows it until the disk is used.
            let value = self.rng.u16(..);
            self.step(Step::Do(Op::SetAttr(0, value)))?;
        }
        self.step(Step::Probe)
    }

    fn block_files(&self) -> BTreeMap<(usize, String), Vec<u8>> {
        let (machine, mut found) = (self.machine.lock(), BTreeMap::new());
        for (number, bay) in machine.bays.iter().enumerate() {
            for name in bay
                .volume
                .files()
                .filter(|name| name.contains(files::BLOCKS))
            {
                found.insert((number, name.to_owned()), bay.volume.contents(name));
            }
        }
        found
    }

    fn scrub(&mut self) -> Verdict<ScrubReport> {
        must("starting a scrub", self.daemon().jobs.start_scrub())?;
        self.finish_jobs()?;
        let jobs = (self.daemon().pool).read(progress::get);
        Ok(must("status", jobs)?.last_scrub.unwrap_or_default())
    }

    /// Changes a block but not its checksum. A scrub must mend that block, or touch none.
    pub fn forge(&mut self) -> Verdict {
        self.heal()?;
        let (sealed, geometry) = (
            self.sealed_stripes()?,
            self.daemon().pool.catalog().geometry(),
        );
        let stripe = self
            .rng
            .choice(sealed)
            .map(|(id, it)| geometry.stripe(id, &it));
        let stripe = must("listing the stripes", stripe.transpose())?;
        let Some(stripe) = stripe.filter(|_| !self.may_be_full()) else {
            return Ok(());
        };
        let member = stripe.members[self.rng.usize(..stripe.members.len())];
        let bay = self
            .members()
            .into_iter()
            .find(|it| it.0 == member)
            .and_then(|it| it.1);
        let (sound, file) = (self.block_files(), block::file(stripe.id));
        let victim = sound
            .keys()
            .find(|(at, name)| Some(*at) == bay && name.ends_with(&file));
        let (bay, name) = victim.ok_or("a block is missing")?;
        let offset =
            self.rng.usize(..stripe.block_len() / PAGE) * PAGE + self.rng.usize(..PAGE - 5);
        // Format 1 has no hashes.
        let has_hashes = self.rng.bool();
        if !has_hashes {
            let forget =
                |txn: &mut _| stripes::edit_placement(txn, stripe.id, |it| it.hashes.clear());
            must("a change", self.daemon().pool.change(forget))?;
        }
        let toggle = |run: &Run| {
            run.machine.lock().bays[*bay]
                .volume
                .xor(name, offset, &INVISIBLE)
        };

        toggle(self);
        let (forged, report) = (self.block_files(), self.scrub()?);
        let outcome = (report.repaired, report.unrepaired);
        if has_hashes || stripe.code.r() >= 2 {
            require!(
                outcome == (1, 0) && self.block_files() == sound,
                "{name} gave {report:?}"
            );
        } else {
            require!(
                outcome == (0, 1) && self.block_files() == forged,
                "{name} gave {report:?}"
            );
            toggle(self);
            require!(self.scrub()?.unrepaired == 0, "{name} stays disputed");
        }
        self.check()
    }
}
