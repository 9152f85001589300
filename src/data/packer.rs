//! Choosing the next stripe in columns.
//!
//! Each column takes the files that have errands to its disk, and bytes that loose columns hold on the
//! same disk. So no file leaves its disk here. One loose stripe, the *primary*, is taken whole if it can
//! be, and so the new one takes no more room than is given back.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::column_load::ColumnLoad;
use super::mover::{MAX_SPANS, Mover, Purpose};
use super::space::Space;
use crate::catalog::arranging::{self, TO_STRIPES};
use crate::catalog::columns;
use crate::catalog::whereabouts::{self, Piece};
use crate::catalog::{Transaction, View, extents, stripes};
use crate::error::Result;
use crate::format::arranging::Errand;
use crate::format::rows::Placement;
use crate::ids::{Ino, MemberId, Members, StripeId};
use crate::replica::Replicas;

/// The loose stripes that are considered, for each disk.
const CANDIDATES: usize = 256;
/// The extents and errands that are looked at for one column.
const VISITS: usize = 8192;
const BATCH: usize = 64;
/// Disks whose errands differ by less than so many blocks count as equal, so that they keep their company.
const ROUGHLY: u64 = 64;

pub struct Packer {
    replicas: Arc<Replicas>,
    space: Arc<Space>,
    mover: Arc<Mover>,
    round: Mutex<Round>,
}

/// A round of tightening rewrites only the stripes that were there when it began, and so it ends.
#[derive(Clone, Copy, Default)]
enum Round {
    #[default]
    None,
    Running {
        last: StripeId,
        slack: u64,
    },
    /// The last one left this slack, and had gained nothing.
    InVain(u64),
}

/// What is left of an errand.
pub type Remainder = (MemberId, Ino, Option<Errand>);

pub struct Packing {
    pub load: ColumnLoad,
    pub remainders: Vec<Remainder>,
    len: usize,
    /// Of the stripes in columns that it empties.
    emptied: usize,
    /// The bytes that it takes from stripes that are not in columns.
    unstriped: usize,
    /// Some of its bytes were compressed.
    expands: bool,
}

struct Donor {
    id: StripeId,
    live: usize,
    placement: Placement,
}

impl Donor {
    fn live_on(&self, member: MemberId) -> usize {
        let column = columns::of(&self.placement).find(|it| it.0 == member);
        column.map_or(0, |it| it.1.live as usize)
    }

    fn members(&self) -> impl Iterator<Item = MemberId> {
        columns::of(&self.placement)
            .filter(|it| it.1.live > 0)
            .map(|it| it.0)
    }
}

/// The members on which `donors` have live bytes, those with most first.
fn givers(donors: &[Donor]) -> Vec<MemberId> {
    let mut members =
        Vec::from_iter(Members::from_iter(donors.iter().flat_map(Donor::members)).iter());
    members.sort_by_cached_key(|member| {
        Reverse(donors.iter().map(|it| it.live_on(*member)).sum::<usize>())
    });
    members
}

impl Packing {
    fn of(view: &View, load: ColumnLoad, remainders: Vec<Remainder>) -> Result<Packing> {
        let (mut emptied, mut unstriped, mut expands) = (0, 0, false);
        for (id, bytes) in load.sources() {
            let record = stripes::record(view, id)?.unwrap_or_default();
            // Bytes that were compressed give back less.
            let packed = bytes * record.packed_live() as usize / record.live.max(1) as usize;
            match record.placement.filter(Placement::is_in_columns) {
                Some(it) if bytes >= record.live as usize => emptied += it.len as usize,
                Some(_) => {}
                None => (unstriped, expands) = (unstriped + packed, expands || packed < bytes),
            }
        }
        let len = view
            .geometry()
            .len_in_columns(load.columns().iter().map(|it| it.used));
        Ok(Packing {
            len: if load.bytes() == 0 { 0 } else { len },
            load,
            remainders,
            emptied,
            unstriped,
            expands,
        })
    }

    /// The room that the pool loses by it, if that is worth a thought.
    pub fn growth(&self) -> u64 {
        let growth = self.len.saturating_sub(self.emptied + self.unstriped);
        if growth > self.len / 128 {
            growth as u64
        } else {
            0
        }
    }

    pub fn is_padded(&self) -> bool {
        self.len - self.load.bytes() > self.len / 128
    }

