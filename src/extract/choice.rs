//! The part of a tree that the user has asked for.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::catalog::NAME_MAX;
use crate::fs::{Attr, Fs};
use crate::ids::Ino;
use crate::text;

/// A file or a directory, and what is wanted of it.
pub struct Choice {
    pub(super) attr: Attr,
    /// Only these entries, or else all.
    pub(super) only: Option<BTreeMap<Vec<u8>, Choice>>,
}

impl Choice {
    pub(super) fn all_of(attr: Attr) -> Choice {
        Choice { attr, only: None }
    }

    /// `paths` begin at the directory `top`, and must exist. With none, all is chosen.
    pub fn new(fs: &Fs, top: Ino, paths: &[PathBuf]) -> Result<Choice> {
        let mut choice = Choice {
            attr: fs.getattr(top).context("cannot read the top directory")?,
            only: (!paths.is_empty()).then(BTreeMap::new),
        };
        for path in paths {
            choice.add(find(fs, choice.attr, path)?);
        }
        Ok(choice)
    }

    /// Adds all that lies at the end of `way`.
    fn add(&mut self, way: Vec<(Vec<u8>, Attr)>) {
        let mut at = self;
        for (name, attr) in way {
            let Some(entries) = &mut at.only else {
                return;
            };
            let only = Some(BTreeMap::new());
            at = entries.entry(name).or_insert(Choice { attr, only });
        }
        at.only = None;
    }
}

/// Each name of `path`, and what it names. No symbolic link is followed.
fn find(fs: &Fs, mut at: Attr, path: &Path) -> Result<Vec<(Vec<u8>, Attr)>> {
    let (mut way, shown) = (Vec::new(), text::path(path));
    for component in path.components() {
        let name = match component {
            Component::Normal(name) => name.as_bytes(),
            Component::ParentDir => bail!("{shown} has a `..` in it; give the path without that"),
            _ => continue,
        };
        let mut found = None;
        // As it is, or else as listings write it.
        for name in [name.to_vec(), text::unescape(name)] {
            if found.is_none() && at.inode.kind() == libc::S_IFDIR && name.len() <= NAME_MAX {
                found = fs
                    .lookup(at.ino, &name)
                    .with_context(|| format!("cannot look for {shown}"))?
                    .map(|it| (name, it));
            }
        }
        let name;
        (name, at) = found.with_context(|| format!("there is no {shown} among these files; give a path from the top, without the mount point, as `regenfs extract --list` shows them"))?;
        way.push((name, at));
    }
    Ok(way)
}
