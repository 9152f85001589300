//! Which disk each whole file should lie on. No I/O.
//!
//! A stripe has one column on each of k disks. So a disk with more than 1/k of all whole bytes forces
//! padding on the others, and that is its *limit*. Files of one folder stay together within that.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::ids::{Ino, MemberId};

/// The largest on each side that are tried in an exchange.
const EXCHANGED: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct Seat {
    /// The whole bytes that it has, or will have.
    pub load: u64,
    /// What its columns could hold in a full pool. It is 0 for a parity disk.
    pub capacity: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct File {
    pub ino: Ino,
    pub dir: Ino,
    pub bytes: u64,
}

pub struct Homes {
    seats: BTreeMap<MemberId, Seat>,
    /// The whole bytes that a full pool would hold.
    pool_capacity: u64,
    block_size: u64,
    total: u64,
}

/// Files that go together.
type Unit = (u64, Vec<File>);

fn part_of(total: u64, part: u64, whole: u64) -> u64 {
    (u128::from(total) * u128::from(part) / u128::from(whole.max(1))).min(1 << 62) as u64
}

/// The folders of `files` for which `is_kept` holds, and the other files one by one. The largest come first.
fn units(files: &[File], is_kept: impl Fn(Ino, u64) -> bool) -> Vec<Unit> {
    let (mut folders, mut units) = (BTreeMap::<Ino, Vec<File>>::new(), Vec::new());
    files
        .iter()
        .for_each(|it| folders.entry(it.dir).or_default().push(*it));
    for (dir, files) in folders {
        match files.iter().map(|it| it.bytes).sum() {
            bytes if is_kept(dir, bytes) => units.push((bytes, files)),
            _ => units.extend(files.into_iter().map(|it| (it.bytes, vec![it]))),
        }
    }
    units.sort_by_key(|it| Reverse(it.0));
    units
}

/// As many units as fit into so many bytes, the largest first.
fn fitting(units: &[Unit], mut bytes: u64) -> Vec<&Unit> {
    let fits = |it: &&Unit| bytes.checked_sub(it.0).map(|rest| bytes = rest).is_some();
    units.iter().filter(fits).collect()
}

/// What to give and what to take, so that about `wanted` bytes go over and well under `gap`.
fn trade<'a>(ours: &'a [Unit], theirs: &'a [Unit], wanted: u64, gap: u64) -> [Vec<&'a Unit>; 2] {
    if let given @ [_, ..] = &fitting(ours, wanted)[..] {
        return [given.to_vec(), Vec::new()];
    }
    let exchanges = ours.iter().rev().take(EXCHANGED).flat_map(|given| {
        let singles = theirs.iter().take(EXCHANGED).map(|it| vec![it]);
        (singles.chain([fitting(theirs, given.0 - wanted)])).map(move |taken| (given, taken))
    });
    let net = |(given, taken): &(&Unit, Vec<&Unit>)| {
        given.0.saturating_sub(taken.iter().map(|it| it.0).sum())
    };
    let useful = exchanges.filter(|it| net(it) > gap / 16 && net(it) < gap - gap / 16);
    let best = useful.min_by_key(|it| net(it).abs_diff(wanted));
    best.map_or_else(Default::default, |(given, taken)| [vec![given], taken])
}

