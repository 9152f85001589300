//! A small pool to be damaged, and a tour of all that then reads it.

use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::journal;
use crate::buf::PAGE;
use crate::catalog::spoil;
use crate::code::CodeRequest;
use crate::daemon::{choices, inspection};
use crate::data::Urgency;
use crate::error::Result;
use crate::format::journal::Rows;
use crate::format::page::PageRef;
use crate::format::rows::ROOT;
use crate::format::superblock::{self, Index};
use crate::format::{files, node};
use crate::fs::{AttrChanges, Caller, Fs, Node, Rename, Seek, SetXattr};
use crate::ids::{Dated, Ino, PoolId};
use crate::jobs;
use crate::pool::Flush;
use crate::replica::{Access, Checkpoint};
use crate::snapshots::{Diff, Sender, commands};
use crate::testing::{self, Instance, Machine, SharedMachine};

const DISKS: usize = 4;
pub const SNAPSHOT: &[u8] = b"first";
pub const CALLER: Caller = Caller {
    uid: 0,
    gid: 0,
    pid: 0,
};
/// The last stays in the journal.
const FILES: [(&[u8], usize); 3] = [(b"large", 70_000), (b"small", 900), (b"tail", 300)];

/// As a crash leaves it, with a row of every table in the journal.
static TEMPLATE: LazyLock<(Machine, PoolId)> = LazyLock::new(|| {
    let (machine, id) = testing::create_pool(DISKS, 64 << 20, CodeRequest::new(2, 1), 16 << 10);
    let sample = Sample(Arc::new(Mutex::new(machine)), id);
    sample.fill().expect("memory does not fail");
    (sample.0.lock().clone(), id)
});

pub struct Sample(SharedMachine, PoolId);