    pub fn purpose(&self) -> Purpose {
        Purpose {
            frees_room: self.emptied >= self.len,
            ..Purpose::default()
        }
    }
}

pub fn save_remainders(txn: &mut Transaction, remainders: &[Remainder]) -> Result<()> {
    (remainders.iter()).try_for_each(|&(to, ino, left)| arranging::set_errand(txn, to, ino, left))
}

/// Offers `take` the pieces that have yet to go to a member, until it takes one in part. It returns
/// how much it took. Pieces that cannot be moved stay where they are.
pub fn run_errands(
    view: &View,
    to: MemberId,
    is_movable: &dyn Fn(StripeId) -> Result<bool>,
    mut take: impl FnMut(&Piece) -> usize,
) -> Result<Vec<Remainder>> {
    let (mut remainders, mut visits, target) =
        (Vec::new(), 0, Some(to).filter(|it| *it != TO_STRIPES));
    let mut movable = BTreeMap::new();
    for (ino, mut errand) in arranging::errands(view, to, VISITS)? {
        let (mut next, mut is_full) = (Some(errand.start), false);
        while let Some(start) = next.filter(|_| !is_full && visits < VISITS) {
            let pieces;
            (pieces, next) = whereabouts::pieces(view, ino, start..errand.end, BATCH)?;
            visits += pieces.len().max(1);
            for piece in pieces.iter().filter(|it| it.member != target) {
                let id = piece.span.extent.stripe;
                let moves = movable
                    .get(&id)
                    .map_or_else(|| is_movable(id), |it| Ok(*it))?;
                movable.insert(id, moves);
                let taken = if moves { take(piece) } else { piece.span.len() };
                errand.bytes = errand.bytes.saturating_sub(taken as u64).max(1);
                if taken < piece.span.len() {
                    (next, is_full) = (Some(piece.offset + taken as u64), true);
                    break;
                }
            }
        }
        remainders.push((to, ino, next.map(|start| Errand { start, ..errand })));
        if next.is_some() {
            break;
        }
    }
    Ok(remainders)
}

/// The live bytes in columns, and the bytes by which their stripes could be shorter.
fn slack(view: &View) -> Result<(u64, u64)> {
    let (usage, code) = (columns::usage(view)?, view.geometry().current_code());
    let lives = usage.values().map(|it| it.live);
    let (live, most) = (
        lives.clone().fold(0, u64::saturating_add),
        lives.max().unwrap_or(0),
    );
    let forced = (most / code.alpha() as u64)
        .saturating_mul(code.data_sub_blocks() as u64)
        .saturating_sub(live);
    Ok((live, columns::unused_bytes(view)?.saturating_sub(forced)))
}

impl Packer {
    pub fn new(replicas: Arc<Replicas>, space: Arc<Space>, mover: Arc<Mover>) -> Packer {
        Packer {
            replicas,
            space,
            mover,
            round: Mutex::default(),
        }
    }

    /// A file's own disk cannot be left out, so it takes them all.
    pub fn has_all_disks(&self) -> bool {
        let roster = self.replicas.membership().roster();
        roster.leaving().is_empty()
            && (roster.voters() - self.replicas.disks().writable()).is_empty()
    }

    /// Whether the columns may take `growth` more room. Padding leaves half of what is free, unless it `is_urged`.
    pub fn may_grow(&self, view: &View, growth: u64, is_urged: bool) -> Result<bool> {
        let kept = match is_urged {
            true => 2 * view.geometry().stripe_capacity() as u64,
            false => columns::unused_bytes(view)?.saturating_add(growth),
        };
        Ok(growth == 0 || self.space.free_bytes(view)? >= kept.saturating_add(growth))
    }

    /// Whether it would expand compressed files into the last ninth of the pool. Nobody may have
    /// asked for that, and it would take each byte that deleting frees.
    pub fn would_crowd(&self, view: &View, packing: &Packing) -> Result<bool> {
        let (used, available) = self.space.used_and_available(view)?;
        Ok(packing.expands && available < packing.growth() + used / 8)
    }

    fn donors(&self, view: &View, last: StripeId) -> Result<Vec<Donor>> {
        self.donors_among(view, columns::loose(view, CANDIDATES)?, last)
    }

