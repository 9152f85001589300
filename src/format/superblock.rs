//! A state file: the superblock of a checkpoint, and then what names its pages.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::bitmap::PAGE_BITS;
use super::history::History;
use super::legacy::PageTable;
use super::lock::Lock;
use super::node::MAX_NODE_PAGES;
use super::page::{MAX_PAGES, PageRef};
use super::roster::Roster;
use super::wire::{self, Features, Header, Magic};
use crate::crypto::{Key, Purpose, TAG_LEN};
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
    /// They are kept in the header of the frame.
    #[serde(skip)]
    pub features: Features,
    /// That of an encrypted pool. It comes before all the rest.
    #[serde(skip)]
    pub lock: Option<Lock>,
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

/// What leads to all pages of a checkpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Index {
    Tree(Root),
    Legacy(Arc<PageTable>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    /// The pages of the top node. An empty tree has none.
    pub node: Vec<PageRef>,
    /// The pages of a bitmap of the places that the nodes take.
    pub bitmap: Vec<PageRef>,
    /// One more than the last place of a node, or of the bitmap.
    pub end: u32,
}

impl Root {
    fn is_valid(&self) -> bool {
        self.end <= MAX_PAGES
            && self.node.len() <= MAX_NODE_PAGES
            && self.bitmap.len() <= self.end.div_ceil(PAGE_BITS) as usize
            && (self.node.iter().chain(&self.bitmap)).all(|page| page.place < self.end)
    }
}

impl Default for Index {
    fn default() -> Index {
        Index::Tree(Root::default())
    }
}

impl Index {
    /// The pages in a `pages` file that just holds it.
    pub fn end(&self) -> u32 {
        match self {
            Index::Tree(root) => root.end,
            Index::Legacy(table) => table.stored().map(|it| it.place + 1).max().unwrap_or(0),
        }
    }
}

/// What the tag of an encrypted pool's state covers.
fn signed(features: Features, payload: &[u8]) -> Vec<u8> {
    [&wire::encode(&features), payload].concat()
}

/// A state file's frame, and the hash that its first journal record chains to.
pub fn encode(superblock: &Superblock, root: &Root, key: Option<&Key>) -> (Vec<u8>, u64) {
    let mut payload = superblock.lock.as_ref().map_or(Vec::new(), wire::encode);
    wire::append(&mut payload, &(superblock, root));
    if let Some(key) = key {
        let tag = key.seal(
            Purpose::State,
            &signed(superblock.features, &payload),
            &mut [],
        );
        wire::append(&mut payload, &tag);
    }
    wire::frame(MAGIC, superblock.features, &payload)
}

/// With a `key`, only a state that was written with it passes. Without, an encrypted pool's is taken on trust.
pub fn parse(header: Header, mut payload: &[u8], key: Option<&Key>) -> Option<(Superblock, Index)> {
    let (features, mut lock) = (header.features, None);
    if features.is_encrypted() || key.is_some() {
        let (rest, tag) = payload.split_last_chunk::<TAG_LEN>()?;
        let (context, tag) = (signed(features, rest), u128::from_le_bytes(*tag));
        if header.version == 1
            || key.is_some_and(|it| !it.open(Purpose::State, &context, &mut [], tag))
        {
            return None;
        }
        payload = rest;
        lock = Some(wire::take(&mut payload).filter(Lock::is_valid)?);
    }
    let superblock = Superblock {
        features,
        lock,
        ..wire::take(&mut payload)?
    };
    let index = match header.version {
        1 => Index::Legacy(Arc::new(PageTable::parse(payload)?)),
        _ => Index::Tree(wire::decode(payload).filter(Root::is_valid)?),
    };
    (superblock.roster.is_valid() && superblock.history.is_valid()).then_some((superblock, index))
}
