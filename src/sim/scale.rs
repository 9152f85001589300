//! What a mount, `status` and a checkpoint cost must not follow from the size of the pool.
//!
//! Large pools are made by writing their rows. Their block files have names and no bytes.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::catalog::{Span, Transaction, extents, inodes, names, stripes};
use crate::code::CodeRequest;
use crate::daemon::inspection;
use crate::data::Urgency;
use crate::disk::BackingDir;
use crate::error::Result;
use crate::format::block;
use crate::format::rows::{Extent, Home, Inode, Link, ROOT};
use crate::fs::{AttrChanges, Caller, Fs, Node};
use crate::ids::{Ino, StripeId};
use crate::pool::{self, Blueprint, Flush, Options};
use crate::replica::Access;
use crate::testing::{self, Instance, SharedMachine};

const DISKS: usize = 3;
const BLOCK_SIZE: u64 = 16 << 10;
const FILES_IN_A_DIRECTORY: u64 = 1000;

/// Adds a file that fills so many `stripes`, and returns those.
fn add_file(txn: &mut Transaction, dir: Ino, number: u64, stripes: u64) -> Result<Vec<StripeId>> {
    let (ino, len) = (inodes::allocate(txn)?, txn.geometry().stripe_capacity());
    let (size, cookie) = (stripes * len as u64, 3 + number % FILES_IN_A_DIRECTORY);
    let inode = Inode {
        mode: libc::S_IFREG | 0o644,
        nlink: 1,
        size,
        allocated: size,
        home: Some(Home { dir, cookie }),
        ..Inode::default()
    };
    inodes::insert(txn, ino, &inode);
    let name = format!(
        "IMG_{:08x}.jpg",
        (number as u32).wrapping_mul(2_654_435_761)
    );

    names::insert(txn, dir, name.as_bytes(), Link { ino, cookie });
    let add_stripe = |start| {
        let (stripe, mut placement) = (stripes::new_id(txn)?, txn.geometry().unplaced(len, len));
        (placement.members, placement.hashes) = ((0..DISKS as u8).collect(), vec![1; DISKS]);
        let extent = Extent {
            stripe,
            at: 0,
            len: len as u32,
            birth: 0,
        };
        extents::map(txn, Span { ino, start, extent }, Some(&placement)).map(|_| stripe)
    };
    (0..size).step_by(len).map(add_stripe).collect()
}

/// `name_blocks` is to make the block files of a stripe.
fn fill(fs: &Fs, files: u64, stripes: u64, mut name_blocks: impl FnMut(StripeId)) -> Result<()> {
    let node = Node {
        mode: libc::S_IFDIR | 0o755,
        ..Node::default()
    };
    let make = |number: u64| {
        Ok(fs
            .make(
                Caller::default(),
                ROOT,
                Some(number.to_string().as_bytes()),
                node,
            )?
            .ino)
    };
    let dirs: Result<Vec<_>> = (0..files.div_ceil(FILES_IN_A_DIRECTORY))
        .map(make)
        .collect();
    let catalog = fs.pool().catalog();
    for (dir, first) in dirs?
        .into_iter()
        .zip((0..).step_by(FILES_IN_A_DIRECTORY as usize))
    {
        let added = catalog.change(|txn| {
            let mut added = Vec::new();
            for number in first..files.min(first + FILES_IN_A_DIRECTORY) {
                let share = stripes * (number + 1) / files - stripes * number / files;
                added.extend(add_file(txn, dir, number, share)?);
            }
            inodes::edit(txn, dir, |_, inode| {
                inode
                    .directory
                    .iter_mut()
                    .for_each(|it| it.last_cookie = 2 + FILES_IN_A_DIRECTORY);
                Ok(())
            })?;
            Ok(added)
        })?;
        added.into_iter().for_each(&mut name_blocks);
        if catalog.database().pending_bytes() > 8 << 20 {
            fs.pool().commit(Flush::Checkpoint)?;
        }
    }
    fs.pool().commit(Flush::Checkpoint)
}

/// The most bytes that `work` reads from a disk, and the most that it writes to one.
fn cost<T>(machine: &SharedMachine, work: impl FnOnce() -> T) -> (T, [usize; 2]) {
    for bay in &mut machine.lock().bays {
        (bay.volume.read_bytes, bay.volume.written_bytes) = (0, 0);
    }
    let (result, machine) = (work(), machine.lock());
    let volumes = machine.bays.iter().map(|bay| &bay.volume);
    (
        result,
        volumes.fold([0, 0], |most, it| {
            [most[0].max(it.read_bytes), most[1].max(it.written_bytes)]
        }),
    )
}

