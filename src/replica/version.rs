//! The pages of one checkpoint, and the checkpoints whose places may not be reused.

use std::io;
use std::sync::{Arc, Weak};

use super::tree::{self, Next, Source};
use crate::buf::PAGE;
use crate::format::bitmap::Bitmap;
use crate::format::superblock::{Index, Root};

#[derive(Default)]
pub struct Version {
    index: Index,
    /// The places of its nodes.
    nodes: Bitmap,
    used: u32,
    end: u32,
}

fn read_bitmap(source: &dyn Source, root: &Root) -> io::Result<Bitmap> {
    let mut bitmap = Bitmap::default();
    for &page in &root.bitmap {
        bitmap.push_page(&source.content(page)?);
    }
    Ok(bitmap)
}

impl Version {
    pub(super) fn new(index: Index, nodes: Bitmap) -> Version {
        let mut version = Version {
            index,
            nodes,
            used: 0,
            end: 0,
        };
        let taken = version.taken();
        (version.used, version.end) = (taken.count(), taken.end());
        version
    }

    /// For a mount that will not write, and so need not know which places are free.
    pub(super) fn unread(index: &Index) -> Version {
        Version::new(index.clone(), Bitmap::below(index.end()))
    }

    /// Reads its bitmap, and nothing else.
    pub(super) fn read(source: &dyn Source, index: &Index) -> io::Result<Version> {
        let mut nodes = Bitmap::default();
        match index {
            Index::Tree(root) => nodes = read_bitmap(source, root)?,
            Index::Legacy(table) => nodes.extend(table.stored().map(|page| page.place)),
        }
        Ok(Version::new(index.clone(), nodes))
    }

    /// The same, but a bitmap that no disk can give is worked out from the branches. The next
    /// checkpoint then writes a new one.
    pub(super) fn recover(source: &dyn Source, index: &Index) -> Version {
        Version::read(source, index).unwrap_or_else(|error| {
            log::warn!("the map of the metadata's pages is made anew: {error}");
            let (mut index, mut nodes) = (index.clone(), Bitmap::default());
            if let Index::Tree(root) = &mut index {
                root.bitmap.clear();
            }
            let walked = tree::walk(source, &index, &[], |_, pages| {
                nodes.extend(pages.iter().map(|page| page.place));
                Next::Enter
            });
            match walked.result {
                Ok(()) => Version::new(index, nodes),
                Err(_) => Version::unread(&index),
            }
        })
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    /// `None` in format 1.
    pub fn root(&self) -> Option<&Root> {
        match &self.index {
            Index::Tree(root) => Some(root),
            Index::Legacy(_) => None,
        }
    }

    pub(super) fn nodes(&self) -> &Bitmap {
        &self.nodes
    }

    /// The places of its nodes and of its bitmap.
    pub fn taken(&self) -> Bitmap {
        let mut taken = self.nodes.clone();
        let bitmap = self.root().into_iter().flat_map(|root| &root.bitmap);
        taken.extend(bitmap.map(|page| page.place));
        taken
    }

    pub fn used_pages(&self) -> u32 {
        self.used
    }

    /// The length of a `pages` file that just holds it.
    pub fn file_len(&self) -> u64 {
        u64::from(self.end) * PAGE as u64
    }

    /// The room within that length that it does not use.
    pub fn hole_bytes(&self) -> u64 {
        u64::from(self.end - self.used) * PAGE as u64
    }
}

/// The versions that somebody may still read.
#[derive(Default)]
pub struct Versions {
    published: Arc<Version>,
    /// Those that some disk's state names, and that may yet win a mount.
    contenders: Vec<Arc<Version>>,
    /// Those that were published before. Each counts for as long as it is held.
    earlier: Vec<Weak<Version>>,
}

impl Versions {
    pub fn published(&self) -> &Arc<Version> {
        &self.published
    }

    pub fn publish(&mut self, version: Arc<Version>) {
        self.contenders.clear();
        let old = std::mem::replace(&mut self.published, version);
        self.earlier.retain(|it| it.strong_count() > 0);
        self.earlier.push(Arc::downgrade(&old));
    }

    pub fn add_contender(&mut self, version: Arc<Version>) {
        self.contenders
            .retain(|it| it.index != version.index || it.used > version.used);
        self.contenders.push(version);
    }

    pub fn has_contenders(&self) -> bool {
        !self.contenders.is_empty()
    }

    pub fn is_earlier_held(&self) -> bool {
        self.earlier.iter().any(|it| it.strong_count() > 0)
    }

    /// Those but the published one.
    pub fn others(&self) -> Vec<Arc<Version>> {
        let earlier = self.earlier.iter().filter_map(Weak::upgrade);
        earlier.chain(self.contenders.iter().cloned()).collect()
    }
}
