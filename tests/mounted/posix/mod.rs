//! What programs expect of a local filesystem.
//!
//! Each case is a function of a directory. It runs on a healthy and on a degraded
//! pool, and also on ext4, which shows that what it expects is what ext4 does.

/// Makes tests of cases. Those `as root` act as other users or use a privilege.
macro_rules! like_ext4 {
    (as root: $($case:ident),* $(,)?) => {
        like_ext4!(@each #[ignore = "needs root"], "allow_other", $($case),*);
    };
    (@each #[$when:meta], $options:literal, $($case:ident),*) => {$(
        mod $case {
            #[test]
            #[$when]
            fn on_a_pool() {
                crate::posix::on_a_pool($options, super::$case);
            }

            #[test]
            #[ignore = "needs root"]
            fn on_ext4() {
                let scratch = crate::support::Scratch::new();
                let dir = scratch.loop_disk("ext4", 64).join("empty");
                std::fs::create_dir(&dir).unwrap();
                super::$case(&dir);
            }
        }
    )*};
    ($($case:ident),* $(,)?) => {
        like_ext4!(@each #[cfg(test)], "", $($case),*);
    };
}

mod attributes;
mod content;
mod flags;
mod handles;
mod holes;
mod limits;
mod load;
mod locks;
mod names;
mod permissions;
mod sqlite;
pub mod system;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use self::system::{data_ranges, read_at, xattrs};
use crate::support::Pool;

/// The kernel answers much from its caches, so what a case leaves must also be
/// the same after a remount without a data disk.
fn on_a_pool(options: &str, case: fn(&Path)) {
    let mut pool = Pool::new(6, "");
    if !options.is_empty() {
        pool.unmount();
        pool.mount_with(options);
    }
    for (disk, state) in ["healthy", "degraded"].into_iter().enumerate() {
        let dir = pool.path(state);
        fs::create_dir(&dir).unwrap();
        case(&dir);
        assert_eq!(pool.status()["state"], state);
        let before = describe(&dir);
        pool.unmount();
        pool.pull(disk);
        pool.mount_with(options);
        assert_eq!(describe(&dir), before);
    }
}

/// A mounted pool that lacks the data disk which every stripe fills first.
fn degraded_pool() -> Pool {
    let mut pool = Pool::new(6, "");
    pool.unmount();
    pool.pull(0);
    pool.mount();
    pool
}

/// All that can be seen of a tree.
fn describe(path: &Path) -> BTreeMap<PathBuf, String> {
    let stat = path.symlink_metadata().unwrap();
    let mut tree = BTreeMap::new();
    let mut content = xxhash_rust::xxh3::Xxh3::new();
    if stat.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            tree.extend(describe(&entry.unwrap().path()));
        }
    } else if stat.is_file() {
        let file = fs::File::open(path).unwrap();
        for range in data_ranges(&file) {
            content.update(&range.start.to_le_bytes());
            content.update(&read_at(
                &file,
                range.start,
                (range.end - range.start) as usize,
            ));
        }
    }
    let description = format!(
        "{:?}",
        (
            (
                stat.ino(),
                stat.mode(),
                stat.nlink(),
                stat.uid(),
                stat.gid()
            ),
            (stat.rdev(), stat.len(), content.digest()),
            (stat.accessed(), stat.modified(), stat.created()),
            (stat.ctime(), stat.ctime_nsec()),
            (path.read_link().ok(), xattrs(path)),
        )
    );
    tree.insert(path.to_owned(), description);
    tree
}
