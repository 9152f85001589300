//! How a stripe's data is cut into frames, each compressed on its own.
//!
//! The *packed* bytes are the frames end to end. A frame that is as long packed as it is in the data
//! is stored plain, whatever was tried on it, and only such a one may be longer than [`FRAME_LEN`].

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub const FRAME_LEN: usize = 128 << 10;
/// Of a directory. Its value is the text that `regenfs set` takes.
pub const COMPRESSION_XATTR: &[u8] = b"trusted.regenfs.compression";

/// The numbers are disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Compression {
    #[default]
    Off = 0,
    Lz4 = 1,
    Zstd = 2,
}

impl Compression {
    pub const ALL: [Compression; 3] = [Compression::Off, Compression::Lz4, Compression::Zstd];
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub data: Range<usize>,
    pub packed: Range<usize>,
    pub method: Compression,
}

impl Frame {
    pub fn is_plain(&self) -> bool {
        self.data.len() == self.packed.len()
    }
}

/// Where a frame ends in the data and in the packed bytes, and its method.
type Entry = [u8; 9];

/// The index of a stripe's frames. It is kept as the tables have it, since each read gets it from there.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frames(Bytes);

fn ends(&[d0, d1, d2, d3, p0, p1, p2, p3, _]: &Entry) -> [usize; 2] {
    [[d0, d1, d2, d3], [p0, p1, p2, p3]].map(|it| u32::from_le_bytes(it) as usize)
}

/// The place in `to` that is as far along as `at` is in `from`.
fn scale(at: usize, from: &Range<usize>, to: &Range<usize>) -> usize {
    to.start + at.saturating_sub(from.start).min(from.len()) * to.len() / from.len().max(1)
}

impl FromIterator<Frame> for Frames {
    fn from_iter<I: IntoIterator<Item = Frame>>(frames: I) -> Frames {
        let entry = |it: Frame| {
            let ends = [it.data.end, it.packed.end].map(|end| (end as u32).to_le_bytes());
            ends.into_iter().flatten().chain([it.method as u8])
        };
        Frames(frames.into_iter().flat_map(entry).collect())
    }
}

impl Frames {
    fn entries(&self) -> &[Entry] {
        self.0.as_chunks().0
    }

    fn from(&self, first: usize) -> impl Iterator<Item = Frame> {
        let entries = self.entries();
        let mut start = first.checked_sub(1).map_or([0; 2], |it| ends(&entries[it]));
        entries[first..].iter().map(move |entry| {
            let ([data, packed], end) = (std::mem::replace(&mut start, ends(entry)), ends(entry));
            let method = Compression::ALL.get(usize::from(entry[8]));
            Frame {
                data: data..end[0],
                packed: packed..end[1],
                method: method.copied().unwrap_or_default(),
            }
        })
    }

    /// Whether it describes `len` bytes of data, and no frame claims to expand beyond [`FRAME_LEN`].
    pub fn is_valid(&self, len: usize) -> bool {
        let is_sane = |it: Frame| {
            (1..=it.data.len()).contains(&it.packed.len())
                && (it.is_plain() || (it.method != Compression::Off && it.data.len() <= FRAME_LEN))
        };
        self.0.len() == size_of_val(self.entries())
            && self.entries().last().is_some_and(|it| ends(it)[0] == len)
            && self.from(0).all(is_sane)
    }

    pub fn packed_len(&self) -> usize {
        self.entries().last().map_or(0, |it| ends(it)[1])
    }

    /// Those that have a part of `range` of the data.
    pub fn over(&self, range: Range<usize>) -> impl Iterator<Item = Frame> {
        let first = (self.entries()).partition_point(|it| ends(it)[0] <= range.start);
        (self.from(first)).take_while(move |it| it.data.start.max(range.start) < range.end)
    }

