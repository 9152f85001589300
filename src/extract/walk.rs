//! Going through the chosen part of a tree, depth first, past whatever cannot be read.

use std::collections::HashSet;
use std::io;

use super::choice::Choice;
use crate::fs::{Attr, Fs};

const LISTING_BATCH: usize = 256;

/// Paths begin with `.`, which is the top.
pub trait Visitor {
    /// What it keeps of a directory while the walk is in there.
    type Dir;

    /// Sees an entry of `dir`. The walk enters a directory that it returns, and ends at an error.
    fn visit(
        &mut self,
        dir: &Self::Dir,
        name: &[u8],
        attr: &Attr,
        path: &[u8],
    ) -> io::Result<Option<Self::Dir>>;

    fn leave(&mut self, _dir: &Self::Dir, _attr: &Attr, _path: &[u8]) {}

    /// Of a directory whose entries are not all visited.
    fn report(&mut self, path: &[u8], problem: String);
}

struct Level<Dir> {
    dir: Dir,
    attr: Attr,
    path: Vec<u8>,
    /// The next entries, last first.
    entries: Vec<(Vec<u8>, Choice)>,
    /// To list on from, if there may be more.
    cookie: Option<u64>,
}

impl<Dir> Level<Dir> {
    fn new(dir: Dir, Choice { attr, only }: Choice, path: Vec<u8>) -> Self {
        Level {
            cookie: only.is_none().then_some(0),
            entries: only.into_iter().flatten().rev().collect(),
            dir,
            attr,
            path,
        }
    }

    fn next(&mut self, fs: &Fs, visitor: &mut impl Visitor) -> Option<(Vec<u8>, Choice)> {
        while self.entries.is_empty() {
            let after = self.cookie.take()?;
            let listed = fs.list(self.attr.ino, after, false, |cookie, name, attr| {
                self.cookie = Some(cookie).filter(|it| *it != after);
                if !matches!(name, b"." | b"..") {
                    self.entries.push((name.to_vec(), Choice::all_of(*attr)));
                }
                self.entries.len() < LISTING_BATCH
            });
            if let Err(error) = listed {
                visitor.report(&self.path, format!("not listed to its end: {error}"));
            }
            self.entries.reverse();
        }
        self.entries.pop()
    }
}

pub fn walk<V: Visitor>(fs: &Fs, choice: Choice, top: V::Dir, visitor: &mut V) -> io::Result<()> {
    let mut directories = HashSet::from([choice.attr.ino]);
    let mut levels = vec![Level::new(top, choice, b".".to_vec())];
    while let Some(level) = levels.last_mut() {
        let Some((name, entry)) = level.next(fs, visitor) else {
            visitor.leave(&level.dir, &level.attr, &level.path);
            levels.pop();
            continue;
        };
        let (path, attr) = ([&level.path[..], b"/", &name].concat(), entry.attr);
        if attr.inode.kind() == libc::S_IFDIR && !directories.insert(attr.ino) {
            visitor.report(&path, "left out: it is a directory with two names".into());
        } else if let Some(dir) = visitor.visit(&level.dir, &name, &attr, &path)? {
            levels.push(Level::new(dir, entry, path));
        }
    }
    Ok(())
}
