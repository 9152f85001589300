//! CRC-32C.
//!
//! The pages of a block come from main memory, and each has a checksum of its own. Four at a time
//! keep the processor's CRC unit and its memory busy, and take a third as long as one after another.

use crate::buf::PAGE;

const LANES: usize = 4;

pub fn of(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Each page of `bytes`, with its checksum. The last may be short.
pub fn pages(bytes: &[u8]) -> impl Iterator<Item = (&[u8], u32)> {
    bytes.chunks(LANES * PAGE).flat_map(|group| {
        let sums = group.as_chunks().0.try_into().ok().and_then(together);
        let with_sum = move |(lane, page)| (page, sums.map_or_else(|| of(page), |it| it[lane]));
        group.chunks(PAGE).enumerate().map(with_sum)
    })
}

#[cfg(not(target_arch = "x86_64"))]
fn together(_: &[[u8; PAGE]; LANES]) -> Option<[u32; LANES]> {
    None
}

#[cfg(target_arch = "x86_64")]
fn together(pages: &[[u8; PAGE]; LANES]) -> Option<[u32; LANES]> {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_crc32_u64, _mm_prefetch};

    const LINE: usize = 64;

    #[target_feature(enable = "sse4.2")]
    fn kernel(pages: &[[u8; PAGE]; LANES]) -> [u32; LANES] {
        let (mut sums, next) = ([u32::MAX.into(); LANES], pages.as_ptr_range().end);
        for line in (0..PAGE).step_by(LINE) {
            for lane in 0..LANES {
                let ahead = next.wrapping_byte_add(line * LANES + lane * LINE);
                _mm_prefetch::<_MM_HINT_T0>(ahead.cast());
            }
            for word in line / 8..(line + LINE) / 8 {
                for (sum, page) in sums.iter_mut().zip(pages) {
                    *sum = _mm_crc32_u64(*sum, u64::from_le_bytes(page.as_chunks().0[word]));
                }
            }
        }
        sums.map(|sum| !(sum as u32))
    }

    // SAFETY: the processor has the one feature that the kernel needs.
    is_x86_feature_detected!("sse4.2").then(|| unsafe { kernel(pages) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_have_the_checksums_that_they_have_alone() {
        assert_eq!(of(b"123456789"), 0xe306_9283);
        let mut bytes = vec![0; 9 * PAGE + 1];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        for len in (0..=9).flat_map(|count| [count * PAGE, (count * PAGE).saturating_sub(5)]) {
            let bytes = &bytes[1..][..len];
            let alone = bytes.chunks(PAGE).map(|page| (page, of(page)));
            assert!(pages(bytes).eq(alone), "{len} bytes");
        }
    }
}
