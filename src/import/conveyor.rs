//! The order in which an import takes the files: from the fullest disk, and as room allows.

use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};

use super::copy::{self, Copier, Name, Original, Site};
use super::finish::finish;
use super::outcome::{Hindrance, Stop};
use super::survey::Survey;
use super::tree::{Walk, kind};
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::daemon::status::Status;
use crate::jobs::JobKind;

/// One batch is read back while the next is copied. Each ends a stripe, and costs two commits.
const BATCH_BYTES: u64 = 512 << 20;
const BATCH_FILES: usize = 2048;
/// With so many files waiting for room, no other is likely to make any.
const MOST_WAITING: usize = 1000;

#[derive(Default)]
struct Batch {
    files: Vec<Original>,
    bytes: u64,
}

/// Takes files from the sources, and hands their copies on in batches.
struct Conveyor<'a> {
    site: Site<'a>,
    copier: Copier<'a>,
    daemon: &'a mut Client,
    batches: mpsc::Sender<Vec<Original>>,
    outcomes: mpsc::Receiver<Result<()>>,
    batch: Batch,
    /// The source and the bytes of the batch that is being finished.
    finishing: Option<(usize, u64)>,
    /// Files that have not had room, with their bytes.
    waiting: Vec<(u64, Vec<Name>)>,
}

/// Imports all files other than directories. The second line to the daemon is for reading back.
pub fn convey(
    site: Site<'_>,
    [daemon, second_line]: [&mut Client; 2],
    makes_room: &[bool],
    survey: &mut Survey,
) -> Result<()> {
    let pool = rustix::fs::fstat(site.target.top())?.st_dev;
    std::thread::scope(|scope| {
        let ((batches, inbox), (outbox, outcomes)) = (mpsc::channel(), mpsc::channel());
        scope.spawn(move || {
            inbox
                .iter()
                .try_for_each(|batch| outbox.send(finish(site, second_line, batch)))
        });
        let conveyor = Conveyor {
            site,
            copier: Copier::new(site),
            daemon,
            batches,
            outcomes,
            batch: Batch::default(),
            finishing: None,
            waiting: Vec::new(),
        };
        conveyor.run(pool, makes_room, survey)
    })
}

