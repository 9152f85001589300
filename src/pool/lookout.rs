//! Noticing disks that go and come back while the pool is open.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Pool;
use super::survey::stranger;
use crate::disk::{Batch, Claim, Dir, Disk, Drive};
use crate::error::{Result, refuse};
use crate::format::files;
use crate::ids::{DiskId, MemberId, Members};
use crate::meta::report::DiskReport;
use crate::text;

/// How long a look at the disks waits. Later answers still count.
const GLANCE: Duration = Duration::from_millis(250);
const PATIENT_LOOKS: usize = 120;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(60);

/// A look into one directory, which may turn up a missing member.
type Search = Batch<Arc<Drive>, Finding>;

enum Finding {
    Nothing,
    Stranger,
    Member(DiskId, Box<DiskReport>),
}

#[derive(Default)]
pub struct Lookout {
    /// Searches of directories that hold no member, by path.
    searches: BTreeMap<PathBuf, Search>,
    /// For disks that refuse writes: when to try again, and the pause after that.
    retries: BTreeMap<MemberId, (Instant, Duration)>,
    /// Disks whose history is not ours. They are never touched.
    pub barred: Vec<DiskId>,
}

impl Lookout {
    fn is_due(&mut self, disk: &Disk) -> bool {
        let now = Instant::now();
        if disk.space().is_some_and(|space| space.read_only) {
            return false;
        } else if disk.write_error().is_none() {
            return true;
        }
        let (due, pause) = self
            .retries
            .entry(disk.member)
            .or_insert((now + FIRST_RETRY, FIRST_RETRY));
        if now < *due {
            return false;
        }
        let forgiven = now > *due + LAST_RETRY;
        *pause = if forgiven {
            FIRST_RETRY
        } else {
            (*pause * 2).min(LAST_RETRY)
        };
        *due = now + *pause;
        true
    }
}

impl Pool {
    /// Measures every disk and notices those that have gone or failed. With `labels`,
    /// also checks that each is still ours.
    pub fn inspect(&self, labels: bool) {
        self.glance(move |disk, claim, dir| {
            disk.measure(dir)?;
            if labels {
                Disk::probe(dir)?;
                if disk.is_writable() {
                    claim
                        .verify(dir)
                        .inspect_err(|error| disk.write_failed(error))?;
                }
            }
            Ok(())
        });
    }

