//! Playing a schedule, and the oracle.
//!
//! The oracle keeps every state that the files have had since the last
//! acknowledged commit: recovery must find one of them. It also keeps its own
//! count of *tainted* disks, those that were away, failing or damaged since the
//! pool was last whole. While they are at most r, nothing may be unreadable.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::chance;
use super::encrypting::{Nonces, PASSPHRASE};
use super::fast::FastBay;
use super::mirror::Mirror;
use super::model::Model;
use super::observe::Observation;
use super::ops::{Op, Pick};
use super::schedule::{Crash, Mishap, Rig, Schedule, Step};
use super::snapshots::Sent;
use super::{Verdict, must, require};
use crate::data::Urgency;
use crate::error::{Error, Result};
use crate::ids::{MemberId, Members, PoolId};
use crate::pool::timers::TICK;
use crate::pool::{membership, standby};
use crate::replica::Access;
use crate::runtime::Runtime;
use crate::testing::{self, Doom, Fault, Instance, Machine, SyncOf, Volume};

pub struct Run {
    pub rig: Rig,
    pub reckless: bool,
    pub rng: Rng,
    pub machine: Arc<Mutex<Machine>>,
    pub id: PoolId,
    daemon: Option<Instance>,
    /// How the daemon will die, when its time comes.
    doom: Crash,
    /// The percentage of recoveries that crash too.
    relapse: u8,
    downtimes: std::vec::IntoIter<Vec<Mishap>>,
    pub model: Model,
    /// The states that a crash may leave, oldest first.
    pub possible: Vec<Model>,
    /// This mount has never been writable, so what it shows may yet be undone.
    provisional: bool,
    /// The bays that hold members, or may.
    pub bays: Vec<usize>,
    pub tainted: BTreeSet<usize>,
    /// The least r of all shapes since the pool was last whole.
    pub parity: usize,
    /// Some disk may hold wrong bytes that only a scrub would find.
    pub damaged: bool,
    /// Some disk may be full.
    pub cramped: bool,
    /// The members or the shape have been changed since the pool was last whole.
    pub changed: bool,
    /// Healing may have retired a disk since the pool was last whole.
    pub neglected: bool,
    /// What a bay held earlier.
    pub copy: Option<(usize, Volume)>,
    pub sent: Option<Sent>,
    pub mirror: Option<Mirror>,
    pub fast: FastBay,
}

/// A machine with a new pool. Each rig is made only once.
pub fn created(rig: Rig) -> (Machine, PoolId) {
    static MADE: LazyLock<Mutex<HashMap<Rig, (Machine, PoolId)>>> = LazyLock::new(Mutex::default);
    let create = || {
        testing::create_pool_with(
            rig.is_encrypted.then_some(PASSPHRASE),
            rig.disks,
            rig.disk_kib << 10,
            rig.shape.request(),
            rig.block_kib << 10,
        )
    };
    MADE.lock().entry(rig).or_insert_with(create).clone()
}

/// Plays `schedule`, and returns how many crash points it passed.
pub fn play(schedule: &Schedule, ignored: Option<SyncOf>) -> Verdict<u32> {
    let (mut machine, id) = created(schedule.rig);
    let mut rng = Rng::with_seed(!schedule.seed);
    (machine.rng, machine.ignored) = (rng.fork(), ignored);
    let nonces = Nonces::watch(&mut machine);
    let mut run = Run {
        rig: schedule.rig,
        reckless: schedule.reckless,
        rng,
        machine: Arc::new(Mutex::new(machine)),
        id,
        daemon: None,
        doom: Crash::PowerCut,
        downtimes: schedule.downtimes.clone().into_iter(),
        relapse: [10, 20, 20, 75][schedule.seed as usize % 4],
        model: Model::new(),
        possible: vec![Model::new()],
        provisional: true,
        bays: (0..schedule.rig.disks).collect(),
        tainted: BTreeSet::new(),
        parity: schedule.rig.shape.2,
        damaged: false,
        cramped: false,
        changed: false,
        neglected: false,
        copy: None,
        sent: None,
        mirror: None,
        fast: FastBay::default(),
    };
    run.mount()?;
    let first = run.machine.lock().calls;
    for (number, &step) in schedule.steps.iter().enumerate() {
        log::debug!("step {number}: {step:?}, with {:?} tainted", run.tainted);
        run.step(step)
            .map_err(|problem| format!("at step {number}, {step:?}: {problem}"))?;
    }
    nonces.check()?;
    Ok(run.machine.lock().calls - first)
}

impl Run {
    pub fn daemon(&self) -> &Instance {
        self.daemon.as_ref().expect("the pool is mounted")
    }

