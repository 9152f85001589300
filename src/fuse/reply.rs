//! Sending a result as the reply that its request wants.

use std::time::Duration;

use fuser::{
    Errno, FileHandle, FopenFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLseek, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, StatxAttr,
};

use super::convert::{errno, file_attr, generation};
use crate::catalog::NAME_MAX;
use crate::error::Result;
use crate::fs::{Attr, DiskFree, is_volatile};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const STATFS_BLOCK: u32 = 4096;

/// A change comes through the kernel or is evicted from it, so what it has cached stays true. The
/// exceptions are that a file has no blocks, which a store through a mapping ends, and the list of snapshots.
pub fn ttl(attr: &Attr) -> Duration {
    if attr.is_all_hole() || is_volatile(attr) {
        Duration::ZERO
    } else {
        DAY
    }
}

/// Inode 0 lets the kernel remember that a name does not exist.
pub fn absent(reply: ReplyEntry, is_volatile: bool) {
    match is_volatile {
        true => reply.error(Errno::ENOENT),
        false => entry(
            reply,
            Ok(Attr {
                ino: 0,
                inode: Default::default(),
            }),
        ),
    }
}

pub fn written(reply: ReplyWrite, result: Result<u64>) {
    match result {
        Ok(len) => reply.written(len as u32),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn empty(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn entry(reply: ReplyEntry, result: Result<Attr>) {
    match result {
        Ok(attr) => reply.entry(&ttl(&attr), &file_attr(&attr), generation(&attr)),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn created(reply: ReplyCreate, result: Result<Attr>) {
    let (handle, flags) = (FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    match result {
        Ok(it) => reply.created(&ttl(&it), &file_attr(&it), generation(&it), handle, flags),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn attr(reply: ReplyAttr, result: Result<Attr>) {
    match result {
        Ok(attr) => reply.attr(&ttl(&attr), &file_attr(&attr)),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn statx(reply: ReplyStatx, result: Result<Attr>) {
    match result.map(|attr| (ttl(&attr), file_attr(&attr))) {
        Ok((ttl, attr)) => reply.statx(
            &ttl,
            &StatxAttr {
                btime: Some(attr.crtime),
                ..attr.into()
            },
        ),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn statfs(reply: ReplyStatfs, result: Result<DiskFree>) {
    let usage = match result {
        Ok(usage) => usage,
        Err(error) => return reply.error(errno(error)),
    };
    let used = usage.used_bytes.div_ceil(STATFS_BLOCK.into());
    let free = usage.available_bytes / u64::from(STATFS_BLOCK);
    // Inodes are made on demand, so as many are free as blocks.
    let inodes = usage.inodes.saturating_add(free);
    reply.statfs(
        used + free,
        free,
        free,
        inodes,
        free,
        STATFS_BLOCK,
        NAME_MAX as u32,
        STATFS_BLOCK,
    );
}

pub fn offset(reply: ReplyLseek, result: Result<u64>) {
    match result {
        Ok(offset) => reply.offset(offset as i64),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn data(reply: ReplyData, result: Result<impl AsRef<[u8]>>) {
    match result {
        Ok(bytes) => reply.data(bytes.as_ref()),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn ioctl(reply: ReplyIoctl, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) => reply.ioctl(0, &bytes),
        Err(error) => reply.error(errno(error)),
    }
}

/// With a `size` of 0 the caller asks only how long the answer is.
pub fn xattr(reply: ReplyXattr, size: u32, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) if size == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > size as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}
