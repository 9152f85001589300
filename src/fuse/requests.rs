//! One method per request: convert, call one method of [`Fs`](crate::fs::Fs), reply.
//!
//! An open file has no state here, so `open`, `create`, `flush` and their kin
//! answer `ENOSYS` where that is safe, and the kernel stops sending them. It also
//! handles locks by itself. Only with the writeback cache does a handle mean anything: see [`RefusedWrites`].

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request,
    StatxMask, TimeOrNow, WriteFlags,
};

use super::caches::Caches;
use super::convert::{self, caller, errno, file_attr, generation, maker, time};
use super::crew::Crew;
use super::dispatcher::Dispatcher;
use super::ioctl::{self, Ioctl};
use super::kernel::{self, Kernel};
use super::refused_writes::RefusedWrites;
use super::reply::{self, ttl};
use crate::error::Result;
use crate::fs::{Attr, AttrChanges, Fs, Node, PROTECTED, is_volatile_name};

pub struct Adapter {
    crew: Crew,
    dispatcher: Arc<Dispatcher>,
    caches: Arc<Caches>,
    refused: Arc<RefusedWrites>,
    optional: InitFlags,
    kernel: Kernel,
}

impl Adapter {
    pub(super) fn new(fs: Arc<Fs>, caches: Arc<Caches>, optional: InitFlags) -> Adapter {
        Adapter {
            crew: Crew::default(),
            dispatcher: Dispatcher::new(fs),
            caches,
            refused: Arc::default(),
            optional,
            kernel: Kernel::default(),
        }
    }

    /// Serves a request that changes nothing.
    fn look(&self, job: impl FnOnce(&Fs) + Send + 'static) {
        self.dispatcher.serve(|it| job(it.fs()));
    }

    fn change<T: Send + 'static, R: Send + 'static>(
        &self,
        (send, reply): (fn(R, Result<T>), R),
        change: impl Fn(&Fs) -> Result<T> + Send + 'static,
    ) {
        let job = move |it: &Arc<Dispatcher>| it.change(change, move |result| send(reply, result));
        self.dispatcher.serve(job);
    }

    /// A file without blocks may have dirty pages, which are asked for first.
    fn stat<R: Send + 'static>(&self, ino: INodeNo, (send, reply): (fn(R, Result<Attr>), R)) {
        let caches = self.caches.clone();
        self.dispatcher
            .serve(move |it| match it.fs().getattr(ino.0) {
                Ok(attr) if attr.is_all_hole() => {
                    it.evicting(move |_| send(reply, caches.fresh_attr(ino.0)))
                }
                found => send(reply, found),
            });
    }

    fn make(
        &self,
        request: &Request,
        owner: Owner,
        (dir, name): (INodeNo, &OsStr),
        node: Node<'_>,
        reply: ReplyEntry,
    ) {
        let (maker, name, target) = (maker(request, owner), bytes(name), node.target.to_vec());
        let Node {
            mode, umask, rdev, ..
        } = node;
        self.change((reply::entry, reply), move |fs| {
            fs.make(
                maker,
                dir.0,
                Some(&name),
                Node {
                    mode,
                    umask,
                    rdev,
                    target: &target,
                },
            )
        });
    }

    fn sync(&self, ino: INodeNo, reply: ReplyEmpty) {
        let (dispatcher, began) = (self.dispatcher.clone(), Instant::now());
        self.dispatcher.fsync(ino.0, move |result| {
            dispatcher.fs().pool().meters().sync.count(began, 0);
            reply::empty(reply, result)
        });
    }
}

