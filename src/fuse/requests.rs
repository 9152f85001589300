//! One method per request: convert, call one method of [`Fs`](crate::fs::Fs), reply.
//!
//! An open file has no state here, so `open`, `create`, `flush` and their kin
//! answer `ENOSYS` where that is safe, and the kernel stops sending them. It also
//! handles locks and `copy_file_range` by itself.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow, WriteFlags,
};

use super::convert::{self, caller, errno, file_attr, generation, maker, time};
use super::ioctl::{self, Ioctl};
use super::reply::{self, ttl};
use super::{Adapter, kernel};
use crate::fs::{Attr, Changes, Node};

impl Adapter {
    fn make(
        &self,
        request: &Request,
        owner: Owner,
        parent: INodeNo,
        name: &OsStr,
        node: Node<'_>,
        reply: ReplyEntry,
    ) {
        let fs = self.crew.serve(request);
        reply::entry(
            reply,
            fs.make(maker(request, owner), parent.0, Some(name.as_bytes()), node),
        );
    }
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
        self.kernel = kernel::negotiate(config, self.allow_idmap);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        // Inode 0 lets the kernel remember that a name does not exist.
        let absent = Attr {
            ino: 0,
            inode: Default::default(),
        };
        let fs = self.crew.serve(request);
        reply::entry(
            reply,
            fs.lookup(parent.0, name.as_bytes())
                .map(|found| found.unwrap_or(absent)),
        );
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.crew.aside().forget(ino.0, count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let fs = self.crew.serve(request);
        self.caches
            .stat(fs.getattr(ino.0), |found| reply::attr(reply, found));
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
        let fs = self.crew.serve(request);
        self.caches
            .stat(fs.getattr(ino.0), |found| reply::statx(reply, found));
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
        let mut changes = Changes {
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
        let fs = self.crew.serve(request);
        reply::attr(reply, fs.setattr(caller(request), ino.0, changes));
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        reply::data(reply, self.crew.serve(request).readlink(ino.0));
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
        let node = Node {
            mode,
            umask,
            rdev,
            target: b"",
        };
        self.make(request, owner, parent, name, node, reply);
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
        let node = Node {
            mode: libc::S_IFDIR | mode,
            umask,
            ..Node::default()
        };
        self.make(request, owner, parent, name, node, reply);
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
        let node = Node {
            mode: libc::S_IFLNK | 0o777,
            target: target.as_os_str().as_bytes(),
            ..Node::default()
        };
        self.make(request, owner, parent, name, node, reply);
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
        let node = Node {
            mode,
            umask,
            ..Node::default()
        };
        let fs = self.crew.serve(request);
        match fs.make(maker(request, owner), parent.0, None, node) {
            Ok(attr) => reply.created(
                &ttl(&attr),
                &file_attr(&attr),
                generation(&attr),
                FileHandle(0),
                FopenFlags::FOPEN_KEEP_CACHE,
            ),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let fs = self.crew.serve(request);
        reply::entry(reply, fs.link(ino.0, parent.0, name.as_bytes()));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let fs = self.crew.serve(request);
        reply::empty(reply, fs.remove(parent.0, name.as_bytes(), false));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let fs = self.crew.serve(request);
        reply::empty(reply, fs.remove(parent.0, name.as_bytes(), true));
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
        let fs = self.crew.serve(request);
        let names = [(from_dir.0, from.as_bytes()), (to_dir.0, to.as_bytes())];
        let whiteout = whiteout.map(|owner| maker(request, owner));
        let renamed =
            convert::rename(flags).and_then(|how| fs.rename(names[0], names[1], how, whiteout));
        if renamed.is_ok() && from_dir != to_dir {
            names
                .into_iter()
                .for_each(|(dir, name)| self.caches.moved(dir, name));
        }
        reply::empty(reply, renamed);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        open(self.kernel.skips_open, FopenFlags::FOPEN_KEEP_CACHE, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        open(self.kernel.skips_opendir, FopenFlags::empty(), reply);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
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
        let fs = self.crew.serve(request);
        reply::data(reply, fs.read(ino.0, offset, size as usize));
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
        let unprivileged = how
            .contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
            .then(|| caller(request));
        let fs = self.crew.serve(request);
        match fs.write(ino.0, offset, data, unprivileged) {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => {
                let refused = offset..offset + data.len() as u64;
                self.caches
                    .later(move |caches| caches.evict(ino.0, refused));
                reply.error(errno(error))
            }
        }
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply::empty(reply, self.crew.serve(request).fsync());
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply::empty(reply, self.crew.serve(request).fsync());
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        reply::empty(reply, self.crew.serve(request).fsync());
    }

    fn readdir(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let add = |cookie, name: &[u8], attr: &Attr| {
            !reply.add(
                INodeNo(attr.ino),
                cookie,
                file_attr(attr).kind,
                OsStr::from_bytes(name),
            )
        };
        match self.crew.serve(request).list(ino.0, after, false, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let add = |cookie, name: &[u8], attr: &Attr| {
            !reply.add(
                INodeNo(attr.ino),
                cookie,
                OsStr::from_bytes(name),
                &ttl(attr),
                &file_attr(attr),
                generation(attr),
            )
        };
        match self.crew.serve(request).list(ino.0, after, true, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        reply::statfs(reply, self.crew.serve(request).usage());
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
        let fs = self.crew.serve(request);
        let set = |how| fs.set_xattr(caller(request), ino.0, name.as_bytes(), value, how);
        reply::empty(reply, convert::set_xattr(flags).and_then(set));
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        let fs = self.crew.serve(request);
        reply::xattr(reply, size, fs.get_xattr(ino.0, name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let join = |names: Vec<Vec<u8>>| {
            names
                .into_iter()
                .flat_map(|name| name.into_iter().chain([0]))
                .collect()
        };
        let fs = self.crew.serve(request);
        reply::xattr(
            reply,
            size,
            fs.list_xattrs(caller(request), ino.0).map(join),
        );
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let fs = self.crew.serve(request);
        reply::empty(reply, fs.remove_xattr(ino.0, name.as_bytes()));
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
        match ioctl::parse(command, input) {
            _ if !self.kernel.checks_flags => reply.error(Errno::ENOTTY),
            Ok(Ioctl::GetFlags(encode)) => {
                reply::ioctl(reply, self.crew.serve(request).flags(ino.0).map(encode))
            }
            Ok(Ioctl::SetFlags(flags)) => self.caches.later(move |caches| {
                reply::ioctl(reply, caches.set_flags(ino.0, flags).map(|()| Vec::new()))
            }),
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
        let fs = self.crew.serve(request);
        let range = offset..offset.saturating_add(length);
        let allocate = |how| fs.allocate(ino.0, range, how);
        reply::empty(reply, convert::allocate(mode).and_then(allocate));
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.caches.later(move |caches| {
            let seek = |target| caches.seek(ino.0, offset as u64, target);
            reply::offset(reply, convert::seek(whence).and_then(seek));
        });
    }
}
