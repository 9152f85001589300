//! Settings of directories. A directory has its own, or else that of the nearest one above it.
//!
//! Each is an attribute that programs cannot see, so snapshots and streams carry it.

use std::collections::BTreeMap;

use super::transaction::{Transaction, View};
use super::{inodes, xattrs};
use crate::error::Result;
use crate::format::rows::ROOT;
use crate::ids::Ino;

pub trait Inherited: Copy + Default + 'static {
    const SETTING: &str;
    const XATTR: &[u8];
    const ALL: &[Self];
    /// Whether a file whose directory is unknown has the root's value, or else the default.
    const REACHES_STRAYS: bool;

    fn name(self) -> &'static str;

    fn named(name: &[u8]) -> Option<Self> {
        (Self::ALL.iter().copied()).find(|it| it.name().as_bytes() == name)
    }

    /// Of a directory, or of the one in which a file last got a name.
    fn of(view: &View, ino: Ino) -> Result<Self> {
        Known::default().of(view, ino)
    }
}

/// Without a `value`, it has that of the directory above.
pub(super) fn put<T: Inherited>(txn: &mut Transaction, dir: Ino, value: Option<T>) {
    match value {
        Some(it) => xattrs::put(txn, dir, T::XATTR, it.name().as_bytes()),
        None => xattrs::remove(txn, dir, T::XATTR),
    }
}

/// Spares the way up for directories that were met before, in one view.
#[derive(Default)]
pub struct Known<T>(BTreeMap<Ino, T>);

impl<T: Inherited> Known<T> {
    pub fn of(&mut self, view: &View, ino: Ino) -> Result<T> {
        let (mut passed, mut next, mut value) = (Vec::new(), Some(ino), T::default());
        while let Some(ino) = next.take() {
            if let Some(known) = self.0.get(&ino) {
                value = *known;
                break;
            }
            // The root is its own parent, and damaged tables may have other circles.
            self.0.insert(ino, value);
            passed.push(ino);
            if let Some(own) = xattrs::get(view, ino, T::XATTR)?.and_then(|it| T::named(&it)) {
                value = own;
                break;
            }
            let inode = inodes::find(view, ino)?.unwrap_or_default();
            let above = (inode.directory.map(|it| it.parent)).or(inode.home.map(|it| it.dir));
            next = above.or(T::REACHES_STRAYS.then_some(ROOT));
        }
        self.0.extend(passed.into_iter().map(|ino| (ino, value)));
        Ok(value)
    }
}
