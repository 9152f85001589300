//! The daemon's sockets. They are in the abstract namespace, so they need no
//! directory and vanish with their process.
//!
//! One is named for the pool, and is the lock that keeps a second daemon out.
//! The other is named for the mount's device number, so that a command can find
//! it from a mount point.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use crate::ids::PoolId;

#[derive(Clone, Copy, Debug)]
pub enum Address {
    Pool(PoolId),
    Device(u64),
}

impl Address {
    fn resolve(self) -> io::Result<SocketAddr> {
        SocketAddr::from_abstract_name(match self {
            Address::Pool(id) => format!("regenfs/pool/{id}"),
            Address::Device(device) => format!("regenfs/device/{device}"),
        })
    }

    /// `None` if another process listens there.
    pub fn listen(self) -> io::Result<Option<UnixListener>> {
        match UnixListener::bind_addr(&self.resolve()?) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => Ok(None),
            result => result.map(Some),
        }
    }

    /// `None` if nothing listens there.
    pub fn connect(self) -> io::Result<Option<UnixStream>> {
        match UnixStream::connect_addr(&self.resolve()?) {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => Ok(None),
            result => result.map(Some),
        }
    }
}

/// The user and process at the other end. The process is 0 in another PID namespace.
pub fn peer(stream: &UnixStream) -> io::Result<(u32, i32)> {
    use std::os::fd::AsRawFd;
    let mut peer = libc::ucred {
        pid: 0,
        uid: u32::MAX,
        gid: u32::MAX,
    };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    // SAFETY: the buffer and its length describe `peer`. rustix's version cannot represent a process id of 0.
    let failed = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut len,
        )
    };
    if failed == 0 {
        Ok((peer.uid, peer.pid))
    } else {
        Err(io::Error::last_os_error())
    }
}
