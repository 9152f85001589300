//! What one disk says about its pool: its label, its newest state and its journal.

use std::io;
use std::sync::Arc;

use crate::buf::PAGE;
use crate::crypto::Key;
use crate::disk::{Batch, Dir, Disk};
use crate::format::files;
use crate::format::history::History;
use crate::format::journal::{self, Chain};
use crate::format::label::{self, Label};
use crate::format::legacy::PageTable;
use crate::format::superblock::{self, Index, Superblock};
use crate::format::wire::{self, FrameError, Header, Magic};
use crate::ids::PoolId;

/// The newest checkpoint on one disk, and the journal records that follow it.
pub struct Checkpoint {
    /// Its history includes the journal's commits.
    pub superblock: Superblock,
    pub index: Index,
    pub hash: u64,
    /// Which of [`files::STATES`] holds it.
    pub file: usize,
    pub journal: Chain,
}

/// All that one disk says about its pool.
#[derive(Default)]
pub struct DiskReport {
    pub label: Option<Label>,
    pub checkpoint: Option<Checkpoint>,
    /// The format version and features, if this release may not write here.
    pub newer: Option<(u32, u32)>,
    /// A read of its state or journal failed, so it may hold later commits than it shows.
    pub doubt: Option<io::Error>,
    /// See [`files::UNVERIFIED`].
    pub unverified: bool,
    /// See [`files::UNSWEPT`].
    pub unswept: bool,
}

/// Disks, each with what it holds.
pub type Reported = Vec<(Arc<Disk>, DiskReport)>;

pub(super) fn reports(disks: Vec<Arc<Disk>>, pool: PoolId, key: Option<&Key>) -> Reported {
    let mut batch = Batch::default();
    for disk in disks {
        let key = key.cloned();
        disk.submit(&mut batch, disk.clone(), move |dir| {
            DiskReport::read(dir, pool, key.as_ref())
        });
    }
    batch
        .filter_map(|(disk, report)| Some((disk, report.ok()?)))
        .collect()
}

impl DiskReport {
    fn note(&mut self, error: io::Error) {
        if error.kind() != io::ErrorKind::NotFound {
            self.doubt = Some(error);
        }
    }

    /// Reads the header of a frame, and notes what it asks of a release.
    fn header(&mut self, magic: Magic, page: &[u8]) -> Option<Header> {
        let (header, newer) = match wire::header(magic, page) {
            Ok(it) => (
                Some(it),
                (!it.features.allow_writing()).then_some((it.version, it.features.0)),
            ),
            Err(FrameError::Newer { version, features }) => (None, Some((version, features))),
            Err(FrameError::Damaged) => (None, None),
        };
        if let Some((version, features)) = newer {
            let seen = self.newer.unwrap_or_default();
            self.newer = Some((version.max(seen.0), features | seen.1));
        }
        header
    }

    /// What a state file holds, and its hash.
    fn state(
        &mut self,
        dir: &Dir<'_>,
        name: &str,
        key: Option<&Key>,
    ) -> io::Result<Option<((Superblock, Index), u64)>> {
        let mut bytes = dir.read(name, 0, PAGE)?;
        let header = self.header(superblock::MAGIC, &bytes);
        let Some(header) = header.filter(|it| it.payload_len <= PageTable::MAX_ENCODED_LEN) else {
            return Ok(None);
        };
        let len = wire::HEADER_LEN + header.payload_len;
        if len > PAGE && len as u64 <= dir.size(name)? {
            bytes = dir.read(name, 0, len)?;
        }
        let frame = wire::unframe(superblock::MAGIC, &bytes).ok();
        let frame = frame.filter(|(_, hash)| *hash == header.hash);
        Ok(
            frame
                .and_then(|(payload, hash)| Some((superblock::parse(header, payload, key)?, hash))),
        )
    }

