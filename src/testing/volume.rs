//! The contents of one simulated disk: what reads see, and what a power cut leaves.
//!
//! It promises no more than POSIX does. Syncing a file does not save its name,
//! and syncing a directory saves only its own entries.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;

use crate::buf::{Buf, PAGE};

const SECTOR: usize = 512;

type Page = Arc<[u8; PAGE]>;
/// `None` is a page of zeros.
type Pages = Vec<Option<Page>>;
type Names = BTreeMap<String, Node>;
/// Entries of one directory that change together.
type Renaming = Vec<(String, Option<Node>)>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Node {
    Directory,
    File(usize),
}

#[derive(Clone)]
enum Change {
    Write(usize, Page),
    Resize(usize),
}

#[derive(Clone, Default)]
struct File {
    now: Pages,
    durable: Pages,
    unsynced: Vec<Change>,
    /// What its last page lacks, until it is changed. No pool makes such a file.
    short_by: usize,
}

#[derive(Clone, Default)]
pub struct Volume {
    pub capacity_bytes: u64,
    pub read_bytes: usize,
    pub written_bytes: usize,
    used_pages: usize,
    files: Vec<File>,
    names: Names,
    durable_names: Names,
    unsynced_names: Vec<Renaming>,
}

fn parent(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(parent, _)| parent)
}

fn bytes_of(pages: &Pages, number: usize) -> &[u8; PAGE] {
    let page = pages.get(number).and_then(Option::as_deref);
    page.unwrap_or(&[0; PAGE])
}

fn apply(pages: &mut Pages, change: Change) {
    match change {
        Change::Resize(count) => pages.resize(count, None),
        Change::Write(number, page) => {
            pages.resize(pages.len().max(number + 1), None);
            pages[number] = Some(page);
        }
    }
}

fn rename(names: &mut Names, renaming: Renaming) {
    for (name, node) in renaming {
        match node {
            Some(node) => names.insert(name, node),
            None => names.remove(&name),
        };
    }
}

/// The percentage of unsynced changes that reach the platter.
fn luck(rng: &mut Rng) -> u8 {
    [0, 0, 50, 90, 100][rng.usize(..5)]
}

impl File {
    /// Keeps, tears or drops each unsynced change.
    fn gamble(&mut self, rng: &mut Rng, luck: u8) {
        for mut change in std::mem::take(&mut self.unsynced) {
            if rng.u8(..100) >= luck {
                let (Change::Write(number, page), true) = (&mut change, luck > 0 && rng.bool())
                else {
                    continue;
                };
                let old = bytes_of(&self.durable, *number).chunks(SECTOR);
                for (sector, old) in Arc::make_mut(page).chunks_mut(SECTOR).zip(old) {
                    match rng.u8(..8) {
                        0 => rng.fill(sector),
                        1..4 => sector.copy_from_slice(old),
                        _ => {}
                    }
                }
            }
            apply(&mut self.durable, change);
        }
    }
}

impl Volume {
    pub fn used_bytes(&self) -> u64 {
        (self.used_pages * PAGE) as u64
    }

    pub fn files(&self) -> impl Iterator<Item = &str> {
        let files = self.names.iter();
        files.filter_map(|(name, node)| (*node != Node::Directory).then_some(&name[..]))
    }

    pub fn unsynced_files(&self) -> impl Iterator<Item = &str> {
        let unsynced = |id: usize| !self.files[id].unsynced.is_empty();
        self.files()
            .filter(move |name| self.file(name).is_ok_and(unsynced))
    }

    fn node(&self, name: &str) -> io::Result<Node> {
        let top = name.is_empty().then_some(Node::Directory);
        top.or_else(|| self.names.get(name).copied())
            .ok_or(ErrorKind::NotFound.into())
    }

    fn file(&self, name: &str) -> io::Result<usize> {
        match self.node(name)? {
            Node::File(id) => Ok(id),
            Node::Directory => Err(ErrorKind::IsADirectory.into()),
        }
    }

    fn set_names(&mut self, renaming: Renaming) {
        rename(&mut self.names, renaming.clone());
        self.unsynced_names.push(renaming);
    }

    fn make(&mut self, name: &str, node: Node) -> io::Result<()> {
        self.node(parent(name))?;
        if self.node(name).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.set_names(vec![(name.to_owned(), Some(node))]);
        Ok(())
    }

