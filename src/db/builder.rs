//! Making a tree from rows and whole subtrees that arrive in order.
//!
//! Each level has a *run* of cells that are in no node yet. Nodes are cut from its front as full as
//! they can be, and each becomes a cell of the level above. A run is *closed* where an old subtree
//! follows it. Its last two nodes then share their cells evenly, so that neither splits again at once.
//!
//! Most tables grow at their ends, and a key's first byte is its table. So the last leaf of a table
//! is left short, and the one before it full.

use std::io;

use crate::buf::PAGE;
use crate::format::node::Cells;
use crate::format::page::{PageRef, Pointer};
use crate::replica::PageWriter;
use crate::replica::tree;

/// Nodes are cut from a run each time that it has grown by this much.
const RUN_BYTES: usize = 16 * PAGE;

#[derive(Default)]
struct Run {
    level: u8,
    cells: Cells,
    /// What was left when nodes were last cut.
    left_bytes: usize,
}

impl Run {
    /// With fewer, a level could have as many nodes as the one below.
    fn fewest_cells(&self) -> usize {
        if self.level == 0 { 1 } else { 2 }
    }

    fn begins_table(&self, index: usize) -> bool {
        self.level == 0 && self.cells.key(index - 1).first() != self.cells.key(index).first()
    }

    /// Whether its end is a place where rows are appended, given the key that follows it.
    fn ends_table(&self, next: Option<&[u8]>) -> bool {
        let last = self.cells.key(self.cells.len() - 1);
        next.is_none_or(|next| self.level == 0 && next.first() != last.first())
    }

    /// Where its nodes would begin, and then its end.
    fn cuts(&self) -> Vec<usize> {
        let (mut cuts, mut start, len) = (vec![0], 0, self.cells.len());
        while start < len {
            let mut end = (start + self.fewest_cells()).min(len);
            while end < len && self.cells.node_len(start..end + 1) <= PAGE {
                end += 1;
            }
            // A table that does not end in this leaf begins in the next.
            let mut starts = (start + 1..=end).rev().filter(|_| end < len);
            start = starts
                .find(|&index| self.begins_table(index))
                .unwrap_or(end);
            cuts.push(start);
        }
        cuts
    }

    fn final_cuts(&self, next: Option<&[u8]>) -> Vec<usize> {
        let mut cuts = self.cuts();
        if let [.., start, cut, end] = &mut cuts[..]
            && !self.ends_table(next)
        {
            while *cut > *start + self.fewest_cells()
                && !self.begins_table(*cut)
                && self.cells.node_len(*cut - 1..*end)
                    <= self.cells.node_len(*start..*cut - 1).min(PAGE)
            {
                *cut -= 1;
            }
        }
        cuts
    }
}

pub struct Builder<'a> {
    pub writer: PageWriter<'a>,
    /// By level.
    runs: Vec<Run>,
}

impl<'a> Builder<'a> {
    pub fn new(writer: PageWriter<'a>) -> Builder<'a> {
        Builder {
            writer,
            runs: Vec::new(),
        }
    }

    fn run(&mut self, level: u8) -> &mut Run {
        for level in self.runs.len() as u8..=level {
            self.runs.push(Run {
                level,
                ..Run::default()
            });
        }
        &mut self.runs[usize::from(level)]
    }

    fn push(&mut self, level: u8, key: &[u8], value: &[u8]) -> io::Result<()> {
        let run = self.run(level);
        if !run.cells.push(key, value) {
            return Err(tree::malformed());
        } else if run.cells.bytes() < run.left_bytes + RUN_BYTES {
            return Ok(());
        }
        let cuts = run.cuts();
        self.cut(level, &cuts[..cuts.len().saturating_sub(2).max(1)])
    }

    fn cut(&mut self, level: u8, cuts: &[usize]) -> io::Result<()> {
        for cells in cuts.windows(2) {
            let node = self.run(level).cells.node(level, cells[0]..cells[1]);
            let node = node.ok_or_else(tree::malformed)?;
            let (key, pages) = (node.key(0), self.writer.add(node)?);
            let value = Vec::from_iter(pages.iter().flat_map(|page| page.to_bytes()));
            self.push(level + 1, &key, &value)?;
        }
        let run = self.run(level);
        run.cells.remove_first(cuts[cuts.len() - 1]);
        run.left_bytes = run.cells.bytes();
        Ok(())
    }

    pub fn push_row(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.push(0, key, value)
    }

    /// Closes the runs below `level`, for a subtree that begins with `next`. Unless it is to `insist`,
    /// it stops at one whose last node would be under a quarter full. Returns whether it closed all.
    pub fn close_below(&mut self, level: u8, next: &[u8], insist: bool) -> io::Result<bool> {
        for level in 0..level {
            let run = self.run(level);
            if run.cells.len() == 0 {
                continue;
            }
            let cuts = run.final_cuts(Some(next));
            let last_len = run.cells.node_len(cuts[cuts.len() - 2]..run.cells.len());
            if !insist && last_len < PAGE / 4 && !run.ends_table(Some(next)) {
                return Ok(false);
            }
            self.cut(level, &cuts)?;
        }
        Ok(true)
    }

    /// Takes over a subtree, by the cell that a branch of `level` had for it.
    pub fn push_subtree(&mut self, level: u8, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.close_below(level, key, true)?;
        self.push(level, key, value)
    }

    /// Closes all runs, and returns the top node.
    pub fn finish(&mut self) -> io::Result<Pointer> {
        let mut level = 0;
        while let Some(top) = self.runs.iter().rfind(|run| run.cells.len() > 0) {
            if top.level == level && level > 0 && top.cells.len() == 1 {
                let pages = top.cells.value(0).as_chunks().0;
                return Ok(pages.iter().map(PageRef::from_bytes).collect());
            }
            let cuts = self.run(level).cuts();
            self.cut(level, &cuts)?;
            level += 1;
        }
        Ok(Pointer::new())
    }
}
