//! Directories as users name them, and the ways in which they must not overlap.

use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::disk::{Drive, LocalDir};
use crate::pool::Options;
use crate::text;

/// A path that takes longer to resolve is on a hung disk, and is used as typed.
const RESOLVE_LIMIT: Duration = Duration::from_secs(2);

/// The absolute path, with symbolic links followed as far as it exists.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path)
        .with_context(|| format!("cannot resolve '{}'", text::path(path)))?;
    let mut resolved = PathBuf::new();
    for component in absolute.components() {
        if component == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    Ok(resolved)
}

/// Runs `look` on all paths at once. Those on a hung disk yield `None`.
pub fn in_time<T: Send + 'static>(paths: &[PathBuf], look: fn(&Path) -> T) -> Vec<Option<T>> {
    let start = |path: &PathBuf| {
        let (path, (sender, receiver)) = (path.clone(), mpsc::channel());
        crate::spawn("resolve", move || drop(sender.send(look(&path))));
        receiver
    };
    let answers: Vec<_> = paths.iter().map(start).collect();
    let limit = Instant::now() + RESOLVE_LIMIT;
    let left = || limit.saturating_duration_since(Instant::now());
    let answers = answers
        .iter()
        .map(|answer| answer.recv_timeout(left()).ok());
    answers.collect()
}

/// Resolves the directories of a pool, of which some may be absent or hung.
pub fn resolve_all(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let finish =
        |(path, answer): (_, Option<_>)| answer.unwrap_or_else(|| Ok(std::path::absolute(path)?));
    paths
        .iter()
        .zip(in_time(paths, resolve))
        .map(finish)
        .collect()
}

/// Resolves a directory that must exist.
pub fn existing(path: &Path) -> Result<PathBuf> {
    let name = text::path(path);
    match path.metadata() {
        Ok(found) if found.is_dir() => resolve(path),
        Ok(_) => bail!("{name} is not a directory; give the directory where the disk is mounted"),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            bail!("{name} does not exist; make it, or mount the disk there")
        }
        Err(error) => bail!("cannot use {name}: {error}"),
    }
}

/// Refuses two different directories of which one lies in the other.
pub fn check_apart(one: &Path, other: &Path) -> Result<()> {
    for (inner, outer) in [(one, other), (other, one)] {
        if inner != outer && inner.starts_with(outer) {
            bail!(
                "{} lies inside {}; each disk needs a directory of its own",
                text::path(inner),
                text::path(outer)
            );
        }
    }
    Ok(())
}

/// Refuses directories for a new pool that are given twice, under any name, or nested.
pub fn check_distinct(dirs: &[PathBuf]) -> Result<()> {
    let identity = |dir: &Path| dir.metadata().map(|found| (found.dev(), found.ino()));
    for (position, dir) in dirs.iter().enumerate() {
        for earlier in &dirs[..position] {
            if identity(dir)? == identity(earlier)? {
                bail!("{} is given twice; name each disk once", text::path(dir));
            }
            check_apart(dir, earlier)?;
        }
    }
    Ok(())
}

/// Refuses a mount point that would hide a disk, or lie in one.
pub fn check_mountpoint(mountpoint: &Path, dir: &Path) -> Result<()> {
    let (mount, disk) = (text::path(mountpoint), text::path(dir));
    if mountpoint.starts_with(dir) {
        bail!("the mount point {mount} lies inside the disk {disk}; choose one outside the disks");
    } else if dir.starts_with(mountpoint) {
        bail!(
            "the disk {disk} lies inside the mount point {mount}; choose directories that are apart"
        );
    }
    Ok(())
}

pub fn drive(dir: PathBuf) -> Arc<Drive> {
    Drive::new(Arc::new(LocalDir::new(dir)), Options::default().scheduling)
}
