//! Following the references of a checkpoint: to all its pages, or to those that another lacks.
//!
//! Only branches are read. Each page comes with a *key* whose path leads through it, so
//! rewriting that path moves the page. The top node and the bitmap have the empty key.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use bytes::Bytes;

use crate::crypto::Key;
use crate::format::key::RawKey;
use crate::format::node::Node;
use crate::format::page::{PageRef, Pointer};
use crate::format::superblock::Index;

/// The pages that are handed on together.
const LOT: usize = 1 << 12;

/// Pages, each with its key.
pub type Lot = Vec<(RawKey, PageRef)>;

/// Where verified pages come from.
pub trait Source {
    fn key(&self) -> Option<&Key>;

    /// As it is stored.
    fn page(&self, page: PageRef) -> io::Result<Bytes>;

    fn content(&self, page: PageRef) -> io::Result<Bytes> {
        page.open(self.key(), self.page(page)?)
            .ok_or_else(malformed)
    }

    fn node(&self, pages: &[PageRef]) -> io::Result<Arc<Node>> {
        read_node(self, pages)
    }

    fn child(&self, branch: &Node, index: usize) -> io::Result<Arc<Node>> {
        let child = self.node(&branch.pointer(index))?;
        (branch.is_parent_of(index, &child).then_some(child)).ok_or_else(malformed)
    }
}

/// For pages that match their checksums, and make no tree.
pub fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "a node of its tree is malformed")
}

pub(super) fn read_node(
    source: &(impl Source + ?Sized),
    pages: &[PageRef],
) -> io::Result<Arc<Node>> {
    let node = match *pages {
        [page] => Node::parse(&source.content(page)?),
        _ => {
            let mut bytes = Vec::new();
            for &page in pages {
                bytes.extend_from_slice(&source.content(page)?);
            }
            Node::parse(&bytes)
        }
    };
    node.map(Arc::new).ok_or_else(malformed)
}

/// What a walk does with a node that it has come to.
pub enum Next {
    Enter,
    Skip,
    Stop,
}

pub struct Walked {
    /// The key at which it stopped, unless it came to the end.
    pub rest: Option<RawKey>,
    /// A branch that cannot be read is passed over.
    pub result: io::Result<()>,
}

struct Walker<'a, V> {
    source: &'a dyn Source,
    from: &'a [u8],
    visit: V,
    result: io::Result<()>,
}

/// Shows `visit` the pages whose keys are not before `from`, in the order of those keys.
pub fn walk(
    source: &dyn Source,
    index: &Index,
    from: &[u8],
    visit: impl FnMut(&[u8], &[PageRef]) -> Next,
) -> Walked {
    let mut walker = Walker {
        source,
        from,
        visit,
        result: Ok(()),
    };
    Walked {
        rest: walker.index(index).break_value(),
        result: walker.result,
    }
}

impl<V> Walker<'_, V>
where
    V: FnMut(&[u8], &[PageRef]) -> Next,
{
    /// Returns whether to go on below those pages.
    fn show(&mut self, key: &[u8], pages: &[PageRef]) -> ControlFlow<RawKey, bool> {
        match (key >= self.from).then(|| (self.visit)(key, pages)) {
            None | Some(Next::Enter) => Continue(true),
            Some(Next::Skip) => Continue(false),
            Some(Next::Stop) => Break(key.into()),
        }
    }

    fn index(&mut self, index: &Index) -> ControlFlow<RawKey> {
        let root = match index {
            Index::Tree(root) => root,
            Index::Legacy(table) => {
                return (table.stored())
                    .try_for_each(|page| self.show(&[], &[page]).map_continue(drop));
            }
        };
        for &page in &root.bitmap {
            self.show(&[], &[page])?;
        }
        if !root.node.is_empty() && self.show(&[], &root.node)? {
            self.children(self.source.node(&root.node), None)?;
        }
        Continue(())
    }

    /// Keys must lie before `limit`. So no node is come to twice, whatever the branches say.
    fn children(
        &mut self,
        node: io::Result<Arc<Node>>,
        limit: Option<&[u8]>,
    ) -> ControlFlow<RawKey> {
        let is_within =
            |node: &Node| limit.is_none_or(|limit| node.search(limit) == Err(node.len()));
        let node = match node.and_then(|it| is_within(&it).then_some(it).ok_or_else(malformed)) {
            Ok(node) if node.level() > 0 => node,
            Ok(_) => return Continue(()),
            Err(error) => {
                self.result = Err(error);
                return Continue(());
            }
        };
        for index in node.child_for(self.from)..node.len() {
            if self.show(&node.key(index), &node.pointer(index))? && node.level() > 1 {
                let next = (index + 1 < node.len()).then(|| node.key(index + 1));
                self.children(self.source.child(&node, index), next.as_deref().or(limit))?;
            }
        }
        Continue(())
    }
}

