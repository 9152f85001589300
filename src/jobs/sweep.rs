//! Comparing a disk's block files with the tables, after a crash or an absence.
//!
//! Files that nothing refers to become garbage. Blocks that are not there become owed.
//! While stripes are lost no such file is deleted, since it may be all that is left of them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};

use super::job::{Job, Step};
use super::pass::SCAN;
use crate::catalog::stripes;
use crate::disk::{Batch, Claim, Dir, Disk, Priority};
use crate::error::Result;
use crate::format::block::{self, RUN};
use crate::format::files;
use crate::ids::{MemberId, Members, StripeId};
use crate::pool::{Flush, Pool};

#[derive(Default)]
pub struct Sweep {
    /// While the directories are being listed, the next stripe to look for.
    planning: Option<StripeId>,
    /// The directories left to do, each with the first ids of its runs of stripes.
    directories: BTreeMap<String, Vec<StripeId>>,
    /// Files that no table names.
    strays: BTreeMap<StripeId, Members>,
}

fn sweepable(pool: &Pool) -> Members {
    pool.disks().those(Disk::is_sweepable)
}

/// Lists `directory`, and deletes the half-written blocks in it.
fn list(dir: &Dir<'_>, directory: &str, claim: &Claim) -> io::Result<Vec<String>> {
    // A daemon that was killed may have unlinked files that a power cut would bring back.
    let names = match dir.sync_dir(directory).and_then(|()| dir.list(directory)) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            dir.size(files::BLOCKS).map(|_| Vec::new())
        }
        result => result,
    }?;
    let mut drafts = names
        .iter()
        .filter(|it| it.ends_with(block::DRAFT))
        .peekable();
    if drafts.peek().is_some() {
        claim.holding(dir, || {
            drafts.try_for_each(|name| dir.remove(&format!("{directory}/{name}")))?;
            dir.sync_dir(directory)
        })?;
    }
    Ok(names)
}

/// What `directory` holds on each member that is being swept.
fn listings(pool: &Pool, directory: &str) -> Vec<(MemberId, Vec<String>)> {
    let (mut batch, marks) = (Batch::new(Priority::Bulk), pool.replicas().sweep_marks());
    for disk in pool.disks().among(marks.covered() & sweepable(pool)) {
        let (directory, claim) = (directory.to_owned(), pool.disks().claim().clone());
        disk.submit(&mut batch, disk.clone(), move |dir| {
            list(dir, &directory, &claim)
        });
    }
    // A disk that fails drops out, and is swept again when it rejoins.
    let found = Vec::from_iter(batch.filter_map(|(disk, names)| {
        Some((
            disk.member,
            names.inspect_err(|it| disk.write_failed(it)).ok()?,
        ))
    }));
    marks.cover_only(found.iter().map(|(member, _)| *member).collect());
    found
}

fn hex(name: &str, len: usize) -> Option<u64> {
    u64::from_str_radix(name, 16)
        .ok()
        .filter(|_| name.len() == len)
}

/// Commits what the sweep has found, and counts on the disks that it covered.
fn end(pool: &Pool) -> Result<()> {
    // No disk joins meanwhile, whose mark would be lost.
    let (_watch, marks) = (pool.monitor().lock(), pool.replicas().sweep_marks());
    let cleared = marks.doubted() & marks.covered();
    if !cleared.is_empty() {
        pool.commit(Flush::Changes)?;
        pool.disks()
            .write_all(move |disk, dir| match cleared.contains(disk.member) {
                true => dir.remove(files::UNSWEPT).and_then(|()| dir.sync_dir("")),
                false => Ok(()),
            });
    }
    marks.end_sweep();
    Ok(())
}

impl Sweep {
    fn begin(&mut self, pool: &Pool) {
        pool.replicas().sweep_marks().begin_sweep(sweepable(pool));
        let names = listings(pool, files::BLOCKS)
            .into_iter()
            .flat_map(|it| it.1);
        for name in names.filter(|name| hex(name, 2).is_some()) {
            self.directories
                .insert(format!("{}/{name}", files::BLOCKS), Vec::new());
        }
        self.planning = Some(StripeId::MIN);
    }

    /// Finds the next run of stripes. Returns whether one was looked for.
    fn plan(&mut self, pool: &Pool) -> Result<bool> {
        let Some(first) = self.planning else {
            return Ok(false);
        };
        let found = pool.read(|view| stripes::first_from(view, first))?;
        if let Some(id) = found {
            self.directories
                .entry(block::directory(id))
                .or_default()
                .push(id);
        }
        self.planning = found.and_then(|id| (id.0 / RUN * RUN).checked_add(RUN).map(StripeId));
        Ok(true)
    }

    fn compare(&mut self, pool: &Pool, directory: &str, runs: &[StripeId]) -> Result<()> {
        // The tables first: a stripe that is sealed after the listing is not missing.
        let mut expected = BTreeMap::new();
        for &first in runs {
            let (sealed, _) = pool.read(|view| stripes::sealed_from(view, first, RUN as usize))?;
            let run = sealed
                .into_iter()
                .filter(|(id, _)| id.0 / RUN == first.0 / RUN);
            expected.extend(run.map(|(id, it)| (id, (it.member_set(), it.owed))));
        }
        for (member, names) in listings(pool, directory) {
            let found =
                BTreeSet::from_iter(names.iter().filter_map(|it| hex(it, 16).map(StripeId)));
            for &id in &found {
                if (expected.get(&id)).is_none_or(|(members, _)| !members.contains(member)) {
                    self.strays.entry(id).or_default().insert(member);
                }
            }
            self.publish_strays(pool);
            for (&id, &(members, owed)) in &expected {
                if (members - owed).contains(member) && !found.contains(&id) {
                    pool.change(|txn| {
                        stripes::edit_placement(txn, id, |it| it.owed.insert(member))
                    })?;
                }
            }
        }
        Ok(())
    }

    fn publish_strays(&self, pool: &Pool) {
        let members = self
            .strays
            .values()
            .fold(Members::NONE, |all, it| all | *it);
        pool.replicas().sweep_marks().set_strays(members);
    }

    fn release_strays(&mut self, pool: &Pool) -> Result<bool> {
        if self.strays.is_empty() || pool.read(|view| pool.redundancy(view))?.has_losses {
            return Ok(false);
        }
        for (id, members) in std::mem::take(&mut self.strays) {
            pool.data().reclaimer().release(id, members);
        }
        self.publish_strays(pool);
        Ok(true)
    }
}

impl Job for Sweep {
    fn step(&mut self, step @ Step { pool, .. }: &Step<'_>) -> Result<bool> {
        if self.planning.is_none() && self.directories.is_empty() {
            if (pool.replicas().sweep_marks().unswept() & sweepable(pool)).is_empty() {
                return self.release_strays(pool);
            }
            self.begin(pool);
        }
        if !step.repeat(SCAN, || self.plan(pool))?
            && let Some((directory, runs)) = self.directories.first_key_value()
        {
            self.compare(pool, &directory.clone(), &runs.clone())?;
            self.directories.pop_first();
        }
        if self.planning.is_none() && self.directories.is_empty() {
            end(pool)?;
        }
        Ok(true)
    }
}
