//! Applying the setting `compression` to old data, when `arrange` asks for that.
//!
//! It is one walk over the directories. Each step copies what it finds with another method to one new stripe.

use std::collections::{BTreeMap, BTreeSet};

use super::job::{Job, Step};
use super::pass::{Conditions, Pass};
use crate::catalog::compression::{self, Methods};
use crate::catalog::{Span, View, inodes, names, whereabouts};
use crate::data::{Purpose, Urgency};
use crate::error::{Error, Result};
use crate::format::arranging::{Recompression, WalkMark};
use crate::format::frames::Compression;
use crate::ids::{Ino, Members, StripeId};
use crate::pool::{Flush, Pool};

const BATCH: usize = 256;
/// A step looks at this many times [`Limits::extents`](crate::pool::Limits) entries and extents.
const STEP_BATCHES: usize = 16;

#[derive(Default)]
pub struct Recompress(Pass);

/// One step's part of the walk.
struct Leg<'a> {
    view: &'a View,
    is_movable: &'a dyn Fn(StripeId) -> Result<bool>,
    methods: Methods,
    visits_left: usize,
    room: usize,
    /// Where the spans lie. Clones and hard links offer some twice.
    taken: BTreeSet<(StripeId, u32)>,
    plan: Plan,
}

#[derive(Default)]
struct Plan {
    spans: Vec<Span>,
    /// That of all spans.
    method: Option<Compression>,
    /// What they take now.
    packed: u64,
    /// How far each directory that it has met has got, or `None` at its end.
    dirs: BTreeMap<Ino, Option<WalkMark>>,
}

impl Leg<'_> {
    /// Takes what it can of a file from `offset` on. Returns where to go on, unless that was all.
    fn take_file(&mut self, ino: Ino, offset: u64, wanted: Compression) -> Result<Option<u64>> {
        let mut next = Some(offset);
        while let Some(start) = next.filter(|_| self.visits_left > 0) {
            let pieces;
            (pieces, next) = whereabouts::pieces(self.view, ino, start..u64::MAX, BATCH)?;
            self.visits_left = self.visits_left.saturating_sub(pieces.len());
            for piece in pieces.iter().filter(|it| it.member.is_none()) {
                let mut parts = compression::parts(self.view, piece.span)?;
                parts.retain(|it| it.1 != wanted);
                if parts.is_empty() || !(self.is_movable)(piece.span.extent.stripe)? {
                    continue;
                }
                for (span, _) in parts {
                    let is_same = *self.plan.method.get_or_insert(wanted) == wanted;
                    let len = span.len().min(if is_same { self.room } else { 0 });
                    if len > 0 && self.taken.insert((span.extent.stripe, span.extent.at)) {
                        self.plan
                            .spans
                            .extend(span.clip(0..span.start + len as u64));
                        self.room -= len;
                    }
                    if len < span.len() {
                        return Ok(Some(
                            piece.offset + (span.start - piece.span.start) + len as u64,
                        ));
                    }
                }
            }
        }
        Ok(next)
    }

    /// The same for the entries of a directory. Those that are directories are left for later.
    fn take_dir(&mut self, dir: Ino, mut mark: WalkMark) -> Result<Option<WalkMark>> {
        while self.visits_left > 0 {
            let entries = names::list(self.view, dir, mark.cookie, BATCH)?;
            self.visits_left = self.visits_left.saturating_sub(entries.len().max(1));
            for &(cookie, ref entry) in &entries {
                let (ino, inode) = (
                    entry.ino,
                    inodes::find(self.view, entry.ino)?.unwrap_or_default(),
                );
                // A damaged entry could lead the walk in a circle.
                if inode
                    .directory
                    .is_some_and(|it| it.parent == dir && ino != dir)
                {
                    self.plan.dirs.insert(ino, Some(WalkMark::default()));
                }
                // All names of a file have to agree.
                let deciding = inode.home.map_or(dir, |it| it.dir);
                let offset = if cookie == mark.cookie {
                    mark.offset
                } else {
                    0
                };
                if inode.allocated > 0
                    && let Some(wanted) = self.methods.of(self.view, deciding)?
                    && let Some(offset) = self.take_file(ino, offset, wanted)?
                {
                    return Ok(Some(WalkMark { cookie, offset }));
                }
            }
            let Some(cookie) = entries.get(BATCH - 1).and_then(|it| it.0.checked_add(1)) else {
                return Ok(None);
            };
            mark = WalkMark { cookie, offset: 0 };
        }
        Ok(Some(mark))
    }
}

