//! A whole pool, with its threads, on disks that stop answering.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::code::CodeRequest;
use crate::daemon::Daemon;
use crate::daemon::status::{DiskState, PoolState, Status};
use crate::disk::{BackingDir, DEADLINE, DiskIo, FsStats, LocalDir};
use crate::format::rows::ROOT;
use crate::fs::{Caller, Fs, Node};
use crate::ids::Ino;
use crate::pool::{self, Blueprint, Options};
use crate::replica::Access;
use crate::runtime::System;

/// Long enough for a call to a real directory on a busy machine.
const SHORT_DEADLINE: Duration = Duration::from_secs(3);
const LEN: usize = 500_000;

/// A directory whose every call waits while it is stopped.
struct Stoppable {
    dir: LocalDir,
    stopped: Mutex<bool>,
    started: Condvar,
}

impl Stoppable {
    fn set_stopped(&self, stopped: bool) {
        *self.stopped.lock() = stopped;
        self.started.notify_all();
    }
}

macro_rules! forward {
    ($($call:ident($($arg:ident: $kind:ty),*) -> $answer:ty;)*) => {$(
        fn $call(&self, $($arg: $kind),*) -> $answer {
            self.started.wait_while(&mut self.stopped.lock(), |stopped| *stopped);
            self.dir.$call($($arg),*)
        }
    )*};
}

impl DiskIo for Stoppable {
    fn path(&self) -> &Path {
        self.dir.path()
    }

    forward! {
        space() -> io::Result<FsStats>;
        list(dir: &str) -> io::Result<Vec<String>>;
        make_dir(dir: &str) -> io::Result<()>;
        remove_dir(dir: &str) -> io::Result<()>;
        sync_dir(dir: &str) -> io::Result<()>;
        size(file: &str) -> io::Result<u64>;
        read(file: &str, offset: u64, buf: &mut [u8]) -> io::Result<usize>;
        peek(file: &str) -> io::Result<Vec<u8>>;
        write(file: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()>;
        allocate(file: &str, len: u64) -> io::Result<bool>;
        sync(file: &str) -> io::Result<()>;
        rename(from: &str, to: &str) -> io::Result<()>;
        remove(file: &str) -> io::Result<()>;
        release(abandon: bool) -> ();
    }
}

/// A running 3+3 pool.
struct Rig {
    disks: Vec<Arc<Stoppable>>,
    daemon: Arc<Daemon>,
    fs: Arc<Fs>,
    _scratch: tempfile::TempDir,
}

fn content(name: &str) -> Vec<u8> {
    name.bytes().cycle().take(LEN).collect()
}

impl Rig {
    fn new(deadline: Duration) -> Rig {
        let scratch = tempfile::tempdir().unwrap();
        let disk = |slot: u8| {
            let path = scratch.path().join(slot.to_string());
            std::fs::create_dir(&path).unwrap();
            Arc::new(Stoppable {
                dir: LocalDir::new(path),
                stopped: Mutex::new(false),
                started: Condvar::new(),
            })
        };
        let disks: Vec<_> = (0..6).map(disk).collect();
        let backings = || {
            disks
                .iter()
                .map(|disk| BackingDir::new(disk.clone(), Arc::new(System), deadline))
                .collect()
        };
        let blueprint = Blueprint::new(CodeRequest::new(3, 3), Some(64 << 10));
        let options = Options::new(Access::default());
        let id = pool::create(backings(), &blueprint, &options).unwrap().id;
        let daemon = Daemon::new(
            pool::open(backings(), id, &options).unwrap(),
            PathBuf::new(),
        )
        .unwrap();
        daemon.start_threads();
        Rig {
            disks,
            fs: daemon.fs().clone(),
            daemon,
            _scratch: scratch,
        }
    }

    fn put(&self, name: &str) -> Ino {
        let node = Node {
            mode: libc::S_IFREG | 0o600,
            ..Node::default()
        };
        let made = self
            .fs
            .make(Caller::default(), ROOT, Some(name.as_bytes()), node);
        let ino = made.unwrap().ino;
        self.fs.write(ino, 0, &content(name), None).unwrap();
        self.fs.fsync().unwrap();
        ino
    }

