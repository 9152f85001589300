//! Stripes whose blocks a scrub found to disagree, with nothing to tell which is wrong.
//!
//! They are listed in an attribute of the root that programs cannot see.

use std::collections::BTreeSet;

use super::State;
use crate::error::Result;
use crate::ids::{Ino, StripeId};
use crate::meta::tables::{OWN_XATTRS, ROOT, Xattrs, worklist};
use crate::wire;

const LIMIT: usize = 4096;

fn key() -> (Ino, Vec<u8>) {
    (ROOT, [OWN_XATTRS, b"disputed"].concat())
}

impl State {
    /// Those that still exist.
    pub(super) fn disputed(&self) -> Result<BTreeSet<StripeId>> {
        let row = self.store.get::<Xattrs>(&key())?.unwrap_or_default();
        let mut disputed = BTreeSet::new();
        for id in wire::decode::<Vec<StripeId>>(&row).unwrap_or_default() {
            disputed.extend(self.placement(id)?.filter(|it| !it.lost).map(|_| id));
        }
        Ok(disputed)
    }

    pub fn set_disputed(&mut self, id: StripeId, is_disputed: bool) -> Result<()> {
        let mut disputed = self.disputed()?;
        let changed = match is_disputed {
            true => disputed.len() < LIMIT && disputed.insert(id),
            false => disputed.remove(&id),
        };
        if changed {
            self.store
                .put::<Xattrs>(&key(), &wire::encode(&disputed).into());
        }
        Ok(())
    }

    /// Up to `limit` stripes that are beyond repair, or whose bytes may be wrong.
    pub fn hurt_stripes(&self, limit: usize) -> Result<Vec<StripeId>> {
        let lost = self.listed(worklist::LOST..worklist::LOST + 1, StripeId::MIN, limit)?;
        Ok(lost
            .into_iter()
            .chain(self.disputed()?)
            .take(limit)
            .collect())
    }
}
