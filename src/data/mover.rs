//! Copying live bytes into a new stripe: how the cleaner, a reshape, defragmenting and
//! the salvage of a broken stripe all move data.
//!
//! Extents are pointed at the copy only once it is durable and as safe as what
//! it replaces. Bytes that were overwritten meanwhile keep their newer home.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::column_load::ColumnLoad;
use super::encoded::Encoded;
use super::gatherer::{Gatherer, Piece};
use super::load::{self, Load};
use super::reclaimer::{BlockLock, Reclaimer};
use super::rooms::Rooms;
use super::space::Space;
use super::unsealed::Unsealed;
use super::write_buffer::WriteBuffer;
use crate::buf::Buf;
use crate::catalog::{
    Catalog, Geometry, Span, Transaction, View, compression, disputes, extents, stripes,
};
use crate::error::{Error, Result};
use crate::format::frames::Compression;
use crate::format::rows::{Extent, Placement};
use crate::ids::{Members, StripeId};
use crate::replica::Replicas;
use crate::stripe::{self, Install, ReadCache, Wishes};

/// Bounds the rows that one new stripe changes.
pub(super) const MAX_SPANS: usize = 1 << 15;
const REPOINT_BATCH: usize = 256;

pub struct Mover {
    catalog: Arc<Catalog>,
    replicas: Arc<Replicas>,
    buffer: Arc<WriteBuffer>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    cache: Arc<ReadCache>,
    gatherer: Gatherer,
}

/// What a copy may make do with.
#[derive(Clone, Copy, Default)]
pub struct Purpose {
    /// It gives room back soon, and so may borrow from the reserve.
    pub frees_room: bool,
    /// The members whose blocks it may do without.
    pub excused: Members,
    /// For all of it. Without that, each byte is stored as it was.
    pub compression: Option<Compression>,
}

/// A span, and its place in the new stripe.
type Move = (Span, usize);

/// A new stripe that nothing points to yet.
pub struct Copied {
    id: StripeId,
    placement: Placement,
    moves: Vec<Move>,
}

impl Copied {
    /// The changes that point the extents at it.
    pub fn repointings(&self) -> impl Iterator<Item = impl Fn(&mut Transaction) -> Result<()>> {
        let batches = self.moves.chunks(REPOINT_BATCH);
        batches.map(|batch| {
            |txn: &mut Transaction| batch.iter().try_for_each(|it| self.repoint(txn, it))
        })
    }

    fn repoint(&self, txn: &mut Transaction, (old, at): &Move) -> Result<()> {
        let range = old.start..old.end();
        let spans = extents::spans(txn, old.ino, range.clone(), usize::MAX)?;
        for now in spans.iter().filter_map(|span| span.clip(range.clone())) {
            if old.clip(now.start..now.end()) == Some(now) {
                let (stripe, at) = (self.id, *at as u32 + (now.start - old.start) as u32);
                let extent = Extent {
                    stripe,
                    at,
                    ..now.extent
                };
                extents::replace(txn, now, Span { extent, ..now }, Some(&self.placement))?;
            }
        }
        Ok(())
    }
}

/// Gives `spans` their places from `at` on, each file in order.
fn lay_out(mut spans: Vec<Span>, mut at: usize) -> impl Iterator<Item = Move> {
    load::put_in_order(&mut spans);
    spans.into_iter().map(move |span| {
        at += span.len();
        (span, at - span.len())
    })
}

/// The methods that the bytes of the ascending `moves` were stored with.
fn methods_of(view: &View, moves: &[Move]) -> Result<Wishes> {
    let mut wishes = Wishes::new();
    for (span, at) in moves.iter().filter(|_| view.geometry().compresses()) {
        let parts = compression::parts(view, *span)?.into_iter();
        wishes
            .extend(parts.map(|(part, method)| (at + (part.start - span.start) as usize, method)));
    }
    Ok(wishes)
}

impl Mover {
    pub fn new(
        catalog: Arc<Catalog>,
        replicas: Arc<Replicas>,
        buffer: Arc<WriteBuffer>,
        space: Arc<Space>,
        reclaimer: Arc<Reclaimer>,
        cache: Arc<ReadCache>,
    ) -> Mover {
        Mover {
            gatherer: Gatherer::new(cache.clone(), replicas.disks().runtime().clone()),
            catalog,
            replicas,
            buffer,
            space,
            reclaimer,
            cache,
        }
    }

