//! Which disks of a wide pool share stripes.
//!
//! The roomiest disks are ever other ones, so stripes would come to lie on all C(N, n) sets of
//! them, and each set is a row to count. But a few sets would leave a dead disk with few helpers.
//! So each disk gets into a few dozen sets, with partners as varied as can be. After that, a set
//! that is in use is taken again whenever its disks are nearly the roomiest.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::hash::xxh3_64_with_seed;
use crate::ids::{MemberId, Members};

/// New stripes take new sets until each disk is in so many.
const SETS_OF_A_DISK: usize = 32;
/// A stripe takes the roomiest of so many sets, drawn by lot.
const DRAWN: usize = 8;
/// The disks that share the blocks which one set has lost.
const HEIRS: usize = 3;
/// A rebalance empties so many sets at a time into each disk.
const ROUTES: usize = 64;

/// The room of the disks that may take a block.
pub type Ranks = BTreeMap<MemberId, i64>;

/// The sets of members that stripes lie on.
#[derive(Default)]
pub struct DiskSets {
    sets: BTreeSet<Members>,
    /// For each disk that a rebalance fills, the sets that it is emptying into others.
    routes: BTreeMap<MemberId, usize>,
}

fn lot(set: Members, seed: u64) -> u64 {
    xxh3_64_with_seed(&set.0.to_le_bytes(), seed)
}

/// Disks count as equally roomy within this. It shrinks with the `room`, so none is stranded.
fn slack(room: i64, block: i64) -> i64 {
    (room / 64).max((room / 4).min(8 * block)).max(0)
}

/// Whether all C(`disks`, `width`) sets may as well be used. The disks then stay level to a block.
fn has_few_sets(disks: usize, width: usize) -> bool {
    let more = |sets: usize, taken| {
        Some(sets * (disks - taken) / (taken + 1)).filter(|it| *it <= 4 * SETS_OF_A_DISK)
    };
    (0..width.min(disks - width)).try_fold(1, more).is_some()
}

fn roomiest_first(ranks: &Ranks) -> Vec<i64> {
    let mut sorted = Vec::from_iter(ranks.values().copied());
    sorted.sort_unstable_by_key(|rank| Reverse(*rank));
    sorted
}

fn room_of(set: Members, ranks: &Ranks) -> i128 {
    set.iter().map(|it| i128::from(ranks[&it])).sum()
}

fn those(ranks: &Ranks, test: impl Fn(i64) -> bool) -> Members {
    ranks
        .iter()
        .filter(|(_, rank)| test(**rank))
        .map(|(member, _)| *member)
        .collect()
}

impl FromIterator<Members> for DiskSets {
    fn from_iter<I: IntoIterator<Item = Members>>(sets: I) -> DiskSets {
        DiskSets {
            sets: sets.into_iter().collect(),
            routes: BTreeMap::new(),
        }
    }
}

impl DiskSets {
    /// The disks of a new stripe, of which `ranks` has enough. Each stripe has another `turn`.
    pub fn for_stripe(&self, ranks: &Ranks, width: usize, block: i64, turn: u64) -> Members {
        let (level, all) = (roomiest_first(ranks)[width - 1], those(ranks, |_| true));
        let slack = match has_few_sets(ranks.len(), width) {
            true => slack(level, block).min(block * 3 / 4),
            false => slack(level, block),
        };
        let needed = those(ranks, |rank| rank > level + slack);
        let allowed = those(ranks, |rank| rank >= level - slack);

        let mut sets = Vec::from_iter(self.sets.iter().copied());
        sets.retain(|set| set.len() == width && (*set - all).is_empty());
        let holding = |member| sets.iter().filter(move |set| set.contains(member));
        let lacks_sets = |member| holding(member).nth(SETS_OF_A_DISK - 1).is_none();
        let mut fitting = sets.clone();
        fitting.retain(|set| (needed - *set).is_empty() && (*set - allowed).is_empty());

        if fitting.is_empty() || allowed.iter().any(lacks_sets) {
            let mut new = needed;
            while new.len() < width {
                let key = |&member: &MemberId| {
                    let met: usize = holding(member).map(|set| (*set & new).len().pow(2)).sum();
                    (met, holding(member).count(), Reverse(ranks[&member]))
                };
                new = new | (allowed - new).iter().min_by_key(key).into_iter().collect();
            }
            if fitting.is_empty() || (!self.sets.contains(&new) && new.iter().any(lacks_sets)) {
                return new;
            }
        }
        fitting.sort_by_cached_key(|set| lot(*set, turn));
        (fitting
            .into_iter()
            .take(DRAWN)
            .max_by_key(|set| room_of(*set, ranks)))
        .expect("some set fits")
    }