    /// A full stripe that has no column on the member with most in `loose` ones, and so can keep those company.
    fn companion(&self, view: &View, loose: &[Donor], last: StripeId) -> Result<Option<Donor>> {
        let Some(&heavy) = givers(loose).first() else {
            return Ok(None);
        };
        for member in columns::usage(view)?.into_keys().filter(|it| *it != heavy) {
            let mut found = self
                .donors_among(view, columns::on(view, member, 4 * CANDIDATES)?, last)?
                .into_iter();
            let suits = |it: &Donor| {
                it.live_on(heavy) == 0
                    && view.geometry().is_current(it.placement.shape)
                    && loose.iter().all(|other| other.id != it.id)
            };
            if let Some(donor) = found.find(suits) {
                return Ok(Some(donor));
            }
        }
        Ok(None)
    }

    fn donors_among(&self, view: &View, ids: Vec<StripeId>, last: StripeId) -> Result<Vec<Donor>> {
        let (is_movable, mut donors) = (self.mover.movable(view, Members::NONE)?, Vec::new());
        for id in ids {
            if id <= last && is_movable(id)? {
                let record = stripes::record(view, id)?.unwrap_or_default();
                donors.extend(record.placement.map(|placement| Donor {
                    id,
                    live: record.live as usize,
                    placement,
                }));
            }
        }
        Ok(donors)
    }

    /// An empty load with columns on the `wanted` members, and then on those that have most to give.
    fn start(
        &self,
        view: &View,
        mut wanted: Vec<MemberId>,
        donors: &[Donor],
    ) -> Result<Option<ColumnLoad>> {
        let geometry = view.geometry();
        wanted.append(&mut givers(donors));
        let capacities = geometry.column_lens(geometry.stripe_capacity());
        let rooms = self.space.rooms(view)?.with_loans();
        let members = rooms.around(
            &wanted,
            capacities.len(),
            geometry.current_code().n(),
            capacities[0],
        );
        Ok(members.map(|it| ColumnLoad::new(it, &capacities, MAX_SPANS)))
    }

    fn take_from(view: &View, load: &mut ColumnLoad, donor: &Donor) -> Result<()> {
        if donor.members().any(|it| load.room(it) > 0) {
            let mut spans = extents::spans_in(view, donor.id, MAX_SPANS)?;
            spans.sort_by_key(|it| it.extent.at);
            for (member, span) in spans
                .into_iter()
                .flat_map(|it| columns::split(&donor.placement, it))
            {
                member.map(|member| load.add(member, span, 0));
            }
        }
        Ok(())
    }

    /// A stripe for the files that have errands to disks. `None` if those have no room.
    pub fn for_errands(&self, view: &View) -> Result<Option<Packing>> {
        let (geometry, donors) = (view.geometry(), self.donors(view, StripeId::MAX)?);
        let (lens, rooms) = (
            geometry.column_lens(geometry.stripe_capacity()),
            self.space.rooms(view)?.with_loans(),
        );
        let mut bound = Vec::from_iter(arranging::destinations(view)?);
        bound.retain(|(member, _)| rooms.accepts(*member, lens[0]));
        let rough = ROUGHLY * lens[0] as u64;
        bound.sort_by_key(|&(_, bytes)| {
            Reverse(if bytes > rough {
                bytes - bytes % rough
            } else {
                bytes
            })
        });
        let Some(&(first, bytes)) = bound.first() else {
            return Ok(None);
        };
        // A few bytes do not justify rewriting many. Short stripes then merge as they double.
        let is_much = bytes >= lens[0] as u64 / 2;
        let makes_way = |it: &&Donor| {
            it.live_on(first) <= lens[lens.len() - 1] / 2
                && it.members().filter(|it| *it != first).count() < lens.len()
                && (is_much || it.live as u64 <= 2 * bytes)
        };
        let primary = donors.iter().find(makes_way);
        let wanted = [first]
            .into_iter()
            .chain(primary.into_iter().flat_map(Donor::members));
        let Some(mut load) = self.start(
            view,
            wanted.chain(bound.iter().map(|it| it.0)).collect(),
            &donors,
        )?
        else {
            return Ok(None);
        };

        let (is_movable, mut remainders) = (self.mover.movable(view, Members::NONE)?, Vec::new());
        for (member, _) in bound {
            let kept = primary.map_or(0, |it| it.live_on(member));
            if load.room(member) > kept {
                remainders.append(&mut run_errands(view, member, &is_movable, |it| {
                    load.add(member, it.span, kept)
                })?);
            }
        }
        for donor in primary.into_iter().chain(&donors) {
            if load.bytes() > 0 && (is_much || donor.live <= 2 * load.bytes()) {
                Packer::take_from(view, &mut load, donor)?;
            }
        }
        (!remainders.is_empty())
            .then(|| Packing::of(view, load, remainders))
            .transpose()
    }

