//! A file as `stat` shows it.

use super::holes;
use crate::data::FileMap;
use crate::format::rows::{Inode, ROOT};
use crate::ids::{Dated, Ino};

/// Its `allocated` counts whole blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attr {
    pub ino: Ino,
    pub inode: Inode,
}

impl Attr {
    pub(super) fn of(map: &FileMap<'_>, ino: Ino, inode: Inode) -> Attr {
        let allocated = holes::occupied(map, ino, &inode);
        Attr {
            ino,
            inode: Inode { allocated, ..inode },
        }
    }

    /// While a snapshot is shown in place of the live files, they keep their live numbers.
    pub(super) fn seen_from(self, asked: Ino) -> Attr {
        let ino = match (Dated::of(asked), Dated::of(self.ino)) {
            // The parent of that snapshot's root is itself.
            (None, Some(found)) => found.ino.max(ROOT),
            _ => self.ino,
        };
        Attr { ino, ..self }
    }

    /// Whether `st_blocks` says that the file is one hole, which `tar` takes on trust.
    pub fn is_all_hole(&self) -> bool {
        self.inode.kind() == libc::S_IFREG && self.inode.size > 0 && self.inode.allocated == 0
    }
}
