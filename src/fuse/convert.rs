//! Between fuser's types and ours.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileType, Generation, INodeNo, Owner, RenameFlags, Request, TimeOrNow,
};
use rustix::io;

use crate::error::{Error, Result};
use crate::format::rows::Time;
use crate::fs::{Allocate, Attr, Caller, Rename, Seek, SetXattr};

/// The size in which programs are advised to read and write.
const IO_SIZE: u32 = 128 << 10;
const DIRECTORY_SIZE: u64 = 4096;

/// The errno for a failure. Those that are not ordinary answers are logged here, once.
pub fn errno(error: Error) -> Errno {
    if matches!(
        error,
        Error::Unavailable(_) | Error::Host(_) | Error::Corrupt(_)
    ) {
        log::error!("{error}");
    }
    Errno::from_i32(error.errno().raw_os_error())
}

pub fn caller(request: &Request) -> Caller {
    Caller {
        uid: request.uid().unwrap_or(Caller::WITHHELD),
        gid: request.gid().unwrap_or(Caller::WITHHELD),
        pid: request.pid(),
    }
}

/// The caller, as the owner of what it makes.
pub fn maker(request: &Request, Owner { uid, gid }: Owner) -> Caller {
    let pid = request.pid();
    Caller { uid, gid, pid }
}

/// A whiteout is told by the owner that comes with it.
pub fn rename(flags: RenameFlags) -> Result<Rename> {
    match flags - RenameFlags::RENAME_WHITEOUT {
        rest if rest.is_empty() => Ok(Rename::Replace),
        RenameFlags::RENAME_NOREPLACE => Ok(Rename::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Ok(Rename::Exchange),
        _ => Err(io::Errno::INVAL.into()),
    }
}

pub fn set_xattr(flags: i32) -> Result<SetXattr> {
    match flags {
        0 => Ok(SetXattr::Any),
        libc::XATTR_CREATE => Ok(SetXattr::Create),
        libc::XATTR_REPLACE => Ok(SetXattr::Replace),
        _ => Err(io::Errno::INVAL.into()),
    }
}

pub fn allocate(mode: i32) -> Result<Allocate> {
    let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
    if mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
        return Err(io::Errno::OPNOTSUPP.into());
    }
    Ok(Allocate {
        zero: mode & zeroing != 0,
        keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0,
    })
}

pub fn seek(whence: i32) -> Result<Seek> {
    match whence {
        libc::SEEK_DATA => Ok(Seek::Data),
        libc::SEEK_HOLE => Ok(Seek::Hole),
        _ => Err(io::Errno::INVAL.into()),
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
    Generation(attr.inode.epoch.into())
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