    /// Runs `look` on every readable disk, and waits a moment for the answers.
    fn glance(
        &self,
        look: impl Fn(&Disk, &Claim, &Dir<'_>) -> io::Result<()> + Copy + Send + 'static,
    ) {
        let mut batch = Batch::default();
        for disk in self.disks.all().iter().filter(|disk| disk.is_readable()) {
            let (claim, target) = (self.disks.claim.clone(), disk.clone());
            disk.submit(&mut batch, (), move |dir| look(&target, &claim, dir));
        }
        let limit = Instant::now() + GLANCE;
        while batch.next_before(Some(limit)).is_some() {}
    }

    /// Looks for disks that have gone or come back, and acts on it. With
    /// `insist`, disks that failed lately are tried again at once.
    pub fn look_around(&self, insist: bool) -> Result<()> {
        self.inspect(insist);
        self.glance(move |disk, claim, dir| {
            Disk::probe(dir)?;
            if insist {
                let confirmed = disk.confirm_last_commit(dir);
                confirmed.inspect_err(|error| disk.write_failed(error))?;
            }
            match disk.is_writable() {
                true => claim.answer(dir),
                false => Ok(()),
            }
        });
        let mut lookout = self.lookout.lock();
        self.search(&mut lookout, insist);
        if self.options.read_only {
            return Ok(());
        }
        self.state.lock().forget_credit();
        if self.outsiders().is_empty() && self.is_settled() {
            return Ok(());
        }
        // A checkpoint in place takes all disks out for a while, and brings them back itself.
        let log = self.log.lock();
        let mut outside = self.outsiders();
        outside.retain(|disk| insist || lookout.is_due(disk));
        if !outside.is_empty() {
            // A rival's labels must be seen before any is overwritten.
            self.disks.write_all(|_, _| Ok(()));
        } else if self.is_settled() {
            return Ok(());
        }
        // Too few disks for a commit are left as they are.
        let hoped =
            outside.iter().map(|disk| disk.member).collect::<Members>() | self.disks.writable();
        self.require_quorum(&log, hoped)?;
        drop(log);
        let found = self.returning(&mut lookout, outside)?;
        let candidates = self.prepare(found);

        let mut log = self.log.lock();
        let admitted = self.admit(&mut log, candidates);
        for disk in admitted.iter().filter_map(|member| self.disks.get(member)) {
            log::info!("disk {} has joined again", disk.name());
        }
        self.state.lock().needs_sweep(admitted);
        self.record_paths(&mut log);
        self.resume(&mut log)
    }

    /// The active members that can be read, and are not in the mirror.
    pub(super) fn outsiders(&self) -> Vec<Arc<Disk>> {
        let voters = self.state.lock().roster.voters();
        let outside = (voters & self.disks.readable()) - self.disks.writable();
        outside.iter().filter_map(|it| self.disks.get(it)).collect()
    }

    /// Whether the pool takes writes, and has the disks for that.
    fn is_settled(&self) -> bool {
        let state = self.state.lock();
        state.read_only.is_none()
            && state.roster.can_commit_on(self.disks.writable())
            && self.disks.claim.lost().is_none()
    }

    /// Reads disks that are to join again, and returns those that may.
    pub(super) fn returning(
        &self,
        lookout: &mut Lookout,
        disks: Vec<Arc<Disk>>,
    ) -> Result<Vec<(Arc<Disk>, DiskReport)>> {
        let mut found = self.testimonies(disks);
        found.retain(|(disk, found)| self.is_ours(lookout, disk, &disk.name(), found));
        let log = self.log.lock();
        let lagging = found.iter().filter(|(_, it)| it.lags(&log.head.history));
        self.guard_older_state(lagging.map(|(disk, _)| disk.member).collect());
        self.require_quorum(&log, Members::ALL)?;
        let members = found.iter().map(|(disk, _)| disk.member).collect();
        self.state.lock().doubt(members);
        Ok(found)
    }

    /// Takes in the missing members that `drive` holds, though the mount was not given it.
    /// Returns whether there is one.
    pub fn take_back(&self, drive: &Arc<Drive>) -> Result<bool> {
        let (there, _) = super::create::examine(drive)?;
        let mut absent = self.disks.all();
        let barred = self.lookout.lock().barred.clone();
        absent.retain(|disk| {
            !disk.is_present() && !barred.contains(&disk.id) && there.contains(&(self.id, disk.id))
        });
        if absent.is_empty() {
            return Ok(false);
        } else if !self.was_given(drive.path()) {
            self.drives.lock().push(drive.clone());
        }
        // A look may end before a slow disk has answered.
        for _ in 0..PATIENT_LOOKS {
            // Whether the pool can then be written is for `status` to say.
            let _ = self.look_around(true);
            if absent.iter().all(|disk| disk.is_present()) {
                return Ok(true);
            } else if !self.lookout.lock().searches.contains_key(drive.path()) {
                break;
            }
        }
        refuse!(
            "{} holds a disk of this pool, which cannot be read or has other changes; see `regenfs status`",
            text::path(drive.path())
        )
    }

    /// Attaches the missing members that have turned up in a directory.
    fn search(&self, lookout: &mut Lookout, insist: bool) {
        let (present, mut absent): (Vec<_>, Vec<_>) = self
            .disks
            .all()
            .into_iter()
            .partition(|disk| disk.is_present());
        absent.retain(|disk| !lookout.barred.contains(&disk.id));
        let taken: Vec<_> = present.iter().filter_map(|disk| disk.drive()).collect();
        for drive in self.drives.lock().clone() {
            let busy = lookout.searches.contains_key(drive.path());
            if absent.is_empty() || busy || taken.iter().any(|other| Arc::ptr_eq(other, &drive)) {
                continue;
            }
            let (pool, absent, mut batch) = (self.id, absent.clone(), Batch::default());
            batch.submit(drive.clone(), Some(drive.clone()), "".into(), move |top| {
                let there = top.members()?;
                let Some(disk) = absent.iter().find(|disk| there.contains(&(pool, disk.id))) else {
                    let foreign = !there.is_empty() && there.iter().all(|(id, _)| *id != pool);
                    return Ok(if foreign {
                        Finding::Stranger
                    } else {
                        Finding::Nothing
                    });
                };
                let dir = top.within(&disk.root);
                Disk::probe(&dir)?;
                if !insist {
                    // Without one, this may be an `rm -rf` in progress.
                    dir.size(files::LABEL)?;
                }
                let found = DiskReport::read(&dir, pool);
                dir.release(false);
                Ok(Finding::Member(disk.id, Box::new(found?)))
            });
            lookout.searches.insert(drive.path().to_owned(), batch);
        }
        let limit = Instant::now() + GLANCE;
        for (path, mut batch) in std::mem::take(&mut lookout.searches) {
            let finding = batch.next_before(Some(limit));
            if let Some((drive, Ok(Finding::Nothing | Finding::Stranger))) = &finding {
                let was_here =
                    |disk: &&Arc<Disk>| disk.drive().is_some_and(|it| Arc::ptr_eq(&it, drive));
                absent
                    .iter()
                    .filter(was_here)
                    .for_each(|disk| disk.clear_failure());
            }
            match finding {
                None => drop(lookout.searches.insert(path, batch)),
                Some((_, Ok(Finding::Stranger))) => self.note(stranger(&text::path(&path))),
                Some((drive, Ok(Finding::Member(id, found)))) => {
                    if let Some(disk) = absent
                        .iter()
                        .find(|disk| disk.id == id && !disk.is_present())
                        && self.is_ours(lookout, disk, &text::path(&path), &found)
                    {
                        lookout.retries.remove(&disk.member);
                        disk.attach(drive);
                    }
                }
                Some(_) => {}
            }
        }
    }

    /// Whether a disk merely lags. If not, it is set aside for this mount.
    fn is_ours(&self, lookout: &mut Lookout, disk: &Disk, path: &str, found: &DiskReport) -> bool {
        let history = self.log.lock().head.history.clone();
        let problem = if found.newer.is_some() {
            "was written by a newer release"
        } else if found
            .replica
            .as_ref()
            .is_some_and(|replica| !history.covers(&replica.head.history))
        {
            "holds changes that were made apart from this mount"
        } else {
            return true;
        };
        lookout.barred.push(disk.id);
        disk.set_missing();
        self.note(format!("{path} {problem}, and is left alone"));
        false
    }
}
