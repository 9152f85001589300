//! Stripes whose blocks a scrub found to disagree, with nothing to tell which is wrong.
//!
//! They are listed in an attribute of the root that programs cannot see.

use std::collections::BTreeMap;

use super::state::State;
use crate::error::Result;
use crate::format::rows::{OWN_XATTRS, ROOT, worklist};
use crate::format::wire;
use crate::ids::{Ino, StripeId};
use crate::meta::tables::Xattrs;

const LIMIT: usize = 4096;

fn key() -> (Ino, Vec<u8>) {
    (ROOT, [OWN_XATTRS, b"disputed"].concat())
}

/// Each with whether it is beyond settling: a block has been made anew from the others,
/// so they agree now, right or wrong.
type Disputes = BTreeMap<StripeId, bool>;

impl State {
    /// Those that still exist.
    pub fn disputes(&self) -> Result<Disputes> {
        let row = self.store.get::<Xattrs>(&key())?.unwrap_or_default();
        let mut disputes = Disputes::new();
        for (id, for_good) in wire::decode::<Disputes>(&row).unwrap_or_default() {
            disputes.extend(
                self.placement(id)?
                    .filter(|it| !it.lost)
                    .map(|_| (id, for_good)),
            );
        }
        Ok(disputes)
    }

    fn edit_disputes(&mut self, edit: impl FnOnce(&mut Disputes)) -> Result<()> {
        let before = self.disputes()?;
        let mut after = before.clone();
        edit(&mut after);
        if after != before && after.len() <= LIMIT {
            self.store
                .put::<Xattrs>(&key(), &wire::encode(&after).into());
        }
        Ok(())
    }

    pub fn open_dispute(&mut self, id: StripeId) -> Result<()> {
        self.edit_disputes(|disputes| _ = disputes.entry(id).or_default())
    }

    /// Call when all blocks of a stripe have been seen to agree.
    pub fn settle_dispute(&mut self, id: StripeId) -> Result<()> {
        self.edit_disputes(|disputes| disputes.retain(|&other, for_good| other != id || *for_good))
    }

    /// Call when a block of a stripe has been reconstructed.
    pub fn note_reconstruction(&mut self, id: StripeId) -> Result<()> {
        self.edit_disputes(|disputes| _ = disputes.entry(id).and_modify(|it| *it = true))
    }

    /// Up to `limit` stripes that are beyond repair, or whose bytes may be wrong.
    pub fn hurt_stripes(&self, limit: usize) -> Result<Vec<StripeId>> {
        let lost = self.listed(worklist::LOST..worklist::LOST + 1, StripeId::MIN, limit)?;
        Ok(lost
            .into_iter()
            .chain(self.disputes()?.into_keys())
            .take(limit)
            .collect())
    }
}
