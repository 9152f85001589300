//! What `send` writes and `receive` reads. `docs/format-stream.md` specifies it.
//!
//! After a preamble, each record has a frame whose hash chains to the one before.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::rows::Time;
use super::wire::{self, Magic};
use crate::crc;
use crate::hash::xxh3_64_with_seed;
use crate::ids::{Dated, Ino};
use crate::reasons::BadStream;

const MAGIC: Magic = *b"RGNFSSND";
pub const VERSION: u32 = 1;
const PREAMBLE_LEN: usize = 12;
const MAX_RECORD_LEN: usize = 1 << 20;
/// Of the bytes of a file in one record.
pub const MAX_DATA_LEN: usize = MAX_RECORD_LEN / 2;

/// Files have numbers below this. As many again are left to those that the receiver makes later.
pub const INOS: Ino = Dated::INOS / 2;

/// What a snapshot keeps in whichever pool it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub id: u128,
    pub name: ByteBuf,
    pub time: Time,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub snapshot: Identity,
    /// The snapshot that the receiver must have.
    pub base: Option<Identity>,
    /// The last number that the sender had given a file.
    pub last_ino: Ino,
    /// The records up to here are left out.
    pub after: Position,
    /// The bytes of files that follow, for a progress bar.
    pub data_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub size: u64,
    /// Of access, modification, change and birth.
    pub times: [Time; 4],
    /// Of a symbolic link.
    pub target: ByteBuf,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Begin(Header),
    Unlink {
        dir: Ino,
        name: ByteBuf,
    },
    Remove {
        ino: Ino,
    },
    /// Makes the file if it is not there.
    File {
        ino: Ino,
        attributes: Attributes,
    },
    Xattr {
        ino: Ino,
        name: ByteBuf,
        value: Option<ByteBuf>,
    },
    Data {
        ino: Ino,
        start: u64,
        bytes: ByteBuf,
    },
    Hole {
        ino: Ino,
        start: u64,
        end: u64,
    },
    Link {
        dir: Ino,
        name: ByteBuf,
        ino: Ino,
    },
    End,
}

/// Records come in this order. It does not depend on how a file's bytes are cut into records.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Position {
    #[default]
    Begin,
    Unlink(Ino, ByteBuf),
    File(Ino, Part),
    Link(Ino, ByteBuf),
    End,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Part {
    Attributes,
    Xattr(ByteBuf),
    /// Up to this offset.
    Bytes(u64),
}

impl Record {
    pub fn position(&self) -> Position {
        match self {
            Record::Begin(_) => Position::Begin,
            Record::Unlink { dir, name } => Position::Unlink(*dir, name.clone()),
            Record::Remove { ino } | Record::File { ino, .. } => {
                Position::File(*ino, Part::Attributes)
            }
            Record::Xattr { ino, name, .. } => Position::File(*ino, Part::Xattr(name.clone())),
            Record::Data { ino, start, bytes } => {
                Position::File(*ino, Part::Bytes(start.saturating_add(bytes.len() as u64)))
            }
            Record::Hole { ino, end, .. } => Position::File(*ino, Part::Bytes(*end)),
            Record::Link { dir, name, .. } => Position::Link(*dir, name.clone()),
            Record::End => Position::End,
        }
    }
}

/// Tells a sender where a receiver has got to.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    /// The ids of the snapshot, and of its base.
    pub ids: (u128, Option<u128>),
    pub position: Position,
}

