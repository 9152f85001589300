//! Making sure that a new mount does not open a pool which another daemon has.
//!
//! [`Claim`] keeps a rival from doing harm in any case. What is here spares it from
//! losing the pool, and tells the user.

use std::os::unix::fs::MetadataExt;

use xxhash_rust::xxh3::xxh3_64;

use super::Options;
use super::survey::Survey;
use crate::disk::{Batch, Claim};
use crate::error::{Result, refuse};
use crate::format::{label, wire};
use crate::ids::{Epoch, PoolId};
use crate::text;

/// Where a daemon runs, as two short hashes that its epoch's nonce begins with.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Seat {
    /// Of the running kernel.
    boot: u16,
    /// Of the network namespace and the user. Daemons that share these find each other's socket.
    neighbourhood: u16,
}

impl Seat {
    fn here() -> Seat {
        let boot = std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let network = std::fs::metadata("/proc/self/ns/net").map_or(0, |it| it.ino());
        let user = rustix::process::geteuid().as_raw();
        Seat {
            boot: xxh3_64(&boot) as u16,
            neighbourhood: xxh3_64(&wire::encode(&(network, user))) as u16,
        }
    }

    fn of(epoch: Epoch) -> Seat {
        Seat {
            boot: (epoch.nonce >> 48) as u16,
            neighbourhood: (epoch.nonce >> 32) as u16,
        }
    }
}

impl Options {
    /// The nonce of a new epoch.
    pub(super) fn nonce(&self) -> u64 {
        let random = self.random("epoch") as u64;
        if self.seed.is_some() {
            return random;
        }
        let seat = Seat::here();
        u64::from(seat.boot) << 48 | u64::from(seat.neighbourhood) << 32 | random & 0xffff_ffff
    }
}

impl Survey {
    /// The mount that has claimed the disks last, unless it has been unmounted.
    pub(super) fn open_epoch(&self) -> Option<Epoch> {
        let head = &self.winner()?.head;
        let labels = self.sightings.iter().filter_map(|it| it.found.label);
        let last = labels
            .map(|label| label.epoch)
            .chain([head.history.epoch])
            .max()?;
        (head.owner.is_some() || last != head.history.epoch).then_some(last)
    }

    pub(super) fn is_remote(&self) -> bool {
        let mut spaces = self.sightings.iter().filter_map(|it| it.space);
        spaces.any(|space| space.remote)
    }

    /// Refuses a pool that another host seems to have mounted.
    pub(super) fn check_host(&self, options: &Options) -> Result<()> {
        if let Some(owner) = self.winner().and_then(|it| it.head.owner.as_ref())
            && owner.host_id != options.host.host_id
            && (owner.remote || self.is_remote())
        {
            refuse!(
                "the pool is mounted on host {}; unmount it there, or if that host is down, mount with `-o takeover`",
                text::name(owner.host_name.as_bytes())
            );
        }
        Ok(())
    }

    /// Whether the last daemon may be running on this host, where its socket cannot be seen.
    pub(super) fn may_hide_a_daemon(&self, options: &Options) -> bool {
        let hidden = |there: Seat| there.boot == Seat::here().boot && there != Seat::here();
        options.seed.is_none() && self.open_epoch().map(Seat::of).is_some_and(hidden)
    }

    /// Gives up the locks, and refuses if a daemon then shows itself.
    pub(super) fn knock(mut self, pool: PoolId) -> Result<()> {
        self.locks.clear();
        let mut batch = Batch::default();
        for sighting in self.sightings {
            let root = label::root_name(pool, sighting.disk);
            batch.submit((), Some(sighting.drive), root, Claim::knock);
        }
        if batch.any(|(_, answered)| answered.unwrap_or(false)) {
            refuse!(
                "the pool is already mounted, in another container or by another user; unmount it there, or mount with `-o takeover`"
            );
        }
        Ok(())
    }
}
