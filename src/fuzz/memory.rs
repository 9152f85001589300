//! A disk in memory that never fails.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;

use parking_lot::Mutex;

use crate::buf::PAGE;
use crate::disk::{DiskIo, Space};

const SIZE: u64 = 64 << 20;

/// By name. A directory is `None`.
pub type Files = BTreeMap<String, Option<Vec<u8>>>;

pub struct Memory(pub Mutex<Files>);

impl Memory {
    /// Changes every file whose name in the pool's subdirectory starts with `prefix`.
    pub fn rewrite(&self, prefix: &str, mut change: impl FnMut(&mut Vec<u8>)) {
        for (name, file) in self.0.lock().iter_mut() {
            if name
                .split_once('/')
                .is_some_and(|(_, name)| name.starts_with(prefix))
            {
                file.iter_mut().for_each(&mut change);
            }
        }
    }

    /// The file, made if need be, and at least `len` bytes long.
    fn grown(&self, name: &str, len: u64, change: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        if len > SIZE {
            return Err(ErrorKind::StorageFull.into());
        }
        let mut files = self.0.lock();
        let file = files
            .entry(name.to_owned())
            .or_default()
            .get_or_insert_default();
        file.resize(file.len().max(len as usize), 0);
        change(file);
        Ok(())
    }
}

impl DiskIo for Memory {
    fn path(&self) -> &Path {
        Path::new("/memory")
    }

    fn space(&self) -> io::Result<Space> {
        Ok(Space {
            total_bytes: SIZE,
            free_bytes: SIZE,
            free_inodes: u64::MAX,
            ..Space::default()
        })
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let child = |name: &String| {
            Some(name.rsplit_once('/').unwrap_or(("", name)))
                .filter(|(parent, _)| *parent == dir)
                .map(|(_, name)| name.to_owned())
        };
        Ok(self.0.lock().keys().filter_map(child).collect())
    }

    fn make_dir(&self, dir: &str) -> io::Result<()> {
        self.0.lock().insert(dir.to_owned(), None);
        Ok(())
    }

    fn remove_dir(&self, dir: &str) -> io::Result<()> {
        self.remove(dir)
    }

    fn sync_dir(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn size(&self, file: &str) -> io::Result<u64> {
        Ok(self
            .0
            .lock()
            .get(file)
            .ok_or(ErrorKind::NotFound)?
            .as_ref()
            .map_or(0, |bytes| bytes.len() as u64))
    }

    fn read(&self, file: &str, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        let files = self.0.lock();
        let bytes = files
            .get(file)
            .and_then(Option::as_ref)
            .ok_or(ErrorKind::NotFound)?;
        io::Read::read(&mut bytes.get(offset as usize..).unwrap_or_default(), buf)
    }

    fn peek(&self, file: &str) -> io::Result<Vec<u8>> {
        let mut page = vec![0; PAGE];
        self.read(file, 0, &mut page).map(|_| page)
    }

    fn write(&self, file: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let bytes = parts.concat();
        self.grown(file, offset + bytes.len() as u64, |file| {
            file[offset as usize..][..bytes.len()].copy_from_slice(&bytes)
        })
    }

    fn allocate(&self, file: &str, len: u64) -> io::Result<bool> {
        self.grown(file, len, |file| file.truncate(len as usize))?;
        Ok(true)
    }

    fn sync(&self, file: &str) -> io::Result<()> {
        self.size(file).map(drop)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = self.0.lock();
        let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        Ok(self
            .0
            .lock()
            .remove(file)
            .map(drop)
            .ok_or(ErrorKind::NotFound)?)
    }

    fn release(&self, _: bool) {}
}
