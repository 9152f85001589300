//! The state of a pool, for people and programs. The field names are those of
//! `status --json`, and so are fixed.

use serde::{Deserialize, Serialize};

use super::place::Place;
use crate::data::groups::Bond;
use crate::jobs::JobReport;
use crate::meter::Traffic;
use crate::reasons::ReadOnly;
use crate::text;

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
    #[serde(default)]
    pub name: String,
    pub mountpoint: Option<String>,
    #[serde(default)]
    pub mounted_seconds: f64,
    pub state: PoolState,
    /// Further disk losses survived.
    pub tolerates: u64,
    /// The same for each way in which several disks fail together.
    #[serde(default)]
    pub groupings: Vec<Grouping>,
    /// Why, if it is.
    pub read_only: Option<String>,
    /// It was mounted with `-o salvage`.
    #[serde(default)]
    pub salvage: bool,
    /// Where the pool is mounted for writing, if these disks are copies. A command fills it in.
    #[serde(default)]
    pub copy_of: Option<String>,
    #[serde(default)]
    pub encrypted: bool,
    pub used_bytes: u64,
    /// What `used_bytes` would be without compression.
    #[serde(default)]
    pub uncompressed_bytes: u64,
    pub available_bytes: u64,
    pub files: u64,
    #[serde(default)]
    pub snapshots: u64,
    /// The part of `uncompressed_bytes` that only snapshots keep.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// Of files that do not yet lie as their directories say.
    #[serde(default)]
    pub unarranged_bytes: u64,
    /// If `status` was given one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<Place>,
    /// The snapshot of which a part has arrived.
    #[serde(default)]
    pub receiving: Option<String>,
    pub block_size: u64,
    /// The shape of new stripes first.
    pub shapes: Vec<Shape>,
    pub disks: Vec<DiskStatus>,
    /// Replaced or removed disks that stripes still name.
    pub leaving: Vec<DiskStatus>,
    #[serde(default)]
    pub spares: Vec<Spare>,
    #[serde(default)]
    pub fast: Option<FastDisk>,
    /// What the pool is going to do about each of its disks that is away.
    #[serde(default)]
    pub healing: Vec<Healing>,
    /// Disks that healing has retired, and that are taken back if they return.
    #[serde(default)]
    pub awaited: Vec<Awaited>,
    pub jobs: Vec<JobReport>,
    pub lost_stripes: u64,
    /// Reads that Reed-Solomon would have needed on top of ours.
    pub saved_bytes: u64,
    pub last_rebuild: LastRebuild,
    pub last_scrub: Option<LastScrub>,
    pub warnings: Vec<String>,
    /// The requests of programs, since the mount.
    #[serde(default)]
    pub traffic: Traffic,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grouping {
    pub kind: Bond,
    /// Further losses of whole groups after which the pool still mounts.
    pub tolerates: u64,
    /// And after which `extract` still saves every file.
    pub extractable: u64,
    pub groups: Vec<Group>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Group {
    pub name: Option<String>,
    pub slots: Vec<u8>,
}

/// What lies under a disk, or did when it was last seen.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Drive {
    pub device: Option<String>,
    pub host: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    pub uuid: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shape {
    pub code: String,
    pub data: usize,
    pub parity: usize,
    #[serde(default)]
    pub block_size: u64,
    pub stripes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spare {
    pub path: String,
    /// What commands call it, if another disk has the same path.
    pub alias: Option<String>,
    /// Of its filesystem, if it is present.
    pub free_bytes: Option<u64>,
    /// Why it could not take over.
    pub error: Option<String>,
    #[serde(default)]
    pub drive: Drive,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FastDisk {
    pub path: String,
    /// What commands call it, if another disk has the same path.
    pub alias: Option<String>,
    /// `ok`, `behind`, `missing`, `hung` or `failed`.
    pub state: DiskState,
    /// It answers, and has all of the last checkpoint.
    pub up_to_date: bool,
    /// What the metadata takes on it, once it has all.
    pub used_bytes: u64,
    /// Of its filesystem, if it is present.
    pub free_bytes: Option<u64>,
    /// Why it has fallen behind.
    pub error: Option<String>,
    pub drive: Drive,
    pub traffic: Traffic,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Healing {
    pub slot: u8,
    /// Until it is due. `None` if healing is turned off.
    pub seconds_left: Option<u64>,
    /// The spare that it would use. Without one, it uses the other disks.
    pub spare: Option<String>,
    /// What stands in its way.
    pub blocked: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Awaited {
    pub slot: u8,
    pub path: String,
    /// What commands call it, if another disk has the same path.
    pub alias: Option<String>,
    /// When it was retired, in seconds since 1970.
    pub since: u64,
    /// No stripe needs it any more.
    pub rebuilt: bool,
    /// Why it has not been taken back, if it has returned.
    pub error: Option<String>,
    #[serde(default)]
    pub drive: Drive,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub slot: u8,
    pub path: String,
    pub state: DiskState,
    /// `data`, `parity`, `mixed` where it varies by stripe, or `leaving`.
    pub role: String,
    pub used_bytes: u64,
    /// The bytes of whole files on it.
    #[serde(default)]
    pub whole_bytes: u64,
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
    /// It is far slower than the others.
    #[serde(default)]
    pub slow: bool,
    #[serde(default)]
    pub drive: Drive,
    #[serde(default)]
    pub traffic: Traffic,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LastRebuild {
    pub read_bytes: u64,
    pub rebuilt_bytes: u64,
    pub copied_bytes: u64,
    pub reed_solomon_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct LastScrub {
    /// Seconds since 1970.
    pub finished: u64,
    pub checked_bytes: u64,
    pub repaired: u64,
    pub unrepaired: u64,
    pub inconsistencies: u64,
    /// Counts the scrubs that have begun.
    #[serde(default)]
    pub number: u64,
    /// If it was of a part.
    #[serde(default)]
    pub percent: Option<u8>,
}

impl Drive {
    /// `None` if nothing is known.
    pub fn in_words(&self) -> Option<String> {
        let facts = [
            ("", &self.device),
            ("model ", &self.model),
            ("serial ", &self.serial),
            ("filesystem UUID ", &self.uuid),
        ];
        let known = facts
            .into_iter()
            .filter_map(|(word, it)| Some(format!("{word}{}", it.as_ref()?)));
        Some(text::list(known)).filter(|it| !it.is_empty())
    }
}

impl DiskStatus {
    pub fn errors(&self) -> u64 {
        (self.read_errors.saturating_add(self.write_errors)).saturating_add(self.checksum_errors)
    }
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

impl Status {
    /// What any user of this machine may know: no names of snapshots, no serial numbers and no sentences.
    pub fn for_strangers(mut self) -> Status {
        self.warnings.iter_mut().for_each(String::clear);
        self.receiving = None;
        let disks = self
            .disks
            .iter_mut()
            .chain(&mut self.leaving)
            .map(|it| &mut it.drive);
        let drives = (disks.chain(self.spares.iter_mut().map(|it| &mut it.drive)))
            .chain(self.awaited.iter_mut().map(|it| &mut it.drive))
            .chain(self.fast.iter_mut().map(|it| &mut it.drive));
        drives.for_each(|drive| *drive = Drive::default());
        self
    }

    /// Where each disk is or was: members, those that are being drained, spares, awaited ones and the fast one.
    pub fn paths(&self) -> impl Iterator<Item = &String> {
        (self.disks.iter().chain(&self.leaving).map(|it| &it.path))
            .chain(self.spares.iter().map(|it| &it.path))
            .chain(self.awaited.iter().map(|it| &it.path))
            .chain(self.fast.iter().map(|it| &it.path))
    }

    /// Whether compression has saved any room.
    pub fn has_shrunk(&self) -> bool {
        self.uncompressed_bytes > self.used_bytes
    }

    /// Whether it was mounted with `-o ro`.
    pub fn is_read_only_by_choice(&self) -> bool {
        self.read_only == Some(ReadOnly::ByChoice.to_string())
    }

    /// What whoever reads from copies or from a salvage mount should know.
    pub fn caveats(&self) -> impl Iterator<Item = String> {
        const SALVAGE: &str = "This is a salvage: what these disks cannot supply gives an I/O error. \
            If they had all fallen behind, the files are older versions.";
        let copies = |at| format!("These disks are copies. The pool itself is mounted at {at}.");
        let is_partial = self.salvage && self.state == PoolState::Damaged;
        (self.copy_of.iter().map(copies)).chain(is_partial.then(|| SALVAGE.to_owned()))
    }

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
        let healed = self.awaited.iter().map(|disk| {
            let stage = if disk.rebuilt {
                "have been"
            } else {
                "are being"
            };
            format!(
                " The blocks of {}, which went missing, {stage} rebuilt.",
                disk.path
            )
        });
        let disks = disks + &String::from_iter(healed);
        let read_only = self.read_only.as_ref().map_or(String::new(), |reason| {
            format!(" It is read-only: {reason}.")
        });
        format!(
            "The pool is {}: {margin}.{disks}{read_only}",
            self.state.name()
        )
    }
}
