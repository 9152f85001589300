//! The FUSE adapter: mounting, and serving the kernel's requests.

mod caches;
mod convert;
mod crew;
mod ioctl;
mod kernel;
mod reply;
mod requests;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, Session};

use self::caches::Caches;
use self::crew::Crew;
use self::kernel::Kernel;
use crate::fs::Fs;

pub use self::caches::Connection;
pub use self::crew::THREADS;

pub const MAX_REQUEST: u32 = 1 << 20;

pub struct Adapter {
    crew: Crew,
    caches: Arc<Caches>,
    allow_idmap: bool,
    kernel: Kernel,
}

/// Mounts `fs`. Drop the connection before the process ends, while the session still runs.
pub fn mount(
    fs: Arc<Fs>,
    mountpoint: &Path,
    config: &Config,
    allow_idmap: bool,
) -> io::Result<(Session<Adapter>, Connection)> {
    let caches = Caches::new(fs.clone());
    let adapter = Adapter {
        crew: Crew::new(fs),
        caches: caches.clone(),
        allow_idmap,
        kernel: Kernel::default(),
    };
    let session = Session::new(adapter, mountpoint, config)?;
    let connection = caches.connect(session.notifier(), session.as_fd().try_clone_to_owned()?);
    Ok((session, connection))
}
