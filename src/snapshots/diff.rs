//! What was added, changed, renamed and removed between two snapshots, a part at a time.

use serde::{Deserialize, Serialize};

use super::commands::{self, unless_gone};
use super::plan;
use crate::catalog::{Delta, Paths, View, inodes};
use crate::error::Result;
use crate::format::rows::Inode;
use crate::ids::{Dated, Ino};
use crate::pool::Pool;
use crate::text;

/// Files without a home cost a pass over all names for each of these.
const BATCH: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    Removed,
    Renamed,
    Added,
    Changed,
}

/// The field names are those of `snapshot diff --json`, and so are fixed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Difference {
    /// From the pool's top directory. That of what was renamed or removed is the old one.
    pub path: String,
    pub change: Change,
    pub new_path: Option<String>,
    pub is_directory: bool,
}

pub struct Diff {
    delta: Delta,
    next: Stage,
}

#[derive(Clone)]
enum Stage {
    EntriesAfter((Ino, Vec<u8>)),
    FilesFrom(Ino),
    Done,
}

/// Whether a file has one name before and after, so that losing one and getting another is a rename.
fn has_one_name(both: &[Option<Inode>; 2]) -> bool {
    both.iter()
        .all(|it| it.is_some_and(|it| it.directory.is_some() || it.nlink == 1))
}

fn shown(path: Option<Vec<u8>>) -> String {
    text::name(&path.unwrap_or(b".".to_vec()))
}

impl Diff {
    /// Without a `new` snapshot, against the files as they are.
    pub fn new(view: &View, old: &[u8], new: Option<&[u8]>) -> Result<Diff> {
        let next = Stage::EntriesAfter(Default::default());
        Ok(Diff {
            delta: commands::delta(view, Some(old), new)?,
            next,
        })
    }

    fn inodes(&self, view: &View, ino: Ino) -> Result<[Option<Inode>; 2]> {
        self.delta
            .both(ino, |number| inodes::find_named(view, number))
    }

    fn of_entries(&self, view: &View, entries: &[(Ino, Vec<u8>)]) -> Result<Vec<Difference>> {
        let mut found = Vec::new();
        for (dir, name) in entries {
            let [old, new] = plan::targets(view, self.delta, *dir, name)?;
            for (ino, change) in [(old, Change::Removed), (new, Change::Added)] {
                let Some(ino) = ino.filter(|_| old != new) else {
                    continue;
                };
                let both = self.inodes(view, ino)?;
                let is_directory = both.iter().flatten().any(|it| it.directory.is_some());
                match (change, has_one_name(&both)) {
                    (Change::Removed, true) => {
                        found.push((Change::Renamed, *dir, name, ino, is_directory))
                    }
                    (_, true) => {}
                    (_, false) => found.push((change, *dir, name, ino, is_directory)),
                }
            }
        }
        let renamed = found
            .iter()
            .filter(|it| it.0 == Change::Renamed)
            .map(|it| it.3);
        let (mut old, mut new) = (
            Paths::new(view, self.delta.old, [], false)?,
            Paths::new(view, self.delta.new, renamed, false)?,
        );
        let describe = |(change, dir, name, ino, is_directory): (_, _, &Vec<u8>, _, _)| {
            let path = if change == Change::Added {
                &mut new
            } else {
                &mut old
            }
            .of_entry(dir, name)?;
            let new_path = (change == Change::Renamed)
                .then(|| new.of(ino))
                .transpose()?;
            Ok(Difference {
                path: text::name(&path),
                change,
                new_path: new_path.map(|mut it| shown(it.pop())),
                is_directory,
            })
        };
        found.into_iter().map(describe).collect()
    }

    /// Whether a file is in both, and differs in more than its names and what follows from those.
    fn is_changed(&self, view: &View, ino: Ino) -> Result<bool> {
        let [Some(old), Some(new)] = self.inodes(view, ino)? else {
            return Ok(false);
        };
        let own = |it: Inode| {
            (
                it.mode,
                it.uid,
                it.gid,
                it.size,
                it.directory.is_none().then_some(it.mtime),
            )
        };
        if own(old) != own(new) || !plan::changed_xattrs(view, self.delta, ino, false)?.is_empty() {
            return Ok(true);
        }
        // A program that hides its work puts the time back.
        let mut items = Vec::new();
        plan::changed_bytes(
            view,
            (self.delta, ino),
            (Some(old.size), 0..new.size),
            1,
            &mut items,
        )?;
        Ok(!items.is_empty())
    }

    fn of_files(&self, view: &View, files: &[Ino]) -> Result<Vec<Difference>> {
        let mut changed = Vec::new();
        for &ino in files {
            changed.extend(self.is_changed(view, ino)?.then_some(ino));
        }
        let mut paths = Paths::new(view, self.delta.new, changed.iter().copied(), false)?;
        let describe = |ino| {
            let is_directory = inodes::get(view, Dated::number_in(ino, self.delta.new))?
                .directory
                .is_some();
            Ok(Difference {
                path: shown(paths.of(ino)?.pop()),
                change: Change::Changed,
                new_path: None,
                is_directory,
            })
        };
        changed.iter().copied().map(describe).collect()
    }

    fn advance(&self, view: &View) -> Result<(Option<Vec<Difference>>, Stage)> {
        Ok(match &self.next {
            Stage::EntriesAfter(after) => {
                let entries = self.delta.entries(view, after, BATCH)?;
                let next = entries
                    .get(BATCH - 1)
                    .cloned()
                    .map_or(Stage::FilesFrom(0), Stage::EntriesAfter);
                (Some(self.of_entries(view, &entries)?), next)
            }
            Stage::FilesFrom(first) => {
                let files = self.delta.files(view, *first, BATCH)?;
                let next = files.get(BATCH - 1).and_then(|last| last.checked_add(1));
                (
                    Some(self.of_files(view, &files)?),
                    next.map_or(Stage::Done, Stage::FilesFrom),
                )
            }
            Stage::Done => (None, Stage::Done),
        })
    }

    /// `None` after the last.
    pub fn next_part(&mut self, pool: &Pool) -> Result<Option<Vec<Difference>>> {
        let part;
        (part, self.next) = unless_gone(pool.read(|view| self.advance(view)))?;
        Ok(part)
    }
}
