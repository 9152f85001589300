//! `regenfs extract`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::Serialize;

use super::{Outcome, say};
use crate::catalog::snapshots;
use crate::control::found::Found;
use crate::control::keyring::{Asking, Keyring};
use crate::control::search;
use crate::daemon::paths;
use crate::extract::{self, Choice};
use crate::format::rows::ROOT;
use crate::fs::Fs;
use crate::ids::Dated;
use crate::pool::Pool;
use crate::text;

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("action").required(true).args(["to", "list"]),
    after_help = "Exits with 1 if anything could not be saved, or is not whole.\n\nExample:\n  regenfs extract --to /mnt/rescue /mnt/disk{1..6}\n  regenfs extract --list /mnt/disk2\n  regenfs extract --only photos/2024 --to /mnt/rescue /mnt/disk2"
)]
pub struct Args {
    /// A new or empty directory
    #[arg(long, value_name = "OUTDIR")]
    to: Option<PathBuf>,
    /// Copy nothing, and list which files these disks have whole; it reads no file's bytes
    #[arg(long)]
    list: bool,
    /// Print the list as JSON
    #[arg(long, conflicts_with = "to")]
    json: bool,
    /// Take only this file or directory, named from the pool's top; may be repeated
    #[arg(long, value_name = "PATH")]
    only: Vec<PathBuf>,
    /// Take the files of this snapshot, in place of the live ones
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// The passphrase of an encrypted pool [default: ask]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Whichever of the pool's directories are left, or copies of them; or its name
    #[arg(value_name = "DIR", required = true)]
    dirs: Vec<PathBuf>,
}

/// The field names are those of `extract --list --json`, and so are fixed.
#[derive(Serialize)]
struct Listed {
    path: String,
    state: &'static str,
    size: u64,
    lost_bytes: Option<u64>,
    error: Option<String>,
}

fn check_target(to: &Path, dirs: &[PathBuf]) -> Result<PathBuf> {
    let target = paths::resolve(to)?;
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
    Ok(target)
}

fn open(dirs: Vec<PathBuf>, keyring: &Keyring) -> Result<Arc<Pool>> {
    let found = Found::in_dirs(dirs)?;
    if found.writer_here()?.is_some() {
        bail!(
            "the pool is mounted, and may change meanwhile; copy from the mount point, or unmount it first"
        );
    }
    let key = keyring.unlock(&found)?;
    let pool = found.salvage(key)?;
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
    Ok(pool)
}

/// Prints as it goes, since there may be millions of files.
fn list(fs: &Fs, choice: Choice, json: bool) -> Result<Outcome> {
    let (mut whole, mut whole_bytes, mut others) = (0, 0u64, 0);
    // The comma after a row is known only with the next.
    let mut held: Option<String> = None;
    json.then(|| say!("["));
    extract::list_tree(fs, choice, &mut |path, size, lost| {
        let row = Listed {
            path: text::name(path),
            state: match lost {
                Ok(0) => "whole",
                Ok(lost) if lost < size => "partial",
                Ok(_) => "lost",
                Err(_) => "unknown",
            },
            size,
            lost_bytes: lost.clone().ok(),
            error: lost.err(),
        };
        match row.lost_bytes {
            Some(0) => (whole, whole_bytes) = (whole + 1, whole_bytes.saturating_add(size)),
            _ => others += 1,
        }
        if !json {
            let why = row.error.map_or(String::new(), |it| format!(": {it}"));
            say!(
                "{:<7}  {:>10}  {}{why}",
                row.state,
                text::size(size),
                row.path
            );
        } else if let Some(last) = held.replace(serde_json::json!(row).to_string()) {
            say!("  {last},");
        }
    })?;
    match json {
        true => say!("{}]", held.map_or(String::new(), |it| format!("  {it}\n"))),
        false => say!(
            "Whole on these disks: {} ({}). Not whole: {others}.",
            text::count(whole, "file"),
            text::size(whole_bytes)
        ),
    }
    Ok(Outcome::fine_if(others == 0))
}

pub fn run(args: Args) -> Result<Outcome> {
    let keyring = Keyring::new(args.key_file, Asking::Terminal);
    let name = search::as_name(args.dirs[0].as_os_str())
        .filter(|_| args.dirs.len() == 1 && !args.dirs[0].exists());
    let dirs = match name {
        Some(name) => search::named(name, Duration::ZERO, &keyring)?.dirs,
        None => paths::resolve_all(&super::values::dirs(&args.dirs))?,
    };
    let target = args.to.map(|to| check_target(&to, &dirs)).transpose()?;
    let pool = open(dirs, &keyring)?;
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
    let fs = Fs::new(pool)?;
    let choice = Choice::new(&fs, Dated::number_in(ROOT, snapshot), &args.only)?;
    let Some(target) = target else {
        return list(&fs, choice, args.json);
    };
    let name = text::path(&target);
    std::fs::create_dir_all(&target).with_context(|| format!("cannot make {name}"))?;

    let mut problems = 0;
    let saved = extract::copy_tree(&fs, choice, &target, &mut |path, problem| {
        problems += 1;
        say!("{}: {problem}", text::name(path));
    });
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
