//! [`DiskIo`] on a real directory.
//!
//! Files are opened for direct I/O where the filesystem allows it. That keeps
//! kernel read-ahead from reading past a sub-block, caches nothing twice, and
//! lets a scrub see the device.

use std::fs::{self, File};
use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{
    Advice, FallocateFlags, FlockOperation, Mode, OFlags, ResolveFlags, StatVfsMountFlags,
    StatxFlags,
};
use rustix::io::Errno;

use super::descriptors::Descriptors;
use super::guard::{Guards, Pair};
use super::io::{DirLock, DiskIo, FileOwner, FsStats, LONGEST_CALL, Watch, watch_afresh};
use super::topology::{Topology, mount_id};
use crate::buf::{Buf, PAGE};
use crate::format::rows::Drive;
use crate::format::wire;

/// How often, and how far apart, an `open` is tried while the process is out of descriptors.
const OPEN_TRIES: u32 = 500;
const OPEN_PAUSE: Duration = Duration::from_millis(10);
/// Half a block of the usual size, and its trailer. The disk stands idle between two calls.
const LONGEST_WRITE: usize = 2 * LONGEST_CALL + (64 << 10);
/// The `statfs` type of ZFS, whose `fallocate` succeeds and sets nothing aside.
const ZFS: u32 = 0x2fc1_2fc1;
const BTRFS: u32 = 0x9123_683e;
/// Asks `statx` for a mount id that is never used again, from Linux 6.8 on.
const UNIQUE_MOUNT_ID: StatxFlags = StatxFlags::from_bits_retain(0x4000);
/// `statfs` types of NFS, FUSE, SMB (three of them), Ceph and 9P.
const REMOTE_TYPES: [u32; 7] = [
    0x6969,
    0x6573_5546,
    0x517b,
    0xff53_4d42,
    0xfe53_4d42,
    0x00c3_6400,
    0x0102_1997,
];

pub struct LocalDir {
    path: PathBuf,
    open: Descriptors,
    guards: Guards,
    /// With the identity for which it was worked out.
    topology: Mutex<Option<(u64, Topology, Drive)>>,
    /// As last measured.
    remote: AtomicBool,
    /// Some filesystems never do, and then nothing can be told.
    answers_from_cache: AtomicBool,
}

fn hash(value: &impl serde::Serialize) -> u64 {
    crate::hash::xxh3_64(&wire::encode(value))
}

fn first_page(fd: &File) -> io::Result<Vec<u8>> {
    let mut page = vec![0; PAGE];
    let count = fd.read_at(&mut page, 0)?;
    page.truncate(count);
    Ok(page)
}

