//! The setting `layout`.

use super::inherited::Inherited;
use crate::format::arranging::LAYOUT_XATTR;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FileLayout {
    #[default]
    Striped,
    Whole,
}

impl Inherited for FileLayout {
    const SETTING: &str = "layout";
    const XATTR: &[u8] = LAYOUT_XATTR;
    const ALL: &[Self] = &[FileLayout::Striped, FileLayout::Whole];
    const REACHES_STRAYS: bool = false;

    fn name(self) -> &'static str {
        ["striped", "whole"][self as usize]
    }
}
