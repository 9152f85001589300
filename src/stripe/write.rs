//! Encoding a stripe, and making its block files durable.

use std::sync::Arc;

use bytes::Bytes;

use super::files::{BlockWrites, Install, Parts};
use super::layout::Stripe;
use crate::buf::{Buf, PAGE};
use crate::disk::DiskSet;
use crate::error::{Error, Result};
use crate::format::block::Digest;
use crate::ids::Members;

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
    let (mut writes, mut hashes) = (BlockWrites::new(disks.clone(), install), Vec::new());
    for (index, pieces) in encode(stripe, &data).into_iter().enumerate() {
        let (mut digest, mut parts, mut offset) =
            (Digest::new(stripe.block(index)), Parts::new(), 0);
        for piece in pieces {
            digest.add(offset, &piece);
            let start = offset;
            offset += piece.len();
            parts.push((start, piece));
        }
        let (trailer, hash) = digest.finish();
        parts.push((offset, trailer));
        hashes.push(hash);
        writes.write(stripe.members[index], stripe.block(index), parts);
    }
    let written = writes.finish();
    let (durable, k) = (written.durable.len(), stripe.code.k());
    match durable >= k {
        true => Ok((
            stripe.members.iter().copied().collect::<Members>() - written.durable,
            hashes,
        )),
        false if written.full => Err(Error::NoSpace),
        false => Err(Error::Unavailable(format!(
            "only {durable} disks took a stripe that needs {k}"
        ))),
    }
}
