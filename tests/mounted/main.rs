//! Tests of the `regenfs` program on real mounts. They need FUSE.
//!
//! Tests that need root as well are marked `#[ignore = "needs root"]`. As root,
//! `cargo test -- --include-ignored` runs them too.

mod ageing;
mod basics;
mod capacity;
mod compression;
mod disks;
mod encryption;
mod fast;
mod frozen;
mod groups;
mod guards;
mod healing;
mod help;
mod importing;
mod lifecycle;
mod linux;
mod memory;
mod monitoring;
mod posix;
mod power_cuts;
mod refusals;
mod remote;
mod settings;
mod snapshots;
#[allow(dead_code)] // Some of it is for the benchmarks.
#[path = "../support/mod.rs"]
mod support;
mod upkeep;
mod whole;
