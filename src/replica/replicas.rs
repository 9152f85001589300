//! The parts of this folder, put together for one mount.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use serde_bytes::ByteBuf;

use super::commit_state::CommitState;
use super::copies::OnDisk;
use super::discovery::{Access, Discovery};
use super::membership::Membership;
use super::mirror::Mirror;
use super::report::{self, DiskReport, Reported};
use super::rivals;
use super::sweep_marks::SweepMarks;
use super::tree::Source;
use super::version::Version;
use crate::crypto::Key;
use crate::disk::{Disk, DiskSet};
use crate::format::history::History;
use crate::format::lock::Lock;
use crate::format::roster::{Member, Role, Roster};
use crate::format::superblock::{Owner, Superblock};
use crate::format::wire::Features;
use crate::ids::{DiskId, Members, PoolId};
use crate::reasons::{Notice, ReadOnly};
use crate::runtime::Runtime;

pub struct Replicas {
    disks: Arc<DiskSet>,
    membership: Arc<Membership>,
    mirror: Arc<Mirror>,
    sweep_marks: SweepMarks,
    force_newer: bool,
    /// As of the mount.
    features: Features,
    /// The commit lock. It is held across I/O, so no read takes it.
    commit_state: Mutex<CommitState>,
}

impl Replicas {
    fn new(superblock: Superblock, access: &Access, runtime: Arc<dyn Runtime>) -> Replicas {
        let (disks, roster) = (
            DiskSet::new(superblock.pool, superblock.history.epoch, runtime),
            superblock.roster.clone(),
        );
        let features = superblock.features;
        for member in &roster.members {
            disks.insert(disks.new_disk(member.id, member.disk));
        }
        let reason = match access.read_only {
            true => ReadOnly::ByChoice,
            false => ReadOnly::Opening,
        };
        let membership = Arc::new(Membership::new(disks.clone(), roster, reason));
        let commit_state = CommitState::new(
            disks.clone(),
            membership.clone(),
            superblock,
            access.key.clone(),
        );
        Replicas {
            mirror: Arc::new(Mirror::new(
                disks.clone(),
                membership.clone(),
                access.key.clone(),
            )),
            commit_state: Mutex::new(commit_state),
            sweep_marks: SweepMarks::default(),
            force_newer: access.force_newer,
            features,
            disks,
            membership,
        }
    }

    /// For a new pool of `count` disks, none of which is attached yet.
    pub fn blank(
        count: u8,
        parity: u8,
        encryption: Option<(Key, Lock)>,
        runtime: Arc<dyn Runtime>,
    ) -> Replicas {
        let (key, lock) = encryption.unzip();
        let member = |id| Member {
            id,
            slot: id,
            disk: DiskId(runtime.random(&format!("disk {id}")) as u64),
            role: Role::Active,
            path: ByteBuf::new(),
        };
        let members = (0..count).map(member).collect();
        let superblock = Superblock {
            pool: PoolId(runtime.random("pool")),
            history: History::default().next([], rivals::nonce(&*runtime)),
            roster: Roster { parity, members },
            owner: None,
            unswept: Members::ALL,
            features: lock
                .as_ref()
                .map_or(Features::default(), |_| Features::ENCRYPTED),
            lock,
        };
        Replicas::new(
            superblock,
            &Access {
                key,
                ..Access::default()
            },
            runtime,
        )
    }

