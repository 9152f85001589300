//! Reading a whole filesystem as a program would, and comparing it with a model.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::model::{File, Model, Place};
use super::{Verdict, require};
use crate::error::{Error, Result};
use crate::format::rows::{Inode, ROOT};
use crate::fs::{Caller, Fs};
use crate::ids::Ino;

#[derive(Default)]
pub struct Observation {
    files: BTreeMap<Ino, (Inode, File)>,
    names: BTreeMap<Place, Ino>,
    /// Files whose bytes gave `EIO`.
    pub unreadable: BTreeMap<Ino, Error>,
}

impl Observation {
    /// Reads all that has a name, and the files in `held`.
    pub fn take(fs: &Fs, held: &BTreeSet<Ino>) -> Result<Observation> {
        let mut seen = Observation::default();
        let mut queue: Vec<Ino> = held.iter().copied().chain([ROOT]).collect();
        while let Some(ino) = queue.pop() {
            if seen.files.contains_key(&ino) {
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
                        seen.names.insert((ino, name.to_vec()), attr.ino);
                        queue.push(attr.ino);
                    }
                    true
                })?,
                libc::S_IFLNK => file.data = Rc::new(fs.readlink(ino)?),
                libc::S_IFREG => match fs.read(ino, 0, inode.size as usize + 1) {
                    Ok(bytes) => file.data = Rc::new(bytes.to_vec()),
                    Err(error @ Error::Unavailable(_)) => drop(seen.unreadable.insert(ino, error)),
                    Err(error) => return Err(error),
                },
                _ => {}
            }
            for name in fs.list_xattrs(Caller::default(), ino)? {
                let value = Rc::new(fs.get_xattr(ino, &name)?);
                file.xattrs.insert(name, value);
            }
            seen.files.insert(ino, (inode, file));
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
