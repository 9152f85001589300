//! The one place where values become bytes, and the frame that protects them.
//!
//! Values use bincode's fixed-width little-endian encoding. Labels, state files
//! and journal records are frames: a 32-byte header, then a payload. The header
//! is the same in every format version, so a newer pool is told from a damaged one.

use std::io;

use bincode::config::{self, Config};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::crc;
use crate::error::Result;
use crate::hash::xxh3_64;

pub const FORMAT_VERSION: u32 = 2;
pub const HEADER_LEN: usize = 32;
const VALUE_LIMIT: usize = 1 << 20;

pub type Magic = [u8; 8];

/// What a pool has come to use that an earlier release of its format may not know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features(pub u32);

impl Features {
    /// Set when the pool is made, or never.
    pub const ENCRYPTED: Features = Features(1 << 16);
    /// Those that this release knows.
    const KNOWN: u32 = Features::ENCRYPTED.0;
    /// Those that a release must know to read the pool. To write it, it must know all.
    const NEEDED_TO_READ: u32 = 0xffff_0000;

    pub fn is_encrypted(self) -> bool {
        self.0 & Features::ENCRYPTED.0 != 0
    }

    pub fn allow_reading(self) -> bool {
        self.0 & !Features::KNOWN & Features::NEEDED_TO_READ == 0
    }

    pub fn allow_writing(self) -> bool {
        self.0 & !Features::KNOWN == 0
    }
}

fn encoding() -> impl Config {
    config::legacy().with_limit::<VALUE_LIMIT>()
}

pub fn append<T: Serialize>(out: &mut impl io::Write, value: &T) {
    bincode::serde::encode_into_std_write(value, out, encoding())
        .expect("plain data encodes into a vector");
}

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut out = Vec::with_capacity(32);
    append(&mut out, value);
    out
}

/// Decodes one value from the front of `input`, and steps past it.
pub fn take<T: DeserializeOwned>(input: &mut &[u8]) -> Option<T> {
    let (value, used) = bincode::serde::decode_from_slice(input, encoding()).ok()?;
    *input = &input[used..];
    Some(value)
}

pub fn decode<T: DeserializeOwned>(mut input: &[u8]) -> Option<T> {
    take(&mut input).filter(|_| input.is_empty())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameError {
    Damaged,
    Newer { version: u32, features: u32 },
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub version: u32,
    pub features: Features,
    pub payload_len: usize,
    /// Hash of the payload, which also chains journal records.
    pub hash: u64,
}

/// Frames `payload`, and returns the frame with the payload's hash.
pub fn frame(magic: Magic, features: Features, payload: &[u8]) -> (Vec<u8>, u64) {
    let hash = xxh3_64(payload);
    let mut out = encode(&(magic, FORMAT_VERSION, features, payload.len() as u32, hash));
    let check = crc::of(&out);
    append(&mut out, &check);
    out.extend_from_slice(payload);
    (out, hash)
}

pub fn header(magic: Magic, bytes: &[u8]) -> Result<Header, FrameError> {
    let bytes = bytes.get(..HEADER_LEN).ok_or(FrameError::Damaged)?;
    let (found, version, features, len, hash, check): (Magic, u32, u32, u32, u64, u32) =
        decode(bytes).ok_or(FrameError::Damaged)?;
    if found != magic || check != crc::of(&bytes[..HEADER_LEN - 4]) || version == 0 {
        return Err(FrameError::Damaged);
    }
    if version > FORMAT_VERSION || !Features(features).allow_reading() {
        return Err(FrameError::Newer { version, features });
    }
    Ok(Header {
        version,
        features: Features(features),
        payload_len: len as usize,
        hash,
    })
}

/// Returns the verified payload of the frame at the start of `bytes`, and its hash.
pub fn unframe(magic: Magic, bytes: &[u8]) -> Result<(&[u8], u64), FrameError> {
    let header = header(magic, bytes)?;
    match bytes[HEADER_LEN..].get(..header.payload_len) {
        Some(payload) if xxh3_64(payload) == header.hash => Ok((payload, header.hash)),
        _ => Err(FrameError::Damaged),
    }
}
