//! What stays in the sources, as far as it shows beforehand and as it is afterwards.

use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{self as sys, AtFlags};

use super::outcome::{Hindrance, Progress};
use super::tree::{Entry, LOST_AND_FOUND, Tree, kind};

/// Tells what an import would leave, without reading any file.
pub fn foresee(
    sources: &[Tree],
    target: &Tree,
    pool: u64,
    progress: &dyn Progress,
) -> io::Result<()> {
    for (number, source) in sources.iter().enumerate() {
        let clash = |Entry { path, stat }: Entry| {
            let mut rivals = [target].into_iter().chain(&sources[..number]);
            let first = rivals.find_map(|it| it.stat(&path).ok()?)?;
            let why = match () {
                () if kind(&first) != kind(&stat) => Hindrance::Clash,
                () if kind(&stat) == libc::S_IFDIR => return None,
                () if first.st_size != stat.st_size => Hindrance::Differs("size"),
                () if (first.st_mtime, first.st_mtime_nsec)
                    != (stat.st_mtime, stat.st_mtime_nsec) =>
                {
                    Hindrance::Differs("modification time")
                }
                () => return None,
            };
            Some((path, why))
        };
        for (path, why) in source
            .walk(pool)?
            .filter_map(|it| it.map_or_else(Some, clash))
        {
            progress.hindered(&source.path().join(path), why);
        }
    }
    Ok(())
}

/// Deletes the emptied directories of the sources, and names the files that are still there.
pub fn tidy(sources: &[Tree], target: &Tree, pool: u64, progress: &dyn Progress) -> io::Result<()> {
    let mut emptied: Vec<(&Tree, PathBuf)> = Vec::new();
    for source in sources {
        for Entry { path, stat } in source.walk(pool)?.flatten() {
            let tell = |why| progress.hindered(&source.path().join(&path), why);
            if kind(&stat) != libc::S_IFDIR {
                tell(if stat.st_nlink > 1 {
                    Hindrance::LinkedToOneLeft
                } else {
                    Hindrance::Changed
                });
            } else if let Ok(made) = target.attributes(&path) {
                // It takes after one of the sources that have it.
                let is_model = |it: &Tree| it.attributes(&path).is_ok_and(|it| it.is_like(&made));
                if !sources.iter().any(is_model) {
                    tell(Hindrance::UnlikeDirectory);
                } else if path != Path::new(LOST_AND_FOUND) {
                    emptied.push((source, path));
                }
            }
        }
    }
    for (source, path) in emptied.iter().rev() {
        // One that is not empty stays.
        let _ = (source.place(path))
            .and_then(|(dir, name)| sys::unlinkat(dir, name, AtFlags::REMOVEDIR));
    }
    Ok(())
}
