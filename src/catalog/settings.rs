//! What the user has chosen with `regenfs set`, and the disks that stand by.
//!
//! A setting is stored as the text that `set` takes. So a new one needs no new encoding, and a
//! release leaves alone those that it does not know.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::alerts::Event;
use super::named_groups::NamedGroups;
use super::retention::Retention;
use super::tables::{Table, tables};
use super::transaction::{Transaction, View};
use crate::code::CodeSpec;
use crate::error::Result;
use crate::ids::{DiskId, Ino};
use crate::text;

/// Stands in a key for the pool as a whole. No directory has this number.
const POOL: Ino = 0;
/// Far more than any pool has.
const MOST_STANDBYS: usize = 1024;

tables! {
    /// By the directory that they are for, and their name.
    19 Choices: (Ino, Vec<u8>) => String;
    /// By the id of the disk.
    20 Standbys: u64 => Standby;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    Alerts,
    Groups,
    Name,
    HealAfter,
    JobShare,
    Snapshots,
}

/// A disk that the pool knows and looks for, and that is not an active member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standby {
    pub duty: Duty,
    /// Where it was last seen.
    pub path: ByteBuf,
    /// Seconds since 1970.
    pub since: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    Spare,
    /// Healing has retired it from that slot, and takes it back if it returns.
    Awaited {
        slot: u8,
    },
    /// It holds a copy of the metadata, and never becomes a member.
    Fast,
}

fn parse_delay(typed: &str) -> Option<Duration> {
    text::parse_span(typed).filter(|delay| !delay.is_zero())
}

fn parse_percent(typed: &str) -> Option<u32> {
    let percent = typed.strip_suffix('%').unwrap_or(typed).parse().ok();
    percent.filter(|percent| (1..=100).contains(percent))
}

impl Setting {
    pub const ALL: [Setting; 6] = [
        Setting::HealAfter,
        Setting::JobShare,
        Setting::Snapshots,
        Setting::Name,
        Setting::Alerts,
        Setting::Groups,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Setting::Alerts => "alerts",
            Setting::Groups => "groups",
            Setting::Name => "name",
            Setting::HealAfter => "heal-after",
            Setting::JobShare => "job-share",
            Setting::Snapshots => "snapshots",
        }
    }

    pub fn named(name: &str) -> Option<Setting> {
        Setting::ALL.into_iter().find(|it| it.name() == name)
    }

    /// What holds without a row.
    fn fallback(self, view: &View) -> String {
        match self {
            Setting::Alerts => "health".to_owned(),
            Setting::Groups => "none".to_owned(),
            Setting::Name => format!("pool-{:.6}", view.geometry().pool().to_string()),
            Setting::HealAfter => "never".to_owned(),
            Setting::JobShare => "33".to_owned(),
            Setting::Snapshots => "off".to_owned(),
        }
    }

    /// The value as it is stored, if it is one.
    pub fn check(self, typed: &str) -> Option<String> {
        match self {
            Setting::Alerts => Event::parse_list(typed)
                .map(|all| Vec::from_iter(all.into_iter().map(Event::name)).join(",")),
            Setting::Groups => NamedGroups::parse(typed).map(|it| it.to_string()),
            Setting::Name => text::is_name(typed).then(|| typed.to_owned()),
            Setting::HealAfter if typed == "never" => Some(typed.to_owned()),
            Setting::HealAfter => parse_delay(typed).map(text::span),
            Setting::JobShare => parse_percent(typed).map(|it| it.to_string()),
            Setting::Snapshots if typed == "off" => Some(typed.to_owned()),
            Setting::Snapshots => Retention::parse(typed).map(|it| it.to_string()),
        }
    }

    fn key(self) -> (Ino, Vec<u8>) {
        (POOL, self.name().into())
    }
}

impl Duty {
    /// The slot that it had.
    pub fn slot(self) -> Option<u8> {
        match self {
            Duty::Spare | Duty::Fast => None,
            Duty::Awaited { slot } => Some(slot),
        }
    }
}

impl Standby {
    pub fn last_path(&self) -> &Path {
        OsStr::from_bytes(&self.path).as_ref()
    }
}

pub fn get(view: &View, setting: Setting) -> Result<String> {
    let stored = Choices::get(view, &setting.key())?.and_then(|it| setting.check(&it));
    Ok(stored.unwrap_or_else(|| setting.fallback(view)))
}

