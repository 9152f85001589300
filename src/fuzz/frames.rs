//! The index of a stripe's frames, and the frames themselves.

use super::edit;
use crate::format::frames::{Compression, FRAME_LEN, Frames};
use crate::format::wire;
use crate::stripe::{compress, expand};

/// Tries `input` as an index, as a frame, as changes to real ones, and as data.
pub fn frames(input: &[u8]) {
    let data = [input, b"x"]
        .concat()
        .repeat(1 + 40_000 / (input.len() + 1));
    let wishes = vec![(0, Compression::Lz4), (33_000, Compression::Zstd)];
    let (real, packed) = compress(&data, &wishes, data.len());
    assert!(real.is_valid(data.len()));
    for frame in real.over(0..data.len()).filter(|it| !it.is_plain()) {
        let mut packed = packed.as_ref().expect("it has shrunk")[frame.packed].to_vec();
        let mut out = vec![0; frame.data.len()];
        assert!(expand(frame.method, &packed, &mut out) && out == data[frame.data]);
        edit(&mut packed, input);
        let _ = [&packed[..], input].map(|it| expand(frame.method, it, &mut out));
    }

    let mut edited = wire::encode(&real);
    edit(&mut edited[8..], &input[..input.len().min(8)]);
    for bytes in [edited, wire::encode(&serde_bytes::Bytes::new(input))] {
        let frames: Frames = wire::decode(&bytes).unwrap_or_default();
        // Counting goes by an index that nobody has checked.
        let len = frames.offset_at(frames.packed_len());
        let _ = (frames.weight(len / 3..len), frames.depending_on(0..len));
        if frames.is_valid(len) {
            assert_eq!(frames.covering(0..len), 0..frames.packed_len());
            assert_eq!(frames.weight(0..len), frames.packed_len());
            assert!(
                frames
                    .over(0..len)
                    .all(|it| it.is_plain() || it.data.len() <= FRAME_LEN)
            );
        }
    }
}
