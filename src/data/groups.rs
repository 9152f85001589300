//! Disks that fail together, and spreading a stripe over them.
//!
//! Spreading never costs room. With S as in [`capacity::stripe_bytes`], a disk with S or more must
//! be in every stripe, and any choice of the others leaves room for as many stripes.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::capacity;
use super::disk_sets::Ranks;
use crate::catalog::{View, settings};
use crate::disk::{FsStats, Medium};
use crate::error::Result;
use crate::ids::{MemberId, Members};
use crate::reasons::Notice;
use crate::replica::Replicas;

/// What the disks of a group have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Bond {
    Drive,
    Host,
    /// The user has said so.
    Group,
}

impl Bond {
    pub const ALL: [Bond; 3] = [Bond::Drive, Bond::Host, Bond::Group];

    pub fn name(self) -> &'static str {
        match self {
            Bond::Drive => "drive",
            Bond::Host => "host",
            Bond::Group => "group",
        }
    }

    /// The active members that have it, and the name that the user gave. No member is in two.
    pub fn groups(
        self,
        view: &View,
        replicas: &Replicas,
    ) -> Result<Vec<(Option<String>, Members)>> {
        let roster = replicas.membership().roster();
        let key: fn(FsStats) -> Option<u64> = match self {
            Bond::Drive => |space| Some(space.device),
            Bond::Host => |space| Some(space.host).filter(|&host| host != 0),
            Bond::Group => {
                let named = settings::groups(view)?;
                let groups = named.iter().map(|(name, slots)| {
                    let members = roster.active().filter(|it| slots.contains(&it.slot));
                    (
                        Some(name.clone()),
                        Members::from_iter(members.map(|it| it.id)),
                    )
                });
                return Ok(groups.filter(|it| !it.1.is_empty()).collect());
            }
        };
        let mut groups = BTreeMap::<u64, Members>::new();
        for disk in replicas.disks().among(roster.voters()) {
            if let Some(key) = disk.space().and_then(key) {
                groups.entry(key).or_default().insert(disk.member);
            }
        }
        Ok(groups.into_values().map(|it| (None, it)).collect())
    }
}

/// The groups that make a difference to placement. They may overlap.
#[derive(Clone, Debug, Default)]
pub struct Groups(Vec<Members>);

/// The room from which on a disk is needed in every stripe.
fn level(ranks: &Ranks, width: usize) -> i64 {
    let rooms = ranks.values().map(|&rank| rank.max(0) as u64);
    capacity::stripe_bytes(rooms.collect(), width) as i64
}

