//! What a member's directory holds.

pub const LABEL: &str = "label";
pub const JOURNAL: &str = "journal";
pub const PAGES: &str = "pages";
/// Each holds a superblock and the root of its tree. A new checkpoint overwrites the older.
pub const STATES: [&str; 2] = ["state.0", "state.1"];
pub const BLOCKS: &str = "blocks";
pub const RESERVE: &str = "reserve";
/// While a disk has this empty file, its `pages` may lack what its state names.
pub const UNVERIFIED: &str = "unverified";
/// While a disk has this one, it may lack blocks that the tables say it has.
pub const UNSWEPT: &str = "unswept";
/// Tells whoever browses a disk what the directory is.
pub const README: &str = "README.txt";
/// Only a fast disk has it. It names a tree of which `pages` there has every page.
pub const FAST: &str = "fast";
