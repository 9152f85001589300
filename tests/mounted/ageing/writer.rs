//! Overwriting pieces of a file, in each of the ways that programs do.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use fastrand::Rng;
use memmap2::MmapMut;

use super::aio;
use super::model::Expected;

#[derive(Clone, Copy, Debug)]
pub enum Way {
    Buffered,
    Direct,
    Aio,
    Mapped,
}

impl Way {
    pub const ALL: [Way; 4] = [Way::Buffered, Way::Direct, Way::Aio, Way::Mapped];
}

enum Channel {
    Pwrite,
    Aio(aio::Context),
    /// The kernel copies from `staging` into the mapping. A page that cannot be read in is then an
    /// error, where a store would be a `SIGBUS` that ends every test and cleans up after none.
    Mapped {
        map: MmapMut,
        staging: File,
    },
}

/// Keeps the model in step with what it writes.
pub struct Writer<'a> {
    expected: &'a mut Expected,
    file: File,
    channel: Channel,
}

impl Writer<'_> {
    pub fn open(expected: &mut Expected, way: Way) -> io::Result<Writer<'_>> {
        let mut options = File::options();
        if matches!(way, Way::Direct | Way::Aio) {
            options.custom_flags(libc::O_DIRECT);
        }
        let file = options.read(true).write(true).open(&expected.path)?;
        let channel = match way {
            Way::Buffered | Way::Direct => Channel::Pwrite,
            Way::Aio => Channel::Aio(aio::Context::new()?),
            Way::Mapped => Channel::Mapped {
                // SAFETY: Only this writer changes the file while it is mapped.
                map: unsafe { MmapMut::map_mut(&file) }?,
                staging: tempfile::tempfile()?,
            },
        };
        Ok(Writer {
            expected,
            file,
            channel,
        })
    }

    /// Writes `count` different pieces of the file, in random order.
    pub fn scatter(&mut self, rng: &mut Rng, piece_len: usize, count: usize) -> io::Result<()> {
        let offsets = self.shuffled_offsets(rng, piece_len);
        self.write_pieces(&offsets[..count], piece_len)
    }

    pub fn shuffled_offsets(&self, rng: &mut Rng, piece_len: usize) -> Vec<usize> {
        let pieces = self.expected.len() / piece_len;
        let mut offsets: Vec<_> = (0..pieces).map(|piece| piece * piece_len).collect();
        rng.shuffle(&mut offsets);
        offsets
    }

    pub fn write_pieces(&mut self, offsets: &[usize], piece_len: usize) -> io::Result<()> {
        let mut aligned = MmapMut::map_anon(piece_len * aio::DEPTH)?;
        for batch in offsets.chunks(aio::DEPTH) {
            let mut writes = Vec::new();
            for (&offset, buffer) in batch.iter().zip(aligned.chunks_mut(piece_len)) {
                buffer.copy_from_slice(&self.expected.overwrite(offset, piece_len));
                writes.push((offset, &*buffer));
            }
            self.write(&writes)?;
        }
        Ok(())
    }

    fn write(&mut self, writes: &[(usize, &[u8])]) -> io::Result<()> {
        let mut each = writes.iter().copied();
        match &mut self.channel {
            Channel::Pwrite => {
                each.try_for_each(|(at, bytes)| self.file.write_all_at(bytes, at as u64))
            }
            Channel::Aio(context) => context.write_all(&self.file, writes),
            Channel::Mapped { map, staging } => each.try_for_each(|(at, bytes)| {
                staging.write_all_at(bytes, 0)?;
                staging.read_exact_at(&mut map[at..at + bytes.len()], 0)
            }),
        }
    }

    /// On Linux, `fsync` also saves what was changed through a mapping.
    pub fn sync(&mut self) -> io::Result<()> {
        self.file.sync_all()?;
        self.expected.synced();
        Ok(())
    }
}
