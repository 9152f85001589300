//! regenfs beside btrfs raid6, GlusterFS and mergerfs, and beside itself under stress.
//!
//! `cargo bench --bench peers [-- PART...]`, as root. Contenders take turns, caches are cold,
//! and each figure is a median. It prints Markdown tables, and draws `docs/performance.svg`.

mod chart;
mod coding;
#[allow(dead_code)]
#[path = "../common/mod.rs"]
mod common;
mod contest;
mod cpu;
mod effort;
mod limit;
mod stress;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/support/mod.rs"]
mod support;

use common::parts::{self, Part};

const PARTS: [Part; 10] = [
    ("peers", contest::run),
    ("cpu", cpu::run),
    ("snapshots", cpu::with_snapshots),
    ("coding", coding::run),
    ("degraded", stress::degraded),
    ("throttled", stress::throttled),
    ("rebuild", stress::rebuild),
    ("transfer", stress::transfer),
    ("streams", stress::streams),
    ("scale", stress::scale),
];

fn main() -> anyhow::Result<()> {
    let picture = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/performance.svg");
    parts::run(&PARTS, |ratios| {
        Ok(std::fs::write(picture, chart::draw(ratios))?)
    })
}