fn write_all_at(fd: &File, mut slices: &mut [IoSlice<'_>], mut offset: u64) -> io::Result<()> {
    while !slices.is_empty() {
        match rustix::io::pwritev(fd, slices, offset) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => {
                IoSlice::advance_slices(&mut slices, count);
                offset += count as u64;
            }
            Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

impl LocalDir {
    pub fn new(path: PathBuf) -> LocalDir {
        LocalDir {
            path,
            open: Descriptors::new(),
            guards: Guards::default(),
            topology: Mutex::new(None),
            remote: AtomicBool::new(true),
            answers_from_cache: AtomicBool::new(false),
        }
    }

    /// The owner for what root makes under `name`: that of the member's directory, if that is a
    /// user's. A directory in between may be one that another thread has yet to give away.
    fn heir_of(&self, name: &str) -> Option<FileOwner> {
        let (root, _) = name
            .split_once('/')
            .filter(|_| rustix::process::geteuid().is_root())?;
        let root = fs::symlink_metadata(self.path.join(root)).ok()?;
        (root.is_dir() && root.uid() != 0).then(|| (root.uid(), root.gid()))
    }

    fn open_path(&self, path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
        let (mut flags, mut tries) = (flags | OFlags::CLOEXEC | OFlags::NOATIME, 0);
        loop {
            match rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR) {
                Err(Errno::PERM) if flags.contains(OFlags::NOATIME) => flags -= OFlags::NOATIME,
                Err(Errno::INVAL) if flags.contains(OFlags::DIRECT) => flags -= OFlags::DIRECT,
                Err(Errno::INTR) => {}
                Err(Errno::MFILE | Errno::NFILE) if tries < OPEN_TRIES => {
                    self.release(false);
                    std::thread::sleep(OPEN_PAUSE);
                    tries += 1;
                }
                result => return Ok(result?),
            }
        }
    }

    fn open_dir(&self, dir: &str) -> io::Result<OwnedFd> {
        self.open_path(&self.path.join(dir), OFlags::RDONLY | OFlags::DIRECTORY)
    }

    fn open(&self, file: &str, flags: OFlags) -> io::Result<File> {
        // Without NONBLOCK, a FIFO in a file's place would hang the open.
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        self.open_path(&self.path.join(file), flags).map(File::from)
    }

    fn open_to_write(&self, file: &str) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::DIRECT;
        let Some((uid, gid)) = self.heir_of(file) else {
            return self.open(file, flags | OFlags::CREATE);
        };
        // Only a file that this call has made is given away.
        match self.open(file, flags | OFlags::CREATE | OFlags::EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => self.open(file, flags),
            made => made.inspect(|fd| _ = std::os::unix::fs::fchown(fd, Some(uid), Some(gid))),
        }
    }

    fn descriptor(&self, file: &str, write: bool) -> io::Result<Arc<File>> {
        if let Some(fd) = self.open.get(file, write) {
            return Ok(fd);
        }
        let fd = Arc::new(match write {
            true => self.open_to_write(file)?,
            false => self.open(file, OFlags::RDONLY | OFlags::DIRECT)?,
        });
        // For filesystems without direct I/O. Only a hint.
        let _ = rustix::fs::fadvise(&fd, 0, None, Advice::Random);
        self.open.cache(file, fd.clone(), write);
        Ok(fd)
    }

    fn topology(&self, identity: u64, device: u64) -> Topology {
        let known = self.topology.lock().as_ref().map(|it| (it.0, it.1));
        if let Some((_, topology)) = known.filter(|(of, _)| *of == identity) {
            return topology;
        }
        let (topology, drive) = Topology::of(&self.path, device);
        *self.topology.lock() = Some((identity, topology, drive));
        topology
    }

    /// Runs `call` on a descriptor, which is closed if the call fails.
    fn with<T>(
        &self,
        file: &str,
        write: bool,
        mut call: impl FnMut(&File) -> io::Result<T>,
    ) -> io::Result<T> {
        let fd = self.descriptor(file, write)?;
        let mut result = call(&fd);
        if result
            .as_ref()
            .is_err_and(|error| error.kind() == io::ErrorKind::InvalidInput)
        {
            // Some filesystems accept the flag, then want a coarser alignment.
            rustix::fs::fcntl_setfl(&fd, OFlags::empty())?;
            result = call(&fd);
        }
        match &result {
            Ok(_) if write => self.open.set_dirty(file, fd),
            Ok(_) => {}
            Err(_) => self.open.close(file, false),
        }
        result
    }
}

impl DiskIo for LocalDir {
    fn path(&self) -> &Path {
        &self.path
    }

    fn space(&self) -> io::Result<FsStats> {
        let stats = rustix::fs::statfs(&self.path)?;
        let unit = if stats.f_frsize > 0 {
            stats.f_frsize
        } else {
            stats.f_bsize
        } as u64;
        let top = fs::metadata(&self.path)?;
        let remote = REMOTE_TYPES.contains(&(stats.f_type as u32));
        self.remote.store(remote, Relaxed);
        // Over a network, inode numbers need not last.
        let ino = (!remote).then(|| top.ino());
        let identity = hash(&(mount_id(&self.path, UNIQUE_MOUNT_ID), top.dev(), ino));
        let Topology {
            filesystem,
            device,
            host,
            medium,
        } = self.topology(identity, top.dev());
        Ok(FsStats {
            total_bytes: stats.f_blocks.saturating_mul(unit),
            free_bytes: stats.f_bavail.saturating_mul(unit),
            // Filesystems that make inodes on demand report none at all.
            free_inodes: if stats.f_files == 0 {
                u64::MAX
            } else {
                stats.f_ffree
            },
            filesystem,
            device,
            host,
            medium,
            identity,
            read_only: stats.f_flags as u64 & StatVfsMountFlags::RDONLY.bits() != 0,
            stamp: hash(&(identity, top.nlink(), top.ctime(), top.ctime_nsec())),
            remote,
            keeps_cut_extents: stats.f_type as u32 == BTRFS,
        })
    }

    fn drive(&self, identity: u64) -> Option<Drive> {
        let known = self.topology.lock().clone();
        known.filter(|it| it.0 == identity).map(|it| it.2)
    }

    fn is_remote(&self) -> bool {
        self.remote.load(Relaxed)
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::new(self.open_dir(dir)?)? {
            // Our own names are ASCII.
            match entry?.file_name().to_str() {
                Ok("." | "..") | Err(_) => {}
                Ok(name) => names.push(name.to_owned()),
            }
        }
        Ok(names)
    }

    fn make_dir(&self, dir: &str) -> io::Result<()> {
        fs::DirBuilder::new()
            .mode(0o700)
            .create(self.path.join(dir))?;
        if let Some(owner) = self.heir_of(dir) {
            self.set_owner(dir, owner);
        }
        Ok(())
    }

    fn remove_dir(&self, dir: &str) -> io::Result<()> {
        fs::remove_dir(self.path.join(dir))
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        match File::from(self.open_dir(dir)?).sync_all() {
            // SMB has no such call; its directory changes are synchronous.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
            result => result,
        }
    }

    fn size(&self, file: &str) -> io::Result<u64> {
        Ok(fs::symlink_metadata(self.path.join(file))?.len())
    }

    fn read(&self, file: &str, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        self.with(file, false, |fd| {
            let mut done = 0;
            while done < buf.len() && done % PAGE == 0 {
                let end = buf.len().min(done + LONGEST_CALL);
                match fd.read_at(&mut buf[done..end], offset + done as u64) {
                    Ok(0) => break,
                    Ok(count) => done += count,
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(done)
        })
    }

    fn try_read(&self, file: &str, offset: u64, len: usize, limit: Duration) -> Option<Buf> {
        // Opening could block, so the file must be open already.
        let fd = self.open.get(file, false)?;
        super::timed::read(fd, offset, len, limit)
    }

    fn peek(&self, file: &str) -> io::Result<Vec<u8>> {
        first_page(&self.open(file, OFlags::RDONLY)?)
    }

    fn try_watch<'a>(&'a self, dir: &str, file: String) -> io::Result<Option<Watch<'a>>> {
        // Over a network, only an `open` looks for another host's writes.
        if self.is_remote() {
            return Ok(watch_afresh(self, self.try_lock(dir, false)?, file));
        }
        let fresh = || Pair::new(self.open_dir(dir)?, self.open(&file, OFlags::RDONLY)?);
        let guard = (self.guards).try_lock(fs::symlink_metadata(self.path.join(&file))?, fresh)?;
        Ok(guard.map(|guard| Box::new(move || first_page(guard.file())) as _))
    }

    fn is_forgotten(&self, name: &str) -> bool {
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        let found = rustix::fs::openat2(
            rustix::fs::CWD,
            self.path.join(name),
            flags,
            Mode::empty(),
            ResolveFlags::CACHED,
        );
        self.answers_from_cache.fetch_or(found.is_ok(), Relaxed)
            && found.err() == Some(Errno::AGAIN)
            && !self.is_remote()
    }

    fn stamp(&self, file: &str) -> Option<u64> {
        // Over a network, what `stat` says may be stale.
        let found = (!self.is_remote()).then(|| fs::metadata(self.path.join(file)).ok())??;
        Some(hash(&(found.ino(), found.ctime(), found.ctime_nsec())))
    }

    fn probe(&self, file: &str) -> io::Result<()> {
        self.open(file, OFlags::RDONLY).map(drop)
    }

    fn write(&self, file: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.with(file, true, |fd| {
            let (mut offset, mut call, mut len) = (offset, Vec::new(), 0);
            let mut pieces = parts
                .iter()
                .flat_map(|part| part.chunks(LONGEST_CALL))
                .peekable();
            while let Some(piece) = pieces.next() {
                call.push(IoSlice::new(piece));
                len += piece.len();
                if pieces
                    .peek()
                    .is_none_or(|next| len + next.len() > LONGEST_WRITE)
                {
                    write_all_at(fd, &mut call, offset)?;
                    offset += std::mem::take(&mut len) as u64;
                    call.clear();
                }
            }
            Ok(())
        })
    }

    fn allocate(&self, file: &str, len: u64) -> io::Result<bool> {
        self.with(file, true, |fd| {
            // Shortening must work on a full disk, where `fallocate` need not.
            let set_aside = len == 0
                || len < fd.metadata()?.len()
                || match rustix::fs::fallocate(fd, FallocateFlags::empty(), 0, len) {
                    Ok(()) => rustix::fs::fstatfs(fd)?.f_type as u32 != ZFS,
                    Err(Errno::OPNOTSUPP | Errno::NOSYS) => false,
                    Err(errno) => return Err(errno.into()),
                };
            fd.set_len(len).map(|()| set_aside)
        })
    }

    fn sync(&self, file: &str) -> io::Result<()> {
        let fd = self.descriptor(file, false)?;
        let result = fd.sync_data().and_then(|()| {
            // A descriptor outlives `rm -rf`, `mv` and `umount -l`.
            let (held, named) = (fd.metadata()?, fs::symlink_metadata(self.path.join(file))?);
            if (held.dev(), held.ino()) == (named.dev(), named.ino()) {
                Ok(())
            } else {
                Err(io::Error::other("the file was replaced while it was open"))
            }
        });
        match result {
            Ok(()) => self.open.set_synced(file),
            Err(_) => self.open.close(file, true),
        }
        result
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.open.close(from, true);
        self.open.close(to, true);
        let result = fs::rename(self.path.join(from), self.path.join(to));
        // A reader may have opened the old file meanwhile.
        self.open.close(to, true);
        result
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.open.close(file, true);
        fs::remove_file(self.path.join(file))
    }

    fn try_lock(&self, dir: &str, exclusive: bool) -> io::Result<Option<DirLock>> {
        let how = match exclusive {
            true => FlockOperation::NonBlockingLockExclusive,
            false => FlockOperation::NonBlockingLockShared,
        };
        let fd = self.open_dir(dir)?;
        Ok(match rustix::fs::flock(&fd, how) {
            Err(Errno::WOULDBLOCK) => None,
            // Where there are no locks, the labels alone keep daemons apart.
            locked => Some(DirLock {
                _descriptor: locked.ok().map(|()| fd),
            }),
        })
    }

    fn owner(&self, dir: &str) -> io::Result<Option<FileOwner>> {
        let found = fs::symlink_metadata(self.path.join(dir))?;
        Ok(Some((found.uid(), found.gid())))
    }

    fn set_owner(&self, dir: &str, (uid, gid): FileOwner) {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY;
        // Only root may, and not on every filesystem.
        let _ = (self.open(dir, flags))
            .and_then(|fd| std::os::unix::fs::fchown(fd, Some(uid), Some(gid)));
    }

    fn release(&self, abandon: bool) {
        self.open.close_all(abandon);
        self.guards.close();
    }
}
