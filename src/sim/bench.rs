//! One pool on the simulator's clock, for tests that each stage one scene.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::catalog::stripes;
use crate::code::CodeRequest;
use crate::data::Urgency;
use crate::error::Error;
use crate::format::rows::{Placement, ROOT};
use crate::fs::{Caller, Node};
use crate::ids::{Ino, PoolId, StripeId};
use crate::replica::Access;
use crate::runtime::Runtime;
use crate::testing::{self, Instance, SharedMachine};

pub const BLOCK: usize = 256 << 10;
pub const CAPACITY: usize = 2 * BLOCK;
pub const SECOND: Duration = Duration::from_secs(1);

/// A 2+2 pool.
pub struct Bench {
    pub machine: SharedMachine,
    id: PoolId,
    pub daemon: Instance,
}

impl Bench {
    pub fn new() -> Bench {
        Bench::on_disks_of(64 << 20)
    }

    pub fn on_disks_of(bytes: u64) -> Bench {
        let (machine, id) = testing::create_pool(4, bytes, CodeRequest::new(2, 2), BLOCK as u64);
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

    pub fn finish_jobs(&self) {
        while self.daemon.jobs.step(Urgency::Idle).unwrap() {}
    }

    pub fn file(&self, name: &str, len: usize) -> Ino {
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

    pub fn tick(&self, count: usize) {
        (0..count).for_each(|_| self.daemon.tick().unwrap());
    }

    pub fn timed(&self, work: impl FnOnce()) -> Duration {
        let began = self.daemon.clock().now();
        work();
        self.daemon.clock().now() - began
    }

    pub fn hang(&self, bay: usize, span: Duration) {
        self.machine.lock().bays[bay].hung_until = Some(self.daemon.clock().now() + span);
    }

    /// The size that a file would have after a power cut now.
    pub fn durable_size(&self, ino: Ino) -> Option<u64> {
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

    pub fn stripe_lengths(&self) -> Vec<usize> {
        Vec::from_iter(self.placements().iter().map(|it| it.len as usize))
    }

    pub fn placements(&self) -> Vec<Placement> {
        let found =
            (self.daemon.pool).read(|view| stripes::sealed_from(view, StripeId::MIN, usize::MAX));
        Vec::from_iter(found.unwrap().0.into_iter().map(|(_, it)| it))
    }

    /// Has another thread append `len` bytes to a file every 10 ms, until it has to wait.
    pub fn stream(&self, ino: Ino, len: usize) {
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

    pub fn fsync(&self, ino: Ino) {
        self.daemon.fs.begin_fsync(ino).unwrap()().unwrap();
    }
}
