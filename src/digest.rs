//! A hash of a file's content that is the same wherever its holes are.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::buf::PAGE;
use crate::hash::xxh3_128;

pub const CHUNK: usize = 1 << 20;

/// The sum, in two halves, of a hash of each page that is not all zeros and of its offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(u64, u64);

impl Digest {
    pub fn new(size: u64) -> Digest {
        Digest(size, 0)
    }

    /// `offset` is a multiple of the page size.
    pub fn add(&mut self, offset: u64, bytes: &[u8]) {
        for (page, offset) in bytes.chunks(PAGE).zip((u128::from(offset)..).step_by(PAGE)) {
            if page != &[0; PAGE][..page.len()] {
                let hash = xxh3_128(
                    [xxh3_128(page), offset]
                        .map(u128::to_le_bytes)
                        .as_flattened(),
                );
                *self = Digest(
                    self.0.wrapping_add(hash as u64),
                    self.1.wrapping_add((hash >> 64) as u64),
                );
            }
        }
    }
}

/// Calls `visit` with the offset and the length of each chunk of whole pages that holds data.
/// `data_from` gives the next range of data.
pub fn for_each_chunk<E>(
    size: u64,
    mut data_from: impl FnMut(u64) -> Result<Option<Range<u64>>, E>,
    mut visit: impl FnMut(u64, usize) -> Result<(), E>,
) -> Result<(), E> {
    let (mut done, page) = (0, PAGE as u64);
    while done < size
        && let Some(data) = data_from(done)?
    {
        let start = (data.start / page * page).max(done);
        done = data
            .end
            .max(start + 1)
            .min(size)
            .next_multiple_of(page)
            .min(size);
        for offset in (start..done).step_by(CHUNK) {
            visit(offset, (done - offset).min(CHUNK as u64) as usize)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(content: &[u8], data: &[Range<u64>]) -> Digest {
        let mut digest = Digest::new(content.len() as u64);
        let data_from = |offset| Ok::<_, ()>(data.iter().find(|it| it.end > offset).cloned());
        for_each_chunk(content.len() as u64, data_from, |offset, len| {
            digest.add(offset, &content[offset as usize..][..len]);
            Ok(())
        })
        .unwrap();
        digest
    }

    #[test]
    fn holes_make_no_difference_and_every_byte_and_its_place_do() {
        let mut content = vec![0; 3 * CHUNK + 5];
        let whole =
            |content: &[u8]| digest(content, std::slice::from_ref(&(0..content.len() as u64)));
        (content[5000], content[5003], content[3 * CHUNK + 4]) = (1, 2, 3);
        let original = whole(&content);
        let data = [5000..5001, 5003..5004, 3 << 20..4 << 20];
        assert_eq!(digest(&content, &data), original);
        content.push(0);
        assert_ne!(whole(&content), original);
        content.pop();
        content[..2 * PAGE].rotate_left(PAGE);
        assert_ne!(whole(&content), original);
    }
}
