//! Making a disk a writable copy of the metadata.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::Pool;
use super::commit::{Flush, Log};
use crate::buf::{Buf, PAGE};
use crate::disk::{Batch, Dir, Disk};
use crate::error::{Result, refuse};
use crate::format::files;
use crate::format::label::Label;
use crate::format::page_table::{PageRef, PageTable};
use crate::ids::Members;
use crate::meta::Mirror;
use crate::meta::report::DiskReport;

const NOTE: &str = "\
This directory is one disk's share of a regenfs pool: pieces of its files, and parity.
Do not move, rename, change or delete anything in it. That is like losing the disk.
The files can be read only through `regenfs mount` or `regenfs extract`.
To take the disk out of the pool, use `regenfs remove` or `regenfs replace`.
";

/// A disk that has been made ready to join, and what it held.
pub struct Candidate {
    disk: Arc<Disk>,
    found: DiskReport,
    /// The length of its `pages` file.
    pages_len: u64,
    /// What it has been given since, if it was blank.
    primed: Arc<PageTable>,
}

fn write_label(dir: &Dir<'_>, label: Label) -> io::Result<()> {
    dir.write_metadata(files::LABEL, 0, &label.to_page())?;
    dir.sync(files::LABEL)?;
    // A label left by a mount that crashed would later pass for a rival's claim.
    if Label::parse(&dir.peek(files::LABEL)?) != Ok(label) {
        return Err(io::Error::other("its label does not read back as written"));
    }
    Ok(())
}

fn write_note(dir: &Dir<'_>) -> io::Result<()> {
    if dir.size_if_any(files::README)?.unwrap_or(0) > 0 {
        return Ok(());
    }
    // Only whole pages can be written.
    let page = Buf::padded(format!("{NOTE:<0$}\n", PAGE - 1).as_bytes());
    match dir.write(files::README, 0, &[&page]) {
        Err(error) if Dir::is_full(&error) => Ok(()),
        written => written.and_then(|()| dir.sync(files::README)),
    }
}

/// Makes the fixed files that are missing, and their names durable. What was found is synced
/// before anything replaces it: the last daemon may have died before it could. Returns the
/// length of `pages`.
fn furnish(dir: &Dir<'_>, journal_len: usize, reserve_len: u64) -> io::Result<u64> {
    for file in [files::PAGES, files::STATES[0], files::STATES[1]] {
        if dir.size_if_any(file)?.is_none() {
            dir.write_metadata(file, 0, &Buf::padded(&[0; PAGE]))?;
        }
        dir.sync(file)?;
    }
    // Written, not just allocated, so that syncing a record changes no file metadata.
    let kept = dir
        .size_if_any(files::JOURNAL)?
        .map_or(0, |len| len as usize / PAGE * PAGE);
    if kept < journal_len {
        dir.write_metadata(
            files::JOURNAL,
            kept as u64,
            &Buf::padded(&vec![0; journal_len - kept]),
        )?;
    }
    dir.sync(files::JOURNAL)?;
    dir.make_dir(files::BLOCKS)?;
    dir.empty_hollow_reserve()?;
    dir.refill_reserve(reserve_len)?;
    write_note(dir)?;
    dir.sync_dir("")?;
    dir.size(files::PAGES)
}

impl Pool {
    /// Prepares disks whose history is known to be part of ours. Those that fail are left out.
    pub(super) fn prepare(&self, disks: Vec<(Arc<Disk>, DiskReport)>) -> Vec<Candidate> {
        self.furnish(self.label(disks))
    }

    /// Claims disks for this mount, and returns those that took the label.
    pub(super) fn label(
        &self,
        disks: Vec<(Arc<Disk>, DiskReport)>,
    ) -> Vec<(Arc<Disk>, DiskReport)> {
        let mut batch = Batch::default();
        for (disk, found) in disks {
            let label = Label {
                pool: self.id,
                disk: disk.id,
                epoch: self.disks.claim.epoch,
            };
            disk.submit(&mut batch, (disk.clone(), found), move |dir| {
                write_label(dir, label)
            });
        }
        let labelled = |((disk, found), result): ((Arc<Disk>, _), io::Result<()>)| {
            let result = result.inspect_err(|error| self.turn_away(&disk, error));
            result.is_ok().then_some((disk, found))
        };
        batch.filter_map(labelled).collect()
    }

