//! `regenfs plan` for disks whose sizes are known.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use super::table::table;
use super::{say, values};
use crate::code::survey::{self, DISK_BYTES, Layout};
use crate::daemon::paths;
use crate::data::capacity::{self, Capacity};
use crate::data::rooms;
use crate::disk::{BackingDir, FsStats};
use crate::ids::MAX_DISKS;
use crate::pool::{block_size_for, usual_block_size};
use crate::replica::member_dir;
use crate::{import, text};

/// Between XFS, and ext4 with its inode tables and the part that it keeps for root.
const FILESYSTEM_PERCENT: u64 = 3;
/// The most widths that are shown for a parity that was asked for.
const WIDTHS: usize = 8;

/// The field names here are those of `plan --json`, and so are fixed.
#[derive(Serialize)]
struct Report {
    disks: usize,
    /// What the pool could use of each.
    room_bytes: Vec<u64>,
    layouts: Vec<Fitted>,
    create: String,
}

#[derive(Serialize)]
struct Fitted {
    #[serde(flatten)]
    layout: Layout,
    usable_bytes: u64,
    stranded_bytes: u64,
    /// For the disk that holds most, once the pool is full.
    longest_rebuild_hours: f64,
}

/// Units are decimal, but for those with an `i`.
fn drive_size(typed: &str) -> Option<u64> {
    let (binary, lower) = (text::parse_size(typed)?, typed.to_ascii_lowercase());
    let power = "kmgt".find(lower.chars().find(char::is_ascii_alphabetic)?)? as i32 + 1;
    Some(if lower.contains('i') {
        binary
    } else {
        (binary as f64 / 1.024f64.powi(power)).round() as u64
    })
}

fn decimal(bytes: u64) -> String {
    if bytes < 50_000 {
        return "0".to_owned();
    }
    let (power, units) = ((bytes.max(1).ilog10() / 3).clamp(2, 4), ["MB", "GB", "TB"]);
    format!(
        "{:.1} {}",
        bytes as f64 / 1000f64.powi(power as i32),
        units[power as usize - 2]
    )
}

fn of_size(number: usize, bytes: u64) -> FsStats {
    let bytes = bytes.min(1 << 52) / 100 * (100 - FILESYSTEM_PERCENT);
    FsStats {
        total_bytes: bytes,
        free_bytes: bytes,
        free_inodes: u64::MAX,
        filesystem: number as u64,
        ..FsStats::default()
    }
}

/// As it will be once its files, or the pool that it belongs to, have left it. Also returns what its files take.
fn of_dir(dir: &PathBuf) -> Result<(FsStats, u64)> {
    let ((members, mut space), stats) = (
        member_dir::examine(&BackingDir::local(dir.clone()))?,
        rustix::fs::statvfs(dir)?,
    );
    let is_own = paths::is_mount_point(rustix::fs::CWD, dir)
        || dir
            .parent()
            .is_some_and(|it| it != "/" && paths::is_mount_point(rustix::fs::CWD, it));
    let (used, snapraid) = (
        stats.f_blocks.saturating_sub(stats.f_bfree) * stats.f_frsize,
        import::snapraid_bytes(dir),
    );
    let (freed, files) = match () {
        () if is_own && !members.is_empty() => (used, 0),
        () if is_own && import::holds_files(dir) => (used, used.saturating_sub(snapraid)),
        () => (snapraid, 0),
    };
    space.free_bytes += freed;
    Ok((space, files))
}

/// The disks, the words for them in a command, and what their files take unless they were given by size.
fn disks(given: &[PathBuf]) -> Result<(Vec<FsStats>, Vec<String>, Option<u64>)> {
    let words = Vec::from_iter(given.iter().map(|it| it.to_string_lossy()));
    let sizes = Vec::from_iter(
        words
            .iter()
            .flat_map(|it| it.split([',', ':']))
            .filter(|it| !it.is_empty()),
    );
    if let Some(sizes) = sizes
        .iter()
        .map(|it| drive_size(it))
        .collect::<Option<Vec<_>>>()
        .filter(|_| !given.iter().all(|it| it.is_dir()))
    {
        let spaces = sizes
            .iter()
            .enumerate()
            .map(|(number, bytes)| of_size(number, *bytes));
        let names = (1..=sizes.len()).map(|it| format!("DISK{it}")).collect();
        return Ok((spaces.collect(), names, None));
    } else if let Some(word) = words
        .iter()
        .zip(given)
        .find(|(word, path)| word.starts_with(|it: char| it.is_ascii_digit()) && !path.exists())
    {
        bail!(
            "cannot make sense of '{}' here; give each disk with its unit, as in 16T 12T 500G, or give only directories",
            text::path(word.1)
        );
    }
    let dirs = values::existing_dirs(given)?;
    paths::check_distinct(&dirs)?;
    let (spaces, used): (Vec<_>, Vec<_>) = dirs.iter().map(of_dir).collect::<Result<_>>()?;
    Ok((
        spaces,
        dirs.iter()
            .map(|it| text::shell_word(&text::path(it)))
            .collect(),
        Some(used.iter().sum()),
    ))
}

