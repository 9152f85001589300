//! Making, listing and deleting snapshots, and rolling back. Each is durable when it returns.

use rustix::io::Errno;

use crate::catalog::{Delta, View, snapshots};
use crate::data::BlockLock;
use crate::error::{Error, Result, refuse};
use crate::format::rows::{ROOT, Time};
use crate::format::snapshots::{Receipt, Snapshot, Transition};
use crate::format::stream::Identity;
use crate::fs::{Fs, is_valid_name};
use crate::ids::{Generation, Ino};
use crate::pool::{Flush, Pool};
use crate::reasons::{ReadOnly, Refusal};

const BATCH: usize = 1024;
/// Roughly what a snapshot's rows take on each disk.
const COST: usize = 1024;

/// Something that the kernel may have cached, and that has changed behind its back.
pub enum Stale<'a> {
    Name(Ino, &'a [u8]),
    File(Ino),
    AllNames,
}

pub type Evict<'a> = &'a dyn Fn(Stale<'_>);

pub fn named(view: &View, name: &[u8]) -> Result<Generation> {
    Ok(snapshots::find(view, name)?.ok_or_else(|| Refusal::NoSuchSnapshot(name.to_vec()))?)
}

/// From the snapshot `old`, if any, to `new`, or else to the files as programs see them.
pub(super) fn delta(view: &View, old: Option<&[u8]>, new: Option<&[u8]>) -> Result<Delta> {
    let [from, to] = [old, new].map(|name| name.map(|name| named(view, name)).transpose());
    let (from, to) = (from?, to?);
    if let (Some(old), Some(new), true) = (old, new, from >= to) {
        refuse!(NotOlder {
            old: old.to_vec(),
            new: new.to_vec()
        });
    }
    Ok(Delta {
        old: from,
        new: to.or(view.era().shown),
    })
}

/// Says why a snapshot's files have ceased to be.
pub(super) fn unless_gone<T>(result: Result<T>) -> Result<T> {
    result.map_err(|error| match error {
        Error::Posix(Errno::STALE) => Refusal::SnapshotGone.into(),
        error => error,
    })
}

/// How far a stream has got that is not complete.
pub fn receipt(view: &View) -> Result<Option<Receipt>> {
    Ok(match snapshots::transition(view)? {
        Some(Transition::Receive(receipt)) => Some(receipt),
        _ => None,
    })
}

fn refuse_if_receiving(view: &View) -> Result<()> {
    match receipt(view)? {
        Some(receipt) => refuse!(ReceiveUnfinished(receipt.snapshot.name.into_vec())),
        None => Ok(()),
    }
}

pub(super) fn identity(pool: &Pool, name: &[u8], time: Time) -> Identity {
    let purpose = format!(
        "snapshot {} in {:?}",
        pool.catalog().era().generation,
        pool.catalog().geometry().epoch()
    );
    Identity {
        id: pool.disks().runtime().random(&purpose),
        name: name.to_vec().into(),
        time,
    }
}

/// One that is `scheduled` is dated as given.
pub fn create(fs: &Fs, name: &[u8], scheduled: Option<Time>) -> Result<()> {
    let pool = fs.pool();
    if !is_valid_name(name) {
        refuse!(BadSnapshotName(name.to_vec()));
    }
    fs.as_a_change(|| {
        fs.transitions().finish_rollback()?;
        // Or it would keep the bytes of files that were deleted a moment ago.
        fs.free_orphans();
        pool.data()
            .space()
            .charge_metadata(COST)
            .map_err(|error| match error {
                Error::Posix(Errno::NOSPC) => Error::NoSpace,
                error => error,
            })?;
        pool.committer().change_between_writes(|txn| {
            refuse_if_receiving(txn)?;
            if txn.era().shown.is_some() {
                return Err(Error::ReadOnly(ReadOnly::RollingBack));
            }
            snapshots::create(
                txn,
                identity(pool, name, scheduled.unwrap_or_else(Time::now)),
                scheduled.is_some(),
            )
        })
    })?;
    pool.commit(Flush::Changes)
}

/// Takes a snapshot off the list. It needs no room.
pub fn unlist(fs: &Fs, name: &[u8]) -> Result<()> {
    fs.transitions().finish_rollback()?;
    fs.pool().change(|txn| match named(txn, name)? {
        generation if txn.era().shown == Some(generation) => {
            Err(Error::ReadOnly(ReadOnly::RollingBack))
        }
        generation => snapshots::delete(txn, generation),
    })
}

/// The same, and its room is free when this returns.
pub fn delete(fs: &Fs, name: &[u8]) -> Result<()> {
    unlist(fs, name)?;
    while fs.pool().prune()? {}
    fs.pool().commit(Flush::Changes)
}

/// Each snapshot, oldest first, with the bytes that deleting it would free.
pub fn list(view: &View) -> Result<Vec<(Snapshot, u64)>> {
    let bytes = snapshots::unique_bytes(view)?;
    let all = snapshots::all(view)?.into_iter();
    Ok(Vec::from_iter(all.map(|(at, it)| {
        (it, bytes.get(&at).copied().unwrap_or(0))
    })))
}

/// Evicts all in which the live files of `view` differ from a snapshot. The lock keeps jobs from making
/// the view's pages needless. If they cannot be read all the same, whatever can be evicted is.
pub(super) fn evict_changes(
    fs: &Fs,
    (view, _lock): (&View, &BlockLock<'_>),
    since: Generation,
    evict: Evict<'_>,
) -> Result<()> {
    evict_each_change(fs, view, since, evict).map_err(|error| {
        evict(Stale::AllNames);
        (fs.transitions().held_after(0).into_iter().chain([ROOT]))
            .for_each(|ino| evict(Stale::File(ino)));
        Refusal::CachesAreStale(error.to_string()).into()
    })
}

fn evict_each_change(fs: &Fs, view: &View, since: Generation, evict: Evict<'_>) -> Result<()> {
    let last = snapshots::get(view, since)?
        .ok_or(Refusal::SnapshotGone)?
        .last_ino;
    let delta = Delta {
        old: Some(since),
        new: None,
    };
    let mut after = Some((0, Vec::new()));
    while let Some(from) = after {
        let mut entries = delta.entries(view, &from, BATCH)?;
        entries.retain(|(dir, _)| *dir <= last);
        entries
            .iter()
            .for_each(|(dir, name)| evict(Stale::Name(*dir, name)));
        after = entries.into_iter().nth(BATCH - 1);
    }
    let mut next = Some(0);
    while let Some(first) = next {
        let mut files = delta.files(view, first, BATCH)?;
        files.retain(|ino| *ino <= last);
        files.iter().for_each(|&ino| evict(Stale::File(ino)));
        next = files.get(BATCH - 1).map(|ino| ino + 1);
    }
    fs.transitions()
        .held_after(last)
        .into_iter()
        .for_each(|ino| evict(Stale::File(ino)));
    Ok(())
}

/// Has programs see the files of a snapshot again. A job or the next change does the rest.
pub fn begin_rollback(fs: &Fs, name: &[u8], force: bool, evict: Evict<'_>) -> Result<()> {
    let (pool, exclusive) = (fs.pool(), fs.transitions().exclude(ReadOnly::RollingBack)?);
    // No job may undo a change before the view has it.
    let lock = pool.data().reclaimer().lock_blocks();
    fs.transitions().finish_rollback()?;
    let to = pool.read(|view| {
        let to = named(view, name)?;
        let snapshots =
            snapshots::list(view, to.saturating_add(1), snapshots::MOST as usize)?.len();
        let changes = || delta(view, Some(name), None)?.is_noticeable(view);
        if !force {
            refuse_if_receiving(view)?;
            if let changes = changes()?
                && (changes || snapshots > 0)
            {
                refuse!(RollbackDrops { snapshots, changes });
            }
        }
        Ok(to)
    })?;
    fs.transitions().give_up_receiving()?;
    fs.transitions().begin_rollback(&exclusive, to)?;
    let view = pool.catalog().view()?;

    // A change that waited here would hold the locks that the kernel needs to evict. So they fail.
    let committed = pool.commit(Flush::Changes);
    evict_changes(fs, (&view, &lock), to, evict).and(committed)
}

/// Drops what has arrived of a stream. Returns whether there was any.
pub fn abort_receive(fs: &Fs) -> Result<bool> {
    let had_any = fs.as_a_change(|| {
        let had_any = fs.pool().read(receipt)?.is_some();
        fs.transitions().give_up_receiving().map(|()| had_any)
    })?;
    fs.pool().commit(Flush::Changes).map(|()| had_any)
}