    /// A stripe from the first of `donors`, and then from the others.
    fn repacking(&self, view: &View, donors: &[Donor]) -> Result<Option<Packing>> {
        let Some(primary) = donors.first().filter(|_| self.has_all_disks()) else {
            return Ok(None);
        };
        let Some(mut load) = self.start(view, primary.members().collect(), donors)? else {
            return Ok(None);
        };
        donors
            .iter()
            .try_for_each(|it| Packer::take_from(view, &mut load, it))?;
        let packing = Packing::of(view, load, Vec::new())?;
        let is_affordable = !packing.is_padded() || self.may_grow(view, packing.growth(), false)?;
        Ok(Some(packing).filter(|it| is_affordable && it.len > 0))
    }

    /// A stripe for the columns of earlier shapes.
    pub fn for_reshape(&self, view: &View) -> Result<Option<Packing>> {
        let donors = self.donors(view, StripeId::MAX)?;
        match donors
            .first()
            .is_some_and(|it| !view.geometry().is_current(it.placement.shape))
        {
            true => self.repacking(view, &donors),
            false => Ok(None),
        }
    }

    /// A stripe that brings loose columns closer together. Unless room `is_needed`, a round begins when
    /// they could be shorter by 1.5% of their live bytes, and ends at 1%.
    pub fn for_tightening(&self, view: &View, is_needed: bool) -> Result<Option<Packing>> {
        if !self.has_all_disks() {
            return Ok(None);
        }
        let ((live, slack), round) = (slack(view)?, *self.round.lock());
        let end = (live / 100).min(if is_needed {
            view.geometry().stripe_capacity() as u64 / 4
        } else {
            u64::MAX
        });
        let (last, at_first) = match round {
            Round::Running { last, slack } => (last, slack),
            Round::InVain(then) if slack.abs_diff(then) <= end / 2 => return Ok(None),
            _ if slack <= end + end / 2 => return Ok(None),
            _ => (stripes::last_id(view)?, slack),
        };
        let mut donors = if slack > end {
            self.donors(view, last)?
        } else {
            Vec::new()
        };
        donors.retain(|it| view.geometry().is_current(it.placement.shape));
        let is_a_gain = |it: &Packing| it.len < it.emptied || it.load.sources().len() > 1;
        let mut packing = self.repacking(view, &donors)?;
        // In a pool that is wider than its stripes, the loose columns may be on too few disks to fill one.
        let waste = donors
            .iter()
            .map(|it| (it.placement.len as usize).saturating_sub(it.live));
        if packing.as_ref().is_none_or(Packing::is_padded)
            && waste.sum::<usize>() >= view.geometry().stripe_capacity() / 4 * 5
            && let Some(companion) = self.companion(view, &donors, last)?
        {
            donors.push(companion);
            packing = self
                .repacking(view, &donors)?
                .filter(|it| !it.is_padded())
                .or(packing);
        }
        let packing = packing.filter(is_a_gain);
        *self.round.lock() = match packing {
            Some(_) => Round::Running {
                last,
                slack: at_first,
            },
            None if slack < at_first => Round::None,
            None => Round::InVain(slack),
        };
        match packing {
            None if slack < at_first => self.for_tightening(view, is_needed),
            packing => Ok(packing),
        }
    }

    /// What the round of tightening that is under way may still gain.
    pub fn left_of_round(&self, view: &View) -> Result<Option<u64>> {
        let is_running = matches!(*self.round.lock(), Round::Running { .. });
        is_running.then(|| Ok(slack(view)?.1)).transpose()
    }

    /// Call if the last stripe for tightening could not be written.
    pub fn give_up_round(&self, view: &View) -> Result<()> {
        *self.round.lock() = Round::InVain(slack(view)?.1);
        Ok(())
    }

    /// Has tightening try again, though nothing may seem to have changed.
    pub fn retry(&self) {
        *self.round.lock() = Round::None;
    }
}
