//! `regenfs extract`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::{Outcome, say};
use crate::catalog::snapshots;
use crate::control::found::Found;
use crate::daemon::paths;
use crate::format::rows::ROOT;
use crate::fs::Fs;
use crate::ids::Dated;
use crate::{extract, text};

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 1 if anything could not be saved.\n\nExample:\n  regenfs extract --to /mnt/rescue /mnt/disk{1..6}"
)]
pub struct Args {
    /// A new or empty directory
    #[arg(long, value_name = "OUTDIR")]
    to: PathBuf,
    /// Copy the files of this snapshot, in place of the live ones
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// Whichever of the pool's directories are left
    #[arg(value_name = "DIR", required = true)]
    dirs: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<Outcome> {
    let (dirs, target) = (
        paths::resolve_all(&super::values::dirs(&args.dirs))?,
        paths::resolve(&args.to)?,
    );
    let name = text::path(&target);
    if let Some(dir) = dirs.iter().find(|dir| target.starts_with(dir)) {
        bail!(
            "{name} lies inside the disk {}; extract to somewhere else",
            text::path(dir)
        );
    } else if target.read_dir().is_ok_and(|mut entries| {
        entries.any(|entry| entry.is_ok_and(|entry| entry.file_name() != "lost+found"))
    }) {
        bail!("{name} is not empty; give a new or empty directory");
    }
    let found = Found::in_dirs(dirs)?;
    if found.daemon()?.is_some() {
        bail!(
            "the pool is mounted, and may change meanwhile; copy from the mount point, or unmount it first"
        );
    }
    let pool = found.salvage()?;
    pool.membership()
        .notices()
        .iter()
        .for_each(|note| eprintln!("warning: {note}"));
    let (present, roster) = (pool.disks().readable(), pool.roster());
    if (present & roster.voters()).len() < roster.read_quorum() {
        eprintln!(
            "warning: without {}, only some files are whole, and they may be older versions",
            roster.slots_not_in(present)
        );
    }
    let all = pool.read(snapshots::all);
    let names = text::list(
        all.iter()
            .flatten()
            .map(|(_, it)| text::name(&it.identity.name)),
    );
    let snapshot = match args.snapshot.as_ref().map(|it| it.as_bytes()) {
        Some(wanted) => Some(
            pool.read(|view| snapshots::find(view, wanted))?
                .with_context(|| {
                    format!(
                        "there is no snapshot '{}'; the pool has {}",
                        text::name(wanted),
                        if names.is_empty() { "none" } else { &names }
                    )
                })?,
        ),
        None => None,
    };
    std::fs::create_dir_all(&target).with_context(|| format!("cannot make {name}"))?;

    let mut problems = 0;
    let saved = extract::copy_tree(
        &*Fs::new(pool)?,
        Dated::number_in(ROOT, snapshot),
        &target,
        &mut |path, problem| {
            problems += 1;
            say!("{}: {problem}", text::name(path));
        },
    );
    let saved = saved.with_context(|| format!("cannot write to {name}"))?;
    say!(
        "Extracted {} ({}) to {name}.",
        text::count(saved.files, "file"),
        text::size(saved.bytes)
    );
    if snapshot.is_none() && !names.is_empty() {
        say!("Snapshots are left out; --snapshot takes one of: {names}");
    }
    if problems > 0 {
        say!(
            "{} listed above could not be saved in full.",
            text::count(problems, "path")
        );
    }
    Ok(Outcome::fine_if(problems == 0))
}
