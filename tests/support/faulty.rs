//! A disk that misbehaves on demand: a FUSE passthrough laid over a directory.
//!
//! It serves just the calls that a pool makes.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use parking_lot::{Condvar, Mutex};

use super::run;

const TTL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Faults {
    /// Added to every call but path lookups and `stat`, which a kernel caches.
    pub delay: Duration,
    /// No call returns until this is cleared.
    pub hung: bool,
    pub read_only: bool,
    /// Reads of block files fail with `EIO`.
    pub unreadable: bool,
    /// The disk hangs at its next write once it has taken this many bytes of blocks.
    pub hang_after: Option<u64>,
    /// The disk hangs when it is next asked to delete something.
    pub hang_on_removal: bool,
    /// The disk hangs when it is next given several pages of metadata.
    pub hang_on_pages: bool,
    /// Bytes written to block files.
    pub block_bytes: u64,
    /// Calls that are hanging now.
    pub waiting: usize,
}

#[derive(Default)]
struct Shared {
    faults: Mutex<Faults>,
    changed: Condvar,
}

/// Declare it after the pool, so that it lets go before the daemon is waited for.
pub struct FaultyDisk {
    dir: PathBuf,
    shared: Arc<Shared>,
}

impl FaultyDisk {
    /// `dir` must not be in use.
    pub fn over(dir: &Path) -> FaultyDisk {
        let (real, shared) = (dir.with_extension("real"), Arc::<Shared>::default());
        fs::rename(dir, &real).unwrap();
        fs::create_dir(dir).unwrap();
        let nodes = Nodes {
            paths: vec![PathBuf::new(), real],
            numbers: HashMap::new(),
        };
        let passthrough = Passthrough {
            shared: shared.clone(),
            nodes: Mutex::new(nodes),
        };
        let mut config = fuser::Config::default();
        config.n_threads = Some(8);
        let session = fuser::Session::new(passthrough, dir, &config).unwrap();
        std::thread::spawn(move || session.run());
        let dir = dir.to_owned();
        FaultyDisk { dir, shared }
    }

    /// Changes or reads the faults.
    pub fn faults<T>(&self, access: impl FnOnce(&mut Faults) -> T) -> T {
        let result = access(&mut self.shared.faults.lock());
        self.shared.changed.notify_all();
        result
    }
}

impl Drop for FaultyDisk {
    fn drop(&mut self) {
        self.faults(|faults| {
            *faults = Faults {
                waiting: faults.waiting,
                ..Faults::default()
            }
        });
        if run("umount", &[&"-l", &self.dir]).code != Some(0) {
            run("fusermount3", &[&"-uz", &self.dir]);
        }
    }
}

struct Nodes {
    /// By inode number.
    paths: Vec<PathBuf>,
    numbers: HashMap<PathBuf, usize>,
}

struct Passthrough {
    shared: Arc<Shared>,
    nodes: Mutex<Nodes>,
}

#[derive(PartialEq)]
enum Call {
    Stat,
    Read,
    Change,
}

fn is_block(path: &Path) -> bool {
    path.iter().any(|part| part == "blocks")
}

fn attr(ino: INodeNo, path: &Path) -> io::Result<FileAttr> {
    let found = path.symlink_metadata()?;
    let changed = UNIX_EPOCH + Duration::new(found.ctime() as u64, found.ctime_nsec() as u32);
    Ok(FileAttr {
        ino,
        size: found.len(),
        blocks: found.blocks(),
        atime: changed,
        mtime: changed,
        ctime: changed,
        crtime: UNIX_EPOCH,
        kind: FileType::from_std(found.file_type()).unwrap(),
        perm: found.mode() as u16 & 0o777,
        nlink: found.nlink() as u32,
        uid: found.uid(),
        gid: found.gid(),
        rdev: 0,
        blksize: 4096,
        flags: 0,
    })
}

fn writable(path: &Path) -> io::Result<File> {
    File::options().write(true).open(path)
}

/// Sends the error of `$result`, or else `$success`.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $success:expr) => {
        match $result {
            Ok($value) => $success,
            Err(error) => $reply.error(Errno::from(error)),
        }
    };
}

impl Passthrough {
    /// Suffers the faults, and then runs `work` on the path of `ino`.
    fn call<T>(
        &self,
        call: Call,
        ino: INodeNo,
        work: impl FnOnce(PathBuf) -> io::Result<T>,
    ) -> io::Result<T> {
        let (mut faults, changed) = (self.shared.faults.lock(), &self.shared.changed);
        if call != Call::Stat {
            let delay = faults.delay;
            changed.wait_while_for(&mut faults, |faults| !faults.delay.is_zero(), delay);
        }
        faults.waiting += 1;
        changed.wait_while(&mut faults, |faults| faults.hung);
        faults.waiting -= 1;
        if call == Call::Change && faults.read_only {
            return Err(io::Error::from_raw_os_error(libc::EROFS));
        }
        drop(faults);
        let path = self.nodes.lock().paths[ino.0 as usize].clone();
        work(path)
    }

