//! regenfs beside btrfs raid6, GlusterFS and mergerfs, and beside itself under stress.
//!
//! `cargo bench --bench peers [-- PART...]`, as root. Contenders take turns, caches are cold,
//! and each figure is a median. It prints Markdown tables, and draws `docs/performance.svg`.

mod chart;
mod contest;
mod cpu;
mod figures;
mod machine;
mod stress;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/support/mod.rs"]
mod support;
mod systems;
mod workloads;

use std::process::Command;

use anyhow::{Result, bail, ensure};

use figures::Ratio;

type Part = fn() -> Result<Vec<Ratio>>;

const PARTS: [(&str, Part); 8] = [
    ("peers", contest::run),
    ("cpu", cpu::run),
    ("degraded", stress::degraded),
    ("throttled", stress::throttled),
    ("rebuild", stress::rebuild),
    ("transfer", stress::transfer),
    ("streams", stress::streams),
    ("scale", stress::scale),
];

fn main() -> Result<()> {
    let wanted: Vec<String> = std::env::args()
        .skip(1)
        .filter(|arg| arg != "--bench")
        .collect();
    if let Some(unknown) = wanted
        .iter()
        .find(|name| PARTS.iter().all(|(part, _)| part != name))
    {
        bail!(
            "no part is called {unknown}; there are {}",
            PARTS.map(|(name, _)| name).join(", ")
        );
    }
    ensure!(
        rustix::process::geteuid().is_root(),
        "the benchmark needs root, for loop devices and to drop caches"
    );
    if std::process::id() != 1 {
        // In namespaces of its own, nothing outlives the benchmark and only loopback exists.
        let mut unshare = Command::new("unshare");
        unshare
            .args(["--mount", "--net", "--pid", "--kill-child", "--mount-proc"])
            .arg(std::env::current_exe()?)
            .args(&wanted);
        let scratch = tempfile::Builder::new()
            .prefix("regenfs-bench-")
            .tempdir()?;
        let status = unshare.env("TMPDIR", scratch.path()).status()?;
        ensure!(status.success(), "the benchmark ended with {status}");
        return Ok(());
    }

    let mut ratios = Vec::new();
    for (name, part) in PARTS
        .into_iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|other| other == name))
    {
        eprintln!("running {name}");
        ratios.extend(part()?);
    }
    figures::print_ratios(&ratios);
    if wanted.is_empty() {
        std::fs::write(
            concat!(env!("CARGO_MANIFEST_DIR"), "/docs/performance.svg"),
            chart::draw(&ratios),
        )?;
    }
    Ok(())
}
