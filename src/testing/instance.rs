//! A pool that runs on a simulated machine, with its filesystem and its jobs.

use std::sync::Arc;

use parking_lot::Mutex;

use super::machine::{self, Machine};
use super::simulated::Simulated;
use crate::catalog::{Audit, Problems};
use crate::code::CodeRequest;
use crate::crypto::{Cost, Key, KeySlot};
use crate::disk::{BackingDir, DEADLINE};
use crate::error::Result;
use crate::fs::Fs;
use crate::ids::PoolId;
use crate::jobs::Scheduler;
use crate::memory::Budget;
use crate::pool::timers::{CommitTimer, MonitorTimer, TICK, Timer};
use crate::pool::{self, Blueprint, Limits, Options, Pool};
use crate::replica::Access;
use crate::runtime::{Runtime, System};

pub type SharedMachine = Arc<Mutex<Machine>>;

pub struct Instance {
    pub pool: Arc<Pool>,
    pub fs: Arc<Fs>,
    pub jobs: Arc<Scheduler>,
    host: Host,
}

/// What an instance runs on. Without a simulated clock, it has real threads.
struct Host {
    machine: SharedMachine,
    clock: Option<Arc<Simulated>>,
    timers: Mutex<(CommitTimer, MonitorTimer)>,
}

/// With short steps, so that small pools take several.
fn options(access: Access, runtime: Arc<dyn Runtime>) -> Options {
    let limits = Limits {
        extents: 64,
        stripes: 4,
        rows: 2,
        piece_bytes: 4 << 10,
        memory: Budget::DEFAULT,
    };
    Options {
        access,
        runtime,
        limits,
    }
}

/// Makes a pool on `disks` new disks of `size_bytes` each.
pub fn create_pool(
    disks: usize,
    size_bytes: u64,
    code: CodeRequest,
    block_size: u64,
) -> (Machine, PoolId) {
    create_pool_with(None, disks, size_bytes, code, block_size)
}

/// The same, encrypted if it has a `passphrase`.
pub fn create_pool_with(
    passphrase: Option<&[u8]>,
    disks: usize,
    size_bytes: u64,
    code: CodeRequest,
    block_size: u64,
) -> (Machine, PoolId) {
    let mut machine = Machine::new();
    (0..disks).for_each(|_| _ = machine.install(size_bytes));
    machine.key = passphrase.map(|_| Key::random());
    let slot = |(key, passphrase): (Key, _)| {
        Some((key.clone(), KeySlot::new(&key, passphrase, Cost::LEAST, 0)?))
    };
    let encryption = machine.key.clone().zip(passphrase).and_then(slot);
    let host = Host::new(Arc::new(Mutex::new(machine)), Some(0));
    let blueprint = Blueprint {
        encryption,
        ..Blueprint::new(code, Some(block_size))
    };
    let options = options(Access::default(), host.runtime());
    let created = pool::create(host.backings(), &blueprint, &options).expect("a valid pool");
    (host.machine.lock().clone(), created.id)
}

impl Host {
    fn new(machine: SharedMachine, seed: Option<u64>) -> Host {
        Host {
            machine,
            clock: seed.map(Simulated::new),
            timers: Mutex::default(),
        }
    }

    fn runtime(&self) -> Arc<dyn Runtime> {
        (self.clock.clone()).map_or(Arc::new(System), |clock| clock)
    }

    fn backing(&self, bay: usize) -> Arc<BackingDir> {
        let runtime = self.clock.as_ref().map_or(self.runtime(), |clock| {
            let (machine, own) = (self.machine.clone(), clock.clone());
            clock.held_while(move || machine.lock().bays[bay].hung_until > Some(own.now()))
        });
        BackingDir::new(machine::disk(&self.machine, bay), runtime, DEADLINE)
    }

    fn backings(&self) -> Vec<Arc<BackingDir>> {
        let bays = 0..self.machine.lock().bays.len();
        bays.map(|bay| self.backing(bay)).collect()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.clock.iter().for_each(|clock| clock.abandon());
    }
}

impl Instance {
    /// With a `seed`, all runs in the calling thread, and is repeatable.
    pub fn start(
        machine: &SharedMachine,
        id: PoolId,
        access: Access,
        seed: Option<u64>,
    ) -> Result<Instance> {
        let (host, key) = (Host::new(machine.clone(), seed), machine.lock().key.clone());
        let access = Access { key, ..access };
        let pool = pool::open(host.backings(), id, &options(access, host.runtime()))?;
        let fs = Fs::new(pool.clone())?;
        Ok(Instance {
            jobs: Scheduler::new(fs.clone()),
            pool,
            fs,
            host,
        })
    }

    /// The directory of a disk that has been installed since.
    pub fn backing(&self, bay: usize) -> Arc<BackingDir> {
        self.host.backing(bay)
    }

    pub fn clock(&self) -> &Arc<Simulated> {
        self.host.clock.as_ref().expect("it has a seed")
    }

    /// Lets a [`TICK`] pass, and gives the pool's timers their turn.
    pub fn tick(&self) -> Result<()> {
        self.clock().block_for(TICK);
        let (commit, monitor) = &mut *self.host.timers.lock();
        commit.tick(&self.pool).and(monitor.tick(&self.pool))
    }

    /// Checks the tables against each other.
    pub fn audit(&self) -> Result<Problems> {
        let mut audit = Audit::new(self.pool.catalog().view()?);
        loop {
            if let Some(problems) = audit.step(usize::MAX)? {
                return Ok(problems);
            }
        }
    }
}
