//! What tests and benchmarks need on a real machine: scratch disks, pools on them, and programs.
//!
//! The `.bash` files beside it do the same for scripts.

mod command;
pub mod faulty;
mod loop_device;
mod pool;
mod scratch;

use std::time::{Duration, Instant};

pub use command::{Ran, on_a_terminal, program, regenfs, run};
pub use loop_device::{LoopDevice, RawDevice};
pub use pool::Pool;
pub use scratch::Scratch;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Bytes that depend only on `seed`.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Waits for a condition. The limit only keeps a failure from hanging.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(
            began.elapsed() < Duration::from_secs(120),
            "never happened: {what}"
        );
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Lines that compress about as well as source code does. Each has the word `confidential`.
pub fn prose(seed: u64, len: usize) -> Vec<u8> {
    let (mut rng, mut text) = (fastrand::Rng::with_seed(seed), Vec::new());
    while text.len() < len {
        let (a, b) = (rng.u32(..), rng.u8(..));
        text.extend(
            format!("    let confidential_{b} = ledger.entry({a:#x}).or_default();\n").bytes(),
        );
    }
    text.truncate(len);
    text
}
