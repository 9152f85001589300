//! A first walk through the sources, which changes nothing.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::Stat;

use super::copy::{self, Name};
use super::outcome::{Stop, in_pool};
use super::tree::{Entry, Tree, kind};
use crate::attributes::Attributes;

/// What a name adds to the metadata, in pages that are not full.
const NAME_BYTES: u64 = 600;

#[derive(Default)]
pub struct Survey {
    pub files: u64,
    /// Of all files, and of those that the pool lacks.
    pub bytes: u64,
    pub new_bytes: u64,
    /// On each disk.
    pub metadata_bytes: u64,
    /// For each source, what deleting its files gives back.
    pub freed: Vec<u64>,
    /// The source of the largest file, and what that file takes there.
    pub largest: (usize, u64),
    /// Those to make, each with the source in which it changed last.
    pub directories: BTreeMap<PathBuf, (usize, Attributes)>,
    /// The names of each file that has several, by its device and inode.
    pub links: HashMap<(u64, u64), Vec<Name>>,
}

impl Survey {
    /// What cannot be read is left for the import itself to meet and to tell.
    pub fn of(
        sources: &[Tree],
        target: &Tree,
        is_half_made: impl Fn(&Path) -> bool,
    ) -> io::Result<Survey> {
        let (mut survey, pool) = (Survey::default(), rustix::fs::fstat(target.top())?.st_dev);
        for (number, source) in sources.iter().enumerate() {
            survey.freed.push(0);
            for entry in source.walk(pool)?.flatten() {
                let there = match target.stat(&entry.path).map_err(in_pool) {
                    Ok(there) => there,
                    Err(Stop::Pool(error)) => return Err(error),
                    Err(Stop::File(_)) => continue,
                };
                survey.metadata_bytes += there.map_or(
                    NAME_BYTES + 2 * entry.path.file_name().unwrap_or_default().len() as u64,
                    |_| 0,
                );
                if kind(&entry.stat) != libc::S_IFDIR {
                    survey.add_file((number, source), entry, there);
                } else if there.is_none() || is_half_made(&entry.path) {
                    survey.add_directory((number, source), entry.path);
                }
            }
        }
        Ok(survey)
    }

    fn add_directory(&mut self, (number, source): (usize, &Tree), path: PathBuf) {
        let found = source.attributes(&path).ok();
        let is_newest = |it: &Attributes| {
            self.directories
                .get(&path)
                .is_none_or(|known| known.1.mtime < it.mtime)
        };
        if let Some(attributes) = found.filter(is_newest) {
            self.directories.insert(path, (number, attributes));
        }
    }

    fn add_file(&mut self, (number, source): (usize, &Tree), entry: Entry, there: Option<Stat>) {
        let (stat, mut names) = (entry.stat, 1);
        if stat.st_nlink > 1 {
            let all = self.links.entry((stat.st_dev, stat.st_ino)).or_default();
            all.push((number, entry.path.clone()));
            names = all.len();
        }
        self.files += 1;
        if names == 1 {
            let bytes = copy::data_bytes(source, &entry);
            self.bytes += bytes;
            self.new_bytes += there.map_or(bytes, |_| 0);
        }
        // A name outside the sources keeps its blocks, and so does a clash.
        if names >= stat.st_nlink as usize && there.is_none_or(|it| it.st_size == stat.st_size) {
            let taken = stat.st_blocks as u64 * 512;
            self.freed[number] += taken;
            if there.is_none() && taken > self.largest.1 {
                self.largest = (number, taken);
            }
        }
    }
}
