//! What a pool does as time passes, on the simulator's clock.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use crate::catalog::{progress, stripes};
use crate::code::CodeRequest;
use crate::data::Urgency;
use crate::disk::DEADLINE;
use crate::error::Error;
use crate::format::rows::ROOT;
use crate::fs::{AttrChanges, Caller, Node};
use crate::ids::{Ino, PoolId, StripeId};
use crate::pool::{Flush, membership};
use crate::replica::Access;
use crate::runtime::Runtime;
use crate::testing::{self, Instance, SharedMachine};

const BLOCK: usize = 256 << 10;
const CAPACITY: usize = 2 * BLOCK;
const SECOND: Duration = Duration::from_secs(1);

/// A 2+2 pool.
struct Bench {
    machine: SharedMachine,
    id: PoolId,
    daemon: Instance,
}

impl Bench {
    fn new() -> Bench {
        let (machine, id) = testing::create_pool(4, 64 << 20, CodeRequest::new(2, 2), BLOCK as u64);
        let machine = Arc::new(Mutex::new(machine));
        let daemon = Instance::start(&machine, id, Access::default(), Some(1)).unwrap();
        let bench = Bench {
            machine,
            id,
            daemon,
        };
        bench.finish_jobs();
        bench
    }

    fn finish_jobs(&self) {
        while self.daemon.jobs.step(Urgency::Idle).unwrap() {}
    }

    fn file(&self, name: &str, len: usize) -> Ino {
        let (fs, node) = (
            &self.daemon.fs,
            Node {
                mode: libc::S_IFREG,
                ..Node::default()
            },
        );
        let made = fs.make(Caller::default(), ROOT, Some(name.as_bytes()), node);
        let ino = made.unwrap().ino;
        fs.write(ino, 0, &vec![7; len], None).unwrap();
        ino
    }

    fn tick(&self, count: usize) {
        (0..count).for_each(|_| self.daemon.tick().unwrap());
    }

    fn timed(&self, work: impl FnOnce()) -> Duration {
        let began = self.daemon.clock().now();
        work();
        self.daemon.clock().now() - began
    }

    fn hang(&self, bay: usize, span: Duration) {
        self.machine.lock().bays[bay].hung_until = Some(self.daemon.clock().now() + span);
    }

    /// The size that a file would have after a power cut now.
    fn durable_size(&self, ino: Ino) -> Option<u64> {
        let mut copy = self.machine.lock().clone();
        copy.restart(true);
        let daemon = Instance::start(
            &Arc::new(Mutex::new(copy)),
            self.id,
            Access::default(),
            Some(2),
        );
        Some(daemon.unwrap().fs.getattr(ino).ok()?.inode.size)
    }

    fn stripe_lengths(&self) -> Vec<usize> {
        let found =
            (self.daemon.pool).read(|view| stripes::sealed_from(view, StripeId::MIN, usize::MAX));
        Vec::from_iter(found.unwrap().0.iter().map(|(_, it)| it.len as usize))
    }

    /// Has another thread append `len` bytes to a file every 10 ms, until it has to wait.
    fn stream(&self, ino: Ino, len: usize) {
        let (clock, began) = (self.daemon.clock(), self.daemon.clock().now());
        for turn in 1..=100 {
            let (fs, own) = (self.daemon.fs.without_waiting(), clock.clone());
            let append = move || {
                let size = fs.getattr(ino).unwrap().inode.size;
                let written = fs.write(ino, size, &vec![9; len], None);
                assert!(matches!(written, Ok(()) | Err(Error::WouldWait)));
            };
            let later = clock.held_while(move || own.now() < began + turn * SECOND / 100);
            later.spawn("stream", Box::new(append)).unwrap();
        }
    }

    fn fsync(&self, ino: Ino) {
        self.daemon.fs.begin_fsync(ino).unwrap()().unwrap();
    }
}

#[test]
fn an_idle_pool_seals_within_a_second() {
    let bench = Bench::new();
    let ino = bench.file("a", 5000);
    bench.tick(5);
    assert_eq!(
        (bench.stripe_lengths(), bench.durable_size(ino)),
        (vec![], None)
    );
    bench.tick(5);
    assert_eq!(
        (bench.stripe_lengths(), bench.durable_size(ino)),
        (vec![5000], Some(5000))
    );
}

#[test]
fn a_pool_that_is_never_idle_commits_every_five_seconds() {
    let bench = Bench::new();
    let ino = bench.file("a", 0);
    for round in 0..3 {
        for offset in 50 * round..50 * (round + 1) {
            bench.daemon.fs.write(ino, offset, b"x", None).unwrap();
            bench.tick(1);
        }
        assert!(bench.durable_size(ino) > Some(50 * round), "round {round}");
    }
    assert!(bench.stripe_lengths().is_empty());
}

#[test]
fn a_cold_read_goes_round_a_disk_that_hangs() {
    let bench = Bench::new();
    let ino = bench.file("a", 5000);
    bench.daemon.pool.sync().unwrap();
    bench.hang(0, 3600 * SECOND);
    let read = || assert_eq!(bench.daemon.fs.read(ino, 0, 5000).unwrap(), [7; 5000][..]);
    let first = bench.timed(read);
    assert!(first > Duration::ZERO && first < SECOND / 4, "{first:?}");
    assert_eq!(bench.timed(read), Duration::ZERO, "it is avoided now");
}

