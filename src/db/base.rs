//! The rows of one checkpoint.

use std::collections::BTreeSet;
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use super::builder::Builder;
use super::cursor::{self, Cursor, KeyRange};
use super::legacy::{Legacy, LegacyCursor};
use super::merge::merge;
use crate::error::{Error, Result};
use crate::format::journal::Row;
use crate::format::key::RawKey;
use crate::format::node::Node;
use crate::format::superblock::Index;
use crate::replica::tree::Source;
use crate::replica::{Mirror, PageWriter, Target, Version};

pub type Visit<'a> = dyn FnMut(&[u8], &[u8]) -> Result<bool> + 'a;

pub struct Base {
    mirror: Arc<Mirror>,
    /// Holding it keeps its places from being reused.
    version: Arc<Version>,
    rows: Rows,
}

enum Rows {
    /// The top node, unless the tree is empty.
    Tree(Option<Arc<Node>>),
    Legacy(Legacy),
}

enum Scan<'a> {
    Tree(Cursor<'a>),
    Legacy(LegacyCursor<'a>),
}

impl Scan<'_> {
    fn row(&self) -> Option<(&[u8], &[u8])> {
        match self {
            Scan::Tree(cursor) => cursor.row(),
            Scan::Legacy(cursor) => cursor.row(),
        }
    }

    fn advance(&mut self) -> io::Result<()> {
        match self {
            Scan::Tree(cursor) => cursor.advance(),
            Scan::Legacy(cursor) => cursor.advance(),
        }
    }
}

fn failed(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::InvalidData => Error::Corrupt(error.to_string()),
        _ => Error::Unavailable(format!("cannot use the metadata: {error}")),
    }
}

impl Base {
    pub fn open(mirror: &Arc<Mirror>, version: Arc<Version>) -> Result<Base> {
        let rows = match version.index() {
            Index::Tree(root) if root.node.is_empty() => Rows::Tree(None),
            Index::Tree(root) => Rows::Tree(Some(mirror.node(&root.node).map_err(failed)?)),
            Index::Legacy(table) => Rows::Legacy(Legacy::new(mirror.clone(), table.clone())),
        };
        Ok(Base {
            mirror: mirror.clone(),
            version,
            rows,
        })
    }

    pub fn version(&self) -> &Arc<Version> {
        &self.version
    }

    pub fn get<T>(&self, key: &[u8], decode: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let found = match &self.rows {
            Rows::Tree(None) => Ok(None),
            Rows::Tree(Some(top)) => cursor::get(&self.mirror, top, key, decode),
            Rows::Legacy(legacy) => legacy.get(key).map(|it| it.as_deref().map(decode)),
        };
        found.map_err(failed)
    }

    /// Shows `visit` the rows in a range as `changes` leave them, until it returns false.
    pub fn scan<'a>(
        &self,
        keys: KeyRange<'_>,
        changes: impl Iterator<Item = Row<'a>>,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let stored = match &self.rows {
            Rows::Tree(top) => Cursor::new(&self.mirror, top.as_ref(), keys).map(Scan::Tree),
            Rows::Legacy(legacy) => LegacyCursor::new(legacy, keys).map(Scan::Legacy),
        };
        let (mut stored, mut changes) = (stored.map_err(failed)?, changes.peekable());
        loop {
            let below = stored.row().map(|(key, value)| (key, Some(value)));
            let change = changes.next_if(|(key, _)| below.is_none_or(|below| *key <= below.0));
            let Some((key, value)) = change.or(below) else {
                return Ok(());
            };
            if !value.map_or(Ok(true), |value| visit(key, value))? {
                return Ok(());
            } else if below.is_some_and(|below| below.0 == key) {
                stored.advance().map_err(failed)?;
            }
        }
    }

    /// Applies `changes`, and writes the new pages to `target`, unsynced. The pages with the `moved`
    /// keys get new places too, and so does every row of format 1. `self` stays as it was.
    pub fn apply<'a>(
        &self,
        changes: impl Iterator<Item = Row<'a>>,
        moved: &BTreeSet<RawKey>,
        checkpoint: u32,
        target: Target<'_>,
    ) -> Result<Base> {
        let mut builder = Builder::new(PageWriter::new(
            &self.mirror,
            &self.version,
            checkpoint,
            target,
        ));
        let top = match self.version.root() {
            Some(root) => merge(&self.mirror, &mut builder, &root.node, changes, moved),
            None => {
                let mut push = |key: &[u8], value: &[u8]| {
                    builder.push_row(key, value).map(|()| true).map_err(failed)
                };
                self.scan((Bound::Unbounded, Bound::Unbounded), changes, &mut push)?;
                builder.finish()
            }
        };
        let version =
            top.and_then(|top| builder.writer.finish(&top, moved.contains(&RawKey::new())));
        Base::open(&self.mirror, Arc::new(version.map_err(failed)?))
    }
}
