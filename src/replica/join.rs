//! Making a disk a writable copy of the metadata.
//!
//! At a mount, when a disk returns or is new, and after damage, the steps are the same:
//! [`claim`], [`prepare`], [`admit`], and then a checkpoint. Only the last two keep commits waiting.
//! A disk that fails a step is left out of the next.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::commit_state::CommitState;
use super::copies::{self, OnDisk};
use super::member_dir::{self, FileSizes};
use super::replicas::Replicas;
use super::report::{DiskReport, Reported};
use super::tree::{self, Gathered, Lookup};
use super::version::Version;
use crate::buf::PAGE;
use crate::disk::{Batch, Dir, Disk, reserve};
use crate::error::{Result, refuse};
use crate::format::files;
use crate::format::key::RawKey;
use crate::format::label::Label;
use crate::format::roster::Roster;
use crate::format::superblock::Index;
use crate::ids::Members;

/// Disks that bear this mount's label.
pub struct Claimed(Reported);

/// A disk that has its files, and lacks only the latest pages.
pub struct Candidate {
    disk: Arc<Disk>,
    report: DiskReport,
    /// The pages that it has, unless only reading them can tell.
    index: Option<Index>,
    pages_len: u64,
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
    let (mut batch, features) = (Batch::default(), replicas.features());
    for (disk, report) in disks {
        let label = Label {
            pool,
            disk: disk.id,
            epoch,
        };
        let target = disk.clone();
        let job = move |dir: &Dir<'_>| {
            member_dir::write_label(dir, label, features).inspect(|()| _ = target.note_label(dir))
        };
        disk.submit(&mut batch, (disk.clone(), report), job);
    }
    let labelled = batch.filter_map(|(it, result)| passed(replicas, &it.0, result).map(|()| it));
    Claimed(labelled.collect())
}

/// Makes the files that they lack, and copies the database to those that are blank or far behind.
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
        let mut pages_len = passed(replicas, &disk, pages_len)?;
        let published = replicas.mirror().published();
        let whole = report.checkpoint.as_ref().map(|it| &it.index);
        let whole = whole.filter(|it| u64::from(it.end()) * PAGE as u64 <= pages_len);
        // A page that an unverified disk does have may be the only copy, which a rewrite could tear.
        let mut index = (!report.unverified).then(|| whole.cloned().unwrap_or_default());
        let is_behind = match report.history() {
            Some(history) => {
                report.doubt.is_none() && history.sequence + 1 < replicas.membership().sequence()
            }
            None => pages_len <= PAGE as u64,
        };
        // No state that can win a mount counts on the pages of such a disk.
        if is_behind && published.root().is_some() {
            passed(
                replicas,
                &disk,
                copies::update(replicas.mirror(), &disk, index.as_ref(), &published),
            )?;
            (index, pages_len) = (
                Some(published.index().clone()),
                pages_len.max(published.file_len()),
            );
        }
        Some(Candidate {
            disk,
            report,
            index,
            pages_len,
        })
    };
    batch.filter_map(candidate).collect()
}

/// Copies to a candidate the pages it lacks, but none that would land where one of the
/// `contenders` has another. Returns the keys of those, which the checkpoint moves.
fn catch_up(
    replicas: &Replicas,
    Candidate { disk, index, .. }: &Candidate,
    contenders: &[(OnDisk<'_>, Arc<Version>)],
) -> io::Result<Vec<RawKey>> {
    let (mirror, published, mut displaced) = (
        &**replicas.mirror(),
        replicas.mirror().published(),
        Vec::new(),
    );
    let contenders = contenders
        .iter()
        .map(|(source, it)| (it.taken(), Lookup::new(source, it.index())));
    let mut contenders = Vec::from_iter(contenders);
    if published.root().is_none() {
        // The checkpoint that follows keeps no page of format 1.
        return Ok(displaced);
    }
    let lacking = |pages: Vec<_>| match index {
        None if !pages.is_empty() => copies::lacking_on(mirror, disk, pages),
        _ => pages,
    };
    let (own, mut copied) = (
        OnDisk(mirror, disk),
        Gathered::new(|pages| mirror.copy_to(disk, lacking(pages))),
    );
    let theirs = Lookup::new(&own, index.as_ref().unwrap_or(&Index::default()));
    tree::missing(mirror, published.index(), theirs, |lot| {
        let (contested, free): (tree::Lot, _) = lot.into_iter().partition(|(key, page)| {
            (contenders.iter_mut())
                .any(|(taken, own)| taken.contains(page.place) && !own.has(key, *page))
        });
        let wanted = BTreeSet::from_iter(lacking(contested.iter().map(|it| it.1).collect()));
        displaced.extend(
            contested
                .into_iter()
                .filter(|it| wanted.contains(&it.1))
                .map(|it| it.0),
        );
        copied.add(free)
    })?;
    copied.flush().map(|()| displaced)
}

/// Copies to each candidate the pages it lacks. Returns those that are now in the mirror.
pub fn admit(replicas: &Replicas, state: &mut CommitState, candidates: Vec<Candidate>) -> Members {
    let mut contenders: Vec<(_, Arc<Version>)> = Vec::new();
    for Candidate { disk, report, .. } in &candidates {
        let index = report.checkpoint.as_ref().map(|it| &it.index);
        if contenders.iter().all(|(_, it)| Some(it.index()) != index) {
            let version = replicas.protect_contender(disk, report, state.history());
            contenders.extend(version.map(|it| (OnDisk(replicas.mirror(), disk), it)));
        }
    }
    let mut admitted = Members::NONE;
    for candidate @ Candidate { disk, report, .. } in &candidates {
        if let Some(displaced) = passed(replicas, disk, catch_up(replicas, candidate, &contenders))
        {
            replicas.mirror().note_file_len(candidate.pages_len);
            state.admit(disk, report, displaced);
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
