//! The requests that a filesystem answers.
//!
//! Those that return an [`Attr`] for a name take a reference to the file, which [`Fs::release`] gives back.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use parking_lot::{MutexGuard, RwLock};
use rustix::fs::IFlags;
use rustix::io::Errno;

use super::attributes::{self, AttrChanges};
use super::caller::Caller;
use super::flags::{self, Flags, PROTECTED};
use super::holes::{self, Seek};
use super::listing;
use super::namespace::{self, NAME_COST, Node, PARENT_COOKIE, Place};
use super::orphans::Orphans;
use super::references::References;
use super::rename::{self, Rename};
use super::stat::Attr;
use super::trimming::{self, MAX_FILE_SIZE};
use super::xattr::{self, SetXattr};
use crate::catalog::{Transaction, View, inodes, stripes};
use crate::data::FileMap;
use crate::error::{Error, Result, Waiting};
use crate::format::rows::Inode;
use crate::ids::Ino;
use crate::pool::{Flush, Pool};
use crate::reasons::ReadOnly;

pub struct Fs {
    shared: Arc<Shared>,
    waiting: Waiting,
}

struct Shared {
    pool: Arc<Pool>,
    /// Held by every change, so that none can follow the last commit.
    open: RwLock<bool>,
    orphans: Orphans,
    flags: Flags,
    dirsync: AtomicBool,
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
            open: RwLock::new(true),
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

    /// A request that lacks room is run again if files that were deleted before it still took some.
    fn changing<T>(&self, request: impl Fn(&Pool) -> Result<T>) -> Result<T> {
        let open = self.shared.open.read();
        if !*open {
            return Err(Error::ReadOnly(ReadOnly::Unmounting));
        }
        let had_orphans = self.has_orphans();
        let result = match request(self.pool()) {
            Err(error) if had_orphans && error.errno() == Errno::NOSPC => {
                self.waiting.check()?;
                self.free_orphans();
                request(self.pool())
            }
            result => result,
        };
        result.inspect(|_| self.pool().activity().touch(true))
    }

    /// One transaction, which adds about `cost` bytes to the metadata.
    fn change<T>(
        &self,
        cost: usize,
        change: impl Fn(&mut Transaction, &Flags) -> Result<T>,
    ) -> Result<T> {
        self.changing(|pool| {
            pool.admit_change(self.waiting)?;
            if cost > 0 {
                pool.data().space().charge_metadata(cost)?;
            }
            pool.catalog().change(|txn| change(txn, &self.shared.flags))
        })
    }

