//! Asynchronous writes, and the ways to ask for durability other than `fsync`.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use memmap2::MmapMut;
use rustix::io::ReadWriteFlags;

use crate::posix::system::{chmod, mode, open};
use crate::support::{KIB, Pool};

/// A context of Linux's asynchronous I/O.
struct Aio(libc::c_ulong);

impl Aio {
    fn new() -> Aio {
        let mut id: libc::c_ulong = 0;
        // SAFETY: the kernel only writes the context's id to `id`.
        let made = unsafe { libc::syscall(libc::SYS_io_setup, 1, &raw mut id) };
        assert_eq!(made, 0);
        Aio(id)
    }

    /// Writes at the start of a file, and waits. Returns whether it was done on submission.
    fn write(&self, file: &File, bytes: &[u8], flags: ReadWriteFlags) -> bool {
        // `struct iocb`, little-endian. Operation 1 is a write.
        let mut request = [0u64; 8];
        request[1] = u64::from(flags.bits()) << 32;
        request[2] = (file.as_raw_fd() as u64) << 32 | 1;
        (request[3], request[4]) = (bytes.as_ptr() as u64, bytes.len() as u64);
        let (requests, mut event, one) = ([request.as_ptr()], [0i64; 4], 1 as libc::c_long);
        // SAFETY: all three buffers outlive the write, which is waited for.
        let at_once = unsafe {
            let mut ended = |limit: *const [i64; 2]| {
                libc::syscall(
                    libc::SYS_io_getevents,
                    self.0,
                    one,
                    one,
                    event.as_mut_ptr(),
                    limit,
                ) == 1
            };
            assert_eq!(
                libc::syscall(libc::SYS_io_submit, self.0, one, requests.as_ptr()),
                1
            );
            let at_once = ended(&[0, 0]);
            while !at_once && !ended(std::ptr::null()) {}
            at_once
        };
        assert_eq!(event[2], bytes.len() as i64);
        at_once
    }
}

impl Drop for Aio {
    fn drop(&mut self) {
        // SAFETY: it takes no pointer.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
    }
}

#[test]
fn a_synchronous_write_through_aio_survives_a_kill() {
    let (mut pool, aio, none) = (Pool::new(3, ""), Aio::new(), ReadWriteFlags::empty());
    let (path, mut page) = (pool.path("file"), MmapMut::map_anon(4 * KIB).unwrap());
    fs::write(&path, &page).unwrap();
    for (options, on_open, on_write) in [
        ("", libc::O_SYNC, none),
        ("", libc::O_DSYNC, none),
        ("", 0, ReadWriteFlags::DSYNC),
        ("sync", 0, none),
    ] {
        pool.unmount();
        pool.mount_with(options);
        for direct in [libc::O_DIRECT, 0] {
            page[0] += 1;
            aio.write(&open(&path, on_open | direct).unwrap(), &page, on_write);
            pool.kill();
            pool.mount_with(options);
            assert_eq!(fs::read(&path).unwrap()[0], page[0]);
        }
    }
}

#[test]
fn a_direct_write_through_aio_leaves_no_old_page_with_a_reader() {
    let (pool, aio) = (Pool::new(3, ""), Aio::new());
    let (path, mut bytes) = (pool.path("file"), MmapMut::map_anon(640 * KIB).unwrap());
    fs::write(&path, &bytes).unwrap();
    let (direct, cached) = (
        open(&path, libc::O_DIRECT).unwrap(),
        open(&path, 0).unwrap(),
    );
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 1..=200 {
                bytes.fill(round);
                // The race is rare, but it takes a write that ends in the background.
                assert!(aio.write(&direct, &bytes, ReadWriteFlags::empty()));
                assert!(fs::read(&path).unwrap() == bytes[..], "round {round}");
            }
        });
        while !writer.is_finished() {
            for page in 0..160 {
                cached.read_exact_at(&mut [0; 4096], page * 4096).unwrap();
            }
        }
    });
}

#[test]
fn with_dirsync_a_change_of_names_or_attributes_survives_a_kill() {
    let mut pool = Pool::new(3, "");
    for options in ["dirsync", "sync"] {
        let (old, new) = (pool.path("old"), pool.path(options));
        pool.unmount();
        pool.mount_with(options);
        fs::create_dir(&old).unwrap();
        fs::rename(&old, &new).unwrap();
        chmod(&new, 0o701);
        pool.kill();
        pool.mount();
        assert_eq!(mode(&new), "701");
    }
}
