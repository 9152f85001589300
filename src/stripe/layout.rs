//! Where the bytes of one stripe lie.

use std::ops::Range;
use std::sync::Arc;

use super::coding::Coding;
use crate::buf::PAGE;
use crate::code::Code;
use crate::format::block::Block;
use crate::ids::{MemberId, Members, PoolId, StripeId};

/// No stripe, parity included, is larger. It bounds what one stripe allocates.
pub const MAX_STRIPE_BYTES: usize = 1 << 30;

/// All that is needed to read or write one stripe.
#[derive(Clone)]
pub struct Stripe {
    pub pool: PoolId,
    pub id: StripeId,
    /// The number of `code` in the pool's table of shapes.
    pub shape: u32,
    pub code: Arc<Code>,
    /// Bytes that are stored, without padding.
    pub len: usize,
    pub coding: Coding,
    /// The member that holds each block.
    pub members: Vec<MemberId>,
    /// Members whose block was never written.
    pub owed: Members,
    /// Of each block, or empty if they are not known.
    pub hashes: Vec<u128>,
    /// Each data block holds files that lie on its disk alone.
    pub is_in_columns: bool,
}

/// The length of each sub-block of a stripe that holds `len` bytes.
pub fn sub_len(code: &Code, len: usize) -> usize {
    len.max(1)
        .div_ceil(code.data_sub_blocks())
        .next_multiple_of(PAGE)
}

/// The data that a stripe holds with blocks of about `block_size` bytes.
pub fn capacity(code: &Code, block_size: usize) -> usize {
    (block_size / code.alpha() / PAGE).max(1) * PAGE * code.data_sub_blocks()
}

impl Stripe {
    pub fn sub_len(&self) -> usize {
        sub_len(&self.code, self.len)
    }

    pub fn block_len(&self) -> usize {
        self.sub_len() * self.code.alpha()
    }

    pub fn block(&self, index: usize) -> Block {
        Block::new(
            self.pool,
            self.id,
            (index, self.block_len()),
            (self.shape, self.len, self.coding.salt),
        )
    }

    /// The hash that a block should have, if that is known.
    pub fn hash_of(&self, block: usize) -> Option<u128> {
        self.hashes.get(block).copied().filter(|&hash| hash != 0)
    }

    /// Where a sub-block begins in its block.
    pub fn offset_of(&self, sub: usize) -> usize {
        sub % self.code.alpha() * self.sub_len()
    }

    pub fn block_of(&self, sub: usize) -> usize {
        sub / self.code.alpha()
    }

    /// Cuts a range of the data about where its blocks end: each block's number, and its part.
    pub fn by_block(&self, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        let edge = |block: usize| self.coding.offset_at(block * self.block_len());
        let parts = split(self.coding.covering(range.clone()), self.block_len());
        let part = move |(block, _)| {
            (
                block,
                edge(block).max(range.start)..edge(block + 1).min(range.end),
            )
        };
        parts.map(part).filter(|it| !it.1.is_empty())
    }

    pub fn subs_of(&self, block: usize) -> Range<usize> {
        block * self.code.alpha()..(block + 1) * self.code.alpha()
    }
}

/// Cuts `range` at the multiples of `unit`: each unit's number, and the range within it.
pub fn split(range: Range<usize>, unit: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    let units = if range.is_empty() {
        0..0
    } else {
        range.start / unit..range.end.div_ceil(unit)
    };
    units.map(move |number| {
        let base = number * unit;
        (
            number,
            range.start.max(base) - base..range.end.min(base + unit) - base,
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn split_cuts_at_unit_boundaries() {
        let cut = |range| split(range, 10).collect::<Vec<_>>();
        assert_eq!(cut(3..3), []);
        assert_eq!(cut(10..20), [(1, 0..10)]);
        assert_eq!(cut(7..21), [(0, 7..10), (1, 0..10), (2, 0..1)]);
    }
}
