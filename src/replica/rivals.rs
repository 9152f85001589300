//! Making sure that a new mount does not open a pool which another daemon has.
//!
//! [`Claim`](crate::disk::Claim) keeps a rival from doing harm in any case. What is here spares
//! it from losing the pool, and tells the user.

use std::sync::Arc;

use super::discovery::{Access, Discovery};
use crate::disk::BackingDir;
use crate::error::{Result, refuse};
use crate::ids::{Epoch, PoolId};
use crate::runtime::{Location, Runtime};

/// The nonce of a new epoch. It begins with where its daemon runs.
pub fn nonce(runtime: &dyn Runtime) -> u64 {
    let Location { boot, namespace } = runtime.location();
    u64::from(boot) << 48 | u64::from(namespace) << 32 | u64::from(runtime.random("epoch") as u32)
}

/// Whether the daemon of `epoch` may be running on this host, where its socket cannot be seen.
fn may_be_hidden(epoch: Epoch, here: Location) -> bool {
    (epoch.nonce >> 48) as u16 == here.boot && (epoch.nonce >> 32) as u16 != here.namespace
}

/// Reads the disks of `pool`, and refuses what cannot be opened or is in use.
pub fn discover(
    backings: &[Arc<BackingDir>],
    pool: PoolId,
    access: &Access,
    runtime: &dyn Runtime,
) -> Result<Discovery> {
    let found = Discovery::new(backings, pool, access)?;
    if access.takeover || access.read_only {
        return Ok(found);
    } else if let Some(owner) = &found.winner().superblock.owner
        && owner.host_id != access.host.host_id
        && (owner.remote || found.is_remote())
    {
        refuse!(MountedOnHost(owner.host_name.clone()));
    }
    let is_hidden = |epoch| may_be_hidden(epoch, runtime.location());
    if !found.open_epoch().is_some_and(is_hidden) {
        return Ok(found);
    } else if found.knock() {
        refuse!(MountedOutOfSight);
    }
    Discovery::new(backings, pool, access)
}
