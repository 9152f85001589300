//! A FUSE filesystem of disk images in memory, each as slow as a [`Drive`].
//!
//! It is a process of its own, since one that holds loop devices on its own files cannot exit.
//! Each line of its input is a count of bytes that are about to be written. It answers with a line of
//! counters, and ends when its input is closed.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Result;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyWrite,
    Request, WriteFlags,
};
use parking_lot::{Condvar, Mutex};

use crate::drive::{Command, Drive};
use crate::platter::{self, Platter};

/// Everything takes this many times as long as on real drives, so that two cores keep up.
pub const SLOWDOWN: u32 = 2;
const IMAGE_BYTES: u64 = 16 << 30;
/// A drive whose thread wakes late makes up for that, but not for more than this.
const MOST_LATENESS: Duration = Duration::from_millis(2);
/// The inode of the first image. Images are named by their numbers, from 0.
const FIRST: u64 = 2;
const TTL: Duration = Duration::from_secs(1 << 20);

/// Moves the bytes, calls the function that waits for the drive, and replies.
type Work = Box<dyn FnOnce(&Mutex<Platter>, &dyn Fn()) + Send>;

struct Image {
    bytes: Mutex<Platter>,
    drive: Mutex<Drive<Work>>,
    pushed: Condvar,
}

impl Image {
    fn start() -> Arc<Image> {
        let image = Arc::new(Image {
            bytes: Mutex::default(),
            drive: Mutex::new(Drive::new()),
            pushed: Condvar::new(),
        });
        let spinning = image.clone();
        std::thread::spawn(move || spinning.spin());
        image
    }

    fn push(
        &self,
        command: Command,
        work: impl FnOnce(&Mutex<Platter>, &dyn Fn()) + Send + 'static,
    ) {
        self.drive.lock().push(command, Box::new(work));
        self.pushed.notify_one();
    }

    fn spin(&self) -> ! {
        let mut done_at = Instant::now();
        loop {
            let mut drive = self.drive.lock();
            let Some((work, time)) = drive.serve() else {
                self.pushed.wait(&mut drive);
                done_at = Instant::now();
                continue;
            };
            drop(drive);
            done_at = done_at.max(Instant::now() - MOST_LATENESS) + time * SLOWDOWN;
            work(&self.bytes, &|| {
                std::thread::sleep(done_at - Instant::now())
            });
        }
    }
}

struct Images(Vec<Arc<Image>>);

impl Images {
    fn image(&self, ino: INodeNo) -> &Image {
        &self.0[(ino.0 - FIRST) as usize]
    }
}

fn attr(ino: INodeNo) -> FileAttr {
    let (kind, size) = match ino.0 < FIRST {
        true => (FileType::Directory, 0),
        false => (FileType::RegularFile, IMAGE_BYTES),
    };
    FileAttr {
        ino,
        size,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind,
        perm: 0o700,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl Filesystem for Images {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // All of a loop device's commands must reach the drive's queue together.
        let agreed = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok()
            && config.set_max_write(1 << 20).is_ok()
            && config.set_max_background(4096).is_ok()
            && config.set_congestion_threshold(4096).is_ok();
        agreed
            .then_some(())
            .ok_or(io::ErrorKind::Unsupported.into())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match (0..self.0.len() as u64).find(|number| *name == *number.to_string()) {
            Some(number) => reply.entry(&TTL, &attr(INodeNo(FIRST + number)), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &attr(ino));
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
        let command = Command::Read(offset..offset + u64::from(size));
        self.image(ino).push(command, move |bytes, wait| {
            let data = bytes.lock().read(offset, size as usize);
            wait();
            reply.data(&data)
        });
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
        let (image, len) = (self.image(ino), data.len() as u32);
        image.bytes.lock().write(offset, data);
        image.push(
            Command::Write(offset..offset + u64::from(len)),
            move |_, wait| {
                wait();
                reply.written(len)
            },
        );
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.image(ino).push(Command::Flush, |_, wait| {
            wait();
            reply.ok()
        });
    }

    /// A loop device asks this to discard or to zero, as `mkfs` does. It takes no time.
    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        _: i32,
        reply: ReplyEmpty,
    ) {
        self.image(ino).bytes.lock().zero(offset, length as usize);
        reply.ok()
    }
}

pub fn serve(mountpoint: &Path, count: usize) -> Result<()> {
    let images = Vec::from_iter((0..count).map(|_| Image::start()));
    let session = fuser::Session::new(Images(images.clone()), mountpoint, &Default::default())?;
    std::thread::spawn(move || session.run());
    for line in io::stdin().lines() {
        platter::fill_stock(line?.parse()?);
        let counters = Vec::from_iter(images.iter().map(|it| it.drive.lock().counters()));
        println!("{}", serde_json::to_string(&counters)?);
    }
    Ok(())
}
