//! The directories that a mount is given, and waiting for disks that are late.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use glob::{MatchOptions, Pattern};

use super::{paths, spelling};
use crate::disk::{BackingDir, Batch};
use crate::{replica, text};

const POLL: Duration = Duration::from_millis(200);
/// How long one look at the directories waits for those that hang.
const GLANCE: Duration = Duration::from_secs(1);
const AS_IN_A_SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

pub enum Dirs {
    /// Paths, taken as they are.
    Exact(Vec<PathBuf>),
    /// Paths that may hold wildcards.
    Patterns(Vec<PathBuf>),
}

impl Dirs {
    /// The first field of an fstab line: a [list](spelling::parts) of patterns.
    ///
    /// It may begin with `regenfs:`. systemd takes a source that begins with a slash for one
    /// path, and mounts nothing unless the disk which that path lies on is there.
    pub fn of_source(source: &OsStr) -> Result<Dirs> {
        let patterns = spelling::parts(source);
        for pattern in &patterns {
            if !pattern.is_absolute() {
                bail!(
                    "'{}' is not an absolute path; name the disks as in regenfs:/mnt/a:/mnt/b:/mnt/c or regenfs:/mnt/disk*, or give the name of the pool",
                    text::path(pattern)
                );
            }
            for name in pattern {
                wildcard(name)?;
            }
        }
        Ok(Dirs::Patterns(patterns))
    }

    /// The directories as things stand. A wildcard never matches the mount point.
    pub fn list(&self, mountpoint: &Path) -> Result<Vec<PathBuf>> {
        match self {
            Dirs::Exact(dirs) => paths::resolve_all(dirs),
            Dirs::Patterns(patterns) => {
                let mut dirs = Vec::new();
                for pattern in patterns {
                    dirs.extend(expand(pattern, mountpoint)?);
                }
                let mut seen = BTreeSet::new();
                dirs = paths::resolve_all(&dirs)?;
                dirs.retain(|dir| seen.insert(dir.clone()));
                Ok(dirs)
            }
        }
    }

    /// The directories to open the pool on, once all its disks are there or `limit` has passed.
    pub fn gather(&self, mountpoint: &Path, limit: Duration) -> Result<Vec<Arc<BackingDir>>> {
        let (began, mut announced) = (Instant::now(), false);
        let (mut known, mut seen) = (BTreeMap::new(), BTreeSet::new());
        loop {
            let mut backings = Vec::new();
            for dir in self.list(mountpoint)? {
                paths::check_mountpoint(mountpoint, &dir)?;
                let backing = known.entry(dir.clone());
                backings.push(backing.or_insert_with(|| BackingDir::local(dir)).clone());
            }
            // Listing a directory is cheap. The metadata is read only when a disk has turned up.
            let mut is_complete = || {
                let before = std::mem::replace(&mut seen, occupied(&backings));
                !seen.is_subset(&before) && replica::is_complete(&backings)
            };
            if began.elapsed() >= limit || is_complete() {
                if backings.is_empty() {
                    bail!(
                        "no directory matches; check the pattern, and that the disks are mounted"
                    );
                }
                return Ok(backings);
            } else if !std::mem::replace(&mut announced, true) {
                log::info!("waiting up to {} s for late disks", limit.as_secs());
            }
            std::thread::sleep(POLL);
        }
    }
}

/// The directories that a command was given. A word that names nothing as it stands may be a list or a pattern.
pub fn spelled_out(words: &[PathBuf], mountpoint: &Path) -> Vec<PathBuf> {
    let exists =
        |path: &PathBuf| paths::in_time(std::slice::from_ref(path), Path::exists)[0] != Some(false);
    let mut dirs = Vec::new();
    for word in words {
        let (is_plain, mut found) = (
            !word
                .to_string_lossy()
                .contains([':', ',', '{', '*', '?', '[']),
            Vec::new(),
        );
        let parts = (!is_plain && !exists(word)).then(|| spelling::parts(word.as_os_str()));
        for part in parts.into_iter().flatten() {
            let matches = expand(&std::path::absolute(&part).unwrap_or_default(), mountpoint)
                .unwrap_or_default();
            // Or a disk that is not mounted, and has a colon in its path, would be taken for two.
            if !part.is_absolute() && !matches.iter().any(exists) {
                found.clear();
                break;
            }
            found.extend(if matches.is_empty() {
                vec![part]
            } else {
                matches
            });
        }
        dirs.extend(if found.is_empty() {
            vec![word.clone()]
        } else {
            found
        });
    }
    dirs
}

