//! The trait through which every byte reaches a disk.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;

use crate::buf::Buf;
use crate::error::Error;
use crate::format::rows::Drive;

/// No more is read in one call, since a small one may have to wait for all of it.
pub const LONGEST_CALL: usize = 4 << 20;

/// Whether `error` tells of what this process lacks, and so nothing about a disk or a block.
pub fn is_host_trouble(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::AGAIN | Errno::ACCESS)
    )
}

/// The error for a failed call to the disk at `path`, if it is the process that lacks something.
pub fn host_error(path: &str, error: &io::Error) -> Option<Error> {
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "run this as root, or `chown -R` the pool's directory there"
        }
        _ => "raise this process's limits",
    };
    is_host_trouble(error)
        .then(|| Error::Host(format!("cannot read from {path}: {error}; {remedy}")))
}

/// A lock on a directory, held until this is dropped. Not every filesystem has locks.
#[derive(Default)]
pub struct DirLock {
    pub(super) _descriptor: Option<OwnedFd>,
}

/// Gives the first page of a file as it is now.
pub type Watch<'a> = Box<dyn Fn() -> io::Result<Vec<u8>> + 'a>;

/// One that looks `file` up each time.
pub(super) fn watch_afresh(
    io: &(impl DiskIo + ?Sized),
    lock: Option<DirLock>,
    file: String,
) -> Option<Watch<'_>> {
    let lock = lock?;
    Some(Box::new(move || {
        let _held = &lock;
        io.peek(&file)
    }))
}

/// A user and a group.
pub type FileOwner = (u32, u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Medium {
    #[default]
    Disk,
    /// The root filesystem, which is where the mount point of an unmounted disk lies.
    System,
    Memory,
}

/// The filesystem that holds a backing directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FsStats {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub free_inodes: u64,
    /// Equal for directories that share their free space.
    pub filesystem: u64,
    /// Equal for directories that are known to fail together.
    pub device: u64,
    /// Equal for directories on one other machine, and 0 on this one.
    pub host: u64,
    pub medium: Medium,
    /// Changes when the path leads to another mount or another directory.
    pub identity: u64,
    /// Other hosts may be able to reach it.
    pub remote: bool,
    pub read_only: bool,
    /// Shortening a file frees nothing while a part of the same extent stays.
    pub keeps_cut_extents: bool,
    /// Changes when the directory is swapped, or gains or loses an entry.
    pub stamp: u64,
}

/// One backing directory. Names are relative to it, with `/` between parts.
///
/// Nothing is durable until synced: bytes and lengths by [`sync`](Self::sync),
/// names by [`sync_dir`](Self::sync_dir). No call makes a missing parent, so
/// the mount point of an unmounted disk stays empty. Offsets, lengths and
/// buffers of `read` and `write` are page-aligned.
pub trait DiskIo: Send + Sync {
    fn path(&self) -> &Path;
    fn space(&self) -> io::Result<FsStats>;

    /// What lay under it when it last had that [identity](FsStats::identity). It asks nothing of the disk.
    fn drive(&self, _identity: u64) -> Option<Drive> {
        None
    }

    /// As last measured. It asks nothing of the disk.
    fn is_remote(&self) -> bool {
        false
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>>;
    fn make_dir(&self, dir: &str) -> io::Result<()>;
    fn remove_dir(&self, dir: &str) -> io::Result<()>;
    fn sync_dir(&self, dir: &str) -> io::Result<()>;

    fn size(&self, file: &str) -> io::Result<u64>;
    /// Reads from the device. The count is short only at the end of the file.
    fn read(&self, file: &str, offset: u64, buf: &mut [u8]) -> io::Result<usize>;
    /// Reads all `len` bytes, if that can be done without blocking for longer than
    /// `limit`. Any thread may call this, since it cannot hang.
    fn try_read(&self, _file: &str, _offset: u64, _len: usize, _limit: Duration) -> Option<Buf> {
        None
    }
    /// The first page of `file`, looked up afresh but cached by the system, so
    /// that polling it wakes no disk.
    fn peek(&self, file: &str) -> io::Result<Vec<u8>>;
    /// A way to [`peek`](Self::peek) at `file` again and again, which holds a shared
    /// [lock](Self::try_lock) on its directory `dir`. `None` if another process has that.
    fn try_watch<'a>(&'a self, dir: &str, file: String) -> io::Result<Option<Watch<'a>>> {
        Ok(watch_afresh(self, self.try_lock(dir, false)?, file))
    }

    /// Whether the system has dropped `name` from its cache, so that opening it would wake the disk.
    fn is_forgotten(&self, _name: &str) -> bool {
        false
    }

    /// A number that changes whenever `file` does, where that can be had without a read.
    fn stamp(&self, _file: &str) -> Option<u64> {
        None
    }

    /// Fails if `file` cannot be opened, as on a filesystem that has shut down. It reads nothing.
    fn probe(&self, file: &str) -> io::Result<()> {
        self.size(file).map(drop)
    }
    /// Writes `parts` end to end, and creates the file if need be.
    fn write(&self, file: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()>;
    /// Makes `file` exactly `len` bytes long. Returns whether its space is set aside.
    fn allocate(&self, file: &str, len: u64) -> io::Result<bool>;
    /// Fails if `file` no longer names what was written.
    fn sync(&self, file: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, file: &str) -> io::Result<()>;

    /// Locks `dir` against the other processes of this host. `None` if one has it.
    fn try_lock(&self, _dir: &str, _exclusive: bool) -> io::Result<Option<DirLock>> {
        Ok(Some(DirLock::default()))
    }
    fn owner(&self, _dir: &str) -> io::Result<Option<FileOwner>> {
        Ok(None)
    }
    /// Gives `dir` away, and with it what is made there later, if this process may.
    fn set_owner(&self, _dir: &str, _owner: FileOwner) {}

    /// Closes cached descriptors, so that the disk can be unmounted. Those with
    /// unsynced writes stay open unless `abandon` is set.
    fn release(&self, abandon: bool);
}
