//! The FUSE adapter: mounting, and what is agreed with the kernel.

mod caches;
mod convert;
mod crew;
mod reply;
mod requests;

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, InitFlags, KernelConfig, Session};

use self::caches::{Caches, Connection};
use self::crew::Crew;
pub use self::crew::THREADS;
use crate::fs::Fs;

pub const MAX_REQUEST: u32 = 1 << 20;

pub struct Adapter {
    crew: Crew,
    caches: Arc<Caches>,
    /// What the kernel offers.
    kernel: InitFlags,
}

/// Mounts `fs`. Drop the connection before the process ends, while the session still runs.
pub fn mount(
    fs: Arc<Fs>,
    mountpoint: &Path,
    config: &Config,
) -> io::Result<(Session<Adapter>, Connection)> {
    let caches = Caches::new(fs.clone());
    let adapter = Adapter {
        crew: Crew::new(fs),
        caches: caches.clone(),
        kernel: InitFlags::empty(),
    };
    let session = Session::new(adapter, mountpoint, config)?;
    let connection = caches.connect(session.notifier());
    Ok((session, connection))
}

/// Returns what the kernel offers.
fn negotiate(config: &mut KernelConfig) -> InitFlags {
    // A listing reads each inode anyway, so it always carries the attributes. With
    // `READDIRPLUS_AUTO`, `find`, `du` and `rsync` would ask again for almost every name.
    let wanted = InitFlags::FUSE_EXPORT_SUPPORT
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_ASYNC_DIO
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_POSIX_ACL
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
    // An older kernel refuses some of these, and works without.
    wanted
        .iter()
        .for_each(|capability| _ = config.add_capabilities(capability));
    _ = config.set_max_write(MAX_REQUEST);
    _ = config.set_max_background(64);
    config.capabilities()
}
