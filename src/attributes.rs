//! The owner, mode, times and extended attributes of a file on any filesystem.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{self as sys, AtFlags, Gid, Mode, Stat, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use crate::format::rows::Time;

/// Of a list of names, and of a value.
const LONGEST: usize = 64 << 10;
/// They say how one filesystem stores a file, or repeat its ACL.
const OF_THE_FILESYSTEM: [&[u8]; 4] = [
    b"btrfs.",
    b"bcachefs",
    b"trusted.SGI_ACL_",
    b"user.mergerfs.",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attributes {
    /// With the type.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub atime: Time,
    pub mtime: Time,
    /// By name.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

/// What could not be set, and why.
pub type Loss = (&'static str, io::Error);

fn by_descriptor(dir: &OwnedFd, name: &OsStr) -> PathBuf {
    Path::new(&format!("/proc/self/fd/{}", dir.as_raw_fd())).join(name)
}

pub fn time(seconds: i64, nanos: u64) -> Time {
    Time {
        seconds,
        nanos: nanos as u32,
    }
}

pub fn set_times(dir: &OwnedFd, name: &OsStr, atime: Time, mtime: Time) -> io::Result<()> {
    let [last_access, last_modification] = [atime, mtime].map(|it| Timespec {
        tv_sec: it.seconds,
        tv_nsec: it.nanos.min(999_999_999).into(),
    });
    let times = Timestamps {
        last_access,
        last_modification,
    };
    Ok(sys::utimensat(
        dir,
        name,
        &times,
        AtFlags::SYMLINK_NOFOLLOW,
    )?)
}

fn xattrs(path: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let (mut names, mut all) = (vec![0; LONGEST], Vec::new());
    let len = match sys::llistxattr(path, &mut names[..]) {
        Err(Errno::OPNOTSUPP) => 0,
        len => len?,
    };
    for name in names[..len].split(|&byte| byte == 0) {
        if !name.is_empty() && !OF_THE_FILESYSTEM.iter().any(|it| name.starts_with(it)) {
            let mut value = vec![0; LONGEST];
            let len = sys::lgetxattr(path, name, &mut value[..])?;
            all.push((name.to_vec(), value[..len].to_vec()));
        }
    }
    all.sort();
    Ok(all)
}

impl Attributes {
    /// Of the entry for which `stat` was made.
    pub fn read(dir: &OwnedFd, name: &OsStr, stat: &Stat) -> io::Result<Attributes> {
        Ok(Attributes {
            mode: stat.st_mode,
            uid: stat.st_uid,
            gid: stat.st_gid,
            atime: time(stat.st_atime, stat.st_atime_nsec),
            mtime: time(stat.st_mtime, stat.st_mtime_nsec),
            xattrs: xattrs(&by_descriptor(dir, name))?,
        })
    }

    /// Whether they agree in all but their times and their SELinux labels.
    pub fn is_like(&self, other: &Attributes) -> bool {
        let essence = |it: &Attributes| {
            let xattrs = it.xattrs.iter().filter(|it| it.0 != b"security.selinux");
            (it.mode, it.uid, it.gid, Vec::from_iter(xattrs.cloned()))
        };
        essence(self) == essence(other)
    }

    /// Sets all that it can, in the order in which none undoes another. Returns the first that it cannot.
    pub fn apply(&self, dir: &OwnedFd, name: &OsStr) -> Result<(), Loss> {
        let (uid, gid) = (
            (self.uid != u32::MAX).then(|| Uid::from_raw(self.uid)),
            (self.gid != u32::MAX).then(|| Gid::from_raw(self.gid)),
        );
        let owned = sys::chownat(dir, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW);
        if owned.is_err() {
            let _ = sys::chownat(dir, name, None, gid, AtFlags::SYMLINK_NOFOLLOW);
        }
        // Only root may give files away. For others, that is no failure.
        let mut results = Vec::from_iter(
            rustix::process::geteuid()
                .is_root()
                .then(|| ("owner", owned.map_err(Into::into))),
        );
        // In reverse, ACLs come after `user.*`, which they may forbid.
        for (key, value) in self.xattrs.iter().rev() {
            let set = sys::lsetxattr(
                by_descriptor(dir, name),
                key.as_slice(),
                value,
                XattrFlags::empty(),
            );
            results.push(("extended attributes", set.map_err(Into::into)));
        }
        results.push(("times", set_times(dir, name, self.atime, self.mtime)));
        if self.mode & libc::S_IFMT != libc::S_IFLNK {
            let mode = Mode::from_raw_mode(self.mode & if owned.is_ok() { 0o7777 } else { 0o1777 });
            results.push((
                "mode",
                sys::chmodat(dir, name, mode, AtFlags::empty()).map_err(Into::into),
            ));
        }
        (results.into_iter()).try_for_each(|(what, result)| result.map_err(|error| (what, error)))
    }
}
