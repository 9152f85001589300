//! Working out a pool's [`Status`].

use super::status::{
    Awaited, DiskState, DiskStatus, Healing, LastRebuild, LastScrub, PoolState, Shape, Spare,
    Status,
};
use crate::catalog::{Geometry, View, disputes, progress, snapshots, stripes};
use crate::data::rooms;
use crate::error::Result;
use crate::format::roster::{Member, Roster};
use crate::ids::{MemberId, Members};
use crate::jobs::Scheduler;
use crate::pool::standby::{self, Candidate};
use crate::pool::{Pool, Redundancy, healing};
use crate::reasons::{Notice, ReadOnly};
use crate::snapshots::commands;
use crate::text;

/// Lost stripes are counted up to here.
const LOST_LIMIT: usize = 100_000;

fn role(roster: &Roster, geometry: &Geometry, member: MemberId) -> &'static str {
    let (code, slots) = (
        geometry.current_code(),
        Vec::from_iter(roster.active().map(|it| it.id)),
    );
    match slots.iter().position(|&other| other == member) {
        None => "leaving",
        // A rebalance moves blocks of either kind to any disk.
        _ if slots.len() != code.n() => "mixed",
        Some(position) if position < code.k() => "data",
        _ => "parity",
    }
}

fn disk_state(
    pool: &Pool,
    roster: &Roster,
    redundancy: &Redundancy,
    member: MemberId,
) -> DiskState {
    let Some(disk) = pool.disks().get(member) else {
        return DiskState::Missing;
    };
    let is_heir = (roster.leaving().iter()).any(|old| roster.heir(old) == Some(member));
    let is_owed = redundancy.owed_bytes.get(&member).is_some_and(|&it| it > 0);
    let counted_on = redundancy.copies - pool.replicas().sweep_marks().doubted();
    match () {
        () if !disk.is_present() && disk.failure().is_some() => DiskState::Failed,
        () if !disk.is_present() => DiskState::Missing,
        () if !disk.is_readable() => DiskState::Hung,
        () if roster.leaving().contains(member) => DiskState::Ok,
        () if disk.write_error().is_some() => DiskState::ReadOnly,
        () if is_heir => DiskState::Rebuilding,
        () if is_owed || !counted_on.contains(member) => DiskState::Behind,
        () => DiskState::Ok,
    }
}

fn disk_status(
    pool: &Pool,
    view: &View,
    roster: &Roster,
    redundancy: &Redundancy,
    member: &Member,
) -> Result<DiskStatus> {
    let (disk, path) = (
        pool.disks().get(member.id),
        pool.membership().path_of(member.id),
    );
    let faults = disk.as_ref().map(|disk| disk.faults()).unwrap_or_default();
    let space = disk
        .as_ref()
        .filter(|it| it.is_present())
        .and_then(|it| it.space());
    Ok(DiskStatus {
        slot: member.slot,
        path: text::path(&path),
        state: disk_state(pool, roster, redundancy, member.id),
        role: role(roster, view.geometry(), member.id).to_owned(),
        used_bytes: stripes::usage_of(view, member.id)?.file_bytes,
        free_bytes: space.map(|space| space.free_bytes),
        owed_bytes: redundancy.owed_bytes.get(&member.id).copied().unwrap_or(0),
        read_errors: faults.read,
        write_errors: faults.write,
        checksum_errors: faults.checksum,
        repaired: faults.repaired,
        full: disk.as_ref().is_some_and(|disk| disk.is_full()),
        unlisted: pool.monitor().backing_at(&path).is_none(),
        error: disk.and_then(|disk| disk.failure().or(disk.write_error())),
    })
}

fn shapes(geometry: &Geometry, redundancy: &Redundancy) -> Result<Vec<Shape>> {
    let mut shapes: Vec<Shape> = Vec::new();
    for (&number, &stripes) in [(&geometry.current_shape(), &0)]
        .into_iter()
        .chain(&redundancy.shapes)
    {
        let spec = geometry.chosen_code(number)?.spec();
        let (code, data, parity) = (spec.kind().to_string(), spec.k(), spec.r());
        let (block_size, key) = (geometry.block_size_of(number) as u64, (&code, data, parity));
        let is_same =
            |it: &&mut Shape| (&it.code, it.data, it.parity) == key && it.block_size == block_size;
        match shapes.iter_mut().find(is_same) {
            Some(same) => same.stripes = same.stripes.saturating_add(stripes),
            None => shapes.push(Shape {
                code,
                data,
                parity,
                block_size,
                stripes,
            }),
        }
    }
    Ok(shapes)
}

fn warnings(pool: &Pool, view: &View) -> Result<Vec<String>> {
    let mut notices = standby::notices(pool, view)?;
    notices.extend(rooms::sharing_notices(pool.replicas()));
    notices.extend(pool.disks().straggler().map(Notice::Slow));
    Ok(notices.iter().map(ToString::to_string).collect())
}

