//! What the pool would survive, worked out from the table of layouts.

use std::collections::BTreeMap;

use super::state::State;
use crate::error::Result;
use crate::ids::{MemberId, Members};
use crate::meta::tables::Layouts;

#[derive(Clone, Debug, Default)]
pub struct Health {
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

impl State {
    pub fn health(&self) -> Result<Health> {
        let (readable, leaving) = (self.disks.readable(), self.roster.leaving());
        let mut copies = self.holders & readable & self.roster.voters();
        if self.read_only.is_none() {
            copies = copies & self.disks.writable();
        }
        let mut health = Health {
            tolerates: copies.len() as i64 - self.roster.read_quorum() as i64,
            copies,
            has_losses: self.has_lost_stripes()?,
            ..Health::default()
        };
        let add = |total: &mut u64, amount: u64| *total = total.saturating_add(amount);
        for ((shape, members, owed), usage) in self.store.all::<Layouts>()? {
            let at_hand = (members & readable) - owed;
            let spare = |blocks: Members| Ok(blocks.len() as i64 - self.code(shape)?.k() as i64);
            // A doubted disk is not counted on, nor is it yet a loss.
            let certain: Result<i64> = spare(at_hand - self.doubted);
            health.tolerates = (health.tolerates).min(certain?.max(0)).min(spare(at_hand)?);
            health.has_losses |= spare(members - owed)? < 0;
            add(health.shapes.entry(shape).or_default(), usage.stripes);
            (owed - leaving).iter().for_each(|member| {
                add(
                    health.owed_bytes.entry(member).or_default(),
                    usage.file_bytes,
                )
            });
            add(
                &mut health.leaving_bytes,
                usage
                    .file_bytes
                    .saturating_mul((members & leaving).len() as u64),
            );
            let data_bytes = usage
                .file_bytes
                .saturating_mul(self.code(shape)?.k() as u64);
            if self.is_current(shape) {
                add(&mut health.current_bytes, data_bytes);
            } else {
                add(&mut health.outdated_bytes, data_bytes);
                health.outdated_on = health.outdated_on | members;
            }
        }
        Ok(health)
    }
}
