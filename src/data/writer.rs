//! Taking writes into the buffer, and pointing their files' extents at it.
//!
//! Nothing here waits for a seal, a commit or room.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::file_map::FileMap;
use super::space::Space;
use super::unsealed::{Cursor, Route, Unsealed};
use super::write_buffer::{Incoming, ShutGate, WriteBuffer};
use crate::catalog::{Catalog, Span, Transaction, View, extents, inodes, scattered, stripes};
use crate::error::Result;
use crate::format::rows::{Extent, Inode};
use crate::ids::Ino;

/// The extents that are looked at to tell whether an overwrite frees any room.
const SAMPLE: usize = 256;

pub struct Writer {
    catalog: Arc<Catalog>,
    buffer: Arc<WriteBuffer>,
    space: Arc<Space>,
}

/// What has to happen before a write is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// A seal or a commit has to end.
    Buffer,
    /// Room has to be found, for more live bytes if it `grows` the file.
    Space { grows: bool },
    /// The file has to lose the extents past its size.
    Trimming,
}

type Placed = SmallVec<[Extent; 2]>;

/// Points `range` of a file at the bytes from `cursor` on, and at new stripes once those end.
fn place(
    txn: &mut Transaction,
    mut cursor: Option<Cursor>,
    (ino, inode): (Ino, &mut Inode),
    mut range: Range<u64>,
) -> Result<Placed> {
    // A stripe loses its tails with its last live byte, so it must not be filled further.
    if let Some(open) = cursor
        && stripes::record(txn, open.stripe)?.is_none()
    {
        cursor = None;
    }
    let mut placed = Placed::new();
    while !range.is_empty() {
        let Cursor { stripe, at, room } = match cursor.take() {
            Some(cursor) => cursor,
            None => Cursor {
                stripe: stripes::new_id(txn)?,
                at: 0,
                room: txn.geometry().stripe_capacity(),
            },
        };
        let len = (range.end - range.start).min(room as u64);
        let extent = Extent {
            stripe,
            at: at as u32,
            len: len as u32,
            birth: txn.era().generation,
        };
        let span = Span {
            ino,
            start: range.start,
            extent,
        };
        scattered::note_write(txn, inode, &span)?;
        let filled = extents::map(txn, span, None)?;
        inode.allocated = inode.allocated.saturating_add(filled);
        placed.push(extent);
        range.start += len;
    }
    Ok(placed)
}

impl Writer {
    pub fn new(catalog: Arc<Catalog>, buffer: Arc<WriteBuffer>, space: Arc<Space>) -> Writer {
        Writer {
            catalog,
            buffer,
            space,
        }
    }

    /// Takes `data` whole, or nothing of it. `stamp` sees the inode first, and may change it or refuse.
    pub fn write(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        stamp: impl Fn(&View, &mut Inode) -> Result<()>,
    ) -> Result<Option<Obstacle>> {
        let (len, range) = (data.len() as u64, offset..offset + data.len() as u64);
        loop {
            let mut grows = true;
            if !self.space.covers(len, grows) {
                let adds_bytes = |map: &FileMap<'_>| {
                    Ok(map.first_hole(ino, range.clone())? < range.end
                        || extents::are_needed_elsewhere(map.view(), ino, range.clone(), SAMPLE)?)
                };
                grows = FileMap::read(&self.catalog, &self.buffer, adds_bytes)?;
                if !self.space.afford(len, grows)? {
                    return Ok(Some(Obstacle::Space { grows }));
                }
            }
            let (plan, rows) = self.catalog.prepare(|txn| {
                let route = match self.buffer.route(ino, &range, txn.geometry()) {
                    None => return Ok(Err(Obstacle::Buffer)),
                    Some(route @ Route::After(_)) => return Ok(Ok((route, Placed::new()))),
                    Some(route) => route,
                };
                let mut placed = Placed::new();
                let inode = inodes::edit(txn, ino, |txn, inode| {
                    stamp(txn, inode)?;
                    inode.size = inode.size.max(range.end);
                    if let Route::Stripe(cursor) = route {
                        placed = place(txn, cursor, (ino, inode), range.clone())?;
                    }
                    Ok(())
                })?;
                Ok(if inode.trimming {
                    Err(Obstacle::Trimming)
                } else {
                    Ok((route, placed))
                })
            })?;
            match plan {
                Err(obstacle) => return Ok(Some(obstacle)),
                Ok((Route::After(other), _)) => {
                    drop(rows);
                    self.flush_run(other)?;
                }
                Ok((route, extents)) => {
                    let write = Incoming {
                        ino,
                        offset,
                        data,
                        route,
                        extents: &extents,
                    };
                    if self
                        .buffer
                        .accept(write, rows, || self.space.spend(len, grows))
                    {
                        return Ok(None);
                    }
                }
            }
        }
    }

    /// Gives a file's run its extents.
    fn flush_run(&self, ino: Ino) -> Result<()> {
        loop {
            let (plan, rows) = self.catalog.prepare(|txn| {
                let look = |it: &Unsealed| Some((it.runs().get(&ino)?.range.clone(), it.cursor()));
                let Some((range, cursor)) = self.buffer.look(look) else {
                    return Ok(None);
                };
                let mut placed = Placed::new();
                // The file may have been freed since its run was seen.
                if inodes::find(txn, ino)?.is_some() {
                    inodes::edit(txn, ino, |txn, inode| {
                        place(txn, cursor, (ino, inode), range).map(|it| placed = it)
                    })?;
                }
                Ok(Some((cursor, placed)))
            })?;
            if plan.is_none_or(|(cursor, placed)| self.buffer.flush_run(ino, cursor, &placed, rows))
            {
                return Ok(());
            }
        }
    }

    /// Flushes the runs that there are now.
    pub fn flush_runs(&self) -> Result<()> {
        let files: Vec<Ino> = self.buffer.look(|it| it.runs().keys().copied().collect());
        files.into_iter().try_for_each(|ino| self.flush_run(ino))
    }

    /// Applies `change` at a moment when the extents of some files hold all their bytes.
    pub fn change_files<T>(
        &self,
        files: &[Ino],
        mut change: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let has_run = || {
            self.buffer
                .look(|it| files.iter().any(|ino| it.runs().contains_key(ino)))
        };
        loop {
            match self
                .catalog
                .change(|txn| (!has_run()).then(|| change(txn)).transpose())?
            {
                Some(answer) => return Ok(answer),
                None => files.iter().try_for_each(|&ino| self.flush_run(ino))?,
            }
        }
    }

    /// Forgets the unsealed stripes that have no live byte.
    pub fn drop_dead_stripes(&self) -> Result<()> {
        for id in self.buffer.look(|it| it.stripes().collect::<Vec<_>>()) {
            if self
                .catalog
                .read(|view| stripes::record(view, id))?
                .is_none()
            {
                self.buffer.drop_dead(id);
            }
        }
        Ok(())
    }

    /// Puts all unsealed bytes in the table of tails, for the commit that follows.
    pub fn journal_tails(&self, shut: &ShutGate<'_>) -> Result<()> {
        let tails = self.buffer.look(Unsealed::tails);
        self.catalog.change(|txn| {
            (tails.iter()).try_for_each(|(id, (at, bytes))| stripes::put_tail(txn, *id, *at, bytes))
        })?;
        self.buffer.set_journaled(shut);
        Ok(())
    }
}