#[test]
fn a_mount_status_and_a_checkpoint_touch_a_few_pages_of_many() {
    let (machine, id) = testing::create_pool(DISKS, 1 << 30, CodeRequest::new(2, 1), BLOCK_SIZE);
    let machine = Arc::new(Mutex::new(machine));
    let mount = || Instance::start(&machine, id, Access::default(), Some(1)).unwrap();
    let change = |daemon: &Instance, uid, flush| {
        let changes = AttrChanges {
            uid: Some(uid),
            ..AttrChanges::default()
        };
        daemon
            .fs
            .setattr(Caller::default(), 30_000, changes)
            .unwrap();
        daemon.pool.commit(flush).unwrap();
    };
    let first = mount();
    let name_blocks = |stripe| {
        for (bay, disk) in machine.lock().bays.iter_mut().zip(first.pool.disks().all()) {
            // It may exist.
            let _ = bay
                .volume
                .make_dir(&format!("{}/{}", disk.root, block::directory(stripe)));
            bay.volume
                .allocate(&format!("{}/{}", disk.root, block::file(stripe)), 0)
                .unwrap();
        }
    };
    fill(&first.fs, 100_000, 10_000, name_blocks).unwrap();
    assert!(first.pool.replicas().mirror().file_len() > 16 << 20);
    change(&first, 1, Flush::Changes);

    machine.lock().restart(false);
    let (daemon, [read, written]) = cost(&machine, mount);
    assert!(
        read < 1 << 20 && written < 64 << 10,
        "a mount: {read}, {written}"
    );
    let (_, [read, written]) = cost(&machine, || {
        inspection::status(&daemon.pool, &daemon.jobs, None).unwrap()
    });
    assert!(
        read < 256 << 10 && written == 0,
        "status: {read}, {written}"
    );
    while daemon.jobs.step(Urgency::Idle).unwrap() {}
    daemon.pool.commit(Flush::Checkpoint).unwrap();
    let (_, [_, written]) = cost(&machine, || change(&daemon, 2, Flush::Checkpoint));
    assert!(written <= 32 << 10, "a checkpoint: {written}");

    let idle = || {
        for _ in 0..100 {
            daemon.tick().unwrap();
            daemon.jobs.step(Urgency::Idle).unwrap();
            inspection::status(&daemon.pool, &daemon.jobs, None).unwrap();
        }
    };
    idle();
    assert_eq!(cost(&machine, idle).1, [0, 0]);
}

/// `benches/scale.sh` has this build its pools: `REGENFS_SCALE` is "FILES STRIPES DIR".
#[test]
fn a_pool_can_be_built_on_real_directories() {
    let scratch = tempfile::tempdir().unwrap();
    let asked =
        std::env::var("REGENFS_SCALE").unwrap_or(format!("1500 2000 {}", scratch.path().display()));
    let words = Vec::from_iter(asked.splitn(3, ' '));
    let [files, stripes] = [0, 1].map(|at| words[at].parse::<u64>().unwrap());
    let dirs =
        Vec::from_iter((0..DISKS).map(|slot| PathBuf::from(format!("{}/disk{slot}", words[2]))));
    dirs.iter()
        .for_each(|dir| std::fs::create_dir(dir).unwrap());
    let backings = || Vec::from_iter(dirs.iter().cloned().map(BackingDir::local));
    let blueprint = Blueprint::new(CodeRequest::new(2, 1), Some(BLOCK_SIZE));
    let options = Options::new(Access::default());
    let id = pool::create(backings(), &blueprint, &options).unwrap().id;
    let fs = Fs::new(pool::open(backings(), id, &options).unwrap()).unwrap();
    let roots = Vec::from_iter(
        dirs.iter()
            .zip(fs.pool().disks().all())
            .map(|(dir, disk)| dir.join(&*disk.root)),
    );
    // The block files of a run are links to its first, which spares the host's inodes.
    let mut first = None::<StripeId>;
    let name_blocks = |stripe: StripeId| {
        first.take_if(|it| it.0 / block::RUN != stripe.0 / block::RUN);
        for root in &roots {
            let path = root.join(block::file(stripe));
            let named = match first {
                Some(first) => std::fs::hard_link(root.join(block::file(first)), path),
                None => std::fs::create_dir_all(root.join(block::directory(stripe)))
                    .and_then(|()| std::fs::write(path, [])),
            };
            named.unwrap();
        }
        first.get_or_insert(stripe);
    };
    fill(&fs, files, stripes, name_blocks).unwrap();
    let totals = fs.pool().read(stripes::totals).unwrap();
    assert!(totals.inodes > files && totals.last_stripe_serial == stripes);
    fs.close().unwrap();
}
