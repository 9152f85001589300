//! What a change of disks or of shape would come to.

use std::path::PathBuf;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::service::{Daemon, Named, NewShape};
use crate::catalog::{settings, stripes};
use crate::data::capacity::Capacity;
use crate::data::{Room, groups, rooms};
use crate::pool::{Pool, membership, shape};
use crate::reasons::Notice;
use crate::replica::member_dir;
use crate::text;

/// A shape that a pool could be given, and the data it would then hold.
#[derive(Debug, Serialize, Deserialize)]
pub struct Prospect {
    pub data: usize,
    pub parity: usize,
    pub capacity_bytes: u64,
    pub gain_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Forecast {
    /// The room for files, all told.
    pub before_bytes: u64,
    pub after_bytes: u64,
    /// What has to be written anew, where that is known.
    pub moved_bytes: u64,
    /// The code of new stripes, afterwards.
    pub code: String,
    /// The width that would hold more with that parity.
    pub better: Option<Prospect>,
    /// What a person should agree to first.
    pub doubts: Vec<String>,
}

/// Each disk's reserve and margin follow the `block_size`.
fn capacity(pool: &Pool, block_size: u64) -> Result<Capacity> {
    let budgets = pool.read(|view| {
        let (space, geometry) = (pool.data().space(), view.geometry());
        if block_size == geometry.block_size() as u64 {
            return Ok(space.rooms(view)?.values().map(Room::budget).collect());
        }
        let view =
            settings::preview_shape(view, geometry.current_code().spec(), block_size as u32)?;
        let budget = |(&member, room): (_, &Room)| {
            let reserve = pool.disks().get(member).map_or(0, |it| it.reserve_bytes());
            room.budget() + reserve.saturating_sub(rooms::reserve_len(view.geometry()))
        };
        Ok(space.rooms(&view)?.iter().map(budget).collect())
    })?;
    Ok(Capacity {
        budgets,
        block_size,
    })
}

fn forecast(
    pool: &Pool,
    (code, _): &shape::Shape,
    after: &Capacity,
    moved_bytes: u64,
) -> Result<Forecast> {
    let (geometry, (k, r)) = (pool.catalog().geometry(), (code.k(), code.r()));
    let (now, after_bytes) = (geometry.current_code(), after.holds(k, r));
    Ok(Forecast {
        before_bytes: capacity(pool, geometry.block_size() as u64)?.holds(now.k(), now.r()),
        after_bytes,
        moved_bytes,
        code: code.to_string(),
        better: after
            .better_than(k, r)
            .map(|(data, capacity_bytes)| Prospect {
                data,
                parity: r,
                capacity_bytes,
                gain_bytes: capacity_bytes - after_bytes,
            }),
        doubts: Vec::new(),
    })
}

/// Refuses as the reshape itself would.
pub fn of_reshape(daemon: &Daemon, new: &NewShape) -> Result<Forecast> {
    let (pool, chosen) = (daemon.fs().pool(), daemon.shape_for(new)?);
    shape::rehearse(pool, &chosen, new.force)?;
    let is_new = chosen != shape::choose(pool, None, None)?;
    let moved = if is_new {
        pool.read(stripes::totals)?.packed_bytes()
    } else {
        0
    };
    forecast(pool, &chosen, &capacity(pool, chosen.1)?, moved)
}

/// With `old` gone and `new` come, as members or as `spares`. With a `rehearsal`, which says whether
/// it is forced, it refuses as the command itself would.
pub fn of_disks(
    daemon: &Daemon,
    old: Option<Named>,
    new: &[PathBuf],
    spares: bool,
    rehearsal: Option<bool>,
) -> Result<Forecast> {
    let (pool, geometry) = (daemon.fs().pool(), daemon.fs().pool().catalog().geometry());
    if let Some(old) = old.as_ref().filter(|_| !new.is_empty()) {
        old.check_replaceable()?;
    }
    let leaving = match old {
        Some(Named::Member(member)) => Some(member),
        _ => None,
    };
    let rooms = pool.read(|view| pool.data().space().rooms(view))?;
    let staying = rooms.iter().filter(|(member, _)| Some(**member) != leaving);
    let (mut budgets, mut disks) = (
        Vec::from_iter(staying.map(|it| it.1.budget())),
        pool.whereabouts(),
    );
    for dir in new {
        let backing = daemon.backing_outside(dir)?;
        let (members, space) = member_dir::examine(&backing)?;
        let is_ours = members.iter().any(|it| it.0 == pool.disks().pool());
        let is_in_roster = members
            .iter()
            .any(|it| pool.roster().member_of(it.1).is_some());
        if is_ours && is_in_roster {
            bail!(
                "{} is a disk of this pool; if the pool lacks it, `regenfs add` takes it back",
                text::path(dir)
            );
        } else if let Some(force) = rehearsal {
            daemon.check_apart(&backing, old.as_ref())?;
            membership::rehearse(pool, leaving, Some(backing), force)?;
        }
        let sharers = disks
            .iter()
            .filter(|it| it.1.filesystem == space.filesystem)
            .count() as u64;
        budgets.extend((!spares).then(|| rooms::of_newcomer(&geometry, space) / (sharers + 1)));
        disks.push((dir.clone(), space));
    }
    if new.is_empty() && rehearsal.is_some() {
        membership::rehearse(pool, leaving, None, false)?;
    }
    let is_about_new = |it: &Notice| matches!(it, Notice::OnSystemDisk(dir) | Notice::InMemory(dir) if new.contains(dir));
    let doubts = groups::misplaced(&disks).into_iter().filter(is_about_new);
    let (now, moved) = (
        shape::choose(pool, None, None)?,
        leaving
            .and_then(|it| rooms.get(&it))
            .map_or(0, |it| it.used),
    );
    Ok(Forecast {
        doubts: doubts.map(|it| it.to_string()).collect(),
        ..forecast(
            pool,
            &now,
            &Capacity {
                budgets,
                block_size: now.1,
            },
            moved,
        )?
    })
}

/// For a pool with more disks than its stripes are wide: the widths that hold most, with the same
/// parity and with one more.
pub fn prospects(pool: &Pool) -> Result<Vec<Prospect>> {
    let (now, block_size) = shape::choose(pool, None, None)?;
    let (capacity, (k, r)) = (capacity(pool, block_size)?, (now.k(), now.r()));
    let safer = capacity
        .best(r + 1)
        .filter(|_| capacity.budgets.len() > k + r);
    let prospect = |(found, parity): (Option<(usize, u64)>, usize)| {
        let (data, capacity_bytes) = found?;
        let gain_bytes = capacity_bytes.saturating_sub(capacity.holds(k, r));
        Some(Prospect {
            data,
            parity,
            capacity_bytes,
            gain_bytes,
        })
    };
    Ok([(capacity.better_than(k, r), r), (safer, r + 1)]
        .into_iter()
        .filter_map(prospect)
        .collect())
}