    /// The packed bytes that must be read for `range` of the data.
    pub fn covering(&self, range: Range<usize>) -> Range<usize> {
        let edge = |at: usize, rounded: fn(Range<usize>) -> usize, inside: usize| match self
            .over(inside..inside + 1)
            .next()
        {
            Some(it) if !it.is_plain() => rounded(it.packed),
            _ => self.packed_before(at),
        };
        if range.is_empty() {
            return 0..0;
        }
        edge(range.start, |it| it.start, range.start)..edge(range.end, |it| it.end, range.end - 1)
    }

    /// The packed bytes that stand for the data before `offset`, if each frame is taken to shrink evenly.
    fn packed_before(&self, offset: usize) -> usize {
        let frame = self.over(offset..offset + 1).next();
        frame.map_or(self.packed_len(), |it| scale(offset, &it.data, &it.packed))
    }

    /// The share of the packed bytes that `range` of the data has. Those of its parts add up to it.
    pub fn weight(&self, range: Range<usize>) -> usize {
        (self.packed_before(range.end)).saturating_sub(self.packed_before(range.start))
    }

    /// The data that cannot be had without these `packed` bytes.
    pub fn depending_on(&self, packed: Range<usize>) -> Range<usize> {
        let first = self
            .entries()
            .partition_point(|it| ends(it)[1] <= packed.start);
        let hurt = |it: Frame| match it.is_plain() {
            true => {
                scale(packed.start, &it.packed, &it.data)..scale(packed.end, &it.packed, &it.data)
            }
            false => it.data,
        };
        let frames = self
            .from(first)
            .take_while(|it| it.packed.start < packed.end);
        frames
            .map(hurt)
            .reduce(|a, b| a.start..b.end)
            .unwrap_or_default()
    }

    /// About the offset in the data that lies at `packed`.
    pub fn offset_at(&self, packed: usize) -> usize {
        let first = self.entries().partition_point(|it| ends(it)[1] < packed);
        let frame = self
            .from(first.min(self.entries().len().saturating_sub(1)))
            .next();
        frame.map_or(0, |it| scale(packed, &it.packed, &it.data))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frames(ends: &[(usize, usize)]) -> Frames {
        let frame = |&(data, packed)| Frame {
            data: 0..data,
            packed: 0..packed,
            method: Compression::Lz4,
        };
        ends.iter().map(frame).collect()
    }

    #[test]
    fn a_read_takes_whole_frames_unless_they_are_plain() {
        let frames = frames(&[(100, 10), (200, 110), (300, 130)]);
        let asked = [5..6, 0..100, 120..130, 99..101, 150..201, 7..7];
        let expected = [0..10, 0..10, 30..40, 0..11, 60..130, 0..0];
        assert_eq!(asked.map(|it| frames.covering(it)), expected);
        let packed = [0, 5, 10, 60, 130, 999];
        assert_eq!(
            packed.map(|it| frames.offset_at(it)),
            [0, 50, 100, 150, 300, 300]
        );
        assert_eq!(
            [9..11, 20..30, 110..111].map(|it| frames.depending_on(it)),
            [0..101, 110..120, 200..300]
        );
    }

    #[test]
    fn weights_add_up() {
        let frames = frames(&[(100, 7), (200, 107), (300, 130)]);
        let bytes = Vec::from_iter((0..300).map(|at| frames.weight(at..at + 1)));
        assert!(bytes.iter().all(|it| *it <= 1));
        for range in [0..300, 33..250, 100..200] {
            assert_eq!(
                frames.weight(range.clone()),
                bytes[range].iter().sum::<usize>()
            );
        }
        assert_eq!(frames.weight(0..300), 130);
    }

    #[test]
    fn a_frame_may_not_expand_without_bound() {
        const GIB: usize = 1 << 30;
        assert!(frames(&[(FRAME_LEN, 1), (GIB, GIB - FRAME_LEN + 1)]).is_valid(GIB));
        let wrong: [&[_]; 6] = [
            &[],
            &[(GIB, 100)],
            &[(GIB, GIB + 1)],
            &[(GIB - 1, GIB - 1)],
            &[(5, 0), (GIB, GIB - 5)],
            &[(9, 9), (5, 5), (GIB, GIB)],
        ];
        assert!(wrong.iter().all(|it| !frames(it).is_valid(GIB)));
    }
}
