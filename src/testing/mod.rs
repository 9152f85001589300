//! What the simulator, the fuzzer and unit tests run a pool on: disks in memory, and a clock of its own.

// The fuzzer needs no faults.
#![cfg_attr(not(test), allow(dead_code, unused_imports))]

mod instance;
mod machine;
mod simulated;
mod volume;

pub use instance::{Instance, SharedMachine, create_pool, create_pool_with};
pub use machine::{Doom, Fault, Machine, SyncOf, bay_at};
pub use simulated::Simulated;
pub use volume::Volume;
