//! Making a disk a writable copy of the metadata.
//!
//! At a mount, when a disk returns or is new, and after damage, the steps are the same:
//! [`claim`], [`prepare`], [`admit`], and then a checkpoint. Only the last two keep commits waiting.
//! A disk that fails a step is left out of the next.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::commit_state::CommitState;
use super::member_dir::{self, FileSizes};
use super::mirror::Mirror;
use super::replicas::Replicas;
use super::report::{DiskReport, Reported};
use crate::buf::PAGE;
use crate::disk::{Batch, Dir, Disk, reserve};
use crate::error::{Result, refuse};
use crate::format::files;
use crate::format::label::Label;
use crate::format::page_table::PageTable;
use crate::format::roster::Roster;
use crate::ids::Members;

/// Disks that bear this mount's label.
pub struct Claimed(Reported);

/// A disk that has its files, and lacks only the latest pages.
pub struct Candidate {
    disk: Arc<Disk>,
    report: DiskReport,
    /// The pages that it has.
    table: Arc<PageTable>,
}

/// Passes on what a step gave, or notes its failure. On a full disk, a sweep may make room.
fn passed<T>(replicas: &Replicas, disk: &Disk, result: io::Result<T>) -> Option<T> {
    let failed = |error: &io::Error| {
        let was_full = disk.is_full();
        disk.write_failed(error);
        // What it has open may belong to a filesystem that is gone.
        disk.release(true);
        if disk.is_full() && !was_full {
            replicas.sweep_marks().mark(Members::of(disk.member));
        }
    };
    result.inspect_err(failed).ok()
}

/// Labels disks whose history is known to be part of ours.
pub fn claim(replicas: &Replicas, disks: Reported) -> Claimed {
    let (pool, epoch) = (replicas.disks().pool(), replicas.disks().claim().epoch());
    let mut batch = Batch::default();
    for (disk, report) in disks {
        let label = Label {
            pool,
            disk: disk.id,
            epoch,
        };
        let job = move |dir: &Dir<'_>| member_dir::write_label(dir, label);
        disk.submit(&mut batch, (disk.clone(), report), job);
    }
    let labelled = batch.filter_map(|(it, result)| passed(replicas, &it.0, result).map(|()| it));
    Claimed(labelled.collect())
}

/// Makes the files that they lack, and copies the database to those that are blank.
pub fn prepare(replicas: &Replicas, Claimed(disks): Claimed, sizes: FileSizes) -> Vec<Candidate> {
    let (mut batch, doubted) = (Batch::default(), replicas.sweep_marks().doubted());
    for (disk, report) in disks {
        let target = disk.clone();
        disk.submit(&mut batch, (disk.clone(), report), move |dir| {
            if doubted.contains(target.member)
                && let Err(error) = reserve::mark(dir, files::UNSWEPT)
                && !Dir::is_full(&error)
            {
                return Err(error);
            }
            member_dir::lay_out(dir, sizes).inspect(|_| target.remeasure(dir))
        });
    }
    let candidate = |((disk, report), pages_len): ((Arc<Disk>, DiskReport), io::Result<u64>)| {
        let table = pages_len.and_then(|pages_len| match &report.checkpoint {
            Some(it) if it.table.file_len() <= pages_len => Ok(it.table.clone()),
            None if pages_len <= PAGE as u64 => replicas.mirror().copy_all_to(&disk),
            _ => Ok(Arc::default()),
        });
        let table = passed(replicas, &disk, table)?;
        Some(Candidate {
            disk,
            report,
            table,
        })
    };
    batch.filter_map(candidate).collect()
}

/// Copies to each candidate the pages it lacks. Returns those that are now in the mirror.
pub fn admit(replicas: &Replicas, state: &mut CommitState, candidates: Vec<Candidate>) -> Members {
    let (mirror, published) = (replicas.mirror(), replicas.mirror().published());
    // A state that is at most one commit behind may yet win a mount, if this
    // one crashes. So pages of ours that lie where it has its own are not
    // copied: the checkpoint moves them.
    let contested: BTreeSet<u32> = (candidates.iter())
        .filter(|candidate| candidate.report.keeps_up_with(state.history()))
        .filter_map(|candidate| candidate.report.checkpoint.as_ref())
        .flat_map(|checkpoint| checkpoint.table.missing_from(&published))
        .map(|page| page.place)
        .collect();
    let mut admitted = Members::NONE;
    for Candidate {
        disk,
        report,
        table,
    } in candidates
    {
        if let Some(checkpoint) = &report.checkpoint {
            mirror.protect(&checkpoint.table);
        }
        let missing = match report.unverified {
            // A page that it does have may be the only copy, which a rewrite could tear.
            true => Mirror::lacking_on(&disk, &published),
            false => published.missing_from(&table),
        };
        let (displaced, missing) = missing
            .into_iter()
            .partition(|page| contested.contains(&page.place));
        if passed(replicas, &disk, mirror.copy_to(&disk, missing)).is_some() {
            state.admit(&disk, &report, displaced);
            admitted.insert(disk.member);
        }
    }
    let (marks, membership) = (replicas.sweep_marks(), replicas.membership());
    // A sweep that is running has not seen what they missed since it began.
    marks.mark(admitted & marks.doubted());
    membership.set_roster(Roster::clone(&membership.roster()));
    admitted
}

/// Refuses unless all of `disks` have joined.
pub fn require_joined(disks: &[Arc<Disk>]) -> Result<()> {
    if let Some(disk) = disks.iter().find(|disk| !disk.is_writable()) {
        refuse!(CannotWrite {
            dir: disk.path(),
            error: disk.write_error()
        });
    }
    Ok(())
}
