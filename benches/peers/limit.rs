//! A FUSE daemon that does nothing: it keeps names and attributes in memory, and drops what is written.
//! It asks the kernel for the same as regenfs does, so no daemon on FUSE can be much faster.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use fuser::{
    BackgroundSession, BsdFileFlags, Config, Errno, FileAttr, FileHandle, FileType, Filesystem,
    Generation, INodeNo, InitFlags, KernelConfig, LockOwner, MountOption, OpenFlags, Owner,
    ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite,
    ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use crate::common::systems::System;
use crate::common::workloads::{MIB, noise};
use crate::support::Scratch;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Default)]
struct Tree {
    /// By inode number. Each directory has its entries.
    files: Vec<(FileAttr, BTreeMap<OsString, INodeNo>)>,
}

struct Daemon {
    tree: Mutex<Tree>,
    /// What the workloads write, twice, so that any read finds it in one piece.
    bytes: Vec<u8>,
}

pub struct Limit {
    _session: BackgroundSession,
    root: PathBuf,
    _scratch: Scratch,
}

impl Limit {
    pub fn mount() -> Result<Limit> {
        let (scratch, mut tree, mut config) = (Scratch::new(), Tree::default(), Config::default());
        // Inode 0 stands for a name that does not exist, and 1 is the root.
        (0..2).for_each(|_| _ = tree.add(FileType::Directory));
        config.mount_options = vec![MountOption::DefaultPermissions, MountOption::NoAtime];
        let (root, bytes) = (scratch.dir("root"), noise(MIB).repeat(2));
        let session = fuser::spawn_mount(
            Daemon {
                tree: tree.into(),
                bytes,
            },
            &root,
            &config,
        )?;
        // The first request waits for the daemon to be ready, which sets the usual value.
        let device = std::fs::metadata(&root)?.dev();
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        std::fs::write(
            format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"),
            "1024",
        )?;
        Ok(Limit {
            _session: session,
            root,
            _scratch: scratch,
        })
    }
}

impl System for Limit {
    fn root(&self) -> &Path {
        &self.root
    }
}

impl Tree {
    fn add(&mut self, kind: FileType) -> FileAttr {
        let attr = FileAttr {
            ino: INodeNo(self.files.len() as u64),
            size: 0,
            blocks: 1,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind,
            perm: 0o755,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 128 << 10,
            flags: 0,
        };
        self.files.push((attr, BTreeMap::new()));
        attr
    }
}

impl Daemon {
    fn with<T>(
        &self,
        ino: INodeNo,
        work: impl FnOnce(&mut FileAttr, &mut BTreeMap<OsString, INodeNo>) -> T,
    ) -> T {
        let (attr, entries) = &mut self.tree.lock().expect("no panic").files[ino.0 as usize];
        work(attr, entries)
    }

    fn attr(&self, ino: INodeNo) -> FileAttr {
        self.with(ino, |attr, _| *attr)
    }

    fn make(&self, dir: INodeNo, name: &OsStr, kind: FileType, reply: ReplyEntry) {
        let attr = self.tree.lock().expect("no panic").add(kind);
        self.with(dir, |_, entries| entries.insert(name.into(), attr.ino));
        reply.entry(&DAY, &attr, Generation(0));
    }
}

impl Filesystem for Daemon {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let _ = (
            config.add_capabilities(wanted),
            config.set_max_write(MIB as u32),
        );
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.with(dir, |_, entries| entries.get(name).copied());
        reply.entry(&DAY, &self.attr(found.unwrap_or(INodeNo(0))), Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&DAY, &self.attr(ino));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        reply.attr(&DAY, &self.attr(ino));
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make(dir, name, FileType::RegularFile, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make(dir, name, FileType::Directory, reply);
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.with(dir, |_, entries| entries.remove(name));
        reply.ok();
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, dir, name, reply);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn getxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _: u32, reply: ReplyXattr) {
        reply.error(Errno::ENODATA);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let len = self.attr(ino).size.saturating_sub(offset).min(size.into());
        reply.data(&self.bytes[(offset % MIB) as usize..][..len as usize]);
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.with(ino, |attr, _| {
            attr.size = attr.size.max(offset + data.len() as u64)
        });
        reply.written(data.len() as u32);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    /// An entry's cookie is its inode number, which outlasts the removal of others.
    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let mut entries = Vec::from_iter(self.with(dir, |_, entries| entries.clone()));
        entries.sort_by_key(|it| it.1.0);
        let mut later = entries.iter().filter(|it| it.1.0 > after);
        later
            .any(|(name, ino)| reply.add(*ino, ino.0, name, &DAY, &self.attr(*ino), Generation(0)));
        reply.ok();
    }
}