    pub fn is_dead(&self) -> bool {
        self.machine.lock().is_dead()
    }

    pub fn is_writable(&self) -> bool {
        self.daemon().pool.membership().is_writable()
    }

    fn is_overdrawn(&self) -> bool {
        self.tainted.len() > self.parity
    }

    pub fn may_be_full(&self) -> bool {
        self.cramped || self.rig.disk_kib < 4 << 10
    }

    /// The active members, each with its bay.
    pub fn members(&self) -> Vec<(MemberId, Option<usize>)> {
        let pool = &self.daemon().pool;
        let bay = |member| (member, testing::bay_at(&pool.membership().path_of(member)));
        pool.roster().voters().iter().map(bay).collect()
    }

    /// Passes a failure only if there is a reason for it.
    pub fn excuse(&self, result: Result<()>) -> Verdict {
        let Err(error) = result else { return Ok(()) };
        let sound = |bay: Option<usize>| bay.is_some_and(|bay| !self.tainted.contains(&bay));
        let members = self.members().into_iter();
        let sound: Members = members.filter(|m| sound(m.1)).map(|m| m.0).collect();
        let quorum = self.daemon().pool.roster().can_commit_on(sound);
        let excused = match &error {
            _ if self.is_dead() => true,
            _ if error.errno() == Errno::NOSPC => self.may_be_full(),
            Error::Unavailable(_) | Error::ReadOnly(_) | Error::Refused(_) => {
                // A change of members or shape needs the old quorum too.
                let changed = self.changed && !self.tainted.is_empty();
                self.is_overdrawn() || !quorum || (changed && !self.is_writable())
            }
            _ => false,
        };
        require!(excused, "with {:?} tainted: {error}", self.tainted);
        Ok(())
    }

    /// Notes the outcome of a request that promises durability.
    pub fn acknowledge(&mut self, result: Result<()>) -> Verdict {
        if result.is_ok() && !self.is_dead() && !self.provisional {
            self.possible = vec![self.model.unmounted()];
        }
        self.excuse(result)
    }

    /// Picks a disk to come to harm, if the pool is meant to survive that.
    fn victim(&mut self, pick: Pick) -> Option<usize> {
        let mut bay = self.bays[usize::from(pick) % self.bays.len()];
        if self.tainted.len() >= self.parity && !self.reckless && !self.tainted.contains(&bay) {
            let mut tainted = self.tainted.iter().copied();
            bay = tainted.nth(usize::from(pick) % self.tainted.len())?;
        }
        self.tainted.insert(bay);
        Some(bay)
    }

    fn unplug(&mut self, pick: Pick) {
        if let Some(bay) = self.victim(pick) {
            log::debug!("disk {bay} is unplugged");
            let machine = &mut *self.machine.lock();
            machine.bays[bay].unplug(&mut machine.rng);
        }
    }

    pub fn restore_all(&mut self) {
        log::debug!("all disks are restored");
        self.machine
            .lock()
            .bays
            .iter_mut()
            .for_each(|bay| bay.restore());
        self.wake_disks();
    }

    /// Lets the calls return on disks that no longer hang.
    fn wake_disks(&self) {
        if let Some(daemon) = &self.daemon {
            daemon.clock().block_for(Duration::ZERO);
        }
    }

    /// Reads everything, and finds which of `models` it is. If too many disks
    /// are away to tell, they are brought back.
    pub fn identify(&mut self, models: &[Model]) -> Verdict<Model> {
        let held = &models[0].held;
        let mut seen = Observation::take(&self.daemon().fs, held);
        let whole = seen.as_ref().is_ok_and(|seen| seen.unreadable.is_empty());
        if !whole && self.is_overdrawn() {
            if let Ok(seen) = &seen {
                seen.among(models)?;
            }
            // A disk that no longer hangs may write at once.
            let doom = self.machine.lock().doom.take();
            self.restore_all();

            // What matters is whether the files can be read after it.
            let _ = self.daemon().pool.monitor().look(true);
            self.machine.lock().doom = doom;
            seen = Observation::take(&self.daemon().fs, held);
        }
        let seen = must("reading the files", seen)?;
        if let Some((ino, error)) = seen.unreadable.first_key_value() {
            return Err(format!("inode {ino} cannot be read: {error}"));
        }
        seen.among(models)
    }

    pub fn check(&mut self) -> Verdict {
        let models = [self.model.clone()];
        self.identify(&models).map(drop)
    }