    /// The losses that a stripe survives once all its disks are back and the `excused`
    /// ones have caught up, capped at what a new stripe can offer.
    fn safety(
        &self,
        geometry: &Geometry,
        placement: &Placement,
        excused: Members,
    ) -> Result<usize> {
        let leaving = placement.member_set() & self.replicas.membership().roster().leaving();
        let lacking = (placement.owed | (leaving - self.replicas.disks().readable())) - excused;
        let left = geometry
            .code(placement.shape)?
            .r()
            .saturating_sub(lacking.len());
        Ok(left.min(geometry.current_code().r()))
    }

    /// A test for sources. It fails those that are out of reach, or that a new stripe would be
    /// less safe than. A copy may do without the blocks of `excused` members.
    pub fn movable<'a>(
        &'a self,
        view: &'a View,
        excused: Members,
    ) -> Result<impl Fn(StripeId) -> Result<bool> + 'a> {
        let (geometry, rooms) = (view.geometry(), self.space.rooms(view)?);
        let full = geometry.unplaced(geometry.stripe_capacity(), geometry.stripe_capacity());
        let new = self.space.place(&rooms, geometry, &full)?;
        let offered = self.safety(geometry, &new, excused)?;
        let (readable, disputed) = (self.replicas.disks().readable(), disputes::all(view)?);
        Ok(move |id| {
            // A copy of a disputed stripe would make its data look right.
            let sound = |placement: &Placement| !placement.lost && !disputed.contains_key(&id);
            let Some(placement) = stripes::placement(view, id)?.filter(sound) else {
                return Ok(false);
            };
            let at_hand = (placement.member_set() & readable) - placement.owed;
            Ok(self.safety(geometry, &placement, excused)? <= offered
                && at_hand.len() >= geometry.code(placement.shape)?.k())
        })
    }

    /// As many live extents of the [movable](Self::movable) `sources`, taken in order, as suit one
    /// stripe. In a pool that is nearly full they fill it, since padding would take the last room.
    pub fn gather(&self, view: &View, sources: &[StripeId], excused: Members) -> Result<Vec<Span>> {
        let little = stripes::totals(view)?.packed_bytes() / 8;
        self.load(
            view,
            sources,
            excused,
            self.space.free_bytes(view)? < little,
        )
    }

    /// The same. Only a stripe that `is_packed` ends within an extent for the sake of being full.
    pub(super) fn load(
        &self,
        view: &View,
        sources: &[StripeId],
        excused: Members,
        is_packed: bool,
    ) -> Result<Vec<Span>> {
        let mut load = Load::new(view.geometry().stripe_capacity(), is_packed);
        let is_movable = self.movable(view, excused)?;
        for &id in sources {
            let most = MAX_SPANS - load.spans().len();
            if most == 0 || (is_movable(id)? && !load.add(extents::spans_in(view, id, most)?)) {
                break;
            }
        }
        Ok(load.into_spans())
    }

    fn check_room(&self, placement: &Placement, mut rooms: Rooms, purpose: Purpose) -> Result<()> {
        // Accepted writes have the first claim on the reserve.
        if purpose.frees_room && self.buffer.look(Unsealed::is_empty) {
            rooms = rooms.with_loans();
        }
        let mut takers = (placement.member_set() - placement.owed).iter();
        match takers.all(|member| rooms.accepts(member, placement.block_len as usize)) {
            true => Ok(()),
            false => Err(Error::NoSpace),
        }
    }

    fn check_room_for(&self, unplaced: &Placement, purpose: Purpose) -> Result<()> {
        let rooms = self.catalog.read(|view| self.space.rooms(view))?;
        let placement = self
            .space
            .place(&rooms, &self.catalog.geometry(), unplaced)?;
        self.check_room(&placement, rooms, purpose)
    }

    /// Reads what `span` points to, unless its stripe has died. The lock keeps its blocks in place.
    pub fn read(&self, _lock: &BlockLock<'_>, span: &Span) -> Result<Option<Vec<Bytes>>> {
        let stripe = self.catalog.read(|view| stripes::holding(view, span))?;
        stripe
            .map(|it| self.cache.read(&it, span.in_stripe(), 0..it.coding.len))
            .transpose()
    }

    /// Reads each span to its place in `data`, and returns those that could be read. The lock keeps their blocks in place.
    fn read_all(&self, _lock: &BlockLock<'_>, wanted: Vec<Move>, data: Buf) -> (Buf, Vec<Move>) {
        let (mut sources, mut moves) = (BTreeMap::new(), Vec::new());
        for (span, to) in wanted {
            let source = sources.entry(span.extent.stripe).or_insert_with(|| {
                let stripe = self.catalog.read(|view| stripes::holding(view, &span));
                Some((stripe.ok()??, Vec::new()))
            });
            if let Some((stripe, pieces)) = source
                && span.in_stripe().end <= stripe.coding.len
            {
                pieces.push(Piece {
                    number: moves.len(),
                    from: span.in_stripe(),
                    to,
                });
                moves.push((span, to));
            }
        }
        let (data, failed) = (self.gatherer).read(sources.into_values().flatten().collect(), data);
        let mut numbers = 0..;
        moves.retain(|_| numbers.next().is_some_and(|it| !failed.contains(&it)));
        (data, moves)
    }

    /// Copies `spans`, which fit in one stripe, to a new one. Those that cannot be read are left out.
    pub fn copy(
        &self,
        lock: &BlockLock<'_>,
        spans: Vec<Span>,
        purpose: Purpose,
    ) -> Result<Option<Copied>> {
        let (geometry, wanted) = (self.catalog.geometry(), spans.iter().map(Span::len).sum());
        if wanted == 0 {
            return Ok(None);
        }
        // Before anything is read or changed, so that a full pool stays silent.
        let packed = self
            .catalog
            .read(|view| compression::weight(view, &spans))?;
        self.check_room_for(&geometry.unplaced(wanted, packed), purpose)?;
        let data = Buf::new(geometry.padded_len(wanted));
        let (mut data, mut moves) = self.read_all(lock, lay_out(spans, 0).collect(), data);

        // A gap would be dead bytes in the copy, and the cleaner would never end.
        let mut len = 0;
        for (span, at) in &mut moves {
            if *at != len {
                data.copy_within(*at..*at + span.len(), len);
            }
            (*at, len) = (len, len + span.len());
        }
        data[len..].fill(0);
        let wishes = match purpose.compression {
            Some(method) => vec![(0, method)],
            None => self.catalog.read(|view| methods_of(view, &moves))?,
        };
        self.write((data, len), &wishes, moves, purpose, |unplaced| unplaced)
    }

    /// The same for a stripe in columns.
    pub fn copy_columns(
        &self,
        lock: &BlockLock<'_>,
        load: &ColumnLoad,
        purpose: Purpose,
    ) -> Result<Option<Copied>> {
        let (geometry, columns) = (self.catalog.geometry(), load.columns());
        let len = geometry.len_in_columns(columns.iter().map(|it| it.used));
        let in_columns = |unplaced| Placement {
            members: load.members().to_vec(),
            columns: vec![0; columns.len()],
            ..unplaced
        };
        self.check_room_for(&in_columns(geometry.unplaced(len, len)), purpose)?;
        let starts = (0..).step_by(geometry.column_lens(len)[0]);
        let wanted =
            (columns.iter().zip(starts)).flat_map(|(it, start)| lay_out(it.spans.clone(), start));
        let mut data = Buf::new(len);
        data.fill(0);
        let (data, moves) = self.read_all(lock, wanted.collect(), data);
        self.write((data, len), &Wishes::new(), moves, purpose, in_columns)
    }

    fn write(
        &self,
        (data, len): (Buf, usize),
        wishes: &Wishes,
        moves: Vec<Move>,
        purpose: Purpose,
        shape: impl Fn(Placement) -> Placement,
    ) -> Result<Option<Copied>> {
        if moves.is_empty() {
            return Ok(None);
        }
        let geometry = self.catalog.geometry();
        let (sources, mut needed) = (moves.iter().map(|(span, _)| span.extent.stripe), 0);
        for source in BTreeSet::from_iter(sources) {
            let source = self.catalog.read(|view| stripes::placement(view, source))?;
            if let Some(source) = source.filter(|it| !it.lost) {
                needed = needed.max(self.safety(&geometry, &source, purpose.excused)?);
            }
        }

        self.replicas.membership().check_writable()?;
        let id = self.catalog.change(stripes::new_id)?;
        let Encoded { placement, bytes } =
            Encoded::new(&geometry, id, (data.freeze(), len), wishes);
        let unplaced = shape(placement);
        let booking = self.catalog.read(|view| self.space.book(view, &unplaced))?;
        let mut placement = booking.placement.clone();
        self.check_room(&placement, booking.rooms.clone(), purpose)?;
        let install = if purpose.frees_room {
            Install::Accepted
        } else {
            Install::New
        };
        // In case nothing comes to point at it.
        self.reclaimer.release(id, placement.member_set());
        let stripe = geometry.stripe(id, &placement)?;
        (placement.owed, placement.hashes) =
            stripe::write_stripe(self.replicas.disks(), &stripe, bytes, install)?;
        let is_safe = self.safety(&geometry, &placement, purpose.excused)? >= needed;
        Ok(is_safe.then_some(Copied {
            id,
            placement,
            moves,
        }))
    }
}
