//! The journal: one record per commit since the last checkpoint.
//!
//! Records start on page boundaries, so a torn write harms no earlier one. Each
//! names the hash of the one before, and the first that of the state file, so
//! what earlier rounds left in the file never replays.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use super::history::History;
use super::wire::{self, Features, Magic};
use crate::buf::{Buf, PAGE};
use crate::crypto::{Key, Purpose, TAG_LEN};
use crate::ids::Epoch;

const MAGIC: Magic = *b"RGNFSJNL";
pub const MAX_LEN: usize = 4 << 20;
/// The only kind of record so far: rows to set and to remove.
const KIND_ROWS: u32 = 0;

/// A key, with its new value or `None` for its removal.
pub type Row<'a> = (&'a [u8], Option<&'a [u8]>);
pub type Rows = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// The journal's length in a pool with this block size.
pub fn len_for(block_size: usize) -> usize {
    (block_size / 2)
        .clamp(64 << 10, MAX_LEN)
        .next_multiple_of(PAGE)
}

#[derive(PartialEq, Eq, Serialize, Deserialize)]
struct RecordHead {
    kind: u32,
    epoch: Epoch,
    sequence: u64,
    previous: u64,
}

impl RecordHead {
    fn after(history: &History, previous: u64) -> RecordHead {
        RecordHead {
            kind: KIND_ROWS,
            epoch: history.epoch,
            sequence: history.sequence + 1,
            previous,
        }
    }
}

/// The valid records of a journal.
#[derive(Default)]
pub struct Chain {
    pub rows: Rows,
    /// The hash of the last, or else of the state file.
    pub tip: u64,
}

/// The record for the commit that follows `history`, and its hash.
pub fn encode<'a>(
    history: &History,
    (features, key): (Features, Option<&Key>),
    previous: u64,
    rows: impl Iterator<Item = Row<'a>>,
) -> (Buf, u64) {
    let mut payload = wire::encode(&RecordHead::after(history, previous));
    let head_len = payload.len();
    for (key, value) in rows {
        wire::append(&mut payload, &(Bytes::new(key), value.map(Bytes::new)));
    }
    if let Some(key) = key {
        let (head, rows) = payload.split_at_mut(head_len);
        let tag = key.seal(Purpose::Record, head, rows);
        wire::append(&mut payload, &tag);
    }
    let (frame, hash) = wire::frame(MAGIC, features, &payload);
    (Buf::padded(&frame), hash)
}

/// Replays the journal `bytes` that follow a state file, and advances `history`.
pub fn parse(mut bytes: &[u8], history: &mut History, state_hash: u64, key: Option<&Key>) -> Chain {
    let mut chain = Chain {
        rows: Rows::new(),
        tip: state_hash,
    };
    while let Ok((payload, hash)) = wire::unframe(MAGIC, bytes) {
        let Some(rows) = rows(payload, &RecordHead::after(history, chain.tip), key) else {
            break;
        };
        chain.rows.extend(rows);
        chain.tip = hash;
        history.commit();
        bytes = bytes
            .get((wire::HEADER_LEN + payload.len()).next_multiple_of(PAGE)..)
            .unwrap_or_default();
    }
    chain
}

fn rows(payload: &[u8], expected: &RecordHead, key: Option<&Key>) -> Option<Rows> {
    let (head, mut plain) = (wire::encode(expected), Vec::new());
    let mut payload = payload.strip_prefix(&head[..])?;
    if let Some(key) = key {
        let (sealed, tag) = payload.split_last_chunk::<TAG_LEN>()?;
        plain.extend_from_slice(sealed);
        let is_genuine = key.open(
            Purpose::Record,
            &head,
            &mut plain,
            u128::from_le_bytes(*tag),
        );
        payload = is_genuine.then_some(&plain)?;
    }
    let mut rows = Rows::new();
    while !payload.is_empty() {
        let (key, value): (ByteBuf, Option<ByteBuf>) = wire::take(&mut payload)?;
        rows.insert(key.into_vec(), value.map(ByteBuf::into_vec));
    }
    Some(rows)
}

/// Whether `page` may begin the first record after a state file.
pub fn follows(page: &[u8], history: &History, state_hash: u64) -> bool {
    let head = wire::take(&mut page.get(wire::HEADER_LEN..).unwrap_or_default());
    head == Some(RecordHead::after(history, state_hash))
}
