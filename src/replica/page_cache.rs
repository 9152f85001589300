//! What has lately been read from the `pages` files, or written to them.

use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;

use crate::format::node::Node;
use crate::format::page::PageRef;

/// Neighbouring pages were written together, and are read together.
pub const CLUSTER: usize = 64 << 10;
/// Roughly what a node costs beside its bytes.
const NODE_OVERHEAD: usize = 160;

pub struct PageCache {
    /// By their checksums, so none is ever stale.
    nodes: LruCache<u128, Arc<Node>>,
    node_bytes: usize,
    /// Raw reads, by offset. They may be stale, which a page's checksum shows.
    clusters: LruCache<u64, Bytes>,
    /// An eighth is for the clusters.
    limit_bytes: usize,
}

fn name(pages: &[PageRef]) -> u128 {
    let mix = |name: u128, page: &PageRef| {
        name.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(7) ^ page.check
    };
    pages.iter().fold(0, mix)
}

impl PageCache {
    pub fn new(limit_bytes: usize) -> PageCache {
        PageCache {
            nodes: LruCache::unbounded(),
            node_bytes: 0,
            clusters: LruCache::unbounded(),
            limit_bytes,
        }
    }

    /// The part of the limit that is for nodes.
    pub fn node_limit_bytes(&self) -> usize {
        self.limit_bytes / 8 * 7
    }

    pub fn node(&mut self, pages: &[PageRef]) -> Option<Arc<Node>> {
        self.nodes.get(&name(pages)).cloned()
    }

    pub fn put_node(&mut self, pages: &[PageRef], node: Arc<Node>) {
        let cost = |node: &Node| node.bytes().len() + NODE_OVERHEAD;
        self.node_bytes += cost(&node);
        self.node_bytes -= self
            .nodes
            .put(name(pages), node)
            .map_or(0, |old| cost(&old));
        while self.node_bytes > self.node_limit_bytes()
            && let Some((_, oldest)) = self.nodes.pop_lru()
        {
            self.node_bytes -= cost(&oldest);
        }
    }

    pub fn cluster(&mut self, offset: u64) -> Option<Bytes> {
        self.clusters.get(&offset).cloned()
    }

    pub fn put_cluster(&mut self, offset: u64, bytes: Bytes) {
        self.clusters.put(offset, bytes);
        if self.clusters.len() * CLUSTER > self.limit_bytes / 8 {
            self.clusters.pop_lru();
        }
    }
}
