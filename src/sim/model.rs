//! A filesystem in memory, simple enough to be obviously right.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use rustix::io::Errno;

use crate::error::Result;
use crate::format::rows::ROOT;
use crate::fs::{Rename, SetXattr};
use crate::ids::Ino;

pub type Answer = Result<(), Errno>;
/// A directory, and a name in it.
pub type Place = (Ino, Vec<u8>);

#[derive(Clone, Default, PartialEq)]
pub struct File {
    pub mode: u32,
    pub uid: u32,
    pub atime: Option<i64>,
    /// Of a symbolic link, its target.
    pub data: Rc<Vec<u8>>,
    pub xattrs: BTreeMap<Vec<u8>, Rc<Vec<u8>>>,
}

#[derive(Clone, PartialEq)]
pub struct Model {
    pub files: BTreeMap<Ino, Rc<File>>,
    pub names: BTreeMap<Place, Ino>,
    /// Files that a program has open.
    pub held: BTreeSet<Ino>,
    /// Oldest first. They have none of their own.
    pub snapshots: Vec<(Vec<u8>, Rc<Model>)>,
}

impl File {
    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn resize(&mut self, size: usize) {
        Rc::make_mut(&mut self.data).resize(size, 0);
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.resize(self.data.len().max(offset + bytes.len()));
        Rc::make_mut(&mut self.data)[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn clip(&self, range: Range<usize>) -> Range<usize> {
        range.start.min(self.data.len())..range.end.min(self.data.len())
    }

    pub fn punch(&mut self, range: Range<usize>) {
        let range = self.clip(range);
        Rc::make_mut(&mut self.data)[range].fill(0);
    }

    pub fn set_xattr(&mut self, name: Vec<u8>, value: Vec<u8>, how: SetXattr) -> Answer {
        match (how, self.xattrs.contains_key(&name)) {
            (SetXattr::Create, true) => return Err(Errno::EXIST),
            (SetXattr::Replace, false) => return Err(Errno::NODATA),
            _ => self.xattrs.insert(name, Rc::new(value)),
        };
        Ok(())
    }
}

impl Model {
    pub fn new() -> Model {
        let root = File {
            mode: libc::S_IFDIR | 0o755,
            ..File::default()
        };
        Model {
            files: [(ROOT, Rc::new(root))].into(),
            names: BTreeMap::new(),
            held: BTreeSet::new(),
            snapshots: Vec::new(),
        }
    }

    pub fn file(&mut self, ino: Ino) -> &mut File {
        Rc::make_mut(self.files.get_mut(&ino).expect("the file exists"))
    }

    pub fn bytes(&self) -> usize {
        self.files.values().map(|file| file.data.len()).sum()
    }

    pub fn is_directory(&self, ino: Ino) -> bool {
        self.files[&ino].kind() == libc::S_IFDIR
    }

    fn children(&self, dir: Ino) -> impl Iterator<Item = Ino> {
        let entries = self.names.range((dir, Vec::new())..(dir + 1, Vec::new()));
        entries.map(|(_, &ino)| ino)
    }

    fn parents(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        let entries = self.names.iter().filter(move |(_, named)| **named == ino);
        entries.map(|((dir, _), _)| *dir)
    }

    pub fn nlink(&self, ino: Ino) -> usize {
        let names = self.parents(ino).count() + usize::from(ino == ROOT);
        match self.is_directory(ino) && names > 0 {
            true => 2 + self.children(ino).filter(|&c| self.is_directory(c)).count(),
            false => names,
        }
    }

    fn is_within(&self, dir: Ino, ancestor: Ino) -> bool {
        dir == ancestor || self.parents(dir).any(|up| self.is_within(up, ancestor))
    }

    fn free_if_unused(&mut self, ino: Ino) {
        if self.nlink(ino) == 0 && !self.held.contains(&ino) {
            self.files.remove(&ino);
        }
    }

    pub fn release(&mut self, ino: Ino) {
        self.held.remove(&ino);
        self.free_if_unused(ino);
    }

    /// What is left when the programs have gone.
    pub fn unmounted(&self) -> Model {
        let mut model = self.clone();
        self.held.iter().for_each(|&ino| model.release(ino));
        model
    }

    /// What a snapshot would hold.
    pub fn frozen(&self) -> Rc<Model> {
        Rc::new(Model {
            snapshots: Vec::new(),
            ..self.unmounted()
        })
    }

    /// The snapshot that is so many from the newest, counted round and round.
    pub fn snapshot(&self, pick: u8) -> Option<usize> {
        let count = self.snapshots.len();
        count.checked_sub(1 + usize::from(pick) % count.max(1))
    }

    pub fn link(&mut self, ino: Ino, place: Place) -> Answer {
        if self.nlink(place.0) == 0 {
            return Err(Errno::NOENT);
        } else if self.names.contains_key(&place) {
            return Err(Errno::EXIST);
        }
        self.names.insert(place, ino);
        Ok(())
    }

    pub fn remove(&mut self, place: &Place, is_directory: bool) -> Answer {
        let ino = *self.names.get(place).ok_or(Errno::NOENT)?;
        match (self.is_directory(ino), is_directory) {
            (true, false) => return Err(Errno::ISDIR),
            (false, true) => return Err(Errno::NOTDIR),
            _ if self.children(ino).next().is_some() => return Err(Errno::NOTEMPTY),
            _ => self.names.remove(place),
        };
        self.free_if_unused(ino);
        Ok(())
    }

    /// After an error, the model is to be thrown away.
    pub fn rename(&mut self, from: Place, to: Place, how: Rename) -> Answer {
        let source = *self.names.get(&from).ok_or(Errno::NOENT)?;
        let target = self.names.get(&to).copied();
        match (how, target) {
            (Rename::NoReplace, Some(_)) => return Err(Errno::EXIST),
            (Rename::Exchange, None) => return Err(Errno::NOENT),
            (_, Some(target)) if target == source => return Ok(()),
            (Rename::Replace, Some(_)) => self.remove(&to, self.is_directory(source))?,
            _ => {}
        }
        let swapped = target.filter(|_| how == Rename::Exchange);
        if self.is_within(to.0, source) || swapped.is_some_and(|it| self.is_within(from.0, it)) {
            return Err(Errno::INVAL);
        }
        self.names.remove(&from);
        self.names.remove(&to);
        self.names.extend(swapped.map(|target| (from, target)));
        self.link(source, to)
    }
}
