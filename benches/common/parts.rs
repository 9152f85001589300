//! Running the parts of a benchmark that the command line names.

use std::process::Command;

use anyhow::{Result, bail, ensure};

use super::figures::{self, Ratio};

pub type Part = (&'static str, fn() -> Result<Vec<Ratio>>);

/// Runs the named parts, or else all, and then gives their ratios to `after_all`.
///
/// It does so in namespaces of its own, where nothing outlives it and only loopback exists.
pub fn run(parts: &[Part], after_all: impl FnOnce(&[Ratio]) -> Result<()>) -> Result<()> {
    let wanted = Vec::from_iter(std::env::args().skip(1).filter(|arg| arg != "--bench"));
    let names = Vec::from_iter(parts.iter().map(|(name, _)| *name));
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        bail!(
            "no part is called {unknown}; there are {}",
            names.join(", ")
        );
    }
    ensure!(
        rustix::process::geteuid().is_root(),
        "the benchmark needs root, for loop devices and to drop caches"
    );
    if std::process::id() != 1 {
        let scratch = tempfile::Builder::new()
            .prefix("regenfs-bench-")
            .tempdir()?;
        let status = Command::new("unshare")
            .args(["--mount", "--net", "--pid", "--kill-child", "--mount-proc"])
            .arg(std::env::current_exe()?)
            .args(&wanted)
            .env("TMPDIR", scratch.path())
            .status()?;
        ensure!(status.success(), "the benchmark ended with {status}");
        return Ok(());
    }

    let mut ratios = Vec::new();
    for (name, part) in parts {
        if wanted.is_empty() || wanted.iter().any(|other| other == name) {
            eprintln!("running {name}");
            ratios.extend(part()?);
        }
    }
    figures::print_ratios(&ratios);
    if wanted.is_empty() {
        after_all(&ratios)?;
    }
    Ok(())
}
