//! The requests that a filesystem answers.
//!
//! Those that return an [`Attr`] for a name take a reference to the file, which [`Fs::release`] gives back.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use parking_lot::MutexGuard;
use rustix::fs::IFlags;
use rustix::io::Errno;

use super::attributes::{self, AttrChanges};
use super::caller::Caller;
use super::copying::{self, Spot};
use super::flags::{self, Flags, PROTECTED};
use super::gate::Gate;
use super::holes::{self, Seek};
use super::namespace::{self, NAME_COST, Node, PARENT_COOKIE, Place};
use super::orphans::Orphans;
use super::references::References;
use super::rename::{self, Rename};
use super::stat::Attr;
use super::transitions::Transitions;
use super::trimming::{self, MAX_FILE_SIZE};
use super::xattr::{self, SetXattr};
use super::{browse, listing};
use crate::catalog::{Span, Transaction, View, inodes, pruning, snapshots, stripes, visible};
use crate::data::{BlockRange, FileMap};
use crate::error::{Error, Result, Waiting};
use crate::format::rows::Inode;
use crate::ids::{Dated, Ino};
use crate::pool::{Flush, Pool};
use crate::text;

pub struct Fs {
    shared: Arc<Shared>,
    waiting: Waiting,
}

struct Shared {
    pool: Arc<Pool>,
    gate: Arc<Gate>,
    orphans: Orphans,
    flags: Flags,
    dirsync: AtomicBool,
    /// The last change lacked room.
    is_full: AtomicBool,
}

/// What `df` shows.
pub struct DiskFree {
    pub used_bytes: u64,
    pub available_bytes: u64,
    pub inodes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocate {
    /// Make the range read as zeros.
    pub zero: bool,
    pub keep_size: bool,
}

impl Fs {
    pub fn new(pool: Arc<Pool>) -> Result<Arc<Fs>> {
        let shared = Arc::new(Shared {
            gate: Arc::default(),
            is_full: AtomicBool::new(false),
            orphans: Orphans::load(pool.clone())?,
            flags: pool.read(|view| Ok(Flags::load(view)))?,
            dirsync: AtomicBool::new(false),
            pool,
        });
        Ok(Arc::new(Fs {
            shared,
            waiting: Waiting::Allowed,
        }))
    }

    /// The same filesystem, whose changes fail with [`Error::WouldWait`] in place of waiting.
    pub fn without_waiting(&self) -> Fs {
        Fs {
            shared: self.shared.clone(),
            waiting: Waiting::Forbidden,
        }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.shared.pool
    }

    /// Whether each change other than a write is to be followed by an `fsync`.
    pub fn is_dirsync(&self) -> bool {
        self.shared.dirsync.load(SeqCst)
    }

    pub fn set_dirsync(&self, on: bool) {
        self.shared.dirsync.store(on, SeqCst);
    }

    fn with_map<T>(&self, read: impl FnMut(&FileMap<'_>) -> Result<T>) -> Result<T> {
        self.pool().data().reader().with_map(read)
    }

    fn references(&self) -> MutexGuard<'_, References> {
        self.shared.orphans.references()
    }

    /// Runs `look` on the number under which the tables have what a program sees as `ino`.
    fn looking<T>(&self, ino: Ino, mut look: impl FnMut(Ino) -> Result<T>) -> Result<T> {
        loop {
            let era = self.pool().catalog().era();
            let result = look(Dated::number_in(
                ino,
                era.shown.filter(|_| Dated::of(ino).is_none()),
            ));
            if self.pool().catalog().era() == era {
                return result;
            }
        }
    }

    fn look<T>(&self, ino: Ino, look: impl Fn(&View, Ino) -> Result<T>) -> Result<T> {
        self.looking(ino, |number| self.pool().read(|view| look(view, number)))
    }