    pub(super) fn furnish(&self, disks: Vec<(Arc<Disk>, DiskReport)>) -> Vec<Candidate> {
        let state = self.state.lock();
        let (journal_len, reserve_len) = (state.journal_len(), state.reserve_len());
        let doubted = state.doubted;
        drop(state);
        let mut batch = Batch::default();
        for (disk, found) in disks {
            let target = disk.clone();
            disk.submit(&mut batch, (disk.clone(), found), move |dir| {
                match doubted
                    .contains(target.member)
                    .then(|| dir.mark(files::UNSWEPT))
                {
                    Some(Err(error)) if !Dir::is_full(&error) => return Err(error),
                    _ => {}
                }
                furnish(dir, journal_len, reserve_len).inspect(|_| target.remeasure(dir))
            });
        }
        let candidate = |((disk, found), result): ((Arc<Disk>, DiskReport), io::Result<u64>)| {
            let primed = result.and_then(|pages_len| {
                let blank = found.replica.is_none() && pages_len <= PAGE as u64;
                Ok((
                    pages_len,
                    if blank {
                        self.prime(&disk)?
                    } else {
                        Arc::default()
                    },
                ))
            });
            let (pages_len, primed) = primed
                .inspect_err(|error| self.turn_away(&disk, error))
                .ok()?;
            Some(Candidate {
                disk,
                found,
                pages_len,
                primed,
            })
        };
        batch.filter_map(candidate).collect()
    }

    /// Copies the database to a blank disk while commits go on. They then
    /// wait only for the pages that have changed meanwhile.
    fn prime(&self, disk: &Arc<Disk>) -> io::Result<Arc<PageTable>> {
        let state = self.state.lock();
        let image = state.store.base().image.clone();
        // Under the lock, so that no checkpoint has freed its places yet.
        self.mirror.hold(Some(image.clone()));
        drop(state);
        let copied = self.mirror.copy_to(disk, image.stored().collect());
        self.mirror.hold(None);
        copied?;
        disk.run(|dir| dir.sync(files::PAGES)).map(|()| image)
    }

    /// Notes that a disk could not join. If it is full, a sweep may make room on it.
    fn turn_away(&self, disk: &Disk, error: &io::Error) {
        let was_full = disk.is_full();
        disk.write_failed(error);
        // What it has open may belong to a filesystem that is gone.
        disk.release(true);
        if disk.is_full() && !was_full {
            self.state.lock().needs_sweep(Members::of(disk.member));
        }
    }

    /// Copies to each candidate the pages it lacks. The next checkpoint publishes them.
    pub(super) fn admit(&self, log: &mut Log, candidates: Vec<Candidate>) -> Members {
        let image = self.state.lock().store.base().image.clone();
        // A state that is at most one commit behind may yet win a mount, if this
        // one crashes. So pages of ours that lie where it has its own are not
        // copied: the checkpoint moves them.
        let contested: BTreeSet<u32> = candidates
            .iter()
            .filter_map(|candidate| candidate.found.replica.as_ref())
            .filter(|replica| replica.head.history.sequence + 1 >= log.head.history.sequence)
            .flat_map(|replica| replica.image.missing_from(&image))
            .map(|page| page.place)
            .collect();
        let mut admitted = Members::NONE;
        for Candidate {
            disk,
            found,
            pages_len,
            primed,
        } in candidates
        {
            let (mut theirs, mut older) = (primed, 0);
            if let Some(replica) = found.replica {
                let checkpoint = &mut log.head.history.checkpoint;
                *checkpoint = replica.head.history.checkpoint.max(*checkpoint);
                self.mirror.protect(&replica.image);
                older = replica.file ^ 1;
                if replica.image.file_len() <= pages_len {
                    theirs = replica.image;
                }
            }
            let mut missing = image.missing_from(&theirs);
            if found.unverified {
                // A page that it does have may be the only copy, which a rewrite could tear.
                missing = Pool::pages_lacking(&disk, &image);
            }
            log.displaced
                .extend(missing.extract_if(.., |page| contested.contains(&page.place)));
            match self.mirror.copy_to(&disk, missing) {
                Ok(()) => {
                    log.older.insert(disk.member, older);
                    log.must_checkpoint = true;
                    if found.unverified {
                        log.unverified.insert(disk.member);
                    }
                    disk.set_writable();
                    admitted.insert(disk.member);
                }
                Err(error) => self.turn_away(&disk, &error),
            }
        }
        admitted
    }

