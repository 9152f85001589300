//! A small pool to be damaged, and a tour of all that then reads it.

use std::sync::{Arc, LazyLock};

use super::memory::{Files, Memory};
use super::{journal, label};
use crate::buf::PAGE;
use crate::code::CodeRequest;
use crate::control::status::Status;
use crate::disk::{Drive, Scheduling};
use crate::error::Result;
use crate::format::files;
use crate::format::journal::Rows;
use crate::format::rows::ROOT;
use crate::fs::{self, Caller, Fs, Node, Rename, Seek, SetXattr};
use crate::ids::Ino;
use crate::meta::report::DiskReport;
use crate::meta::tables::{Config, Shapes};
use crate::pool::{self, Blueprint, Flush, Options, Pool, Thrift};
use crate::upkeep::{self, Upkeep};

const DISKS: usize = 4;
const CALLER: Caller = Caller {
    uid: 0,
    gid: 0,
    pid: 0,
};
/// The last stays in the journal.
const FILES: [(&[u8], usize); 3] = [(b"large", 70_000), (b"small", 900), (b"tail", 300)];

/// As a crash leaves it, with a row of every table in the journal.
static TEMPLATE: LazyLock<Vec<Files>> = LazyLock::new(|| {
    let sample = Sample(
        (0..DISKS)
            .map(|_| Arc::new(Memory(Default::default())))
            .collect(),
    );
    sample.fill().expect("memory does not fail");
    sample.0.iter().map(|disk| disk.0.lock().clone()).collect()
});

pub struct Sample(Vec<Arc<Memory>>);

fn content(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

fn options(seed: u64) -> Options {
    Options {
        scheduling: Scheduling::Inline,
        seed: Some(seed),
        ..Options::default()
    }
}

fn make(fs: &Fs, dir: Ino, name: &[u8], kind: u32) -> Result<Ino> {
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
        Sample(
            TEMPLATE
                .iter()
                .map(|files| Arc::new(Memory(files.clone().into())))
                .collect(),
        )
    }

    pub fn disk(&self, number: usize) -> &Memory {
        &self.0[number % DISKS]
    }

    /// Changes the same files on every disk.
    pub fn rewrite(&self, prefix: &str, mut change: impl FnMut(&mut Vec<u8>)) {
        self.0
            .iter()
            .for_each(|disk| disk.rewrite(prefix, &mut change));
    }

    fn drives(&self) -> Vec<Arc<Drive>> {
        self.0
            .iter()
            .map(|disk| Drive::new(disk.clone(), Scheduling::Inline))
            .collect()
    }

    pub fn open(&self) -> Result<Arc<Fs>> {
        Fs::new(Pool::open(
            self.drives(),
            pool::identify(&self.drives())?,
            options(1),
        )?)
    }

    fn fill(&self) -> Result<()> {
        let blueprint = Blueprint {
            code: CodeRequest::new(2, 1),
            block_size: Some(16 << 10),
            uid: 0,
            gid: 0,
        };
        Pool::create(self.drives(), &blueprint, options(0))?;
        let fs = self.open()?;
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
        for (name, len) in FILES {
            fs.pool.commit(Flush::Seal)?;
            fs.write(
                make(&fs, ROOT, name, libc::S_IFREG)?,
                0,
                &content(len),
                None,
            )?;
        }
        fs.pool.change(|state| {
            state.store.put::<Config>(&(), &{ state.settings });
            state.store.put::<Shapes>(
                &{ state.settings.shape },
                &state.current_code().spec().clone(),
            );
            Ok(())
        })?;
        fs.fsync()
    }

    /// Adds a journal record. `change` gets the rows of the records so far.
    pub fn commit(&self, change: impl FnOnce(&mut Rows)) {
        let found = self.drives()[0].run("".into(), |top| {
            let (pool, disk) = top.members()?[0];
            DiskReport::read(&top.within(&label::root_name(pool, disk)), pool)
        });
        let mut replica = found
            .ok()
            .and_then(|found| found.replica)
            .expect("the sample is valid");
        change(&mut replica.journal.changes);
        let (record, _) = journal::encode(
            &replica.head.history,
            replica.journal.tip,
            &replica.journal.changes,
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
        let Ok(fs) = self.open() else { return false };
        let intact = FILES.into_iter().all(|(name, len)| {
            fs.lookup(ROOT, name).ok().flatten().is_some_and(|file| {
                fs.read(file.ino, 0, 1 << 20)
                    .is_ok_and(|bytes| bytes == content(len))
            })
        });
        let upkeep = Upkeep::new(fs.clone());
        let _ = (
            Status::of(&fs.pool, &upkeep, None),
            fs.usage(),
            upkeep.start_scrub(),
        );
        for ino in ROOT..8 {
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
                fs.pool.locate(ino),
            );
            let _ = fs.setattr(
                CALLER,
                ino,
                fs::Changes {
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
        (0..24)
            .take_while(|_| upkeep.step(Thrift::Idle) == Ok(true))
            .count();
        let _ = (upkeep::lost_files(&fs.pool), fs.close());
        intact
    }
}