    /// Runs `make` on a name in `parent`, and answers with what is there then.
    fn entry(
        &self,
        (call, parent, name): (Call, INodeNo, &OsStr),
        make: fn(&Path) -> io::Result<()>,
        reply: ReplyEntry,
    ) {
        let found = self.call(call, parent, |dir| {
            let path = dir.join(name);
            make(&path)?;
            let mut nodes = self.nodes.lock();
            let next = nodes.paths.len();
            let ino = *nodes.numbers.entry(path.clone()).or_insert(next);
            if ino == next {
                nodes.paths.push(path.clone());
            }
            attr(INodeNo(ino as u64), &path)
        });
        answer!(reply, found, attr => reply.entry(&TTL, &attr, Generation(0)));
    }

    fn remove(&self, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let mut faults = self.shared.faults.lock();
        faults.hung |= std::mem::take(&mut faults.hang_on_removal);
        drop(faults);
        let removed = self.call(Call::Change, parent, |dir| {
            let path = dir.join(name);
            self.nodes.lock().numbers.remove(&path);
            fs::remove_file(&path).or_else(|_| fs::remove_dir(&path))
        });
        answer!(reply, removed, () => reply.ok());
    }

    fn sync(&self, ino: INodeNo, reply: ReplyEmpty) {
        answer!(reply, self.call(Call::Change, ino, |_| Ok(())), () => reply.ok());
    }
}

impl Filesystem for Passthrough {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry((Call::Stat, parent, name), |_| Ok(()), reply);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let found = self.call(Call::Stat, ino, |path| attr(ino, &path));
        answer!(reply, found, attr => reply.attr(&TTL, &attr));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        _atime: Option<TimeOrNow>,
        _mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let changed = self.call(Call::Change, ino, |path| {
            size.map_or(Ok(()), |size| writable(&path)?.set_len(size))?;
            attr(ino, &path)
        });
        answer!(reply, changed, attr => reply.attr(&TTL, &attr));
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

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let make = |path: &Path| File::create_new(path).map(drop);
        self.entry((Call::Change, parent, name), make, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let make = |path: &Path| fs::create_dir(path);
        self.entry((Call::Change, parent, name), make, reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, reply);
    }

    /// A pool renames only files, and only within a directory.
    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        from: &OsStr,
        _: INodeNo,
        to: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let renamed = self.call(Call::Change, parent, |dir| {
            let (from, to, mut nodes) = (dir.join(from), dir.join(to), self.nodes.lock());
            fs::rename(&from, &to)?;
            let ino = nodes.numbers.remove(&from).unwrap();
            nodes.paths[ino] = to.clone();
            nodes.numbers.insert(to, ino);
            Ok(())
        });
        answer!(reply, renamed, () => reply.ok());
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
        let mut bytes = vec![0; size as usize];
        let read = self.call(Call::Read, ino, |path| {
            if is_block(&path) && self.shared.faults.lock().unreadable {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            File::open(path)?.read_at(&mut bytes, offset)
        });
        answer!(reply, read, count => reply.data(&bytes[..count]));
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
        let path = self.nodes.lock().paths[ino.0 as usize].clone();
        if path.ends_with("pages") && data.len() > 4096 {
            let faults = &mut *self.shared.faults.lock();
            faults.hung |= std::mem::take(&mut faults.hang_on_pages);
        } else if is_block(&path) {
            let faults = &mut *self.shared.faults.lock();
            let reached = |limit: &mut u64| faults.block_bytes >= *limit;
            faults.hung |= faults.hang_after.take_if(reached).is_some();
            faults.block_bytes += data.len() as u64;
        }
        let written = self.call(Call::Change, ino, |path| {
            writable(&path)?.write_all_at(data, offset)
        });
        answer!(reply, written, () => reply.written(data.len() as u32));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(ino, reply);
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(ino, reply);
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.call(Call::Read, ino, |dir| {
            for (cookie, entry) in (1..).zip(fs::read_dir(dir)?).skip(after as usize) {
                let entry = entry?;
                let kind = FileType::from_std(entry.file_type()?).unwrap();
                if reply.add(INodeNo(u64::MAX), cookie, kind, entry.file_name()) {
                    break;
                }
            }
            Ok(())
        });
        answer!(reply, listed, () => reply.ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let found = self.call(Call::Read, INodeNo::ROOT, |dir| {
            Ok(rustix::fs::statvfs(dir)?)
        });
        answer!(reply, found, space => {
            let (all, free, unit) = (space.f_blocks, space.f_bavail, space.f_frsize as u32);
            reply.statfs(all, free, free, space.f_files, space.f_ffree, unit, 255, unit);
        });
    }
}
