//! The state files: a checkpoint's head and page table. Each disk has two, and
//! a new checkpoint overwrites the older.

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Image;
use super::history::History;
use super::journal::{self, Chain};
use crate::disk::Dir;
use crate::disk::label::{self, Label};
use crate::ids::{DiskId, MemberId, Members, PoolId};
use crate::wire::{self, FrameError, Magic};

pub const STATE_FILES: [&str; 2] = ["state.0", "state.1"];
/// While a disk has this empty file, its `pages` may lack what its state names.
pub const UNVERIFIED: &str = "unverified";
/// While a disk has this one, it may lack blocks that the tables say it has.
pub const UNSWEPT: &str = "unswept";
const MAGIC: Magic = *b"RGNFSSTA";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub pool: PoolId,
    pub history: History,
    pub roster: Roster,
    /// `None` after a clean unmount.
    pub owner: Option<Owner>,
    /// Disks whose block files may differ from what the tables say.
    pub unswept: Members,
}

/// The host that has the pool mounted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub host_name: String,
    /// A hash of the host's name and machine id.
    pub host_id: u64,
    /// It reaches some disk over a network.
    pub remote: bool,
}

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

    /// The active members of `set`, by slot.
    pub fn in_order(&self, set: Members) -> Vec<MemberId> {
        self.active()
            .map(|member| member.id)
            .filter(|&id| set.contains(id))
            .collect()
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

    /// "slot 2" or "slots 2, 5": the active members that `present` lacks.
    pub fn slots_not_in(&self, present: Members) -> String {
        let slots: Vec<u8> = self
            .active()
            .filter(|m| !present.contains(m.id))
            .map(|m| m.slot)
            .collect();
        format!(
            "slot{} {}",
            if slots.len() == 1 { "" } else { "s" },
            crate::text::list(slots)
        )
    }

    fn is_valid(&self) -> bool {
        let ids: Members = self.members.iter().map(|member| member.id).collect();
        ids.len() == self.members.len() && self.voters().len() > self.parity.into()
    }
}

/// A state file's frame, and the hash that its first journal record chains to.
pub fn encode(head: &Head, image: &Image) -> (Vec<u8>, u64) {
    let mut payload = wire::encode(head);
    image.encode(&mut payload);
    wire::frame(MAGIC, &payload)
}

pub fn parse(mut payload: &[u8]) -> Option<(Head, Image)> {
    let head: Head = wire::take(&mut payload)?;
    (head.roster.is_valid() && head.history.is_valid()).then_some((head, Image::parse(payload)?))
}

/// The newest checkpoint on one disk, and the journal records that follow it.
pub struct Replica {
    /// Its history includes the journal's commits.
    pub head: Head,
    pub image: Arc<Image>,
    pub hash: u64,
    /// Which of [`STATE_FILES`] holds it.
    pub file: usize,
    pub journal: Chain,
}

/// All that one disk says about its pool.
#[derive(Default)]
pub struct Testimony {
    pub label: Option<Label>,
    pub replica: Option<Replica>,
    /// The format version and features, if a newer release has written here.
    pub newer: Option<(u32, u32)>,
    /// A read of its state or journal failed, so it may hold later commits than it shows.
    pub doubt: Option<io::Error>,
    /// See [`UNVERIFIED`].
    pub unverified: bool,
    /// See [`UNSWEPT`].
    pub unswept: bool,
}

impl Testimony {
    fn note(&mut self, error: io::Error) {
        if error.kind() != io::ErrorKind::NotFound {
            self.doubt = Some(error);
        }
    }

    /// Damage leaves a part out. Only a disk that has gone is an error.
    pub fn read(dir: &Dir<'_>, pool: PoolId) -> io::Result<Testimony> {
        let mut found = Testimony::default();
        match dir
            .read(label::FILE, 0, crate::buf::PAGE)
            .map(|page| Label::parse(&page))
        {
            Ok(Ok(label)) => found.label = Some(label),
            Ok(Err(FrameError::Newer { version, features })) => {
                found.newer = Some((version, features))
            }
            Ok(Err(FrameError::Damaged)) | Err(_) => {}
        }
        let mut states = Vec::new();
        for (file, name) in STATE_FILES.into_iter().enumerate() {
            match dir.read_frame(name, 0, MAGIC, Image::MAX_ENCODED_LEN) {
                Ok(Ok((payload, hash))) => {
                    states.extend(parse(&payload).map(|state| (state, hash, file)))
                }
                Ok(Err(FrameError::Newer { version, features })) => {
                    found.newer = Some((version, features))
                }
                Ok(Err(FrameError::Damaged)) => {}
                Err(error) => found.note(error),
            }
        }
        let ours = states
            .into_iter()
            .filter(|((head, _), ..)| head.pool == pool);
        if let Some(((mut head, image), hash, file)) =
            ours.max_by_key(|((head, _), ..)| head.history.checkpoint)
        {
            let (journal, read) = journal::read(dir, &mut head.history, hash);
            read.unwrap_or_else(|error| found.note(error));
            found.replica = Some(Replica {
                head,
                image: Arc::new(image),
                hash,
                file,
                journal,
            });
        }
        let may_have = |mark| !matches!(dir.size_if_any(mark), Ok(None));
        (found.unverified, found.unswept) = (may_have(UNVERIFIED), may_have(UNSWEPT));
        dir.size("")?;
        Ok(found)
    }

    /// Whether it is certain to lack commits of `history`. The very last may have been cut short.
    pub fn lags(&self, history: &History) -> bool {
        let replica = self.replica.as_ref().filter(|_| self.doubt.is_none());
        replica.is_some_and(|replica| replica.head.history.sequence + 1 < history.sequence)
    }
}
