//! What only format 1 has: a flat table of the pages of a redb database, and shorter rows.

use super::page::{MAX_PAGES, PageRef};

const ENTRY_LEN: usize = 12;
const TOTALS_TAG: u8 = 2;
const STRIPES_TAG: u8 = 8;
const EXTENTS_TAG: u8 = 11;
const INODES_TAG: u8 = 13;

/// Where each page of the database lies. It is kept as the state file has it.
#[derive(Debug, PartialEq, Eq)]
pub struct PageTable(Vec<[u8; ENTRY_LEN]>);

impl PageTable {
    pub const MAX_ENCODED_LEN: usize = MAX_PAGES as usize * ENTRY_LEN;

    pub fn parse(bytes: &[u8]) -> Option<PageTable> {
        let (entries, []) = bytes.as_chunks() else {
            return None;
        };
        let table = PageTable(entries.to_vec());
        let is_valid = table.stored().all(|page| page.place < MAX_PAGES);
        is_valid.then_some(table)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// `None` is a page of zeros, which is stored nowhere.
    pub fn get(&self, number: usize) -> Option<PageRef> {
        let words = self.0.get(number)?.as_chunks().0;
        let [place, crc, born] = [0, 1, 2].map(|at| u32::from_le_bytes(words[at]));
        Some(PageRef {
            place: place.checked_sub(1)?,
            born,
            check: crc.into(),
        })
    }

    pub fn stored(&self) -> impl Iterator<Item = PageRef> {
        (0..self.len()).filter_map(|number| self.get(number))
    }
}

/// The value that format 2 has for a row of format 1.
pub fn upgrade(key: &[u8], value: &[u8]) -> Vec<u8> {
    match (key, value) {
        // Compression has saved nothing.
        ([TOTALS_TAG], _) => [value, &0u64.to_le_bytes()].concat(),
        // A placement ends with hashes, columns, frames and a salt, of which these stripes have none.
        ([STRIPES_TAG, ..], [_, _, _, _, 1, ..]) => [value, &[0; 18]].concat(),
        // Extents were all born in generation 0, and inodes have no home.
        ([EXTENTS_TAG, ..], _) => [value, &0u32.to_le_bytes()].concat(),
        ([INODES_TAG, ..], _) => [value, &[0]].concat(),
        _ => value.to_vec(),
    }
}