    /// Changes `files`. A request that lacks room is run again if files or snapshots that were
    /// deleted before it still took some.
    fn changing<T>(&self, files: &[Ino], request: impl Fn(&Pool) -> Result<T>) -> Result<T> {
        if files.iter().any(|&ino| Dated::of(ino).is_some()) {
            return Err(Errno::ROFS.into());
        }
        let (_pass, pool) = (self.shared.gate.enter(self.waiting, None)?, self.pool());
        if pool.catalog().era().shown.is_some() {
            self.waiting.check()?;
            self.transitions().give_up_receiving()?;
        }
        let had_orphans = self.has_orphans();
        let mut result = request(pool);
        let lacks_room =
            |result: &Result<T>| result.as_ref().is_err_and(|it| it.errno() == Errno::NOSPC);
        if lacks_room(&result) && (had_orphans || pool.read(pruning::is_due)?) {
            self.waiting.check()?;
            self.free_orphans();
            while pool.prune()? {}
            result = request(pool);
        }
        if !matches!(result, Err(Error::WouldWait))
            && self.shared.is_full.load(SeqCst) != lacks_room(&result)
        {
            self.note_room(lacks_room(&result));
        }
        result.inspect(|_| pool.activity().touch(true))
    }

    fn note_room(&self, is_full: bool) {
        self.shared.is_full.store(is_full, SeqCst);
        if let (true, Ok(bytes @ 1..)) = (is_full, self.pool().read(snapshots::retained_bytes)) {
            log::warn!(
                "the pool is full, and snapshots alone keep {}; `regenfs snapshot list` shows what deleting each would free",
                text::size(bytes)
            );
        }
    }

    /// Call before a change that takes no room, unless a snapshot has to keep what the file was.
    fn charge_for_past(&self, ino: Ino) -> Result<()> {
        match self.pool().catalog().era().newest {
            Some(newest) if ino <= newest.last_ino => {
                self.pool().data().space().charge_metadata(NAME_COST)
            }
            _ => Ok(()),
        }
    }

    /// One transaction, which adds about `cost` bytes to the metadata, or else changes `files`.
    fn transact<T>(
        &self,
        (files, cost): (&[Ino], usize),
        change: impl Fn(&mut Transaction, &Flags) -> Result<T>,
    ) -> Result<T> {
        self.pool().admit_change(self.waiting)?;
        match cost {
            0 => files
                .iter()
                .try_for_each(|&ino| self.charge_for_past(ino))?,
            _ => self.pool().data().space().charge_metadata(cost)?,
        }
        self.pool()
            .catalog()
            .change(|txn| change(txn, &self.shared.flags))
    }

    fn change<T>(
        &self,
        (files, cost): (&[Ino], usize),
        change: impl Fn(&mut Transaction, &Flags) -> Result<T>,
    ) -> Result<T> {
        self.changing(files, |_| self.transact((files, cost), &change))
    }

    /// A change to `dirs` that may take the last name of a file. That is noted before a rollback can bring it back.
    fn unname(&self, dirs: &[Ino], change: impl Fn() -> Result<Option<Ino>>) -> Result<()> {
        let due = self.changing(dirs, |_| {
            Ok(change()?.filter(|&ino| self.references().set_nameless(ino)))
        })?;
        due.into_iter().for_each(|ino| _ = self.free(ino));
        Ok(())
    }

    /// What a program is shown for the file that was found as `number`, from where it `asked`.
    fn attr(map: &FileMap<'_>, number: Ino, asked: Ino) -> Result<Attr> {
        Ok(Attr::of(map, number, browse::inode(map.view(), number)?).seen_from(asked))
    }

    pub fn getattr(&self, ino: Ino) -> Result<Attr> {
        self.looking(ino, |number| {
            self.with_map(|map| Fs::attr(map, number, ino))
        })
    }

    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Attr>> {
        let find = |map: &FileMap<'_>, number| match namespace::resolve(map.view(), (number, name))?
        {
            Some(child) => Fs::attr(map, child, dir).map(Some),
            None => browse::find(map.view(), dir, name)?
                .map(|it| Fs::attr(map, it, it))
                .transpose(),
        };
        let found = self.looking(dir, |number| self.with_map(|map| find(map, number)))?;
        if found.is_some_and(|it| !self.references().try_hold(it.ino, &it.inode)) {
            return Err(Errno::STALE.into());
        }
        Ok(found)
    }

    /// The directory of that name, if it is one. It takes no reference.
    pub fn subdirectory(&self, dir: Ino, name: &[u8]) -> Result<Option<Ino>> {
        self.pool()
            .read(|view| match namespace::find(view, (dir, name))? {
                Some(link) => Ok(inodes::get(view, link.ino)?.directory.map(|_| link.ino)),
                None => Ok(None),
            })
    }

