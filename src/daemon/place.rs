//! Which disks hold a file. The field names are those of `status --json FILE`, and so are fixed.

use serde::{Deserialize, Serialize};

use crate::catalog::whereabouts::Whereabouts;
use crate::catalog::{FileLayout, Inherited, inodes};
use crate::error::Result;
use crate::ids::{Ino, MemberId};
use crate::pool::Pool;
use crate::text;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Place {
    /// What its directory asks for.
    pub layout: String,
    /// Those on which it lies whole, or parts of it do.
    pub disks: Vec<Holder>,
    /// Its other bytes, including those that are not sealed.
    pub striped_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holder {
    pub slot: Option<u8>,
    pub path: String,
    pub bytes: u64,
}

pub fn slot_of(pool: &Pool, member: MemberId) -> Option<u8> {
    let roster = pool.roster();
    roster
        .members
        .iter()
        .find(|it| it.id == member)
        .map(|it| it.slot)
}

pub fn of(pool: &Pool, ino: Ino) -> Result<Place> {
    pool.read(|view| {
        let now = Whereabouts::of(view, ino)?;
        let holder = |(&member, &bytes): (&MemberId, &u64)| Holder {
            slot: slot_of(pool, member),
            path: text::path(&pool.membership().path_of(member)),
            bytes,
        };
        let allocated = inodes::find(view, ino)?.map_or(0, |it| it.allocated);
        Ok(Place {
            layout: FileLayout::of(view, ino)?.name().to_owned(),
            disks: now.in_columns.iter().map(holder).collect(),
            striped_bytes: now.striped + allocated.saturating_sub(now.bytes()),
        })
    })
}

impl Place {
    /// What follows the file's name in a sentence.
    pub fn in_words(&self) -> String {
        let disks = text::list(self.disks.iter().map(|it| match it.slot {
            Some(slot) => format!("slot {slot} ({})", it.path),
            None => it.path.clone(),
        }));
        let (is_whole, rest) = (
            self.layout == FileLayout::Whole.name(),
            text::size(self.striped_bytes),
        );
        match (self.disks.len(), self.striped_bytes, is_whole) {
            (0, 0, _) => "has no bytes on the disks".to_owned(),
            (0, _, true) => "is striped over the disks, and waits to be arranged".to_owned(),
            (0, _, false) => "is striped over the disks".to_owned(),
            (1, 0, _) => format!("lies whole on {disks}"),
            (_, 0, _) => format!("lies in parts on {disks}"),
            (.., true) => format!("lies on {disks}, but for {rest} that wait to be arranged"),
            (.., false) => format!("lies on {disks}, but for {rest} that are striped"),
        }
    }
}
