//! The trait through which every byte reaches a disk.

use std::io;
use std::path::Path;
use std::time::Duration;

use crate::buf::Buf;

/// The filesystem that holds a backing directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub free_inodes: u64,
    /// Equal for directories that share a filesystem.
    pub filesystem: u64,
    /// Other hosts may be able to reach it.
    pub remote: bool,
    pub read_only: bool,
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
    fn space(&self) -> io::Result<Space>;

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
    /// Writes `parts` end to end, and creates the file if need be.
    fn write(&self, file: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()>;
    /// Makes `file` exactly `len` bytes long, with the space set aside where possible.
    fn allocate(&self, file: &str, len: u64) -> io::Result<()>;
    /// Fails if `file` no longer names what was written.
    fn sync(&self, file: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, file: &str) -> io::Result<()>;

    /// Closes cached descriptors, so that the disk can be unmounted. Those with
    /// unsynced writes stay open unless `abandon` is set.
    fn release(&self, abandon: bool);
}
