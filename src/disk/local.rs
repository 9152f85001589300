//! [`DiskIo`] on a real directory.
//!
//! Files are opened for direct I/O where the filesystem allows it. That keeps
//! kernel read-ahead from reading past a sub-block, caches nothing twice, and
//! lets a scrub see the device.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::num::NonZeroUsize;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{Advice, FallocateFlags, Mode, OFlags, StatVfsMountFlags};
use rustix::io::Errno;

use super::{DiskIo, Space};
use crate::buf::{Buf, PAGE};

const CACHED_DESCRIPTORS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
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
    open: Mutex<Descriptors>,
}

struct Descriptors {
    /// With whether each is open for writing.
    clean: LruCache<String, (Arc<File>, bool)>,
    /// Held until synced: a write error is reported only to a descriptor that was open.
    dirty: HashMap<String, Arc<File>>,
}

impl LocalDir {
    pub fn new(path: PathBuf) -> LocalDir {
        let open = Descriptors {
            clean: LruCache::new(CACHED_DESCRIPTORS),
            dirty: HashMap::new(),
        };
        LocalDir {
            path,
            open: Mutex::new(open),
        }
    }

    fn open(&self, file: &str, flags: OFlags) -> io::Result<File> {
        let path = self.path.join(file);
        // Without NONBLOCK, a FIFO in a file's place would hang the open.
        let mut flags =
            flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NOATIME | OFlags::NONBLOCK;
        loop {
            match rustix::fs::open(&path, flags, Mode::RUSR | Mode::WUSR) {
                Ok(fd) => return Ok(fd.into()),
                Err(Errno::PERM) if flags.contains(OFlags::NOATIME) => flags -= OFlags::NOATIME,
                Err(Errno::INVAL) if flags.contains(OFlags::DIRECT) => flags -= OFlags::DIRECT,
                Err(Errno::INTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
    }

    fn descriptor(&self, file: &str, write: bool) -> io::Result<Arc<File>> {
        let mut open = self.open.lock();
        let cached = open.dirty.get(file).cloned().or_else(|| {
            let (fd, writable) = open.clean.get(file)?;
            (*writable || !write).then(|| fd.clone())
        });
        drop(open);
        if let Some(fd) = cached {
            return Ok(fd);
        }
        let access = if write {
            OFlags::RDWR | OFlags::CREATE
        } else {
            OFlags::RDONLY
        };
        let fd = Arc::new(self.open(file, access | OFlags::DIRECT)?);
        // For filesystems without direct I/O. Only a hint.
        let _ = rustix::fs::fadvise(&fd, 0, None, Advice::Random);
        self.cache(file, fd.clone(), write);
        Ok(fd)
    }

    // Closing can block on a network, so descriptors are dropped outside the lock.
    fn cache(&self, file: &str, fd: Arc<File>, writable: bool) {
        let _evicted = self.open.lock().clean.push(file.to_owned(), (fd, writable));
    }

    fn close(&self, file: &str) {
        let mut open = self.open.lock();
        let _closed = (open.clean.pop(file), open.dirty.remove(file));
        drop(open);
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
            Ok(_) if write => drop(self.open.lock().dirty.insert(file.to_owned(), fd)),
            Ok(_) => {}
            Err(_) => drop(self.open.lock().clean.pop(file)),
        }
        result
    }
}

impl DiskIo for LocalDir {
    fn path(&self) -> &Path {
        &self.path
    }

    fn space(&self) -> io::Result<Space> {
        let stats = rustix::fs::statfs(&self.path)?;
        let unit = if stats.f_frsize > 0 {
            stats.f_frsize
        } else {
            stats.f_bsize
        } as u64;
        let top = fs::metadata(&self.path)?;
        let stamp = (
            top.dev(),
            top.ino(),
            top.nlink(),
            top.ctime(),
            top.ctime_nsec(),
        );
        Ok(Space {
            total_bytes: stats.f_blocks.saturating_mul(unit),
            free_bytes: stats.f_bavail.saturating_mul(unit),
            // Filesystems that make inodes on demand report none at all.
            free_inodes: if stats.f_files == 0 {
                u64::MAX
            } else {
                stats.f_ffree
            },
            filesystem: top.dev(),
            read_only: stats.f_flags as u64 & StatVfsMountFlags::RDONLY.bits() != 0,
            stamp: xxhash_rust::xxh3::xxh3_64(&crate::wire::encode(&stamp)),
            remote: REMOTE_TYPES.contains(&(stats.f_type as u32)),
        })
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let path = self.path.join(dir);
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd = rustix::fs::open(&path, flags | OFlags::NOATIME, Mode::empty())
            .or_else(|_| rustix::fs::open(&path, flags, Mode::empty()))?;
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::new(fd)? {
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
            .create(self.path.join(dir))
    }

    fn remove_dir(&self, dir: &str) -> io::Result<()> {
        fs::remove_dir(self.path.join(dir))
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        match File::open(self.path.join(dir))?.sync_all() {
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
                match fd.read_at(&mut buf[done..], offset + done as u64) {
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
        let fd = self.open.lock().clean.get(file)?.0.clone();
        super::timed::read(fd, offset, len, limit)
    }

    fn peek(&self, file: &str) -> io::Result<Vec<u8>> {
        let mut page = vec![0; PAGE];
        let count = self.open(file, OFlags::RDONLY)?.read(&mut page)?;
        page.truncate(count);
        Ok(page)
    }

    fn write(&self, file: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.with(file, true, |fd| {
            let mut offset = offset;
            for part in parts {
                fd.write_all_at(part, offset)?;
                offset += part.len() as u64;
            }
            Ok(())
        })
    }

    fn allocate(&self, file: &str, len: u64) -> io::Result<()> {
        self.with(file, true, |fd| {
            if len > 0 {
                match rustix::fs::fallocate(fd, FallocateFlags::empty(), 0, len) {
                    Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSYS) => {}
                    Err(errno) => return Err(errno.into()),
                }
            }
            fd.set_len(len)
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
        if result.is_err() {
            self.close(file);
        } else if self.open.lock().dirty.remove(file).is_some() {
            self.cache(file, fd, true);
        }
        result
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.close(from);
        self.close(to);
        let result = fs::rename(self.path.join(from), self.path.join(to));
        // A reader may have opened the old file meanwhile.
        self.close(to);
        result
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.close(file);
        fs::remove_file(self.path.join(file))
    }

    fn release(&self, abandon: bool) {
        let mut open = self.open.lock();
        let _clean = std::mem::replace(&mut open.clean, LruCache::new(CACHED_DESCRIPTORS));
        let _dirty = abandon.then(|| std::mem::take(&mut open.dirty));
        drop(open);
    }
}
