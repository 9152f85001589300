//! Making a pool.

use std::sync::Arc;

use super::assembly::Pool;
use super::committer::Flush;
use super::logbook::COMMAND;
use super::options::Options;
use crate::buf::PAGE;
use crate::catalog::settings::{self, Setting};
use crate::catalog::{Catalog, logbook};
use crate::code::{Code, CodeRequest, CodeSpec};
use crate::crypto::{Key, KeySlot};
use crate::data::capacity::Capacity;
use crate::data::rooms;
use crate::db::Database;
use crate::disk::{BackingDir, FsStats};
use crate::error::{Result, refuse};
use crate::format::journal::Rows;
use crate::format::lock::Lock;
use crate::format::rows::{Directory, Inode, ROOT, Time};
use crate::ids::{MAX_DISKS, PoolId};
use crate::memory::Budget;
use crate::reasons::Refusal;
use crate::replica::{DiskReport, Replicas, join, member_dir};
use crate::stripe::MAX_STRIPE_BYTES;

/// A pool from before there was such a setting never heals by itself.
const HEAL_AFTER: &str = "30m";
const SMALLEST_BLOCK: u64 = 16 << 10;
const LARGEST_BLOCK: u64 = 64 << 20;

pub struct Blueprint {
    /// Its block size is ignored.
    pub code: CodeRequest,
    /// By default [`usual_block_size`], or less on very small disks.
    pub block_size: Option<u64>,
    /// Of the root directory.
    pub uid: u32,
    pub gid: u32,
    pub name: Option<String>,
    /// The master key, and its first slot.
    pub encryption: Option<(Key, KeySlot)>,
    /// The first entry of its logbook.
    pub command: Option<String>,
    /// To be kept, each with what it is about.
    pub warnings: Vec<(&'static str, String)>,
}

/// A pool as it would be made.
pub struct Proposal {
    pub code: CodeSpec,
    pub spaces: Vec<FsStats>,
    pub capacity: Capacity,
}

pub struct Created {
    pub id: PoolId,
    pub name: String,
    pub usable_bytes: u64,
}

impl Blueprint {
    /// For root, with no name.
    pub fn new(code: CodeRequest, block_size: Option<u64>) -> Blueprint {
        Blueprint {
            code,
            block_size,
            uid: 0,
            gid: 0,
            name: None,
            encryption: None,
            command: None,
            warnings: Vec::new(),
        }
    }
}

/// 16 MiB, halved until a stripe of `width` blocks fits in the default memory.
pub fn usual_block_size(width: usize) -> u64 {
    let fitting = Budget::DEFAULT.stripe_bytes() / width.max(1);
    1 << fitting.clamp(1, 16 << 20).ilog2()
}

/// Chooses a code, and checks that its stripes are of a size that works.
pub(super) fn choose_code(request: &CodeRequest, block_size: u64) -> Result<CodeSpec> {
    let mut request = request.clone();
    (request.block_size, request.by_disk_time) = (block_size, true);
    let spec =
        CodeSpec::choose(&request).map_err(|error| Refusal::NoSuchCode(error.to_string()))?;
    let code = Code::new(&spec).map_err(|error| Refusal::NoSuchCode(error.to_string()))?;
    check_block_size(&code, block_size).map(|()| spec)
}

pub(super) fn check_block_size(code: &Code, asked: u64) -> Result<()> {
    let (width, least) = (code.n(), SMALLEST_BLOCK.max((code.alpha() * PAGE) as u64));
    let most = LARGEST_BLOCK.min((MAX_STRIPE_BYTES / width / PAGE * PAGE) as u64);
    if !(least..=most).contains(&asked) {
        refuse!(BlockSize {
            asked,
            width,
            least,
            most
        });
    }
    Ok(())
}

/// The usual one, or less: each disk sets a few blocks aside, which must stay a small part of it.
pub fn block_size_for(spaces: &[FsStats], width: usize) -> u64 {
    let sharers = |space: &FsStats| {
        spaces
            .iter()
            .filter(|it| it.filesystem == space.filesystem)
            .count()
    };
    let least = spaces
        .iter()
        .map(|it| it.free_bytes / sharers(it) as u64)
        .min();
    (least.unwrap_or(0) / 64)
        .next_power_of_two()
        .clamp(128 << 10, usual_block_size(width))
}

fn choose_layout(blueprint: &Blueprint, spaces: &[FsStats]) -> Result<(CodeSpec, u64)> {
    if let Some(block_size) = blueprint.block_size {
        return Ok((choose_code(&blueprint.code, block_size)?, block_size));
    }
    let width = blueprint.code.k + blueprint.code.r;
    let (mut block_size, usual) = (block_size_for(spaces, width), usual_block_size(width));
    loop {
        match choose_code(&blueprint.code, block_size) {
            Err(_) if block_size < usual => block_size *= 2,
            chosen => return Ok((chosen?, block_size)),
        }
    }
}

/// Checks what can be checked, and writes nothing.
pub fn propose(backings: &[Arc<BackingDir>], blueprint: &Blueprint) -> Result<Proposal> {
    let (count, k, r) = (backings.len(), blueprint.code.k, blueprint.code.r);
    if !(2..=MAX_DISKS).contains(&count) {
        refuse!(DiskCount(count));
    } else if k.saturating_add(r) > count || k == 0 {
        refuse!(WiderThanPool { k, r, disks: count });
    }
    let mut spaces = Vec::new();
    for backing in backings {
        let (members, space) = member_dir::examine(backing)?;
        if let Some(&member) = members.first() {
            return Err(member_dir::holds_a_pool(backing, member));
        }
        spaces.push(space);
    }
    let (code, block_size) = choose_layout(blueprint, &spaces)?;
    let budgets = rooms::of_new_pool(block_size, &spaces);
    Ok(Proposal {
        code,
        spaces,
        capacity: Capacity {
            budgets,
            block_size,
        },
    })
}

/// Makes a pool in `backings`, in slot order. If that fails, nothing is left behind.
pub fn create(
    backings: Vec<Arc<BackingDir>>,
    blueprint: &Blueprint,
    options: &Options,
) -> Result<Created> {
    let Proposal { code, capacity, .. } = propose(&backings, blueprint)?;
    // The first checkpoint fills in the name.
    let locked = |(key, slot)| {
        (
            key,
            Lock {
                slots: vec![slot],
                name: "pool".to_owned(),
            },
        )
    };
    let replicas = Replicas::blank(
        backings.len() as u8,
        code.r() as u8,
        blueprint.encryption.clone().map(locked),
        options.runtime.clone(),
    );
    let disks = replicas.disks().all();
    let mut homes = disks.iter().zip(&backings);
    let made =
        (homes.clone()).try_for_each(|(disk, backing)| member_dir::make(disk, backing, None));
    let created = made.and_then(|()| {
        let database = Database::open(replicas.mirror().clone(), &Rows::new())?;
        Catalog::initialize(
            &database,
            &code,
            capacity.block_size as u32,
            &root(blueprint),
        )?;
        let pool = Pool::new(replicas, database, backings.clone(), options.limits)?;
        let (created, closed) = (write_out(&pool, blueprint), pool.close());
        created.and_then(|created| closed.map(|()| created))
    });
    while created.is_err()
        && let Some((disk, backing)) = homes.next()
    {
        // The first error is the one to report.
        let _ = member_dir::wipe(backing, disk.root.clone());
    }
    created
}

fn root(blueprint: &Blueprint) -> Inode {
    let now = Time::now();
    Inode {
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
    }
}

fn write_out(pool: &Pool, blueprint: &Blueprint) -> Result<Created> {
    let (disks, geometry) = (pool.disks().all(), pool.catalog().geometry());
    pool.catalog().change(|txn| {
        settings::set(txn, Setting::HealAfter, HEAL_AFTER);
        (blueprint.name.iter()).for_each(|name| settings::set(txn, Setting::Name, name));
        (blueprint.warnings.iter())
            .try_for_each(|(about, text)| logbook::set_warning(txn, about.as_bytes(), text))
    })?;
    (blueprint.command.iter()).for_each(|line| pool.logbook().note(COMMAND, line));
    let blank = disks.iter().map(|it| (it.clone(), DiskReport::default()));
    let claimed = join::claim(pool.replicas(), blank.collect());
    let (mut state, _) = pool.monitor().join(claimed, || pool.replicas().lock());
    let committer = pool.committer();
    let written = (committer.resume(&mut state))
        .and_then(|()| committer.commit_with(&mut state, Flush::Checkpoint));
    join::require_joined(&disks).and(written)?;
    let (_, usable_bytes) = pool.read(|view| pool.data().space().used_and_available(view))?;
    let block_size = geometry.block_size() as u64;
    if usable_bytes == 0 {
        let needed = rooms::reserve_len(&geometry) + geometry.journal_len() as u64 + 2 * block_size;
        refuse!(DisksTooSmall { needed });
    }
    Ok(Created {
        id: geometry.pool(),
        name: pool.read(|view| settings::get(view, Setting::Name))?,
        usable_bytes,
    })
}
