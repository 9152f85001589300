//! The daemon's sockets. They are in the abstract namespace, so they need no
//! directory and vanish with their process.
//!
//! A daemon that writes has one that is named for the pool. One that only reads has one for each
//! of its directories instead, since copies of the disks may be mounted beside the pool. The others
//! are named for the mount's device number, so that a command can find them from a mount point.
//!
//! Any user can take a free name. So a daemon that finds its name taken adds a suffix
//! that nobody can foresee, and a command tries all such names and looks at who listens.

use std::collections::BTreeSet;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::error::Result;
use crate::ids::PoolId;

/// How long a listener with a full queue is tried again. It cannot be told whose it is.
const CROWDED_LIMIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Address {
    Pool(PoolId),
    /// With the hash of a directory's path.
    Reader(PoolId, u64),
    Device(u64),
    /// Of the same device, for any user.
    Metrics(u64),
}

/// A connection, and the process that listens.
pub struct Line {
    pub stream: UnixStream,
    pub pid: i32,
}

fn dial(name: &[u8]) -> Result<UnixStream, Errno> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    rustix::net::connect(&socket, &SocketAddrUnix::new_abstract_name(name)?)?;
    Ok(socket.into())
}

impl Address {
    fn name(self) -> String {
        match self {
            Address::Pool(id) => format!("regenfs/pool/{id}"),
            Address::Reader(id, dir) => format!("regenfs/reader/{id}/{dir:016x}"),
            Address::Device(device) => format!("regenfs/device/{device}"),
            Address::Metrics(device) => format!("regenfs/metrics/{device}"),
        }
    }

    pub fn listen(self) -> io::Result<UnixListener> {
        let bind = |name| UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?);
        match bind(self.name()) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
                let random = uuid::Uuid::new_v4().as_u64_pair().1;
                bind(format!("{}/{now:016x}{random:016x}", self.name()))
            }
            result => result,
        }
    }

    /// The names that a daemon may have, newest first: the daemon of an earlier mount
    /// with the same device number may still be ending.
    fn names(self) -> Vec<Vec<u8>> {
        let table = std::fs::read("/proc/net/unix").unwrap_or_default();
        let prefix = format!("@{}/", self.name());
        let suffixed = table
            .split(u8::is_ascii_whitespace)
            .filter(|word| word.starts_with(prefix.as_bytes()))
            .map(|word| word[1..].to_vec());
        let names: BTreeSet<_> = suffixed.chain([self.name().into_bytes()]).collect();
        names.into_iter().rev().collect()
    }

    /// Connects to a listener, other than `own`, that root or a `trusted` user runs.
    pub fn connect(
        self,
        trusted: impl Fn(u32) -> bool,
        own: Option<&UnixListener>,
    ) -> io::Result<Option<Line>> {
        let own = own.map(UnixListener::local_addr).transpose()?;
        let (mut names, began) = (self.names(), Instant::now());
        names.retain(|name| own.as_ref().and_then(|own| own.as_abstract_name()) != Some(name));
        loop {
            let mut crowded = Vec::new();
            for name in names {
                match dial(&name) {
                    Ok(stream) => {
                        let (uid, pid) = peer(&stream)?;
                        if uid == 0 || trusted(uid) {
                            stream.set_nonblocking(false)?;
                            return Ok(Some(Line { stream, pid }));
                        }
                    }
                    Err(Errno::AGAIN) => crowded.push(name),
                    Err(Errno::CONNREFUSED | Errno::PROTOTYPE | Errno::NAMETOOLONG) => {}
                    Err(errno) => return Err(errno.into()),
                }
            }
            if crowded.is_empty() || began.elapsed() > CROWDED_LIMIT {
                return Ok(None);
            }
            names = crowded;
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

/// Gives `serve` each connection, until the listener is shut down.
pub fn accept_all(listener: &UnixListener, mut serve: impl FnMut(UnixStream)) {
    for stream in listener.incoming() {
        match stream {
            Ok(stream) => serve(stream),
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
            Err(_) => std::thread::sleep(Duration::from_millis(100)),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_those_who_listen_for_one_address_the_newest_is_reached() {
        let address = Address::Pool(PoolId(uuid::Uuid::new_v4().as_u128()));
        assert!(address.connect(|_| true, None).unwrap().is_none());
        let [old, new] = [(); 2].map(|()| address.listen().unwrap());
        let reached = |own| {
            let line = address.connect(|_| true, own).unwrap().unwrap();
            format!("{:?}", line.stream.peer_addr().unwrap())
        };
        let name = |listener: &UnixListener| format!("{:?}", listener.local_addr().unwrap());
        assert_eq!(reached(None), name(&new));
        assert_eq!(reached(Some(&new)), name(&old));
    }
}
