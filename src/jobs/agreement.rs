//! Whether the blocks of a stripe fit together, and which is wrong if they do not.
//!
//! A block can be wrong under a right checksum: memory changed it before that was
//! computed, or the damage happens to keep it. Data is no more to be believed than parity.

use bytes::Bytes;

use crate::buf::Buf;
use crate::stripe::{self, Stripe};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agreement {
    Agreed,
    /// The others agree without this block, and without no other.
    Wrong(usize),
    /// There are too few blocks to tell, or several are wrong.
    Disputed,
}

/// The stripe's data, by the `usable` blocks. `None` if they are too few.
fn decode(stripe: &Stripe, blocks: &[Option<Bytes>], usable: &[bool]) -> Option<Bytes> {
    let (code, sub_len) = (&stripe.code, stripe.sub_len());
    let piece = |sub: usize| {
        let block = blocks[stripe.block_of(sub)].as_ref()?;
        Some(&block[sub % code.alpha() * sub_len..][..sub_len])
    };
    let mut data = Buf::new(sub_len * code.data_sub_blocks());
    let (mut lost, mut outputs) = (Vec::new(), Vec::new());
    for (sub, into) in data.chunks_mut(sub_len).enumerate() {
        if usable[stripe.block_of(sub)] {
            into.copy_from_slice(piece(sub)?);
        } else {
            lost.push(sub);
            outputs.push(into);
        }
    }
    if !lost.is_empty() {
        let plan = code.plan(&lost, usable).ok()?;
        let inputs: Option<Vec<_>> = plan.inputs().iter().map(|&sub| piece(sub)).collect();
        plan.run(&inputs?, &mut outputs).ok()?;
    }
    Some(data.freeze())
}

/// Whether all blocks but the one `left_out` are those of one stripe.
fn agree(stripe: &Stripe, blocks: &[Option<Bytes>], left_out: Option<usize>) -> bool {
    let is_usable = |index: usize| blocks[index].is_some() && Some(index) != left_out;
    let usable: Vec<bool> = (0..blocks.len()).map(is_usable).collect();
    let Some(data) = decode(stripe, blocks, &usable) else {
        return true;
    };
    let mut encoded = stripe::encode(stripe, &data).into_iter().enumerate();
    encoded.all(|(index, parts)| match blocks[index].clone() {
        Some(mut rest) if usable[index] => parts.iter().all(|it| rest.split_to(it.len()) == *it),
        _ => true,
    })
}

/// Judges the `blocks` that passed their checksums.
pub fn judge(stripe: &Stripe, blocks: &[Option<Bytes>]) -> Agreement {
    if agree(stripe, blocks, None) {
        return Agreement::Agreed;
    }
    let present = (0..blocks.len()).filter(|&index| blocks[index].is_some());
    // Any k blocks agree, so it takes two more to single one out.
    let can_tell = present.clone().count() >= stripe.code.k() + 2;
    let suspects = present.filter(|&index| can_tell && agree(stripe, blocks, Some(index)));
    match suspects.take(2).collect::<Vec<_>>()[..] {
        [wrong] => Agreement::Wrong(wrong),
        _ => Agreement::Disputed,
    }
}
