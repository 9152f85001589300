//! The disk monitor: it notices disks that go and come back, and has them join.

use std::collections::BTreeMap;
use std::io;
use std::ops::DerefMut;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::committer::{Committer, Flush};
use super::vigil::Vigil;
use crate::catalog::{Catalog, settings};
use crate::crypto::Key;
use crate::data::rooms;
use crate::disk::{BackingDir, Batch, Dir, Disk, GLANCE};
use crate::error::{Result, refuse};
use crate::format::files;
use crate::ids::{DiskId, MemberId, Members, PoolId};
use crate::reasons::{Notice, ReadOnly};
use crate::replica::{
    CommitState, DiskReport, FastCopy, FileSizes, Replicas, Reported, join, member_dir,
};

const PATIENT_LOOKS: usize = 120;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(60);

pub struct Monitor {
    catalog: Arc<Catalog>,
    replicas: Arc<Replicas>,
    committer: Arc<Committer>,
    /// The directories that the user named.
    backings: Mutex<Vec<Arc<BackingDir>>>,
    /// Where missing members were last seen, if the user did not name that. These are only listed.
    unlisted: Mutex<Vec<(MemberId, Arc<BackingDir>)>>,
    /// The join lock.
    watch: Mutex<Watch>,
    vigil: Vigil,
    /// The disk that the mirror's fast copy is on, and the identity of its filesystem.
    fast: Mutex<Option<(DiskId, u64)>>,
}

/// What the monitor remembers between looks.
#[derive(Default)]
pub struct Watch {
    /// Searches of directories that hold no member, by path.
    searches: BTreeMap<PathBuf, Batch<Arc<BackingDir>, Finding>>,
    /// For disks that refuse writes: when to try again, and the pause after that.
    retries: BTreeMap<MemberId, (Instant, Duration)>,
    /// Disks whose history is not ours. They are never touched.
    barred: Vec<DiskId>,
}

enum Finding {
    Nothing,
    OtherPool,
    Member(Arc<Disk>, Box<DiskReport>),
}

impl Watch {
    /// Those of the disks `outside` the mirror that are worth a try now. If they are needed
    /// `together`, one's turn is that of all, or their pauses could keep them apart for ever.
    fn due(&mut self, mut outside: Vec<Arc<Disk>>, together: bool) -> Vec<Arc<Disk>> {
        outside.retain(|disk| !disk.space().is_some_and(|space| space.read_only));
        let failed = outside.iter().filter(|disk| disk.write_error().is_some());
        let (turns, pausing): (Vec<_>, Vec<_>) =
            failed.cloned().partition(|disk| self.take_turn(disk));
        if !together || turns.is_empty() {
            outside.retain(|disk| pausing.iter().all(|it| it.member != disk.member));
        }
        outside
    }

