//! Making a pool, and making a directory one of its disks.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_bytes::ByteBuf;

use super::commit::Flush;
use super::{Options, Pool};
use crate::buf::PAGE;
use crate::code::{CodeRequest, CodeSpec};
use crate::disk::{Batch, Dir, Disk, DiskSet, Drive, FileOwner, Space};
use crate::error::{Error, Result, refuse};
use crate::format::history::History;
use crate::format::label;
use crate::format::roster::{Member, Role, Roster};
use crate::format::rows::{Directory, Inode, ROOT, Time};
use crate::format::superblock::Superblock;
use crate::ids::{DiskId, MemberId, Members, PoolId};
use crate::meta::Mirror;
use crate::meta::report::DiskReport;
use crate::meta::tables::{Counters, Inodes};
use crate::stripe::MAX_STRIPE_BYTES;
use crate::text;

/// Leaves member numbers over for disks that are being replaced.
pub const MAX_DISKS: usize = 56;
const USUAL_BLOCK: u64 = 8 << 20;
const SMALLEST_BLOCK: u64 = 16 << 10;
const LARGEST_BLOCK: u64 = 64 << 20;
const WIPE_WAIT: Duration = Duration::from_secs(2);

pub struct Blueprint {
    /// Its block size is ignored.
    pub code: CodeRequest,
    /// By default 8 MiB, or less on very small disks.
    pub block_size: Option<u64>,
    /// Of the root directory.
    pub uid: u32,
    pub gid: u32,
}

pub struct Created {
    pub id: PoolId,
    pub code: CodeSpec,
    pub block_size: u64,
    pub usable_bytes: u64,
    pub warnings: Vec<String>,
}

/// The members that a directory holds, and its filesystem.
pub(super) fn examine(drive: &Arc<Drive>) -> Result<(Vec<(PoolId, DiskId)>, Space)> {
    drive
        .run("".into(), |top| Ok((top.members()?, top.space()?)))
        .map_err(|error| cannot_use(drive, &error))
}

pub(super) fn cannot_use(drive: &Drive, error: &io::Error) -> Error {
    Error::Refused(format!("cannot use {}: {error}", text::path(drive.path())))
}

pub(super) fn belongs_to_a_pool(drive: &Drive, (pool, disk): (PoolId, DiskId)) -> Error {
    Error::Refused(format!(
        "{} already belongs to a pool; if its data is no longer needed, delete {} first",
        text::path(drive.path()),
        text::path(&drive.path().join(&*label::root_name(pool, disk)))
    ))
}

/// Makes the subdirectory of a new member, for `owner` if that is not the caller.
pub(super) fn settle(disk: &Disk, drive: &Arc<Drive>, owner: Option<FileOwner>) -> Result<()> {
    let root = disk.root.clone();
    let made = drive.run("".into(), move |top| {
        top.make_dir(&root)?;
        owner.map_or(Ok(()), |owner| top.within(&root).set_owner(owner))?;
        top.sync_dir("")
    });
    disk.attach(drive.clone());
    made.map_err(|error| cannot_use(drive, &error))
}

/// Deletes all that a member has on its drive.
pub(super) fn wipe(drive: &Arc<Drive>, root: Arc<str>) -> io::Result<()> {
    drive.run("".into(), move |top| delete_member(top, &root))
}

/// Wipes a disk that has left the pool. A full or dying disk may take hours,
/// so after a short wait that goes on in the background.
pub(super) fn start_wipe(drive: &Arc<Drive>, root: Arc<str>) {
    let (name, mut batch) = (text::path(drive.path()), Batch::default());
    batch.submit((), Some(drive.clone()), "".into(), move |top| {
        delete_member(top, &root)
            .inspect_err(|error| log::warn!("cannot delete the pool's files from {name}: {error}"))
    });
    batch.next_before(Some(Instant::now() + WIPE_WAIT));
}

fn delete_member(top: &Dir<'_>, root: &str) -> io::Result<()> {
    top.release(true);
    top.remove_tree(root)?;
    top.sync_dir("")
}

/// Chooses a code, and checks that its stripes are of a size that works.
pub(super) fn choose_code(request: &CodeRequest, block_size: u64) -> Result<CodeSpec> {
    let mut request = request.clone();
    request.block_size = block_size;
    let spec = CodeSpec::choose(&request).map_err(|error| Error::Refused(error.to_string()))?;
    let largest = LARGEST_BLOCK.min((MAX_STRIPE_BYTES / spec.n() / PAGE * PAGE) as u64);
    if !(SMALLEST_BLOCK..=largest).contains(&block_size) {
        refuse!(
            "a block size of {} is not possible; with {} blocks per stripe it is from {} to {}",
            text::size(block_size),
            spec.n(),
            text::size(SMALLEST_BLOCK),
            text::size(largest)
        );
    }
    Ok(spec)
}

