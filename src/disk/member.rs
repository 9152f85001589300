//! One member of the pool, and what is known of its health.
//!
//! A disk is *readable* while its subdirectory answers. It is *writable* from
//! the moment it joins the mirror until it misses a write.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::backing::{BackingDir, Priority};
use super::batch::Batch;
use super::claim::Claim;
use super::dir::Dir;
use super::group_sync::GroupSync;
use super::io::{FsStats, is_host_trouble};
use super::reserve;
use crate::buf::{Buf, PAGE};
use crate::format::rows::{Drive, Faults};
use crate::format::{files, label, wire};
use crate::ids::{DiskId, MemberId, PoolId};
use crate::runtime::Runtime;
use crate::text;

/// How long a disk that lost a race is avoided, unless its answer shortens that.
const AVOID_FOR: Duration = Duration::from_secs(3);

/// Beside a longer read, the trip to a worker thread costs nothing to speak of.
const QUICK: Duration = Duration::from_millis(1);

/// No disk spins down after less rest than this.
const MAY_SLEEP_AFTER: Duration = Duration::from_secs(60);
pub const SPIN_UP: Duration = Duration::from_secs(20);

pub struct Disk {
    pub member: MemberId,
    pub id: DiskId,
    pub root: Arc<str>,
    runtime: Arc<dyn Runtime>,
    /// See [`DiskSet::generation`](super::DiskSet::generation).
    generation: Arc<AtomicU64>,
    health: Mutex<Health>,
    new_files: GroupSync,
}

#[derive(Default)]
struct Health {
    backing: Option<Arc<BackingDir>>,
    present: bool,
    writable: bool,
    /// Why it is not present, if its directory is there but answers with errors.
    failure: Option<String>,
    /// Why the last write failed, while the disk is not writable.
    write_error: Option<String>,
    /// That write failed for lack of space.
    full: bool,
    faults: Faults,
    space: Option<FsStats>,
    /// What lies under it, until the tables have that.
    new_drive: Option<Drive>,
    reserve_bytes: u64,
    /// When its label was last read or written.
    label_stamp: Option<u64>,
    read_latency: Duration,
    slow_until: Option<Instant>,
    /// When it was last known to be spinning, or was woken.
    spinning_at: Option<Instant>,
    /// The latest that it may take to spin up, or else when it had.
    awake_at: Option<Instant>,
    /// The last use that may have left a descriptor open.
    used: Option<Instant>,
    last_commit: Option<CommitMark>,
    /// Its descriptors have been closed since that commit, so it may have been swapped.
    rested: bool,
}

