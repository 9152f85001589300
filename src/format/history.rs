//! Which disk's metadata wins, and whether another's is lag or a fork.
//!
//! A mount publishes its epoch on a write quorum *before* its first commit. So
//! every later mount sees each epoch that has a commit, and lists it as an
//! ancestor. A commit starts only once the one before is acknowledged, so a disk
//! that was away can be at most one commit ahead of what the next mount saw.
//! Anything else was written apart from this history.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::ids::{Epoch, StripeId};

const ANCESTORS_KEPT: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// The mount that wrote this.
    pub epoch: Epoch,
    /// The epoch of the last commit.
    pub committed_in: Epoch,
    /// Counts commits.
    pub sequence: u64,
    /// Counts checkpoints, failed ones too.
    pub checkpoint: u64,
    /// Earlier epochs, oldest first, each with the last sequence seen in it.
    pub ancestors: Vec<(Epoch, u64)>,
}

impl History {
    pub fn is_valid(&self) -> bool {
        self.epoch.counter < StripeId::EPOCHS - 1 && self.sequence.max(self.checkpoint) < 1 << 62
    }

    /// The highest rank wins.
    pub fn rank(&self) -> (u32, u64, u64) {
        (self.committed_in.counter, self.sequence, self.checkpoint)
    }

    pub fn commit(&mut self) {
        (self.committed_in, self.sequence) = (self.epoch, self.sequence + 1);
    }

    /// Whether `other` holds no acknowledged commit that this history lacks.
    pub fn covers(&self, other: &History) -> bool {
        if other.committed_in == self.epoch {
            return other.sequence <= self.sequence + 1;
        }
        match self
            .ancestors
            .iter()
            .find(|(epoch, _)| *epoch == other.committed_in)
        {
            Some((_, seen)) => other.sequence <= seen.saturating_add(1),
            None => {
                let forgotten = |(oldest, _): &(Epoch, u64)| other.committed_in < *oldest;
                self.ancestors.len() >= ANCESTORS_KEPT
                    && self.ancestors.first().is_some_and(forgotten)
            }
        }
    }

    /// The history of a new mount, for which `self` won among `seen`.
    pub fn next<'a>(&'a self, seen: impl IntoIterator<Item = &'a History>, nonce: u64) -> History {
        let (mut ancestors, mut next) = (BTreeMap::new(), self.clone());
        for history in seen.into_iter().chain([self]) {
            for &(epoch, sequence) in history
                .ancestors
                .iter()
                .chain([&(history.epoch, history.sequence)])
            {
                let known = ancestors.entry(epoch).or_insert(sequence);
                *known = sequence.max(*known);
            }
            next.epoch.counter = next.epoch.counter.max(history.epoch.counter + 1);
            next.checkpoint = next.checkpoint.max(history.checkpoint);
        }
        next.epoch.nonce = nonce;
        let excess = ancestors.len().saturating_sub(ANCESTORS_KEPT);
        next.ancestors = ancestors.into_iter().skip(excess).collect();
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mounted(from: &History, nonce: u64, commits: usize) -> History {
        let mut history = from.next([], nonce);
        history.checkpoint += 1;
        (0..commits).for_each(|_| history.commit());
        history
    }

    #[test]
    fn a_disk_that_missed_mounts_lags() {
        let old = mounted(&History::default(), 1, 5);
        for mounts in [1, 2, 2 * ANCESTORS_KEPT] {
            let new = (0..mounts).fold(old.clone(), |history, _| mounted(&history, 2, 1));
            assert!(new.rank() > old.rank() && new.covers(&old) && !old.covers(&new));
        }
    }

    #[test]
    fn mounts_without_a_commit_never_outrank_a_commit() {
        let root = mounted(&History::default(), 1, 5);
        let stray = mounted(&mounted(&root, 2, 0), 3, 0);
        let real = mounted(&root, 4, 1);
        assert!(real.rank() > stray.rank() && real.covers(&stray));
    }

    #[test]
    fn one_unseen_commit_is_lag_and_two_are_a_fork() {
        let mut away = mounted(&History::default(), 1, 5);
        let next = mounted(&away, 2, 1);
        away.commit();
        assert!(next.rank() > away.rank() && next.covers(&away));
        away.commit();
        assert!(!next.covers(&away));
    }

    #[test]
    fn commits_in_sibling_epochs_are_a_fork() {
        let root = mounted(&History::default(), 1, 5);
        let (left, right) = (mounted(&root, 2, 1), mounted(&root, 3, 9));
        assert!(!left.covers(&right) && !right.covers(&left));
    }
}
