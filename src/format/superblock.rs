//! A state file: the superblock of a checkpoint, and then its page table.

use serde::{Deserialize, Serialize};

use super::history::History;
use super::page_table::PageTable;
use super::roster::Roster;
use super::wire::{self, Magic};
use crate::ids::{Members, PoolId};

pub const MAGIC: Magic = *b"RGNFSSTA";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Superblock {
    pub pool: PoolId,
    pub history: History,
    pub roster: Roster,
    /// `None` after a clean unmount.
    pub owner: Option<Owner>,
    /// Disks whose block files may differ from what the tables say.
    pub unswept: Members,
}

/// The host that has the pool mounted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub host_name: String,
    /// A hash of the host's name and machine id.
    pub host_id: u64,
    /// It reaches some disk over a network.
    pub remote: bool,
}

/// A state file's frame, and the hash that its first journal record chains to.
pub fn encode(superblock: &Superblock, table: &PageTable) -> (Vec<u8>, u64) {
    let mut payload = wire::encode(superblock);
    table.encode(&mut payload);
    wire::frame(MAGIC, &payload)
}

pub fn parse(mut payload: &[u8]) -> Option<(Superblock, PageTable)> {
    let superblock: Superblock = wire::take(&mut payload)?;
    (superblock.roster.is_valid() && superblock.history.is_valid())
        .then_some((superblock, PageTable::parse(payload)?))
}
