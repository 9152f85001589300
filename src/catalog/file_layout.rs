//! The setting `layout`. A directory has its own, or else that of the nearest one above it.
//!
//! It is an attribute that programs cannot see, so snapshots and streams carry it.

use std::collections::BTreeMap;

use super::transaction::View;
use super::{inodes, xattrs};
use crate::error::Result;
use crate::format::arranging::LAYOUT_XATTR;
use crate::ids::Ino;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FileLayout {
    #[default]
    Striped,
    Whole,
}

impl FileLayout {
    pub const SETTING: &str = "layout";

    pub fn name(self) -> &'static str {
        match self {
            FileLayout::Striped => "striped",
            FileLayout::Whole => "whole",
        }
    }

    pub fn named(name: &[u8]) -> Option<FileLayout> {
        let all = [FileLayout::Striped, FileLayout::Whole];
        all.into_iter().find(|it| it.name().as_bytes() == name)
    }

    /// Of a directory, or of the one in which a file last got a name.
    pub fn of(view: &View, ino: Ino) -> Result<FileLayout> {
        KnownLayouts::default().of(view, ino)
    }
}

/// Spares the way up for directories that were met before, in one view.
#[derive(Default)]
pub struct KnownLayouts(BTreeMap<Ino, FileLayout>);

impl KnownLayouts {
    pub fn of(&mut self, view: &View, ino: Ino) -> Result<FileLayout> {
        let (mut passed, mut next, mut layout) = (Vec::new(), Some(ino), FileLayout::default());
        while let Some(ino) = next.take() {
            if let Some(known) = self.0.get(&ino) {
                layout = *known;
                break;
            }
            // The root is its own parent, and damaged tables may have other circles.
            self.0.insert(ino, layout);
            passed.push(ino);
            match xattrs::get(view, ino, LAYOUT_XATTR)?.and_then(|it| FileLayout::named(&it)) {
                Some(own) => layout = own,
                None => {
                    next = inodes::find(view, ino)?.and_then(|it| {
                        it.directory
                            .map(|it| it.parent)
                            .or(it.home.map(|it| it.dir))
                    })
                }
            }
        }
        self.0.extend(passed.into_iter().map(|ino| (ino, layout)));
        Ok(layout)
    }
}
