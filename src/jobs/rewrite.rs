//! Writing single blocks of a stripe anew: where they were, or on another disk.
//!
//! Catch-up, repair, rebuild, drain and rebalance are all this. A block is read
//! where it still can be, and reconstructed otherwise. The tables name the new
//! file only once it is durable.

use super::job::Step;
use super::salvage;
use crate::buf::Buf;
use crate::catalog::stripes::{self, Scanned};
use crate::catalog::{View, disputes, progress};
use crate::data::Rooms;
use crate::disk::Priority;
use crate::error::{Error, Result};
use crate::format::roster::Roster;
use crate::format::rows::{Placement, RebuildReport};
use crate::ids::{MemberId, Members, StripeId};
use crate::pool::Pool;
use crate::stripe::{BlockWrites, Install, Pieces, Stripe};

/// One step rewrites blocks of about this many bytes.
const STEP_BYTES: usize = 64 << 20;

/// Each block to be written, ascending, with the member that is to hold it.
pub type Moves = Vec<(usize, MemberId)>;

pub struct Rewrite {
    stripe: Stripe,
    moves: Moves,
    /// It was beyond repair, so all its data is read to see if it still is.
    lost: bool,
}

pub struct Outcome {
    /// The stripes that are better off.
    pub improved: u64,
    /// The first for which there was no time.
    pub undone: Option<StripeId>,
}

/// What a stripe needs and can get now, and whether some block lacks only room.
pub fn due_moves(roster: &Roster, rooms: &mut Rooms, placement: &Placement) -> (Moves, bool) {
    let (leaving, block_len) = (roster.leaving(), placement.block_len as usize);
    let (mut moves, mut taken, mut lacks_room) = (Moves::new(), placement.member_set(), false);
    for (index, &member) in placement.members.iter().enumerate() {
        let home = match leaving.contains(member) {
            true => roster.heir(member).filter(|&heir| !taken.contains(heir)),
            false if placement.owed.contains(member) => Some(member),
            false => continue,
        };
        // A disk that is away keeps its blocks. One that is full gives them up.
        if home.is_some_and(|home| rooms.get(&home).is_none_or(|room| !room.writable)) {
            continue;
        }
        let home = home.filter(|&home| rooms.accepts(home, block_len));
        match home.or_else(|| rooms.best_outside(taken, block_len)) {
            Some(target) => {
                rooms.book(target, block_len, 1);
                taken.insert(target);
                moves.push((index, target));
            }
            None => lacks_room = true,
        }
    }
    (moves, lacks_room)
}

/// One step's rewrites of the stripes for which `choose` has moves, and where to go on after them.
pub fn plan(
    pool: &Pool,
    view: &View,
    (found, next): Scanned,
    mut choose: impl FnMut(&mut Rooms, &Placement) -> Option<Moves>,
) -> Result<(Vec<Rewrite>, Option<StripeId>)> {
    let (mut rooms, mut rewrites, mut bytes) = (pool.data().space().rooms(view)?, Vec::new(), 0);
    for (id, placement) in found {
        if bytes >= STEP_BYTES || rewrites.len() >= pool.limits().stripes {
            return Ok((rewrites, Some(id)));
        } else if let Some(moves) = choose(&mut rooms, &placement) {
            bytes += moves.len() * placement.block_len as usize;
            let (stripe, lost) = (view.geometry().stripe(id, &placement)?, placement.lost);
            rewrites.push(Rewrite {
                stripe,
                moves,
                lost,
            });
        }
    }
    Ok((rewrites, next))
}

impl Rewrite {
    fn start(&self, pool: &Pool) -> Result<(BlockWrites, RebuildReport)> {
        let stripe = &self.stripe;
        let mut wanted: Vec<usize> = self
            .moves
            .iter()
            .flat_map(|&(index, _)| stripe.subs_of(index))
            .collect();
        if self.lost {
            wanted.extend(0..stripe.code.data_sub_blocks());
            wanted.sort_unstable();
            wanted.dedup();
        }
        let fetched = pool.data().fetcher().fetch(
            stripe,
            &wanted,
            0..stripe.sub_len(),
            Pieces::new(),
            Priority::Bulk,
        )?;
        // In case the tables never come to name them: the stripe may die, or the pool turn read-only.
        let targets = self.moves.iter().map(|&(_, to)| to).collect();
        pool.data().reclaimer().release(stripe.id, targets);
        let mut writes = BlockWrites::new(pool.disks().clone());
        for &(index, target) in &self.moves {
            let mut block = Buf::new(stripe.block_len());
            for (into, sub) in block
                .chunks_mut(stripe.sub_len())
                .zip(stripe.subs_of(index))
            {
                into.copy_from_slice(&fetched.pieces[&sub]);
            }
            let parts = vec![block.freeze()];
            writes.start(target, stripe.block(index), parts, Install::Replace);
        }
        let written = (self.moves.len() * stripe.block_len()) as u64;
        let report = match fetched.reconstructed {
            true => RebuildReport {
                read_bytes: fetched.read_bytes,
                rebuilt_bytes: written,
                reed_solomon_bytes: (stripe.code.k() * stripe.block_len()) as u64,
                copied_bytes: 0,
            },
            false => RebuildReport {
                copied_bytes: written,
                ..RebuildReport::default()
            },
        };
        Ok((writes, report))
    }

