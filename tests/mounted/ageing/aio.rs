//! Linux's native asynchronous writes, as QEMU and databases make them.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use libc::{c_long, c_ulong};

/// The most writes that are in flight at once.
pub const DEPTH: usize = 16;
const IOCB_CMD_PWRITE: u16 = 1;

/// `struct iocb` of linux/aio_abi.h, which not every C library has.
#[repr(C)]
#[derive(Default)]
struct Request {
    data: u64,
    key_and_rw_flags: u64,
    opcode: u16,
    priority: i16,
    fd: u32,
    buffer: u64,
    len: u64,
    offset: u64,
    unused: [u64; 2],
}

/// `struct io_event`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Event {
    data: u64,
    request: u64,
    result: i64,
    unused: i64,
}

pub struct Context(c_ulong);

fn checked(result: c_long) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

impl Context {
    pub fn new() -> io::Result<Context> {
        let mut id: c_ulong = 0;
        // SAFETY: The kernel writes one `aio_context_t`, which `id` is.
        checked(unsafe { libc::syscall(libc::SYS_io_setup, DEPTH, &raw mut id) })?;
        Ok(Context(id))
    }

    /// Submits every write, each an offset and its bytes, and then waits for them all.
    pub fn write_all(&self, file: &File, writes: &[(usize, &[u8])]) -> io::Result<()> {
        for &(offset, bytes) in writes {
            self.submit(file, offset, bytes)?;
        }
        for _ in writes {
            let Event { data, result, .. } = self.next_event()?;
            if result < 0 {
                return Err(io::Error::from_raw_os_error(-result as i32));
            } else if result as u64 != data {
                return Err(io::Error::other(format!("wrote {result} of {data} bytes")));
            }
        }
        Ok(())
    }

    fn submit(&self, file: &File, offset: usize, bytes: &[u8]) -> io::Result<usize> {
        let mut request = Request {
            data: bytes.len() as u64,
            opcode: IOCB_CMD_PWRITE,
            fd: file.as_raw_fd() as u32,
            buffer: bytes.as_ptr() as u64,
            len: bytes.len() as u64,
            offset: offset as u64,
            ..Request::default()
        };
        let list = [&raw mut request];
        // SAFETY: The kernel is done with the list and the request when the call returns. It only
        // reads the buffer, whose pages it pins.
        checked(unsafe { libc::syscall(libc::SYS_io_submit, self.0, list.len(), list.as_ptr()) })
    }

    fn next_event(&self) -> io::Result<Event> {
        let (mut event, one, forever) = (Event::default(), 1 as c_long, std::ptr::null::<()>());
        loop {
            let into = &raw mut event;
            // SAFETY: The kernel writes at most one event, and takes a null timeout.
            let got =
                unsafe { libc::syscall(libc::SYS_io_getevents, self.0, one, one, into, forever) };
            match checked(got) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                done => return done.map(|_| event),
            }
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: The call takes no pointer, and nothing uses the context afterwards.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
    }
}
