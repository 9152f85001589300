//! Writing the nodes of a new version, and then its bitmap. Nothing is synced.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::Bytes;

use super::allocator::Allocator;
use super::mirror::{Mirror, Target};
use super::tree::Source;
use super::version::Version;
use crate::buf::PAGE;
use crate::format::bitmap::{Bitmap, PAGE_BITS};
use crate::format::node::Node;
use crate::format::page::{PageRef, Pointer};
use crate::format::superblock::{Index, Root};

/// The pages that are gathered before they are written out.
const LOT: usize = 512;

pub struct PageWriter<'a> {
    mirror: &'a Mirror,
    target: Target<'a>,
    old: &'a Version,
    born: u32,
    allocator: Allocator,
    /// The places of the new version's nodes.
    nodes: Bitmap,
    lot: Vec<(PageRef, Bytes)>,
}

impl<'a> PageWriter<'a> {
    /// The new version starts out with the nodes of `old`, of which format 1 has none.
    /// In place, no other page is spared.
    pub fn new(
        mirror: &'a Mirror,
        old: &'a Version,
        born: u32,
        target: Target<'a>,
    ) -> PageWriter<'a> {
        let is_tree = old.root().is_some();
        let allocator = match target {
            Target::Writable { is_tight, .. } => Allocator::new(mirror.taken(), is_tight),
            Target::InPlace(_) if is_tree => Allocator::new(old.taken(), true),
            Target::InPlace(_) => Allocator::new(Bitmap::default(), true),
        };
        PageWriter {
            mirror,
            target,
            old,
            born,
            allocator,
            nodes: if is_tree {
                old.nodes().clone()
            } else {
                Bitmap::default()
            },
            lot: Vec::new(),
        }
    }

    fn page(&mut self, bytes: &[u8]) -> io::Result<PageRef> {
        let mut padded = vec![0; PAGE];
        padded[..bytes.len()].copy_from_slice(bytes);
        let place = self.allocator.take().ok_or(ErrorKind::FileTooLarge)?;
        let page = PageRef::seal(self.mirror.key(), &mut padded, place, self.born);
        self.lot.push((page, padded.into()));
        if self.lot.len() >= LOT {
            self.flush()?;
        }
        Ok(page)
    }

    /// Makes all that has been added readable.
    pub fn flush(&mut self) -> io::Result<()> {
        self.mirror
            .write(std::mem::take(&mut self.lot), self.target)
    }

    pub fn add(&mut self, node: Node) -> io::Result<Pointer> {
        let pages = node.bytes().chunks(PAGE).map(|bytes| self.page(bytes));
        let pages = pages.collect::<io::Result<Pointer>>()?;
        self.nodes.extend(pages.iter().map(|page| page.place));
        self.mirror.cache().put_node(&pages, Arc::new(node));
        Ok(pages)
    }

    pub fn remove(&mut self, pages: &[PageRef]) {
        pages.iter().for_each(|page| self.nodes.remove(page.place));
    }

    /// Writes the pages of the bitmap that have changed, or all if it `is_moved`.
    pub fn finish(mut self, top: &[PageRef], is_moved: bool) -> io::Result<Version> {
        let (old, mut end, mut bitmap) = (self.old, self.nodes.end(), Vec::new());
        for number in 0..end.div_ceil(PAGE_BITS) as usize {
            let is_same = !is_moved && self.nodes.has_same_page(old.nodes(), number);
            let page = match old.root().and_then(|root| root.bitmap.get(number)) {
                Some(&page) if is_same => page,
                _ => self.page(&self.nodes.page(number))?,
            };
            end = end.max(page.place + 1);
            bitmap.push(page);
        }
        self.flush()?;
        let root = Root {
            node: top.to_vec(),
            bitmap,
            end,
        };
        Ok(Version::new(Index::Tree(root), self.nodes))
    }
}