    pub fn getattr(&self, ino: Ino) -> Result<Attr> {
        self.with_map(|map| Ok(Attr::of(map, ino, inodes::get(map.view(), ino)?)))
    }

    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Attr>> {
        let found = self.with_map(|map| match namespace::resolve(map.view(), (dir, name))? {
            Some(ino) => Ok(Some(Attr::of(map, ino, inodes::get(map.view(), ino)?))),
            None => Ok(None),
        })?;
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
        Ok((self.pool().read(|view| inodes::target(view, ino))?).ok_or(Errno::INVAL)?)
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
            let entries = match self.with_map(|map| listing::batch(map, dir, after)) {
                // Only an empty answer ends a listing, so the next call meets the error.
                Err(_) if after != start => return Ok(()),
                entries => entries?,
            };
            for (cookie, name, attr) in &entries {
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
        let made = self.change(NAME_COST + node.target.len(), |txn, flags| {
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
        self.change(NAME_COST, |txn, flags| {
            flags.forbid(txn, dir, IFlags::IMMUTABLE)?;
            flags.forbid(txn, ino, PROTECTED)?;
            namespace::link(txn, ino, (dir, name))
        })?;
        self.references().set_named(ino);
        self.getattr(ino).inspect(|_| self.references().hold(ino))
    }

    /// `unlink`, or with `is_directory`, `rmdir`.
    pub fn remove(&self, dir: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        let removed = self.change(0, |txn, flags| {
            let link = namespace::find(txn, (dir, name))?.ok_or(Errno::NOENT)?;
            flags.forbid(txn, dir, PROTECTED)?;
            flags.forbid(txn, link.ino, PROTECTED)?;
            namespace::remove(txn, (dir, name), link, is_directory)
        });
        removed.map(|nameless| self.unnamed(nameless))
    }

    /// Given an owner for it, leaves a `whiteout` under the old name.
    pub fn rename(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        how: Rename,
        whiteout: Option<Caller>,
    ) -> Result<()> {
        let cost = whiteout.map_or(0, |_| NAME_COST);
        let renamed = self.change(cost, |txn, flags| {
            rename::rename(txn, flags, [from, to], how, whiteout)
        });
        renamed.map(|nameless| self.unnamed(nameless))
    }

    fn unnamed(&self, file: Option<Ino>) {
        if let Some(ino) = file.filter(|&ino| self.references().set_nameless(ino)) {
            let _ = self.free(ino);
        }
    }

    /// Gives back `count` references to a file. Returns whether to [`free`](Self::free) it.
    pub fn release(&self, ino: Ino, count: u64) -> bool {
        self.references().release(ino, count)
    }

    /// If this fails, the file stays due and a job comes back to it.
    pub fn free(&self, ino: Ino) -> Result<()> {
        while self.changing(|_| self.shared.orphans.free_some(self.waiting, ino))? {}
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
            attributes::check_drop(caller, self.pool().read(|view| inodes::get(view, ino))?)?;
        }
        let edit = |txn: &mut Transaction, inode: &mut Inode| {
            (self.shared.flags).forbid(txn, ino, flags::against(changes.suits_appending()))?;
            attributes::apply(txn, ino, inode, changes, caller)
        };
        match changes.size {
            Some(_) => self.changing(|pool| trimming::resize(pool, self.waiting, ino, edit))?,
            None => drop(self.change(0, |txn, _| inodes::edit(txn, ino, edit))?),
        }
        self.getattr(ino)
    }

    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.pool().read(|view| xattr::get(view, ino, name))
    }

    pub fn list_xattrs(&self, caller: Caller, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.pool().read(|view| xattr::list(view, caller, ino))
    }

    pub fn set_xattr(
        &self,
        caller: Caller,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        how: SetXattr,
    ) -> Result<()> {
        self.change(name.len() + value.len(), |txn, flags| {
            flags.forbid(txn, ino, PROTECTED)?;
            xattr::set(txn, caller, ino, (name, value), how)
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.change(0, |txn, flags| {
            flags.forbid(txn, ino, PROTECTED)?;
            xattr::remove(txn, ino, name)
        })
    }

    pub fn flags(&self, ino: Ino) -> Result<IFlags> {
        self.pool().read(|view| self.shared.flags.of(view, ino))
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
        self.change(cost, |txn, flags| flags.set(txn, ino, new))
    }

    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.pool().activity().touch(false);
        self.pool().data().reader().read(ino, offset, len)
    }

    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        self.with_map(|map| holes::seek(map, ino, offset, target))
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
        self.changing(|pool| {
            if offset.saturating_add(data.len() as u64) > MAX_FILE_SIZE {
                return Err(Errno::FBIG.into());
            }
            while !data.is_empty() && !pool.write(self.waiting, (ino, offset), data, stamp)? {
                trimming::finish(pool, self.waiting, ino)?;
            }
            Ok(())
        })
    }

    /// Every write goes to a new place, so nothing can be set aside for a range.
    /// A range that could not be filled now is still refused.
    pub fn allocate(&self, ino: Ino, range: Range<u64>, how: Allocate) -> Result<()> {
        let is_too_large = |map: &FileMap<'_>| {
            (self.shared.flags).forbid(map.view(), ino, flags::against(!how.zero))?;
            let room = || self.pool().data().space().used_and_available(map.view());
            Ok(!(how.zero && how.keep_size) && holes::exceed(map, ino, range.clone(), room()?.1)?)
        };
        self.changing(|pool| {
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

    /// Refuses further changes, and closes the pool.
    pub fn close(&self) -> Result<()> {
        *self.shared.open.write() = false;
        self.references().release_all();
        self.free_orphans();
        self.pool().close()
    }
}
