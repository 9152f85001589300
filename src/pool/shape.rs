//! Changing the shape of new stripes. The reshape job then rewrites the others.

use super::admission::bring_up_to_date;
use super::assembly::Pool;
use super::create::{check_block_size, choose_code};
use crate::catalog::{View, settings, stripes};
use crate::code::{CodeRequest, CodeSpec};
use crate::data::{Room, rooms};
use crate::disk::reserve;
use crate::error::{Result, refuse};
use crate::format::roster::Roster;

/// A code and a block size.
pub type Shape = (CodeSpec, u64);

/// What is not given stays as it is.
pub fn choose(
    pool: &Pool,
    request: Option<&CodeRequest>,
    block_size: Option<u64>,
) -> Result<Shape> {
    let (geometry, disks) = (pool.catalog().geometry(), pool.roster().voters().len());
    let (now, block_size) = (
        geometry.current_code(),
        block_size.unwrap_or(geometry.block_size() as u64),
    );
    let code = match request {
        Some(&CodeRequest { k, r, .. }) if k.saturating_add(r) > disks => {
            refuse!(ReshapeTooWide { k, r, disks })
        }
        Some(request) => choose_code(request, block_size)?,
        None => check_block_size(now, block_size).map(|()| now.spec().clone())?,
    };
    Ok((code, block_size))
}

/// The latest of the earlier shapes that stripes still have.
pub fn earlier(view: &View) -> Result<Option<Shape>> {
    let geometry = view.geometry();
    for shape in Vec::from_iter(geometry.outdated_shapes()).into_iter().rev() {
        if stripes::any_of_shape(view, shape)? {
            let code = geometry.chosen_code(shape)?.spec().clone();
            return Ok(Some((code, geometry.block_size_of(shape) as u64)));
        }
    }
    Ok(None)
}

/// Refuses unless the pool, which `view` shows in a new shape, holds its data and its reserves.
fn check_fit(pool: &Pool, view: &View, grows: bool) -> Result<()> {
    let (geometry, space) = (view.geometry(), pool.data().space());
    let is_short = |room: &Room| room.writable && room.bytes < 0;
    if grows && let Some((&member, _)) = space.rooms(view)?.iter().find(|(_, it)| is_short(it)) {
        refuse!(NoRoomForBlocks {
            dir: pool.membership().path_of(member),
            needed: rooms::reserve_len(geometry) + 2 * geometry.block_file_len()
        });
    }
    let (holds, code) = (
        stripes::totals(view)?.packed_bytes(),
        geometry.current_code(),
    );
    let fits = space.gross_capacity(view, code)?;
    if holds > fits {
        refuse!(ReshapeWouldNotFit {
            code: code.spec().clone(),
            holds,
            fits
        });
    }
    Ok(())
}

/// Returns the roster that goes with the shape, unless the pool has that shape already.
fn check(pool: &Pool, (code, block_size): &Shape, force: bool) -> Result<Option<Roster>> {
    bring_up_to_date(pool, false)?;
    let (geometry, mut roster) = (pool.catalog().geometry(), Roster::clone(&pool.roster()));
    let (now, old_size, block_size) = (
        geometry.current_code().spec(),
        geometry.block_size() as u64,
        *block_size,
    );
    let (k, r, disks) = (code.k(), code.r(), roster.voters().len());
    let most = (geometry.memory().stripe_bytes() / (k + r)) as u64;
    if (code, block_size) == (now, old_size) {
        return Ok(None);
    } else if k + r > disks {
        refuse!(ReshapeTooWide { k, r, disks });
    } else if r < now.r() && !force {
        refuse!(ReshapeLowersParity {
            from: now.r(),
            to: r
        });
    } else if block_size != old_size && block_size > most {
        refuse!(NoMemoryForBlocks { most });
    }
    pool.read(|view| {
        let reshaped = settings::preview_shape(view, code, block_size as u32)?;
        check_fit(pool, &reshaped, block_size > old_size)
    })?;
    roster.parity = r as u8;
    if !roster.can_commit_on(pool.disks().writable()) {
        refuse!(ReshapeWouldBeReadOnly {
            code: code.clone(),
            missing: roster.slots_not_in(pool.disks().writable())
        });
    }
    Ok(Some(roster))
}

/// Refuses as [`adopt`] would, and changes nothing.
pub fn rehearse(pool: &Pool, shape: &Shape, force: bool) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    check(pool, shape, force).map(drop)
}

/// With `force`, it may have less parity than now.
pub fn adopt(pool: &Pool, shape @ (code, block_size): &Shape, force: bool) -> Result<()> {
    let _lock = pool.data().reclaimer().lock_blocks();
    let Some(roster) = check(pool, shape, force)? else {
        return Ok(());
    };
    let (block_size, old_size) = (*block_size, pool.catalog().geometry().block_size() as u64);
    let (_watch, mut state) = (pool.monitor().lock(), pool.replicas().lock());
    pool.membership().check_writable()?;
    // A stripe that was filled for one code may be too long for another.
    let adopt = || {
        pool.catalog().change(|txn| {
            settings::set_block_size(txn, block_size as u32);
            stripes::adopt_code(txn, code)
        })
    };
    pool.committer().while_sealed(&state, adopt)?;
    state.change_roster(roster, false);
    pool.committer().resume(&mut state)?;
    if block_size != old_size {
        let len = rooms::reserve_len(&pool.catalog().geometry());
        state.require_quorum(pool.disks().write_all(move |disk, dir| {
            reserve::refill(dir, len).inspect(|()| disk.remeasure(dir))
        }))?;
    }
    Ok(())
}

/// Makes `request` the shape of the pool. Returns the code that was chosen.
#[cfg(test)]
pub fn reshape(
    pool: &Pool,
    request: Option<&CodeRequest>,
    block_size: Option<u64>,
    force: bool,
) -> Result<CodeSpec> {
    let shape = choose(pool, request, block_size)?;
    adopt(pool, &shape, force).map(|()| shape.0)
}
