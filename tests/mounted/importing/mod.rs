//! `regenfs import`.

mod in_place;
mod trees;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{lgetxattr, llistxattr};

/// Everything about each path that an import must keep, but for holes and access times.
type Description = BTreeMap<PathBuf, String>;

fn content_hash(path: &Path) -> std::io::Result<u64> {
    fs::read(path).map(|bytes| xxhash_rust::xxh3::xxh3_64(&bytes))
}

fn xattrs(path: &Path) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let (mut names, mut value) = ([0; 4096], [0; 4096]);
    let len = llistxattr(path, &mut names[..]).unwrap();
    let pair = |name: &[u8]| {
        let len = lgetxattr(path, name, &mut value[..]).unwrap();
        (name.to_vec(), value[..len].to_vec())
    };
    names[..len]
        .split(|&byte| byte == 0)
        .filter(|it| !it.is_empty())
        .map(pair)
        .collect()
}

/// It leaves out the disks of pools, and `lost+found`.
fn describe(top: &Path) -> Description {
    let (mut all, mut left) = (Description::new(), vec![top.to_owned()]);
    while let Some(dir) = left.pop() {
        for path in fs::read_dir(dir)
            .unwrap()
            .map(|entry| entry.unwrap().path())
        {
            let (name, it) = (
                path.file_name().unwrap().to_string_lossy(),
                path.symlink_metadata().unwrap(),
            );
            if name.starts_with("regenfs-") || name == "lost+found" {
                continue;
            }
            left.extend(it.is_dir().then(|| path.clone()));
            let own =
                (!it.is_dir()).then(|| (it.nlink(), it.size(), it.rdev(), path.read_link().ok()));
            let content = it.is_file().then(|| content_hash(&path).unwrap());
            let facts = (
                it.mode(),
                it.uid(),
                it.gid(),
                it.mtime(),
                it.mtime_nsec(),
                own,
                content,
                xattrs(&path),
            );
            all.insert(
                path.strip_prefix(top).unwrap().to_owned(),
                format!("{facts:?}"),
            );
        }
    }
    all
}
