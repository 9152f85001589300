//! Finding the paths of files, from their inodes upwards.
//!
//! An inode's home names one of its entries. Where that fails, entries are searched: a directory's
//! among its siblings, and those of other files in one pass over all.

use std::collections::{BTreeMap, BTreeSet};

use super::tables::Listings;
use super::transaction::View;
use super::{inodes, names, pasts};
use crate::error::Result;
use crate::format::rows::{Inode, ROOT};
use crate::ids::{Dated, Generation, Ino};

const SCAN_BATCH: usize = 1024;
/// Longer paths are shown by their end.
const SHOWN_DEPTH: usize = 2048;

/// A directory, and a name in it.
type Place = (Ino, Vec<u8>);

/// In one snapshot, or among the live files. Inode numbers are not dated here.
pub struct Paths<'a> {
    view: &'a View,
    snapshot: Option<Generation>,
    /// The entries that have been found.
    places: BTreeMap<Ino, Vec<Place>>,
}

impl<'a> Paths<'a> {
    /// Finds an entry of each of `files`, or with `all_names`, every one.
    pub fn new(
        view: &'a View,
        snapshot: Option<Generation>,
        files: impl IntoIterator<Item = Ino>,
        all_names: bool,
    ) -> Result<Paths<'a>> {
        let (mut paths, mut wanted) = (
            Paths {
                view,
                snapshot,
                places: BTreeMap::new(),
            },
            BTreeSet::new(),
        );
        for ino in files {
            if let Some(inode) = inodes::find_named(view, Dated::number_in(ino, snapshot))?
                && inode.directory.is_none()
            {
                match paths
                    .at_home(ino, &inode)?
                    .filter(|_| !all_names || inode.nlink == 1)
                {
                    Some(place) => _ = paths.places.insert(ino, vec![place]),
                    None => _ = wanted.insert(ino),
                }
            }
        }
        paths.search(&wanted, (0, Ino::MAX)).map(|()| paths)
    }

    fn at_home(&self, ino: Ino, inode: &Inode) -> Result<Option<Place>> {
        let Some(home) = inode.home else {
            return Ok(None);
        };
        let found = names::list(self.view, home.dir, home.cookie, 1)?.pop();
        let found = found.filter(|(_, entry)| Dated::split(entry.ino).0 == ino);
        Ok(found.map(|(_, entry)| (Dated::split(home.dir).0, entry.name)))
    }

    /// Looks through the entries of the directories from `first` to `last`.
    fn search(&mut self, wanted: &BTreeSet<Ino>, (first, last): (Ino, Ino)) -> Result<()> {
        let at = self
            .snapshot
            .map(|it| pasts::moment(self.view, it))
            .transpose()?;
        let mut next = (!wanted.is_empty()).then_some((first, 0));
        while let Some(from) = next {
            let rows = pasts::scan::<Listings>(self.view, at, from..=(last, u64::MAX), SCAN_BATCH)?;
            next = rows
                .get(SCAN_BATCH - 1)
                .and_then(|((dir, cookie), _)| Some((*dir, cookie.checked_add(1)?)));
            for ((dir, _), entry) in rows.into_iter().filter(|it| wanted.contains(&it.1.ino)) {
                self.places
                    .entry(entry.ino)
                    .or_default()
                    .push((dir, entry.name));
            }
        }
        Ok(())
    }

    fn places_of(&mut self, ino: Ino) -> Result<&[Place]> {
        if ino != ROOT
            && !self.places.contains_key(&ino)
            && let Some(inode) =
                inodes::find_named(self.view, Dated::number_in(ino, self.snapshot))?
            && let Some(directory) = inode.directory
        {
            let parent = Dated::split(directory.parent).0;
            match self.at_home(ino, &inode)? {
                Some(place) => _ = self.places.insert(ino, vec![place]),
                None => self.search(&[ino].into(), (parent, parent))?,
            }
        }
        Ok(self.places.get(&ino).map_or(&[], Vec::as_slice))
    }

    /// From the root, which is left out.
    pub fn of_entry(&mut self, mut dir: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let mut parts = vec![name.to_vec()];
        while parts.len() < SHOWN_DEPTH
            && let Some((parent, name)) = self.places_of(dir)?.first()
        {
            parts.push(name.clone());
            dir = *parent;
        }
        parts.reverse();
        Ok(parts.join(&b'/'))
    }

    /// Those of a directory, or of one of the files that it was made for. The root has none.
    pub fn of(&mut self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let places = self.places_of(ino)?.to_vec();
        places
            .iter()
            .map(|(dir, name)| self.of_entry(*dir, name))
            .collect()
    }
}