impl Homes {
    pub fn new(seats: BTreeMap<MemberId, Seat>, pool_capacity: u64, block_size: u64) -> Homes {
        let total = seats
            .values()
            .map(|it| it.load)
            .fold(0, u64::saturating_add);
        Homes {
            seats,
            pool_capacity,
            block_size,
            total,
        }
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    /// Whether any disk could take a file.
    pub fn has_room(&self) -> bool {
        !self.lightest(0).is_empty()
    }

    pub fn members(&self) -> impl Iterator<Item = MemberId> {
        self.seats.keys().copied()
    }

    fn limit(&self, member: MemberId) -> u64 {
        part_of(self.total, self.seats[&member].capacity, self.pool_capacity)
    }

    fn excess(&self, member: MemberId) -> u64 {
        self.seats[&member].load.saturating_sub(self.limit(member))
    }

    fn is_over(&self, member: MemberId, percent: u64) -> bool {
        self.excess(member) > self.limit(member) / 100 * percent
    }

    /// The bytes above the limits, if some disk is more than 2% over.
    pub fn imbalance(&self) -> Option<u64> {
        let excess = self
            .members()
            .map(|it| self.excess(it))
            .fold(0, u64::saturating_add);
        self.members()
            .any(|it| self.is_over(it, 2))
            .then_some(excess)
    }

    /// The largest file for a disk.
    pub fn largest(&self, member: MemberId) -> u64 {
        self.seats
            .get(&member)
            .map_or(0, |it| it.capacity / 16 * 15)
    }

    /// The disks that take a file of so many bytes, those that lack most of their share first.
    fn lightest(&self, bytes: u64) -> Vec<MemberId> {
        let all = self.seats.values().map(|it| it.capacity).sum();
        let mut members = Vec::from_iter(
            self.members()
                .filter(|it| self.largest(*it) >= bytes.max(1)),
        );
        members.sort_by_key(|it| {
            let Seat { load, capacity } = self.seats[it];
            i128::from(load) - i128::from(part_of(self.total, capacity, all))
        });
        members
    }

    /// The fewest disks that hold a file, each with its part. Among equals, it keeps those that it `is_on`.
    pub fn parts(&self, bytes: u64, is_on: impl Fn(MemberId) -> bool) -> Vec<(MemberId, u64)> {
        let (mut members, mut room) = (self.lightest(0), 0);
        let most = members
            .iter()
            .map(|it| self.largest(*it))
            .max()
            .unwrap_or(0);
        members.sort_by_key(|it| {
            Reverse((part_of(8, self.largest(*it) + most / 16, most), is_on(*it)))
        });
        members.retain(|it| {
            room < bytes && {
                room += self.largest(*it);
                true
            }
        });
        members.sort_unstable();
        Vec::from_iter(
            members
                .into_iter()
                .map(|it| (it, part_of(bytes, self.largest(it), room))),
        )
    }

    pub fn add(&mut self, member: MemberId, bytes: u64) {
        self.total = self.total.saturating_add(bytes);
        self.shift(None, member, bytes);
    }

    fn shift(&mut self, from: Option<MemberId>, to: MemberId, bytes: u64) {
        if let Some(seat) = from.and_then(|it| self.seats.get_mut(&it)) {
            seat.load = seat.load.saturating_sub(bytes);
        }
        self.seats
            .entry(to)
            .and_modify(|it| it.load = it.load.saturating_add(bytes));
    }

    /// Gives new files their disks. `folders` tells where some of their neighbours lie.
    pub fn place(
        &mut self,
        files: &[File],
        mut folders: BTreeMap<Ino, MemberId>,
    ) -> Vec<(File, MemberId)> {
        self.total = files
            .iter()
            .map(|it| it.bytes)
            .fold(self.total, u64::saturating_add);
        let limits = self.members().map(|it| {
            (self.limit(it) / 2)
                .max(4 * self.block_size)
                .min(self.largest(it))
        });
        let (together, mut placed) = (limits.max().unwrap_or(0), Vec::new());
        for (bytes, files) in units(files, |_, bytes| bytes <= together) {
            let (dir, members) = (files[0].dir, self.lightest(bytes));
            let fits = |it: &MemberId| {
                members.contains(it) && self.seats[it].load + bytes <= self.limit(*it) / 100 * 101
            };
            if let Some(member) = folders
                .get(&dir)
                .copied()
                .filter(fits)
                .or(members.first().copied())
            {
                self.shift(None, member, bytes);
                folders.insert(dir, member);
                placed.extend(files.into_iter().map(|it| (it, member)));
            }
        }
        placed
    }

    /// Trades once between `heavy` and a lighter disk, and parts no folder but those that are `split`.
    fn relieve(
        &mut self,
        heavy: MemberId,
        residents: &mut BTreeMap<MemberId, Vec<File>>,
        split: &BTreeSet<Ino>,
    ) -> bool {
        let units_on = |member| {
            units(
                residents.get(&member).map_or(&[], Vec::as_slice),
                |dir, _| !split.contains(&dir),
            )
        };
        for light in self.lightest(0).into_iter().filter(|it| *it != heavy) {
            let room = self.limit(light).saturating_sub(self.seats[&light].load);
            let (mut ours, theirs) = (units_on(heavy), units_on(light));
            // A disk with no room may still take a large file for small ones, which it can pass on.
            let gap = (room + self.excess(heavy)).saturating_sub(self.excess(light));
            ours.retain(|it| gap > 0 && it.0 <= self.largest(light));
            let (wanted, gap) = match self.seats[&heavy].capacity {
                // A parity disk gives up its files at any price.
                0 => (room.max(ours.last().map_or(0, |it| it.0)), 0),
                _ => (room.max(gap / 2).min(self.excess(heavy)), gap),
            };
            let [given, taken] = trade(&ours, &theirs, wanted, gap);
            if given.is_empty() {
                continue;
            }
            for (units, from, to) in [(given, heavy, light), (taken, light, heavy)] {
                let files = Vec::from_iter(units.iter().flat_map(|it| it.1.iter().copied()));
                self.shift(Some(from), to, units.iter().map(|it| it.0).sum());
                let gone = BTreeSet::from_iter(files.iter().map(|it| it.ino));
                residents
                    .entry(from)
                    .or_default()
                    .retain(|it| !gone.contains(&it.ino));
                residents.entry(to).or_default().extend(files);
            }
            return true;
        }
        false
    }

    /// Moves some of the `residents` until no disk is more than 1% over its limit, as far as that goes.
    pub fn level(&mut self, residents: &mut BTreeMap<MemberId, Vec<File>>) {
        let mut folders = BTreeMap::<Ino, BTreeSet<MemberId>>::new();
        for (member, files) in residents.iter() {
            files
                .iter()
                .for_each(|it| _ = folders.entry(it.dir).or_default().insert(*member));
        }
        let mut split =
            BTreeSet::from_iter(folders.iter().filter(|it| it.1.len() > 1).map(|it| *it.0));
        // One of a few folders is not parted for less than a stripe of padding.
        let least = if folders.len() < 2 * self.lightest(0).len() {
            self.block_size
        } else {
            0
        };
        for _ in 0..16 * self.seats.len() {
            let mut heavy = Vec::from_iter(self.members().filter(|it| self.is_over(*it, 1)));
            heavy.sort_by_key(|it| Reverse(self.excess(*it)));
            if heavy.iter().any(|it| self.relieve(*it, residents, &split)) {
                continue;
            }
            heavy.retain(|it| self.is_over(*it, 2) && self.excess(*it) > least);
            let intact = heavy.iter().flat_map(|it| {
                units(residents.get(it).map_or(&[], Vec::as_slice), |dir, _| {
                    !split.contains(&dir)
                })
            });
            match intact
                .filter(|it| it.1.len() > 1)
                .max_by_key(|it| it.1.len())
            {
                Some((_, files)) => split.insert(files[0].dir),
                None => return,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1 << 20;

    fn homes(capacities: &[u64], pool_capacity: u64) -> Homes {
        let seats = capacities.iter().map(|it| Seat {
            load: 0,
            capacity: it * MB,
        });
        Homes::new((0..).zip(seats).collect(), pool_capacity * MB, MB)
    }

    /// Films in folder 1, photos in folder 2, and albums in the others.
    fn library(rng: &mut fastrand::Rng) -> Vec<File> {
        let films = Vec::from_iter((0..rng.usize(8..20)).map(|_| (1, rng.u64(30 * MB..120 * MB))));
        let photos = Vec::from_iter((0..300).map(|_| (2, rng.u64(MB / 4..MB))));
        let tracks = (0..160).map(|it| (3 + it / 10, rng.u64(MB..4 * MB)));
        let all = (100..).zip(films.into_iter().chain(photos).chain(tracks));
        all.map(|(ino, (dir, bytes))| File { ino, dir, bytes })
            .collect()
    }

    #[test]
    fn loads_end_within_three_percent_and_albums_stay_together_also_after_deletes() {
        let (mut albums, mut parted) = (0, 0);
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut residents = BTreeMap::<_, Vec<_>>::new();
            let fresh = || homes(&[9000, 9000, 9000, 9000, 0, 0], 36_000);
            for (file, member) in fresh().place(&library(&mut rng), BTreeMap::new()) {
                residents.entry(member).or_default().push(file);
            }
            for kept in [3, 2] {
                let mut homes = fresh();
                for (member, files) in &mut residents {
                    files.retain(|_| rng.u8(..3) < kept);
                    files.iter().for_each(|it| homes.add(*member, it.bytes));
                }
                homes.level(&mut residents);
                let loads = residents
                    .values()
                    .map(|it| it.iter().map(|it| it.bytes).sum::<u64>());
                assert!(
                    loads.max().unwrap() * 400 <= homes.total() * 103,
                    "seed {seed}"
                );
                assert!(residents.keys().all(|it| *it < 4));
                for album in 3..19 {
                    albums += 1;
                    parted += usize::from(
                        residents
                            .values()
                            .filter(|it| it.iter().any(|it| it.dir == album))
                            .count()
                            > 1,
                    );
                }
            }
        }
        assert!(parted * 50 < albums, "{parted} of {albums}");
    }

    #[test]
    fn a_parity_disk_gives_up_its_files() {
        let mut homes = homes(&[900, 900, 0], 1800);
        let film = File {
            ino: 5,
            dir: 1,
            bytes: 100 * MB,
        };
        homes.add(2, film.bytes);
        let mut residents = BTreeMap::from([(2, vec![film])]);
        homes.level(&mut residents);
        assert_eq!(residents, [(0, vec![film]), (2, vec![])].into());
    }

    #[test]
    fn a_file_takes_as_few_disks_as_hold_it() {
        let homes = homes(&[160, 320, 160, 160, 0], 800);
        let members = |bytes, on| {
            Vec::from_iter(
                homes
                    .parts(bytes * MB, |it| it == on)
                    .into_iter()
                    .map(|it| it.0),
            )
        };
        assert_eq!(members(300, 0), [1]);
        assert_eq!(members(301, 3), [1, 3]);
        assert_eq!(members(2000, 0), [0, 1, 2, 3]);
        assert_eq!(
            homes.parts(360 * MB, |it| it == 2),
            [(1, 240 * MB), (2, 120 * MB)]
        );
    }
}
