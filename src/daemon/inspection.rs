//! Working out a pool's [`Status`].

use std::path::Path;
use std::time::Duration;

use super::status::{
    Awaited, DiskState, DiskStatus, Drive, FastDisk, Group, Grouping, Healing, LastRebuild,
    LastScrub, PoolState, Shape, Spare, Status,
};

use crate::catalog::settings::{self, Duty, Setting};
use crate::catalog::{Geometry, View, columns, disputes, logbook, progress, snapshots, stripes};

use crate::data::groups::{self, Bond};
use crate::error::Result;
use crate::format::roster::{Member, Roster};
use crate::format::rows;
use crate::ids::{DiskId, MemberId, Members};
use crate::jobs::{self, Scheduler};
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

fn drive(pool: &Pool, view: &View, id: DiskId) -> Result<Drive> {
    let disk = pool.disks().all().into_iter().find(|it| it.id == id);
    let known = disk
        .and_then(|it| it.new_drive())
        .or(progress::drive(view, id)?);
    let rows::Drive {
        device,
        host,
        model,
        serial,
        uuid,
    } = known.unwrap_or_default();
    Ok(Drive {
        device,
        host,
        model,
        serial,
        uuid,
    })
}

/// Those in which some group has several disks.
fn groupings(pool: &Pool, view: &View, redundancy: &Redundancy) -> Result<Vec<Grouping>> {
    let (roster, mut all) = (pool.roster(), Vec::new());
    for kind in Bond::ALL {
        let found = kind.groups(view, pool.replicas())?;
        let sets = Vec::from_iter(found.iter().map(|it| it.1));
        if sets.iter().all(|set| set.len() < 2) {
            continue;
        }
        let (tolerates, extractable) = redundancy.of_groups(view, pool.replicas(), &sets)?;
        let mut groups = Vec::new();
        for (name, set) in found {
            let members = Vec::from_iter(roster.active().filter(|it| set.contains(it.id)));
            let host = match members.first().filter(|_| kind == Bond::Host) {
                Some(member) => drive(pool, view, member.disk)?.host,
                None => None,
            };
            groups.push(Group {
                name: name.or(host),
                slots: members.iter().map(|it| it.slot).collect(),
            });
        }
        groups.sort_by(|a, b| a.slots.cmp(&b.slots));
        all.push(Grouping {
            kind,
            tolerates: tolerates as u64,
            extractable: extractable as u64,
            groups,
        });
    }
    Ok(all)
}