    fn change(&mut self, name: &str, change: Change) -> io::Result<()> {
        if self.node(name).is_err() {
            self.make(name, Node::File(self.files.len()))?;
            self.files.push(File::default());
        }
        let id = self.file(name)?;
        let file = &mut self.files[id];
        let count = match change {
            Change::Resize(count) => count,
            Change::Write(number, _) => file.now.len().max(number + 1),
        };
        let used = self.used_pages + count - file.now.len();
        if used > self.used_pages && (used * PAGE) as u64 > self.capacity_bytes {
            return Err(ErrorKind::StorageFull.into());
        }
        self.used_pages = used;
        file.short_by = 0;
        apply(&mut file.now, change.clone());
        file.unsynced.push(change);
        Ok(())
    }

    pub fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        self.node(dir)?;
        let inside = self.names.keys().filter(|name| parent(name) == dir);
        let last = |name: &String| name[dir.len()..].trim_start_matches('/').to_owned();
        Ok(inside.map(last).collect())
    }

    pub fn make_dir(&mut self, dir: &str) -> io::Result<()> {
        self.make(dir, Node::Directory)
    }

    pub fn remove_dir(&mut self, dir: &str) -> io::Result<()> {
        if !self.list(dir)?.is_empty() {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        self.set_names(vec![(dir.to_owned(), None)]);
        Ok(())
    }

    pub fn sync_dir(&mut self, dir: &str) -> io::Result<()> {
        self.node(dir)?;
        let inside = |renaming: &mut Renaming| parent(&renaming[0].0) == dir;
        for renaming in self.unsynced_names.extract_if(.., inside) {
            rename(&mut self.durable_names, renaming);
        }
        Ok(())
    }

    pub fn size(&self, name: &str) -> io::Result<u64> {
        Ok(match self.node(name)? {
            Node::File(id) => self.files[id].now.len() * PAGE - self.files[id].short_by,
            Node::Directory => PAGE,
        } as u64)
    }

    pub fn read(&mut self, name: &str, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        assert!(offset.is_multiple_of(PAGE as u64) && buf.len().is_multiple_of(PAGE));
        let (pages, mut count) = (&self.files[self.file(name)?].now, 0);
        for (number, into) in (offset as usize / PAGE..pages.len()).zip(buf.chunks_mut(PAGE)) {
            into.copy_from_slice(bytes_of(pages, number));
            count += PAGE;
        }
        self.read_bytes += count;
        Ok(count.min(self.size(name)?.saturating_sub(offset) as usize))
    }

    pub fn write(&mut self, name: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        assert!(offset.is_multiple_of(PAGE as u64));
        let pages = parts.iter().flat_map(|part| part.chunks(PAGE));
        for (number, page) in (offset as usize / PAGE..).zip(pages) {
            let page = Arc::<[u8]>::from(page).try_into();
            let page = page.expect("writes are whole pages");
            self.change(name, Change::Write(number, page))?;
            self.written_bytes += PAGE;
        }
        Ok(())
    }

    pub fn allocate(&mut self, name: &str, len: u64) -> io::Result<()> {
        self.change(name, Change::Resize((len as usize).div_ceil(PAGE)))
    }

    pub fn sync(&mut self, name: &str) -> io::Result<()> {
        let id = self.file(name)?;
        let file = &mut self.files[id];
        for change in file.unsynced.drain(..) {
            apply(&mut file.durable, change);
        }
        Ok(())
    }

    /// As in Linux, what was not saved still reads back, and no later sync saves it.
    pub fn fail_sync(&mut self, name: &str, rng: &mut Rng) {
        if let Ok(id) = self.file(name) {
            let luck = luck(rng);
            self.files[id].gamble(rng, luck);
        }
    }

    pub fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        assert_eq!(parent(from), parent(to));
        let node = Node::File(self.file(from)?);
        self.used_pages -= self.size(to).unwrap_or(0) as usize / PAGE;
        self.set_names(vec![(from.to_owned(), None), (to.to_owned(), Some(node))]);
        Ok(())
    }

    pub fn remove(&mut self, name: &str) -> io::Result<()> {
        self.used_pages -= self.files[self.file(name)?].now.len();
        self.set_names(vec![(name.to_owned(), None)]);
        Ok(())
    }

    pub fn cut_power(&mut self, rng: &mut Rng) {
        let (name_luck, data_luck) = (luck(rng), luck(rng));
        for renaming in std::mem::take(&mut self.unsynced_names) {
            if rng.u8(..100) < name_luck {
                rename(&mut self.durable_names, renaming);
            }
        }
        (self.names, self.used_pages) = (Names::new(), 0);
        // A directory sorts before what it holds.
        for (name, node) in std::mem::take(&mut self.durable_names) {
            if self.node(parent(&name)).is_err() {
                continue;
            } else if let Node::File(id) = node {
                let file = &mut self.files[id];
                file.gamble(rng, data_luck);
                file.now = file.durable.clone();
                self.used_pages += file.now.len();
            }
            self.names.insert(name, node);
        }
        self.durable_names = self.names.clone();
    }

    /// Copies in what a real directory holds, as `name`, and makes it durable.
    pub fn import(&mut self, path: &Path, name: &str) -> io::Result<()> {
        for entry in std::fs::read_dir(path)? {
            let entry = entry?;
            let inner = Path::new(name)
                .join(entry.file_name())
                .display()
                .to_string();
            if entry.file_type()?.is_dir() {
                self.make_dir(&inner)?;
                self.import(&entry.path(), &inner)?;
            } else {
                self.allocate(&inner, 0)?;
                self.write(&inner, 0, &[&Buf::padded(&std::fs::read(entry.path())?)])?;
                self.sync(&inner)?;
            }
        }
        self.sync_dir(name)
    }

    pub fn contents(&self, name: &str) -> Vec<u8> {
        let pages = &self.files[self.file(name).expect("the file exists")].now;
        let pages: Vec<_> = (0..pages.len())
            .map(|it| &bytes_of(pages, it)[..])
            .collect();
        pages.concat()
    }

    /// Changes every file whose name in the pool's subdirectory starts with `prefix`.
    pub fn rewrite(&mut self, prefix: &str, mut change: impl FnMut(&mut Vec<u8>)) {
        let matches = |name: &&str| {
            name.split_once('/')
                .is_some_and(|it| it.1.starts_with(prefix))
        };
        for name in Vec::from_iter(self.files().filter(matches).map(str::to_owned)) {
            let mut bytes = self.contents(&name);
            change(&mut bytes);
            let (id, padded) = (
                self.file(&name).expect("the file exists"),
                Buf::padded(&bytes),
            );
            let written = self
                .allocate(&name, 0)
                .and_then(|()| self.write(&name, 0, &[&padded]));
            written.expect("there is room");
            self.files[id].short_by = padded.len() - bytes.len();
        }
    }

    /// Adds `pattern` to the bytes at `offset`, within one page, at rest.
    pub fn xor(&mut self, name: &str, offset: usize, pattern: &[u8]) {
        let id = self.file(name).expect("the file exists");
        let file = &mut self.files[id];
        let mut page = *bytes_of(&file.now, offset / PAGE);
        (page[offset % PAGE..].iter_mut().zip(pattern)).for_each(|(byte, with)| *byte ^= with);
        file.now[offset / PAGE] = Some(Arc::new(page));
        file.durable = file.now.clone();
    }

    /// Deletes a file for good.
    pub fn destroy(&mut self, name: &str) {
        self.remove(name).expect("the file exists");
        self.durable_names.remove(name);
    }

    /// Damages a file at rest: flips a bit in some pages, cuts it short, or deletes it.
    pub fn rot(&mut self, name: &str, rng: &mut Rng) {
        let id = self.file(name).expect("the file exists");
        let mut pages = self.files[id].now.clone();
        match rng.u8(..8) {
            0 => return self.destroy(name),
            1 => pages.truncate(rng.usize(..=pages.len())),
            _ => {
                for page in pages.iter_mut().flatten() {
                    // Early bytes matter most: short frames are padded with zeros.
                    let reach = [64, PAGE][rng.usize(..2)];
                    if rng.bool() {
                        Arc::make_mut(page)[rng.usize(..reach)] ^= 1 << rng.u8(..8);
                    }
                }
            }
        }
        let file = &mut self.files[id];
        self.used_pages -= file.now.len() - pages.len();
        (file.now, file.durable, file.unsynced) = (pages.clone(), pages, Vec::new());
    }
}
