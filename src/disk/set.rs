//! All the members of a pool, and writing to them at once.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use super::batch::Batch;
use super::claim::Claim;
use super::dir::Dir;
use super::member::Disk;
use crate::format::files;
use crate::ids::{DiskId, Epoch, MemberId, Members, PoolId};
use crate::runtime::Runtime;

/// How long a look at the disks waits. Later answers still count.
pub const GLANCE: Duration = Duration::from_millis(250);
/// So many slow calls in a few minutes are more than a disk that spins up.
const REPEATEDLY: usize = 3;

pub struct DiskSet {
    pool: PoolId,
    runtime: Arc<dyn Runtime>,
    claim: Arc<Claim>,
    generation: Arc<AtomicU64>,
    disks: RwLock<BTreeMap<MemberId, Arc<Disk>>>,
}

impl DiskSet {
    pub fn new(pool: PoolId, epoch: Epoch, runtime: Arc<dyn Runtime>) -> Arc<DiskSet> {
        Arc::new(DiskSet {
            pool,
            runtime,
            claim: Arc::new(Claim::new(epoch)),
            generation: Arc::default(),
            disks: RwLock::default(),
        })
    }

    pub fn pool(&self) -> PoolId {
        self.pool
    }

    pub fn runtime(&self) -> &Arc<dyn Runtime> {
        &self.runtime
    }

    pub fn now(&self) -> Instant {
        self.runtime.now()
    }

    pub fn claim(&self) -> &Arc<Claim> {
        &self.claim
    }

    /// Rises whenever a disk has been measured, or has entered or left the mirror.
    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// A disk of this pool, which is not in the set until it is [inserted](Self::insert).
    pub fn new_disk(&self, member: MemberId, id: DiskId) -> Arc<Disk> {
        Disk::new(
            (self.pool, member, id),
            self.runtime.clone(),
            self.generation.clone(),
        )
    }

    pub fn among(&self, members: Members) -> Vec<Arc<Disk>> {
        members
            .iter()
            .filter_map(|member| self.get(member))
            .collect()
    }

    pub fn get(&self, member: MemberId) -> Option<Arc<Disk>> {
        self.disks.read().get(&member).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Disk>> {
        self.disks.read().values().cloned().collect()
    }

    pub fn insert(&self, disk: Arc<Disk>) {
        self.disks.write().insert(disk.member, disk);
    }

    pub fn remove(&self, member: MemberId) {
        self.disks.write().remove(&member);
    }

    pub fn those(&self, test: impl Fn(&Disk) -> bool) -> Members {
        self.all()
            .iter()
            .filter(|disk| test(disk))
            .map(|disk| disk.member)
            .collect()
    }

    pub fn readable(&self) -> Members {
        self.those(Disk::is_readable)
    }

    pub fn writable(&self) -> Members {
        self.those(Disk::is_writable)
    }

    /// How long to wait for a read before trying other disks too: `least`, or
    /// more while the disks as a whole are slow, when extra reads would not help.
    pub fn patience(&self, least: Duration) -> Duration {
        let mut latencies: Vec<_> = self.all().iter().map(|disk| disk.read_latency()).collect();
        latencies.sort_unstable();
        // The second slowest, so that one slow disk does not excuse itself.
        least.max(
            latencies
                .iter()
                .nth_back(1)
                .map_or(Duration::ZERO, |&usual| usual * 4),
        )
    }

    /// A disk that is far slower than all others, since every write waits for it.
    pub fn straggler(&self) -> Option<PathBuf> {
        let timed = |disk: Arc<Disk>| Some((disk.backing()?.pace(), disk));
        let writable = self.all().into_iter().filter(|disk| disk.is_writable());
        let paces: Vec<_> = writable.filter_map(timed).collect();
        let (_, slow) = paces.iter().find(|(pace, disk)| {
            let others = || {
                paces
                    .iter()
                    .filter(|(_, other)| other.member != disk.member)
            };
            let at_present = pace.call_time > Duration::from_secs(1)
                && others().all(|(other, _)| pace.call_time > other.call_time * 4);
            let lately = pace.slow_calls >= REPEATEDLY
                && others().all(|(other, _)| pace.slow_calls >= other.slow_calls * REPEATEDLY);
            paces.len() > 1 && (at_present || lately)
        })?;
        Some(slow.path())
    }

    /// Runs `look` on every readable disk, and waits a moment for the answers.
    pub fn glance(
        &self,
        look: impl Fn(&Disk, &Claim, &Dir<'_>) -> io::Result<()> + Copy + Send + 'static,
    ) {
        let mut batch = Batch::default();
        for disk in self.all().iter().filter(|disk| disk.is_readable()) {
            let (claim, target) = (self.claim.clone(), disk.clone());
            disk.submit(&mut batch, (), move |dir| look(&target, &claim, dir));
        }
        let limit = self.now() + GLANCE;
        while batch.next_before(Some(limit)).is_some() {}
    }

    /// Measures every disk's free space, and notices those that have gone.
    pub fn measure(&self) {
        self.glance(|disk, _, dir| disk.measure(dir));
    }

    /// The same, and also notices those that have failed or are no longer ours. It wakes no
    /// disk, whatever the kernel has dropped from its caches.
    pub fn inspect(&self) {
        self.glance(|disk, claim, dir| match dir.is_forgotten(files::LABEL) {
            true => disk.measure(dir),
            false => disk.inspect(dir, disk.note_label(dir).then_some(claim)),
        });
    }

    /// Closes the descriptors of disks that have been unused for `quiet`, and waits up to `wait`.
    pub fn release(&self, quiet: Duration, wait: Duration) {
        let (mut batch, limit) = (Batch::default(), self.now() + wait);
        for disk in self.all() {
            disk.release_after(quiet, &mut batch);
        }
        while batch.next_before(Some(limit)).is_some() {}
    }

    /// Starts a job that changes `disk`, unless that has ceased to be ours.
    pub fn submit_write<Tag, T: Send + 'static>(
        &self,
        disk: &Arc<Disk>,
        batch: &mut Batch<Tag, T>,
        tag: Tag,
        job: impl FnOnce(&Disk, &Dir<'_>) -> io::Result<T> + Send + 'static,
    ) {
        let (claim, target) = (self.claim.clone(), disk.clone());
        disk.submit(batch, tag, move |dir| {
            claim.holding(dir, || {
                target.confirm_last_commit(dir)?;
                job(&target, dir)
            })
        });
    }

    /// The same, and waits for it.
    pub fn write_one(
        &self,
        disk: &Arc<Disk>,
        job: impl FnOnce(&Disk, &Dir<'_>) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let mut batch = Batch::default();
        self.submit_write(disk, &mut batch, (), job);
        batch.next().expect("one job was submitted").1
    }

    /// Confirms that the writable disks are still ours, and returns those that are.
    pub fn confirm_claim(&self) -> Members {
        self.write_all(|_, _| Ok(()))
    }

    /// Runs `job` on every writable disk, and returns those where it succeeded.
    /// All others have missed a write, and drop out of the mirror.
    pub fn write_all(
        &self,
        job: impl Fn(&Disk, &Dir<'_>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Members {
        let (job, mut batch) = (Arc::new(job), Batch::default());
        for disk in self.all() {
            if disk.is_writable() {
                let job = job.clone();
                self.submit_write(&disk, &mut batch, disk.clone(), move |it, dir| job(it, dir));
            } else {
                disk.drop_out();
            }
        }
        let mut done = Members::NONE;
        for (disk, result) in batch {
            match result {
                Ok(()) => done.insert(disk.member),
                Err(error) => disk.write_failed(&error),
            }
        }
        done
    }
}