fn spares_and_awaited(pool: &Pool, view: &View) -> Result<(Vec<Spare>, Vec<Awaited>)> {
    let (mut spares, mut awaited) = (Vec::new(), Vec::new());
    let standbys = standby::all(pool, view)?;
    let mut paths = Vec::from_iter(standbys.iter().map(|it| it.path.clone()));
    paths.extend(
        pool.roster()
            .active()
            .map(|it| pool.membership().path_of(it.id)),
    );
    for candidate in standbys {
        let is_shared = paths.iter().filter(|it| **it == candidate.path).count() > 1;
        let alias = is_shared.then(|| text::path(&candidate.alias()));
        let Candidate {
            disk,
            since,
            is_leaving,
            ..
        } = candidate;
        let (path, error) = (
            text::path(&candidate.path),
            candidate.failure.as_ref().map(ToString::to_string),
        );
        let free_bytes = pool
            .monitor()
            .vigil()
            .sighting(disk)
            .map(|it| it.space.free_bytes);
        match candidate.slot() {
            None => spares.push(Spare {
                path,
                alias,
                free_bytes,
                error,
            }),
            Some(slot) => awaited.push(Awaited {
                slot,
                path,
                alias,
                since,
                rebuilt: !is_leaving,
                error,
            }),
        }
    }
    spares.sort_by(|a, b| a.path.cmp(&b.path));
    awaited.sort_by_key(|it| it.slot);
    Ok((spares, awaited))
}

fn outlooks(pool: &Pool, view: &View) -> Result<Vec<Healing>> {
    let left = |due: std::time::Instant| due.saturating_duration_since(pool.disks().now());
    let describe = |it: healing::Outlook| Healing {
        slot: it.member.slot,
        seconds_left: it.due.map(|due| left(due).as_secs_f64().ceil() as u64),
        blocked: it.way.as_ref().err().map(ToString::to_string),
        spare: it.way.ok().flatten().map(|spare| text::path(&spare.path)),
    };
    Ok(healing::outlooks(pool, view)?
        .into_iter()
        .map(describe)
        .collect())
}

/// Reads no disk, once the few rows that it needs are cached.
pub fn status(pool: &Pool, jobs: &Scheduler, mountpoint: Option<String>) -> Result<Status> {
    pool.read(|view| {
        let (redundancy, saved, roster) =
            (pool.redundancy(view)?, progress::get(view)?, pool.roster());
        let describe = |members: Members| -> Result<Vec<_>> {
            let members = roster.members.iter().filter(|it| members.contains(it.id));
            members
                .map(|it| disk_status(pool, view, &roster, &redundancy, it))
                .collect()
        };
        let (disks, shapes) = (
            describe(roster.voters())?,
            shapes(view.geometry(), &redundancy)?,
        );
        let lost_stripes = disputes::lost_or_disputed(view, LOST_LIMIT)?.len() as u64;
        let intended = shapes.iter().map(|it| it.parity as i64).min().unwrap_or(0);
        let read_only = pool
            .membership()
            .read_only()
            .filter(|_| mountpoint.is_some());
        let impaired = disks.iter().any(|disk| disk.state != DiskState::Ok)
            || pool.data().fetcher().first_suspect().is_some()
            || (read_only.as_ref()).is_some_and(|it| *it != ReadOnly::ByChoice);
        let inconsistent = saved.last_scrub.is_some_and(|it| it.inconsistencies > 0);
        let (used_bytes, available_bytes) = pool.data().space().used_and_available(view)?;
        let (spares, awaited) = spares_and_awaited(pool, view)?;
        Ok(Status {
            spares,
            awaited,
            healing: if mountpoint.is_some() {
                outlooks(pool, view)?
            } else {
                Vec::new()
            },
            pool: pool.disks().pool().to_string(),
            mountpoint: mountpoint.clone(),
            state: match () {
                () if lost_stripes > 0 || redundancy.tolerates < 0 || inconsistent => {
                    PoolState::Damaged
                }
                () if impaired || redundancy.tolerates < intended => PoolState::Degraded,
                () => PoolState::Healthy,
            },
            tolerates: redundancy.tolerates.max(0) as u64,
            read_only: read_only.map(|reason| reason.to_string()),
            used_bytes,
            available_bytes,
            files: stripes::totals(view)?.inodes,
            snapshots: view.era().count.into(),
            snapshot_bytes: snapshots::retained_bytes(view)?,
            receiving: commands::receipt(view)?.map(|it| text::name(&it.snapshot.name)),
            block_size: view.geometry().block_size() as u64,
            jobs: jobs.reports(view, &redundancy)?,
            saved_bytes: (saved.saved_bytes).saturating_add(pool.data().fetcher().saved_bytes()),
            last_rebuild: LastRebuild {
                read_bytes: saved.rebuild.read_bytes,
                rebuilt_bytes: saved.rebuild.rebuilt_bytes,
                copied_bytes: saved.rebuild.copied_bytes,
                reed_solomon_bytes: saved.rebuild.reed_solomon_bytes,
            },
            last_scrub: saved.last_scrub.map(|it| LastScrub {
                finished: it.finished,
                checked_bytes: it.checked_bytes,
                repaired: it.repaired,
                unrepaired: it.unrepaired,
                inconsistencies: it.inconsistencies,
            }),
            warnings: warnings(pool, view)?,
            leaving: describe(roster.leaving())?,
            lost_stripes,
            shapes,
            disks,
        })
    })
}
