//! Laying files out as their directories say.
//!
//! Notes are gone through in rounds, and a file that has not changed since the last one gets its errands.
//! With none left, files move from disks that are over their limit, and loose columns are tightened.

use std::time::{Duration, Instant};

use super::census::{self, INTERVAL};
use super::homing::{self, Decision};
use super::job::{Job, Step};
use super::pass::{Conditions, Pass};

use crate::catalog::arranging::{self, TO_STRIPES};
use crate::catalog::whereabouts::Whereabouts;
use crate::catalog::{FileLayout, Inherited, Span, View, progress};
use crate::data::{Purpose, Remainder, Urgency, run_errands, save_remainders};
use crate::error::{Error, Result};
use crate::ids::{Ino, Members};
use crate::pool::Pool;

/// The files whose rows one transaction changes.
const BATCH: usize = 256;
const MOST_SPANS: usize = 1 << 14;
const RETRY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Arrange {
    pass: Pass,
    /// The next note, during a round.
    cursor: Option<Ino>,
    next_round: Option<Instant>,
    /// Something waits for that.
    needs_round: bool,
    /// The last round gave out errands, so the next may bring files that fill what would be padding.
    is_more_coming: bool,
    levelled: Option<Levelled>,
    /// After a disk has refused a block.
    resting_until: Option<Instant>,
    /// The last step found nothing more to do for those who wait.
    is_ending: bool,
}

/// How things stood when the loads were last evened out.
struct Levelled {
    disks: (Members, u32),
    total: u64,
    imbalance: u64,
}

#[derive(Debug)]
enum Attempt {
    Done,
    /// A disk has not taken its block.
    Refused,
    /// It would write padding that the next round may spare.
    Later,
    /// For lack of room on a disk, if it `is_cramped`, or else of room for padding.
    Failed {
        is_cramped: bool,
    },
}

fn conditions(pool: &Pool, view: &View) -> Result<Conditions> {
    let free_stripes =
        pool.data().space().free_bytes(view)? / view.geometry().stripe_capacity() as u64;
    Conditions::now(
        pool,
        view,
        arranging::waiting_bytes(view)? ^ free_stripes.reverse_bits(),
    )
}

/// The bytes that wait, if the job has anything to do.
pub fn left(pool: &Pool, view: &View) -> Result<Option<u64>> {
    let Some(state) = arranging::state(view)? else {
        return Ok(None);
    };
    let bytes = census::waiting_bytes(view)?
        .saturating_add(pool.data().packer().left_of_round(view)?.unwrap_or(0));

    Ok(
        (bytes > 0 || state.urged.is_some() || arranging::next_walk(view)?.is_some())
            .then_some(bytes),
    )
}

/// The bytes that have errands, and those that a walk from `dir` would add.
pub fn misplaced_bytes(pool: &Pool, dir: Ino) -> Result<u64> {
    let (bound, mut left) = (
        pool.read(arranging::destinations)?.into_values(),
        vec![(dir, 0)],
    );
    let mut bytes = bound.fold(0, u64::saturating_add);
    while let Some((dir, cookie)) = left.pop() {
        let (found, more) = pool.read(|view| {
            let (found, mut more) = (census::look_through(view, dir, cookie)?, 0);
            let (homes, layout) = (homing::homes(pool, view)?, FileLayout::of(view, dir)?);
            for (ino, note) in &found.notes {
                if !homing::may_stay(view, &homes, *ino, layout, &Whereabouts::of(view, *ino)?)? {
                    more = note.bytes.saturating_add(more);
                }
            }
            Ok((found, more))
        })?;
        bytes = bytes.saturating_add(more);
        left.extend(found.next_cookie.map(|it| (dir, it)));
        left.extend(found.dirs.into_iter().map(|it| (it, 0)));
    }
    Ok(bytes)
}

fn save(pool: &Pool, decisions: &[Decision]) -> Result<bool> {
    for batch in decisions.chunks(BATCH) {
        pool.change(|txn| batch.iter().try_for_each(|it| it.save(txn)))?;
    }
    Ok(!decisions.is_empty())
}

/// Saves what is left of the errands, unless a disk has kept the copy of a sound span, such as `first`, from being made.
/// What could not be read with all disks at hand stays where it is.
fn conclude(
    Step { pool, lock, .. }: &Step<'_>,
    moved: Result<bool>,
    first: Option<Span>,
    remainders: &[Remainder],
) -> Result<Attempt> {
    match moved {
        Err(Error::NoSpace) => Ok(Attempt::Failed { is_cramped: true }),
        Err(error) => Err(error),
        Ok(_) if !pool.data().packer().has_all_disks() => Ok(Attempt::Done),
        Ok(false)
            if first
                .is_some_and(|it| matches!(pool.data().mover().read(lock, &it), Ok(Some(_)))) =>
        {
            Ok(Attempt::Refused)
        }
        Ok(_) => pool
            .change(|txn| save_remainders(txn, remainders))
            .map(|()| Attempt::Done),
    }
}

