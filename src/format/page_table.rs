//! The page table: where each page of the database lies in the `pages` file,
//! and its checksum. It judges every read, so any disk is a safe source.

use crate::buf::PAGE;

const ENTRY_LEN: usize = 12;
/// Bounds the database at 256 GiB, and with it all that a table can make us allocate.
pub const MAX_PAGES: usize = 1 << 26;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageRef {
    /// One more than its page number in the file. 0 is a page of zeros, stored nowhere.
    pub place: u32,
    pub crc: u32,
    /// The checkpoint that wrote it. Equal entries in two tables thus mean that
    /// the place held nothing else in between.
    pub born: u32,
}

impl PageRef {
    pub fn offset(self) -> u64 {
        u64::from(self.place - 1) * PAGE as u64
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PageTable {
    pub pages: Vec<PageRef>,
}

impl PageTable {
    pub const MAX_ENCODED_LEN: usize = MAX_PAGES * ENTRY_LEN;

    pub fn stored(&self) -> impl Iterator<Item = PageRef> {
        self.pages.iter().copied().filter(|page| page.place != 0)
    }

    /// The length of a `pages` file that just holds it.
    pub fn file_len(&self) -> u64 {
        let last = self.stored().map(|page| page.place).max();
        u64::from(last.unwrap_or(0)) * PAGE as u64
    }

    /// The pages that a disk holding `theirs` lacks.
    pub fn missing_from(&self, theirs: &PageTable) -> Vec<PageRef> {
        let pages = self.pages.iter().enumerate();
        let differing =
            pages.filter(|(n, page)| page.place != 0 && theirs.pages.get(*n) != Some(page));
        differing.map(|(_, page)| *page).collect()
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        for page in &self.pages {
            out.extend(
                [page.place, page.crc, page.born]
                    .map(u32::to_le_bytes)
                    .as_flattened(),
            );
        }
    }

    pub fn parse(bytes: &[u8]) -> Option<PageTable> {
        if !bytes.len().is_multiple_of(ENTRY_LEN) || bytes.len() > PageTable::MAX_ENCODED_LEN {
            return None;
        }
        let entry = |words: &[[u8; 4]; 3]| {
            let [place, crc, born] = words.map(u32::from_le_bytes);
            (place as usize <= MAX_PAGES).then_some(PageRef { place, crc, born })
        };
        let pages = bytes
            .as_chunks::<4>()
            .0
            .as_chunks::<3>()
            .0
            .iter()
            .map(entry);
        Some(PageTable {
            pages: pages.collect::<Option<_>>()?,
        })
    }
}