    fn mount(&mut self) -> Verdict {
        let mut restored = false;
        let daemon = loop {
            log::debug!("mounting");
            match Instance::start(
                &self.machine,
                self.id,
                Access::default(),
                Some(self.rng.u64(..)),
            ) {
                _ if self.is_dead() => self.go_down(self.doom),
                Ok(daemon) => break daemon,
                Err(_) if self.is_overdrawn() && !std::mem::replace(&mut restored, true) => {
                    self.restore_all();
                    continue;
                }
                Err(error) => return Err(format!("with {:?} tainted: {error}", self.tainted)),
            }
            restored = false;
        };
        self.adopt(daemon)
    }

    /// Goes on with a daemon that has just mounted the pool.
    pub fn adopt(&mut self, daemon: Instance) -> Verdict {
        self.daemon = Some(daemon);
        self.model = self.identify(&self.possible.clone())?;
        self.provisional = !self.is_writable();
        self.acknowledge(Ok(()))
    }

    /// Ends the daemon. Before the next one starts, disks may come and go.
    fn go_down(&mut self, crash: Crash) {
        log::debug!("{crash:?}");
        self.daemon = None;
        self.machine.lock().restart(crash == Crash::PowerCut);
        let (parity, disks) = (self.parity, self.bays.len());
        let random = || chance::downtime(&mut self.rng, parity, disks, self.relapse);
        for mishap in self.downtimes.next().unwrap_or_else(random) {
            log::debug!("{mishap:?}");
            self.suffer(mishap);
        }
    }

    fn suffer(&mut self, mishap: Mishap) {
        match mishap {
            Mishap::CrashAfter(calls, crash) => {
                let mut machine = self.machine.lock();
                (machine.doom, self.doom) = (Some(Doom::InPlaceOf(machine.calls + calls)), crash);
            }
            Mishap::CrashInCheckpoint(crash) => {
                (self.machine.lock().doom, self.doom) = (Some(Doom::AfterState), crash)
            }
            Mishap::Unplug(pick) => self.unplug(pick),
            Mishap::Restore(pick) => {
                let nth = usize::from(pick) % self.tainted.len().max(1);
                if let Some(&bay) = self.tainted.iter().nth(nth) {
                    self.machine.lock().bays[bay].restore();
                    self.wake_disks();
                }
            }
            Mishap::RestoreAll => self.restore_all(),
            Mishap::Inject(_, fault, ..) if fault.hides_commits() && self.reckless => {}
            Mishap::Inject(pick, fault, after, lasts) => {
                if let Some(bay) = self.victim(pick) {
                    self.machine.lock().bays[bay].arm(fault, after, lasts);
                    self.damaged |= fault.is_silent();
                    self.cramped |= fault == Fault::Full;
                }
            }
            Mishap::Hang(pick, tenths) => {
                if let Some(bay) = self.victim(pick) {
                    let until = self.daemon().clock().now() + TICK * tenths.into();
                    self.machine.lock().bays[bay].hung_until = Some(until);
                }
            }
            Mishap::Rot(..) if self.reckless => {}
            Mishap::Rot(pick, files) => self.rot(pick, files),
            Mishap::Swap => self.swap_disk(true),
            Mishap::Squeeze(kib) => self.squeeze(kib),
            Mishap::Delete(pick, file) => {
                let bay = self.victim(pick).expect("a disk can be spared");
                let volume = &mut self.machine.lock().bays[bay].volume;
                let name = volume.files().find(|name| name.ends_with(file));
                let name = name.expect("the file exists").to_owned();
                volume.destroy(&name);
                self.damaged = true;
            }
        }
    }

    pub fn perform(&mut self, op: Op) -> Verdict {
        let (fs, mut after) = (self.daemon().fs.clone(), self.model.clone());
        let (answer, expected) = op.perform(&fs, &mut after, &mut self.rng)?;
        let is_answer =
            |error: &Error| matches!(error, Error::Posix(errno) if *errno != Errno::NOSPC);
        if answer.as_ref().err().is_none_or(is_answer) {
            let answer = answer.map_err(|error| error.errno());
            require!(answer == expected, "answered {answer:?}, not {expected:?}");
            if answer.is_ok() && after != self.model {
                self.possible.push(after.unmounted());
                self.model = after;
            }
            return Ok(());
        }
        let is_full = answer.as_ref().is_err_and(|it| it.errno() == Errno::NOSPC);
        // A file that a snapshot keeps gives no room back.
        let deletes = matches!(op, Op::Unlink(_) | Op::Rmdir(_)) && self.model.snapshots.is_empty();
        require!(
            !(is_full && deletes) || self.is_dead(),
            "there is no room to delete"
        );
        self.excuse(answer)?;
        // A change that fails may have been made, but only as a whole.
        if expected.is_ok() && after.files.len() <= self.model.files.len() {
            self.possible.push(after.unmounted());
            if !self.is_dead() && after.held == self.model.held {
                self.model = self.identify(&[self.model.clone(), after])?;
            }
        }
        Ok(())
    }