/// Writes one stripe from files that are no longer to be whole.
fn restripe(step @ Step { pool, lock, .. }: &Step<'_>) -> Result<Attempt> {
    let (spans, remainders, is_affordable) = pool.read(|view| {
        let (mut spans, capacity) = (Vec::new(), view.geometry().stripe_capacity());
        let (is_movable, mut room) = (pool.data().mover().movable(view, Members::NONE)?, capacity);
        let remainders = run_errands(view, TO_STRIPES, &is_movable, |piece| {
            let len = if spans.len() < MOST_SPANS {
                piece.span.len().min(room)
            } else {
                0
            };
            spans.extend(piece.span.clip(0..piece.span.start + len as u64));
            room -= len;
            len
        })?;
        Ok((
            spans,
            remainders,
            pool.data()
                .packer()
                .may_grow(view, (capacity - room) as u64, true)?,
        ))
    })?;
    if !remainders.is_empty() && !is_affordable && pool.yield_padding(lock, Urgency::Busy)? {
        return Ok(Attempt::Done);
    } else if remainders.is_empty() || !is_affordable {
        return Ok(Attempt::Failed { is_cramped: false });
    }
    let first = spans.first().copied();
    conclude(
        step,
        pool.relocate(lock, spans, Purpose::default()),
        first,
        &remainders,
    )
}

impl Arrange {
    /// Goes on with a round. Returns whether there was one.
    fn decide(&mut self, Step { pool, began, .. }: &Step<'_>, is_urged: bool) -> Result<bool> {
        let has_notes = !pool.read(|view| arranging::notes(view, 0, 1))?.is_empty();
        self.needs_round = has_notes || self.is_more_coming;
        if self.cursor.is_none()
            && self.needs_round
            && (is_urged || Some(*began) >= self.next_round)
        {
            (self.cursor, self.is_more_coming) = (has_notes.then_some(0), false);
        }
        let Some(first) = self.cursor else {
            return Ok(false);
        };
        let (decisions, next) = pool.read(|view| homing::decide(pool, view, first, is_urged))?;
        save(pool, &decisions)?;
        self.is_more_coming |= decisions.iter().any(Decision::has_errands);
        log::debug!("a round has looked at {} notes", decisions.len());
        (self.cursor, self.next_round) = (next, Some(pool.disks().now() + INTERVAL));
        Ok(true)
    }

    /// Writes one stripe in columns.
    fn pack(
        &self,
        step @ Step { pool, lock, .. }: &Step<'_>,
        is_urged: bool,
        is_eager: bool,
    ) -> Result<Attempt> {
        let packer = pool.data().packer();
        let Some(packing) = pool.read(|view| packer.for_errands(view))? else {
            return Ok(Attempt::Failed { is_cramped: true });
        };
        if pool.read(|view| packer.would_crowd(view, &packing))? {
            return Ok(Attempt::Failed { is_cramped: false });
        } else if packing.is_padded() && self.is_more_coming && !is_eager {
            return Ok(Attempt::Later);
        }
        // A file that evens out the loads takes room only until the columns that it leaves are tightened.
        let evens_out = pool.read(|view| {
            let outbound = pool
                .roster()
                .voters()
                .iter()
                .map(|it| Ok(arranging::traffic(view, it)?.outbound));
            Ok(outbound.sum::<Result<u64>>()? > 0)
        })?;
        if !pool.read(|view| packer.may_grow(view, packing.growth(), is_urged))? {
            if pool.tighten(lock, true)? {
                return Ok(Attempt::Done);
            } else if !evens_out {
                return Ok(Attempt::Failed { is_cramped: false });
            }
        }
        let moved = if packing.load.bytes() > 0 {
            pool.pack(lock, &packing)
        } else {
            Ok(false)
        };
        let mut spans = packing.load.columns().iter().flat_map(|it| &it.spans);
        conclude(step, moved, spans.next().copied(), &packing.remainders)
    }

