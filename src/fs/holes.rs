//! What programs can learn about holes: `SEEK_DATA`, `SEEK_HOLE` and `st_blocks`.
//!
//! Extents are exact to the byte, but programs count on holes being whole blocks:
//! `qemu-img` skips a sector that begins in one. So a block with any data in it is data.

use std::ops::Range;

use rustix::io::Errno;

use crate::catalog::{inodes, visible};
use crate::data::FileMap;
use crate::error::Result;
use crate::format::rows::Inode;
use crate::ids::Ino;

const BLOCK: u64 = 4096;
/// The extents of a sparse file that one `stat` looks at.
const SAMPLE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// The bytes of the blocks that `ranges` touch.
fn touched(mut ranges: Vec<Range<u64>>) -> u64 {
    ranges.sort_by_key(|range| range.start);
    let (mut blocks, mut next) = (0u64, 0);
    for range in ranges {
        let end = range.end.div_ceil(BLOCK).max(next);
        blocks += end - (range.start / BLOCK).max(next);
        next = end;
    }
    blocks.saturating_mul(BLOCK)
}

/// The bytes of the blocks that hold a file's data. The extents past the sample are
/// taken to fill their blocks as well as those in it.
pub(super) fn occupied(map: &FileMap<'_>, ino: Ino, inode: &Inode) -> u64 {
    let (run, whole) = (map.run(ino), inode.size.div_ceil(BLOCK));
    let whole = whole.saturating_mul(BLOCK);
    if inode.kind() != libc::S_IFREG {
        return 0;
    } else if inode.allocated.saturating_add(run.end - run.start) >= inode.size {
        return whole;
    }
    // Reading the file reports the error. Until then, it must not pass for empty.
    let Ok(spans) = visible::extents(map.view(), ino, 0..inode.size, SAMPLE) else {
        return whole;
    };
    let sampled: u64 = spans.iter().map(|span| span.len() as u64).sum();
    let mut ranges: Vec<_> = spans.iter().map(|span| span.start..span.end()).collect();
    let rest = u128::from(inode.allocated.saturating_sub(sampled))
        * u128::from(touched(ranges.clone()))
        / u128::from(sampled.max(1));
    ranges.extend((!run.is_empty()).then_some(run));
    let all = rest.next_multiple_of(BLOCK.into()) + u128::from(touched(ranges));
    all.min(whole.into()) as u64
}

pub(super) fn seek(map: &FileMap<'_>, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
    let size = inodes::get(map.view(), ino)?.size;
    if offset >= size {
        return Err(Errno::NXIO.into());
    }
    let mut at = offset / BLOCK * BLOCK;
    if target == Seek::Data {
        let data = map.first_data(ino, at..size)?.ok_or(Errno::NXIO)?;
        return Ok(offset.max(data / BLOCK * BLOCK));
    }
    loop {
        let block = map
            .first_hole(ino, at..size)?
            .div_ceil(BLOCK)
            .saturating_mul(BLOCK);
        match map.first_data(ino, block.min(size)..block.saturating_add(BLOCK).min(size))? {
            Some(data) => at = data,
            None => return Ok(block.clamp(offset, size)),
        }
    }
}

/// Whether more than `limit` bytes of `range` hold no data.
pub(super) fn exceed(
    map: &FileMap<'_>,
    ino: Ino,
    mut range: Range<u64>,
    mut limit: u64,
) -> Result<bool> {
    while range.end.saturating_sub(range.start) > limit {
        let data = map.first_data(ino, range.clone())?.unwrap_or(range.end);
        let Some(left) = limit.checked_sub(data - range.start) else {
            return Ok(true);
        };
        (limit, range.start) = (left, map.first_hole(ino, data..range.end)?);
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_counts_once_however_many_ranges_touch_it() {
        for (ranges, blocks) in [
            (vec![], 0),
            (vec![0..3, 9..12], 1),
            (vec![4095..4097, 8192..12288], 3),
            (vec![20477..20480, 0..3, 5000..5003], 3),
            (vec![0..20000, 5000..5003], 5),
        ] {
            assert_eq!(touched(ranges.clone()), blocks * BLOCK, "{ranges:?}");
        }
    }
}
