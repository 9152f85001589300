//! A pool as some directories hold it, mounted or not.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;

use super::client::Client;
use super::paths;
use crate::disk::Drive;
use crate::ids::PoolId;
use crate::pool::{self, Options, Pool};

pub struct Found {
    id: PoolId,
    drives: Vec<Arc<Drive>>,
}

impl Found {
    pub fn in_dirs(resolved: Vec<PathBuf>) -> Result<Found> {
        let drives: Vec<_> = resolved.into_iter().map(paths::drive).collect();
        let id = pool::identify(&drives)?;
        Ok(Found { id, drives })
    }

    pub fn daemon(&self) -> Result<Option<Client>> {
        Client::of_pool(self.id)
    }

    /// Opens it read-only, with however few disks there are.
    pub fn salvage(self) -> Result<Arc<Pool>> {
        Ok(Pool::open(self.drives, self.id, Options::salvage())?)
    }
}