    /// Gives out errands that even out the loads, unless the last ones have shown that to be in vain.
    fn level(&mut self, pool: &Pool) -> Result<bool> {
        let (now, decisions) = pool.read(|view| {
            let homes = homing::homes(pool, view)?;
            let Some(imbalance) = homes.imbalance() else {
                return Ok((None, Vec::new()));
            };
            let (disks, total) = (
                (pool.roster().voters(), view.geometry().current_shape()),
                homes.total(),
            );
            let is_in_vain = self.levelled.as_ref().is_some_and(|then| {
                then.disks == disks
                    && then.total.abs_diff(total) <= total / 200
                    && imbalance + imbalance / 1024 >= then.imbalance
            });
            match is_in_vain {
                true => Ok((None, Vec::new())),
                false => Ok((
                    Some(Levelled {
                        disks,
                        total,
                        imbalance,
                    }),
                    homing::level(view, homes)?,
                )),
            }
        })?;
        self.levelled = now.or(self.levelled.take());
        save(pool, &decisions)
    }

    /// Returns whether it has done anything.
    fn run_errands(
        &mut self,
        step @ Step { pool, lock, .. }: &Step<'_>,
        is_urged: bool,
        is_eager: bool,
    ) -> Result<bool> {
        let to_disks = pool
            .read(arranging::destinations)?
            .into_keys()
            .any(|it| it != TO_STRIPES);
        let attempt = match to_disks {
            true => self.pack(step, is_urged, is_eager)?,
            false => Attempt::Failed { is_cramped: false },
        };
        let is_later = matches!(attempt, Attempt::Later);
        if matches!(attempt, Attempt::Failed { is_cramped: true }) {
            self.pass.note_lack_of_room();
        }
        log::debug!("errands to disks: {attempt:?}");
        let attempt = match attempt {
            Attempt::Later | Attempt::Failed { .. } => restripe(step)?,
            other => other,
        };
        let is_done = match attempt {
            Attempt::Done => true,
            Attempt::Refused => {
                self.resting_until = Some(pool.disks().now() + RETRY);
                return Ok(false);
            }
            _ if is_later => return Ok(false),
            _ => pool.tighten(lock, true)? || self.level(pool)?,
        };
        self.pass.advance(pool, None, is_done)?;
        Ok(is_done || self.pass.stuck().is_none())
    }

    fn work(&mut self, step @ Step { pool, lock, .. }: &Step<'_>, is_urged: bool) -> Result<bool> {
        let is_reshaping = pool.read(|view| pool.redundancy(view))?.outdated_bytes > 0;
        let (now, has_errands, is_changing) = pool.read(|view| {
            let is_changing = is_reshaping || progress::get(view)?.rebalance_cursor.is_some();
            Ok((
                conditions(pool, view)?,
                !arranging::destinations(view)?.is_empty(),
                is_changing,
            ))
        })?;
        if !pool.data().packer().has_all_disks()
            || !pool.read(|view| homing::homes(pool, view))?.has_room()
        {
            self.pass = Pass::default();
            if pool.read(|view| left(pool, view))?.is_some() && self.pass.position(now).is_some() {
                self.pass.advance(pool, None, false)?;
            }
            return Ok(false);
        } else if save(pool, &pool.read(|view| homing::recall(pool, view))?)?
            || self.decide(step, is_urged)?
        {
            return Ok(true);
        } else if has_errands {
            return Ok(self.pass.position(now).is_some()
                && self.run_errands(step, is_urged, is_urged || is_changing)?);
        }
        self.pass = Pass::default();
        // Files that are being deleted or brought would undo it, and a reshape tightens as it goes.
        let is_calm = step.urgency == Urgency::Idle && !self.needs_round;
        Ok((is_calm || is_urged || is_changing)
            && (self.level(pool)? || (!is_reshaping && pool.tighten(lock, false)?)))
    }
}

impl Job for Arrange {
    fn step(&mut self, step @ Step { pool, .. }: &Step<'_>) -> Result<bool> {
        self.needs_round = false;
        self.resting_until.take_if(|it| *it <= step.began);
        let Some(state) = pool
            .read(arranging::state)?
            .filter(|_| pool.catalog().era().shown.is_none() && self.resting_until.is_none())
        else {
            return Ok(false);
        };
        let is_urged = state.urged.is_some();
        let worked = self.work(step, is_urged)?;
        // Only in the step after, so that whoever sees the end also sees whether it is stuck.
        let is_ending = !worked && is_urged && self.resting_until.is_none();
        if std::mem::replace(&mut self.is_ending, is_ending) && is_ending {
            self.is_ending = false;
            pool.change(|txn| arranging::edit_state(txn, |it| it.urged = None))?;
        }
        Ok(worked || is_urged)
    }

    fn is_due(&self, pool: &Pool) -> bool {
        let now = pool.disks().now();
        self.resting_until
            .map_or(self.needs_round && Some(now) >= self.next_round, |it| {
                it <= now
            })
    }

    fn pass(&mut self) -> Option<&mut Pass> {
        Some(&mut self.pass)
    }
}