fn choose_layout(blueprint: &Blueprint, spaces: &[Space]) -> Result<(CodeSpec, u64)> {
    if let Some(block_size) = blueprint.block_size {
        return Ok((choose_code(&blueprint.code, block_size)?, block_size));
    }
    // Each disk sets a few blocks aside, which must stay a small part of it.
    let share = |space: &Space| {
        space.free_bytes
            / spaces
                .iter()
                .filter(|other| other.filesystem == space.filesystem)
                .count() as u64
    };
    let fitting = spaces.iter().map(share).min().unwrap_or(0) / 64;
    let mut block_size = fitting.next_power_of_two().clamp(128 << 10, USUAL_BLOCK);
    loop {
        match choose_code(&blueprint.code, block_size) {
            Err(_) if block_size < USUAL_BLOCK => block_size *= 2,
            chosen => return Ok((chosen?, block_size)),
        }
    }
}

impl Pool {
    /// Makes a pool on `drives`, in slot order. If that fails, nothing is left behind.
    pub fn create(
        drives: Vec<Arc<Drive>>,
        blueprint: &Blueprint,
        options: Options,
    ) -> Result<Created> {
        let (count, width) = (
            drives.len(),
            blueprint.code.k.saturating_add(blueprint.code.r),
        );
        if !(3..=MAX_DISKS).contains(&count) {
            refuse!("a pool has from 3 to {MAX_DISKS} disks, and {count} were given");
        } else if width > count || blueprint.code.k == 0 {
            let r = blueprint.code.r.clamp(1, count - 2);
            refuse!(
                "{}+{} is not possible on {count} disks; the nearest that works is --data {} --parity {r}",
                blueprint.code.k,
                blueprint.code.r,
                count - r
            );
        }
        let mut spaces = Vec::new();
        for drive in &drives {
            let (members, space) = examine(drive)?;
            if let Some(&member) = members.first() {
                return Err(belongs_to_a_pool(drive, member));
            }
            spaces.push(space);
        }
        let (code, block_size) = choose_layout(blueprint, &spaces)?;

        let id = PoolId(options.random("pool"));
        let disk = |slot: usize| {
            Disk::new(
                id,
                slot as MemberId,
                DiskId(options.random(&format!("disk {slot}")) as u64),
            )
        };
        let disks: Vec<_> = (0..count).map(disk).collect();
        let settled = disks
            .iter()
            .zip(&drives)
            .try_for_each(|(disk, drive)| settle(disk, drive, None));
        let created = settled.and_then(|()| {
            let pool = Pool::blank(id, &disks, code.r(), drives.clone(), options)?;
            let filled = pool.fill(&code, block_size, blueprint);
            let closed = pool.close();
            filled.and_then(|created| closed.map(|()| created))
        });
        if created.is_err() {
            for (disk, drive) in disks.iter().zip(&drives) {
                // The first error is the one to report.
                let _ = wipe(drive, disk.root.clone());
            }
        }
        created
    }

    fn blank(
        id: PoolId,
        members: &[Arc<Disk>],
        parity: usize,
        drives: Vec<Arc<Drive>>,
        options: Options,
    ) -> Result<Pool> {
        let member = |disk: &Arc<Disk>| Member {
            id: disk.member,
            slot: disk.member,
            disk: disk.id,
            role: Role::Active,
            path: ByteBuf::new(),
        };
        let head = Superblock {
            pool: id,
            history: History::default().next([], options.nonce()),
            roster: Roster {
                parity: parity as u8,
                members: members.iter().map(member).collect(),
            },
            owner: None,
            unswept: Members::ALL,
        };
        let disks = DiskSet::new(head.history.epoch);
        members.iter().for_each(|disk| disks.insert(disk.clone()));
        let mirror = Arc::new(Mirror::new(disks.clone()));
        Pool::assemble(options, drives, disks, mirror, head, Default::default())
    }

    fn fill(&self, code: &CodeSpec, block_size: u64, blueprint: &Blueprint) -> Result<Created> {
        let now = Time::now();
        let root = Inode {
            mode: libc::S_IFDIR | 0o755,
            uid: blueprint.uid,
            gid: blueprint.gid,
            nlink: 2,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            directory: Some(Directory {
                parent: ROOT,
                last_cookie: 0,
            }),
            ..Inode::default()
        };
        let mut state = self.lock()?;
        state.atomically(|state| {
            state.adopt_shape(code, block_size as u32)?;
            state.store.put::<Inodes>(&ROOT, &root);
            state
                .store
                .edit::<Counters, _>(&(), |totals| (totals.last_ino, totals.inodes) = (ROOT, 1))
        })?;
        // So that even the first checkpoint is a whole pool.
        state.store.cut();
        drop(state);

        let found = self
            .disks
            .all()
            .into_iter()
            .map(|disk| (disk, DiskReport::default()))
            .collect();
        let activated = self
            .activate(self.label(found))
            .and_then(|()| self.commit(Flush::Checkpoint));
        Pool::require_writable(&self.disks.all())?;
        activated?;
        let state = self.lock()?;
        let usable_bytes = state.used_and_available()?.1;
        if usable_bytes == 0 {
            refuse!(
                "the disks are too small or too full: each needs more than {} free; free some space, or give a smaller --block-size",
                text::size(state.reserve_len() + state.journal_len() as u64 + 2 * block_size)
            );
        }
        Ok(Created {
            id: self.id,
            code: code.clone(),
            block_size,
            usable_bytes,
            warnings: state.sharing_warnings(),
        })
    }
}
