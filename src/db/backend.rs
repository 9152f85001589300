//! The storage that one open redb database sees.
//!
//! redb's writes and syncs reach only memory. A checkpoint moves the changed
//! pages to the mirror and publishes the resulting [`PageTable`]. So crash safety
//! does not rest on redb, no single disk's fault reaches it, and a read-only
//! pool needs no special case.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::{fmt, io};

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use crate::buf::PAGE;
use crate::error::Result;
use crate::format::page_table::{MAX_PAGES, PageRef, PageTable};
use crate::replica::{Mirror, Target};
use crate::stripe::split;

#[derive(Clone)]
pub struct Backend {
    mirror: Arc<Mirror>,
    pages: Arc<Mutex<Pages>>,
}

struct Pages {
    table: PageTable,
    dirty: BTreeMap<usize, Bytes>,
    is_cut_off: bool,
}

impl Backend {
    pub fn new(mirror: Arc<Mirror>, table: PageTable) -> Backend {
        Backend {
            mirror,
            pages: Arc::new(Mutex::new(Pages {
                table,
                dirty: BTreeMap::new(),
                is_cut_off: false,
            })),
        }
    }

    pub fn dirty_bytes(&self) -> usize {
        self.pages.lock().dirty.len() * PAGE
    }

    /// Writes the changed pages to the mirror, for checkpoint number `born`.
    pub fn flush(&self, born: u32, target: Target<'_>) -> io::Result<()> {
        let (numbers, bytes): (Vec<usize>, Vec<Bytes>) =
            self.pages.lock().dirty.clone().into_iter().unzip();
        let placed = self.mirror.write(&bytes, born, target)?;
        let mut pages = self.pages.lock();
        for ((number, bytes), page) in numbers.into_iter().zip(bytes).zip(placed) {
            // redb may have written the page again meanwhile, from a reader's thread.
            if pages
                .dirty
                .get(&number)
                .is_some_and(|now| now.as_ptr() == bytes.as_ptr())
            {
                pages.dirty.remove(&number);
                pages.table.pages[number] = page;
            }
        }
        Ok(())
    }

    /// Marks the pages in `displaced` as changed, so that a flush moves them.
    pub fn displace(&self, displaced: &BTreeSet<PageRef>) -> io::Result<()> {
        if displaced.is_empty() {
            return Ok(());
        }
        for (number, page) in self.table().pages.iter().enumerate() {
            if displaced.contains(page) {
                let bytes = self.page(number)?;
                self.pages.lock().dirty.entry(number).or_insert(bytes);
            }
        }
        Ok(())
    }

    /// Has every later read fail without asking a disk.
    pub fn cut_off(&self) {
        self.pages.lock().is_cut_off = true;
    }

    pub fn table(&self) -> PageTable {
        self.pages.lock().table.clone()
    }

    fn page(&self, number: usize) -> io::Result<Bytes> {
        let pages = self.pages.lock();
        if let Some(bytes) = pages.dirty.get(&number) {
            return Ok(bytes.clone());
        } else if pages.is_cut_off {
            return Err(io::ErrorKind::NotConnected.into());
        }
        let page = *pages
            .table
            .pages
            .get(number)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        drop(pages);
        if page.place == 0 {
            Ok(Bytes::from_static(&[0; PAGE]))
        } else {
            self.mirror.read(page)
        }
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Backend")
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok((self.pages.lock().table.pages.len() * PAGE) as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut done = 0;
        for (number, within) in split(offset as usize..offset as usize + out.len(), PAGE) {
            out[done..][..within.len()].copy_from_slice(&self.page(number)?[within.clone()]);
            done += within.len();
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let count = len.div_ceil(PAGE as u64) as usize;
        if count > MAX_PAGES {
            return Err(io::Error::from(io::ErrorKind::FileTooLarge).into());
        }
        let mut pages = self.pages.lock();
        pages.table.pages.resize(count, PageRef::default());
        pages.dirty.split_off(&count);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, mut data: &[u8]) -> Result<(), BackendError> {
        for (number, within) in split(offset as usize..offset as usize + data.len(), PAGE) {
            let part;
            (part, data) = data.split_at(within.len());
            let mut page = if part.len() == PAGE {
                vec![0; PAGE]
            } else {
                self.page(number)?.to_vec()
            };
            page[within].copy_from_slice(part);
            let mut pages = self.pages.lock();
            if number >= pages.table.pages.len() {
                return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
            }
            pages.dirty.insert(number, page.into());
        }
        Ok(())
    }
}
