//! regenfs, btrfs raid6 and mergerfs on model hard disks, where a seek costs what it does on real ones.
//!
//! `cargo bench --bench hard_disks [-- PART...]`, as root. It prints Markdown tables: rates in the
//! model's time, and each drive's busy time and seeks, which the host's noise does not move.

#[allow(dead_code)]
#[path = "../common/mod.rs"]
mod common;
mod drive;
mod everyday;
mod images;
mod platter;
mod rack;
mod repair;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/support/mod.rs"]
mod support;

use common::parts::{self, Part};

const PARTS: [Part; 15] = [
    ("drive", everyday::bare_drive),
    ("pool", everyday::pool),
    ("peers", everyday::peers),
    ("long", everyday::long),
    ("stat", everyday::stat),
    ("pieces", everyday::pieces),
    ("replace-4+2", repair::replace::<4, 2>),
    ("replace-8+2", repair::replace::<8, 2>),
    ("replace-3+3", repair::replace::<3, 3>),
    ("replace-6+6", repair::replace::<6, 6>),
    ("helpers-4+2", repair::helpers::<4, 2>),
    ("helpers-6+6", repair::helpers::<6, 6>),
    ("film", repair::film),
    ("replace-btrfs", repair::btrfs),
    ("remove", repair::remove),
];

fn main() -> anyhow::Result<()> {
    match &Vec::from_iter(std::env::args_os().skip(1))[..] {
        [first, mountpoint, count] if first == rack::SERVE => {
            images::serve(mountpoint.as_ref(), count.to_string_lossy().parse()?)
        }
        _ => parts::run(&PARTS, |_| Ok(())),
    }
}
