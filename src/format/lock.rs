//! What the state files of an encrypted pool say to somebody who has no key yet.

use serde::{Deserialize, Serialize};

use crate::crypto::KeySlot;
use crate::text;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// They come first, and so lie in the page that every state overwrites.
    pub slots: Vec<KeySlot>,
    /// The pool's, by which it is found and its key asked for.
    pub name: String,
}

impl Lock {
    pub const MOST_SLOTS: usize = 8;

    pub fn is_valid(&self) -> bool {
        (1..=Lock::MOST_SLOTS).contains(&self.slots.len()) && text::is_name(&self.name)
    }
}