/// A copy that can outlive the request's buffer.
fn bytes(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

fn open(skipped: bool, flags: FopenFlags, reply: ReplyOpen) {
    if skipped {
        reply.error(Errno::ENOSYS)
    } else {
        reply.opened(FileHandle(0), flags)
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.kernel = kernel::negotiate(config, self.optional);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _shift = self.crew.shift(request);
        let name = bytes(name);
        self.look(move |fs| match fs.lookup(parent.0, &name).transpose() {
            Some(found) => reply::entry(reply, found),
            None => reply::absent(reply, is_volatile_name(parent.0, &name)),
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        if self.dispatcher.fs().release(ino.0, count) {
            (self.dispatcher).serve(move |it| it.attempt(move |fs| fs.free(ino.0), |_, _| ()));
        }
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _shift = self.crew.shift(request);
        self.stat(ino, (reply::attr, reply));
    }

    /// The only way to tell a file's birth time.
    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _shift = self.crew.shift(request);
        self.stat(ino, (reply::statx, reply));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let _shift = self.crew.shift(request);
        let mut changes = AttrChanges {
            mode,
            uid,
            gid,
            size,
            atime: atime.map(time),
            mtime: mtime.map(time),
            drop_privileges: false,
            touch: matches!((atime, mtime), (Some(TimeOrNow::Now), Some(TimeOrNow::Now))),
        };
        // A request to change nothing is how the kernel asks for this before a write.
        changes.drop_privileges = kill_suid_gid || changes.is_empty();
        let caller = caller(request);
        self.change((reply::attr, reply), move |fs| {
            fs.setattr(caller, ino.0, changes)
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _shift = self.crew.shift(request);
        self.look(move |fs| reply::data(reply, fs.readlink(ino.0)));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.shift(request);
        let node = Node {
            mode,
            umask,
            rdev,
            target: b"",
        };
        self.make(request, owner, (parent, name), node, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.shift(request);
        let node = Node {
            mode: libc::S_IFDIR | mode,
            umask,
            ..Node::default()
        };
        self.make(request, owner, (parent, name), node, reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.shift(request);
        let node = Node {
            mode: libc::S_IFLNK | 0o777,
            target: target.as_os_str().as_bytes(),
            ..Node::default()
        };
        self.make(request, owner, (parent, name), node, reply);
    }

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _shift = self.crew.shift(request);
        let node = Node {
            mode,
            umask,
            ..Node::default()
        };
        let maker = maker(request, owner);
        self.change((reply::created, reply), move |fs| {
            fs.make(maker, parent.0, None, node)
        });
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.shift(request);
        let name = bytes(name);
        self.change((reply::entry, reply), move |fs| {
            fs.link(ino.0, parent.0, &name)
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.shift(request);
        let name = bytes(name);
        self.change((reply::empty, reply), move |fs| {
            fs.remove(parent.0, &name, false)
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.shift(request);
        let name = bytes(name);
        self.change((reply::empty, reply), move |fs| {
            fs.remove(parent.0, &name, true)
        });
    }

    fn rename(
        &self,
        request: &Request,
        from_dir: INodeNo,
        from: &OsStr,
        to_dir: INodeNo,
        to: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.shift(request);
        let (from, to, caches) = (bytes(from), bytes(to), self.caches.clone());
        let whiteout = whiteout.map(|owner| maker(request, owner));
        self.change((reply::empty, reply), move |fs| {
            let places = [(from_dir.0, &from[..]), (to_dir.0, &to[..])];
            fs.rename(places[0], places[1], convert::rename(flags)?, whiteout)?;
            let moved = places.into_iter().filter(|_| from_dir != to_dir);
            moved.for_each(|(dir, name)| caches.moved(dir, name));
            Ok(())
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if !self.kernel.caches_writes {
            return open(self.kernel.skips_open, FopenFlags::FOPEN_KEEP_CACHE, reply);
        }
        let _shift = self.crew.shift(request);
        let (handle, writes) = (
            self.refused.open(flags),
            flags.acc_mode() != OpenAccMode::O_RDONLY,
        );
        // The cache sends whole pages, which an append-only file would refuse.
        self.look(move |fs| {
            match writes && fs.flags(ino.0).is_ok_and(|it| it.intersects(PROTECTED)) {
                true => reply.opened(handle, FopenFlags::FOPEN_DIRECT_IO),
                false => reply.opened(handle, FopenFlags::FOPEN_KEEP_CACHE),
            }
        });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        open(self.kernel.skips_opendir, FopenFlags::empty(), reply);
    }

    fn flush(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        match self.refused.since(ino, handle) {
            _ if !self.kernel.caches_writes => reply.error(Errno::ENOSYS),
            Some(cause) => reply.error(cause),
            None => reply.ok(),
        }
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _shift = self.crew.shift(request);
        let began = Instant::now();
        self.look(move |fs| {
            let result = fs.read(ino.0, offset, size as usize);
            (fs.pool().meters().read).count(began, result.as_ref().map_or(0, |it| it.len()));
            reply::data(reply, result)
        });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _shift = self.crew.shift(request);
        let unprivileged = how
            .contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
            .then(|| caller(request));
        let (dispatcher, caches, len) = (self.dispatcher.clone(), self.caches.clone(), data.len());
        let (began, refused) = (
            Instant::now(),
            how.contains(WriteFlags::FUSE_WRITE_CACHE)
                .then(|| self.refused.clone()),
        );
        let write = move |fs: &Fs, data: &[u8]| fs.write(ino.0, offset, data, unprivileged);
        self.dispatcher
            .write(data, write, move |result| match result {
                Ok(()) => {
                    dispatcher.fs().pool().meters().write.count(began, len);
                    reply.written(len as u32)
                }
                Err(error) => {
                    dispatcher.evicting(move |_| caches.evict(ino.0, offset..offset + len as u64));
                    let cause = errno(error);
                    refused.inspect(|it| it.note(ino, cause));
                    reply.error(cause)
                }
            });
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _shift = self.crew.shift(request);
        self.sync(ino, reply);
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _shift = self.crew.shift(request);
        self.sync(ino, reply);
    }

    fn syncfs(&self, request: &Request, ino: INodeNo, reply: ReplyEmpty) {
        let _shift = self.crew.shift(request);
        self.sync(ino, reply);
    }

    fn readdir(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let _shift = self.crew.shift(request);
        self.look(move |fs| {
            let listed = fs.list(ino.0, after, false, |cookie, name, attr| {
                let (kind, name) = (file_attr(attr).kind, OsStr::from_bytes(name));
                !reply.add(INodeNo(attr.ino), cookie, kind, name)
            });
            match listed {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _shift = self.crew.shift(request);
        self.look(move |fs| {
            let listed = fs.list(ino.0, after, true, |cookie, name, attr| {
                let (ino, name) = (INodeNo(attr.ino), OsStr::from_bytes(name));
                !reply.add(
                    ino,
                    cookie,
                    name,
                    &ttl(attr),
                    &file_attr(attr),
                    generation(attr),
                )
            });
            match listed {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _shift = self.crew.shift(request);
        self.look(|fs| reply::statfs(reply, fs.disk_free()));
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.shift(request);
        let (caller, name, value) = (caller(request), bytes(name), value.to_vec());
        self.change((reply::empty, reply), move |fs| {
            fs.set_xattr(caller, ino.0, &name, &value, convert::set_xattr(flags)?)
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        let _shift = self.crew.shift(request);
        let name = bytes(name);
        self.look(move |fs| reply::xattr(reply, size, fs.get_xattr(ino.0, &name)));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let _shift = self.crew.shift(request);
        let join = |names: Vec<Vec<u8>>| {
            names
                .into_iter()
                .flat_map(|name| name.into_iter().chain([0]))
                .collect()
        };
        let caller = caller(request);
        self.look(move |fs| reply::xattr(reply, size, fs.list_xattrs(caller, ino.0).map(join)));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.shift(request);
        let name = bytes(name);
        self.change((reply::empty, reply), move |fs| {
            fs.remove_xattr(ino.0, &name)
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let _shift = self.crew.shift(request);
        match ioctl::parse(command, input) {
            _ if !self.kernel.checks_flags => reply.error(Errno::ENOTTY),
            Ok(Ioctl::GetFlags(encode)) => {
                self.look(move |fs| reply::ioctl(reply, fs.flags(ino.0).map(encode)))
            }
            Ok(Ioctl::SetFlags(flags)) => {
                let caches = self.caches.clone();
                self.dispatcher.evicting(move |it| {
                    caches.before_flags(ino.0, flags);
                    it.change(
                        move |fs| fs.set_flags(ino.0, flags),
                        move |result| {
                            // The kernel does not expect the change time to move.
                            caches.evict_attributes(ino.0);
                            reply::ioctl(reply, result.map(|()| Vec::new()))
                        },
                    )
                })
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.shift(request);
        self.change((reply::empty, reply), move |fs| {
            fs.allocate(
                ino.0,
                offset..offset.saturating_add(length),
                convert::allocate(mode)?,
            )
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _shift = self.crew.shift(request);
        // The answer has 32 bits.
        let len = len.min(1 << 31);
        self.change((reply::written, reply), move |fs| {
            fs.copy_range((source.0, from), (target.0, to), len)
        });
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let _shift = self.crew.shift(request);
        let caches = self.caches.clone();
        self.dispatcher.evicting(move |_| {
            let seek = |target| caches.seek(ino.0, offset as u64, target);
            reply::offset(reply, convert::seek(whence).and_then(seek));
        });
    }
}
