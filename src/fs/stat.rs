//! A file as `stat` shows it.

use super::holes;
use crate::data::FileMap;
use crate::format::rows::Inode;
use crate::ids::Ino;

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

    /// Whether `st_blocks` says that the file is one hole, which `tar` takes on trust.
    pub fn is_all_hole(&self) -> bool {
        self.inode.kind() == libc::S_IFREG && self.inode.size > 0 && self.inode.allocated == 0
    }
}
