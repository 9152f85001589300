//! `-o remount`: changing the options of a mounted pool.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use rustix::mount::MountFlags;

use super::client::Client;
use super::protocol::Request;
use crate::daemon::mounts::Mount;
use crate::daemon::options::MountOptions;
use crate::text;

pub fn run(mountpoint: &Path, options: &MountOptions) -> Result<()> {
    let mount = Mount::require(mountpoint)?;
    let mut daemon = Client::serving(&mount)?;
    let name = text::path(&mount.path);
    let greeting = daemon.greeting.as_ref().map_err(|why| anyhow!("{why}"))?;
    if greeting.read_only && !options.read_only {
        bail!(
            "{name} was mounted with -o ro, and cannot be remounted for writing; unmount it, and mount it again"
        );
    }
    let fixed = [
        ("salvage", options.salvage && !greeting.read_only),
        (
            "allow_other",
            options.allow_other && !mount.has("allow_other"),
        ),
        (
            "writeback_cache",
            options.writeback_cache && !greeting.writeback_cache,
        ),
        ("allow_idmap", options.allow_idmap && !greeting.allow_idmap),
        (
            "alert",
            options.alert.is_some() && options.alert != greeting.alert,
        ),
        (
            "memory",
            (options.memory).is_some_and(|it| it.bytes() != greeting.memory_bytes),
        ),
    ];
    if let Some((option, _)) = fixed.iter().find(|(_, differs)| *differs) {
        bail!("{name} cannot be remounted to change {option}; unmount it, and mount it again");
    }
    // mount(8) repeats the options in force, but has no word for these two being off.
    let mut kept = MountFlags::empty();
    kept.set(MountFlags::NOSUID, mount.has("nosuid"));
    kept.set(MountFlags::NODEV, mount.has("nodev"));
    mount.set_flags(options.flags(kept))?;
    daemon.ask::<()>(&Request::Dirsync(options.syncs_names()))?;
    daemon.ask(&Request::Sync)
}