    fn take_turn(&mut self, disk: &Disk) -> bool {
        let now = disk.now();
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

/// Looks for one of the `absent` disks in a backing directory.
fn find(
    top: &Dir<'_>,
    (pool, key): (PoolId, Option<&Key>),
    absent: &[Arc<Disk>],
    insist: bool,
) -> io::Result<Finding> {
    let there = top.members()?;
    let Some(disk) = absent.iter().find(|disk| there.contains(&(pool, disk.id))) else {
        let foreign = !there.is_empty() && there.iter().all(|(id, _)| *id != pool);
        return Ok(if foreign {
            Finding::OtherPool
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
    let report = DiskReport::read(&dir, pool, key);
    dir.release(false);
    Ok(Finding::Member(disk.clone(), Box::new(report?)))
}

fn members_of(disks: &Reported) -> Members {
    disks.iter().map(|(disk, _)| disk.member).collect()
}

impl Monitor {
    pub(super) fn new(
        catalog: Arc<Catalog>,
        replicas: Arc<Replicas>,
        committer: Arc<Committer>,
        backings: Vec<Arc<BackingDir>>,
    ) -> Monitor {
        let vigil = Vigil::default();
        if !catalog
            .read(settings::standbys)
            .is_ok_and(|it| it.is_empty())
        {
            vigil.start_searching();
        }
        Monitor {
            vigil,
            catalog,
            replicas,
            committer,
            backings: Mutex::new(backings),
            unlisted: Mutex::default(),
            watch: Mutex::default(),
            fast: Mutex::default(),
        }
    }

    /// Keeps disks from joining, other than through its holder.
    pub fn lock(&self) -> MutexGuard<'_, Watch> {
        self.watch.lock()
    }

    /// The directory at `path`, if the pool looks for its disks there.
    pub fn backing_at(&self, path: &Path) -> Option<Arc<BackingDir>> {
        self.backings
            .lock()
            .iter()
            .find(|it| it.path() == path)
            .cloned()
    }

    pub fn vigil(&self) -> &Vigil {
        &self.vigil
    }

    /// Keeps track of whether a missing member lies in a directory that the user did not name.
    pub fn watch_unlisted(&self, member: MemberId, backing: Arc<BackingDir>) {
        self.unlisted.lock().push((member, backing));
        self.vigil.start_searching();
    }

    /// Looks for spares, for the fast disk, for disks that healing has retired, and for unlisted members.
    pub fn find_standbys(&self, insist: bool) {
        let (disks, mut vacant) = (self.replicas.disks(), self.backings.lock().clone());
        let missing = self.replicas.membership().roster().voters() - disks.readable();
        let mut unlisted = self.unlisted.lock();
        unlisted.retain(|(member, backing)| {
            missing.contains(*member) && vacant.iter().all(|it| it.path() != backing.path())
        });
        vacant.extend(unlisted.iter().map(|(_, backing)| backing.clone()));
        drop(unlisted);
        let present = disks.among(disks.those(Disk::is_present));
        let taken = Vec::from_iter(present.iter().map(|disk| disk.path()));
        vacant.retain(|backing| taken.iter().all(|path| path != backing.path()));
        self.vigil.search(disks, vacant, insist);
        if self.vigil.is_searching()
            && let Ok(row) = self.catalog.read(settings::fast_disk)
        {
            self.follow_fast(row.map(|it| it.0));
        }
    }

    /// Gives the mirror a new fast copy if that `disk` has come, gone or been mounted anew.
    fn follow_fast(&self, disk: Option<DiskId>) {
        let (mirror, mut known) = (self.replicas.mirror(), self.fast.lock());
        let seen = disk.and_then(|id| Some((id, self.vigil.sighting(id)?)));
        let mark = seen.as_ref().map(|(id, it)| (*id, it.space.identity));
        let has_moved = (mirror.fast().zip(seen.as_ref()))
            .is_some_and(|(copy, (_, it))| copy.backing().path() != it.backing.path());
        if std::mem::replace(&mut *known, mark) != mark || has_moved {
            let pool = self.replicas.disks().pool();
            mirror.set_fast(seen.map(|(id, it)| FastCopy::new(it.backing, pool, id)));
        }
    }

    /// The directories in which the pool looks for its disks.
    pub fn backings(&self) -> Vec<Arc<BackingDir>> {
        self.backings.lock().clone()
    }

    pub fn watch_over(&self, backing: Arc<BackingDir>) {
        let mut backings = self.backings.lock();
        backings.retain(|known| known.path() != backing.path());
        backings.push(backing);
    }

    pub(super) fn is_barred(&self, disk: DiskId) -> bool {
        self.lock().barred.contains(&disk)
    }

    fn file_sizes(&self) -> FileSizes {
        let geometry = self.catalog.geometry();
        FileSizes {
            journal_len: geometry.journal_len(),
            reserve_len: rooms::reserve_len(&geometry),
        }
    }

    /// The steps of [`join`] that follow the claim, but for the checkpoint. `lock` gives the commit
    /// lock once it is needed. Returns that, and the members that are now in the mirror.
    pub(super) fn join<G: DerefMut<Target = CommitState>>(
        &self,
        claimed: join::Claimed,
        lock: impl FnOnce() -> G,
    ) -> (G, Members) {
        let candidates = join::prepare(&self.replicas, claimed, self.file_sizes());
        let mut state = lock();
        let admitted = join::admit(&self.replicas, &mut state, candidates);
        (state, admitted)
    }

    /// Looks for disks that have gone or come back, and acts on it. With
    /// `insist`, disks that failed lately are tried again at once.
    pub fn look(&self, insist: bool) -> Result<()> {
        let (disks, membership) = (self.replicas.disks(), self.replicas.membership());
        disks.glance(move |disk, claim, dir| {
            match !insist && dir.is_forgotten(files::LABEL) {
                true => disk.measure(dir)?,
                false => disk.inspect(dir, insist.then_some(claim))?,
            }
            if insist {
                (disk.confirm_last_commit(dir)).inspect_err(|error| disk.write_failed(error))?;
            }
            if disk.is_writable() {
                claim.answer(dir)
            } else {
                Ok(())
            }
        });
        let mut watch = self.lock();
        self.search(&mut watch, insist);
        self.find_standbys(insist);
        self.vigil.absences(disks, &membership.roster());
        let outside = (membership.roster().voters() & disks.readable()) - disks.writable();
        if membership.read_only() == Some(ReadOnly::ByChoice)
            || (outside.is_empty() && self.is_sound())
        {
            return Ok(());
        }
        // A checkpoint in place takes all disks out for a while, and brings them back itself.
        let state = self.replicas.lock();
        let outside = match insist {
            true => state.outsiders(),
            false => watch.due(state.outsiders(), !self.is_sound()),
        };
        if outside.is_empty() && self.is_sound() {
            return Ok(());
        }
        // Too few disks for a commit are left as they are, and may sleep.
        let hoped: Members = outside.iter().map(|disk| disk.member).collect();
        state.require_quorum(hoped | disks.writable())?;
        if !outside.is_empty() {
            // A rival's labels must be seen before any is overwritten.
            state.require_quorum(hoped | disks.confirm_claim())?;
        }
        drop(state);
        let claimed = join::claim(&self.replicas, self.returning(&mut watch, outside)?);
        let (mut state, admitted) = self.join(claimed, || self.replicas.lock());
        for disk in disks.among(admitted) {
            log::info!("disk {} has joined again", disk.name());
        }
        self.committer.resume(&mut state)
    }

    /// Whether the pool takes writes, and has the disks for that.
    fn is_sound(&self) -> bool {
        let (disks, membership) = (self.replicas.disks(), self.replicas.membership());
        membership.is_writable()
            && membership.roster().can_commit_on(disks.writable())
            && disks.claim().lost().is_none()
    }

    /// Reads disks that are to join again, and returns those that may.
    pub(super) fn returning(&self, watch: &mut Watch, disks: Vec<Arc<Disk>>) -> Result<Reported> {
        let mut found = self.replicas.reports(disks);
        found.retain(|(disk, report)| self.is_ours(watch, disk, disk.path(), report));
        let state = self.replicas.lock();
        let lagging = found.iter().filter(|(_, it)| it.lags(state.history()));
        (self.replicas).guard_older_state(&state, lagging.map(|(disk, _)| disk.member).collect());
        state.require_quorum(Members::ALL)?;
        self.replicas.sweep_marks().doubt(members_of(&found));
        Ok(found)
    }

    /// Takes in the missing members that `backing` holds, though the mount was not given it.
    /// Returns whether there is one.
    pub fn take_back(&self, backing: &Arc<BackingDir>) -> Result<bool> {
        let ((there, _), disks) = (member_dir::examine(backing)?, self.replicas.disks());
        let mut absent = disks.all();
        absent.retain(|disk| {
            there.contains(&(disks.pool(), disk.id))
                && !disk.is_present()
                && !self.is_barred(disk.id)
        });
        if absent.is_empty() {
            return Ok(false);
        } else if self.backing_at(backing.path()).is_none() {
            self.watch_over(backing.clone());
        }
        // A look may end before a slow disk has answered.
        for _ in 0..PATIENT_LOOKS {
            // Whether the pool can then be written is for `status` to say.
            let _ = self.look(true);
            if absent.iter().all(|disk| disk.is_present()) {
                return Ok(true);
            } else if !self.lock().searches.contains_key(backing.path()) {
                break;
            }
        }
        refuse!(CannotTakeBack(backing.path().to_owned()))
    }

    /// Attaches the missing members that have turned up in a directory.
    fn search(&self, watch: &mut Watch, insist: bool) {
        let disks = self.replicas.disks();
        let (present, mut absent): (Vec<_>, Vec<_>) =
            disks.all().into_iter().partition(|disk| disk.is_present());
        absent.retain(|disk| !watch.barred.contains(&disk.id));
        let is_in = |disk: &Disk, backing: &Arc<BackingDir>| {
            disk.backing().is_some_and(|it| Arc::ptr_eq(&it, backing))
        };
        let backings = self.backings.lock().clone();
        for backing in backings {
            let busy = watch.searches.contains_key(backing.path());
            if !absent.is_empty() && !busy && !present.iter().any(|disk| is_in(disk, &backing)) {
                let (pool, absent, mut batch) = (disks.pool(), absent.clone(), Batch::default());
                let key = self.replicas.key().cloned();
                let job = move |top: &Dir<'_>| find(top, (pool, key.as_ref()), &absent, insist);
                batch.submit(backing.clone(), Some(backing.clone()), "".into(), job);
                watch.searches.insert(backing.path().to_owned(), batch);
            }
        }
        let limit = disks.now() + GLANCE;
        for (path, mut batch) in std::mem::take(&mut watch.searches) {
            match batch.next_before(Some(limit)) {
                None => drop(watch.searches.insert(path, batch)),
                Some((_, Err(_))) => {}
                Some((backing, Ok(Finding::Member(disk, report)))) => {
                    let is_wanted = absent.iter().any(|it| it.id == disk.id) && !disk.is_present();
                    if is_wanted && self.is_ours(watch, &disk, path, &report) {
                        watch.retries.remove(&disk.member);
                        // Or the pool would seem healthy until the disk begins to join.
                        let membership = self.replicas.membership();
                        if membership.is_writable() {
                            let voter = membership.roster().voters() & Members::of(disk.member);
                            self.replicas.sweep_marks().doubt(voter);
                        }
                        disk.attach(backing);
                    }
                }
                Some((backing, Ok(finding))) => {
                    let unmounted = absent.iter().filter(|disk| is_in(disk, &backing));
                    unmounted.for_each(|disk| disk.clear_failure());
                    if let Finding::OtherPool = finding {
                        self.replicas.membership().notice(Notice::OtherPool(path));
                    }
                }
            }
        }
    }

    /// Whether a disk merely lags. If not, it is set aside for this mount.
    fn is_ours(&self, watch: &mut Watch, disk: &Disk, path: PathBuf, report: &DiskReport) -> bool {
        let notice = if report.newer.is_some() {
            Notice::NewerFormat(path)
        } else if report.has_forked_from(self.replicas.lock().history()) {
            Notice::Forked(path)
        } else {
            return true;
        };
        watch.barred.push(disk.id);
        disk.set_missing();
        self.replicas.membership().notice(notice);
        false
    }

    /// Reads the label, state and journal of each writable disk. Those that differ from
    /// what was written join anew. Returns the members that were repaired so.
    pub fn verify_superblocks(&self) -> Result<Members> {
        let (_watch, mut state, disks) = (self.lock(), self.replicas.lock(), self.replicas.disks());
        self.committer.commit_with(&mut state, Flush::Changes)?;
        self.replicas.membership().check_writable()?;
        let mut damaged = self.replicas.reports(disks.among(disks.writable()));
        let epoch = Some(disks.claim().epoch());
        damaged.retain(|(_, it)| !state.is_up_to_date(it) || it.label.map(|it| it.epoch) != epoch);
        // A commit would bring a deleted file back, but not sync its name. And a label
        // that names a later mount is not damage, which this finds out.
        let sizes = self.file_sizes();
        state.require_quorum(
            disks.write_all(move |_, dir| member_dir::lay_out(dir, sizes).map(drop)),
        )?;
        for (disk, _) in &damaged {
            disk.count(|faults| faults.checksum += 1);
            disk.drop_out();
        }
        self.replicas.sweep_marks().doubt(members_of(&damaged));
        let (mut state, repaired) = self.join(join::claim(&self.replicas, damaged), || state);
        (disks.among(repaired).iter()).for_each(|disk| disk.count(|faults| faults.repaired += 1));
        self.committer.resume(&mut state).map(|()| repaired)
    }
}
