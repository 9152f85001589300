//! Making the next tree: one pass over the old one, in the order of the changes.
//!
//! It goes down only where something changes, or where a neighbour has to fill up a short node.
//! All other subtrees are taken over unread.

use std::collections::{BTreeSet, btree_set};
use std::io;
use std::iter::Peekable;

use super::builder::Builder;
use crate::format::journal::Row;
use crate::format::key::RawKey;
use crate::format::node::Node;
use crate::format::page::{PageRef, Pointer};
use crate::replica::Mirror;
use crate::replica::tree::Source;

/// The key before which all rows of a subtree lie. The last subtree has none.
type Limit<'a> = Option<&'a [u8]>;

fn is_before(key: &[u8], limit: Limit<'_>) -> bool {
    limit.is_none_or(|limit| key < limit)
}

struct Merge<'a, 'b, C: Iterator> {
    mirror: &'a Mirror,
    builder: &'a mut Builder<'b>,
    changes: Peekable<C>,
    moved: Peekable<btree_set::Iter<'a, RawKey>>,
}

/// Applies `changes` to the tree under `top`, and rewrites the paths to the `moved` keys too.
/// Returns the new top node.
pub fn merge<'c>(
    mirror: &Mirror,
    builder: &mut Builder<'_>,
    top: &[PageRef],
    changes: impl Iterator<Item = Row<'c>>,
    moved: &BTreeSet<RawKey>,
) -> io::Result<Pointer> {
    let (changes, moved) = (changes.peekable(), moved.iter().peekable());
    let mut merge = Merge {
        mirror,
        builder,
        changes,
        moved,
    };
    if !merge.has_work_before(None) {
        return Ok(top.into());
    } else if top.is_empty() {
        merge.add_rows_before(None)?;
    } else {
        merge.rewrite(&*mirror.node(top)?, top, None)?;
    }
    let mut top = builder.finish()?;
    builder.writer.flush()?;
    // The last branch of a level may have had one child, and be all that is left.
    let mut node = (!top.is_empty()).then(|| mirror.node(&top)).transpose()?;
    while let Some(branch) = node.take_if(|it| it.level() > 0 && it.len() == 1) {
        builder.writer.remove(&top);
        (top, node) = (branch.pointer(0), Some(mirror.child(&branch, 0)?));
    }
    Ok(top)
}

impl<'c, C: Iterator<Item = Row<'c>>> Merge<'_, '_, C> {
    fn has_work_before(&mut self, limit: Limit<'_>) -> bool {
        self.changes
            .peek()
            .is_some_and(|(key, _)| is_before(key, limit))
            || self.moved.peek().is_some_and(|key| is_before(key, limit))
    }

    fn add_rows_before(&mut self, limit: Limit<'_>) -> io::Result<()> {
        while let Some((key, value)) = self.changes.next_if(|(key, _)| is_before(key, limit)) {
            value.map_or(Ok(()), |value| self.builder.push_row(key, value))?;
        }
        Ok(())
    }

    fn rewrite(&mut self, node: &Node, pages: &[PageRef], limit: Limit<'_>) -> io::Result<()> {
        self.builder.writer.remove(pages);
        match node.level() {
            0 => self.rewrite_leaf(node, limit),
            _ => (0..node.len()).try_for_each(|index| self.visit_child(node, index, limit)),
        }
    }

    fn rewrite_leaf(&mut self, leaf: &Node, limit: Limit<'_>) -> io::Result<()> {
        while self.moved.next_if(|key| is_before(key, limit)).is_some() {}
        for index in 0..leaf.len() {
            let key = leaf.key(index);
            self.add_rows_before(Some(&key))?;
            let change = self.changes.next_if(|(changed, _)| **changed == *key);
            if let Some(value) = change.map_or(Some(leaf.value(index)), |(_, value)| value) {
                self.builder.push_row(&key, value)?;
            }
        }
        self.add_rows_before(limit)
    }

    fn visit_child(&mut self, branch: &Node, index: usize, limit: Limit<'_>) -> io::Result<()> {
        let (key, pages) = (branch.key(index), branch.pointer(index));
        let next = (index + 1 < branch.len()).then(|| branch.key(index + 1));
        let limit = next.as_deref().or(limit);
        let child = if self.has_work_before(limit) {
            Some(self.mirror.child(branch, index)?)
        } else if self
            .builder
            .close_below(branch.level(), &key, pages.len() > 1)?
        {
            None
        } else {
            // A neighbour that cannot be read is no reason to fail.
            self.mirror.child(branch, index).ok()
        };
        match child {
            Some(child) => self.rewrite(&child, &pages, limit),
            None => self
                .builder
                .push_subtree(branch.level(), &key, branch.value(index)),
        }
    }
}
