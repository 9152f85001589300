//! Making a stream, a part at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::commands::{self, unless_gone};
use super::plan::{self, Item};
use crate::catalog::{Delta, Paths, View, snapshots};
use crate::error::{Error, Result};
use crate::format::stream::{Encoder, Header, Position, Record, Token};
use crate::fs::Fs;
use crate::ids::{Dated, Generation, Ino};
use crate::reasons::Refusal;
use crate::text;

/// A part ends once it is this long.
const PART_LEN: usize = 512 << 10;

/// Counts the bytes of files.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub is_complete: bool,
}

pub struct Sender {
    fs: Arc<Fs>,
    delta: Delta,
    encoder: Encoder,
    planned: VecDeque<Item>,
    /// Of the last item that has been planned.
    position: Position,
    progress: Progress,
}

impl Sender {
    /// For the snapshot `name`: what has changed `since` another, and follows where a `token` says that the receiver is.
    pub fn new(
        fs: Arc<Fs>,
        name: &[u8],
        since: Option<&[u8]>,
        token: Option<&str>,
    ) -> Result<Sender> {
        let pool = fs.pool();
        let (delta, snapshot, base) = pool.read(|view| {
            let get = |it: Generation| -> Result<_> {
                Ok(snapshots::get(view, it)?.ok_or(Refusal::SnapshotGone)?)
            };
            let delta = commands::delta(view, since, Some(name))?;
            Ok((
                delta,
                get(commands::named(view, name)?)?,
                delta.old.map(get).transpose()?,
            ))
        })?;
        let (last_ino, snapshot, base) = (
            snapshot.last_ino,
            snapshot.identity,
            base.map(|it| it.identity),
        );
        let ids = (snapshot.id, base.as_ref().map(|it| it.id));
        let resumed = |text| {
            Token::parse(text)
                .filter(|it| it.ids == ids)
                .ok_or(Refusal::BadToken)
        };
        let after = token
            .map(resumed)
            .transpose()?
            .map(|it| it.position)
            .unwrap_or_default();
        let (mut position, mut data_bytes) = (after.clone(), 0u64);
        while let items = unless_gone(pool.read(|view| plan::next_items(view, delta, &position)))?
            && let Some(last) = items.last()
        {
            position = last.position();
            for item in items {
                if let Item::Data(_, range) = item {
                    data_bytes = data_bytes.saturating_add(range.end - range.start);
                }
            }
        }
        let header = Header {
            snapshot,
            base,
            last_ino,
            after: after.clone(),
            data_bytes,
        };
        Ok(Sender {
            fs,
            delta,
            encoder: Encoder::default(),
            planned: [Item::Record(Record::Begin(header))].into(),
            position: after,
            progress: Progress {
                total_bytes: data_bytes,
                ..Progress::default()
            },
        })
    }

    fn next_item(&mut self) -> Result<Item> {
        if self.planned.is_empty() {
            self.planned = self
                .fs
                .pool()
                .read(|view| plan::next_items(view, self.delta, &self.position))?
                .into();
            self.position = self.planned.back().map_or(Position::End, Item::position);
        }
        Ok(self
            .planned
            .pop_front()
            .unwrap_or(Item::Record(Record::End)))
    }

    fn unreadable(&self, ino: Ino, why: &str) -> Error {
        let find = |view: &View| Paths::new(view, self.delta.new, [ino], false)?.of(ino);
        let path = self
            .fs
            .pool()
            .read(find)
            .ok()
            .and_then(|mut paths| paths.pop());
        Error::Unavailable(format!(
            "cannot read {}: {why}",
            text::name(&path.unwrap_or_default())
        ))
    }

    fn next_record(&mut self) -> Result<Record> {
        let (ino, range) = match self.next_item()? {
            Item::Record(record) => return Ok(record),
            Item::Data(ino, range) => (ino, range),
        };
        let len = range.end - range.start;
        let bytes = match self.fs.read(
            Dated::number_in(ino, self.delta.new),
            range.start,
            len as usize,
        ) {
            Err(Error::Unavailable(why)) => return Err(self.unreadable(ino, &why)),
            bytes => bytes?.to_vec().into(),
        };
        self.progress.done_bytes += len;
        Ok(Record::Data {
            ino,
            start: range.start,
            bytes,
        })
    }

    /// After an error, it is of no further use.
    pub fn next_part(&mut self) -> Result<(Vec<u8>, Progress)> {
        let mut part = Vec::new();
        while part.len() < PART_LEN && !self.progress.is_complete {
            let record = unless_gone(self.next_record())?;
            self.encoder.append(&mut part, &record);
            self.progress.is_complete = record == Record::End;
        }
        Ok((part, self.progress))
    }
}
