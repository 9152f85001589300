//! Which ranges of files hold data, at one moment.

use std::collections::BTreeMap;
use std::ops::Range;

use super::unsealed::Unsealed;
use super::write_buffer::WriteBuffer;
use crate::catalog::{Catalog, View, inodes, visible};
use crate::error::Result;
use crate::ids::Ino;

pub struct FileMap<'a> {
    view: &'a View,
    /// Bytes that the tables do not count yet.
    runs: BTreeMap<Ino, Range<u64>>,
}

impl<'a> FileMap<'a> {
    /// Runs `read` on the tables and the write buffer as they were together.
    pub(super) fn read<T>(
        catalog: &Catalog,
        buffer: &WriteBuffer,
        mut read: impl FnMut(&FileMap<'_>) -> Result<T>,
    ) -> Result<T> {
        let ranges = |unsealed: &Unsealed| {
            let runs = unsealed.runs().iter();
            runs.map(|(&ino, run)| (ino, run.range.clone())).collect()
        };
        let mut attempt = |view: &View| {
            let runs = buffer.look_as_of(view, ranges);
            runs.map(|runs| read(&FileMap { view, runs })).transpose()
        };
        loop {
            if let Some(answer) = catalog.read(&mut attempt)? {
                return Ok(answer);
            }
        }
    }

    pub fn view(&self) -> &'a View {
        self.view
    }

    /// The bytes of a file that have no extent yet.
    pub fn run(&self, ino: Ino) -> Range<u64> {
        self.runs.get(&ino).cloned().unwrap_or_default()
    }

    /// The first range of data that ends after `offset`.
    fn next_data(&self, ino: Ino, offset: u64) -> Result<Option<Range<u64>>> {
        let spans = visible::extents(self.view, ino, offset..u64::MAX, 1)?;
        let extent = spans.first().map(|span| span.start..span.end());
        let run = Some(self.run(ino)).filter(|run| run.end > offset);
        Ok(extent.into_iter().chain(run).min_by_key(|data| data.start))
    }

    /// The first byte of data in `range`, if there is one.
    pub fn first_data(&self, ino: Ino, range: Range<u64>) -> Result<Option<u64>> {
        let found = self.next_data(ino, range.start)?;
        Ok(found
            .map(|data| data.start.max(range.start))
            .filter(|at| range.contains(at)))
    }

    /// The first byte of a hole in `range`, or else its end.
    pub fn first_hole(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let inode = inodes::get(self.view, ino)?;
        let mut at = range.start;
        if inode.allocated == inode.size && !inode.trimming {
            at = at.max(inode.size);
        }
        while at < range.end
            && let Some(data) = self.next_data(ino, at)?.filter(|data| data.start <= at)
        {
            at = data.end;
        }
        Ok(at.min(range.end))
    }
}
