//! Opening a pool, which is also its recovery.

use std::sync::Arc;

use super::assembly::Pool;
use super::options::Options;
use crate::db::Database;
use crate::disk::{BackingDir, Disk};
use crate::error::{Result, refuse};
use crate::format::history::History;
use crate::ids::PoolId;
use crate::replica::{self, Discovery, DiskReport, Replicas, join};

/// How often an opening starts again because a rival has committed meanwhile.
const ATTEMPTS: usize = 4;

/// Opens pool `id` from whichever of `backings` hold it. With too few disks
/// for a commit it is read-only, and nothing is written.
pub fn open(backings: Vec<Arc<BackingDir>>, id: PoolId, options: &Options) -> Result<Arc<Pool>> {
    let Options {
        access,
        runtime,
        limits,
    } = options;
    for attempt in 1..=ATTEMPTS {
        let found = replica::discover(&backings, id, access, &**runtime)?;
        let replicas = Replicas::recover(&found, access, runtime.clone());
        // The disks also seem to have gone back when a rival commits between the readings of two.
        let has_gone_back = replicas.disks().claim().lost().is_some();
        let may_be_raced = found.open_epoch().is_some() && attempt < ATTEMPTS;
        if has_gone_back && may_be_raced {
            continue;
        }
        replicas
            .mirror()
            .limit_cache(limits.memory.metadata_bytes());
        let database = Database::open(replicas.mirror().clone(), &found.winner().journal.rows);
        let pool = match database.and_then(|it| Pool::new(replicas, it, backings.clone(), *limits))
        {
            // Its checkpoints may have taken the places of the pages that were to be read.
            Err(_) if may_be_raced => continue,
            pool => pool?,
        };
        pool.disks().measure();
        if access.read_only || take_over(&pool, found)? {
            return Ok(Arc::new(pool));
        }
    }
    refuse!(RivalKeepsWriting)
}

/// Has the disks join and opens this mount's epoch, as far as they allow. Returns
/// false if a daemon that no lock reaches has committed since they were read.
fn take_over(pool: &Pool, found: Discovery) -> Result<bool> {
    let (replicas, contested) = (pool.replicas(), found.open_epoch().is_some());
    let (mut reports, locks) = found.into_reports();
    let rank = |report: &DiskReport| report.history().map(History::rank);
    let newest = reports.values().filter_map(rank).max();
    let mut disks = pool.disks().among(pool.roster().voters());
    disks.retain(|disk| reports.contains_key(&disk.id));
    let present = disks.iter().map(|disk| disk.member).collect();
    if let Err(error) = replicas.lock().require_quorum(present) {
        log::warn!("{error}");
        return Ok(true);
    }
    let mut damaged = disks.clone();
    damaged
        .retain(|disk| reports[&disk.id].label.is_none() || reports[&disk.id].checkpoint.is_none());
    let reported = |disk: &Arc<Disk>| Some((disk.clone(), reports.remove(&disk.id)?));
    let claimed = join::claim(replicas, disks.iter().filter_map(reported).collect());
    let is_newer = |(_, report): &(_, DiskReport)| rank(report) > newest;
    if contested && replicas.reports(disks).iter().any(is_newer) {
        return Ok(false);
    }
    drop(locks);

    let (mut state, _) = pool.monitor().join(claimed, || replicas.lock());
    let resumed = pool.committer().resume(&mut state);
    for disk in damaged {
        log::warn!("disk {} had a damaged label or state", disk.name());
        let repaired = u64::from(disk.is_writable());
        disk.count(|faults| {
            (faults.checksum, faults.repaired) = (faults.checksum + 1, faults.repaired + repaired)
        });
    }
    match resumed {
        Err(error) if state.shortfall(pool.disks().writable()).is_some() => log::warn!("{error}"),
        result => result?,
    }
    Ok(true)
}
