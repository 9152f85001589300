//! What every file should hold.
//!
//! A sector's bytes follow from its file, its place and the number of the write that last covered
//! it. So the model keeps four bytes a sector, and stale or misplaced bytes never pass for right.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

pub const SECTOR: usize = 512;

/// The number of a write to a file.
type Version = u32;
const HOLE: Version = 0;
const STREAMED: Version = 1;

pub struct Model {
    dir: PathBuf,
    files: BTreeMap<u64, Expected>,
    next_id: u64,
}

impl Model {
    pub fn new(dir: &Path) -> Model {
        Model {
            dir: dir.to_owned(),
            files: BTreeMap::new(),
            next_id: 0,
        }
    }

    /// Makes an empty file, in the pool and here. Its long name makes metadata grow sooner.
    pub fn create(&mut self) -> io::Result<(u64, File)> {
        self.next_id += 1;
        let id = self.next_id;
        let path = self.dir.join(format!("{id:_<200}"));
        let file = File::create_new(&path)?;
        self.files.insert(id, Expected::new(id, path));
        Ok((id, file))
    }

    pub fn file(&mut self, id: u64) -> &mut Expected {
        self.files.get_mut(&id).unwrap()
    }

    pub fn forget(&mut self, id: u64) -> Expected {
        self.files.remove(&id).unwrap()
    }

    pub fn files(&self) -> impl Iterator<Item = &Expected> {
        self.files.values()
    }

    pub fn files_mut(&mut self) -> impl Iterator<Item = (u64, &mut Expected)> {
        self.files.iter_mut().map(|(&id, file)| (id, file))
    }

    pub fn ids(&self) -> Vec<u64> {
        self.files.keys().copied().collect()
    }

    pub fn bytes(&self) -> usize {
        self.files().map(Expected::len).sum()
    }
}

pub struct Expected {
    pub path: PathBuf,
    /// Whether it has been compared with the pool since it last changed.
    pub checked: bool,
    id: u64,
    len: usize,
    sectors: Vec<Version>,
    latest: Version,
    /// What sectors have held since the last `fsync`, which a crash may bring back.
    superseded: BTreeMap<usize, Vec<Version>>,
}

impl Expected {
    fn new(id: u64, path: PathBuf) -> Expected {
        Expected {
            path,
            checked: false,
            id,
            len: 0,
            sectors: Vec::new(),
            latest: STREAMED,
            superseded: BTreeMap::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    fn content(&self, sector: usize, version: Version) -> [u8; SECTOR] {
        let mut bytes = [0; SECTOR];
        if version != HOLE {
            let key = [self.id, sector as u64, version.into()].map(u64::to_le_bytes);
            let seed = xxhash_rust::xxh3::xxh3_64(key.as_flattened());
            // Every other file can be compressed to half.
            fastrand::Rng::with_seed(seed).fill(&mut bytes[..SECTOR >> (self.id % 2)]);
        }
        bytes
    }

    fn contents(&self, sectors: Range<usize>, version: Version) -> Vec<u8> {
        let each: Vec<_> = sectors.map(|at| self.content(at, version)).collect();
        each.into_flattened()
    }

    /// The bytes for writing a new file from start to end.
    pub fn stream(&self, len: usize) -> Vec<u8> {
        let mut bytes = self.contents(0..len.div_ceil(SECTOR), STREAMED);
        bytes.truncate(len);
        bytes
    }

    /// The file is now the first `len` bytes of its [`stream`](Self::stream).
    pub fn streamed(&mut self, len: usize) {
        self.grow(len, STREAMED);
    }

    /// The empty file is now a hole of `len` bytes.
    pub fn sized(&mut self, len: usize) {
        self.grow(len, HOLE);
    }

    fn grow(&mut self, len: usize, version: Version) {
        self.sectors.resize(len.div_ceil(SECTOR), version);
        (self.len, self.checked) = (len, false);
    }

    /// Notes a write of whole sectors that is about to be made, and returns its bytes.
    pub fn overwrite(&mut self, offset: usize, len: usize) -> Vec<u8> {
        assert!((offset | len).is_multiple_of(SECTOR) && offset + len <= self.len);
        let sectors = offset / SECTOR..(offset + len) / SECTOR;
        (self.latest, self.checked) = (self.latest + 1, false);
        for at in sectors.clone() {
            let old = std::mem::replace(&mut self.sectors[at], self.latest);
            self.superseded.entry(at).or_default().push(old);
        }
        self.contents(sectors, self.latest)
    }

    pub fn synced(&mut self) {
        self.superseded.clear();
    }

    /// Takes over the older sectors that a crash was allowed to leave in `found`.
    pub fn crashed(&mut self, found: &[u8]) {
        for (at, versions) in std::mem::take(&mut self.superseded) {
            let sector = found.get(at * SECTOR..(at + 1) * SECTOR);
            let matches = |&version: &Version| sector == Some(&self.content(at, version));
            if let Some(version) = versions.into_iter().find(matches) {
                self.sectors[at] = version;
            }
        }
    }

    pub fn compare(&self, found: &[u8]) -> Result<(), String> {
        if found.len() != self.len {
            return Err(format!("has {} bytes, not {}", found.len(), self.len));
        }
        for (at, (sector, &version)) in found.chunks(SECTOR).zip(&self.sectors).enumerate() {
            let holds = |version| self.content(at, version).starts_with(sector);
            if !holds(version) {
                let instead = match (HOLE..=self.latest).find(|&other| holds(other)) {
                    Some(HOLE) => "zeros".to_owned(),
                    Some(other) => format!("write {other}"),
                    None => "foreign bytes".to_owned(),
                };
                let offset = at * SECTOR;
                return Err(format!("has {instead} at {offset}, not write {version}"));
            }
        }
        Ok(())
    }
}

#[test]
fn wrong_bytes_are_noticed() {
    let mut file = Expected::new(1, PathBuf::new());
    let right = file.stream(2 * SECTOR + 1);
    file.streamed(right.len());
    assert_eq!(file.compare(&right), Ok(()));

    let (mut flipped, mut swapped) = (right.clone(), right.clone());
    flipped[2 * SECTOR] ^= 1;
    swapped[..2 * SECTOR].rotate_left(SECTOR);
    let foreign = Expected::new(2, PathBuf::new()).stream(right.len());
    let (short, zeros) = (right[..2 * SECTOR].to_vec(), vec![0; right.len()]);
    for wrong in [flipped, swapped, foreign, short, zeros] {
        assert!(file.compare(&wrong).is_err());
    }
}

#[test]
fn a_crash_may_undo_only_what_was_not_synced() {
    for (survivor, allowed) in [false, true, true, true].into_iter().enumerate() {
        let mut file = Expected::new(1, PathBuf::new());
        file.sized(SECTOR);
        let mut writes = vec![file.overwrite(0, SECTOR), file.overwrite(0, SECTOR)];
        file.synced();
        writes.extend([file.overwrite(0, SECTOR), file.overwrite(0, SECTOR)]);
        assert_eq!(file.compare(&writes[survivor]).is_ok(), survivor == 3);
        file.crashed(&writes[survivor]);
        assert_eq!(file.compare(&writes[survivor]).is_ok(), allowed);
    }
}
