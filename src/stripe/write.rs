//! Encoding a stripe, and making its block files durable.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::layout::Stripe;
use crate::buf::{Buf, PAGE};
use crate::disk::{Batch, Dir, Disk, DiskSet, Priority, reserve};
use crate::error::{Error, Result};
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
        let batch = Batch::new(Priority::Bulk);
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
                Install::Accepted => reserve::draw_for(dir, len, len / 4, attempt),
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

/// Encodes and writes a whole stripe. Returns the members that lack their blocks, and the blocks' hashes.
pub fn write_stripe(
    disks: &Arc<DiskSet>,
    stripe: &Stripe,
    mut data: Bytes,
    install: Install,
) -> Result<(Members, Vec<u128>)> {
    let padded = stripe.sub_len() * stripe.code.data_sub_blocks();
    if data.len() != padded || !data.as_ptr().addr().is_multiple_of(PAGE) {
        let mut copy = Buf::new(padded);
        copy[..stripe.len].copy_from_slice(&data[..stripe.len]);
        copy[stripe.len..].fill(0);
        data = copy.freeze();
    }
    let mut writes = BlockWrites::new(disks.clone());
    for (index, parts) in encode(stripe, &data).into_iter().enumerate() {
        let block = stripe.block(index);
        writes.start(stripe.members[index], block, parts, install);
    }
    let written = writes.finish();
    let (durable, k) = (written.durable.len(), stripe.code.k());
    match durable >= k {
        true => Ok((
            stripe.members.iter().copied().collect::<Members>() - written.durable,
            Vec::new(),
        )),
        false if written.full => Err(Error::NoSpace),
        false => Err(Error::Unavailable(format!(
            "only {durable} disks took a stripe that needs {k}"
        ))),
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
