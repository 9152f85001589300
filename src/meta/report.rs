//! What one disk says about its pool: its label, its newest state and its journal.

use std::io;
use std::sync::Arc;

use crate::buf::PAGE;
use crate::disk::Dir;
use crate::format::files;
use crate::format::history::History;
use crate::format::journal::{self, Chain};
use crate::format::label::Label;
use crate::format::page_table::PageTable;
use crate::format::superblock::{self, Superblock};
use crate::format::wire::FrameError;
use crate::ids::PoolId;

/// The newest checkpoint on one disk, and the journal records that follow it.
pub struct Checkpoint {
    /// Its history includes the journal's commits.
    pub head: Superblock,
    pub image: Arc<PageTable>,
    pub hash: u64,
    /// Which of [`files::STATES`] holds it.
    pub file: usize,
    pub journal: Chain,
}

/// All that one disk says about its pool.
#[derive(Default)]
pub struct DiskReport {
    pub label: Option<Label>,
    pub replica: Option<Checkpoint>,
    /// The format version and features, if a newer release has written here.
    pub newer: Option<(u32, u32)>,
    /// A read of its state or journal failed, so it may hold later commits than it shows.
    pub doubt: Option<io::Error>,
    /// See [`files::UNVERIFIED`].
    pub unverified: bool,
    /// See [`files::UNSWEPT`].
    pub unswept: bool,
}

impl DiskReport {
    fn note(&mut self, error: io::Error) {
        if error.kind() != io::ErrorKind::NotFound {
            self.doubt = Some(error);
        }
    }

    /// Damage leaves a part out. Only a disk that has gone is an error.
    pub fn read(dir: &Dir<'_>, pool: PoolId) -> io::Result<DiskReport> {
        let mut found = DiskReport::default();
        match dir
            .read(files::LABEL, 0, crate::buf::PAGE)
            .map(|page| Label::parse(&page))
        {
            Ok(Ok(label)) => found.label = Some(label),
            Ok(Err(FrameError::Newer { version, features })) => {
                found.newer = Some((version, features))
            }
            Ok(Err(FrameError::Damaged)) | Err(_) => {}
        }
        let mut states = Vec::new();
        for (file, name) in files::STATES.into_iter().enumerate() {
            match dir.read_frame(name, 0, superblock::MAGIC, PageTable::MAX_ENCODED_LEN) {
                Ok(Ok((payload, hash))) => {
                    states.extend(superblock::parse(&payload).map(|state| (state, hash, file)))
                }
                Ok(Err(FrameError::Newer { version, features })) => {
                    found.newer = Some((version, features))
                }
                Ok(Err(FrameError::Damaged)) => {}
                Err(error) => found.note(error),
            }
        }
        let ours = states
            .into_iter()
            .filter(|((head, _), ..)| head.pool == pool);
        if let Some(((mut head, image), hash, file)) =
            ours.max_by_key(|((head, _), ..)| head.history.checkpoint)
        {
            let (journal, read) = read_journal(dir, &mut head.history, hash);
            read.unwrap_or_else(|error| found.note(error));
            found.replica = Some(Checkpoint {
                head,
                image: Arc::new(image),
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

    /// Whether it is certain to lack commits of `history`. The very last may have been cut short.
    pub fn lags(&self, history: &History) -> bool {
        let replica = self.replica.as_ref().filter(|_| self.doubt.is_none());
        replica.is_some_and(|replica| replica.head.history.sequence + 1 < history.sequence)
    }
}

/// Reads and replays a disk's journal. If a read fails, returns that error with what came before.
fn read_journal(dir: &Dir<'_>, history: &mut History, state_hash: u64) -> (Chain, io::Result<()>) {
    let mut bytes = Vec::new();
    // After a clean unmount the first page settles it.
    let result = match dir.read(files::JOURNAL, 0, PAGE) {
        Ok(page) if journal::follows(&page, history, state_hash) => read_all(dir, &mut bytes),
        result => result.map(drop),
    };
    (journal::parse(&bytes, history, state_hash), result)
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
