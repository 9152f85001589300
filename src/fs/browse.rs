//! `.regenfs/snapshots`: two directories that no table has.
//!
//! They appear with a pool's first snapshot. No listing shows `.regenfs`, and a real entry of that name wins.

use super::stat::Attr;
use crate::catalog::{View, inodes, snapshots};
use crate::error::Result;
use crate::format::rows::{Directory, Entry, Inode, ROOT};
use crate::ids::{Dated, Generation, Ino};

pub const SNAPSHOTS_PATH: &str = ".regenfs/snapshots";
pub const SNAPSHOTS_TOP: &str = ".regenfs";
const TOP_NAME: &[u8] = SNAPSHOTS_TOP.as_bytes();
const LIST_NAME: &[u8] = b"snapshots";
const TOP: Ino = Dated::number(0, 0);
const LIST: Ino = Dated::number(0, 1);
/// Those before it are for `.` and `..`.
const FIRST_COOKIE: u64 = 3;

/// Whether the kernel must ask for it each time: it is one of the two, or the root of a snapshot.
pub fn is_volatile(attr: &Attr) -> bool {
    Dated::of(attr.ino).is_some_and(|it| it.ino <= ROOT)
}

/// The same for a name that is not there.
pub fn is_volatile_name(dir: Ino, name: &[u8]) -> bool {
    dir == LIST || (dir, name) == (ROOT, TOP_NAME)
}

/// Any inode, as a program sees it.
pub(super) fn inode(view: &View, number: Ino) -> Result<Inode> {
    let (parent, subdirectories) = match number {
        TOP => (ROOT, 1),
        LIST => (TOP, view.era().count),
        _ => {
            let mut inode = inodes::get(view, number)?;
            let is_root = Dated::of(number).is_some_and(|it| it.ino == ROOT);
            (inode.directory.iter_mut().filter(|_| is_root)).for_each(|it| it.parent = LIST);
            return Ok(inode);
        }
    };
    // The kernel lists a directory anew when its time changes.
    let time = view.era().changed;
    Ok(Inode {
        mode: libc::S_IFDIR | 0o555,
        nlink: subdirectories.saturating_add(2),
        atime: time,
        mtime: time,
        ctime: time,
        btime: time,
        directory: Some(Directory {
            parent,
            last_cookie: 0,
        }),
        ..Inode::default()
    })
}

/// For a name that the tables lack.
pub(super) fn find(view: &View, dir: Ino, name: &[u8]) -> Result<Option<Ino>> {
    Ok(match (dir, name) {
        (ROOT, TOP_NAME) => (view.era().generation > 0).then_some(TOP),
        (TOP, LIST_NAME) => Some(LIST),
        (LIST, name) => snapshots::find(view, name)?.map(|it| Dated::number(ROOT, it)),
        _ => None,
    })
}

/// Up to `limit` entries from cookie `first` on, if `dir` is one of the two.
pub(super) fn list(
    view: &View,
    dir: Ino,
    first: u64,
    limit: usize,
) -> Result<Option<Vec<(u64, Entry)>>> {
    let entry = |number: u64, ino, name: &[u8]| {
        (
            FIRST_COOKIE + number,
            Entry {
                ino,
                name: name.to_vec(),
            },
        )
    };
    Ok(
        match (
            dir,
            Generation::try_from(first.saturating_sub(FIRST_COOKIE)),
        ) {
            (TOP, Ok(0)) => Some(vec![entry(0, LIST, LIST_NAME)]),
            (LIST, Ok(first)) => {
                let found = snapshots::list(view, first, limit)?.into_iter();
                Some(
                    found
                        .map(|(at, it)| {
                            entry(at.into(), Dated::number(ROOT, at), &it.identity.name)
                        })
                        .collect(),
                )
            }
            (TOP | LIST, _) => Some(Vec::new()),
            _ => None,
        },
    )
}
