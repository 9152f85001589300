//! The members of a pool, and how many of them make a quorum.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::ids::{DiskId, MemberId, Members, Slots};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// Lost disks that the metadata is to survive.
    pub parity: u8,
    /// By slot.
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: MemberId,
    pub slot: u8,
    pub disk: DiskId,
    pub role: Role,
    /// Where it was last seen. Only for messages.
    pub path: ByteBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Holds blocks and a copy of the metadata.
    Active,
    /// Replaced or removed: only a source of blocks, until none is left on it.
    Leaving,
}

impl Member {
    pub fn last_path(&self) -> PathBuf {
        OsStr::from_bytes(&self.path).into()
    }
}

impl Roster {
    pub fn active(&self) -> impl Iterator<Item = &Member> {
        self.members
            .iter()
            .filter(|member| member.role == Role::Active)
    }

    pub fn voters(&self) -> Members {
        self.active().map(|member| member.id).collect()
    }

    pub fn leaving(&self) -> Members {
        self.members
            .iter()
            .map(|member| member.id)
            .collect::<Members>()
            - self.voters()
    }

    pub fn get(&self, id: MemberId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn member_of(&self, disk: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.disk == disk)
    }

    /// The slot that is `wanted` unless an active member has it, or else the first that none has.
    pub fn vacant_slot(&self, wanted: Option<u8>) -> u8 {
        let is_unused = |&slot: &u8| self.members.iter().all(|member| member.slot != slot);
        let wanted = wanted.filter(|&slot| self.active().all(|member| member.slot != slot));
        wanted.or((0..u8::MAX).find(is_unused)).unwrap_or(u8::MAX)
    }

    /// The active member that has taken over a leaving member's slot.
    pub fn heir(&self, id: MemberId) -> Option<MemberId> {
        let slot = self.get(id)?.slot;
        self.active()
            .find(|member| member.slot == slot)
            .map(|member| member.id)
    }

    pub fn retire(&mut self, id: MemberId) {
        self.members
            .iter_mut()
            .filter(|member| member.id == id)
            .for_each(|member| member.role = Role::Leaving);
    }

    /// The disks needed to mount: all but r.
    pub fn read_quorum(&self) -> usize {
        self.voters()
            .len()
            .saturating_sub(self.parity.into())
            .max(1)
    }

    /// The disks that a commit must reach, so that any mountable set has seen it.
    pub fn write_quorum(&self) -> usize {
        self.read_quorum().max(usize::from(self.parity) + 1)
    }

    pub fn can_commit_on(&self, disks: Members) -> bool {
        (disks & self.voters()).len() >= self.write_quorum()
    }

    /// Whether so many members lag that they must have been put back from older copies.
    /// No failure brings that about, since every commit reaches a quorum.
    pub fn has_gone_back(&self, lagging: Members) -> bool {
        (self.voters() - lagging).len() < self.read_quorum()
    }

    /// Those of the active members that `present` lacks.
    pub fn slots_not_in(&self, present: Members) -> Slots {
        let absent = self.active().filter(|member| !present.contains(member.id));
        Slots(absent.map(|member| member.slot).collect())
    }

    pub(super) fn is_valid(&self) -> bool {
        let ids: Members = self.members.iter().map(|member| member.id).collect();
        ids.len() == self.members.len() && self.voters().len() > self.parity.into()
    }
}
