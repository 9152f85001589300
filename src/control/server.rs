//! The daemon's end of the socket. Only its own user and root are served.

use std::io::{BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use anyhow::{Result, bail};
use parking_lot::Mutex;
use rustix::net::SendFlags;
use serde_json::{Value, to_value};

use super::protocol::{
    self, Answer, Greeting, HEARTBEAT, Old, PART_LIMIT, REQUEST_LIMIT, Request, SnapshotRequest,
};
use super::session::Session;
use super::{history, socket};
use crate::catalog::{arranging, logbook, progress};
use crate::daemon::{Daemon, Named, choices, forecast, moving_in, place, upkeep};
use crate::data::BlockRange;
use crate::jobs::JobKind;
use crate::pool::logbook::COMMAND;
use crate::pool::standby::{self, Candidate};
use crate::pool::{keys, membership};
use crate::{jobs, runtime, text};

pub struct Server {
    daemon: Arc<Daemon>,
    /// Commands that wait for the daemon to end.
    waiters: Mutex<Vec<UnixStream>>,
}

fn beat(stream: &UnixStream) {
    // Whoever does not read is not waiting.
    let _ = rustix::net::send(stream, b" ", SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
}

/// Runs `work`, and meanwhile `beat` at every heartbeat.
fn beating<T>(beat: impl Fn() + Send, work: impl FnOnce() -> T) -> T {
    std::thread::scope(|scope| {
        let (_working, done) = mpsc::channel::<()>();
        // Without a thread for it, the work is still done.
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            while done.recv_timeout(HEARTBEAT) == Err(mpsc::RecvTimeoutError::Timeout) {
                beat();
            }
        });
        work()
    })
}

impl Server {
    pub fn new(daemon: Arc<Daemon>) -> Arc<Server> {
        Arc::new(Server {
            daemon,
            waiters: Mutex::default(),
        })
    }

    /// Serves `listener` in the background, until it is shut down.
    pub fn serve(self: &Arc<Self>, listener: Arc<UnixListener>) {
        let server = self.clone();
        runtime::spawn("control", move || {
            socket::accept_all(&listener, |it| server.admit(it))
        });
    }

    fn admit(self: &Arc<Self>, stream: UnixStream) {
        let owner = rustix::process::geteuid().as_raw();
        if socket::peer(&stream).is_ok_and(|(uid, _)| uid == 0 || uid == owner) {
            let server = self.clone();
            runtime::spawn("command", move || drop(server.converse(stream)));
        } else {
            let refusal: Answer<()> = Err(
                "permission denied: only root and the user who mounted the pool may manage it"
                    .to_owned(),
            );
            let _ = protocol::send(&stream, &refusal);
        }
    }

    fn converse(&self, stream: UnixStream) -> std::io::Result<()> {
        let (mut reader, mut session) = (BufReader::new(&stream), Session::default());
        loop {
            let request = protocol::receive(&mut reader, REQUEST_LIMIT).inspect_err(|error| {
                let _ = protocol::send(
                    &stream,
                    &Answer::<()>::Err(format!(
                        "the request makes no sense to this daemon: {error}"
                    )),
                );
            })?;
            match request {
                Request::AwaitExit => self.waiters.lock().push(stream.try_clone()?),
                Request::Snapshot(SnapshotRequest::Receive { len }) => {
                    session.bytes.resize(len.min(PART_LIMIT), 0);
                    reader.read_exact(&mut session.bytes)?;
                }
                _ => {}
            }
            let answer = beating(|| beat(&stream), || self.answer(request, &mut session));
            let following = std::mem::take(&mut session.bytes);
            protocol::send(
                &stream,
                &answer.as_ref().map_err(|error| format!("{error:#}")),
            )?;
            if answer.is_ok() {
                (&stream).write_all(&following)?;
            }
        }
    }

    /// Runs `work`, and shows those who wait for the daemon's end that it is alive.
    pub fn while_beating<T>(&self, work: impl FnOnce() -> T) -> T {
        beating(|| self.waiters.lock().iter().for_each(beat), work)
    }