/// The directories that hold a disk of any pool.
fn occupied(backings: &[Arc<BackingDir>]) -> BTreeSet<PathBuf> {
    let mut batch = Batch::default();
    for backing in backings {
        let path = backing.path().to_owned();
        batch.submit(path, Some(backing.clone()), "".into(), |top| top.members());
    }
    let limit = Instant::now() + GLANCE;
    std::iter::from_fn(|| batch.next_before(Some(limit)))
        .filter_map(|(path, found)| (!found.ok()?.is_empty()).then_some(path))
        .collect()
}

fn wildcard(name: &OsStr) -> Result<Option<Pattern>> {
    let lossy = name.to_string_lossy();
    let pattern = lossy
        .contains(['*', '?', '['])
        .then(|| Pattern::new(&lossy));
    pattern.transpose().with_context(|| {
        let name = text::name(name.as_encoded_bytes());
        format!("'{name}' is not a valid pattern; write a plain [ as [[]")
    })
}

/// Only the names with wildcards must exist. `/mnt/disk*/pool` thus includes a
/// disk that is not mounted yet, and touches none that hangs.
fn expand(pattern: &Path, mountpoint: &Path) -> Result<Vec<PathBuf>> {
    let mut found = vec![PathBuf::new()];
    for name in pattern {
        match wildcard(name)? {
            None => found.iter_mut().for_each(|dir| dir.push(name)),
            Some(wanted) => {
                let list = |dir: &Path| subdirectories(dir).unwrap_or_default();
                found = paths::in_time(&found, list)
                    .into_iter()
                    .flatten()
                    .flatten()
                    .filter(|dir| {
                        let name = dir.file_name().unwrap_or_default().to_string_lossy();
                        wanted.matches_with(&name, AS_IN_A_SHELL) && dir != mountpoint
                    })
                    .collect();
            }
        }
    }
    found.sort();
    Ok(found)
}

/// Includes symbolic links, which are not followed here.
fn subdirectories(dir: &Path) -> std::io::Result<Vec<PathBuf>> {
    let entries = dir.read_dir()?.flatten();
    Ok(entries
        .filter(|entry| {
            entry
                .file_type()
                .is_ok_and(|it| it.is_dir() || it.is_symlink())
        })
        .map(|entry| entry.path())
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_split_at_colons_and_expanded() {
        let scratch = tempfile::tempdir().unwrap();
        let top = scratch.path().canonicalize().unwrap();
        for dir in ["d1", "d2", "d[", "dpool", ".d3", "a:b"] {
            std::fs::create_dir(top.join(dir)).unwrap();
        }
        std::fs::write(top.join("d1.img"), "").unwrap();
        let cases: [(&str, &[&str]); 11] = [
            ("regenfs:@d2:@d1", &["d2", "d1"]),
            ("@d2:@absent:@d1", &["d2", "absent", "d1"]),
            ("@d*", &["d1", "d2", "d["]),
            ("@*d[1-3]/sub", &["d1/sub", "d2/sub"]),
            ("@d[[]", &["d["]),
            ("@a\\:b:@d1", &["a:b", "d1"]),
            ("@d1:@d[12]", &["d1", "d2"]),
            ("@d2,@d1", &["d2", "d1"]),
            ("@d{1..3}", &["d1", "d2", "d3"]),
            ("@{d2,d[1]}/sub", &["d2/sub", "d1/sub"]),
            ("@none*", &[]),
        ];
        for (source, expected) in cases {
            let source = source.replace('@', &format!("{}/", top.display()));
            let dirs = Dirs::of_source(source.as_ref()).unwrap();
            let expected: Vec<_> = expected.iter().map(|dir| top.join(dir)).collect();
            assert_eq!(dirs.list(&top.join("dpool")).unwrap(), expected, "{source}");
        }
        for source in ["", "regenfs:", "/a::/b", "/a:b", "/a/["] {
            assert!(Dirs::of_source(source.as_ref()).is_err(), "{source}");
        }
    }
}
