//! The label, and the name of the subdirectory that holds a member.
//!
//! The name alone identifies a disk, so a damaged label can be rewritten. The
//! label adds the format version and the mount that last claimed the disk.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::wire::{self, Features, FrameError, Magic};
use crate::buf::Buf;
use crate::error::Result;
use crate::ids::{DiskId, Epoch, PoolId};

pub const MAGIC: Magic = *b"RGNFSLBL";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub disk: DiskId,
    pub epoch: Epoch,
}

impl Label {
    pub fn parse(bytes: &[u8]) -> Result<Label, FrameError> {
        wire::decode(wire::unframe(MAGIC, bytes)?.0).ok_or(FrameError::Damaged)
    }

    pub fn to_page(self, features: Features) -> Buf {
        Buf::padded(&wire::frame(MAGIC, features, &wire::encode(&self)).0)
    }
}

pub fn root_name(pool: PoolId, disk: DiskId) -> Arc<str> {
    format!("regenfs-{pool}-{:016x}", disk.0).into()
}

pub fn parse_root_name(name: &str) -> Option<(PoolId, DiskId)> {
    let (pool, disk) = name.strip_prefix("regenfs-")?.split_once('-')?;
    let pool = PoolId(u128::from_str_radix(pool, 16).ok()?);
    let disk = DiskId(u64::from_str_radix(disk, 16).ok()?);
    (*root_name(pool, disk) == *name).then_some((pool, disk))
}
