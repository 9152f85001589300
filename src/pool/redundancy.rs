//! What the pool would survive, worked out from the table of layouts.

use std::collections::BTreeMap;

use crate::catalog::{View, stripes};
use crate::error::Result;
use crate::format::rows::worklist;
use crate::ids::{MemberId, Members};
use crate::replica::Replicas;

#[derive(Clone, Debug, Default)]
pub struct Redundancy {
    /// Further disk losses that all data and metadata survive. Negative if some
    /// is out of reach already.
    pub tolerates: i64,
    /// The members at hand that have the latest metadata.
    pub copies: Members,
    /// Some stripe has too few blocks, even if all disks return.
    pub has_losses: bool,
    /// Stripes by shape.
    pub shapes: BTreeMap<u32, u64>,
    /// Bytes of block files owed to each member.
    pub owed_bytes: BTreeMap<MemberId, u64>,
    /// Bytes of block files that name a leaving member.
    pub leaving_bytes: u64,
    /// Bytes of the data blocks of stripes in the present shape, and in earlier ones.
    pub current_bytes: u64,
    pub outdated_bytes: u64,
    /// The members that hold stripes in an earlier shape.
    pub outdated_on: Members,
}

impl Redundancy {
    pub(super) fn of(view: &View, replicas: &Replicas) -> Result<Redundancy> {
        let (disks, membership, geometry) =
            (replicas.disks(), replicas.membership(), view.geometry());
        let (roster, readable, doubted) = (
            membership.roster(),
            disks.readable(),
            replicas.sweep_marks().doubted(),
        );
        let (mut copies, leaving) = (
            membership.holders() & readable & roster.voters(),
            roster.leaving(),
        );
        // Without a quorum no commit can leave a disk behind.
        if membership.is_writable() && roster.can_commit_on(disks.writable()) {
            copies = copies & disks.writable();
        }
        let mut all = Redundancy {
            tolerates: copies.len() as i64 - roster.read_quorum() as i64,
            copies,
            has_losses: stripes::any_on(view, worklist::LOST)?,
            ..Redundancy::default()
        };
        let add = |total: &mut u64, amount: u64| *total = total.saturating_add(amount);
        for (&(shape, members, owed), usage) in view.layouts()? {
            let (at_hand, k) = ((members & readable) - owed, geometry.code(shape)?.k());
            let spare = |blocks: Members| blocks.len() as i64 - k as i64;
            let bytes = |blocks: usize| usage.file_bytes.saturating_mul(blocks as u64);
            // A doubted disk is not counted on, nor is it yet a loss.
            let certain = spare(at_hand - doubted).max(0);
            all.tolerates = all.tolerates.min(certain).min(spare(at_hand));
            all.has_losses |= spare(members - owed) < 0;
            add(all.shapes.entry(shape).or_default(), usage.stripes);
            for member in (owed - leaving).iter() {
                add(all.owed_bytes.entry(member).or_default(), bytes(1));
            }
            add(&mut all.leaving_bytes, bytes((members & leaving).len()));
            if geometry.is_current(shape) {
                add(&mut all.current_bytes, bytes(k));
            } else {
                add(&mut all.outdated_bytes, bytes(k));
                all.outdated_on = all.outdated_on | members;
            }
        }
        Ok(all)
    }

    /// How many more of `groups`, which do not overlap, may be lost so that the pool still mounts,
    /// and so that every file can still be extracted.
    pub fn of_groups(
        &self,
        view: &View,
        replicas: &Replicas,
        groups: &[Members],
    ) -> Result<(usize, usize)> {
        let (readable, layouts) = (replicas.disks().readable(), view.layouts()?);
        // One that is leaving is in no group, and may fail with any.
        let certain =
            (readable & replicas.membership().roster().voters()) - replicas.sweep_marks().doubted();
        let groups = Vec::from_iter(
            groups
                .iter()
                .copied()
                .filter(|it| !(*it & readable).is_empty()),
        );
        let mounts = losses_survived(
            &groups,
            self.copies,
            replicas.membership().roster().read_quorum(),
        );
        let mut reads = losses_survived(&groups, self.copies, 1);
        for &(shape, members, owed) in layouts.keys() {
            let k = view.geometry().code(shape)?.k();
            reads = reads.min(losses_survived(&groups, (members & certain) - owed, k));
        }
        Ok((
            mounts.min(reads),
            if layouts.is_empty() { mounts } else { reads },
        ))
    }
}

/// How many of `groups` may go at once, whichever they are, while `needed` of `set` are left.
fn losses_survived(groups: &[Members], set: Members, needed: usize) -> usize {
    let mut sizes = Vec::from_iter(groups.iter().map(|&group| (group & set).len()));
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    let left = sizes.into_iter().scan(set.len(), |left, size| {
        *left -= size;
        Some(*left)
    });
    left.take_while(|&left| left >= needed).count()
}