pub fn set(txn: &mut Transaction, setting: Setting, value: &str) {
    Choices::put(txn, &setting.key(), &value.to_owned());
}

/// What the alert program is told.
pub fn alerts(view: &View) -> Result<Vec<Event>> {
    Ok(Event::parse_list(&get(view, Setting::Alerts)?).unwrap_or_default())
}

pub fn groups(view: &View) -> Result<NamedGroups> {
    Ok(NamedGroups::parse(&get(view, Setting::Groups)?).unwrap_or_default())
}

/// `None` means never.
pub fn heal_after(view: &View) -> Result<Option<Duration>> {
    Ok(parse_delay(&get(view, Setting::HealAfter)?))
}

/// The percentage of the time that jobs take while programs use the pool.
pub fn job_share(view: &View) -> Result<u32> {
    Ok(parse_percent(&get(view, Setting::JobShare)?).expect("it has been checked"))
}

/// `None` if no snapshots are made by schedule.
pub fn retention(view: &View) -> Result<Option<Retention>> {
    Ok(Retention::parse(&get(view, Setting::Snapshots)?))
}

/// A crash may leave the row of a disk that is an active member. Such a row means nothing.
pub fn standbys(view: &View) -> Result<Vec<(DiskId, Standby)>> {
    let rows = Standbys::scan(view, 0..=u64::MAX, MOST_STANDBYS)?.into_iter();
    Ok(rows.map(|(id, standby)| (DiskId(id), standby)).collect())
}

pub fn fast_disk(view: &View) -> Result<Option<(DiskId, Standby)>> {
    Ok(standbys(view)?
        .into_iter()
        .find(|(_, it)| it.duty == Duty::Fast))
}

pub fn put_standby(txn: &mut Transaction, disk: DiskId, standby: &Standby) {
    Standbys::put(txn, &disk.0, standby);
}

pub fn forget_standby(txn: &mut Transaction, disk: DiskId) -> Result<()> {
    if Standbys::get(txn, &disk.0)?.is_some() {
        Standbys::remove(txn, &disk.0);
    }
    Ok(())
}

/// Has the next code that this transaction adopts come with that block size.
pub fn set_block_size(txn: &mut Transaction, block_size: u32) {
    let View { rows, geometry, .. } = &mut txn.view;
    geometry.put_block_size(rows, block_size);
}

/// The tables as they would be in another shape.
pub fn preview_shape(view: &View, spec: &CodeSpec, block_size: u32) -> Result<View> {
    let mut preview = view.clone();
    view.geometry.put_block_size(&mut preview.rows, block_size);
    preview.geometry = Arc::new(view.geometry.with_code(&mut preview.rows, spec)?);
    Ok(preview)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_stored_in_one_spelling() {
        use Setting::{Alerts, Groups, HealAfter, JobShare, Name, Snapshots};
        for (setting, typed, stored) in [
            (Alerts, "full,scrub", Some("health,scrub,full")),
            (Alerts, "all", Some("health,errors,slow,scrub,rebuild,full")),
            (Alerts, "scrub,", None),
            (Groups, "b:3+2,a:0", Some("a:0,b:2+3")),
            (Groups, "none", Some("none")),
            (Groups, "a:0+1,b:1", None),
            (Groups, "a:0,a:1", None),
            (Groups, "a:", None),
            (Name, "tank-2.old", Some("tank-2.old")),
            (Name, "-o", None),
            (Name, "a/b", None),
            (Name, "", None),
            (HealAfter, "30m", Some("30m")),
            (HealAfter, "120min", Some("2h")),
            (HealAfter, "90s", Some("90s")),
            (HealAfter, "never", Some("never")),
            (HealAfter, "30", None),
            (HealAfter, "0s", None),
            (HealAfter, "-1h", None),
            (HealAfter, "18446744073709551615d", None),
            (JobShare, "50%", Some("50")),
            (JobShare, "100", Some("100")),
            (JobShare, "0", None),
            (JobShare, "101", None),
            (Snapshots, "daily:14,hourly:24", Some("hourly:24,daily:14")),
            (Snapshots, "off", Some("off")),
            (Snapshots, "hourly:0", None),
            (Snapshots, "hourly:1,hourly:2", None),
            (Snapshots, "yearly", None),
            (Snapshots, "", None),
        ] {
            assert_eq!(setting.check(typed).as_deref(), stored, "{typed}");
        }
    }
}
