//! The state of a pool, for people and programs. The field names are those of
//! `status --json`, and so are fixed.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::format::roster::Member;
use crate::format::rows::{RebuildReport, ScrubReport};
use crate::ids::MemberId;
use crate::meta::tables::{Counters, DiskUsage, Jobs};
use crate::pool::{Health, Pool, State};
use crate::text;
use crate::upkeep::{Job, Upkeep};

/// Lost stripes are counted up to here.
const LOST_LIMIT: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PoolState {
    Healthy,
    /// All data can be read, with less redundancy than it should have.
    Degraded,
    /// Some data cannot be read.
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DiskState {
    Ok,
    Missing,
    /// Its directory is there, and answers with errors.
    Failed,
    Hung,
    /// It refuses writes.
    ReadOnly,
    /// It lacks changes that it missed.
    Behind,
    Rebuilding,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub pool: String,
    pub mountpoint: Option<String>,
    pub state: PoolState,
    /// Further disk losses survived.
    pub tolerates: u64,
    /// Why, if it is.
    pub read_only: Option<String>,
    pub used_bytes: u64,
    pub available_bytes: u64,
    pub files: u64,
    pub block_size: u64,
    /// The shape of new stripes first.
    pub shapes: Vec<Shape>,
    pub disks: Vec<DiskStatus>,
    /// Replaced or removed disks that stripes still name.
    pub leaving: Vec<DiskStatus>,
    pub jobs: Vec<Job>,
    pub lost_stripes: u64,
    /// Reads that Reed-Solomon would have needed on top of ours.
    pub saved_bytes: u64,
    pub last_rebuild: RebuildReport,
    pub last_scrub: Option<ScrubReport>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shape {
    pub code: String,
    pub data: usize,
    pub parity: usize,
    pub stripes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub slot: u8,
    pub path: String,
    pub state: DiskState,
    /// `data`, `parity`, `mixed` where it varies by stripe, or `leaving`.
    pub role: String,
    pub used_bytes: u64,
    /// Of its filesystem, if it is present.
    pub free_bytes: Option<u64>,
    pub owed_bytes: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub repaired: u64,
    /// Why it has failed, or refuses writes.
    pub error: Option<String>,
    /// It refuses writes only for lack of space.
    #[serde(default)]
    pub full: bool,
    /// The mount was not given its directory.
    #[serde(default)]
    pub unlisted: bool,
}

impl PoolState {
    pub fn name(self) -> &'static str {
        match self {
            PoolState::Healthy => "healthy",
            PoolState::Degraded => "degraded",
            PoolState::Damaged => "damaged",
        }
    }
}

impl DiskState {
    /// Whether nothing can be read from it.
    pub fn is_away(self) -> bool {
        matches!(
            self,
            DiskState::Missing | DiskState::Failed | DiskState::Hung
        )
    }

    pub fn name(self) -> &'static str {
        match self {
            DiskState::Ok => "ok",
            DiskState::Missing => "missing",
            DiskState::Failed => "failed",
            DiskState::Hung => "hung",
            DiskState::ReadOnly => "read-only",
            DiskState::Behind => "behind",
            DiskState::Rebuilding => "rebuilding",
        }
    }
}

fn role(state: &State, member: MemberId) -> &'static str {
    let (code, slots) = (
        state.current_code(),
        state.roster.in_order(state.roster.voters()),
    );
    match slots.iter().position(|&other| other == member) {
        None => "leaving",
        // A rebalance moves blocks of either kind to any disk.
        _ if slots.len() != code.n() => "mixed",
        Some(position) if position < code.k() => "data",
        _ => "parity",
    }
}

fn disk_status(pool: &Pool, state: &State, health: &Health, member: &Member) -> Result<DiskStatus> {
    let disk = pool.disks.get(member.id);
    let owed_bytes = health.owed_bytes.get(&member.id).copied().unwrap_or(0);
    let leaving = state.roster.leaving();
    let disk_state = match &disk {
        Some(disk) if disk.is_present() && !disk.is_readable() => DiskState::Hung,
        Some(disk) if disk.is_present() => match () {
            () if leaving.contains(member.id) => DiskState::Ok,
            () if disk.write_error().is_some() => DiskState::ReadOnly,
            () if leaving
                .iter()
                .any(|old| state.roster.heir(old) == Some(member.id)) =>
            {
                DiskState::Rebuilding
            }
            () if owed_bytes > 0 || !health.copies.contains(member.id) => DiskState::Behind,
            () if state.doubted.contains(member.id) => DiskState::Behind,
            () => DiskState::Ok,
        },
        Some(disk) if disk.failure().is_some() => DiskState::Failed,
        _ => DiskState::Missing,
    };
    let faults = disk.as_ref().map(|disk| disk.faults()).unwrap_or_default();
    Ok(DiskStatus {
        slot: member.slot,
        path: text::path(&state.path_of(member.id)),
        state: disk_state,
        role: role(state, member.id).to_owned(),
        used_bytes: state
            .store
            .get_or_default::<DiskUsage>(&member.id)?
            .file_bytes,
        free_bytes: disk
            .as_ref()
            .filter(|disk| disk.is_present())
            .and_then(|disk| disk.space())
            .map(|space| space.free_bytes),
        owed_bytes,
        read_errors: faults.read,
        write_errors: faults.write,
        checksum_errors: faults.checksum,
        repaired: faults.repaired,
        full: disk.as_ref().is_some_and(|disk| disk.is_full()),
        unlisted: !pool.was_given(&state.path_of(member.id)),
        error: disk.and_then(|disk| disk.failure().or(disk.write_error())),
    })
}