    /// A set in use that is `as_good` as a `new` one, once there are enough.
    pub fn or_known(
        &self,
        new: Members,
        ranks: &Ranks,
        as_good: impl Fn(Members) -> bool,
    ) -> Members {
        if self.sets.len() * new.len() < SETS_OF_A_DISK * ranks.len() {
            return new;
        }
        let (all, sets) = (those(ranks, |_| true), self.sets.iter().copied());
        let fitting =
            sets.filter(|&set| set.len() == new.len() && (set - all).is_empty() && as_good(set));
        (fitting.max_by_key(|set| room_of(*set, ranks))).unwrap_or(new)
    }

    /// The disks among `ranks` that may take over a block from `set`. They stay the same while they
    /// have room, so a rebuild turns one set into a few, and into one once there are many.
    pub fn heirs(
        count: usize,
        disks: usize,
        set: Members,
        ranks: &Ranks,
        block: i64,
    ) -> Vec<MemberId> {
        let sorted = roomiest_first(ranks);
        let rank = |place: usize| sorted.get(place).copied().unwrap_or(0);
        let least = rank(0).min(rank(sorted.len() / 2) / 2 + 8 * block);
        let mut heirs = Vec::from_iter(those(ranks, |rank| rank >= least).iter());
        heirs.sort_by_cached_key(|&member| lot(set, member.into()));
        heirs.truncate(if count > disks * SETS_OF_A_DISK / 2 {
            1
        } else {
            HEIRS
        });
        heirs
    }

    /// How many sets have a disk of `full` whose place `target` has taken in another.
    fn count_routes(&self, full: Members, target: MemberId) -> usize {
        let reached = self.sets.iter().filter(|set| set.contains(target));
        let origins = reached.flat_map(|&set| {
            (full - set)
                .iter()
                .map(move |source| (set - Members::of(target)) | Members::of(source))
        });
        origins
            .filter(|origin| self.sets.contains(origin))
            .take(ROUTES)
            .count()
    }