    /// Tells those who wait how the daemon has ended.
    pub fn announce_exit(&self, outcome: &Answer<()>) {
        for stream in self.waiters.lock().iter() {
            // One that is suspended must not keep the daemon.
            let _ = stream.set_write_timeout(Some(HEARTBEAT));
            let _ = protocol::send(stream, outcome);
        }
    }

    /// An active member, or else a disk that stands by.
    fn find(&self, old: Old) -> Result<Named> {
        let pool = self.daemon.fs().pool();
        let member = match &old {
            Old::Slot(slot) => membership::member_in_slot(pool, *slot),
            Old::Path(path) => membership::member_at(pool, Path::new(path)),
        };
        let is_meant = |it: &Candidate| match &old {
            Old::Slot(slot) => it.slot() == Some(*slot),
            Old::Path(path) => it.path == *path || it.alias() == *path,
        };
        member.map(Named::Member).or_else(|error| {
            let standbys = pool.read(|view| standby::all(pool, view))?;
            Ok(Named::Standby(
                standbys.into_iter().find(is_meant).ok_or(error)?,
            ))
        })
    }

    pub fn answer(&self, request: Request, session: &mut Session) -> Result<Value> {
        let (line, logbook) = (history::line(&request), self.daemon.fs().pool().logbook());
        let answer = self.carry_out(request, session)?;
        if let Some(line) = line {
            logbook.note(COMMAND, &line);
            logbook.save();
        }
        Ok(answer)
    }

    fn scrub(&self, percent: Option<u8>) -> Result<u64> {
        self.daemon.jobs().set_paused(&[JobKind::Scrub], false)?;
        Ok(self.daemon.jobs().scrub(percent)?)
    }

