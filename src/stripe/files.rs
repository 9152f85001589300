//! Block files on their way to disks: written, perhaps in several goes, and then synced.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use crate::disk::{Batch, Dir, Disk, DiskSet, NewFile, Priority, reserve};
use crate::format::block::{self, Block};
use crate::ids::{MemberId, Members};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Install {
    /// Nothing refers to the file yet.
    New,
    /// The same, for bytes that a program has handed over or that the cleaner
    /// moves. They may use the reserve.
    Accepted,
    /// The tables may name the file, or it may have pages that are still needed. So it is swapped in whole.
    Replace,
}

/// Bytes at offsets of a block file. The trailer is the last to be written, and completes the file.
pub type Parts = Vec<(usize, Bytes)>;

/// How far a file has got.
enum Stage {
    Begun(Arc<NewFile>),
    Complete(Arc<NewFile>),
    Durable,
    /// Nothing is wrong with its disk, but it does not count.
    Dropped,
}

/// At most one block for each member.
pub struct BlockWrites {
    disks: Arc<DiskSet>,
    install: Install,
    batch: Batch<Arc<Disk>, Stage>,
    /// A member with a job under way counts as dropped until that ends.
    stages: BTreeMap<MemberId, Stage>,
    full: bool,
}

pub struct Written {
    pub durable: Members,
    /// Some disk had no room.
    pub full: bool,
}

fn write(dir: &Dir<'_>, name: &str, parts: &Parts) -> io::Result<()> {
    for run in parts.chunk_by(|a, b| a.0 + a.1.len() == b.0) {
        let slices = Vec::from_iter(run.iter().map(|(_, bytes)| &bytes[..]));
        dir.write(name, run[0].0 as u64, &slices)?;
    }
    Ok(())
}

/// Makes the file, and writes its first parts.
fn create(dir: &Dir<'_>, block: &Block, name: &str, parts: &Parts) -> io::Result<()> {
    dir.make_dir(&block::directory(block.stripe))?;
    let is_set_aside = dir.allocate(name, block::file_len(block.len) as u64)?;
    write(dir, name, parts)?;
    // Only a sync shows whether such a filesystem has the room.
    if is_set_aside { Ok(()) } else { dir.sync(name) }
}

impl BlockWrites {
    pub fn new(disks: Arc<DiskSet>, install: Install) -> BlockWrites {
        let batch = Batch::new(match install {
            Install::New | Install::Accepted => Priority::Seal,
            Install::Replace => Priority::Bulk,
        });
        BlockWrites {
            disks,
            install,
            batch,
            stages: BTreeMap::new(),
            full: false,
        }
    }

    /// Starts writing to a member's block. Before more is written to it, [`wait`](Self::wait).
    /// A disk that is not writable gets nothing.
    pub fn write(&mut self, member: MemberId, block: Block, parts: Parts) {
        let begun = match self.stages.insert(member, Stage::Dropped) {
            None => None,
            Some(Stage::Begun(file)) => Some(file),
            Some(_) => return,
        };
        let Some(disk) = self.disks.get(member).filter(|disk| disk.is_writable()) else {
            return;
        };
        let install = self.install;
        let job = move |disk: &Disk, dir: &Dir<'_>| {
            let is_new = begun.is_none();
            let suffix = if install == Install::Replace {
                block::DRAFT
            } else {
                ""
            };
            let begin =
                || (disk.new_files()).begin(block.stripe, block::file(block.stripe) + suffix);
            let file = begun.unwrap_or_else(begin);
            let attempt = || {
                let written = match is_new {
                    true => create(dir, &block, file.name(), &parts),
                    false => write(dir, file.name(), &parts),
                };
                // Gives the space back now. If this fails too, a sweep does it.
                written.inspect_err(|_| _ = dir.remove(file.name()))
            };
            let len = block::file_len(block.len) as u64;
            let result = match install {
                // Some is left for the metadata that will point to the block.
                Install::Accepted => reserve::draw_for(dir, len, len / 4, attempt),
                Install::New | Install::Replace => attempt(),
            };
            disk.remeasure(dir);
            result?;
            if parts.last().is_none_or(|(offset, _)| *offset < block.len) {
                return Ok(Stage::Begun(file));
            }
            disk.new_files().add(file.clone());
            Ok(Stage::Complete(file))
        };
        (self.disks).submit_write(&disk, &mut self.batch, disk.clone(), job);
    }

    /// Waits for one job. Returns whether there was any.
    fn advance(&mut self) -> bool {
        let Some((disk, result)) = self.batch.next_before(None) else {
            return false;
        };
        match result {
            Ok(stage) => _ = self.stages.insert(disk.member, stage),
            // A full disk still takes metadata, for which it has a reserve.
            Err(error) if Dir::is_full(&error) => self.full = true,
            Err(error) => disk.write_failed(&error),
        }
        true
    }

    /// Waits for what has been started.
    pub fn wait(&mut self) {
        while self.advance() {}
    }

    /// Starts syncing the files that are complete, and deleting those that have only been begun.
    pub fn start_sync(&mut self) {
        for (&member, stage) in &mut self.stages {
            let (Stage::Begun(file) | Stage::Complete(file), Some(disk)) =
                (&*stage, self.disks.get(member))
            else {
                continue;
            };
            let (file, is_complete) = (file.clone(), matches!(stage, Stage::Complete(_)));
            *stage = Stage::Dropped;
            let job = move |disk: &Disk, dir: &Dir<'_>| {
                let synced = match is_complete {
                    true => disk.new_files().sync(dir, &file),
                    false => dir.remove(file.name()).map(|()| false),
                };
                if file.replaces_another() || !matches!(synced, Ok(true)) {
                    disk.remeasure(dir);
                }
                Ok(if synced? {
                    Stage::Durable
                } else {
                    Stage::Dropped
                })
            };
            (self.disks).submit_write(&disk, &mut self.batch, disk.clone(), job);
        }
    }

    /// Syncs each file as soon as it is written. By then the next may be waiting for its
    /// disk, and the two are synced together.
    pub fn finish(mut self) -> Written {
        self.start_sync();
        while self.advance() {
            self.start_sync();
        }
        let durable = self
            .stages
            .iter()
            .filter(|(_, stage)| matches!(stage, Stage::Durable));
        Written {
            durable: durable.map(|(&member, _)| member).collect(),
            full: self.full,
        }
    }
}