    pub fn step(&mut self, step: Step) -> Verdict {
        // Any job may then change the members.
        self.changed |= self.neglected;
        self.take(step)?;
        if self.is_dead() {
            self.go_down(self.doom);
            return self.mount();
        }
        self.provisional &= !self.is_writable();
        Ok(())
    }

    fn take(&mut self, step: Step) -> Verdict {
        let Instance { pool, fs, jobs, .. } = self.daemon();
        match step {
            Step::Do(op) => self.perform(op)?,
            Step::Scatter(file) => {
                for offset in (0..160).step_by(2) {
                    self.step(Step::Do(Op::Write(file, offset, 1)))?;
                }
            }
            Step::Commit(flush) => self.acknowledge(pool.commit(flush))?,
            Step::SyncPool => self.acknowledge(pool.sync())?,
            Step::Wait(ticks) => self.wait(ticks)?,
            Step::Check => self.check()?,
            Step::Remount => {
                self.acknowledge(fs.close())?;
                if !self.is_dead() {
                    self.daemon = None;
                    self.machine.lock().restart(self.rng.bool());
                    self.mount()?;
                }
            }
            Step::Work(steps) => {
                self.excuse((0..steps).try_for_each(|_| jobs.step(Urgency::Idle).map(drop)))?
            }
            Step::Clean => self.excuse(
                pool.clean(&pool.data().reclaimer().lock_blocks(), Urgency::Desperate)
                    .map(drop),
            )?,
            Step::Scrub => self.excuse(jobs.start_scrub())?,
            Step::Look => self.excuse(pool.monitor().look(true))?,
            Step::CrashNow(crash) => {
                self.go_down(crash);
                self.mount()?;
            }
            Step::Suffer(mishap) => self.suffer(mishap),
            Step::Replace(pick) => self.replace(self.member(pick))?,
            Step::Add => self.enlist(membership::add)?,
            Step::Remove(pick) => self.administer(membership::remove(pool, self.member(pick)))?,
            Step::Reshape(shape) => self.reshape(shape)?,
            Step::ResizeBlocks(kib) => self.administer(
                crate::pool::shape::reshape(pool, None, Some(kib << 10), false).map(drop),
            )?,
            Step::AddSpare => self.enlist(standby::add_spare)?,
            Step::Fast(event) => self.befall_fast(event)?,
            Step::Neglect(minutes) => self.neglect(minutes)?,
            Step::Crowd(count) => self.crowd(count)?,
            Step::Thin(nth) => self.thin(nth)?,
            Step::Fill(file) => self.fill(file)?,
            Step::Purge => self.purge()?,
            Step::Rival(calls, commits) => self.rival(calls, commits)?,
            Step::CopyDisk(pick) => self.copy_disk(pick),
            Step::SwapDisk(as_new_mount) => self.swap_while_mounted(as_new_mount)?,
            Step::Forge => self.forge()?,
            Step::Probe => self.probe()?,
            Step::Heal => self.heal()?,
            Step::Renew => self.renew()?,
            Step::Empty => self.empty()?,
            Step::SetLayout(dir, is_whole) => self.set_layout(dir, is_whole)?,
            Step::SetCompression(dir, method) => self.set_compression(dir, method)?,
            Step::ChangeKey => self.change_key()?,
            Step::Arrange(steps) => self.arrange(steps)?,
            Step::Snapshot(name) => self.snapshot(name)?,
            Step::DeleteSnapshot(pick) => self.delete_snapshot(pick)?,
            Step::RollBack(pick) => self.roll_back(pick)?,
            Step::Send => self.send()?,
            Step::Receive(percent) => self.receive(percent)?,
            Step::Mirror => self.update_mirror()?,
        }
        Ok(())
    }

    /// An idle pool commits by itself within two seconds.
    fn wait(&mut self, ticks: u8) -> Verdict {
        let mut is_sure = ticks >= 20;
        for _ in 0..ticks {
            let result = self.daemon().tick();
            is_sure &= result.is_ok() && self.is_writable();
            self.excuse(result)?;
        }
        if is_sure {
            self.acknowledge(Ok(()))
        } else {
            Ok(())
        }
    }

    fn rot(&mut self, pick: Pick, files: u8) {
        let Some(bay) = self.victim(pick) else { return };
        let volume = &mut self.machine.lock().bays[bay].volume;
        for _ in 0..files {
            let names: Vec<_> = volume.files().map(str::to_owned).collect();
            if let Some(name) = self.rng.choice(names) {
                log::debug!("disk {bay}: {name} rots");
                volume.rot(&name, &mut self.rng);
            }
        }
        self.damaged = true;
    }
}