    fn carry_out(&self, request: Request, session: &mut Session) -> Result<Value> {
        let daemon = &*self.daemon;
        let (pool, closing, options) = (daemon.fs().pool(), daemon.is_closing(), daemon.options());

        Ok(match request {
            Request::Hello => to_value(Greeting {
                mountpoint: text::path(daemon.mountpoint()),
                closing: closing || daemon.is_unmounted(),
                read_only: pool.is_read_only_by_choice(),
                allow_idmap: options.is_some_and(|options| options.allow_idmap),
                writeback_cache: options.is_some_and(|options| options.writeback_cache),
                alert: options.and_then(|options| options.alert.clone()),
                memory_bytes: pool.catalog().geometry().memory().bytes(),
                dirs: daemon.dirs().into_iter().map(Into::into).collect(),
            }),
            Request::AwaitExit => to_value(()),
            Request::Status { probe } => {
                if probe && !closing {
                    pool.disks().inspect();
                    pool.monitor().find_standbys(false);
                }
                to_value(daemon.status()?)
            }
            _ if closing => bail!("the pool is being unmounted"),
            Request::Sync => {
                // A file that was deleted a moment ago may not have been freed yet.
                daemon.fs().free_orphans();
                let synced = pool.sync();
                pool.replicas().mirror().await_fast();
                to_value(synced?)
            }
            Request::Dirsync(on) => {
                daemon.fs().set_dirsync(on);
                to_value(())
            }
            Request::Locate { ino } => {
                let range = |at: BlockRange| protocol::Range {
                    offset: at.offset,
                    length: at.length,
                    path: text::path(&at.path),
                    block_offset: at.block_offset,
                    stored_length: at.stored_length,
                    slot: place::slot_of(pool, at.member),
                };
                to_value(
                    daemon
                        .fs()
                        .locate(ino)?
                        .into_iter()
                        .map(range)
                        .collect::<Vec<_>>(),
                )
            }
            Request::Replace { old, new, force } => {
                to_value(daemon.replace(self.find(old)?, Path::new(&new), force)?)
            }
            Request::Add { new, spare: false } => to_value(daemon.add(Path::new(&new))?),
            Request::Add { new, spare: true } => to_value(daemon.add_spare(Path::new(&new))?),
            Request::AddFast { new, dry_run } => {
                to_value(daemon.add_fast(Path::new(&new), dry_run)?)
            }
            Request::Remove { old } => to_value(daemon.remove(self.find(old)?)?),
            Request::Reshape(new) => to_value(daemon.reshape(new)?.to_string()),
            Request::Set { ino, changes } => to_value(choices::set(daemon.fs(), ino, &changes)?),
            Request::Get { ino } => to_value(choices::get(pool, ino)?),
            Request::Place { ino } => to_value(place::of(pool, ino)?),
            Request::Arrange { dir } => to_value(daemon.jobs().arrange(dir)?),
            Request::IsArranging => to_value(
                pool.read(arranging::state)?
                    .is_some_and(|it| it.urged.is_some()),
            ),
            Request::Recompress { dir } => to_value(daemon.jobs().recompress(dir)?),
            Request::ForecastArrange { dir } => {
                let outdated = jobs::outdated(pool, dir)?;
                let moved = jobs::misplaced_bytes(pool, dir)?.saturating_add(outdated.left_bytes);
                to_value((moved, outdated.growth_bytes))
            }
            Request::Keys => to_value(keys::slots(pool)?),
            Request::AddKey(slot) => to_value(keys::add(pool, slot)?),
            Request::RemoveKey { number, seen } => to_value(keys::remove(pool, number, &seen)?),
            Request::Snapshot(request) => Ok(session.answer(daemon, request)?),
            Request::Prospects => to_value(forecast::prospects(pool)?),
            Request::ForecastDisks {
                old,
                new,
                spares,
                rehearsal,
            } => {
                let (old, new) = (
                    old.map(|it| self.find(it)).transpose()?,
                    new.into_iter().map(PathBuf::from),
                );
                to_value(forecast::of_disks(
                    daemon,
                    old,
                    &Vec::from_iter(new),
                    spares,
                    rehearsal,
                )?)
            }
            Request::ForecastReshape(new) => to_value(forecast::of_reshape(daemon, &new)?),
            Request::Scrub => to_value(self.scrub(None)?),
            Request::ScrubPart(percent) => to_value(self.scrub(Some(percent.clamp(1, 100)))?),
            Request::Pause(kind) => to_value(upkeep::set_paused(daemon, kind, true)?),
            Request::Resume(kind) => to_value(upkeep::set_paused(daemon, kind, false)?),
            Request::Cancel(kind) => to_value(upkeep::cancel(daemon, kind)?),
            Request::Clear(only) => match only.map(|it| self.find(it)).transpose()? {
                Some(Named::Standby(_)) => {
                    bail!("that disk only stands by, and has no error counts")
                }
                Some(Named::Member(member)) => to_value(upkeep::clear(pool, Some(member))?),
                None => to_value(upkeep::clear(pool, None)?),
            },
            Request::History => to_value(pool.logbook().entries()?),
            Request::Note(_) => to_value(()),
            Request::Warn { about, text } => {
                let text = text[..text.floor_char_boundary(1000)].replace(char::is_control, " ");
                to_value(
                    pool.change(|txn| logbook::set_warning(txn, about.name().as_bytes(), &text))?,
                )
            }
            Request::TestAlert => to_value(upkeep::test_alert(daemon)?),
            Request::Room {
                gained,
                metadata_bytes,
            } => to_value(moving_in::room(pool, &gained, metadata_bytes)?),
            Request::ReadBack(files) => to_value(moving_in::read_back(daemon.fs(), &files)?),
            Request::Rebalance => to_value(pool.change(progress::start_rebalance)?),
            Request::LostFiles => {
                let shown = |path: &Vec<u8>| {
                    format!("{}/{}", text::path(daemon.mountpoint()), text::name(path))
                };
                to_value(Vec::from_iter(
                    pool.read(jobs::lost_files)?.iter().map(shown),
                ))
            }
        }?)
    }
}