/// Tells which pages belong to a checkpoint. Questions in the order of the keys read each
/// branch once at most. What lies under one that cannot be read counts as absent.
pub struct Lookup<'a> {
    source: &'a dyn Source,
    /// The pages that no branch points to.
    loose: BTreeSet<PageRef>,
    top: Pointer,
    /// The nodes of the last question, from the top down.
    path: Vec<(Pointer, Option<Arc<Node>>)>,
}

impl<'a> Lookup<'a> {
    pub fn new(source: &'a dyn Source, index: &Index) -> Lookup<'a> {
        let (loose, top) = match index {
            Index::Tree(root) => (root.bitmap.iter().copied().collect(), root.node[..].into()),
            Index::Legacy(table) => (table.stored().collect(), Pointer::new()),
        };
        Lookup {
            source,
            loose,
            top,
            path: Vec::new(),
        }
    }

    pub fn has(&mut self, key: &[u8], page: PageRef) -> bool {
        if self.loose.contains(&page) {
            return true;
        }
        let (mut pointer, mut parent) = (self.top.clone(), None::<(Arc<Node>, usize)>);
        for depth in 0.. {
            let is_leaf = parent.as_ref().is_some_and(|(node, _)| node.level() == 1);
            if pointer.contains(&page) || pointer.is_empty() || is_leaf {
                break;
            } else if self
                .path
                .get(depth)
                .is_none_or(|(known, _)| *known != pointer)
            {
                let node = match &parent {
                    Some((node, index)) => self.source.child(node, *index),
                    None => self.source.node(&pointer),
                };
                self.path.truncate(depth);
                self.path.push((pointer.clone(), node.ok()));
            }
            let Some(node) = self.path[depth].1.clone().filter(|it| it.level() > 0) else {
                break;
            };
            let index = node.child_for(key);
            (pointer, parent) = (node.pointer(index), Some((node, index)));
        }
        pointer.contains(&page)
    }
}

/// Hands `take` the pages of `ours` that are not among `theirs`, in lots.
pub fn missing(
    source: &dyn Source,
    ours: &Index,
    mut theirs: Lookup<'_>,
    mut take: impl FnMut(Lot) -> io::Result<()>,
) -> io::Result<()> {
    let (mut lot, mut taken) = (Lot::new(), Ok(()));
    let walked = walk(source, ours, &[], |key, pages| {
        if theirs.has(key, pages[0]) {
            return Next::Skip;
        }
        lot.extend(pages.iter().map(|&page| (key.into(), page)));
        if lot.len() >= LOT {
            taken = take(std::mem::take(&mut lot));
        }
        if taken.is_ok() {
            Next::Enter
        } else {
            Next::Stop
        }
    });
    taken.and(walked.result)?;
    if lot.is_empty() { Ok(()) } else { take(lot) }
}

/// Gathers pages, so that they can be read in the order in which they lie. The order of their
/// keys would pass over a scattered file once for each lot.
pub struct Gathered<F>(Vec<PageRef>, F);

impl<F> Gathered<F>
where
    F: FnMut(Vec<PageRef>) -> io::Result<()>,
{
    /// They take 16 MiB, and stand for 2 GiB.
    const MOST_PAGES: usize = 1 << 19;

    pub fn new(take: F) -> Self {
        Gathered(Vec::new(), take)
    }

    pub fn add(&mut self, lot: Lot) -> io::Result<()> {
        if self.0.len() + lot.len() > Self::MOST_PAGES {
            self.flush()?;
        }
        self.0.extend(lot.into_iter().map(|(_, page)| page));
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let pages = std::mem::take(&mut self.0);
        if pages.is_empty() {
            Ok(())
        } else {
            self.1(pages)
        }
    }
}

/// Like [`missing`], without the keys and in far larger lots.
pub fn missing_pages(
    source: &dyn Source,
    ours: &Index,
    theirs: Lookup<'_>,
    take: impl FnMut(Vec<PageRef>) -> io::Result<()>,
) -> io::Result<()> {
    let mut gathered = Gathered::new(take);
    missing(source, ours, theirs, |lot| gathered.add(lot))?;
    gathered.flush()
}