    /// Points the stripe at the blocks that arrived. Returns whether it is better off.
    fn finish(&self, pool: &Pool, (writes, report): (BlockWrites, RebuildReport)) -> Result<bool> {
        let (id, durable, leaving) = (
            self.stripe.id,
            writes.finish().durable,
            pool.roster().leaving(),
        );
        let arrived = || self.moves.iter().filter(|(_, to)| durable.contains(*to));
        pool.change(|txn| {
            stripes::edit_placement(txn, id, |placement| {
                for &(index, target) in arrived() {
                    placement.owed.remove(placement.members[index]);
                    placement.members[index] = target;
                }
                placement.lost &= !self.lost;
            })?;
            if report.rebuilt_bytes > 0 {
                disputes::note_reconstruction(txn, id)?;
            }
            if arrived().any(|&(index, _)| leaving.contains(self.stripe.members[index])) {
                progress::edit(txn, |jobs| jobs.rebuild.add(&report))?;
            }

            Ok(self.lost || !durable.is_empty())
        })
    }

    /// For a stripe that cannot be repaired: moves those blocks that can simply be
    /// copied, since with a returning disk they may be enough. Returns whether any could.
    fn copy_what_reads(&self, pool: &Pool) -> Result<bool> {
        let (sources, mut copied) = (pool.disks().readable() - self.stripe.owed, false);
        for &(index, target) in &self.moves {
            let copy = Rewrite {
                stripe: self.stripe.clone(),
                moves: vec![(index, target)],
                lost: false,
            };
            if sources.contains(self.stripe.members[index])
                && let Ok(started) = copy.start(pool)
            {
                copied |= copy.finish(pool, started)?;
            }
        }
        Ok(copied)
    }
}

/// Carries out `rewrites` as far as the step's time goes. Each stripe is read while the one before is written.
pub fn run(step: &Step<'_>, rewrites: &[Rewrite]) -> Result<Outcome> {
    let (pool, readable, mut left) = (
        step.pool,
        step.pool.disks().readable(),
        rewrites.iter().peekable(),
    );
    let (mut improved, mut failed, mut writing) = (0, Vec::new(), None::<(&Rewrite, _)>);
    let mut next = left.next();
    while next.is_some() || writing.is_some() {
        let started =
            next.and_then(|it| Some((it, it.start(pool).inspect_err(|_| failed.push(it)).ok()?)));
        if let Some((rewrite, started)) = std::mem::replace(&mut writing, started) {
            match rewrite.finish(pool, started) {
                Ok(better) => improved += u64::from(better),
                Err(error) => {
                    // No write may outlast the block lock.
                    writing.map(|(_, (writes, _))| writes.finish());
                    return Err(error);
                }
            }
        }
        next = left.next_if(|_| !step.is_overdue());
    }
    // A stripe is given up only if no disk came or went, and a second try fails too.
    for rewrite in failed {
        improved += u64::from(match rewrite.start(pool) {
            Ok(started) => rewrite.finish(pool, started)?,
            Err(error @ Error::Host(_)) => return Err(error),
            Err(_) if rewrite.copy_what_reads(pool)? => true,
            Err(_) if pool.disks().readable() != readable => false,
            Err(_) => salvage::stripe(step, &rewrite.stripe).map(|()| false)?,
        });
    }
    Ok(Outcome {
        improved,
        undone: left.next().map(|it| it.stripe.id),
    })
}

/// Rewrites blocks that failed a check. Until then they count as owed. Returns
/// the members whose block is whole again.
pub fn damaged(step: &Step<'_>, id: StripeId, bad: Members) -> Result<Members> {
    let (pool, owe) = (step.pool, |it: &mut Placement| {
        it.owed = it.owed | (bad & it.member_set())
    });
    pool.change(|txn| stripes::edit_placement(txn, id, owe))?;
    let (rewrites, _) = pool.read(|view| {
        let mut found = Vec::new();
        if let Some(mut placement) = stripes::placement(view, id)? {
            let at_hand = (placement.member_set() & pool.disks().readable()) - placement.owed;
            placement.lost |= at_hand.len() < view.geometry().code(placement.shape)?.k();
            found.push((id, placement));
        }
        plan(pool, view, (found, None), |rooms, placement| {
            let (moves, _) = due_moves(&pool.roster(), rooms, placement);
            (!moves.is_empty() || placement.lost).then_some(moves)
        })
    })?;
    run(step, &rewrites)?;
    let placement = pool.read(|view| stripes::placement(view, id))?;
    let repaired = bad - placement.map_or(Members::NONE, |it| it.owed);
    (pool.disks().among(repaired).iter())
        .for_each(|disk| disk.count(|faults| faults.repaired += 1));
    Ok(repaired)
}
