//! Filling a pool with files that can be checked later.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use crate::support::{KIB, Pool, noise};

/// Numbered files of one length. Some may have been cut short.
pub struct Files {
    dir: PathBuf,
    file_len: usize,
    lengths: BTreeMap<u64, usize>,
    next: u64,
}

impl Files {
    pub fn new(pool: &Pool, file_len: usize) -> Files {
        Files {
            dir: pool.mountpoint.clone(),
            file_len,
            lengths: BTreeMap::new(),
            next: 0,
        }
    }

    fn path(&self, number: u64) -> PathBuf {
        self.dir.join(format!("file{number}"))
    }

    pub fn bytes(&self) -> u64 {
        self.lengths.values().sum::<usize>() as u64
    }

    /// Writes one more file, and remembers how much of it was accepted.
    pub fn write_one(&mut self) -> io::Result<()> {
        let number = self.next;
        self.next += 1;
        let mut file = File::create(self.path(number))?;
        let (data, accepted) = (
            noise(number, self.file_len),
            self.lengths.entry(number).or_default(),
        );
        while *accepted < data.len() {
            // As `cp` does. A write is accepted whole or not at all.
            *accepted += file.write(&data[*accepted..data.len().min(*accepted + 128 * KIB)])?;
        }
        Ok(())
    }

    pub fn write(&mut self, bytes: u64) {
        (0..bytes / self.file_len as u64).for_each(|_| self.write_one().unwrap());
    }

    /// Writes until `ENOSPC`. Returns the bytes that were accepted.
    pub fn fill_up(&mut self) -> u64 {
        let before = self.bytes();
        let error = std::iter::repeat_with(|| self.write_one()).find_map(Result::err);
        assert_eq!(error.unwrap().kind(), ErrorKind::StorageFull);
        self.bytes() - before
    }

    pub fn delete(&mut self, doomed: impl Fn(u64) -> bool) {
        let numbers: Vec<u64> = self.lengths.keys().copied().collect();
        for number in numbers.into_iter().filter(|&number| doomed(number)) {
            fs::remove_file(self.path(number)).unwrap();
            self.lengths.remove(&number);
        }
    }

    pub fn truncate(&mut self, number: u64, len: usize) {
        let file = File::options().write(true).open(self.path(number)).unwrap();
        file.set_len(len as u64).unwrap();
        self.lengths.insert(number, len);
    }

    #[track_caller]
    pub fn check(&self) {
        for (&number, &len) in &self.lengths {
            let found = fs::read(self.path(number)).unwrap();
            assert!(
                found == noise(number, self.file_len)[..len],
                "file{number} differs"
            );
        }
    }

    /// Checks the files without each run of `losses` neighbouring disks, of
    /// which every disk is in one.
    pub fn check_without(&self, pool: &mut Pool, losses: usize) {
        assert_eq!(pool.status()["tolerates"], losses);
        pool.unmount();
        let all = pool.disks.clone();
        for first in (0..all.len()).step_by(losses) {
            pool.disks = all.clone();
            pool.disks.rotate_left(first);
            pool.disks.drain(..losses);
            pool.mount_with("ro");
            self.check();
            pool.unmount();
        }
        pool.disks = all;
        pool.mount();
    }
}