    /// The pages of `image` that are not durable on `disk`, found by reading them.
    pub(super) fn pages_lacking(disk: &Arc<Disk>, image: &PageTable) -> Vec<PageRef> {
        let pages: Vec<_> = image.stored().collect();
        let lacking = disk.run(|dir| dir.sync(files::PAGES).map(|()| Mirror::lacking(dir, pages)));
        lacking.unwrap_or_else(|_| image.stored().collect())
    }

    /// Refuses unless all of `disks` have joined.
    pub(super) fn require_writable(disks: &[Arc<Disk>]) -> Result<()> {
        if let Some(disk) = disks.iter().find(|disk| !disk.is_writable()) {
            refuse!(
                "cannot write to {}: {}",
                disk.name(),
                disk.write_error().unwrap_or("it has gone".to_owned())
            );
        }
        Ok(())
    }

    /// Makes the pool writable if the disks allow it, and publishes any that have joined.
    pub(super) fn resume(&self, log: &mut Log) -> Result<()> {
        self.require_quorum(log, self.disks.writable())?;
        if !log.opened {
            self.open_epoch(log)?;
        }
        self.state.lock().read_only = None;
        if log.must_checkpoint {
            self.commit_with(log, Flush::Changes)
        } else {
            Ok(())
        }
    }

    /// Reads the label, state and journal of each writable disk, and rewrites
    /// those that differ from what was written. Returns the members that needed it.
    pub fn verify_heads(&self) -> Result<Members> {
        let _lookout = self.lookout.lock();
        let mut log = self.log.lock();
        self.commit_with(&mut log, Flush::Changes)?;
        self.lock()?.check_writable()?;
        let mut writable = self.disks.all();
        writable.retain(|disk| disk.is_writable());
        let mut damaged = self.testimonies(writable);
        damaged.retain(|(_, found)| {
            let sound = found
                .replica
                .as_ref()
                .is_some_and(|replica| replica.journal.tip == log.tip);
            !sound
                || found
                    .label
                    .is_none_or(|label| label.epoch != self.disks.claim.epoch)
        });
        // A label that names a later mount is not damage.
        let (journal_len, reserve_len) =
            self.view(|state| Ok((state.journal_len(), state.reserve_len())))?;
        let claimed = self.disks.write_all(move |_, dir| {
            // A commit would bring a deleted file back, but not sync its name.
            furnish(dir, journal_len, reserve_len).map(drop)
        });
        self.require_quorum(&log, claimed)?;
        for (disk, _) in &damaged {
            disk.count(|faults| faults.checksum += 1);
            disk.drop_out();
            self.state.lock().doubt(Members::of(disk.member));
        }
        let repaired = self.admit(&mut log, self.prepare(damaged));
        self.state.lock().needs_sweep(repaired);
        repaired
            .iter()
            .filter_map(|member| self.disks.get(member))
            .for_each(|disk| disk.count(|faults| faults.repaired += 1));
        self.resume(&mut log).map(|()| repaired)
    }

    /// Commits what a sweep has found, and counts on the disks that it covered.
    pub fn end_sweep(&self) -> Result<()> {
        // No disk joins meanwhile, whose mark would be lost.
        let _lookout = self.lookout.lock();
        let cleared = self.view(|state| Ok(state.doubted & state.sweeping))?;
        if !cleared.is_empty() {
            self.commit(Flush::Changes)?;
            self.disks
                .write_all(move |disk, dir| match cleared.contains(disk.member) {
                    true => dir.remove(files::UNSWEPT).and_then(|()| dir.sync_dir("")),
                    false => Ok(()),
                });
        }
        let mut state = self.lock()?;
        state.unswept = state.unswept - std::mem::take(&mut state.sweeping);
        state.doubted = state.doubted & state.unswept;
        Ok(())
    }

    /// Runs `work` on the published page table, while no checkpoint can replace it.
    pub fn with_image<T>(&self, work: impl FnOnce(&PageTable) -> T) -> T {
        let _log = self.log.lock();
        let image = self.state.lock().store.base().image.clone();
        work(&image)
    }

    pub(super) fn testimonies(&self, disks: Vec<Arc<Disk>>) -> Vec<(Arc<Disk>, DiskReport)> {
        let (mut batch, pool) = (Batch::default(), self.id);
        for disk in disks {
            disk.submit(&mut batch, disk.clone(), move |dir| {
                DiskReport::read(dir, pool)
            });
        }
        batch
            .filter_map(|(disk, found)| Some((disk, found.ok()?)))
            .collect()
    }
}