    /// Damage leaves a part out. Only a disk that has gone is an error. Without its
    /// `key`, an encrypted pool shows no journal.
    pub fn read(dir: &Dir<'_>, pool: PoolId, key: Option<&Key>) -> io::Result<DiskReport> {
        let mut found = DiskReport::default();
        if let Ok(page) = dir.read(files::LABEL, 0, PAGE) {
            found.label = found
                .header(label::MAGIC, &page)
                .and(Label::parse(&page).ok());
        }
        let mut states = Vec::new();
        for (file, name) in files::STATES.into_iter().enumerate() {
            match found.state(dir, name, key) {
                Ok(state) => states.extend(state.map(|(state, hash)| (state, hash, file))),
                Err(error) => found.note(error),
            }
        }
        let ours = states
            .into_iter()
            .filter(|((superblock, _), ..)| superblock.pool == pool);
        if let Some(((mut superblock, index), hash, file)) =
            ours.max_by_key(|((superblock, _), ..)| superblock.history.checkpoint)
        {
            let (journal, read) = match (&superblock.lock, key) {
                (Some(_), None) => (Chain::default(), Ok(())),
                _ => read_journal(dir, &mut superblock.history, hash, key),
            };
            read.unwrap_or_else(|error| found.note(error));
            found.checkpoint = Some(Checkpoint {
                superblock,
                index,
                hash,
                file,
                journal,
            });
        }
        let may_have = |mark| !matches!(dir.size_if_any(mark), Ok(None));
        (found.unverified, found.unswept) = (may_have(files::UNVERIFIED), may_have(files::UNSWEPT));
        dir.size("")?;
        Ok(found)
    }

    /// Whether all that is [`newer`](Self::newer) here still lets this release read.
    pub fn allows_reading(&self) -> bool {
        let allows = |(version, features)| {
            version <= wire::FORMAT_VERSION && wire::Features(features).allow_reading()
        };
        self.newer.is_none_or(allows)
    }

    pub fn history(&self) -> Option<&History> {
        Some(&self.checkpoint.as_ref()?.superblock.history)
    }

    /// Whether it shows all commits of `history`. The very last may have been cut short.
    pub fn keeps_up_with(&self, history: &History) -> bool {
        self.history()
            .is_some_and(|own| own.sequence + 1 >= history.sequence)
    }

    /// Whether it is certain to lack some.
    pub fn lags(&self, history: &History) -> bool {
        self.checkpoint.is_some() && self.doubt.is_none() && !self.keeps_up_with(history)
    }

    /// Whether it holds commits that `history` cannot explain.
    pub fn has_forked_from(&self, history: &History) -> bool {
        self.history().is_some_and(|own| !history.covers(own))
    }
}

/// Reads and replays a disk's journal. If a read fails, returns that error with what came before.
fn read_journal(
    dir: &Dir<'_>,
    history: &mut History,
    state_hash: u64,
    key: Option<&Key>,
) -> (Chain, io::Result<()>) {
    let mut bytes = Vec::new();
    // After a clean unmount the first page settles it.
    let result = match dir.read(files::JOURNAL, 0, PAGE) {
        Ok(page) if journal::follows(&page, history, state_hash) => read_all(dir, &mut bytes),
        result => result.map(drop),
    };
    (journal::parse(&bytes, history, state_hash, key), result)
}

/// After a failure it goes page by page, since the bad sector may lie past the last record.
fn read_all(dir: &Dir<'_>, bytes: &mut Vec<u8>) -> io::Result<()> {
    if let Ok(all) = dir.read(files::JOURNAL, 0, journal::MAX_LEN) {
        bytes.extend_from_slice(&all);
        return Ok(());
    }
    for offset in (0..journal::MAX_LEN).step_by(PAGE) {
        bytes.extend_from_slice(&dir.read(files::JOURNAL, offset as u64, PAGE)?);
        if bytes.len() < offset + PAGE {
            break;
        }
    }
    Ok(())
}