/// If the pool is mounted where one of its disks belongs.
pub fn covered_slot(pool: &Pool, mountpoint: &Path) -> Option<Notice> {
    let roster = pool.roster();
    let member =
        (roster.active()).find(|it| pool.membership().path_of(it.id).starts_with(mountpoint))?;
    Some(Notice::CoversSlot {
        dir: mountpoint.to_owned(),
        slot: member.slot,
    })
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
        whole_bytes: columns::usage_of(view, member.id)?.live,
        free_bytes: space.map(|space| space.free_bytes),
        owed_bytes: redundancy.owed_bytes.get(&member.id).copied().unwrap_or(0),
        read_errors: faults.read,
        write_errors: faults.write,
        checksum_errors: faults.checksum,
        repaired: faults.repaired,
        full: disk.as_ref().is_some_and(|disk| disk.is_full()),
        unlisted: pool.monitor().backing_at(&path).is_none(),
        slow: false,
        drive: drive(pool, view, member.disk)?,
        traffic: (disk.as_ref().and_then(|it| it.backing()))
            .map_or_else(Default::default, |it| it.meters().traffic()),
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

fn warnings(pool: &Pool, view: &View, more: impl Iterator<Item = Notice>) -> Result<Vec<String>> {
    let (mut notices, disks) = (standby::notices(pool, view)?, pool.whereabouts());
    notices.extend(groups::sharing(&disks, pool.roster().parity.into()));
    notices.extend(groups::misplaced(&disks).into_iter().chain(more));
    let kept = logbook::warnings(view)?
        .into_iter()
        .map(|(_, it)| format!("{it} (`regenfs clear` drops this warning)"));
    Ok(notices
        .iter()
        .map(ToString::to_string)
        .chain(kept)
        .collect())
}

/// `found` is what would be said of a spare in `dir`.
fn fast_disk(pool: &Pool, dir: &Path, found: Spare) -> FastDisk {
    let mirror = pool.replicas().mirror();
    let (copy, published) = (mirror.fast(), mirror.published());
    let error = copy.as_ref().and_then(|it| it.error());
    let is_stalled = (pool.monitor().backing_at(dir)).is_some_and(|it| it.is_stalled());
    let state = match &copy {
        None if is_stalled => DiskState::Hung,
        None => DiskState::Missing,
        Some(copy) if copy.is_slow() => DiskState::Hung,
        Some(_) if error.is_some() => DiskState::Failed,
        Some(copy) if copy.has(&published) => DiskState::Ok,
        Some(_) => DiskState::Behind,
    };
    FastDisk {
        path: found.path,
        alias: found.alias,
        state,
        up_to_date: state == DiskState::Ok,
        used_bytes: published.file_len(),
        free_bytes: found.free_bytes,
        error,
        drive: found.drive,
        traffic: copy.map_or_else(Default::default, |it| it.backing().meters().traffic()),
    }
}

fn standbys(pool: &Pool, view: &View) -> Result<(Vec<Spare>, Vec<Awaited>, Option<FastDisk>)> {
    let (mut spares, mut awaited, mut fast) = (Vec::new(), Vec::new(), None);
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
            None => {
                let found = Spare {
                    drive: drive(pool, view, disk)?,
                    path,
                    alias,
                    free_bytes,
                    error,
                };
                match candidate.duty {
                    Duty::Fast => fast = Some(fast_disk(pool, &candidate.path, found)),
                    _ => spares.push(found),
                }
            }
            Some(slot) => awaited.push(Awaited {
                drive: drive(pool, view, disk)?,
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
    Ok((spares, awaited, fast))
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

/// Reads no disk, once the few rows that it needs are cached. `mounted` is where, and for how long.
pub fn status(pool: &Pool, jobs: &Scheduler, mounted: Option<(&Path, Duration)>) -> Result<Status> {
    let (mountpoint, slow) = (mounted.map(|it| text::path(it.0)), pool.disks().straggler());
    pool.read(|view| {
        let (redundancy, saved, roster) =
            (pool.redundancy(view)?, progress::get(view)?, pool.roster());
        let describe = |members: Members| -> Result<Vec<_>> {
            let members = roster.members.iter().filter(|it| members.contains(it.id));
            members
                .map(|it| disk_status(pool, view, &roster, &redundancy, it))
                .collect()
        };
        let (mut disks, shapes) = (
            describe(roster.voters())?,
            shapes(view.geometry(), &redundancy)?,
        );
        let slow_path = slow.as_deref().map(text::path);
        disks
            .iter_mut()
            .for_each(|it| it.slow = slow_path.as_ref() == Some(&it.path));
        let covered = mounted.and_then(|(at, _)| covered_slot(pool, at));
        let scope = progress::scrub_turn(view)?.ended;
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
        let (spares, awaited, fast) = standbys(pool, view)?;
        Ok(Status {
            name: settings::get(view, Setting::Name)?,
            mounted_seconds: mounted.map_or(0.0, |it| it.1.as_secs_f64()),
            groupings: groupings(pool, view, &redundancy)?,
            traffic: pool.meters().traffic(),
            spares,
            awaited,
            fast,
            salvage: false,
            copy_of: None,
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
            encrypted: pool.replicas().key().is_some(),
            used_bytes,
            uncompressed_bytes: used_bytes.saturating_add(stripes::totals(view)?.spared_bytes),
            available_bytes,
            files: stripes::totals(view)?.inodes,
            snapshots: view.era().count.into(),
            snapshot_bytes: snapshots::retained_bytes(view)?,
            unarranged_bytes: jobs::waiting_bytes(view)?,
            file: None,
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
                number: scope.number,
                percent: scope.percent,
            }),
            warnings: warnings(
                pool,
                view,
                slow.clone().map(Notice::Slow).into_iter().chain(covered),
            )?,
            leaving: describe(roster.leaving())?,
            lost_stripes,
            shapes,
            disks,
        })
    })
}
