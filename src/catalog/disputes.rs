//! Stripes whose blocks a scrub found to disagree, with nothing to tell which is wrong.
//!
//! They are listed in an attribute of the root that programs cannot see.

use std::collections::BTreeMap;

use super::transaction::{Transaction, View};
use super::{stripes, xattrs};
use crate::error::Result;
use crate::format::rows::{DISPUTES_XATTR, ROOT, worklist};
use crate::format::wire;
use crate::ids::StripeId;

const LIMIT: usize = 4096;

/// Each with whether it is beyond settling: a block has been made anew from the others,
/// so they agree now, right or wrong.
type Disputes = BTreeMap<StripeId, bool>;

/// Those that still exist.
pub fn all(view: &View) -> Result<Disputes> {
    let row = xattrs::get(view, ROOT, DISPUTES_XATTR)?.unwrap_or_default();
    let mut disputes = Disputes::new();
    for (id, for_good) in wire::decode::<Disputes>(&row).unwrap_or_default() {
        if stripes::placement(view, id)?.is_some_and(|it| !it.lost) {
            disputes.insert(id, for_good);
        }
    }
    Ok(disputes)
}

fn edit(txn: &mut Transaction, change: impl FnOnce(&mut Disputes)) -> Result<()> {
    let before = all(txn)?;
    let mut after = before.clone();
    change(&mut after);
    if after != before && after.len() <= LIMIT {
        xattrs::put(txn, ROOT, DISPUTES_XATTR, &wire::encode(&after));
    }
    Ok(())
}

pub fn open(txn: &mut Transaction, id: StripeId) -> Result<()> {
    edit(txn, |disputes| _ = disputes.entry(id).or_default())
}

/// Call when all blocks of a stripe have been seen to agree.
pub fn close(txn: &mut Transaction, id: StripeId) -> Result<()> {
    edit(txn, |disputes| {
        disputes.retain(|&other, for_good| other != id || *for_good)
    })
}

/// Call when a block of a stripe has been reconstructed.
pub fn note_reconstruction(txn: &mut Transaction, id: StripeId) -> Result<()> {
    edit(txn, |disputes| {
        _ = disputes.entry(id).and_modify(|it| *it = true)
    })
}

/// Up to `limit` stripes that are beyond repair, or whose bytes may be wrong.
pub fn lost_or_disputed(view: &View, limit: usize) -> Result<Vec<StripeId>> {
    let lost = stripes::listed(
        view,
        worklist::LOST..worklist::LOST + 1,
        StripeId::MIN,
        limit,
    )?;
    Ok(lost
        .into_iter()
        .chain(all(view)?.into_keys())
        .take(limit)
        .collect())
}