    /// As the winner of the election has them. Nothing is written.
    pub fn recover(found: &Discovery, access: &Access, runtime: Arc<dyn Runtime>) -> Replicas {
        let (winner, ballots) = (found.winner(), found.ballots());
        let (last, voters) = (
            &winner.superblock.history,
            winner.superblock.roster.voters(),
        );
        let seen = ballots.iter().filter_map(|ballot| ballot.report.history());
        let superblock = Superblock {
            history: last.next(seen, rivals::nonce(&*runtime)),
            owner: Some(Owner {
                remote: found.is_remote(),
                ..access.host.clone()
            }),
            ..winner.superblock.clone()
        };
        let replicas = Replicas::new(superblock, access, runtime);

        let ballot_of = |disk: &Disk| ballots.iter().find(|ballot| ballot.disk == disk.id);
        for disk in replicas.disks.all() {
            if let Some(ballot) = ballot_of(&disk) {
                disk.attach(found.backing_of(ballot).clone());
            }
        }
        let those = |test: &dyn Fn(&DiskReport) -> bool| {
            (replicas.disks).those(|disk| ballot_of(disk).is_some_and(|it| test(&it.report)))
        };
        let same_pages = those(&|report| {
            !report.unverified && report.checkpoint.as_ref().map(|it| it.hash) == Some(winner.hash)
        });
        let doubted = those(&|report| {
            report.unswept || report.history().map(|it| it.sequence) < Some(last.sequence)
        });
        replicas
            .sweep_marks
            .mark(winner.superblock.unswept | (voters - same_pages));
        replicas.sweep_marks.doubt(doubted & voters);
        let membership = &replicas.membership;
        membership.set_holders(those(&|report| report.keeps_up_with(last)));
        found
            .notices()
            .iter()
            .for_each(|it| membership.notice(it.clone()));
        let mirror = &replicas.mirror;
        mirror.publish(Arc::new(match access.read_only {
            true => Version::unread(&winner.index),
            false => Version::recover(&**mirror, &winner.index),
        }));
        for disk in replicas.disks.all().iter().filter(|_| !access.read_only) {
            // Until this mount has a checkpoint, any of these may win the next one.
            ballot_of(disk).and_then(|it| replicas.protect_contender(disk, &it.report, last));
        }
        replicas.guard_older_state(&replicas.lock(), those(&|report| report.lags(last)));
        replicas
    }

    /// Keeps new pages off those of a disk's own state, if that may yet win a mount: it is at most
    /// one commit behind `history`. Returns its version, unless that is the published one.
    pub(super) fn protect_contender(
        &self,
        disk: &Arc<Disk>,
        report: &DiskReport,
        history: &History,
    ) -> Option<Arc<Version>> {
        let index = &report.checkpoint.as_ref()?.index;
        if !report.keeps_up_with(history) || index == self.mirror.published().index() {
            return None;
        }
        let version = Version::read(&OnDisk(&self.mirror, disk), index)
            .unwrap_or_else(|_| Version::unread(index));
        let version = Arc::new(version);
        self.mirror.protect(version.clone());
        Some(version)
    }

    pub(super) fn features(&self) -> Features {
        self.features
    }

    /// That of an encrypted pool.
    pub fn key(&self) -> Option<&Key> {
        self.mirror.key()
    }

    /// Reads `disks`, and leaves out those that have gone.
    pub fn reports(&self, disks: Vec<Arc<Disk>>) -> Reported {
        report::reports(disks, self.disks.pool(), self.key())
    }

    pub fn disks(&self) -> &Arc<DiskSet> {
        &self.disks
    }

    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    pub fn mirror(&self) -> &Arc<Mirror> {
        &self.mirror
    }

    pub fn sweep_marks(&self) -> &SweepMarks {
        &self.sweep_marks
    }

    /// Waits for the commit that is under way, and keeps others from starting.
    pub fn lock(&self) -> MutexGuard<'_, CommitState> {
        self.commit_state.lock()
    }

    /// Stops all writing if the `lagging` disks have been put back from older copies.
    /// Catching them up would delete what may be the only whole state.
    pub fn guard_older_state(&self, _locked: &CommitState, lagging: Members) {
        let (membership, roster) = (&self.membership, self.membership.roster());
        if !self.force_newer && roster.has_gone_back(lagging) {
            membership.set_holders(membership.holders() - lagging);
            self.disks.claim().give_up(ReadOnly::GoneBack);
            let older = (lagging & roster.voters()).iter();
            let older = older.map(|member| membership.path_of(member));
            membership.notice(Notice::OlderCopies(older.collect()));
        }
    }
}
