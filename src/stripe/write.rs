//! Encoding a stripe, and making its block files durable.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::Stripe;
use crate::buf::Buf;
use crate::disk::{Batch, Dir, Disk, DiskSet};
use crate::format::block::{self, Block};
use crate::format::files;
use crate::ids::{MemberId, Members};

/// Encodes `data`, which is padded to whole sub-blocks. Returns each block as
/// one or two parts: in some codes, data ends in the middle of a block.
pub fn encode(stripe: &Stripe, data: &Bytes) -> Vec<Vec<Bytes>> {
    let (sub_len, block_len) = (stripe.sub_len(), stripe.block_len());
    let mut parity = Buf::brief(stripe.code.n() * block_len - data.len());
    let inputs: Vec<&[u8]> = data.chunks(sub_len).collect();
    let mut outputs: Vec<&mut [u8]> = parity.chunks_mut(sub_len).collect();
    stripe
        .code
        .encoder()
        .run(&inputs, &mut outputs)
        .expect("the buffers follow the code's shape");
    let mut rest = [data.clone(), parity.freeze()];
    let mut next_block = || {
        let first = rest[0].split_to(block_len.min(rest[0].len()));
        let second = rest[1].split_to(block_len - first.len());
        [first, second]
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect()
    };
    (0..stripe.code.n()).map(|_| next_block()).collect()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Install {
    /// Nothing refers to the file yet.
    New,
    /// The same, for bytes that a program has handed over or that the cleaner
    /// moves. They may use the reserve.
    Accepted,
    /// The file may exist with pages that are still needed, so it is swapped in whole.
    Replace,
}

/// Block files on their way to disks.
pub struct BlockWrites {
    disks: Arc<DiskSet>,
    batch: Batch<Arc<Disk>, ()>,
}

pub struct Written {
    pub durable: Members,
    /// Some disk had no room.
    pub full: bool,
}

impl BlockWrites {
    pub fn new(disks: Arc<DiskSet>) -> BlockWrites {
        let batch = Batch::default();
        BlockWrites { disks, batch }
    }

    /// A disk that is not writable gets nothing.
    pub fn start(&mut self, member: MemberId, block: Block, parts: Vec<Bytes>, install: Install) {
        let Some(disk) = self.disks.get(member).filter(|disk| disk.is_writable()) else {
            return;
        };
        let job = move |target: &Disk, dir: &Dir<'_>| {
            let attempt = || write(dir, &block, &parts, install);
            let len = block::file_len(block.len) as u64;
            let result = match install {
                // Some is left for the metadata that will point to the block.
                Install::Accepted => dir.with_reserve(len, len / 4, attempt),
                Install::New | Install::Replace => attempt(),
            };
            target.remeasure(dir);
            result
        };
        (self.disks).submit_write(&disk, &mut self.batch, disk.clone(), job);
    }

    pub fn finish(self) -> Written {
        let mut written = Written {
            durable: Members::NONE,
            full: false,
        };
        for (disk, result) in self.batch {
            match result {
                Ok(()) => written.durable.insert(disk.member),
                // A full disk still takes metadata, for which it has a reserve.
                Err(error) if Dir::is_full(&error) => written.full = true,
                Err(error) => disk.write_failed(&error),
            }
        }
        written
    }
}

fn write(dir: &Dir<'_>, block: &Block, parts: &[Bytes], install: Install) -> io::Result<()> {
    let (directory, file) = (block::directory(block.stripe), block::file(block.stripe));
    let draft = if install == Install::Replace {
        file.clone() + block::DRAFT
    } else {
        file.clone()
    };
    let trailer = block.trailer(parts);
    let len = block::file_len(block.len) as u64;
    dir.make_dir(&directory)?;
    let result = dir.allocate(&draft, len).and_then(|_| {
        let slices: Vec<&[u8]> = parts
            .iter()
            .map(|part| &part[..])
            .chain([&trailer[..]])
            .collect();
        dir.write(&draft, 0, &slices)?;
        dir.sync(&draft)
    });
    if result.is_err() {
        // Gives the space back now. If this fails too, a sweep does it.
        let _ = dir.remove(&draft);
        return result;
    }
    if draft != file {
        dir.rename(&draft, &file)?;
    }
    dir.sync_dir(&directory)?;
    // Whoever made the directory may not have synced its name yet.
    dir.sync_dir(files::BLOCKS)
}
