//! The daemon's part in an import.

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::digest::{self, Digest};
use crate::error::{Error, Result};
use crate::fs::{Fs, Seek};
use crate::ids::Ino;
use crate::pool::{Flush, Pool};

#[derive(Debug, Serialize, Deserialize)]
pub struct Room {
    pub available_bytes: u64,
    /// Those of the pool's disks.
    pub filesystems: Vec<u64>,
}

/// The room once those filesystems have `gained` so many bytes, and each disk holds more metadata.
pub fn room(pool: &Pool, gained: &[(u64, u64)], metadata_bytes: u64) -> Result<Room> {
    pool.disks().measure();
    let filesystems = Vec::from_iter(pool.whereabouts().iter().map(|it| it.1.filesystem));
    let gain = |member| {
        let own = pool
            .disks()
            .get(member)
            .and_then(|it| it.space())
            .map(|it| it.filesystem);
        let sharers = filesystems
            .iter()
            .filter(|it| Some(**it) == own)
            .count()
            .max(1);
        let all = gained
            .iter()
            .filter(|it| Some(it.0) == own)
            .fold(0u64, |sum, it| sum.saturating_add(it.1));
        (all / sharers as u64).min(1 << 56) as i64 - metadata_bytes.min(1 << 56) as i64
    };
    let available_bytes = pool.read(|view| pool.data().space().available_with(view, gain))?;
    Ok(Room {
        available_bytes,
        filesystems,
    })
}

fn digest_of(fs: &Fs, ino: Ino) -> Result<Digest> {
    let size = fs.getattr(ino)?.inode.size;
    let data_from = |offset| match fs.seek(ino, offset, Seek::Data) {
        Err(Error::Posix(Errno::NXIO)) => Ok(None),
        start => Ok::<_, Error>(Some(start.clone()?..fs.seek(ino, start?, Seek::Hole)?)),
    };
    let mut digest = Digest::new(size);
    digest::for_each_chunk(size, data_from, |offset, len| {
        fs.read(ino, offset, len)
            .map(|bytes| digest.add(offset, &bytes))
    })?;
    Ok(digest)
}

/// Makes everything durable in block files, and reads these files from there. `None` for one that cannot be read.
pub fn read_back(fs: &Fs, files: &[Ino]) -> Result<Vec<Option<Digest>>> {
    fs.pool().commit(Flush::Seal)?;
    Ok(files.iter().map(|&ino| digest_of(fs, ino).ok()).collect())
}