fn capacity_for(spaces: &[FsStats], width: usize) -> Capacity {
    let block_size = block_size_for(spaces, width);
    Capacity {
        budgets: rooms::of_new_pool(block_size, spaces),
        block_size,
    }
}

fn fit(spaces: &[FsStats], k: usize, r: usize, recommended: bool) -> Result<Fitted> {
    let capacity = capacity_for(spaces, k + r);
    let layout = survey::layout(k, r, capacity.block_size, recommended)?;
    let each = capacity::stripe_bytes(capacity.budgets.clone(), k + r);
    let fullest = each.min(capacity.budgets.iter().copied().max().unwrap_or(0));
    Ok(Fitted {
        usable_bytes: capacity.holds(k, r),
        stranded_bytes: capacity.budgets.iter().sum::<u64>() - each * (k + r) as u64,
        longest_rebuild_hours: layout.rebuild_hours * fullest as f64 / DISK_BYTES,
        layout,
    })
}

fn layouts(spaces: &[FsStats], parity: Option<usize>) -> Result<Vec<Fitted>> {
    let (disks, mut all) = (spaces.len(), Vec::new());
    let advised = parity.unwrap_or_else(|| survey::advised_parity(disks, usual_block_size(disks)));
    for r in (1..disks).filter(|&r| r == advised || (parity.is_none() && r <= 3.min(disks / 2))) {
        let (widest, best) = (
            disks - r,
            capacity_for(spaces, disks).best(r).map_or(1, |it| it.0),
        );
        let is_near = |k: usize| parity.is_some() && k.abs_diff(best) <= WIDTHS / 2;
        for k in (1..=widest).filter(|&k| k == best || k == widest || is_near(k)) {
            all.push(fit(spaces, k, r, (k, r) == (best, advised))?);
        }
    }
    Ok(all)
}

pub fn run(given: &[PathBuf], parity: Option<usize>, json: bool) -> Result<()> {
    let (spaces, names, files) = disks(given)?;
    let remark = match files {
        None => format!("once their filesystems have taken {FILESYSTEM_PERCENT}%"),
        Some(0) => "once they are empty".to_owned(),
        Some(bytes) => format!("of which their files take {} now", decimal(bytes)),
    };
    let count = spaces.len();
    ensure!(
        (2..=MAX_DISKS).contains(&count),
        "a pool has from 2 to {MAX_DISKS} disks, not {count}; give the size of each"
    );
    survey::check(count, parity)?;
    let layouts = layouts(&spaces, parity)?;
    let chosen = layouts
        .iter()
        .find(|it| it.layout.recommended)
        .expect("one is recommended");
    ensure!(
        chosen.usable_bytes > 0,
        "these disks are too small or too full for a pool"
    );
    let create = format!(
        "regenfs create --data {} --parity {} {}",
        chosen.layout.data,
        chosen.layout.parity,
        names.join(" ")
    );
    let verdict = format!(
        "Recommended (*): {}, which holds most of those that survive {}\n  {create}",
        chosen.layout.name,
        text::count(chosen.layout.parity, "lost disk")
    );
    if let Some(files) = files.filter(|it| *it > chosen.usable_bytes) {
        eprintln!(
            "warning: the files take about {}, which is more than {} holds; choose less parity, or add a disk",
            decimal(files),
            chosen.layout.name
        );
    }
    let report = Report {
        disks: count,
        room_bytes: capacity_for(&spaces, count).budgets,
        layouts,
        create,
    };
    if json {
        say!("{}", serde_json::to_string_pretty(&report)?);
        return Ok(());
    }
    let rows = report.layouts.iter().map(|it| {
        [
            format!(
                "{} {}",
                if it.layout.recommended { '*' } else { ' ' },
                it.layout.name
            ),
            decimal(it.usable_bytes),
            text::size(it.usable_bytes),
            decimal(it.stranded_bytes),
            it.layout.parity.to_string(),
            format!("{:.1} h", it.longest_rebuild_hours),
        ]
    });
    say!(
        "{count} disks with {} of room, {remark}:

{}

stranded: room that no stripe can use, since each needs that many different disks
survives: disks that may be lost at once
rebuild: how long it takes to rebuild the largest, as a full hard disk, onto a new one

{verdict}",
        decimal(report.room_bytes.iter().sum()),
        table(
            [
                "  layout", "usable", "in df -h", "stranded", "survives", "rebuild"
            ],
            &[0],
            rows
        )
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drives_are_sized_as_they_are_sold() {
        let sizes = ["4T", "4TB", "4 tb", "4TiB", "0.5T", "500G", "4", "4b", "T"].map(drive_size);
        let (four, half) = (Some(4_000_000_000_000), Some(500_000_000_000));
        assert_eq!(
            sizes,
            [
                four,
                four,
                four,
                Some(4 << 40),
                half,
                half,
                None,
                None,
                None
            ]
        );
    }
}
