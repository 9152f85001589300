//! Between fuser's types and ours.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, Request, TimeOrNow};

use crate::error::Error;
use crate::fs::{Attr, Caller};
use crate::meta::tables::Time;

/// The size in which programs are advised to read and write.
const IO_SIZE: u32 = 128 << 10;
const DIRECTORY_SIZE: u64 = 4096;

/// The errno for a failure. Those that are not ordinary answers are logged here, once.
pub fn errno(error: Error) -> Errno {
    if matches!(error, Error::Unavailable(_) | Error::Corrupt(_)) {
        log::error!("{error}");
    }
    Errno::from_i32(error.errno().raw_os_error())
}

pub fn caller(request: &Request) -> Caller {
    Caller {
        uid: request.uid().unwrap_or(u32::MAX),
        gid: request.gid().unwrap_or(u32::MAX),
        pid: request.pid(),
    }
}

pub fn time(time: TimeOrNow) -> Time {
    let TimeOrNow::SpecificTime(time) = time else {
        return Time::now();
    };
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Time {
        seconds: nanos.div_euclid(1_000_000_000) as i64,
        nanos: nanos.rem_euclid(1_000_000_000) as u32,
    }
}

pub fn system_time(time: Time) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = if time.seconds < 0 {
        UNIX_EPOCH.checked_sub(seconds)
    } else {
        UNIX_EPOCH.checked_add(seconds)
    };
    whole
        .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into())))
        .unwrap_or(UNIX_EPOCH)
}

pub fn generation(attr: &Attr) -> Generation {
    Generation(attr.inode.generation.into())
}

pub fn file_attr(&Attr { ino, inode }: &Attr) -> FileAttr {
    let kind = match inode.kind() {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    };
    let (size, allocated) = match kind {
        FileType::Directory => (DIRECTORY_SIZE, DIRECTORY_SIZE),
        _ => (inode.size, inode.allocated),
    };
    FileAttr {
        ino: INodeNo(ino),
        size,
        blocks: allocated.div_ceil(512),
        atime: system_time(inode.atime),
        mtime: system_time(inode.mtime),
        ctime: system_time(inode.ctime),
        crtime: system_time(inode.btime),
        kind,
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.nlink,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.rdev,
        blksize: IO_SIZE,
        flags: 0,
    }
}
