//! An import from its checks to its end.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use rustix::fs::{self as sys, AtFlags, Mode};
use rustix::io::Errno;

use super::conveyor::convey;
use super::copy::Site;
use super::directories::Staging;
use super::finish::{await_redundancy, is_redundant};
use super::outcome::{Hindrance, Progress};
use super::remains;
use super::survey::Survey;
use super::tree::{STAGING, Tree};
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::daemon::mounts::Mount;
use crate::daemon::moving_in::Room;
use crate::daemon::status::Status;
use crate::disk::BackingDir;
use crate::format::rows::ROOT;
use crate::fs::SNAPSHOTS_TOP;
use crate::replica::member_dir;
use crate::text;

pub struct Import {
    sources: Vec<Tree>,
    target: Tree,
    mount: Mount,
    moves: bool,
    daemon: Client,
    staging: Option<Staging>,
    survey: Survey,
    /// For each source, whether deleting from it gives the pool room.
    makes_room: Vec<bool>,
    /// What would fit, when that is least.
    room_bytes: u64,
}

impl Import {
    /// Looks at everything, and changes nothing.
    pub fn prepare(
        mount: Mount,
        target: &Path,
        sources: &[PathBuf],
        moves: bool,
    ) -> Result<Import> {
        let open = |path: &Path| {
            Tree::open(path).with_context(|| format!("cannot open {}", text::path(path)))
        };
        let (target, trees) = (
            open(target)?,
            sources
                .iter()
                .map(|it| open(it))
                .collect::<Result<Vec<_>>>()?,
        );
        let (mut daemon, staging) = (Client::serving(&mount)?, Staging::find(&target)?);
        daemon.require_format_2()?;
        let status: Status = daemon.ask(&Request::Status { probe: true })?;
        if let Some(why) = &status.read_only {
            bail!("the pool is read-only: {why}");
        } else if moves {
            is_redundant(&status)?;
        }
        let is_to_root = sys::fstat(target.top())?.st_ino == ROOT;
        trees
            .iter()
            .try_for_each(|it| check_names(it, is_to_root))?;
        let mut filesystems = Vec::new();
        for source in sources {
            filesystems.push(
                member_dir::examine(&BackingDir::local(source.clone()))?
                    .1
                    .filesystem,
            );
        }
        let survey = Survey::of(&trees, &target, |path| {
            staging.as_ref().is_some_and(|it| it.is_half_made(path))
        });
        let survey = survey.context("cannot look through the files")?;
        // At worst the largest file comes last, and needs its room twice.
        let mut gained = Vec::from_iter(
            filesystems
                .iter()
                .copied()
                .zip(survey.freed.clone())
                .filter(|_| moves),
        );
        gained
            .iter_mut()
            .skip(survey.largest.0)
            .take(1)
            .for_each(|it| it.1 -= survey.largest.1);
        let room: Room = daemon.ask(&Request::Room {
            gained,
            metadata_bytes: survey.metadata_bytes,
        })?;
        let unfinished = staging
            .as_ref()
            .map_or(Ok(0), |it| it.unfinished_bytes(&target))?;
        Ok(Import {
            makes_room: filesystems
                .iter()
                .map(|it| moves && room.filesystems.contains(it))
                .collect(),
            room_bytes: room.available_bytes.saturating_add(unfinished),
            sources: trees,
            target,
            mount,
            moves,
            daemon,
            staging,
            survey,
        })
    }

    pub fn survey(&self) -> &Survey {
        &self.survey
    }

    pub fn room_bytes(&self) -> u64 {
        self.room_bytes
    }

    pub fn rehearse(&self, progress: &dyn Progress) -> io::Result<()> {
        remains::foresee(&self.sources, &self.target, self.mount.device, progress)
    }

    pub fn run(mut self, progress: &dyn Progress) -> Result<()> {
        // It comes when a program wants a file on which there is a lease.
        signal_hook::flag::register(libc::SIGIO, Arc::default())?;
        if self.moves {
            await_redundancy(&mut self.daemon, progress)?;
        }
        let progress = &Once {
            progress,
            told: Mutex::default(),
        };
        let mut staging = self
            .staging
            .take()
            .map_or_else(|| Staging::make(&self.target), Ok)?;
        staging.clear(&self.target)?;
        let hindered = |source: usize, path: &Path, why| {
            progress.hindered(&self.sources[source].path().join(path), why)
        };
        staging.make_directories(
            &self.target,
            &std::mem::take(&mut self.survey.directories),
            hindered,
        )?;
        if let Some(source) = (self.sources.iter()).find(|it| self.moves && is_the_target(it)) {
            staging.conclude(&self.target)?;
            bail!(second_staging(source));
        }
        let site = Site {
            sources: &self.sources,
            target: &self.target,
            staging: staging.dir(),
            moves: self.moves,
            progress,
        };
        let lines = [&mut self.daemon, &mut Client::serving(&self.mount)?];
        convey(site, lines, &self.makes_room, &mut self.survey)?;
        staging.conclude(&self.target)?;
        if self.moves {
            remains::tidy(&self.sources, &self.target, self.mount.device, progress)?;
        }
        Ok(())
    }
}

/// Refuses a source with a name at its top that means something else in the pool.
fn check_names(source: &Tree, is_to_root: bool) -> Result<()> {
    let names = source.list("".as_ref())?;
    let is_held = |name: &str| names.iter().any(|it| it == name);
    if is_held(STAGING) && source.list(STAGING.as_ref()).is_ok_and(|it| !it.is_empty()) {
        bail!(second_staging(source));
    } else if is_to_root && is_held(SNAPSHOTS_TOP) {
        bail!(
            "{} would hide the pool's snapshots; rename it first",
            text::path(&source.path().join(SNAPSHOTS_TOP))
        );
    }
    Ok(())
}

fn second_staging(source: &Tree) -> String {
    format!(
        "{} holds the {STAGING} of an import. If it is the pool itself, seen through NFS or the like, give another source; or else rename that directory",
        text::path(source.path())
    )
}

/// Whether the source is the target, seen through another filesystem, so that each file would pass
/// for its own copy. The target's staging directory must hold something. Changes are tried, since no cache answers those.
fn is_the_target(source: &Tree) -> bool {
    let _ = sys::mkdirat(source.top(), STAGING, Mode::RWXU);
    let removed = sys::unlinkat(source.top(), STAGING, AtFlags::REMOVEDIR);
    removed.is_err() && source.list(STAGING.as_ref()).is_ok_and(|it| !it.is_empty())
        || removed == Err(Errno::NOTEMPTY)
}

/// Tells of no path twice.
struct Once<'a> {
    progress: &'a dyn Progress,
    told: Mutex<HashSet<PathBuf>>,
}

impl Progress for Once<'_> {
    fn copied(&self, bytes: u64) {
        self.progress.copied(bytes);
    }

    fn arrived(&self, bytes: u64, is_new: bool) {
        self.progress.arrived(bytes, is_new);
    }

    fn waiting(&self) {
        self.progress.waiting();
    }

    fn hindered(&self, source: &Path, why: Hindrance) {
        if self.told.lock().insert(source.to_owned()) {
            self.progress.hindered(source, why);
        }
    }
}
