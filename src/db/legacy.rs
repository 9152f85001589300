//! Reading the metadata of format 1, which is a redb database. Nothing else uses redb.
//!
//! What redb writes as it opens and closes reaches only memory.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::{fmt, io};

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{
    BackendError, Database, ReadOnlyTable, ReadableDatabase, ReadableTable, StorageBackend,
    TableDefinition,
};

use super::cursor::KeyRange;
use crate::buf::PAGE;
use crate::format::legacy::{self, PageTable};
use crate::replica::Mirror;
use crate::replica::tree::Source;

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("regenfs");
/// One reader's failure makes redb fail all others too, so each tries this often.
const TRIES: usize = 3;
/// The most that a cursor reads at once.
const MOST_ROWS: usize = 64;

type Rows = ReadOnlyTable<&'static [u8], &'static [u8]>;

pub struct Legacy {
    mirror: Arc<Mirror>,
    table: Arc<PageTable>,
    /// After one failed read, redb has to be opened again.
    opened: Mutex<Option<Arc<Opened>>>,
}

struct Opened {
    rows: Rows,
    _db: Database,
    backend: Backend,
}

impl Drop for Opened {
    /// Whoever drops the last view may hold a lock, so closing must not wait for a disk.
    fn drop(&mut self) {
        self.backend.overlay.lock().is_cut_off = true;
    }
}

impl Legacy {
    pub fn new(mirror: Arc<Mirror>, table: Arc<PageTable>) -> Legacy {
        Legacy {
            mirror,
            table,
            opened: Mutex::default(),
        }
    }

    fn open(&self) -> Result<Arc<Opened>, redb::Error> {
        if let Some(opened) = self.opened.lock().clone() {
            return Ok(opened);
        }
        let (len, stored) = (self.table.len(), self.table.len());
        let backend = Backend {
            mirror: self.mirror.clone(),
            table: self.table.clone(),
            overlay: Arc::new(Mutex::new(Overlay {
                len,
                stored,
                ..Overlay::default()
            })),
        };
        // A migration fills the cache of nodes at the same time.
        let db = Database::builder()
            .set_cache_size(self.mirror.node_cache_bytes() / 2)
            .create_with_backend(backend.clone())?;
        let rows = db.begin_read()?.open_table(TABLE)?;
        let opened = Arc::new(Opened {
            rows,
            _db: db,
            backend,
        });
        *self.opened.lock() = Some(opened.clone());
        Ok(opened)
    }

    fn read<T>(&self, read: impl Fn(&Rows) -> Result<T, redb::Error>) -> io::Result<T> {
        let attempt = || {
            let opened = self.open()?;
            read(&opened.rows)
                .inspect_err(|_| _ = self.opened.lock().take_if(|it| Arc::ptr_eq(it, &opened)))
        };
        let result = (1..TRIES).fold(attempt(), |result, _| result.or_else(|_| attempt()));
        result.map_err(|error| io::Error::other(error.to_string()))
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.read(|rows| Ok(rows.get(key)?.map(|it| legacy::upgrade(key, it.value()))))
    }

    fn first_rows(
        &self,
        keys: KeyRange<'_>,
        count: usize,
    ) -> io::Result<VecDeque<(Vec<u8>, Vec<u8>)>> {
        self.read(|rows| {
            let mut found = VecDeque::new();
            for row in rows.range(keys)?.take(count) {
                let (key, value) = row?;
                found.push_back((
                    key.value().to_vec(),
                    legacy::upgrade(key.value(), value.value()),
                ));
            }
            Ok(found)
        })
    }
}

/// Goes through the rows of a range.
pub struct LegacyCursor<'a> {
    legacy: &'a Legacy,
    end: Bound<&'a [u8]>,
    rows: VecDeque<(Vec<u8>, Vec<u8>)>,
    /// How many it last asked for.
    count: usize,
}

impl<'a> LegacyCursor<'a> {
    pub fn new(legacy: &'a Legacy, keys: KeyRange<'a>) -> io::Result<LegacyCursor<'a>> {
        Ok(LegacyCursor {
            legacy,
            end: keys.1,
            rows: legacy.first_rows(keys, 1)?,
            count: 1,
        })
    }

    pub fn row(&self) -> Option<(&[u8], &[u8])> {
        self.rows.front().map(|(key, value)| (&key[..], &value[..]))
    }

    pub fn advance(&mut self) -> io::Result<()> {
        if let Some((last, _)) = self.rows.pop_front()
            && self.rows.is_empty()
            && self.end != Bound::Included(&last)
        {
            self.count = (2 * self.count).min(MOST_ROWS);
            self.rows = self
                .legacy
                .first_rows((Bound::Excluded(&last), self.end), self.count)?;
        }
        Ok(())
    }
}

/// The file that one open redb database sees.
#[derive(Clone)]
struct Backend {
    mirror: Arc<Mirror>,
    table: Arc<PageTable>,
    overlay: Arc<Mutex<Overlay>>,
}

#[derive(Default)]
struct Overlay {
    /// In pages.
    len: usize,
    /// The pages before this have never been cut off.
    stored: usize,
    written: BTreeMap<usize, Bytes>,
    is_cut_off: bool,
}

/// The pages that hold some bytes, each with its part of them.
fn pages_of(offset: u64, len: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    let (start, end) = (offset as usize, offset as usize + len);
    (start / PAGE..end.div_ceil(PAGE)).map(move |number| {
        (
            number,
            start.saturating_sub(number * PAGE)..(end - number * PAGE).min(PAGE),
        )
    })
}

impl Backend {
    fn page(&self, number: usize) -> io::Result<Bytes> {
        let overlay = self.overlay.lock();
        if let Some(bytes) = overlay.written.get(&number) {
            return Ok(bytes.clone());
        } else if overlay.is_cut_off || number >= overlay.len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let page = self.table.get(number).filter(|_| number < overlay.stored);
        drop(overlay);
        page.map_or(Ok(Bytes::from_static(&[0; PAGE])), |it| {
            self.mirror.page(it)
        })
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Backend")
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok((self.overlay.lock().len * PAGE) as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut done = 0;
        for (number, within) in pages_of(offset, out.len()) {
            out[done..][..within.len()].copy_from_slice(&self.page(number)?[within.clone()]);
            done += within.len();
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let (mut overlay, len) = (self.overlay.lock(), len.div_ceil(PAGE as u64) as usize);
        (overlay.len, overlay.stored) = (len, overlay.stored.min(len));
        overlay.written.split_off(&len);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, mut data: &[u8]) -> Result<(), BackendError> {
        for (number, within) in pages_of(offset, data.len()) {
            let part;
            (part, data) = data.split_at(within.len());
            let mut page = match part.len() {
                PAGE => vec![0; PAGE],
                _ => self.page(number)?.to_vec(),
            };
            page[within].copy_from_slice(part);
            self.overlay.lock().written.insert(number, page.into());
        }
        Ok(())
    }
}
