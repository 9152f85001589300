//! Finding rows in a tree.

use std::io;
use std::ops::Bound;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::format::key::RawKey;
use crate::format::node::Node;
use crate::replica::Mirror;
use crate::replica::tree::{self, Source};

pub type KeyRange<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

pub fn get<T>(
    mirror: &Mirror,
    top: &Node,
    key: &[u8],
    decode: impl FnOnce(&[u8]) -> T,
) -> io::Result<Option<T>> {
    let (mut node, mut child) = (top, None);
    while node.level() > 0 {
        let next = mirror.child(node, node.child_for(key))?;
        node = child.insert(next);
    }
    Ok(node.search(key).ok().map(|index| decode(node.value(index))))
}

/// Goes through the rows of a range. It reads no node that begins past it.
pub struct Cursor<'a> {
    mirror: &'a Mirror,
    keys: KeyRange<'a>,
    /// From the top down, each with the cell that it is at. It is empty at the end.
    path: SmallVec<[(Arc<Node>, usize); 5]>,
    key: RawKey,
}

impl<'a> Cursor<'a> {
    pub fn new(
        mirror: &'a Mirror,
        top: Option<&Arc<Node>>,
        keys: KeyRange<'a>,
    ) -> io::Result<Cursor<'a>> {
        let (path, key) = Default::default();
        let mut cursor = Cursor {
            mirror,
            keys,
            path,
            key,
        };
        top.into_iter().for_each(|top| cursor.enter(top.clone()));
        cursor.settle().map(|()| cursor)
    }

    pub fn row(&self) -> Option<(&[u8], &[u8])> {
        let (leaf, index) = self.path.last()?;
        Some((&self.key, leaf.value(*index)))
    }

    pub fn advance(&mut self) -> io::Result<()> {
        self.step();
        self.settle()
    }

    fn step(&mut self) {
        if let Some((_, index)) = self.path.last_mut() {
            *index += 1;
        }
    }

    fn enter(&mut self, node: Arc<Node>) {
        let index = match self.keys.0 {
            Bound::Unbounded => 0,
            Bound::Included(key) | Bound::Excluded(key) if node.level() > 0 => node.child_for(key),
            Bound::Included(key) => node.search(key).unwrap_or_else(|later| later),
            Bound::Excluded(key) => node
                .search(key)
                .map_or_else(|later| later, |index| index + 1),
        };
        self.path.push((node, index));
    }

    /// Goes on to the next row, unless it is at one.
    fn settle(&mut self) -> io::Result<()> {
        // The last key of the leaf that it has left.
        let mut floor = None;
        while let Some(&(ref node, index)) = self.path.last() {
            if index == node.len() {
                if node.level() == 0 {
                    floor = Some(node.key(index - 1));
                }
                self.path.pop();
                self.step();
                continue;
            }
            self.key = node.key(index);
            let is_past = match self.keys.1 {
                Bound::Included(last) => *self.key > *last,
                Bound::Excluded(end) => *self.key >= *end,
                Bound::Unbounded => false,
            };
            if floor.as_ref().is_some_and(|floor| *floor >= self.key) {
                return Err(tree::malformed());
            } else if is_past {
                self.path.clear();
            } else if node.level() == 0 {
                break;
            } else {
                self.enter(self.mirror.child(node, index)?);
            }
        }
        Ok(())
    }
}
