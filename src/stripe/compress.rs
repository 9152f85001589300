//! Compressing a stripe's data frame by frame, and expanding one frame.

use crate::buf::Buf;
use crate::format::frames::{Compression, FRAME_LEN, Frame, Frames};

/// A compressed frame is not cut shorter for a change of method, which bounds the index.
const SHORTEST_FRAME: usize = FRAME_LEN / 4;
const ZSTD_LEVEL: i32 = 3;
const SAMPLES: usize = 16;
const SAMPLE_LEN: usize = 64;
/// Bytes that look random may repeat all the same. One in so many such frames is tried.
const PROBE_EVERY: u32 = 32;

/// From which offset on the data is to have which method, ascending. Before the first, it is off.
pub type Wishes = Vec<(usize, Compression)>;

/// Whether a sample has all byte values about equally often, as photos and films do.
fn looks_random(frame: &[u8]) -> bool {
    const COUNT: usize = SAMPLES * SAMPLE_LEN;
    if frame.len() < 4 * COUNT {
        return false;
    }
    let (mut seen, mut pairs) = ([0; 256], 0);
    for part in frame.chunks_exact(frame.len() / SAMPLES).take(SAMPLES) {
        for &byte in &part[..SAMPLE_LEN] {
            pairs += seen[usize::from(byte)];
            seen[usize::from(byte)] += 1;
        }
    }
    // Random bytes have COUNT² / 512 equal pairs. Saving a sixteenth by their frequencies takes 1.4 times that.
    pairs < COUNT * COUNT / 512 * 13 / 10
}

#[derive(Default)]
struct Compressor {
    zstd: Option<zstd::bulk::Compressor<'static>>,
    scratch: Vec<u8>,
    /// The frames that looked random since the last one that was tried, and shrank.
    passed: u32,
}

impl Compressor {
    /// The length in `scratch`, if that saves a sixteenth. Less is not worth the slower reads.
    fn run(&mut self, method: Compression, frame: &[u8]) -> Option<usize> {
        (self.scratch).resize(lz4_flex::block::get_maximum_output_size(FRAME_LEN), 0);
        let len = match method {
            Compression::Off => None,
            Compression::Lz4 => lz4_flex::block::compress_into(frame, &mut self.scratch).ok(),
            Compression::Zstd => {
                let new = || zstd::bulk::Compressor::new(ZSTD_LEVEL).ok();
                self.zstd = self.zstd.take().or_else(new);
                (self
                    .zstd
                    .as_mut()?
                    .compress_to_buffer(frame, &mut self.scratch[..]))
                .ok()
            }
        };
        len.filter(|len| len + frame.len() / 16 < frame.len())
    }

    fn shrink(&mut self, method: Compression, frame: &[u8]) -> Option<&[u8]> {
        if method != Compression::Off && looks_random(frame) {
            self.passed += 1;
            (self.passed % PROBE_EVERY == 1).then(|| self.run(Compression::Lz4, frame))??;
            self.passed = 0;
        }
        self.run(method, frame).map(|len| &self.scratch[..len])
    }
}

/// Cuts `data` into frames. If any has shrunk, also returns the packed bytes, at the start of a buffer
/// of `room` bytes.
pub fn compress(data: &[u8], wishes: &Wishes, room: usize) -> (Frames, Option<Buf>) {
    let (mut compressor, mut frames, mut out) = (Compressor::default(), Vec::new(), None);
    let (mut start, mut packed) = (0, 0);
    while start < data.len() {
        let next = wishes.partition_point(|it| it.0 <= start);
        let method = next
            .checked_sub(1)
            .map_or(Compression::Off, |it| wishes[it].1);
        let (least, most) = match method {
            Compression::Off => (start, data.len()),
            _ => (start + SHORTEST_FRAME, data.len().min(start + FRAME_LEN)),
        };
        let mut changes = wishes[next..].iter().take_while(|it| it.0 < most);
        let change = changes.find(|it| it.1 != method);
        let end = change.map_or(most, |it| it.0.max(least).min(most));

        let shrunk = compressor.shrink(method, &data[start..end]);
        if shrunk.is_some() && out.is_none() {
            out.insert(Buf::brief(room))[..start].copy_from_slice(&data[..start]);
        }
        let bytes = shrunk.unwrap_or(&data[start..end]);
        (out.iter_mut()).for_each(|it| it[packed..][..bytes.len()].copy_from_slice(bytes));
        let mut frame = Frame {
            data: start..end,
            packed: packed..packed + bytes.len(),
            method,
        };
        (start, packed) = (end, frame.packed.end);
        let joins = |it: &mut Frame| it.method == method && it.is_plain() && frame.is_plain();
        if let Some(last) = frames.pop_if(joins) {
            (frame.data.start, frame.packed.start) = (last.data.start, last.packed.start);
        }
        frames.push(frame);
    }
    (frames.into_iter().collect(), out)
}

