//! What jobs have done, and the errors that each disk has had.

use super::tables::{DiskFaults, Jobs, Table};
use super::transaction::{Transaction, View};
use crate::error::Result;
use crate::format::rows::{Faults, JobState};
use crate::ids::{MemberId, StripeId};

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