/// The file and the offset of a commit's frame, and the frame's header.
type CommitMark = (&'static str, u64, [u8; wire::HEADER_LEN]);

impl Disk {
    pub(super) fn new(
        (pool, member, id): (PoolId, MemberId, DiskId),
        runtime: Arc<dyn Runtime>,
        generation: Arc<AtomicU64>,
    ) -> Arc<Disk> {
        Arc::new(Disk {
            member,
            id,
            root: label::root_name(pool, id),
            runtime,
            generation,
            health: Mutex::default(),
            new_files: GroupSync::default(),
        })
    }

    /// Notes that the disk has been found in `backing`.
    pub fn attach(&self, backing: Arc<BackingDir>) {
        let mut health = self.health.lock();
        (health.backing, health.present, health.failure) = (Some(backing), true, None);
        health.used = Some(self.runtime.now());
        health.spinning_at = health.used;
    }

    /// Where the disk is, or was last seen during this mount.
    pub fn backing(&self) -> Option<Arc<BackingDir>> {
        self.health.lock().backing.clone()
    }

    pub fn path(&self) -> PathBuf {
        let path = |backing: Arc<BackingDir>| backing.path().to_owned();
        self.backing()
            .map_or_else(|| PathBuf::from(&*self.root), path)
    }

    pub fn name(&self) -> String {
        text::path(&self.path())
    }

    pub fn now(&self) -> Instant {
        self.runtime.now()
    }

    fn changed(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    pub fn is_present(&self) -> bool {
        self.health.lock().present
    }

    fn present_in(&self) -> Option<Arc<BackingDir>> {
        let health = self.health.lock();
        health.backing.clone().filter(|_| health.present)
    }

    pub fn is_readable(&self) -> bool {
        self.present_in()
            .is_some_and(|backing| !backing.is_stalled())
    }

    pub fn is_writable(&self) -> bool {
        let writable = self.health.lock().writable;
        writable && self.is_readable()
    }

    pub fn write_error(&self) -> Option<String> {
        self.health.lock().write_error.clone()
    }

    pub fn failure(&self) -> Option<String> {
        self.health.lock().failure.clone()
    }

    /// Notes that a disk which had failed has been unmounted.
    pub fn clear_failure(&self) {
        self.health.lock().failure = None;
    }

    /// Whether only a lack of space keeps it out of the mirror.
    pub fn is_full(&self) -> bool {
        let health = self.health.lock();
        health.full && health.write_error.is_some()
    }

    /// Whether garbage may be unlinked from it. A full disk needs that to come back.
    pub fn is_sweepable(&self) -> bool {
        self.is_writable() || (self.is_full() && self.is_readable())
    }

    pub fn set_writable(&self) {
        let mut health = self.health.lock();
        (health.writable, health.write_error) = (true, None);
        self.changed();
    }

    /// Takes the disk out of the mirror until it is admitted again.
    pub fn drop_out(&self) {
        let mut health = self.health.lock();
        health.last_commit = None;
        if std::mem::take(&mut health.writable) {
            self.changed();
            drop(health);
            self.release(true);
        }
    }

    pub fn set_missing(&self) {
        self.set_absent("is missing", None);
    }

    fn set_absent(&self, news: &str, failure: Option<String>) {
        let mut health = self.health.lock();
        (health.writable, health.write_error, health.last_commit) = (false, None, None);
        if std::mem::take(&mut health.present) {
            health.failure = failure;
            self.changed();
            drop(health);
            log::warn!("disk {} {news}", self.name());
            self.release(true);
        }
    }

    /// Sets aside what may be a copy of the disk. It comes back as any missing one does.
    fn set_swapped(&self) -> io::Error {
        self.set_absent("has been swapped or mounted anew, and is checked", None);
        io::Error::other("it is not the disk that was written to")
    }

    pub fn write_failed(&self, error: &io::Error) {
        self.drop_out();
        let mut health = self.health.lock();
        health.full = Dir::is_full(error);
        if health.present && health.write_error.replace(error.to_string()).is_none() {
            health.faults.write += u64::from(!is_host_trouble(error));
            drop(health);
            log::warn!("disk {} takes no writes: {error}", self.name());
        }
    }

    /// Writes and syncs the frame of a commit.
    pub fn write_commit(
        &self,
        dir: &Dir<'_>,
        (file, offset): (&'static str, u64),
        frame: &[u8],
    ) -> io::Result<()> {
        reserve::write_metadata(dir, file, offset, frame)?;
        dir.sync(file)?;
        let mark = frame.first_chunk().map(|header| (file, offset, *header));
        let mut health = self.health.lock();
        (health.last_commit, health.rested) = (mark, false);
        health.spinning_at = Some(self.runtime.now());
        Ok(())
    }

    /// After a rest, fails unless the disk still holds the last commit that it was given.
    /// An older copy has the same name and may have the same label.
    pub fn confirm_last_commit(&self, dir: &Dir<'_>) -> io::Result<()> {
        let health = self.health.lock();
        let Some((file, offset, header)) = health.last_commit.filter(|_| health.rested) else {
            return Ok(());
        };
        drop(health);
        let is_there = dir.read(file, offset, PAGE)?.starts_with(&header);
        let mut health = self.health.lock();
        if !is_there && health.last_commit == Some((file, offset, header)) {
            drop(health);
            return Err(self.set_swapped());
        }
        health.rested = false;
        Ok(())
    }

    pub fn new_files(&self) -> &GroupSync {
        &self.new_files
    }

    pub fn faults(&self) -> Faults {
        self.health.lock().faults
    }

    pub fn count(&self, fault: impl FnOnce(&mut Faults)) {
        fault(&mut self.health.lock().faults);
    }

    /// Counts a failed read, unless the disk as a whole is away.
    pub fn read_failed(&self, error: &io::Error) {
        use io::ErrorKind::{InvalidData, NotFound, TimedOut};
        match error.kind() {
            _ if !self.is_present() || is_host_trouble(error) => {}
            TimedOut => {}
            InvalidData | NotFound => self.count(|faults| faults.checksum += 1),
            _ => self.count(|faults| faults.read += 1),
        }
    }

    /// The last measurement, which is kept while the disk is away.
    pub fn space(&self) -> Option<FsStats> {
        self.health.lock().space
    }

    /// Measures free space, and fails if the disk has gone. While the backing
    /// directory is unchanged this needs nothing from the device.
    pub fn measure(&self, dir: &Dir<'_>) -> io::Result<()> {
        let space = dir.space()?;
        if self.space().is_none_or(|known| known.stamp != space.stamp) {
            // Once a disk is unmounted, its path leads to another filesystem.
            dir.size("")?;
        }
        let mut health = self.health.lock();
        let known = health.space.replace(space);
        if known.is_none_or(|known| known.identity != space.identity) {
            health.new_drive = dir.drive(space);
        }
        self.changed();
        if health.writable && known.is_some_and(|known| known.identity != space.identity) {
            drop(health);
            return Err(self.set_swapped());
        }
        Ok(())
    }

    /// Measures, and fails if the disk has gone or failed, or no longer bears our `claim`.
    pub fn inspect(&self, dir: &Dir<'_>, claim: Option<&Claim>) -> io::Result<()> {
        self.measure(dir)?;
        Disk::probe(dir)?;
        let verified = claim
            .filter(|_| self.is_writable())
            .map(|it| it.verify(dir));
        (verified.unwrap_or(Ok(()))).inspect_err(|error| self.write_failed(error))
    }

    /// Returns whether the label may have changed since the last call.
    pub fn note_label(&self, dir: &Dir<'_>) -> bool {
        let stamp = dir.stamp(files::LABEL);
        std::mem::replace(&mut self.health.lock().label_stamp, stamp) != stamp || stamp.is_none()
    }

    /// Measures after writes, which may have drawn on the reserve. If that
    /// fails, the last figures stand.
    pub fn remeasure(&self, dir: &Dir<'_>) {
        if self.measure(dir).is_ok() {
            let reserve = dir.size(files::RESERVE).unwrap_or(0);
            self.health.lock().reserve_bytes = reserve;
            self.changed();
        }
    }

    /// What lies under it, if that may be news to the tables.
    pub fn new_drive(&self) -> Option<Drive> {
        self.health.lock().new_drive.clone()
    }

    pub fn note_saved(&self, drive: &Drive) {
        self.health.lock().new_drive.take_if(|it| it == drive);
    }

    pub fn reserve_bytes(&self) -> u64 {
        self.health.lock().reserve_bytes
    }

    pub fn read_latency(&self) -> Duration {
        self.health.lock().read_latency
    }

    /// When to give up on a read that is about to start. That is after `patience`, unless the disk may have to spin up.
    pub fn patience_until(&self, patience: Duration) -> Instant {
        let (mut health, now) = (self.health.lock(), self.runtime.now());
        if health
            .spinning_at
            .is_some_and(|then| now - then >= MAY_SLEEP_AFTER)
        {
            (health.spinning_at, health.awake_at) = (Some(now), Some(now + SPIN_UP));
        }
        health.awake_at.unwrap_or(now).max(now + patience)
    }

    pub fn note_read(&self, took: Duration) {
        let (mut health, now) = (self.health.lock(), self.runtime.now());
        health.spinning_at = Some(now);
        if let Some(awake_at) = health.awake_at.filter(|&then| now < then + took) {
            // It waited for the disk to spin up.
            health.awake_at = Some(awake_at.min(now));
            return;
        }
        health.read_latency = (health.read_latency * 3 + took) / 4;
        if health.slow_until.is_some_and(|until| until > now) {
            health.slow_until = Some(now + (took * 4).min(AVOID_FOR * 10));
        }
    }

    /// Reads in the calling thread, if the disk is local and has been so quick that
    /// this pays. Whatever goes wrong is left for an ordinary read to meet.
    pub fn try_read(&self, file: &str, offset: u64, len: usize) -> Option<Buf> {
        let (mut health, began) = (self.health.lock(), self.runtime.now());
        let is_awake = health
            .spinning_at
            .is_some_and(|then| began - then < MAY_SLEEP_AFTER)
            && health.awake_at.is_none_or(|then| then <= began);
        let quick = health.present
            && is_awake
            && health.read_latency < QUICK
            && health.space.is_some_and(|space| !space.remote);
        let backing = health.backing.clone().filter(|_| quick)?;
        health.used = Some(began);
        drop(health);
        let bytes =
            backing
                .io()
                .try_read(&[&self.root, "/", file].concat(), offset, len, 5 * QUICK);
        let took = self.runtime.now() - began;
        if bytes.is_some() {
            backing.meters().read.count(began, len);
        }
        if bytes.is_some() || took > QUICK {
            self.note_read(took);
        }
        bytes
    }

    /// Notes that the other disks answered a read first.
    pub fn set_slow(&self) {
        self.health.lock().slow_until = Some(self.runtime.now() + AVOID_FOR);
    }

    pub fn is_slow(&self) -> bool {
        self.health
            .lock()
            .slow_until
            .is_some_and(|until| until > self.runtime.now())
    }

    /// Starts `job` as part of `batch`. If it fails because the disk has gone
    /// or failed, the disk is marked so.
    pub fn submit<Tag, T: Send + 'static>(
        self: &Arc<Self>,
        batch: &mut Batch<Tag, T>,
        tag: Tag,
        job: impl FnOnce(&Dir<'_>) -> io::Result<T> + Send + 'static,
    ) {
        let (disk, backing) = (self.clone(), self.present_in());
        batch.submit(tag, backing, self.root.clone(), move |dir| {
            let result = job(dir);
            disk.health.lock().used = Some(disk.runtime.now());
            if result.is_err() {
                disk.diagnose(dir);
            }
            result
        });
    }

    /// Fails if the filesystem opens neither of two files that every member has.
    pub fn probe(dir: &Dir<'_>) -> io::Result<()> {
        let opens = |file| match dir.probe(file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => dir.size("").map(drop),
            result => result,
        };
        opens(files::LABEL).or_else(|_| opens(files::RESERVE))
    }

    /// After an error, finds out whether the disk as a whole has gone or failed.
    fn diagnose(&self, dir: &Dir<'_>) {
        let Err(error) = Disk::probe(dir) else { return };
        match error.kind() {
            _ if is_host_trouble(&error) => return,
            io::ErrorKind::TimedOut => return,
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => self.set_missing(),
            _ => self.set_absent(&format!("has failed: {error}"), Some(error.to_string())),
        }
        dir.release(true);
    }

    pub fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Dir<'_>) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut batch = Batch::default();
        self.submit(&mut batch, (), job);
        batch.next().expect("one job was submitted").1
    }

    /// Closes the disk's descriptors, without waiting.
    pub fn release(&self, abandon: bool) {
        if abandon {
            self.new_files.abandon();
        }
        if let Some(backing) = self.backing() {
            backing.spawn(Priority::Urgent, self.root.clone(), move |dir| {
                dir.close(abandon)
            });
        }
    }

    /// Closes the disk's descriptors, as part of `batch`, if it has been unused for `quiet`.
    pub fn release_after(&self, quiet: Duration, batch: &mut Batch<(), ()>) {
        let mut health = self.health.lock();
        if health
            .used
            .take_if(|used| self.runtime.now() - *used >= quiet)
            .is_some()
        {
            health.rested = true;
            let (backing, abandon) = (health.backing.clone(), !health.present);
            drop(health);
            batch.submit((), backing, self.root.clone(), move |dir| {
                (dir.heartbeat)().map(|()| dir.release(abandon))
            });
        }
    }
}
