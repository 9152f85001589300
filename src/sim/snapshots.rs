//! Snapshots, rollbacks and streams in a schedule. A pool is given its own streams, after a rollback.

use std::rc::Rc;
use std::sync::Arc;

use super::model::Model;
use super::ops::{self, Pick};
use super::run::Run;
use super::{Verdict, must, require};
use crate::catalog::{snapshots, stripes};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::pool::Flush;
use crate::reasons::{BadStream, Refusal};
use crate::snapshots::{Receiver, Sender, commands};

/// A stream, and what it is of.
#[derive(Clone)]
pub struct Sent {
    bytes: Vec<u8>,
    id: u128,
    base: Rc<Model>,
    snapshot: (Vec<u8>, Rc<Model>),
}

pub fn stream(
    fs: &Arc<Fs>,
    name: &[u8],
    since: Option<&[u8]>,
    token: Option<&str>,
) -> Result<Vec<u8>> {
    let (mut sender, mut bytes) = (Sender::new(fs.clone(), name, since, token)?, Vec::new());
    loop {
        let (part, progress) = sender.next_part()?;
        bytes.extend(part);
        if progress.is_complete {
            assert_eq!(progress.done_bytes, progress.total_bytes);
            return Ok(bytes);
        }
    }
}

/// Feeds `bytes` in parts, and then their end.
pub fn receive(fs: &Arc<Fs>, bytes: &[u8]) -> Result<()> {
    let mut receiver = Receiver::new(fs.clone());
    let mut parts = bytes.chunks(5000).chain([&[][..]]);
    parts.try_for_each(|part| receiver.feed(part, &|_| ()).map(drop))
}

fn is_refusal(result: &Result<()>, test: impl Fn(&Refusal) -> bool) -> bool {
    matches!(result, Err(Error::Refused(refusal)) if test(refusal))
}

impl Run {
    pub fn close_files(&mut self) {
        while let Some(&ino) = self.model.held.first() {
            ops::forget(&self.daemon().fs, ino);
            self.model.release(ino);
        }
    }

    /// Notes the outcome of a command that makes the files `after`, durably. If it fails, it may have all the same.
    fn conclude(&mut self, after: Model, result: Result<()>) -> Verdict {
        self.possible.push(after.unmounted());
        if result.is_ok() {
            self.model = after;
            return self.acknowledge(result);
        }
        self.excuse(result)?;
        if !self.is_dead() {
            self.model = self.identify(&[self.model.clone(), after])?;
        }
        Ok(())
    }

    pub fn snapshot(&mut self, name: u8) -> Verdict {
        let (name, mut after) = (format!("s{name}").into_bytes(), self.model.clone());
        let result = commands::create(&self.daemon().fs, &name, None);
        let is_taken = after.snapshots.iter().any(|(other, _)| *other == name);
        require!(!(is_taken && result.is_ok()), "a name is given twice");
        if is_refusal(&result, |it| matches!(it, Refusal::ReceiveUnfinished(_)))
            || (is_taken && is_refusal(&result, |it| matches!(it, Refusal::SnapshotExists(_))))
        {
            return Ok(());
        }
        after.snapshots.push((name, self.model.frozen()));
        self.conclude(after, result)
    }

    /// It must free what the list has promised.
    pub fn delete_snapshot(&mut self, pick: Pick) -> Verdict {
        let Some(at) = self.model.snapshot(pick) else {
            return Ok(());
        };
        let (fs, mut after) = (self.daemon().fs.clone(), self.model.clone());
        let (name, pool) = (after.snapshots.remove(at).0, fs.pool());
        let used = || {
            pool.read(|view| {
                Ok([
                    stripes::totals(view)?.live_bytes,
                    snapshots::retained_bytes(view)?,
                ])
            })
        };
        let expect = || {
            fs.transitions().finish_rollback()?;
            while pool.prune()? {}
            pool.commit(Flush::Changes)?;
            let unique = pool.read(commands::list)?[at].1;
            used().map(|bytes| bytes.map(|it| it - unique))
        };
        let expected = if pick.is_multiple_of(2) {
            expect().ok()
        } else {
            None
        };
        let result = match expected {
            Some(_) => commands::delete(&fs, &name),
            None => commands::unlist(&fs, &name).and_then(|()| pool.commit(Flush::Changes)),
        };
        if let (Some(expected), Ok(()), Ok(found)) = (expected, &result, used()) {
            require!(
                found == expected,
                "{found:?} bytes are used and retained, not {expected:?}"
            );
        }
        self.conclude(after, result)
    }