impl Groups {
    pub(super) fn of(view: &View, replicas: &Replicas) -> Result<Groups> {
        let (voters, mut all) = (replicas.membership().roster().voters(), Vec::new());
        for bond in Bond::ALL {
            all.extend(bond.groups(view, replicas)?.into_iter().map(|it| it.1));
        }
        all.retain(|group| group.len() > 1 && *group != voters);
        Ok(Groups(all))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many others of `set` would fail with `member`.
    pub(super) fn company(&self, set: Members, member: MemberId) -> usize {
        let own = self.0.iter().filter(|group| group.contains(member));
        own.map(|&group| ((group & set) - Members::of(member)).len())
            .sum()
    }

    pub(super) fn crowding(&self, set: Members) -> usize {
        set.iter().map(|member| self.company(set, member)).sum()
    }

    /// The disks that a new stripe needs for the sake of room, and all that it should get.
    pub(super) fn spread(&self, ranks: &Ranks, width: usize, block: i64) -> (Members, Members) {
        let (level, mut left) = (level(ranks, width), Vec::from_iter(ranks.keys().copied()));
        left.sort_by_key(|member| Reverse(ranks[member]));
        let needed = left
            .iter()
            .take(width)
            .filter(|it| ranks[it] + block > level);
        let needed = Members::from_iter(needed.copied());
        let mut set = needed;
        while set.len() < width {
            let others = left.iter().filter(|it| !set.contains(**it));
            set.insert(
                *others
                    .min_by_key(|it| self.company(set, **it))
                    .expect("there are enough"),
            );
        }
        (needed, set)
    }

    /// By how much a stripe on `set` gets more crowded if a block moves.
    fn change(&self, set: Members, (from, to): (MemberId, MemberId)) -> isize {
        self.company(set - Members::of(from), to) as isize - self.company(set, from) as isize
    }

    /// Whether a rebalance may make that move. It may crowd a stripe only to gain room.
    pub fn allow(
        &self,
        ranks: &Ranks,
        set: Members,
        (from, to): (MemberId, MemberId),
        block: i64,
    ) -> bool {
        self.change(set, (from, to)) <= 0 || {
            let (level, rank) = (level(ranks, set.len()), |it| {
                ranks.get(&it).copied().unwrap_or(0)
            });
            rank(to) > level + 2 * block && rank(from) < level
        }
    }

    /// The move that spreads a stripe best, of those that cost no room.
    pub fn loosening(
        &self,
        ranks: &Ranks,
        set: Members,
        sources: Members,
        targets: Members,
        block: i64,
    ) -> Option<(MemberId, MemberId)> {
        let crowded = Vec::from_iter(
            (set & sources)
                .iter()
                .filter(|it| self.company(set, *it) > 0),
        );
        let level = (!crowded.is_empty()).then(|| level(ranks, set.len()))?;
        let spared = crowded
            .into_iter()
            .filter(|it| ranks[it] + 2 * block < level);
        let moves = spared.flat_map(|from| (targets - set).iter().map(move |to| (from, to)));
        let helpful = moves.filter(|it| ranks[&it.1] > 2 * block && self.change(set, *it) < 0);
        helpful.min_by_key(|&(from, to)| (self.change(set, (from, to)), ranks[&from] - ranks[&to]))
    }
}

/// The disks that are probably not where they were meant to be.
pub fn misplaced(disks: &[(PathBuf, FsStats)]) -> Vec<Notice> {
    let notice = |(dir, space): &(PathBuf, FsStats)| match space.medium {
        _ if disks.iter().all(|(_, other)| other.medium == space.medium) => None,
        Medium::Disk => None,
        Medium::System => Some(Notice::OnSystemDisk(dir.clone())),
        Medium::Memory => Some(Notice::InMemory(dir.clone())),
    };
    disks.iter().filter_map(notice).collect()
}

/// The disks that one failure can take together.
pub fn sharing(disks: &[(PathBuf, FsStats)], parity: usize) -> Vec<Notice> {
    let shared = |key: fn(&FsStats) -> Option<u64>, most: usize| {
        let mut groups = BTreeMap::<_, Vec<PathBuf>>::new();
        for (key, dir) in disks.iter().filter_map(|(dir, it)| Some((key(it)?, dir))) {
            groups.entry(key).or_default().push(dir.clone());
        }
        Vec::from_iter(groups.into_values().filter(|group| group.len() > most))
    };
    let (filesystems, mut drives) = (
        shared(|it| Some(it.filesystem), 1),
        shared(|it| Some(it.device), 1),
    );
    drives.retain(|group| !filesystems.contains(group));
    let hosts = shared(|it| Some(it.host).filter(|&host| host != 0), parity);
    (filesystems.into_iter().map(Notice::SharedFilesystem))
        .chain(drives.into_iter().map(Notice::SharedDrive))
        .chain(hosts.into_iter().map(Notice::SharedHost))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_pairs(disks: u8) -> Groups {
        Groups((0..disks / 2).map(|it| Members(3 << (2 * it))).collect())
    }

    /// Returns how crowded each stripe is.
    fn fill(groups: &Groups, sizes: &[i64], width: usize) -> Vec<usize> {
        let (mut ranks, mut stripes) = (
            Ranks::from_iter((0..).zip(sizes.iter().copied())),
            Vec::new(),
        );
        while ranks.len() >= width {
            let (_, set) = groups.spread(&ranks, width, 1);
            stripes.push(groups.crowding(set));
            ranks.retain(|member, rank| {
                *rank -= i64::from(set.contains(*member));
                *rank > 0
            });
        }
        stripes
    }

    #[test]
    fn stripes_are_spread_as_far_as_that_costs_no_room() {
        let even = fill(&in_pairs(12), &[100; 12], 6);
        assert_eq!((even.len(), even.iter().sum::<usize>()), (200, 0));
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let sizes =
                Vec::from_iter((0..8).map(|_| [10, 20, 40, 200][rng.usize(..4)] + rng.i64(0..9)));
            let (width, rooms) = (rng.usize(2..8), sizes.iter().map(|&it| it as u64));
            let ideal = capacity::stripe_bytes(rooms.collect(), width);
            assert_eq!(
                fill(&in_pairs(8), &sizes, width).len() as u64,
                ideal,
                "{width} of {sizes:?}"
            );
        }
    }

    #[test]
    fn a_rebalance_crowds_a_stripe_only_to_gain_room_and_never_undoes_that() {
        let (groups, all) = (in_pairs(6), Members(0b111111));
        let ranks = |rooms: [i64; 6]| Ranks::from_iter((0..).zip(rooms));
        let (crowded, spread) = (Members(0b000111), Members(0b010101));
        let level = ranks([50, 40, 50, 50, 60, 50]);
        assert_eq!(groups.loosening(&level, crowded, all, all, 1), Some((1, 4)));
        assert!(
            !groups.allow(&level, spread, (4, 1), 1) && groups.allow(&level, spread, (0, 1), 1)
        );
        let lopsided = ranks([900, 900, 9, 9, 9, 9]);
        assert_eq!(groups.loosening(&lopsided, crowded, all, all, 1), None);
        assert!(groups.allow(&lopsided, spread, (4, 1), 1));
    }
}