fn shapes(state: &State, health: &Health) -> Result<Vec<Shape>> {
    let mut shapes: Vec<Shape> = Vec::new();
    // Shapes come in pairs: a code, and its stand-in for tiny stripes.
    for (number, stripes) in [(&state.settings.shape, &0)]
        .into_iter()
        .chain(&health.shapes)
    {
        let spec = state.code(number & !1)?.spec();
        let shape = Shape {
            code: spec.kind().to_string(),
            data: spec.k(),
            parity: spec.r(),
            stripes: *stripes,
        };
        match shapes.iter_mut().find(|other| {
            (&other.code, other.data, other.parity) == (&shape.code, shape.data, shape.parity)
        }) {
            Some(same) => same.stripes = same.stripes.saturating_add(shape.stripes),
            None => shapes.push(shape),
        }
    }
    Ok(shapes)
}

impl Status {
    /// Whether a scrub has left tables that disagree, and nothing else is wrong.
    pub fn is_only_inconsistent(&self) -> bool {
        self.last_scrub.is_some_and(|it| it.inconsistencies > 0)
            && self.lost_stripes == 0
            && self.disks.iter().all(|disk| disk.state == DiskState::Ok)
    }

    /// The pool's health in a sentence or two.
    pub fn verdict(&self) -> String {
        let margin = match (self.state, self.tolerates) {
            _ if self.is_only_inconsistent() => "its tables disagree".to_owned(),
            (PoolState::Damaged, _) => "some data cannot be read".to_owned(),
            (PoolState::Healthy, count) => {
                format!("it survives the loss of any {}", text::count(count, "disk"))
            }
            (_, 0) => "no more disks may be lost".to_owned(),
            (_, count) => format!(
                "it survives the loss of {count} more disk{}",
                if count == 1 { "" } else { "s" }
            ),
        };
        let troubled = self.disks.iter().filter(|disk| disk.state != DiskState::Ok);
        let disks: String = troubled
            .map(|disk| {
                format!(
                    " Slot {} {} {}.",
                    disk.slot,
                    if disk.state == DiskState::Failed {
                        "has"
                    } else {
                        "is"
                    },
                    disk.state.name()
                )
            })
            .collect();
        let read_only = self.read_only.as_ref().map_or(String::new(), |reason| {
            format!(" It is read-only: {reason}.")
        });
        format!(
            "The pool is {}: {margin}.{disks}{read_only}",
            self.state.name()
        )
    }

    /// Reads no disk, once the few rows that it needs are cached.
    pub fn of(pool: &Pool, upkeep: &Upkeep, mountpoint: Option<String>) -> Result<Status> {
        pool.view(|state| {
            let (health, saved) = (state.health()?, state.store.get_or_default::<Jobs>(&())?);
            let describe = |leaving: bool| -> Result<Vec<_>> {
                let members = state
                    .roster
                    .members
                    .iter()
                    .filter(|member| state.roster.leaving().contains(member.id) == leaving);
                members
                    .map(|member| disk_status(pool, state, &health, member))
                    .collect()
            };
            let (disks, leaving, shapes) =
                (describe(false)?, describe(true)?, shapes(state, &health)?);
            let lost_stripes = state.hurt_stripes(LOST_LIMIT)?.len() as u64;
            let intended = shapes
                .iter()
                .map(|shape| shape.parity as i64)
                .min()
                .unwrap_or(0);
            let read_only = state.read_only.clone().filter(|_| mountpoint.is_some());
            let impaired = disks.iter().any(|disk| disk.state != DiskState::Ok)
                || pool.cache.fetcher.first_suspect().is_some()
                || (read_only.is_some() && !pool.is_read_only_by_choice());
            let inconsistent = saved
                .last_scrub
                .is_some_and(|scrub| scrub.inconsistencies > 0);
            let (used_bytes, available_bytes) = state.used_and_available()?;
            let unsaved = pool
                .cache
                .fetcher
                .saved_bytes
                .load(std::sync::atomic::Ordering::Relaxed);
            Ok(Status {
                pool: pool.id.to_string(),
                mountpoint,
                state: match () {
                    () if lost_stripes > 0 || health.tolerates < 0 || inconsistent => {
                        PoolState::Damaged
                    }
                    () if impaired || health.tolerates < intended => PoolState::Degraded,
                    () => PoolState::Healthy,
                },
                tolerates: health.tolerates.max(0) as u64,
                read_only,
                used_bytes,
                available_bytes,
                files: state.store.get_or_default::<Counters>(&())?.inodes,
                block_size: state.block_size() as u64,
                jobs: upkeep.jobs(state, &health)?,
                saved_bytes: saved.saved_bytes.saturating_add(unsaved),
                last_rebuild: saved.rebuild,
                last_scrub: saved.last_scrub,
                warnings: [
                    pool.notes(),
                    state.sharing_warnings(),
                    Vec::from_iter(pool.disks.slowness_warning()),
                ]
                .concat(),
                lost_stripes,
                shapes,
                disks,
                leaving,
            })
        })
    }
}
