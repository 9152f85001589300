//! A seeded, replayable fault simulator, and the model that judges it.
//!
//! The real pool, filesystem and jobs run in one thread on simulated disks. A
//! [`schedule::Schedule`] lists what programs, the operator and the hardware do.
//! `docs/faults.md` has the fault model, and how to replay a seed.

mod admin;
mod arranging;
mod bench;
mod chance;
mod clock;
mod compressing;
mod crowding;
mod deadlines;
mod encrypting;
mod fast;
mod healing;
mod impostors;
mod layouts;
mod migration;
mod mirror;
mod mishaps;
mod model;
mod observe;
mod ops;
mod races;
mod run;
mod scale;
mod schedule;
mod search;
mod snapshots;
mod streaming;
mod tests;
mod threads;

/// What the oracle objects to, if anything.
type Verdict<T = ()> = Result<T, String>;

/// Fails the verdict with a formatted message unless a condition holds.
macro_rules! require {
    ($holds:expr, $($message:tt)*) => {
        if !$holds {
            return Err(format!($($message)*));
        }
    };
}
use require;

use crate::error::Result;

/// Turns an error that must not happen into a verdict.
fn must<T>(what: &str, result: crate::error::Result<T>) -> Verdict<T> {
    result.map_err(|error| format!("{what} failed: {error}"))
}
