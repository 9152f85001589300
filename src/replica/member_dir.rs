//! A member's own directory on its disk: making it, filling it and deleting it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::buf::{Buf, PAGE};
use crate::disk::{self, BackingDir, Batch, Dir, Disk, FileOwner, FsStats, reserve};
use crate::error::{Error, Result};
use crate::format::files;
use crate::format::label::{self, Label};
use crate::format::wire::Features;
use crate::ids::{DiskId, PoolId};
use crate::reasons::Refusal;
use crate::text;

const WIPE_WAIT: Duration = Duration::from_secs(2);
const README: &str = "\
This directory is one disk's share of a regenfs pool: pieces of its files, and parity.
Do not move, rename, change or delete anything in it. That is like losing the disk.
The files can be read only through `regenfs mount` or `regenfs extract`.
To take the disk out of the pool, use `regenfs remove` or `regenfs replace`.
";

/// The lengths of the files that do not grow.
#[derive(Clone, Copy)]
pub struct FileSizes {
    pub journal_len: usize,
    pub reserve_len: u64,
}

pub fn cannot_use(backing: &BackingDir, error: &io::Error) -> Error {
    let (dir, error) = (backing.path().to_owned(), error.to_string());
    Refusal::CannotUse { dir, error }.into()
}

pub fn holds_a_pool(backing: &BackingDir, (pool, disk): (PoolId, DiskId)) -> Error {
    let dir = backing.path().to_owned();
    let member_dir = dir.join(&*label::root_name(pool, disk));
    Refusal::HoldsAPool { dir, member_dir }.into()
}

/// The members that a backing directory holds, and its filesystem.
pub fn examine(backing: &Arc<BackingDir>) -> Result<(Vec<(PoolId, DiskId)>, FsStats)> {
    let found = disk::run(backing, "".into(), |top| Ok((top.members()?, top.space()?)));
    found.map_err(|error| cannot_use(backing, &error))
}

/// Makes the directory of a new member, for `owner` if that is not the caller.
pub fn make(disk: &Disk, backing: &Arc<BackingDir>, owner: Option<FileOwner>) -> Result<()> {
    let root = disk.root.clone();
    let made = disk::run(backing, "".into(), move |top| {
        top.make_dir(&root)?;
        owner.map_or(Ok(()), |owner| top.within(&root).set_owner(owner))?;
        top.sync_dir("")
    });
    disk.attach(backing.clone());
    made.map_err(|error| cannot_use(backing, &error))
}

pub(super) fn write_label(dir: &Dir<'_>, label: Label, features: Features) -> io::Result<()> {
    reserve::write_metadata(dir, files::LABEL, 0, &label.to_page(features))?;
    dir.sync(files::LABEL)?;
    // A label left by a mount that crashed would later pass for a rival's claim.
    if Label::parse(&dir.peek(files::LABEL)?) != Ok(label) {
        return Err(io::Error::other("its label does not read back as written"));
    }
    Ok(())
}

fn write_readme(dir: &Dir<'_>) -> io::Result<()> {
    if dir.size_if_any(files::README)?.unwrap_or(0) > 0 {
        return Ok(());
    }
    // Only whole pages can be written.
    let page = Buf::padded(format!("{README:<0$}\n", PAGE - 1).as_bytes());
    match dir.write(files::README, 0, &[&page]) {
        Err(error) if Dir::is_full(&error) => Ok(()),
        written => written.and_then(|()| dir.sync(files::README)),
    }
}

/// Makes the fixed files that are missing, and their names durable. What was found is synced
/// before anything replaces it: the last daemon may have died before it could. Returns the
/// length of `pages`.
pub fn lay_out(dir: &Dir<'_>, sizes: FileSizes) -> io::Result<u64> {
    let FileSizes {
        journal_len,
        reserve_len,
    } = sizes;
    for file in [files::PAGES, files::STATES[0], files::STATES[1]] {
        if dir.size_if_any(file)?.is_none() {
            reserve::write_metadata(dir, file, 0, &Buf::padded(&[0; PAGE]))?;
        }
        dir.sync(file)?;
    }
    // Written, not just allocated, so that syncing a record changes no file metadata.
    let kept = dir
        .size_if_any(files::JOURNAL)?
        .map_or(0, |len| len as usize / PAGE * PAGE);
    if kept < journal_len {
        reserve::write_metadata(
            dir,
            files::JOURNAL,
            kept as u64,
            &Buf::padded(&vec![0; journal_len - kept]),
        )?;
    }
    dir.sync(files::JOURNAL)?;
    dir.make_dir(files::BLOCKS)?;
    reserve::empty_if_hollow(dir)?;
    reserve::refill(dir, reserve_len)?;
    write_readme(dir)?;
    dir.sync_dir("")?;
    dir.size(files::PAGES)
}

pub fn wipe(backing: &Arc<BackingDir>, root: Arc<str>) -> io::Result<()> {
    disk::run(backing, "".into(), move |top| delete(top, &root))
}

/// Wipes a disk that has left the pool. A full or dying disk may take hours,
/// so after a short wait that goes on in the background.
pub fn start_wipe(backing: &Arc<BackingDir>, root: Arc<str>) {
    let (name, mut batch) = (text::path(backing.path()), Batch::default());
    batch.submit((), Some(backing.clone()), "".into(), move |top| {
        delete(top, &root)
            .inspect_err(|error| log::warn!("cannot delete the pool's files from {name}: {error}"))
    });
    batch.next_before(Some(backing.runtime().now() + WIPE_WAIT));
}

fn delete(top: &Dir<'_>, root: &str) -> io::Result<()> {
    top.release(true);
    top.remove_tree(root)?;
    top.sync_dir("")
}