/// Fills `into` from the `packed` bytes of a frame. Returns false unless they make exactly that.
#[must_use]
pub fn expand(method: Compression, packed: &[u8], into: &mut [u8]) -> bool {
    let len = match method {
        Compression::Off => None,
        Compression::Lz4 => lz4_flex::block::decompress_into(packed, into).ok(),
        // In one go it needs no window, whatever its header asks for.
        Compression::Zstd => zstd::bulk::decompress_to_buffer(packed, into).ok(),
    };
    len == Some(into.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use Compression::*;

    fn noise(len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
        bytes
    }

    fn frames_of(data: &[u8], wishes: &[(usize, Compression)]) -> Vec<Frame> {
        let (frames, packed) = compress(data, &wishes.to_vec(), data.len());
        assert!(frames.is_valid(data.len()));
        assert_eq!(packed.is_some(), frames.packed_len() < data.len());
        for frame in frames.over(0..data.len()) {
            let stored = &packed.as_deref().unwrap_or(data)[frame.packed.clone()];
            let mut expanded = vec![0; frame.data.len()];
            match frame.is_plain() {
                true => expanded.copy_from_slice(stored),
                false => assert!(expand(frame.method, stored, &mut expanded)),
            }
            assert!(expanded == data[frame.data]);
        }
        frames.over(0..data.len()).collect()
    }

    #[test]
    fn frames_follow_the_wishes_and_plain_ones_join() {
        const K: usize = 1 << 10;
        let data = [noise(300 * K), vec![7; 400 * K]].concat();
        let wishes = [
            (10 * K, Zstd),
            (400 * K, Lz4),
            (401 * K, Off),
            (600 * K, Lz4),
        ];
        let found = frames_of(&data, &wishes).into_iter();
        let expected = [
            (10, Off, true),
            (266, Zstd, true),
            (394, Zstd, false),
            (426, Zstd, false),
            (600, Off, true),
            (700, Lz4, false),
        ];
        assert_eq!(
            Vec::from_iter(found.map(|it| (it.data.end / K, it.method, it.is_plain()))),
            expected
        );
    }

    #[test]
    fn noise_is_one_plain_frame_unless_it_repeats() {
        let random = noise(40 * FRAME_LEN);
        assert!(random.chunks(FRAME_LEN).all(looks_random));
        assert!(matches!(&frames_of(&random, &[(0, Zstd)])[..], [only] if only.is_plain()));
        let repeated = frames_of(&noise(20_011).repeat(50), &[(0, Zstd)]);
        assert!(repeated.iter().all(|it| it.packed.len() < 21_000));
    }

    #[test]
    fn a_frame_expands_to_its_own_length_or_is_refused() {
        let bomb = vec![0; 8 << 20];
        let packed = [
            (Lz4, lz4_flex::block::compress(&bomb)),
            (Zstd, zstd::bulk::compress(&bomb, 1).unwrap()),
        ];
        for (method, packed) in packed {
            let lens = [FRAME_LEN, bomb.len(), bomb.len() + 1];
            assert_eq!(
                lens.map(|len| expand(method, &packed, &mut vec![0; len])),
                [false, true, false]
            );
        }
    }
}
