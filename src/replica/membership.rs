//! Who belongs to the pool, who has its last commit, and whether it takes changes.
//!
//! Anyone may ask at any time. Changes to the first two come from the
//! [`CommitState`](super::CommitState), under its lock.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::RwLock;
use serde_bytes::ByteBuf;

use crate::disk::DiskSet;
use crate::error::{Error, Result};
use crate::format::roster::{Member, Roster};
use crate::ids::{MemberId, Members};
use crate::reasons::{Notice, ReadOnly};

pub struct Membership {
    disks: Arc<DiskSet>,
    facts: RwLock<Facts>,
}

struct Facts {
    roster: Arc<Roster>,
    holders: Members,
    sequence: u64,
    read_only: Option<ReadOnly>,
    notices: BTreeSet<Notice>,
}

impl Membership {
    pub(super) fn new(disks: Arc<DiskSet>, roster: Roster, read_only: ReadOnly) -> Membership {
        let facts = RwLock::new(Facts {
            roster: Arc::new(roster),
            holders: Members::NONE,
            sequence: 0,
            read_only: Some(read_only),
            notices: BTreeSet::new(),
        });
        Membership { disks, facts }
    }

    /// As of the last commit, or as the next one is to publish it.
    pub fn roster(&self) -> Arc<Roster> {
        self.facts.read().roster.clone()
    }

    /// Also notes where each member is now.
    pub(super) fn set_roster(&self, mut roster: Roster) {
        for member in &mut roster.members {
            if let Some(backing) = self.disks.get(member.id).and_then(|disk| disk.backing()) {
                member.path = ByteBuf::from(backing.path().as_os_str().as_encoded_bytes());
            }
        }
        self.facts.write().roster = Arc::new(roster);
    }

    /// The members that have the last commit, and so every page of the metadata.
    pub fn holders(&self) -> Members {
        self.facts.read().holders
    }

    pub(super) fn set_holders(&self, holders: Members) {
        self.facts.write().holders = holders;
    }

    /// The count of commits, or a little less.
    pub(super) fn sequence(&self) -> u64 {
        self.facts.read().sequence
    }

    pub(super) fn set_sequence(&self, sequence: u64) {
        self.facts.write().sequence = sequence;
    }

    /// Why nothing may change, if so.
    pub fn read_only(&self) -> Option<ReadOnly> {
        self.facts.read().read_only.clone()
    }

    pub fn is_writable(&self) -> bool {
        self.facts.read().read_only.is_none()
    }

    pub fn check_writable(&self) -> Result<()> {
        self.read_only()
            .map_or(Ok(()), |reason| Err(Error::ReadOnly(reason)))
    }

    /// Returns whether the pool took changes until now.
    pub fn stop_changes(&self, reason: ReadOnly) -> bool {
        let read_only = &mut self.facts.write().read_only;
        *read_only != Some(ReadOnly::ByChoice) && read_only.replace(reason).is_none()
    }

    pub fn allow_changes(&self) {
        let was = self.facts.write().read_only.take();
        assert_ne!(
            was,
            Some(ReadOnly::ByChoice),
            "a read-only mount never writes"
        );
    }

    /// Stops changes because `reason` keeps them from being saved, and returns the error for that.
    pub fn cannot_save(&self, reason: ReadOnly) -> Error {
        if self.stop_changes(reason.clone()) {
            log::error!("the pool is read-only: {reason}");
        }
        Error::Unavailable(format!("changes cannot be saved: {reason}"))
    }

    /// The backing directory where a member is, or was last seen.
    pub fn path_of(&self, member: MemberId) -> PathBuf {
        match self.disks.get(member).and_then(|disk| disk.backing()) {
            Some(backing) => backing.path().to_owned(),
            None => (self.roster().get(member)).map_or_else(PathBuf::new, Member::last_path),
        }
    }

    pub fn notices(&self) -> Vec<Notice> {
        self.facts.read().notices.iter().cloned().collect()
    }

    pub fn notice(&self, notice: Notice) {
        let is_news = self.facts.write().notices.insert(notice.clone());
        // Only the tables tell whether a former member is awaited, so the mount logs those.
        if is_news && !matches!(notice, Notice::FormerMember(_)) {
            log::warn!("{notice}");
        }
    }
}
