//! System calls that the standard library lacks, and short forms of some it has.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use memmap2::MmapMut;
use rustix::fs::{Advice, SeekFrom, XattrFlags};
use rustix::io::Errno;

#[track_caller]
pub fn fails<T, E: Into<io::Error>>(result: Result<T, E>, errno: Errno) {
    let error = result
        .err()
        .map(|error| Errno::from_io_error(&error.into()));
    assert_eq!(error, Some(Some(errno)));
}

/// Opens a file to read and write, with further `flags`.
pub fn open(path: &Path, flags: i32) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .custom_flags(flags)
        .open(path)
}

#[track_caller]
pub fn create(path: &Path) -> File {
    open(path, libc::O_CREAT | libc::O_EXCL).unwrap()
}

#[track_caller]
pub fn stat(path: &Path) -> fs::Metadata {
    path.symlink_metadata().unwrap()
}

#[track_caller]
pub fn mode(path: &Path) -> String {
    format!("{:o}", stat(path).mode() & 0o7777)
}

#[track_caller]
pub fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

/// Reads from the filesystem itself, as far as the kernel can drop its cache.
#[track_caller]
pub fn read_at(file: &File, offset: u64, len: usize) -> Vec<u8> {
    rustix::fs::fadvise(file, 0, None, Advice::DontNeed).unwrap();
    let mut bytes = vec![0; len];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

/// What lies between the holes.
pub fn data_ranges(file: &File) -> Vec<Range<u64>> {
    let mut ranges: Vec<Range<u64>> = Vec::new();
    loop {
        let from = ranges.last().map_or(0, |last| last.end);
        let start = match rustix::fs::seek(file, SeekFrom::Data(from)) {
            Err(Errno::NXIO) => return ranges,
            start => start.unwrap(),
        };
        ranges.push(start..rustix::fs::seek(file, SeekFrom::Hole(start)).unwrap());
    }
}

pub fn map(file: &File) -> MmapMut {
    // SAFETY: each test has its files to itself, and shortens none that is mapped.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

pub fn set_xattr(path: &Path, name: &str, value: &[u8]) -> Result<(), Errno> {
    rustix::fs::lsetxattr(path, name, value, XattrFlags::empty())
}

pub fn get_xattr(path: &Path, name: &str) -> Result<Vec<u8>, Errno> {
    let mut value = vec![0; 64 << 10];
    let len = rustix::fs::lgetxattr(path, name, &mut value[..])?;
    Ok(value[..len].to_vec())
}

pub fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut list = vec![0; 64 << 10];
    let len = rustix::fs::llistxattr(path, &mut list[..]).unwrap();
    let names = std::str::from_utf8(&list[..len])
        .unwrap()
        .split_terminator('\0');
    // A security module may label every file.
    names
        .filter(|&name| name != "security.selinux")
        .map(|name| (name.to_owned(), get_xattr(path, name).unwrap()))
        .collect()
}

/// Name, inode number and cookie of the entries that follow cookie `after`: at most `limit` of them.
pub fn list(dir: &File, after: u64, limit: usize) -> Vec<(String, u64, u64)> {
    rustix::fs::seek(dir, SeekFrom::Start(after)).unwrap();
    let mut buffer = [std::mem::MaybeUninit::uninit(); 2048];
    let (mut reader, mut entries) = (rustix::fs::RawDir::new(dir, &mut buffer), Vec::new());
    while entries.len() < limit
        && let Some(entry) = reader.next()
    {
        let entry = entry.unwrap();
        let name = entry.file_name().to_str().unwrap().to_owned();
        entries.push((name, entry.ino(), entry.next_entry_cookie()));
    }
    entries
}

/// The inode number that a listing gives for `name`.
pub fn listed_ino(dir: &Path, name: &str) -> u64 {
    let entries = list(&File::open(dir).unwrap(), 0, usize::MAX);
    entries.iter().find(|entry| entry.0 == name).unwrap().1
}

#[derive(Clone, Copy)]
pub struct User {
    /// Also the number of the user's own group.
    pub id: u32,
    pub groups: &'static [u32],
    pub umask: u32,
}

impl User {
    /// Runs `work` on a thread that is this user.
    pub fn does<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        let User { id, groups, umask } = self;
        let as_user = || {
            // SAFETY: the one pointer is to `groups`, with its length. Unlike the C
            // library's wrappers, the raw calls change only this thread.
            unsafe {
                assert_eq!(libc::unshare(libc::CLONE_FS), 0);
                libc::umask(umask);
                assert_eq!(
                    libc::syscall(libc::SYS_setgroups, groups.len(), groups.as_ptr()),
                    0
                );
                assert_eq!(libc::syscall(libc::SYS_setresgid, id, id, id), 0);
                assert_eq!(libc::syscall(libc::SYS_setresuid, id, id, id), 0);
            }
            work()
        };
        std::thread::scope(|scope| scope.spawn(as_user).join().unwrap())
    }
}
