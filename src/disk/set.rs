//! All the members of a pool, and writing to them at once.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use super::{Batch, Dir, Disk};
use crate::ids::{MemberId, Members};

#[derive(Default)]
pub struct DiskSet {
    disks: RwLock<BTreeMap<MemberId, Arc<Disk>>>,
}

impl DiskSet {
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

    fn those(&self, test: impl Fn(&Disk) -> bool) -> Members {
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
        let timed = |disk: Arc<Disk>| Some((disk.drive()?.call_time(), disk));
        let writable = self.all().into_iter().filter(|disk| disk.is_writable());
        let mut times: Vec<_> = writable.filter_map(timed).collect();
        times.sort_by_key(|(time, _)| *time);
        let [.., (usual, _), (longest, disk)] = &times[..] else {
            return None;
        };
        (*longest > Duration::from_secs(1).max(*usual * 4)).then(|| {
            format!(
                "{} is far slower than the other disks, and writes wait for it; if that lasts, replace it",
                disk.name()
            )
        })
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
                let (job, target) = (job.clone(), disk.clone());
                disk.submit(&mut batch, disk.clone(), move |dir| job(&target, dir));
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