impl Token {
    pub fn to_text(&self) -> String {
        let mut bytes = wire::encode(self);
        bytes.extend(crc::of(&bytes).to_le_bytes());
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub fn parse(text: &str) -> Option<Token> {
        let byte = |at: usize| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
        let bytes: Vec<u8> = (0..text.len())
            .step_by(2)
            .map(byte)
            .collect::<Option<_>>()?;
        let (token, check) = bytes.split_last_chunk()?;
        wire::decode(token).filter(|_| crc::of(token).to_le_bytes() == *check)
    }
}

#[derive(Default)]
pub struct Encoder {
    /// Of the last frame.
    hash: Option<u64>,
}

impl Encoder {
    pub fn append(&mut self, out: &mut Vec<u8>, record: &Record) {
        if self.hash.is_none() {
            wire::append(out, &(MAGIC, VERSION));
        }
        let payload = wire::encode(record);
        let hash = xxh3_64_with_seed(&payload, self.hash.unwrap_or(0));
        wire::append(out, &(payload.len() as u32));
        out.extend(payload);
        wire::append(out, &hash);
        self.hash = Some(hash);
    }
}

/// It holds what it was last given, and less than one record more.
#[derive(Default)]
pub struct Decoder {
    bytes: Vec<u8>,
    used: usize,
    /// Of the last frame. `None` before the preamble.
    hash: Option<u64>,
}

impl Decoder {
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.used));
        self.bytes.extend(bytes);
    }

    /// `None` if it needs more bytes.
    pub fn next_record(&mut self) -> Result<Option<Record>, BadStream> {
        let mut rest = &self.bytes[self.used..];
        let Some(seed) = self.hash else {
            return match wire::take::<(Magic, u32)>(&mut rest) {
                None => Ok(None),
                Some((MAGIC, VERSION)) => {
                    (self.used, self.hash) = (PREAMBLE_LEN, Some(0));
                    self.next_record()
                }
                Some((MAGIC, version @ 1..)) => Err(BadStream::Newer(version)),
                Some(_) => Err(BadStream::NotAStream),
            };
        };
        let (payload, hash) = match wire::take::<u32>(&mut rest).map(|len| len as usize) {
            Some(len) if len > MAX_RECORD_LEN => return Err(BadStream::Damaged),
            Some(len) if rest.len() >= len + 8 => rest[..len + 8].split_at(len),
            _ => return Ok(None),
        };
        self.hash = Some(xxh3_64_with_seed(payload, seed));
        if self.hash != wire::decode(hash) {
            return Err(BadStream::Damaged);
        }
        self.used += 4 + payload.len() + 8;
        wire::decode(payload)
            .map(Some)
            .ok_or(BadStream::Invalid("a record is malformed"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn records() -> [Record; 3] {
        let bytes = ByteBuf::from("bytes");
        [
            Record::Remove { ino: 7 },
            Record::Data {
                ino: 8,
                start: 9,
                bytes,
            },
            Record::End,
        ]
    }

    fn encoded() -> Vec<u8> {
        let (mut encoder, mut out) = (Encoder::default(), Vec::new());
        records().iter().for_each(|it| encoder.append(&mut out, it));
        out
    }

    fn decoded(stream: &[u8]) -> Result<Vec<Record>, BadStream> {
        let (mut decoder, mut records) = (Decoder::default(), Vec::new());
        for byte in stream {
            decoder.push(&[*byte]);
            records.extend(decoder.next_record()?);
        }
        Ok(records)
    }

    #[test]
    fn no_changed_bit_and_no_missing_record_goes_unseen() {
        let stream = encoded();
        assert_eq!(decoded(&stream), Ok(records().into()));
        for bit in 0..8 * stream.len() {
            let mut flipped = stream.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            let is_short = |found: Vec<Record>| found.len() < 3 && records().starts_with(&found);
            assert!(decoded(&flipped).ok().is_none_or(is_short), "bit {bit}");
        }
        let without_first = [&stream[..PREAMBLE_LEN], &stream[PREAMBLE_LEN + 24..]].concat();
        assert_eq!(decoded(&without_first), Err(BadStream::Damaged));
    }

    #[test]
    fn a_mistyped_token_is_no_token() {
        let token = Token {
            ids: (1, Some(2)),
            position: Position::File(3, Part::Bytes(4)),
        };
        let text = token.to_text();
        assert_eq!(Token::parse(&text), Some(token));
        for wrong in [&text[1..], &text[2..], &text.replacen('1', "2", 1), "", "é"] {
            assert_eq!(Token::parse(wrong), None);
        }
    }
}
