//! Writing single blocks of a stripe anew: where they were, or on another disk.
//!
//! Catch-up, repair, rebuild, drain and rebalance are all this. A block is read
//! where it still can be, and reconstructed otherwise. The tables name the new
//! file only once it is durable.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use super::agreement::Agreement;
use super::examination::Examination;
use super::job::{Step, has_streamed_enough};
use super::maker::{Failure, Made, Maker};
pub use super::maker::{Moves, Rewrite};
use super::salvage;
use crate::catalog::stripes::{self, Scanned};
use crate::catalog::{View, arranging, disputes, progress};
use crate::data::Rooms;
use crate::disk::LONGEST_CALL;
use crate::error::{Error, Result};
use crate::format::roster::Roster;
use crate::format::rows::{Placement, ROOT};
use crate::ids::{Members, StripeId};
use crate::pool::{Pool, standby};

/// Blocks are synced, and the tables told, once a disk has been given this much.
const SYNC_BYTES: usize = 256 << 20;
/// A step takes this many times as many stripes if their blocks are large, since its end stops the disks.
const LARGE_TIMES: usize = 8;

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
    let (mut rooms, mut rewrites) = (pool.data().space().rooms(view)?, Vec::new());
    for (id, placement) in found {
        let times = if placement.block_len as usize >= LONGEST_CALL {
            LARGE_TIMES
        } else {
            1
        };
        if rewrites.len() >= times * pool.limits().stripes {
            return Ok((rewrites, Some(id)));
        } else if let Some(moves) = choose(&mut rooms, &placement) {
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

/// Points the stripe at the blocks that become durable. Returns whether it is better off.
fn finish(pool: &Pool, rewrite: &Rewrite, Made { writes, report }: Made) -> Result<bool> {
    let Rewrite {
        stripe,
        moves,
        lost,
    } = rewrite;
    let (durable, roster) = (writes.finish().durable, pool.roster());
    let leaving = roster.leaving();
    let arrived = || moves.iter().filter(|(_, to)| durable.contains(*to));
    pool.change(|txn| {
        let mut is_torn = false;
        stripes::edit_placement(txn, stripe.id, |placement| {
            for &(index, target) in arrived() {
                let old = placement.members[index];
                is_torn |= placement.columns.get(index).is_some_and(|live| *live > 0)
                    && target != old
                    && Some(target) != roster.heir(old);
                placement.owed.remove(placement.members[index]);
                placement.members[index] = target;
            }
            placement.lost &= !lost;
        })?;
        // Whole files have been parted from the rest of their bytes.
        if is_torn {
            arranging::note_tree(txn, ROOT)?;
        }
        if report.rebuilt_bytes > 0
            && moves
                .iter()
                .any(|&(index, _)| stripe.hash_of(index).is_none())
        {
            disputes::note_reconstruction(txn, stripe.id)?;
        }
        if arrived().any(|&(index, _)| leaving.contains(stripe.members[index])) {
            progress::edit(txn, |jobs| jobs.rebuild.add(&report))?;
        }
        Ok(*lost || !durable.is_empty())
    })
}

/// Returns how many are better off. Whatever fails, no write outlasts this.
fn finish_all(pool: &Pool, mut made: Vec<(Rewrite, Made)>) -> Result<u64> {
    made.iter_mut().for_each(|(_, it)| it.writes.start_sync());
    let outcomes = Vec::from_iter(made.into_iter().map(|(it, made)| finish(pool, &it, made)));
    outcomes.into_iter().map(|it| it.map(u64::from)).sum()
}

fn make(step: &Step<'_>, rewrite: &Rewrite) -> Result<Made, Failure> {
    let loan = step.borrow(usize::MAX);
    Maker::new(step, loan.bytes).make(rewrite)
}

/// The second try, which goes round a helper that is wrong under right checksums. If the block still
/// comes out wrong, it is the best there is, and the stripe's files are named as hurt.
/// `None` if a later try may do better.
fn make_with_care(
    step @ Step { pool, .. }: &Step<'_>,
    rewrite: &mut Rewrite,
) -> Result<Option<Made>> {
    let mut examined = None;
    let findings = loop {
        match (make(step, rewrite), examined) {
            (Ok(made), _) => return Ok(Some(made)),
            (Err(Failure::Unreadable(error)), _) => return Err(error),
            (Err(Failure::WrongHash), Some(findings)) => break findings,
            (Err(Failure::WrongHash), None) => {}
        }
        let mut examination = Examination::new(step);
        examination.start(rewrite.stripe.clone());
        let findings = examination.finish_one()?.expect("one was started");
        rewrite.stripe.owed = rewrite.stripe.owed | findings.bad;
        for member in (findings.bad - rewrite.targets()).iter() {
            pool.data().fetcher().suspect(rewrite.stripe.id, member);
        }
        examined = Some(findings);
    };
    let (id, away) = (
        rewrite.stripe.id,
        pool.read(|view| standby::expected_back(pool, view))?,
    );
    // With a bad block that others can stand in for, it is one of those that has just failed.
    let may_pass = findings.unchecked > 0
        || (!findings.bad.is_empty() && findings.agreement != Agreement::Disputed);
    if may_pass || rewrite.stripe.members.iter().any(|&it| away.contains(it)) {
        return Ok(None);
    }

    log::error!("the blocks of stripe {id} are wrong, and too few are left to mend them");
    pool.change(|txn| {
        disputes::open(txn, id)?;
        stripes::edit_placement(txn, id, |it| it.hashes.clear())
    })?;
    rewrite.stripe.hashes.clear();
    make_with_care(step, rewrite)
}

/// For a stripe that cannot be repaired: moves those blocks that can simply be
/// copied, since with a returning disk they may be enough. Returns whether any could.
fn copy_what_reads(step: &Step<'_>, Rewrite { stripe, moves, .. }: &Rewrite) -> Result<bool> {
    let (sources, mut copied) = (step.pool.disks().readable() - stripe.owed, false);
    for &(index, target) in moves {
        let copy = Rewrite {
            stripe: stripe.clone(),
            moves: vec![(index, target)],
            lost: false,
        };
        if sources.contains(stripe.members[index])
            && let Ok(made) = make(step, &copy)
        {
            copied |= finish(step.pool, &copy, made)?;
        }
    }
    Ok(copied)
}

/// Streams through `left`. Returns how many are better off, and those that failed.
fn stream(step: &Step<'_>, left: &Arc<Mutex<VecDeque<Rewrite>>>) -> Result<(u64, Vec<Rewrite>)> {
    let (loan, mut failed) = (step.borrow(usize::MAX), Vec::new());
    let (mut unsynced, mut given, mut outcomes) = (Vec::new(), BTreeMap::new(), Vec::new());
    for (rewrite, made) in Maker::new(step, loan.bytes).start(left, step.began) {
        let Some(made) = made else {
            failed.push(rewrite);
            continue;
        };
        for &(_, target) in &rewrite.moves {
            *given.entry(target).or_insert(0) += rewrite.stripe.block_len();
        }
        unsynced.push((rewrite, made));
        if given.values().any(|&bytes| bytes >= SYNC_BYTES) {
            given.clear();
            outcomes.push(finish_all(step.pool, std::mem::take(&mut unsynced)));
        }
    }
    outcomes.push(finish_all(step.pool, unsynced));
    Ok((outcomes.into_iter().sum::<Result<_>>()?, failed))
}

/// Carries out `rewrites` as far as the step's time goes.
pub fn run(step @ Step { pool, .. }: &Step<'_>, rewrites: &[Rewrite]) -> Result<Outcome> {
    if rewrites.is_empty() {
        return Ok(Outcome {
            improved: 0,
            undone: None,
        });
    }
    let (readable, left) = (
        pool.disks().readable(),
        Arc::new(Mutex::new(rewrites.iter().cloned().collect())),
    );
    let (mut improved, failed) = stream(step, &left)?;
    let mut undone = left.lock().front().map(|it| it.stripe.id);
    let has_failed = |it: &&Rewrite| failed.iter().any(|other| other.stripe.id == it.stripe.id);
    // A stripe is given up only if no disk came or went, and a second try fails too.
    for (number, mut rewrite) in rewrites.iter().filter(has_failed).cloned().enumerate() {
        if number > 0 && has_streamed_enough(pool, step.began) {
            undone = Some(rewrite.stripe.id);
            break;
        }
        improved += u64::from(match make_with_care(step, &mut rewrite) {
            Ok(Some(made)) => finish(pool, &rewrite, made)?,
            Ok(None) => false,
            Err(error @ Error::Host(_)) => return Err(error),
            Err(_) if copy_what_reads(step, &rewrite)? => true,
            Err(_) if pool.disks().readable() != readable => false,
            Err(_) => salvage::stripe(step, &rewrite.stripe).map(|()| false)?,
        });
    }
    Ok(Outcome { improved, undone })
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
