//! The entries of directories, by name and in the order of a listing.

use std::collections::{BTreeMap, BTreeSet};

use super::tables::{Inodes, Listings, Names, Table};
use super::transaction::{Transaction, View};
use crate::error::Result;
use crate::format::key::RawKey;
use crate::format::rows::{Entry, Link, ROOT};
use crate::ids::Ino;

const SCAN_BATCH: usize = 1024;
/// Longer paths are shown by their end.
const SHOWN_DEPTH: usize = 2048;

pub fn find(view: &View, dir: Ino, name: &[u8]) -> Result<Option<Link>> {
    Names::get(view, &(dir, name.to_vec()))
}

/// Up to `limit` entries from cookie `first` on, each with its cookie.
pub fn list(view: &View, dir: Ino, first: u64, limit: usize) -> Result<Vec<(u64, Entry)>> {
    let rows = Listings::scan(view, (dir, first)..=(dir, u64::MAX), limit)?;
    Ok(rows
        .into_iter()
        .map(|((_, cookie), entry)| (cookie, entry))
        .collect())
}

pub fn insert(txn: &mut Transaction, dir: Ino, name: &[u8], link: Link) {
    Names::put(txn, &(dir, name.to_vec()), &link);
    let (ino, name) = (link.ino, name.to_vec());
    Listings::put(txn, &(dir, link.cookie), &Entry { ino, name });
}

pub fn remove(txn: &mut Transaction, dir: Ino, name: &[u8], link: Link) {
    Names::remove(txn, &(dir, name.to_vec()));
    Listings::remove(txn, &(dir, link.cookie));
}

/// Every path, from the root, of each of `files`. It takes two scans of all
/// names.
pub fn paths_of(view: &View, files: &BTreeSet<Ino>) -> Result<Vec<Vec<u8>>> {
    let (mut names, mut wanted) = (BTreeMap::<Ino, Vec<(Ino, Vec<u8>)>>::new(), files.clone());
    while !wanted.is_empty() {
        let mut parents = BTreeSet::new();
        let mut cursor = RawKey::new();
        while let rows = Listings::next(view, &mut cursor, SCAN_BATCH)?
            && !rows.is_empty()
        {
            for ((dir, _), entry) in rows.into_iter().filter(|it| wanted.contains(&it.1.ino)) {
                names.entry(entry.ino).or_default().push((dir, entry.name));
                parents.insert(dir);
            }
        }
        // All ancestors at once, so that the second scan is the last.
        wanted.clear();
        for mut dir in parents {
            while dir != ROOT && !names.contains_key(&dir) && wanted.insert(dir) {
                dir = Inodes::get(view, &dir)?
                    .and_then(|inode| inode.directory)
                    .map_or(ROOT, |place| place.parent);
            }
        }
    }
    let path = |name: &(Ino, Vec<u8>)| {
        let upwards = std::iter::successors(Some(name), |(dir, _)| names.get(dir)?.first());
        let mut parts: Vec<&[u8]> = upwards
            .take(SHOWN_DEPTH)
            .map(|(_, name)| &name[..])
            .collect();
        parts.reverse();
        parts.join(&b'/')
    };
    let mut paths: Vec<_> = files
        .iter()
        .filter_map(|ino| names.get(ino))
        .flatten()
        .map(path)
        .collect();
    paths.sort();
    Ok(paths)
}
