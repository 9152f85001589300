//! The FUSE adapter: mounting, and serving the kernel's requests.

mod caches;
mod convert;
mod crew;
mod dispatcher;
mod ioctl;
mod kernel;
mod refused_writes;
mod reply;
mod requests;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, InitFlags, Session};

use self::caches::Caches;
use self::requests::Adapter;
use crate::fs::Fs;

pub use caches::Connection;
pub use dispatcher::THREADS;
pub use kernel::MAX_REQUEST;

/// Mounts `fs`. Drop the connection before the process ends, while the session still runs.
pub fn mount(
    fs: Arc<Fs>,
    mountpoint: &Path,
    config: &Config,
    optional: InitFlags,
) -> io::Result<(Session<Adapter>, Connection)> {
    let caches = Caches::new(fs.clone());
    let adapter = Adapter::new(fs, caches.clone(), optional);
    let session = Session::new(adapter, mountpoint, config)?;
    let connection = caches.connect(session.notifier(), session.as_fd().try_clone_to_owned()?);
    Ok((session, connection))
}
