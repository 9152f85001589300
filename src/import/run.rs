//! An import from its checks to its end.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rustix::fs::{self as sys, AtFlags};

use super::conveyor::convey;
use super::copy::Site;
use super::directories::Staging;
use super::finish::await_redundancy;
use super::outcome::{Hindrance, Progress};
use super::survey::Survey;
use super::tree::{LOST_AND_FOUND, Tree, kind};
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::daemon::mounts::Mount;
use crate::daemon::moving_in::Room;
use crate::disk::BackingDir;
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

    pub fn run(mut self, progress: &dyn Progress) -> Result<()> {
        // It comes when a program wants a file on which there is a lease.
        signal_hook::flag::register(libc::SIGIO, Arc::default())?;
        if self.moves {
            await_redundancy(&mut self.daemon)?;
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
        (self.sources.iter().filter(|_| self.moves))
            .try_for_each(|it| tidy(it, &self.target, self.mount.device, progress))
    }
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

    fn hindered(&self, source: &Path, why: Hindrance) {
        if self.told.lock().insert(source.to_owned()) {
            self.progress.hindered(source, why);
        }
    }
}

/// Deletes the emptied directories of a source, and names the files that are still there.
fn tidy(source: &Tree, target: &Tree, pool: u64, progress: &Once<'_>) -> Result<()> {
    let mut directories = Vec::new();
    for entry in source.walk(pool)?.flatten() {
        let path = source.path().join(&entry.path);
        if kind(&entry.stat) != libc::S_IFDIR {
            progress.hindered(
                &path,
                if entry.stat.st_nlink > 1 {
                    Hindrance::LinkedToOneLeft
                } else {
                    Hindrance::Changed
                },
            );
        } else if entry.path != Path::new(LOST_AND_FOUND)
            && target.dir(&entry.path).is_ok()
            && !progress.told.lock().contains(&path)
        {
            directories.push(entry.path);
        }
    }
    for path in directories.iter().rev() {
        // One that is not empty stays.
        let _ = (source.place(path))
            .and_then(|(dir, name)| sys::unlinkat(dir, name, AtFlags::REMOVEDIR));
    }
    Ok(())
}
