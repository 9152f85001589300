//! The next step that `status` advises. A command that it names must work as things stand.

use std::path::PathBuf;

use super::report::{mount_by_name, mount_line_of};
use crate::control::found;
use crate::daemon::paths;
use crate::daemon::status::{DiskState, DiskStatus, PoolState, Status};
use crate::jobs::JobKind;
use crate::reasons::ReadOnly;
use crate::text::{self, shell_word};

fn paths_of(disks: &[&DiskStatus]) -> String {
    text::list(disks.iter().map(|disk| &disk.path))
}

/// Whether a missing disk is where it was last seen, and the mount was merely not told.
fn is_overlooked(status: &Status, disk: &DiskStatus) -> bool {
    let look = || paths::in_time(&[PathBuf::from(&disk.path)], found::members).remove(0);
    disk.state == DiskState::Missing
        && disk.unlisted
        && look().is_some_and(|found| {
            found
                .iter()
                .any(|(pool, ..)| pool.to_string() == status.pool)
        })
}

fn for_failed_disks(status: &Status, at: &str) -> Option<String> {
    let those =
        |test: fn(&DiskStatus) -> bool| Vec::from_iter(status.disks.iter().filter(|it| test(it)));
    let (away, full) = (those(|disk| disk.state.is_away()), those(|disk| disk.full));
    if let Some(disk) = away.iter().find(|disk| is_overlooked(status, disk)) {
        return Some(format!(
            "{} is there, but the mount was not given it; take it in with: regenfs add {at} {}",
            disk.path,
            shell_word(&disk.path)
        ));
    }
    let parity = status.shapes.first().map_or(0, |shape| shape.parity);
    let out_of_reach = status.state == PoolState::Damaged && status.lost_stripes == 0;
    if away.len() > parity || (out_of_reach && !away.is_empty() && status.tolerates == 0) {
        return Some(format!(
            "do not unmount; copy what still reads to somewhere else, and bring back {} of {}",
            away.len().saturating_sub(parity).max(1),
            paths_of(&away)
        ));
    }
    let refusing = those(|disk| disk.state == DiskState::ReadOnly && !disk.full);
    let Some(disk) = away.iter().chain(&refusing).next() else {
        return (!full.is_empty())
            .then(|| format!("free some space on the filesystems of {}", paths_of(&full)));
    };
    let cure = match disk.state {
        DiskState::Failed | DiskState::ReadOnly => "check and remount",
        _ => "bring back",
    };
    let force = status.read_only.as_ref().map_or("", |_| " --force");
    Some(format!(
        "{cure} {}, or run: regenfs replace{force} {at} {} NEWDIR",
        disk.path, disk.slot
    ))
}

fn for_unmounted_pool(status: &Status) -> String {
    let has_failed = |disk: &DiskStatus| disk.state.is_away() || disk.state == DiskState::ReadOnly;
    if status.state == PoolState::Damaged && status.disks.iter().any(has_failed) {
        "name or bring back the missing disks, or mount what is left with `-o ro,salvage`, or save it with: regenfs extract --to OUTDIR DIR...".to_owned()
    } else {
        mount_by_name(&status.name, status.paths(), None).unwrap_or_else(|| mount_line_of(status))
    }
}

pub fn next_step(status: &Status) -> Option<String> {
    if status.copy_of.is_some() {
        return None;
    }
    let Some(at) = status.mountpoint.as_deref().map(shell_word) else {
        return Some(for_unmounted_pool(status));
    };
    let is = |reason: ReadOnly| status.read_only == Some(reason.to_string());
    match () {
        () if status.salvage && status.state == PoolState::Damaged => {
            return Some(
                "if further disks have turned up, mount it anew; or else copy what you need, and see which files are whole with: regenfs extract --list DIR...".to_owned(),
            );
        }
        () if is(ReadOnly::ByChoice) => {
            let unwell = status.state != PoolState::Healthy;
            return unwell.then(|| "mount it without -o ro to repair it".to_owned());
        }
        () if is(ReadOnly::GoneBack) => {
            return Some(format!(
                "choose a state as the warning says, after: regenfs unmount {at}"
            ));
        }
        () if is(ReadOnly::MountedElsewhere) => return Some(format!("regenfs unmount {at}")),
        _ => {}
    }
    // Files that wait to be arranged are safe as they are, and the job's line says what it lacks.
    let mut jobs = status
        .jobs
        .iter()
        .filter(|job| ![JobKind::Arrange, JobKind::Compress].contains(&job.kind));
    let is_blocked = jobs.clone().any(|job| job.blocked.is_some());
    let is_cramped = status
        .disks
        .iter()
        .any(|disk| (disk.free_bytes).is_some_and(|free| free < 4 * status.block_size));
    Some(if let Some(step) = for_failed_disks(status, &at) {
        step
    } else if status.is_only_inconsistent() {
        "copy the files to a new pool, since a scrub could not mend this".to_owned()
    } else if status.state == PoolState::Damaged {
        format!("list the files to restore with: regenfs scrub {at}")
    } else if status.receiving.is_some() {
        let first = if status.available_bytes < status.block_size {
            "make room, and "
        } else {
            ""
        };
        format!(
            "unless `regenfs receive` is running, {first}send the stream again, or give it up with: regenfs receive --abort {at}"
        )
    } else if status.available_bytes < status.block_size && status.snapshots > 0 {
        format!(
            "the pool is full, and deleting a file that a snapshot has frees nothing; choose a snapshot to delete with: regenfs snapshot list {at}"
        )
    } else if status.jobs.iter().any(|job| job.paused) {
        format!("regenfs resume {at}")
    } else if is_blocked && (is_cramped || status.available_bytes < status.block_size) {
        format!("free some space, or run: regenfs add {at} NEWDIR")
    } else if is_blocked {
        format!("find what holds the job up with: regenfs scrub {at}")
    } else if jobs.next().is_some() || status.state == PoolState::Degraded {
        format!("wait, and look again with: regenfs status {at}")
    } else if let Some(disk) = status.awaited.first() {
        let name = disk.alias.as_ref().unwrap_or(&disk.path);
        let old = shell_word(name);
        format!(
            "bring back {name}, or run: regenfs replace {at} {old} NEWDIR, or give it up with: regenfs remove {at} {old}"
        )
    } else if let Some(spare) = status
        .spares
        .iter()
        .find(|it| it.free_bytes.is_none() || it.error.is_some())
    {
        format!(
            "check the spare {}, or run: regenfs remove {at} {}",
            spare.path,
            shell_word(spare.alias.as_ref().unwrap_or(&spare.path))
        )
    } else if let Some(fast) = status.fast.as_ref().filter(|it| it.state.is_away()) {
        format!(
            "check the fast disk {}, or run: regenfs remove {at} {}",
            fast.path,
            shell_word(fast.alias.as_ref().unwrap_or(&fast.path))
        )
    } else if status.last_scrub.is_none_or(|scrub| scrub.unrepaired > 0) {
        format!("regenfs scrub {at}")
    } else {
        return None;
    })
}
