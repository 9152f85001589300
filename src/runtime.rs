//! The clock, threads and chance, behind one trait so that a simulation can supply them.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::hash::xxh3_64;

pub type Work = Box<dyn FnOnce() + Send>;

/// Where a daemon runs, as two short hashes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Location {
    /// Of the running kernel.
    pub boot: u16,
    /// Of the network namespace and the user. Daemons that share these find each other's socket.
    pub namespace: u16,
}

pub trait Runtime: Send + Sync {
    fn now(&self) -> Instant;
    /// How long a thread must block to wait for `span`. A simulation lets the time pass here.
    fn block_for(&self, span: Duration) -> Duration;
    fn spawn(&self, name: &str, work: Work) -> io::Result<()>;
    /// How long a worker thread stays without a job.
    fn linger(&self) -> Duration;
    /// The time since 1970, by the calendar.
    fn date(&self) -> Duration;
    /// In a simulation, this depends only on its seed and on `purpose`.
    fn random(&self, purpose: &str) -> u128;
    fn location(&self) -> Location;
}

/// The operating system's.
pub struct System;

impl Runtime for System {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn block_for(&self, span: Duration) -> Duration {
        span
    }

    fn spawn(&self, name: &str, work: Work) -> io::Result<()> {
        let builder = std::thread::Builder::new().name(name.to_owned());
        builder.spawn(work).map(drop)
    }

    fn linger(&self) -> Duration {
        Duration::from_secs(3)
    }

    fn date(&self) -> Duration {
        std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn random(&self, _: &str) -> u128 {
        uuid::Uuid::new_v4().as_u128()
    }

    fn location(&self) -> Location {
        let boot = std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let network = std::fs::metadata("/proc/self/ns/net").map_or(0, |it| it.ino());
        let user = rustix::process::geteuid().as_raw();
        Location {
            boot: xxh3_64(&boot) as u16,
            namespace: xxh3_64(&[&network.to_le_bytes()[..], &user.to_le_bytes()].concat()) as u16,
        }
    }
}

/// Starts a thread that the daemon cannot do without.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    let builder = std::thread::Builder::new().name(name.to_owned());
    builder.spawn(work).expect("the system can start a thread")
}