#[test]
fn a_commit_waits_for_a_disk_until_the_deadline_and_no_longer() {
    for (hang, waited, writable) in [(DEADLINE / 2, DEADLINE / 2, 4), (DEADLINE * 2, DEADLINE, 3)] {
        let bench = Bench::new();
        let (ino, disks) = (bench.file("a", 5000), bench.daemon.pool.disks());
        bench.hang(1, hang);
        let took = bench.timed(|| bench.fsync(ino));
        assert!((waited..waited + SECOND).contains(&took), "{took:?}");
        assert_eq!(disks.writable().len(), writable);
        assert_eq!(bench.durable_size(ino), Some(5000));
        bench.tick(400);
        assert_eq!(disks.writable().len(), 4, "it is back");
    }
}

#[test]
fn an_fsync_lets_a_stream_fill_its_stripe() {
    let bench = Bench::new();
    let (film, note) = (bench.file("film", CAPACITY / 4), bench.file("note", 100));
    bench.stream(film, CAPACITY / 64);
    bench.fsync(note);
    let lengths = bench.stripe_lengths();
    assert!(
        matches!(lengths[..], [len] if len > CAPACITY / 64 * 63),
        "{lengths:?}"
    );
    assert_eq!(bench.durable_size(note), Some(100));
}

#[test]
fn an_fsync_does_not_wait_for_a_trickle_or_for_itself() {
    let bench = Bench::new();
    let own = bench.file("own", CAPACITY / 4);
    assert_eq!(bench.timed(|| bench.fsync(own)), Duration::ZERO);
    let (log, note) = (bench.file("log", CAPACITY / 4), bench.file("note", 100));
    bench.stream(log, 100);
    assert!(bench.timed(|| bench.fsync(note)) < SECOND / 20);
}

#[test]
fn reads_and_changes_go_on_while_a_checkpoint_waits_for_a_disk() {
    let bench = Bench::new();
    let (old, clock) = (bench.file("old", 5000), bench.daemon.clock());
    bench.daemon.pool.sync().unwrap();
    let (fs, own, began) = (
        bench.daemon.fs.without_waiting(),
        clock.clone(),
        clock.now(),
    );
    let (sender, outcome) = mpsc::channel();
    let meanwhile = move || {
        let made = fs.make(
            Caller::default(),
            ROOT,
            Some(b"new"),
            Node {
                mode: libc::S_IFDIR,
                ..Node::default()
            },
        );
        sender
            .send((made.is_ok(), fs.read(old, 0, 9).is_ok()))
            .unwrap();
    };
    let later = clock.held_while(move || own.now() < began + SECOND);
    later.spawn("program", Box::new(meanwhile)).unwrap();
    bench.hang(3, 5 * SECOND);
    bench.daemon.pool.commit(Flush::Checkpoint).unwrap();
    assert_eq!(outcome.try_recv(), Ok((true, true)));
    assert!(bench.daemon.fs.lookup(ROOT, b"new").unwrap().is_some());
}

#[test]
fn a_rebuild_does_not_wait_for_an_audit_to_end() {
    let bench = Bench::new();
    (0..400).for_each(|name| _ = bench.file(&name.to_string(), 10));
    let Instance { pool, jobs, .. } = &bench.daemon;
    let progress = || pool.read(progress::get).unwrap();
    jobs.start_scrub().unwrap();
    // The stripes and the pages take a few steps, and the audit of these files takes many.
    (0..8).for_each(|_| assert!(jobs.step(Urgency::Idle).unwrap()));
    assert_eq!(progress().scrub_cursor, Some(StripeId::MAX));
    let bay = bench.machine.lock().install(64 << 20);
    membership::replace(pool, 0, bench.daemon.backing(bay), false).unwrap();
    while !pool.roster().leaving().is_empty() {
        assert!(jobs.step(Urgency::Idle).unwrap());
    }
    assert_eq!(progress().last_scrub, None);
    bench.finish_jobs();
    assert_eq!(progress().last_scrub.unwrap().inconsistencies, 0);
}

#[test]
fn a_read_of_many_extents_that_meets_a_truncation_ends_early() {
    let bench = Bench::new();
    let (ino, fs) = (bench.file("patched", 3000), bench.daemon.fs.clone());
    (0..1500).for_each(|at| fs.write(ino, 2 * at, &[7], None).unwrap());
    bench.daemon.pool.commit(Flush::Seal).unwrap();
    let truncate = move || {
        let changes = AttrChanges {
            size: Some(0),
            ..AttrChanges::default()
        };
        fs.setattr(Caller::default(), ino, changes).unwrap();
    };
    bench.machine.lock().interlude = Some((0, Arc::new(truncate)));
    assert_eq!(bench.daemon.fs.read(ino, 0, 3000).unwrap(), vec![7; 1024]);
}