fn content(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

pub fn make(fs: &Fs, dir: Ino, name: &[u8], kind: u32) -> Result<Ino> {
    Ok(fs
        .make(
            CALLER,
            dir,
            Some(name),
            Node {
                mode: kind | 0o755,
                target: b"large",
                ..Node::default()
            },
        )?
        .ino)
}

impl Sample {
    pub fn new() -> Sample {
        let (machine, id) = TEMPLATE.clone();
        Sample(Arc::new(Mutex::new(machine)), id)
    }

    /// Changes the files of one disk whose names start with `prefix`.
    pub fn rewrite_on(&self, disk: usize, prefix: &str, change: impl FnMut(&mut Vec<u8>)) {
        self.0.lock().bays[disk % DISKS]
            .volume
            .rewrite(prefix, change);
    }

    /// The same on every disk.
    pub fn rewrite(&self, prefix: &str, mut change: impl FnMut(&mut Vec<u8>)) {
        (0..DISKS).for_each(|disk| self.rewrite_on(disk, prefix, &mut change));
    }

    pub fn open(&self) -> Result<Instance> {
        // Looking for the daemon of a forged epoch would take real seconds.
        let access = Access {
            takeover: true,
            ..Access::default()
        };
        Instance::start(&self.0, self.1, access, Some(1))
    }

    fn fill(&self) -> Result<()> {
        let Instance { pool, fs, jobs, .. } = self.open()?;
        let dir = make(&fs, ROOT, b"dir", libc::S_IFDIR)?;
        fs.link(make(&fs, dir, b"link", libc::S_IFLNK)?, ROOT, b"again")?;
        fs.set_xattr(CALLER, dir, b"user.name", b"value", SetXattr::Any)?;
        fs.make(
            CALLER,
            dir,
            None,
            Node {
                mode: libc::S_IFREG,
                ..Node::default()
            },
        )?;
        let set =
            |dir, name: &str, value: &str| choices::set(&fs, dir, &[(name.into(), value.into())]);
        set(dir, "layout", "whole")?;
        fs.write(
            make(&fs, dir, b"whole", libc::S_IFREG)?,
            0,
            &content(5000),
            None,
        )?;
        jobs.arrange(Some(dir))?;
        while jobs.step(Urgency::Idle)? {}
        for (name, len) in FILES {
            pool.commit(Flush::Checkpoint)?;
            set(
                ROOT,
                "compression",
                if name == b"small" { "lz4" } else { "off" },
            )?;
            fs.write(
                make(&fs, ROOT, name, libc::S_IFREG)?,
                0,
                &content(len),
                None,
            )?;
        }
        commands::create(&fs, SNAPSHOT, None)?;
        let (source, clone) = (
            fs.lookup(ROOT, b"large")?.expect("it was made"),
            make(&fs, dir, b"clone", libc::S_IFREG)?,
        );
        fs.copy_range((source.ino, 100), (clone, 0), 50_000)?;
        fs.write(source.ino, 0, &content(300), None)?;
        spoil::rewrite_all(pool.catalog().database())?;
        fs.fsync()
    }

    fn checkpoint(&self) -> Checkpoint {
        let access = Access {
            read_only: true,
            ..Access::default()
        };
        let daemon =
            Instance::start(&self.0, self.1, access, Some(1)).expect("the sample is valid");
        let (_, report) = daemon
            .pool
            .replicas()
            .reports(daemon.pool.disks().all())
            .remove(0);
        report.checkpoint.expect("the sample is valid")
    }

    /// Puts all rows in a tree of two levels, and changes the page of its top node or of a `child`.
    pub fn forge_node(&self, child: usize, change: impl Fn(&mut [u8])) {
        let grown = self.open().and_then(|Instance { fs, pool, .. }| {
            (0..30).try_for_each(|name| {
                make(&fs, ROOT, &[b'A' + name; 200], libc::S_IFREG).map(drop)
            })?;
            pool.commit(Flush::Checkpoint)
        });
        grown.expect("memory does not fail");
        let Checkpoint {
            superblock,
            index: Index::Tree(mut root),
            file,
            ..
        } = self.checkpoint()
        else {
            unreachable!("a new pool has a tree");
        };
        let top = root.node[0];
        self.rewrite(files::PAGES, |file| {
            let range = |page: PageRef| page.offset() as usize..page.offset() as usize + PAGE;
            let node = node::Node::parse(&file[range(top)]).expect("the sample is valid");
            match child % (node.len() + 1) {
                index if index < node.len() => {
                    let old = node.pointer(index)[0];
                    change(&mut file[range(old)]);
                    let new = PageRef::of(&file[range(old)], old.place, old.born);
                    let at = node
                        .bytes()
                        .windows(PageRef::LEN)
                        .position(|it| it == old.to_bytes());
                    let at = range(top).start + at.expect("the branch has it");
                    file[at..][..PageRef::LEN].copy_from_slice(&new.to_bytes());
                }
                _ => change(&mut file[range(top)]),
            }
            root.node[0] = PageRef::of(&file[range(top)], top.place, top.born);
        });
        self.rewrite(files::STATES[file], |file| {
            *file = superblock::encode(&superblock, &root, None).0
        });
    }

    /// Adds a journal record. `change` gets the rows of the records so far.
    pub fn commit(&self, change: impl FnOnce(&mut Rows)) {
        let mut found = self.checkpoint();
        change(&mut found.journal.rows);
        let rows = found
            .journal
            .rows
            .iter()
            .map(|(key, it)| (&key[..], it.as_deref()));
        let (record, _) = journal::encode(
            &found.superblock.history,
            (found.superblock.features, None),
            found.journal.tip,
            rows,
        );
        self.rewrite(files::JOURNAL, |file| {
            file.truncate(
                file.chunks(PAGE)
                    .take_while(|page| page.iter().any(|&byte| byte != 0))
                    .count()
                    * PAGE,
            );
            file.extend(&record[..]);
        });
    }

    /// Mounts, reads, changes, scrubs and unmounts, whatever fails on the way.
    /// Returns whether the files read right.
    pub fn exercise(&self) -> bool {
        let Ok(Instance { pool, fs, jobs, .. }) = self.open() else {
            return false;
        };
        let intact = FILES.into_iter().all(|(name, len)| {
            fs.lookup(ROOT, name).ok().flatten().is_some_and(|file| {
                fs.read(file.ino, 0, 1 << 20)
                    .is_ok_and(|bytes| bytes == content(len))
            })
        });
        let _ = (
            inspection::status(&pool, &jobs, None),
            fs.disk_free(),
            jobs.start_scrub(),
            jobs.recompress(ROOT),
        );
        for ino in (ROOT..10).flat_map(|ino| [Dated::number(ino, 0), ino]) {
            let _ = fs.list(ino, 0, false, |_, _, _| true);
            let _ = (
                fs.read(ino, 0, 1 << 17),
                fs.readlink(ino),
                fs.list_xattrs(CALLER, ino),
                fs.seek(ino, 0, Seek::Hole),
                fs.seek(ino, 9, Seek::Data),
            );
            let _ = (
                fs.write(ino, 20_000, &[1; 20_000], None),
                make(&fs, ino, b"new", libc::S_IFDIR),
                pool.locate(ino),
                fs.copy_some((ino, 10), (8, 500), 40_000),
            );
            let _ = fs.setattr(
                CALLER,
                ino,
                AttrChanges {
                    size: Some(30_000),
                    mode: Some(0),
                    ..Default::default()
                },
            );
        }
        let _ = (
            fs.rename((ROOT, b"new"), (ROOT + 1, b"moved"), Rename::Replace, None),
            fs.remove(ROOT, b"small", false),
        );
        let _ = (
            pool.read(commands::list),
            Sender::new(fs.clone(), SNAPSHOT, None, None).and_then(|mut it| it.next_part()),
            pool.read(|view| Diff::new(view, SNAPSHOT, None))
                .and_then(|mut it| it.next_part(&pool).and(it.next_part(&pool))),
            commands::begin_rollback(&fs, SNAPSHOT, true, &|_| ()),
        );
        (0..24)
            .take_while(|_| jobs.step(Urgency::Idle) == Ok(true))
            .count();
        let _ = (pool.read(jobs::lost_files), fs.close());
        intact
    }
}
