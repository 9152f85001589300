//! A second pool of another layout, which receives the snapshots of the first.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::model::Model;
use super::observe::Observation;
use super::run::{self, Run};
use super::schedule::{Rig, Shape};
use super::snapshots::{receive, stream};
use super::{Verdict, must, require};
use crate::catalog::snapshots;
use crate::code::CodeKind::Clay;
use crate::data::Urgency;
use crate::fs::Fs;
use crate::ids::PoolId;
use crate::replica::Access;
use crate::snapshots::{Receiver, commands};
use crate::testing::{Doom, Instance, SharedMachine};

pub struct Mirror {
    machine: SharedMachine,
    id: PoolId,
    daemon: Instance,
    model: Model,
}

fn ids(fs: &Fs) -> Verdict<Vec<u128>> {
    let all = must("listing snapshots", fs.pool().read(snapshots::all))?;
    Ok(Vec::from_iter(all.iter().map(|(_, it)| it.identity.id)))
}

impl Mirror {
    fn new() -> Verdict<Mirror> {
        let (machine, id) = run::created(Rig::new(Shape(Clay, 2, 2), 4));
        let machine = Arc::new(Mutex::new(machine));
        let daemon = must(
            "mounting",
            Instance::start(&machine, id, Access::default(), Some(0)),
        )?;
        Ok(Mirror {
            machine,
            id,
            daemon,
            model: Model::new(),
        })
    }

    /// Gives up the snapshots that are not among `theirs`. Returns the last one that is, by its place there.
    fn fall_back(&mut self, theirs: &[u128]) -> Verdict<Option<usize>> {
        let (fs, ours) = (self.daemon.fs.clone(), ids(&self.daemon.fs)?);
        let Some(last) = ours.iter().rposition(|id| theirs.contains(id)) else {
            *self = Mirror::new()?;
            return Ok(None);
        };
        let (name, files) = self.model.snapshots[last].clone();
        must(
            "a rollback",
            commands::begin_rollback(&fs, &name, true, &|_| ()),
        )?;
        let mut snapshots = Vec::new();
        for (id, snapshot) in ours.iter().zip(self.model.snapshots.drain(..=last)) {
            match theirs.contains(id) {
                true => snapshots.push(snapshot),
                false => must("deleting", commands::delete(&fs, &snapshot.0))?,
            }
        }
        self.model = Model {
            snapshots,
            ..Model::clone(&files)
        };
        Ok(theirs.iter().position(|id| *id == ours[last]))
    }

    fn take(
        &mut self,
        source: &Arc<Fs>,
        snapshot: &(Vec<u8>, Rc<Model>),
        since: Option<&[u8]>,
        rng: &mut Rng,
    ) -> Verdict {
        let mut after = Model {
            snapshots: self.model.snapshots.clone(),
            ..Model::clone(&snapshot.1)
        };
        after.snapshots.push(snapshot.clone());
        for tries_left in (0..rng.u8(1..5)).rev() {
            let token = must("status", self.daemon.pool.read(Receiver::token))?;
            let mut bytes = must(
                "sending",
                stream(source, &snapshot.0, since, token.as_deref()),
            )?;
            let calls = self.machine.lock().calls + rng.u32(..80);
            match (tries_left, rng.bool()) {
                (0, _) => {}
                (_, true) => bytes.truncate(rng.usize(..bytes.len())),
                (_, false) => self.machine.lock().doom = Some(Doom::InPlaceOf(calls)),
            }
            let result = receive(&self.daemon.fs, &bytes);
            require!(
                tries_left > 0 || result.is_ok(),
                "receiving failed: {result:?}"
            );
            let is_dead = self.machine.lock().is_dead();
            self.machine.lock().doom = None;
            if is_dead {
                self.machine.lock().restart(true);
                self.daemon = must(
                    "mounting",
                    Instance::start(&self.machine, self.id, Access::default(), Some(rng.u64(..))),
                )?;
            }
            (0..rng.u8(..4))
                .try_for_each(|_| must("a job", self.daemon.jobs.step(Urgency::Idle)).map(drop))?;
            let seen = must(
                "reading",
                Observation::take(&self.daemon.fs, &BTreeSet::new()),
            )?;
            let problems = must(
                "the audit",
                self.daemon
                    .fs
                    .transitions()
                    .finish_rollback()
                    .and_then(|()| self.daemon.audit()),
            )?;
            require!(
                seen.unreadable.is_empty() && problems.count == 0,
                "the audit finds {problems:?}"
            );
            match result {
                Ok(()) if !is_dead => return seen.compare(&after).map(|()| self.model = after),
                _ => {
                    self.model =
                        seen.among(&[self.model.clone(), after.clone()][..=is_dead.into()])?
                }
            }
            if self.model == after {
                break;
            }
        }
        Ok(())
    }
}

impl Run {
    pub fn update_mirror(&mut self) -> Verdict {
        let (mut mirror, fs) = (
            self.mirror.take().map_or_else(Mirror::new, Ok)?,
            self.daemon().fs.clone(),
        );
        let mut since = mirror.fall_back(&ids(&fs)?)?;
        let all = &self.model.snapshots;
        for at in since.map_or(0, |it| it + 1)..all.len() {
            // A stream may span several.
            if self.rng.u8(..3) > 0 {
                let taken =
                    mirror.take(&fs, &all[at], since.map(|it| &all[it].0[..]), &mut self.rng);
                taken.map_err(|problem| format!("on the mirror: {problem}"))?;
                since = Some(at);
            }
        }
        self.mirror = Some(mirror);
        Ok(())
    }
}
