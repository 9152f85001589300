//! All the members of a pool, and writing to them at once.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use super::claim::Claim;
use super::dir::Dir;
use super::drive::Batch;
use super::member::Disk;
use crate::ids::{Epoch, MemberId, Members};

/// So many slow calls in a few minutes are more than a disk that spins up.
const REPEATEDLY: usize = 3;

pub struct DiskSet {
    pub claim: Arc<Claim>,
    disks: RwLock<BTreeMap<MemberId, Arc<Disk>>>,
}

impl DiskSet {
    pub fn new(epoch: Epoch) -> Arc<DiskSet> {
        Arc::new(DiskSet {
            claim: Arc::new(Claim::new(epoch)),
            disks: RwLock::default(),
        })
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

    /// Names a disk that is far slower than all others, since every write waits for it.
    pub fn slowness_warning(&self) -> Option<String> {
        let timed = |disk: Arc<Disk>| Some((disk.drive()?.pace(), disk));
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
        Some(format!(
            "{} is far slower than the other disks, and writes wait for it; if that lasts, replace it",
            slow.name()
        ))
    }

    /// Starts a job that changes `disk`, unless that has ceased to be ours.
    pub fn submit_write<Tag>(
        &self,
        disk: &Arc<Disk>,
        batch: &mut Batch<Tag, ()>,
        tag: Tag,
        job: impl FnOnce(&Disk, &Dir<'_>) -> io::Result<()> + Send + 'static,
    ) {
        let (claim, target) = (self.claim.clone(), disk.clone());
        disk.submit(batch, tag, move |dir| {
            let _held = claim.hold(dir)?;
            target.confirm_last_commit(dir)?;
            job(&target, dir)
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
