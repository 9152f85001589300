//! Directories as users name them, and the ways in which they must not overlap.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::fs::{AtFlags, StatxAttributes, StatxFlags};

use crate::{runtime, text};

/// A path that takes longer to resolve is on a hung disk, and is used as typed.
const RESOLVE_LIMIT: Duration = Duration::from_secs(2);
/// As many symbolic links as Linux follows in one path.
const LINKS_MAX: u32 = 40;

/// The absolute path, with symbolic links followed, even to what does not exist yet.
///
/// It only reads links. The `realpath` of some C libraries also asks for attributes,
/// which would wait for a mount whose daemon is not serving.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path)
        .with_context(|| format!("cannot resolve '{}'", text::path(path)))?;
    let mut resolved = PathBuf::new();
    follow(&mut resolved, &absolute, &mut 0);
    Ok(resolved)
}

fn follow(resolved: &mut PathBuf, path: &Path, links: &mut u32) {
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => _ = resolved.pop(),
            name => {
                resolved.push(name);
                if *links < LINKS_MAX
                    && let Ok(target) = resolved.read_link()
                {
                    *links += 1;
                    resolved.pop();
                    follow(resolved, &target, links);
                }
            }
        }
    }
}

/// Runs `look` on all paths at once. Those on a hung disk yield `None`.
pub fn in_time<T: Send + 'static>(paths: &[PathBuf], look: fn(&Path) -> T) -> Vec<Option<T>> {
    within(RESOLVE_LIMIT, paths, look)
}

/// The same with another `limit`.
pub fn within<T: Send + 'static>(
    limit: Duration,
    paths: &[PathBuf],
    look: fn(&Path) -> T,
) -> Vec<Option<T>> {
    let start = |path: &PathBuf| {
        let (path, (sender, receiver)) = (path.clone(), mpsc::channel());
        runtime::spawn("resolve", move || drop(sender.send(look(&path))));
        receiver
    };
    let answers: Vec<_> = paths.iter().map(start).collect();
    let limit = Instant::now() + limit;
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

pub fn identity(dir: &Path) -> std::io::Result<(u64, u64)> {
    dir.metadata().map(|found| (found.dev(), found.ino()))
}

/// Whether something is mounted there. It asks nothing of that.
pub fn is_mount_point(dir: impl std::os::fd::AsFd, name: &Path) -> bool {
    let flags = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT | AtFlags::SYMLINK_NOFOLLOW;
    let found = rustix::fs::statx(dir, name, flags, StatxFlags::empty());
    found.is_ok_and(|it| {
        it.stx_attributes
            .intersects(StatxAttributes::MOUNT_ROOT | StatxAttributes::AUTOMOUNT)
    })
}

/// Refuses directories for a new pool that are given twice, under any name, or nested.
pub fn check_distinct(dirs: &[PathBuf]) -> Result<()> {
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

/// Refuses a mount point that holds a disk under another name. A mount on one name
/// of a directory also appears on those that a shared bind mount gives it.
pub fn check_not_hidden(mountpoint: &Path, dirs: &[PathBuf]) -> Result<()> {
    let parents = |dir: &Path| Vec::from_iter(dir.ancestors().skip(1).flat_map(identity));
    let covered = identity(mountpoint)?;
    for (dir, parents) in dirs.iter().zip(in_time(dirs, parents)) {
        if parents.is_some_and(|parents| parents.contains(&covered)) {
            bail!(
                "the disk {} lies inside the mount point {}, under another name; choose directories that are apart",
                text::path(dir),
                text::path(mountpoint)
            );
        }
    }
    Ok(())
}

/// The device of the file behind a loop device, or behind a partition of one.
fn beneath(device: u64) -> Option<u64> {
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let read = |up| {
        std::fs::read(format!(
            "/sys/dev/block/{major}:{minor}/{up}loop/backing_file"
        ))
    };
    let file = read("").or_else(|_| read("../")).ok()?;
    let file = Path::new(OsStr::from_bytes(file.strip_suffix(b"\n")?));
    Some(file.metadata().ok()?.dev())
}

/// Refuses a new disk whose bytes would end up in the pool that is mounted as `device`.
pub fn check_not_stored_on(device: u64, dir: &Path) -> Result<()> {
    let top = dir.metadata().ok().map(|found| found.dev());
    let layers = std::iter::successors(top, |&device| beneath(device));
    if layers.take(8).any(|layer| layer == device) {
        bail!(
            "{} lies inside the pool itself; give a directory on a disk of its own",
            text::path(dir)
        );
    }
    Ok(())
}
