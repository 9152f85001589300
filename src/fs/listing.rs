//! Listing directories, and finding the paths of files.

use std::collections::{BTreeMap, BTreeSet};

use super::names::{NAME_MAX, directory};
use super::{Attr, Fs, attr};
use crate::error::{Error, Result};
use crate::format::rows::{Entry, ROOT};
use crate::ids::Ino;
use crate::meta::Store;
use crate::meta::tables::{Inodes, Listings};
use crate::pool::State;

const SELF_COOKIE: u64 = 1;
pub(super) const PARENT_COOKIE: u64 = 2;
const BATCH: usize = 32;
/// Longer paths are shown by their end.
const SHOWN_DEPTH: usize = 2048;

pub(super) fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= NAME_MAX
        && !name.contains(&b'/')
        && !name.contains(&0)
}

fn batch(state: &State, dir: Ino, after: u64) -> Result<Vec<(u64, Vec<u8>, Attr)>> {
    let (inode, place) = directory(state, dir)?;
    let mut entries = Vec::new();
    if after < SELF_COOKIE {
        entries.push((SELF_COOKIE, b".".to_vec(), Attr { ino: dir, inode }));
    }
    if after < PARENT_COOKIE {
        // Only the number and type of these two are used, and a removed directory's parent may be gone.
        entries.push((
            PARENT_COOKIE,
            b"..".to_vec(),
            Attr {
                ino: place.parent,
                inode,
            },
        ));
    }
    let Some(first) = after.max(PARENT_COOKIE).checked_add(1) else {
        return Ok(entries);
    };
    for ((_, cookie), Entry { ino, name }) in state
        .store
        .scan::<Listings>((dir, first)..=(dir, u64::MAX), BATCH)?
    {
        match state.store.get::<Inodes>(&ino)? {
            Some(inode) if is_valid_name(&name) => {
                entries.push((cookie, name, attr(state, ino, inode)))
            }
            _ => {
                return Err(Error::Corrupt(format!(
                    "directory {dir} has a broken entry"
                )));
            }
        }
    }
    Ok(entries)
}

impl Fs {
    /// Offers `add` the entries that follow cookie `after`, until it declines one.
    /// With `hold`, a reference is taken to each accepted file but `.` and `..`.
    pub fn list(
        &self,
        dir: Ino,
        mut after: u64,
        hold: bool,
        mut add: impl FnMut(u64, &[u8], &Attr) -> bool,
    ) -> Result<()> {
        let start = after;
        loop {
            let more = self.pool.view(|state| {
                let entries = batch(state, dir, after)?;
                for (cookie, name, attr) in &entries {
                    if !add(*cookie, name, attr) {
                        return Ok(false);
                    } else if hold && *cookie > PARENT_COOKIE {
                        self.references.lock().hold(attr.ino);
                    }
                    after = *cookie;
                }
                Ok(entries.len() >= BATCH)
            });
            match more {
                Ok(true) => {}
                Err(error) if after == start => return Err(error),
                // Only an empty answer ends a listing, so the next call meets the error.
                Ok(false) | Err(_) => return Ok(()),
            }
        }
    }
}

/// Every path, from the root, of each of `files`. It takes two scans of all
/// names.
pub fn paths_of(store: &Store, files: &BTreeSet<Ino>) -> Result<Vec<Vec<u8>>> {
    let (mut names, mut wanted) = (BTreeMap::<Ino, Vec<(Ino, Vec<u8>)>>::new(), files.clone());
    while !wanted.is_empty() {
        let mut parents = BTreeSet::new();
        store.each::<Listings>(|(dir, _), entry| {
            if wanted.contains(&entry.ino) {
                names.entry(entry.ino).or_default().push((dir, entry.name));
                parents.insert(dir);
            }
            Ok(())
        })?;
        // All ancestors at once, so that the second scan is the last.
        wanted.clear();
        for mut dir in parents {
            while dir != ROOT && !names.contains_key(&dir) && wanted.insert(dir) {
                dir = store
                    .get::<Inodes>(&dir)?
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
