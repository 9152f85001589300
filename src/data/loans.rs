//! Sharing the memory for file data between writers, the running job and the read cache.
//!
//! Writers can always have one stripe, and a job as much. Further stripes need what no job has
//! asked for, and the cache gets what is left.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::catalog::Geometry;
use crate::memory::Budget;
use crate::stripe::ReadCache;

/// Stripes that no disk takes stay in memory, and it may need a job to get them out.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Loans {
    budget: Budget,
    cache: Arc<ReadCache>,
    lent: Mutex<Lent>,
    returned: Condvar,
}

#[derive(Default)]
struct Lent {
    writers: usize,
    job: usize,
    parked: usize,
    /// A write has waited in vain to be parked, and none has been answered since.
    is_stalled: bool,
}

impl Lent {
    /// What stripes may take beside the job and the parked writes, which have a little of their own.
    fn for_writers(&self, budget: Budget) -> usize {
        let parked = self.parked.saturating_sub(budget.request_bytes());
        budget.lendable_bytes().saturating_sub(self.job + parked)
    }

    fn can_park(&self, bytes: usize, budget: Budget) -> bool {
        let left = budget
            .lendable_bytes()
            .saturating_sub(self.writers + self.job);
        let overdraft = usize::from(self.is_stalled) * budget.overdraft_bytes();
        self.parked + bytes <= left + budget.request_bytes() + overdraft
    }
}

/// A job's memory, until this is dropped.
pub struct Loan<'a> {
    loans: &'a Loans,
    pub bytes: usize,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.loans.change(|lent| lent.job -= self.bytes);
    }
}

impl Loans {
    pub fn new(budget: Budget, cache: Arc<ReadCache>) -> Loans {
        let (lent, returned) = Default::default();
        let loans = Loans {
            budget,
            cache,
            lent,
            returned,
        };
        loans.change(|_| {});
        loans
    }

    fn change(&self, change: impl FnOnce(&mut Lent)) {
        let (mut lent, budget) = (self.lent.lock(), self.budget);
        change(&mut lent);
        let left = lent.for_writers(budget).saturating_sub(lent.writers);
        self.cache
            .resize((left + budget.spare_bytes()).min(budget.stripe_bytes()));
        self.returned.notify_all();
    }

    /// Notes how many stripes the write buffer holds.
    pub(super) fn set_stripes(&self, count: usize, stripe_bytes: usize) {
        self.change(|lent| lent.writers = count * stripe_bytes);
    }

    pub(super) fn admits_stripes(&self, count: usize, stripe_bytes: usize) -> bool {
        let reading = self
            .cache
            .in_transit()
            .saturating_sub(self.budget.spare_bytes());
        count * stripe_bytes + reading <= self.lent.lock().for_writers(self.budget)
    }

    /// Counts the copy of a write that has to wait, if there is memory for it.
    pub fn park(&self, bytes: usize) -> bool {
        let mut fits = false;
        self.change(|lent| {
            fits = lent.can_park(bytes, self.budget);
            lent.parked += if fits { bytes } else { 0 };
        });
        fits
    }

    /// The same, but waits for the memory. If none comes a disk hangs, and the budget is
    /// overdrawn to keep the pool answering.
    pub fn park_patiently(&self, bytes: usize) -> bool {
        let mut lent = self.lent.lock();
        let lacks = |lent: &mut Lent| !lent.is_stalled && !lent.can_park(bytes, self.budget);
        if self
            .returned
            .wait_while_for(&mut lent, lacks, PATIENCE)
            .timed_out()
        {
            lent.is_stalled = true;
        }
        drop(lent);
        self.park(bytes)
    }

    pub fn unpark(&self, bytes: usize) {
        self.change(|lent| (lent.parked, lent.is_stalled) = (lent.parked - bytes, false));
    }

    /// Up to `most` bytes, once the writers have given them back.
    pub fn borrow(&self, most: usize, geometry: &Geometry) -> Loan<'_> {
        let lendable = self.budget.lendable_bytes();
        let bytes = most.min(lendable - geometry.sealing_bytes().min(lendable / 2));
        self.change(|lent| lent.job += bytes);
        let is_overdrawn = |lent: &mut Lent| lent.writers > lent.for_writers(self.budget);
        self.returned
            .wait_while_for(&mut self.lent.lock(), is_overdrawn, PATIENCE);
        Loan { loans: self, bytes }
    }

    /// For a job that writes a new stripe.
    pub fn borrow_a_stripe(&self, geometry: &Geometry) -> Loan<'_> {
        self.borrow(geometry.sealing_bytes(), geometry)
    }
}