    #[track_caller]
    fn check(&self, ino: Ino, name: &str) {
        self.fs.pool().data().reader().rest();
        assert!(self.fs.read(ino, 0, LEN).unwrap() == content(name));
    }

    fn status(&self) -> Status {
        self.fs.pool().disks().inspect();
        self.daemon.status().unwrap()
    }

    #[track_caller]
    fn wait_for(&self, holds: impl Fn(&Status) -> bool) {
        let began = Instant::now();
        while !holds(&self.status()) {
            assert!(began.elapsed().as_secs() < 120, "{:#?}", self.status());
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Ends the pool as an unmount does.
    fn close(self) {
        self.daemon.close().unwrap();
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.fs.pool().stop();
        self.disks.iter().for_each(|disk| disk.set_stopped(false));
    }
}

#[test]
fn a_hung_disk_is_set_aside_and_catches_up_when_it_answers() {
    let rig = Rig::new(SHORT_DEADLINE);
    let before = rig.put("before");
    rig.disks[0].set_stopped(true);
    rig.check(before, "before");
    let during = rig.put("during");
    let status = rig.status();
    assert_eq!(
        (status.disks[0].state, status.tolerates),
        (DiskState::Hung, 2)
    );
    rig.check(during, "during");

    rig.disks[0].set_stopped(false);
    rig.wait_for(|status| status.state == PoolState::Healthy);
    (1..4).for_each(|disk| rig.disks[disk].set_stopped(true));
    rig.check(before, "before");
    rig.check(during, "during");
}

#[test]
fn a_pool_closes_while_a_disk_hangs() {
    let rig = Rig::new(SHORT_DEADLINE);
    let ino = rig.put("file");
    rig.disks[4].set_stopped(true);
    rig.fs.write(ino, 0, b"unsynced", None).unwrap();
    rig.close();
}

#[test]
fn a_pool_whose_disks_all_hang_fails_requests_and_recovers() {
    let rig = Rig::new(SHORT_DEADLINE);
    let ino = rig.put("file");
    rig.fs.pool().sync().unwrap();
    rig.disks.iter().for_each(|disk| disk.set_stopped(true));
    rig.fs.write(ino, LEN as u64, b"late", None).unwrap();
    assert_eq!(rig.fs.fsync().unwrap_err().errno(), rustix::io::Errno::IO);
    assert!(rig.fs.read(ino, 0, LEN).is_err());

    rig.disks.iter().for_each(|disk| disk.set_stopped(false));
    rig.wait_for(|status| status.state == PoolState::Healthy);
    rig.fs.fsync().unwrap();
    rig.check(ino, "file");
    assert_eq!(rig.fs.read(ino, LEN as u64, 10).unwrap(), &b"late"[..]);
    rig.close();
}

#[test]
fn disks_that_spin_up_are_not_set_aside() {
    // The same share of the deadline as a spin-up of 15 s is of the real one.
    let deadline = 2 * SHORT_DEADLINE;
    let spin_up = deadline.mul_f64(15.0 / DEADLINE.as_secs_f64());
    let rig = Rig::new(deadline);
    let before = rig.put("before");
    rig.fs.pool().sync().unwrap();
    rig.disks.iter().for_each(|disk| disk.set_stopped(true));
    std::thread::scope(|scope| {
        scope.spawn(|| rig.check(before, "before"));
        scope.spawn(|| rig.put("during"));
        std::thread::sleep(spin_up);
        rig.disks.iter().for_each(|disk| disk.set_stopped(false));
    });
    let status = rig.status();
    assert_eq!((status.state, status.tolerates), (PoolState::Healthy, 3));
    for disk in status.disks {
        assert_eq!(
            disk.read_errors + disk.write_errors + disk.checksum_errors,
            0
        );
    }
    rig.close();
}
