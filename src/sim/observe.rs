//! Reading a whole filesystem as a program would, and comparing it with a model.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::model::{File, Model, Place};
use super::ops::forget;
use super::{Verdict, require};
use crate::error::{Error, Result};
use crate::format::rows::{Inode, ROOT};
use crate::fs::{Caller, Fs};
use crate::ids::{Dated, Ino};

#[derive(Default)]
pub struct Observation {
    files: BTreeMap<Ino, (Inode, File)>,
    names: BTreeMap<Place, Ino>,
    /// Files whose bytes gave `EIO`.
    pub unreadable: BTreeMap<Ino, Error>,
    snapshots: Vec<(Vec<u8>, Observation)>,
}

/// The name and the top directory of each snapshot.
pub fn snapshots(fs: &Fs) -> Result<Vec<(Vec<u8>, Ino)>> {
    let find = |dir, name| {
        Ok::<_, Error>(
            fs.lookup(dir, name)?
                .map(|it| it.ino)
                .inspect(|&ino| forget(fs, ino)),
        )
    };
    let mut found = Vec::new();
    if let Some(top) = find(ROOT, b".regenfs")? {
        fs.list(
            find(top, b"snapshots")?.expect("it is always there"),
            2,
            false,
            |_, name, attr| {
                found.push((name.to_vec(), attr.ino));
                true
            },
        )?;
    }
    Ok(found)
}

impl Observation {
    /// Reads all that has a name, the files in `held`, and the snapshots.
    pub fn take(fs: &Fs, held: &BTreeSet<Ino>) -> Result<Observation> {
        let mut seen = Observation::below(fs, held.iter().copied().chain([ROOT]).collect())?;
        for (name, top) in snapshots(fs)? {
            let snapshot = Observation::below(fs, vec![top])?;
            let dated = |(&ino, error): (&Ino, &Error)| {
                (Dated::number_in(ino, Dated::split(top).1), error.clone())
            };
            seen.unreadable
                .extend(snapshot.unreadable.iter().map(dated));
            seen.snapshots.push((name, snapshot));
        }
        Ok(seen)
    }

    fn below(fs: &Fs, mut queue: Vec<Ino>) -> Result<Observation> {
        let (mut seen, plain) = (Observation::default(), |number| Dated::split(number).0);
        while let Some(ino) = queue.pop() {
            if seen.files.contains_key(&plain(ino)) {
                continue;
            }
            let inode = fs.getattr(ino)?.inode;
            let mut file = File {
                mode: inode.mode,
                uid: inode.uid,
                ..File::default()
            };
            match inode.kind() {
                libc::S_IFDIR => fs.list(ino, 0, false, |_, name, attr| {
                    if !matches!(name, b"." | b"..") {
                        seen.names
                            .insert((plain(ino), name.to_vec()), plain(attr.ino));
                        queue.push(attr.ino);
                    }
                    true
                })?,
                libc::S_IFLNK => file.data = Rc::new(fs.readlink(ino)?),
                libc::S_IFREG => match fs.read(ino, 0, inode.size as usize + 1) {
                    Ok(bytes) => file.data = Rc::new(bytes.to_vec()),
                    Err(error @ Error::Unavailable(_)) => {
                        drop(seen.unreadable.insert(plain(ino), error))
                    }
                    Err(error) => return Err(error),
                },
                _ => {}
            }
            for name in fs.list_xattrs(Caller::default(), ino)? {
                let value = Rc::new(fs.get_xattr(ino, &name)?);
                file.xattrs.insert(name, value);
            }
            seen.files.insert(plain(ino), (inode, file));
        }
        Ok(seen)
    }

    /// Whether this is `model`, but for the bytes of unreadable files.
    pub fn compare(&self, model: &Model) -> Verdict {
        require!(
            self.names == model.names && self.files.keys().eq(model.files.keys()),
            "the names are {:?}, not {:?}",
            self.names,
            model.names
        );
        for ((&ino, (inode, found)), file) in self.files.iter().zip(model.files.values()) {
            let size = inode.directory.map_or(inode.size as usize, |_| 0);
            let atime = file.atime.map(|_| inode.atime.seconds);
            let stat = (found.mode, found.uid, atime, size, inode.nlink as usize);
            let expected = (
                file.mode,
                file.uid,
                file.atime,
                file.data.len(),
                model.nlink(ino),
            );
            require!(
                stat == expected,
                "inode {ino} has {stat:?}, not {expected:?}"
            );
            require!(found.xattrs == file.xattrs, "inode {ino} has wrong xattrs");
            require!(
                found.data == file.data || self.unreadable.contains_key(&ino),
                "inode {ino} has wrong bytes from {:?} on",
                (found.data.iter().zip(&*file.data)).position(|(a, b)| a != b)
            );
        }
        let names = Vec::from_iter(self.snapshots.iter().map(|it| &it.0));
        require!(
            names
                .iter()
                .copied()
                .eq(model.snapshots.iter().map(|it| &it.0)),
            "the snapshots are {names:?}"
        );
        for ((name, seen), (_, model)) in self.snapshots.iter().zip(&model.snapshots) {
            seen.compare(model)
                .map_err(|problem| format!("in the snapshot {name:?}, {problem}"))?;
        }
        Ok(())
    }

    /// The latest of `models` that this is.
    pub fn among(&self, models: &[Model]) -> Verdict<Model> {
        let found = models.iter().rfind(|model| self.compare(model).is_ok());
        found.cloned().ok_or_else(|| {
            format!(
                "the files are in none of {} possible states; against the first, {}",
                models.len(),
                self.compare(&models[0]).unwrap_err()
            )
        })
    }
}