impl Conveyor<'_> {
    fn await_last(&mut self) -> Result<()> {
        (self.finishing.take()).map_or(Ok(()), |_| {
            self.outcomes
                .recv()
                .map_err(|_| anyhow!("a thread has failed"))?
        })
    }

    fn hand_on(&mut self) -> Result<()> {
        self.await_last()?;
        let Batch { files, bytes } = std::mem::take(&mut self.batch);
        if let Some(first) = files.first() {
            self.finishing = Some((first.names[0].0, bytes));
            self.batches
                .send(files)
                .map_err(|_| anyhow!("a thread has failed"))?;
        }
        Ok(())
    }

    /// Returns what is available once all that has been copied is gone from the sources.
    fn drain(&mut self) -> Result<u64> {
        self.hand_on().and_then(|()| self.await_last())?;
        for source in self.site.sources.iter().filter(|_| self.site.moves) {
            // Some filesystems count freed blocks only after a commit.
            let _ = source.sync();
        }
        Ok(self.site.target.free_bytes()?)
    }

    fn hindered(&self, (source, path): &Name, why: Hindrance) {
        self.site
            .progress
            .hindered(&self.site.sources[*source].path().join(path), why);
    }

    fn copy(&mut self, bytes: u64, names: Vec<Name>) -> Result<()> {
        match self.copier.copy(names.clone()) {
            Ok(original) => {
                self.batch.bytes += original.data_bytes;
                self.batch.files.push(original);
            }
            Err(Stop::File(Hindrance::NoRoom)) => self.waiting.push((bytes, names)),
            Err(Stop::File(why)) => self.hindered(&names[0], why),
            Err(Stop::Pool(error)) => return Err(error.into()),
        }
        Ok(())
    }

    /// Copies a batch from one source. Returns whether that has more.
    fn take_from(
        &mut self,
        (source, walk): (usize, &mut Walk<'_>),
        survey: &mut Survey,
    ) -> Result<bool> {
        let (site, mut available) = (self.site, self.site.target.free_bytes()?);
        // All disks fill while one empties, so a batch takes little of the room.
        let most = if site.moves {
            (available / 8).clamp(1, BATCH_BYTES)
        } else {
            BATCH_BYTES
        };
        while self.batch.bytes < most
            && self.batch.files.len() < BATCH_FILES
            && self.waiting.len() < MOST_WAITING
        {
            let entry = match walk.next() {
                None => return Ok(false),
                Some(Ok(entry)) => entry,
                Some(Err((path, why))) => {
                    self.hindered(&(source, path), why);
                    continue;
                }
            };
            let (own, there) = ((source, entry.path.clone()), site.target.stat(&entry.path));
            if kind(&entry.stat) == libc::S_IFDIR {
                if there.is_ok_and(|it| it.is_some_and(|it| kind(&it) != libc::S_IFDIR)) {
                    self.hindered(&own, Hindrance::Clash);
                }
                continue;
            }
            // All names of a file go together, when the first is met.
            let names = match survey
                .links
                .get_mut(&(entry.stat.st_dev, entry.stat.st_ino))
            {
                Some(names) if names.is_empty() => continue,
                Some(names) => std::mem::take(names),
                None => vec![own],
            };
            let bytes = if matches!(there, Ok(None)) {
                copy::data_bytes(&site.sources[source], &entry)
            } else {
                0
            };
            if bytes + self.batch.bytes > available {
                available = self.drain()?;
            }
            match bytes > available {
                true => self.waiting.push((bytes, names)),
                false => self.copy(bytes, names)?,
            }
        }
        Ok(true)
    }

    /// Room on too few disks is of no use, and a pool that is wider than its stripes can even that out.
    fn rebalance(&mut self) -> Result<()> {
        self.daemon.ask::<()>(&Request::Rebalance)?;
        loop {
            let status: Status = self.daemon.ask(&Request::Status { probe: false })?;
            if !status
                .jobs
                .iter()
                .any(|it| it.kind == JobKind::Rebalance && it.blocked.is_none())
            {
                return self.daemon.ask(&Request::Sync);
            }
            std::thread::sleep(Duration::from_millis(200));
        }
    }

    /// Tries each of the files that wait for room once more, the smallest first.
    fn catch_up(&mut self) -> Result<()> {
        let (mut waiting, mut is_level) = (std::mem::take(&mut self.waiting), false);
        waiting.sort_unstable();
        for (bytes, names) in waiting {
            if bytes > self.drain()? && !std::mem::replace(&mut is_level, true) {
                self.rebalance()?;
            }
            match bytes > self.site.target.free_bytes()? {
                true => self.waiting.push((bytes, names)),
                false => is_level = self.copy(bytes, names).map(|()| false)?,
            }
        }
        Ok(())
    }

    fn run(mut self, pool: u64, makes_room: &[bool], survey: &mut Survey) -> Result<()> {
        let sources = self.site.sources;
        let mut walks = sources
            .iter()
            .enumerate()
            .map(|(number, it)| Ok((number, it.walk(pool)?)))
            .collect::<Result<Vec<_>>>()?;
        loop {
            let free = |source: usize| {
                let coming = self
                    .finishing
                    .filter(|it| it.0 == source)
                    .map_or(0, |it| it.1);
                let free = sources[source]
                    .free_bytes()
                    .ok()
                    .filter(|_| makes_room[source]);
                free.map_or(u64::MAX, |it| it.saturating_add(coming))
            };
            let Some(fullest) = (0..walks.len()).min_by_key(|&it| free(walks[it].0)) else {
                break;
            };
            let (source, walk) = &mut walks[fullest];
            if !self.take_from((*source, walk), survey)? {
                walks.remove(fullest);
            }
            self.hand_on()?;
            if self.waiting.len() >= MOST_WAITING {
                self.catch_up()?;
                if self.waiting.len() >= MOST_WAITING {
                    bail!("the pool is full; delete files or snapshots, or add a disk");
                }
            }
        }
        self.catch_up()?;
        self.waiting
            .iter()
            .for_each(|(_, names)| self.hindered(&names[0], Hindrance::NoRoom));
        self.hand_on().and_then(|()| self.await_last())
    }
}
