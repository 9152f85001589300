//! `flock` and record locks.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{FlockOperation, fcntl_lock, flock};
use rustix::io::Errno;

use super::system::{create, fails, open};

like_ext4! {
    locks_follow_the_file_and_not_its_name,
}

/// Sets a lock that belongs to the open file, so that one process can meet its own.
fn lock_range(file: &File, kind: i32, start: i64, len: i64) -> io::Result<()> {
    let range = libc::flock {
        l_type: kind as i16,
        l_whence: 0,
        l_start: start,
        l_len: len,
        l_pid: 0,
    };
    // SAFETY: this command only reads the `flock` that it is given.
    match unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &range) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn locks_follow_the_file_and_not_its_name(dir: &Path) {
    let first = create(&dir.join("a"));
    fs::hard_link(dir.join("a"), dir.join("b")).unwrap();
    let second = open(&dir.join("b"), 0).unwrap();

    flock(&first, FlockOperation::LockExclusive).unwrap();
    fails(
        flock(&second, FlockOperation::NonBlockingLockShared),
        Errno::AGAIN,
    );
    std::thread::scope(|scope| {
        scope.spawn(|| flock(&second, FlockOperation::LockExclusive).unwrap());
        flock(&first, FlockOperation::Unlock).unwrap();
    });
    fails(
        flock(&first, FlockOperation::NonBlockingLockShared),
        Errno::AGAIN,
    );

    lock_range(&first, libc::F_WRLCK, 10, 10).unwrap();
    lock_range(&second, libc::F_WRLCK, 20, 10).unwrap();
    fails(lock_range(&second, libc::F_RDLCK, 19, 1), Errno::AGAIN);
    fails(
        fcntl_lock(&second, FlockOperation::NonBlockingLockShared),
        Errno::AGAIN,
    );
    lock_range(&first, libc::F_UNLCK, 0, 0).unwrap();
    lock_range(&second, libc::F_UNLCK, 0, 0).unwrap();
    fcntl_lock(&second, FlockOperation::NonBlockingLockExclusive).unwrap();
    fails(lock_range(&first, libc::F_RDLCK, 0, 1), Errno::AGAIN);
}
