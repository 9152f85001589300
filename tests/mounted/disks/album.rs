//! The files that a pool should hold.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use super::walk;
use crate::support::{KIB, MIB, Pool, noise};

#[derive(Clone, Default)]
pub struct Album {
    pub files: BTreeMap<PathBuf, Vec<u8>>,
    taken: u64,
}

impl Album {
    /// Writes and syncs a file, with bytes that no other has.
    pub fn put(&mut self, pool: &Pool, name: &str, len: usize) {
        self.taken += 1;
        let (path, bytes) = (pool.path(name), noise(self.taken, len));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut file = fs::File::create(path).unwrap();
        file.write_all(&bytes).unwrap();
        file.sync_all().unwrap();
        self.files.insert(name.into(), bytes);
    }

    /// Adds a directory of files, from empty to several stripes long.
    pub fn shoot(&mut self, pool: &Pool, dir: &str) {
        for len in [0, 1, 5000, 300 * KIB, 2 * MIB + 1] {
            self.put(pool, &format!("{dir}/{len}"), len);
        }
    }

    pub fn remove(&mut self, pool: &Pool, name: &str) {
        fs::remove_file(pool.path(name)).unwrap();
        self.files.remove(Path::new(name)).unwrap();
    }

    pub fn rename(&mut self, pool: &Pool, from: &str, to: &str) {
        fs::rename(pool.path(from), pool.path(to)).unwrap();
        let bytes = self.files.remove(Path::new(from)).unwrap();
        self.files.insert(to.into(), bytes);
    }

    /// Asserts that `root` holds these files and no others.
    #[track_caller]
    pub fn check(&self, root: &Path) {
        let mut found = walk(root);
        found.retain(|path| !path.is_dir());
        let expected: Vec<_> = self.files.keys().map(|name| root.join(name)).collect();
        assert_eq!(found, expected);
        for (path, bytes) in expected.iter().zip(self.files.values()) {
            // Otherwise the kernel would answer from what was written.
            let file = fs::File::open(path).unwrap();
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            let read = fs::read(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
            assert!(read == *bytes, "{path:?} has the wrong bytes");
        }
    }
}
