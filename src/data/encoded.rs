//! A new stripe's data as it is going to be stored: compressed and encrypted, as far as the pool does either.

use bytes::Bytes;

use crate::buf::{Buf, PAGE};
use crate::catalog::Geometry;
use crate::crypto;
use crate::format::frames::Compression;
use crate::format::rows::{Compressed, Placement};
use crate::ids::StripeId;
use crate::stripe::{self, Wishes};

pub struct Encoded {
    /// It has no disks yet, and no live weight.
    pub placement: Placement,
    pub bytes: Bytes,
}

impl Encoded {
    /// Of the first `len` bytes of `data`. What is stored plain is not copied.
    pub fn new(
        geometry: &Geometry,
        id: StripeId,
        (data, len): (Bytes, usize),
        wishes: &Wishes,
    ) -> Encoded {
        let (plain, room) = (&data[..len], geometry.padded_stored_len(len));
        let is_wished = wishes.iter().any(|it| it.1 != Compression::Off);
        let (frames, shrunk) = is_wished
            .then(|| stripe::compress(plain, wishes, room))
            .unzip();
        let (shrunk, packed) = (
            shrunk.flatten(),
            frames.as_ref().map_or(len, |it| it.packed_len()),
        );
        let padded = geometry.padded_stored_len(packed);
        let overhead =
            (geometry.payload_len(padded) - packed + geometry.current_code().k() * PAGE) as u32;
        let mut placement = Placement {
            compressed: frames.map(|frames| Compressed {
                frames,
                live: 0,
                overhead,
            }),
            ..geometry.unplaced(len, packed)
        };
        if shrunk.is_none() && geometry.key().is_none() {
            return Encoded {
                placement,
                bytes: data,
            };
        }
        // A stripe that the journal brings back is sealed again under its id, and so is one in a fork.
        let salt = *placement.salt.insert(u128::from_le_bytes(crypto::random()));
        let source = shrunk.is_none().then_some(plain);
        let mut out = shrunk.unwrap_or_else(|| Buf::brief(room));
        if let Some(key) = geometry.key() {
            stripe::encrypt(&key.for_stripe(id, salt), source, packed, &mut out);
        }
        let padded = padded.min(room);
        out[stripe::stored_len(geometry.key(), packed)..padded].fill(0);
        Encoded {
            placement,
            bytes: out.freeze().slice(..padded),
        }
    }
}