impl Plan {
    /// Goes on with these `dirs`, and then with those below them.
    fn of(
        pool: &Pool,
        view: &View,
        dirs: &[(Ino, WalkMark)],
        is_movable: &dyn Fn(StripeId) -> Result<bool>,
    ) -> Result<Plan> {
        let mut leg = Leg {
            view,
            is_movable,
            methods: Methods::default(),
            // Enough to get past the first batch of entries.
            visits_left: STEP_BATCHES * pool.limits().extents.max(BATCH),
            room: view.geometry().stripe_capacity(),
            taken: BTreeSet::new(),
            plan: Plan::default(),
        };
        leg.plan
            .dirs
            .extend(dirs.iter().map(|&(dir, mark)| (dir, Some(mark))));
        let mut first = 0;
        while let Some((dir, mark)) =
            (leg.plan.dirs.range(first..)).find_map(|(dir, mark)| Some((*dir, (*mark)?)))
        {
            let rest = leg.take_dir(dir, mark)?;
            leg.plan.dirs.insert(dir, rest);
            if rest.is_some() {
                break;
            }
            first = dir;
        }
        let packed = compression::weight(view, &leg.plan.spans)? as u64;
        Ok(Plan { packed, ..leg.plan })
    }

    /// The most by which the spans can grow.
    fn growth(&self) -> u64 {
        match self.method {
            Some(Compression::Zstd) => 0,
            _ => self.bytes().saturating_sub(self.packed),
        }
    }

    fn bytes(&self) -> u64 {
        self.spans.iter().map(|it| it.len() as u64).sum()
    }
}

/// What lies below `dir` and is stored with another method than their setting asks for.
pub fn outdated(pool: &Pool, dir: Ino) -> Result<Recompression> {
    let (mut left, mut all) = (
        BTreeMap::from([(dir, WalkMark::default())]),
        Recompression::default(),
    );
    while !left.is_empty() && pool.catalog().geometry().compresses() {
        let dirs = Vec::from_iter(std::iter::from_fn(|| left.pop_first()).take(BATCH));
        let plan = pool.read(|view| Plan::of(pool, view, &dirs, &|_| Ok(true)))?;
        all.left_bytes += plan.bytes();
        all.growth_bytes += plan.growth();
        left.extend(
            plan.dirs
                .into_iter()
                .filter_map(|(dir, mark)| Some((dir, mark?))),
        );
    }
    Ok(all)
}

pub fn conditions(pool: &Pool, view: &View) -> Result<Conditions> {
    let available = pool.data().space().used_and_available(view)?.1;
    Conditions::now(pool, view, available / view.geometry().block_size() as u64)
}

impl Recompress {
    /// Returns false if it lacks a disk, or room.
    fn work(Step { pool, lock, .. }: &Step<'_>) -> Result<bool> {
        let (space, has_all_disks) = (pool.data().space(), || pool.data().packer().has_all_disks());
        let (plan, foreseen, free) = pool.read(|view| {
            let is_movable = pool.data().mover().movable(view, Members::NONE)?;
            let plan = Plan::of(
                pool,
                view,
                &compression::unwalked(view, BATCH)?,
                &is_movable,
            )?;
            let foreseen = compression::progress(view)?.unwrap_or_default();
            Ok((plan, foreseen, space.free_bytes(view)?))
        })?;
        // Unless all that is left fits, it would only take the room that deleting gives.
        let growth = plan.growth();
        if !has_all_disks()
            || (growth > 0 && !space.could_grow_by(growth.max(foreseen.growth_bytes))?)
        {
            return Ok(false);
        } else if free < plan.packed + growth {
            pool.commit(Flush::Changes)?;
            let has_garbage = pool.data().reclaimer().has_room_to_give();
            return Ok(has_garbage || pool.clean(lock, Urgency::Desperate)?);
        }
        let purpose = Purpose {
            compression: plan.method,
            ..Purpose::default()
        };
        match pool.relocate(lock, plan.spans.clone(), purpose) {
            Err(Error::NoSpace) => return Ok(false),
            // What cannot be read with all disks at hand stays as it is.
            moved => _ = moved?,
        }
        let dirs = || plan.dirs.iter().map(|(dir, mark)| (*dir, *mark));
        let advance =
            || pool.change(|txn| compression::advance_walk(txn, dirs(), (plan.bytes(), growth)));
        Ok(has_all_disks().then(advance).transpose()?.is_some())
    }
}

impl Job for Recompress {
    fn step(&mut self, step @ Step { pool, .. }: &Step<'_>) -> Result<bool> {
        // Until a stream or a rollback has ended, files may have no names.
        if pool.read(compression::progress)?.is_none() || pool.catalog().era().shown.is_some() {
            self.0 = Pass::default();
            return Ok(false);
        } else if self
            .0
            .position(pool.read(|view| conditions(pool, view))?)
            .is_none()
        {
            return Ok(false);
        }
        let worked = Recompress::work(step)?;
        self.0.advance(pool, None, worked).map(|()| worked)
    }

    fn pass(&mut self) -> Option<&mut Pass> {
        Some(&mut self.0)
    }
}