    pub fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        Ok(self.look(ino, inodes::target)?.ok_or(Errno::INVAL)?)
    }

    /// Offers `add` the entries that follow cookie `after`, until it declines one.
    /// With `hold`, a reference is taken to each accepted file but `.` and `..`.
    pub fn list(
        &self,
        dir: Ino,
        start: u64,
        hold: bool,
        mut add: impl FnMut(u64, &[u8], &Attr) -> bool,
    ) -> Result<()> {
        let mut after = start;
        loop {
            let entries = match self.looking(dir, |number| {
                self.with_map(|map| listing::batch(map, number, after))
            }) {
                // Only an empty answer ends a listing, so the next call meets the error.
                Err(_) if after != start => return Ok(()),
                entries => entries?,
            };
            for (cookie, name, attr) in &entries {
                let attr = &attr.seen_from(dir);
                if !add(*cookie, name, attr) {
                    return Ok(());
                } else if hold && *cookie > PARENT_COOKIE {
                    self.references().hold(attr.ino);
                }
                after = *cookie;
            }
            if entries.len() < listing::BATCH {
                return Ok(());
            }
        }
    }

    /// Without a name the file is a temporary one, which [`Fs::link`] can name.
    pub fn make(
        &self,
        caller: Caller,
        dir: Ino,
        name: Option<&[u8]>,
        node: Node<'_>,
    ) -> Result<Attr> {
        let made = self.change((&[dir], NAME_COST + node.target.len()), |txn, flags| {
            flags.forbid(txn, dir, IFlags::IMMUTABLE)?;
            namespace::make(txn, caller, dir, name, node)
        })?;
        self.references().hold(made.ino);
        if name.is_none() {
            self.references().set_nameless(made.ino);
        }
        Ok(made)
    }

    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Attr> {
        if Dated::of(ino).is_some() && Dated::of(dir).is_none() {
            return Err(Errno::XDEV.into());
        }
        self.change((&[dir], NAME_COST), |txn, flags| {
            flags.forbid(txn, dir, IFlags::IMMUTABLE)?;
            flags.forbid(txn, ino, PROTECTED)?;
            namespace::link(txn, ino, (dir, name))
        })?;
        self.references().set_named(ino);
        self.getattr(ino).inspect(|_| self.references().hold(ino))
    }

    /// `unlink`, or with `is_directory`, `rmdir`.
    pub fn remove(&self, dir: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        let remove = |txn: &mut Transaction, flags: &Flags| {
            let link = namespace::find(txn, (dir, name))?.ok_or(Errno::NOENT)?;
            flags.forbid(txn, dir, PROTECTED)?;
            flags.forbid(txn, link.ino, PROTECTED)?;
            // Deleting a file that no snapshot has gives room, and must work on a full pool.
            self.charge_for_past(link.ino)?;
            namespace::remove(txn, (dir, name), link, is_directory)
        };
        self.unname(&[dir], || self.transact((&[], 0), remove))
    }

    /// Given an owner for it, leaves a `whiteout` under the old name.
    pub fn rename(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        how: Rename,
        whiteout: Option<Caller>,
    ) -> Result<()> {
        let (dirs, cost) = ([from.0, to.0], whiteout.map_or(0, |_| NAME_COST));
        let rename = |txn: &mut Transaction, flags: &Flags| {
            rename::rename(txn, flags, [from, to], how, whiteout)
        };
        self.unname(&dirs, || self.transact((&dirs, cost), rename))
    }

    /// Gives back `count` references to a file. Returns whether to [`free`](Self::free) it.
    pub fn release(&self, ino: Ino, count: u64) -> bool {
        self.references().release(ino, count)
    }

    /// If this fails, the file stays due and a job comes back to it.
    pub fn free(&self, ino: Ino) -> Result<()> {
        while self.changing(&[], |_| self.shared.orphans.free_some(self.waiting, ino))? {}
        Ok(())
    }

    pub fn has_orphans(&self) -> bool {
        self.references().first_due().is_some()
    }

