//! What jobs have done, and what is remembered of each disk.

use super::tables::{DiskFaults, Jobs, Table, tables};
use super::transaction::{Transaction, View};
use crate::error::Result;
use crate::format::rows::{Drive, Faults, JobState, ScrubTurn};
use crate::ids::{DiskId, MemberId, StripeId};

tables! {
    /// By the id of the disk.
    33 Drives: u64 => Drive;
    34 ScrubTurns: () => ScrubTurn;
    /// A bit for each kind of job.
    35 Paused: () => u32;
}

pub fn get(view: &View) -> Result<JobState> {
    Jobs::get_or_default(view, &())
}

pub fn edit(txn: &mut Transaction, change: impl FnOnce(&mut JobState)) -> Result<()> {
    Jobs::edit(txn, &(), change)
}

pub fn start_rebalance(txn: &mut Transaction) -> Result<()> {
    edit(txn, |jobs| {
        (jobs.rebalance_cursor, jobs.rebalanced_stripes) = (Some(StripeId::MIN), 0)
    })
}

pub fn faults(view: &View, member: MemberId) -> Result<Faults> {
    DiskFaults::get_or_default(view, &member)
}

pub fn set_faults(txn: &mut Transaction, member: MemberId, faults: Faults) -> Result<()> {
    DiskFaults::edit(txn, &member, |saved| *saved = faults)
}

pub fn scrub_turn(view: &View) -> Result<ScrubTurn> {
    ScrubTurns::get_or_default(view, &())
}

pub fn edit_scrub_turn(txn: &mut Transaction, change: impl FnOnce(&mut ScrubTurn)) -> Result<()> {
    ScrubTurns::edit(txn, &(), change)
}

pub fn paused(view: &View) -> Result<u32> {
    Paused::get_or_default(view, &())
}

pub fn edit_paused(txn: &mut Transaction, change: impl FnOnce(&mut u32)) -> Result<()> {
    Paused::edit(txn, &(), change)
}

pub fn drive(view: &View, disk: DiskId) -> Result<Option<Drive>> {
    Drives::get(view, &disk.0)
}

pub fn set_drive(txn: &mut Transaction, disk: DiskId, drive: &Drive) -> Result<()> {
    Drives::edit(txn, &disk.0, |saved| saved.clone_from(drive))
}