    pub fn delete_snapshots(&mut self) -> Verdict {
        for _ in 0..self.model.snapshots.len() {
            let pick = self.rng.u8(..);
            self.delete_snapshot(pick)?;
        }
        Ok(())
    }

    pub fn roll_back(&mut self, pick: Pick) -> Verdict {
        let Some(at) = self.model.snapshot(pick) else {
            return Ok(());
        };
        self.close_files();
        let (fs, (name, files)) = (self.daemon().fs.clone(), self.model.snapshots[at].clone());
        let after = Model {
            snapshots: self.model.snapshots[..=at].to_vec(),
            ..Model::clone(&files)
        };
        let mut result = commands::begin_rollback(&fs, &name, false, &|_| ());
        require!(
            result.is_err() || after == self.model,
            "a rollback drops something unasked"
        );
        if matches!(result, Err(Error::Refused(_))) {
            result = commands::begin_rollback(&fs, &name, true, &|_| ());
        }
        self.conclude(after, result)?;
        let steps = self.rng.u8(..8);
        self.excuse((0..steps).try_for_each(|_| fs.transitions().roll_back_some().map(drop)))
    }

    pub fn send(&mut self) -> Verdict {
        let [.., snapshot] = &self.model.snapshots[..] else {
            return Ok(());
        };
        let (fs, base) = (&self.daemon().fs, self.model.snapshots.iter().nth_back(1));
        let make = || {
            Ok(Sent {
                bytes: stream(fs, &snapshot.0, base.map(|it| &it.0[..]), None)?,
                id: fs
                    .pool()
                    .read(snapshots::all)?
                    .pop()
                    .expect("there is one")
                    .1
                    .identity
                    .id,
                base: base.map_or(Model::new().into(), |it| it.1.clone()),
                snapshot: snapshot.clone(),
            })
        };
        match make() {
            Ok(sent) => self.sent = Some(sent),
            Err(error) => self.excuse(Err(error))?,
        }
        Ok(())
    }

    pub fn receive(&mut self, percent: u8) -> Verdict {
        let Some(Sent {
            bytes,
            base,
            snapshot,
            ..
        }) = self.sent.clone()
        else {
            return Ok(());
        };
        self.close_files();
        let result = receive(
            &self.daemon().fs,
            &bytes[..bytes.len() * usize::from(percent) / 100],
        );
        require!(
            result.is_err() || (percent == 100 && self.model.names == base.names),
            "a stream is taken wrongly"
        );
        let mut after = Model {
            snapshots: self.model.snapshots.clone(),
            ..Model::clone(&snapshot.1)
        };
        after.snapshots.push(snapshot);
        let cut = Error::BadStream(BadStream::Truncated);
        match result {
            Err(Error::Stopped(stopped)) if stopped.cause != cut => {
                self.conclude(after, Err(stopped.cause))
            }
            Err(error) if percent < 100 && (error == cut || matches!(error, Error::Stopped(_))) => {
                Ok(())
            }
            Err(Error::Refused(_)) => Ok(()),
            result => self.conclude(after, result),
        }
    }

    /// On sound disks, a stream of which a part has arrived must be taken.
    pub fn resume_receiving(&mut self) -> Verdict {
        let receipt = must("status", self.daemon().pool.read(commands::receipt))?;
        let is_ours = receipt
            .zip(self.sent.as_ref())
            .is_some_and(|(it, sent)| it.snapshot.id == sent.id);
        if is_ours && !self.may_be_full() && self.rng.u8(..4) > 0 {
            let count = self.model.snapshots.len();
            self.receive(100)?;
            require!(
                self.model.snapshots.len() > count,
                "a stream cannot be resumed"
            );
        }
        Ok(())
    }
}
