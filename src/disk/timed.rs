//! A read that the calling thread makes itself, and can walk away from.
//!
//! On a fast disk, handing a small read to a worker and back takes as long as
//! the read. Linux's asynchronous I/O lets the caller wait, but with a time limit.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::ReadWriteFlags;

use crate::buf::Buf;
use crate::runtime;

/// Contexts with no read under way. Making and ending one is slow, so they are kept.
static IDLE: Mutex<Vec<Context>> = Mutex::new(Vec::new());

/// The kernel's `struct iocb`, which not every C library declares.
#[derive(Default)]
#[repr(C)]
struct Request {
    tag: u64,
    #[cfg(target_endian = "little")]
    key: u32,
    flags: u32,
    #[cfg(target_endian = "big")]
    key: u32,
    /// 0 is a read.
    operation: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    len: u64,
    offset: u64,
    unused: [u64; 2],
}

const _: () = assert!(size_of::<Request>() == 64);

struct Context(libc::c_ulong);

impl Context {
    fn take() -> Option<Context> {
        let idle = IDLE.lock().pop();
        idle.or_else(|| {
            let mut id: libc::c_ulong = 0;
            // SAFETY: the kernel only writes the new context's id to `id`.
            let made = unsafe { libc::syscall(libc::SYS_io_setup, 1 as libc::c_long, &raw mut id) };
            (made == 0).then_some(Context(id))
        })
    }

    /// Starts a read, unless that would block.
    ///
    /// # Safety
    ///
    /// If it returns true, `buf` must stay in place and unused until `wait` gives a result.
    unsafe fn submit(&self, file: &File, offset: u64, buf: &mut [u8]) -> bool {
        let mut request = Request {
            flags: ReadWriteFlags::NOWAIT.bits(),
            descriptor: file.as_raw_fd() as u32,
            buffer: buf.as_mut_ptr().expose_provenance() as u64,
            len: buf.len() as u64,
            offset,
            ..Request::default()
        };
        let mut requests = [&raw mut request];
        // SAFETY: the kernel copies the request during the call. The caller vouches for the buffer.
        unsafe {
            libc::syscall(
                libc::SYS_io_submit,
                self.0,
                1 as libc::c_long,
                requests.as_mut_ptr(),
            ) == 1
        }
    }

    /// The count of bytes read, or a negative errno. `None` if the read is still under way.
    fn wait(&self, limit: Duration) -> Option<i64> {
        let mut limit = libc::timespec {
            tv_sec: limit.as_secs() as _,
            tv_nsec: limit.subsec_nanos() as _,
        };
        // As `struct io_event`, of which the third field is the result.
        let (mut event, one) = ([0i64; 4], 1 as libc::c_long);
        // SAFETY: there is room for the one event that is asked for.
        let count = unsafe {
            libc::syscall(
                libc::SYS_io_getevents,
                self.0,
                one,
                one,
                event.as_mut_ptr(),
                &raw mut limit,
            )
        };
        (count == 1).then_some(event[2])
    }
}

/// Reads `len` bytes in full within `limit`, or gives nothing.
pub fn read(file: Arc<File>, offset: u64, len: usize, limit: Duration) -> Option<Buf> {
    let (context, mut buf) = (Context::take()?, Buf::new(len));
    // SAFETY: a `Buf` keeps its bytes in place when it moves, and lives until a result is in.
    let started = unsafe { context.submit(&file, offset, &mut buf) };
    let Some(count) = (if started {
        context.wait(limit)
    } else {
        Some(-1)
    }) else {
        // It is leaked, never freed early, if no thread can be started.
        let lent = std::mem::ManuallyDrop::new((buf, file));
        runtime::spawn("late read", move || {
            while context.wait(Duration::from_secs(60)).is_none() {}
            drop(std::mem::ManuallyDrop::into_inner(lent));
            IDLE.lock().push(context);
        });
        return None;
    };
    IDLE.lock().push(context);
    (count == len as i64).then_some(buf)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::buf::PAGE;

    #[test]
    fn a_read_gives_the_bytes_asked_for_or_nothing() {
        // A pipe takes such reads on any system, which not every filesystem does.
        let (from, mut to) = std::io::pipe().unwrap();
        let from = Arc::new(File::from(std::os::fd::OwnedFd::from(from)));
        let attempt =
            || read(from.clone(), 0, PAGE, Duration::from_secs(60)).map(|buf| buf.to_vec());
        assert_eq!(attempt(), None, "it would block");
        to.write_all(&[7; PAGE + 1]).unwrap();
        assert_eq!(attempt(), Some(vec![7; PAGE]));
        assert_eq!(attempt(), None, "it is short");
    }
}