    /// For a rebalance: which of `sources` gives its block of a stripe on `set` to which of `targets`.
    /// The two must differ by `gain`. Sets are emptied a few at a time, each into one other.
    pub fn for_move(
        &mut self,
        set: Members,
        sources: &Ranks,
        targets: &Ranks,
        (block, gain): (i64, i64),
    ) -> Option<(MemberId, MemberId)> {
        let rank = |(_, rank): &(&MemberId, &i64)| **rank;
        let (&source, &least) = sources
            .iter()
            .filter(|it| set.contains(*it.0))
            .min_by_key(rank)?;
        let (&target, &most) = targets
            .iter()
            .filter(|it| !set.contains(*it.0))
            .max_by_key(rank)?;
        let moved = |from, to| (set - Members::of(from)) | Members::of(to);
        if most - least < gain {
            return None;
        } else if self.sets.len() <= ROUTES {
            self.sets.insert(moved(source, target));
            return Some((source, target));
        }

        let sum: i128 = sources.values().map(|&rank| i128::from(rank)).sum();
        let (mean, slack) = ((sum / sources.len() as i128) as i64, slack(most, block));
        let full = those(sources, |rank| {
            rank < mean && most - rank >= gain.max(slack)
        });
        for to in (those(targets, |rank| rank >= most - slack / 2) - set).iter() {
            let has_route = |from: &MemberId| {
                targets[&to] - sources[from] >= gain && self.sets.contains(&moved(*from, to))
            };
            if let Some(from) = (full & set)
                .iter()
                .filter(has_route)
                .min_by_key(|it| sources[it])
            {
                return Some((from, to));
            }
        }
        let routes = self.routes.get(&target).copied();
        let routes = routes.unwrap_or_else(|| self.count_routes(full, target));
        let opens = routes < ROUTES && most - least >= slack;
        self.routes.insert(target, routes + usize::from(opens));
        self.sets.extend(opens.then(|| moved(source, target)));
        opens.then_some((source, target))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::capacity;

    /// Disks whose room is counted in blocks, and their stripes.
    struct Model {
        rooms: Ranks,
        stripes: Vec<Members>,
    }

    impl Model {
        fn new(sizes: impl IntoIterator<Item = i64>) -> Model {
            Model {
                rooms: (0..).zip(sizes).collect(),
                stripes: Vec::new(),
            }
        }

        fn sets(&self) -> DiskSets {
            self.stripes.iter().copied().collect()
        }

        fn count(&self) -> usize {
            self.sets().sets.len()
        }

        fn book(&mut self, members: Members, sign: i64) {
            members
                .iter()
                .for_each(|it| _ = self.rooms.entry(it).and_modify(|room| *room -= sign));
        }

        fn fill(&mut self, width: usize, most: usize) {
            let mut sets = self.sets();
            for turn in 0..most {
                let mut open = self.rooms.clone();
                open.retain(|_, room| *room > 0);
                if open.len() < width {
                    return;
                }
                let set = sets.for_stripe(&open, width, 1, turn as u64);
                assert_eq!(set.len(), width);
                sets.sets.insert(set);
                self.stripes.push(set);
                self.book(set, 1);
            }
        }

        fn shift(&mut self, stripe: usize, from: MemberId, to: MemberId) {
            self.stripes[stripe].remove(from);
            self.stripes[stripe].insert(to);
            self.book(Members::of(from), -1);
            self.book(Members::of(to), 1);
        }

        fn lose(&mut self, dead: MemberId) {
            let (count, disks) = (self.count(), self.rooms.len() - 1);
            self.rooms.remove(&dead);
            for stripe in 0..self.stripes.len() {
                let (set, mut open) = (self.stripes[stripe], self.rooms.clone());
                if set.contains(dead) {
                    open.retain(|member, _| !set.contains(*member));
                    let heirs = DiskSets::heirs(count, disks, set, &open, 1);
                    self.shift(
                        stripe,
                        dead,
                        *heirs.iter().max_by_key(|it| open[it]).unwrap(),
                    );
                }
            }
        }

        fn rebalance(&mut self) {
            let mut moved = true;
            while std::mem::take(&mut moved) {
                for first in (0..self.stripes.len()).step_by(1024) {
                    let mut sets = self.sets();
                    for stripe in first..self.stripes.len().min(first + 1024) {
                        let found =
                            sets.for_move(self.stripes[stripe], &self.rooms, &self.rooms, (1, 2));
                        moved |= found
                            .map(|(from, to)| self.shift(stripe, from, to))
                            .is_some();
                    }
                }
            }
        }

        fn spread(&self) -> i64 {
            self.rooms.values().max().unwrap() - self.rooms.values().min().unwrap()
        }
    }

    #[test]
    fn few_sets_fill_any_disks_as_far_as_they_go() {
        let mixed = |count: i64| {
            Vec::from_iter((0..count).map(|it| [400, 800, 1200, 2000][it as usize % 4] + it))
        };
        for (sizes, width) in [
            (vec![1000; 24], 6),
            (vec![1000; 56], 6),
            (vec![1000; 56], 24),
            (mixed(24), 6),
            (mixed(56), 6),
            (mixed(24), 18),
            (Vec::from_iter((1..=56).map(|it| 40 * it)), 10),
            (vec![9000, 9000, 1000, 1000, 900, 500, 500, 100], 4),
        ] {
            let ideal = capacity::stripe_bytes(sizes.iter().map(|it| *it as u64).collect(), width);
            let (disks, mut model) = (sizes.len(), Model::new(sizes));
            model.fill(width, usize::MAX);
            let (stripes, sets) = (model.stripes.len(), model.count());
            println!("{width} of {disks}: {stripes} of {ideal} stripes on {sets} sets");
            assert!(stripes as u64 + 1 >= ideal && sets <= SETS_OF_A_DISK * disks);
        }
    }

    #[test]
    fn a_narrow_pool_stays_level_and_still_uses_many_sets() {
        for (disks, width) in [(4, 3), (5, 3), (6, 3), (8, 6), (8, 4)] {
            let mut model = Model::new(vec![1000; disks]);
            for _ in 0..100 {
                model.fill(width, 1);
                assert!(model.spread() <= 1);
            }
            assert!(model.count() >= disks, "{width} of {disks}");
        }
    }

    #[test]
    fn disks_that_come_and_go_add_few_sets() {
        for disks in [24, 52] {
            let mut model = Model::new(vec![4000; disks]);
            model.fill(6, 2000 * disks / 6);
            for round in 0..8 {
                model.lose(round);
                let rebuilt = model.count();
                model.rooms.insert(disks as MemberId + round, 4000);
                model.rebalance();
                let (sets, spread) = (model.count(), model.spread());
                println!("{disks} disks: {rebuilt} sets, then {sets}, {spread} blocks apart");
                assert!(sets <= 2 * SETS_OF_A_DISK * disks && spread <= 2000 / 32);
            }
        }
    }
}