    /// Frees a batch of the orphans that nobody holds. Returns whether there were any.
    pub fn free_some_orphans(&self) -> Result<bool> {
        let due = self.references().first_due();
        let freed = due.map(|ino| self.shared.orphans.free_some(self.waiting, ino));
        Ok(freed.transpose()?.is_some())
    }

    /// What cannot be freed now is left to the jobs, or to the next mount.
    pub fn free_orphans(&self) {
        while self.free_some_orphans() == Ok(true) {}
    }

    pub fn setattr(&self, caller: Caller, ino: Ino, changes: AttrChanges) -> Result<Attr> {
        if changes.is_empty() {
            attributes::check_drop(caller, self.getattr(ino)?.inode)?;
        }
        let edit = |txn: &mut Transaction, inode: &mut Inode| {
            (self.shared.flags).forbid(txn, ino, flags::against(changes.suits_appending()))?;
            attributes::apply(txn, ino, inode, changes, caller)
        };
        match changes.size {
            Some(_) => self.changing(&[ino], |pool| {
                self.charge_for_past(ino)?;
                trimming::resize(pool, self.waiting, ino, edit)
            })?,
            None => drop(self.change((&[ino], 0), |txn, _| inodes::edit(txn, ino, edit))?),
        }
        self.getattr(ino)
    }

    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.look(ino, |view, number| xattr::get(view, number, name))
    }

    pub fn list_xattrs(&self, caller: Caller, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.look(ino, |view, number| xattr::list(view, caller, number))
    }

    pub fn set_xattr(
        &self,
        caller: Caller,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        how: SetXattr,
    ) -> Result<()> {
        self.change((&[ino], name.len() + value.len()), |txn, flags| {
            flags.forbid(txn, ino, PROTECTED)?;
            xattr::set(txn, caller, ino, (name, value), how)
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.change((&[ino], 0), |txn, flags| {
            flags.forbid(txn, ino, PROTECTED)?;
            xattr::remove(txn, ino, name)
        })
    }

    pub fn flags(&self, ino: Ino) -> Result<IFlags> {
        self.look(ino, |view, number| self.shared.flags.of(view, number))
    }

    pub fn set_flags(&self, ino: Ino, new: IFlags) -> Result<()> {
        if !flags::SUPPORTED.contains(new) {
            return Err(Errno::OPNOTSUPP.into());
        }
        // Clearing a flag must work on a full pool, so that the file can be deleted.
        let cost = if self.flags(ino)?.contains(new) {
            0
        } else {
            flags::COST
        };
        self.change((&[ino], cost), |txn, flags| flags.set(txn, ino, new))
    }

    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.pool().activity().touch(false);
        self.looking(ino, |number| {
            self.pool().data().reader().read(number, offset, len)
        })
    }

    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        self.looking(ino, |number| {
            self.with_map(|map| holes::seek(map, number, offset, target))
        })
    }

    /// A write by an `unprivileged` caller clears setuid and setgid.
    pub fn write(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        unprivileged: Option<Caller>,
    ) -> Result<()> {
        let stamp = |view: &View, inode: &mut Inode| {
            (self.shared.flags).forbid(view, ino, flags::against(offset >= inode.size))?;
            (unprivileged.into_iter()).for_each(|it| attributes::drop_privileges(inode, it));
            attributes::modify(inode)
        };
        self.changing(&[ino], |pool| {
            if offset.saturating_add(data.len() as u64) > MAX_FILE_SIZE {
                return Err(Errno::FBIG.into());
            }
            while !data.is_empty() && !pool.write(self.waiting, (ino, offset), data, stamp)? {
                trimming::finish(pool, self.waiting, ino)?;
            }
            Ok(())
        })
    }

    /// Has the `target` share up to `len` bytes of the `source`, as one change. Returns how many, which
    /// is 0 only at the end of the source.
    pub fn copy_some(&self, source: Spot, target @ (ino, offset): Spot, len: u64) -> Result<u64> {
        let attempt = |txn: &mut Transaction| {
            let inode = inodes::get(txn, ino)?;
            (self.shared.flags).forbid(txn, ino, flags::against(offset >= inode.size))?;
            let limit = self.pool().limits().extents;
            (!inode.trimming)
                .then(|| copying::copy(txn, source, target, len, limit))
                .transpose()
        };
        self.changing(&[ino], |pool| {
            loop {
                pool.admit_change(self.waiting)?;
                pool.data().space().charge_metadata(NAME_COST)?;
                match pool
                    .data()
                    .writer()
                    .change_files(&[source.0, ino], attempt)?
                {
                    Some(len) => return Ok(len),
                    None => trimming::finish(pool, self.waiting, ino)?,
                }
            }
        })
    }

    /// The same for all of `len`, unless the source ends or a part fails.
    pub fn copy_range(&self, (source, from): Spot, (target, to): Spot, len: u64) -> Result<u64> {
        let mut done = 0;
        while done < len {
            match self.copy_some(
                (source, from.saturating_add(done)),
                (target, to + done),
                len - done,
            ) {
                Err(error) if done == 0 || error == Error::WouldWait => return Err(error),
                Ok(0) | Err(_) => break,
                Ok(more) => done += more,
            }
        }
        Ok(done)
    }

    /// Every write goes to a new place, so nothing can be set aside for a range.
    /// A range that could not be filled now is still refused.
    pub fn allocate(&self, ino: Ino, range: Range<u64>, how: Allocate) -> Result<()> {
        let is_too_large = |map: &FileMap<'_>| {
            (self.shared.flags).forbid(map.view(), ino, flags::against(!how.zero))?;
            let room = || self.pool().data().space().used_and_available(map.view());
            Ok(!(how.zero && how.keep_size) && holes::exceed(map, ino, range.clone(), room()?.1)?)
        };
        self.changing(&[ino], |pool| {
            self.charge_for_past(ino)?;
            if self.with_map(is_too_large)? {
                return Err(Error::NoSpace);
            } else if how.zero {
                trimming::punch(pool, self.waiting, ino, range.clone())?;
            }
            if how.keep_size {
                return Ok(());
            }
            trimming::resize(pool, self.waiting, ino, |_, inode| {
                attributes::modify(inode).map(|()| inode.size = inode.size.max(range.end))
            })
        })
    }

    /// Begins an `fsync` of a file. Returns what finishes it, unless there is nothing to save.
    /// That makes every change so far durable, whichever file it was to.
    pub fn begin_fsync(&self, ino: Ino) -> Option<impl FnOnce() -> Result<()> + use<>> {
        let (pool, database) = (self.pool().clone(), self.pool().catalog().database());
        pool.data().buffer().end_stream(ino);
        let version = database.version();
        (database.durable_version() < version)
            .then_some(move || pool.committer().commit_through(version))
    }

    pub fn fsync(&self) -> Result<()> {
        self.pool().commit(Flush::Changes)
    }

    pub fn disk_free(&self) -> Result<DiskFree> {
        self.pool().disks().measure();
        self.pool().read(|view| {
            let (used_bytes, available_bytes) =
                self.pool().data().space().used_and_available(view)?;
            Ok(DiskFree {
                used_bytes,
                available_bytes,
                inodes: stripes::totals(view)?.inodes,
            })
        })
    }

    /// Where a file's bytes lie.
    pub fn locate(&self, ino: Ino) -> Result<Vec<BlockRange>> {
        self.looking(ino, |number| self.pool().locate(number))
    }

    /// See [`visible::spans`].
    pub fn spans(&self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Span>> {
        self.look(ino, |view, number| {
            visible::spans(view, number, range.clone(), limit)
        })
    }

    /// Runs `work`, unless programs may not change the files at present.
    pub fn as_a_change<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _pass = self.shared.gate.enter(self.waiting, None)?;
        work()
    }

    /// Runs `work` as a change to the files, which a stream that has not ended cannot be resumed after.
    pub fn change_of_settings(&self, work: impl Fn() -> Result<()>) -> Result<()> {
        self.changing(&[], |_| work())
    }

    pub fn transitions(&self) -> Transitions<'_> {
        let Shared {
            pool,
            gate,
            orphans,
            flags,
            ..
        } = &*self.shared;
        Transitions {
            pool,
            gate,
            orphans,
            flags,
        }
    }

    /// Refuses further changes, and closes the pool.
    pub fn close(&self) -> Result<()> {
        self.shared.gate.close();
        self.references().release_all();
        self.free_orphans();
        self.pool().close()
    }
}
