//! A node of the metadata's B+tree: *cells*, each a key and a value, in ascending order.
//!
//! A leaf's cells are rows. A branch has a cell for each child: the child's first key, and the
//! references to its pages. A node fills one page, unless the fewest cells that it may have need more.

use std::cmp::Ordering;
use std::ops::Range;

use super::key::RawKey;
use super::page::{MAX_PAGES, PageRef, Pointer};
use crate::buf::PAGE;

pub const MAX_KEY_LEN: usize = 2048;
/// It holds the longest row that a journal can.
pub const MAX_NODE_PAGES: usize = 1040;
const MAX_LEVEL: u8 = 32;
/// Level, count, length of the prefix, and length of the node.
const HEADER_LEN: usize = 9;
/// A cell's offset, and the length of its key.
const CELL_OVERHEAD: usize = 4;

/// Only valid nodes exist, so no method reaches outside one.
pub struct Node {
    bytes: Box<[u8]>,
    count: usize,
    /// Where the prefix ends, and the cells' offsets begin.
    offsets: usize,
}

fn u16_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u16::from_le_bytes(*bytes.get(at..)?.first_chunk()?).into())
}

fn is_pointer(value: &[u8]) -> bool {
    let (pages, rest) = value.as_chunks();
    rest.is_empty()
        && (1..=MAX_NODE_PAGES).contains(&pages.len())
        && (pages.iter()).all(|page| PageRef::from_bytes(page).place < MAX_PAGES)
}

impl Node {
    /// Whatever follows the node in `bytes` is ignored.
    pub fn parse(bytes: &[u8]) -> Option<Node> {
        let len = u32::from_le_bytes(*bytes.get(5..)?.first_chunk()?) as usize;
        let node = Node {
            count: u16_at(bytes, 1)?,
            offsets: HEADER_LEN + u16_at(bytes, 3)?,
            bytes: bytes.get(..len)?.into(),
        };
        // The first cell follows the offsets, so those and the header are all there.
        let first = u16_at(&node.bytes, node.offsets)?;
        if node.count == 0 || first != node.offsets + 2 * node.count || node.level() > MAX_LEVEL {
            return None;
        }
        let mut last = None;
        for index in 0..node.count {
            let (suffix, value) = node.checked_cell(index)?;
            if last.replace(suffix) >= Some(suffix)
                || node.prefix().len() + suffix.len() > MAX_KEY_LEN
                || (node.level() > 0 && !is_pointer(value))
            {
                return None;
            }
        }
        (len <= MAX_NODE_PAGES * PAGE).then_some(node)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Leaves have level 0.
    pub fn level(&self) -> u8 {
        self.bytes[0]
    }

    pub fn len(&self) -> usize {
        self.count
    }

    fn prefix(&self) -> &[u8] {
        &self.bytes[HEADER_LEN..self.offsets]
    }

    fn checked_cell(&self, index: usize) -> Option<(&[u8], &[u8])> {
        let start = u16_at(&self.bytes, self.offsets + 2 * index)?;
        let end = match index + 1 < self.count {
            true => u16_at(&self.bytes, self.offsets + 2 * index + 2)?,
            false => self.bytes.len(),
        };
        let (len, cell) = self.bytes.get(start..end)?.split_first_chunk()?;
        cell.split_at_checked(u16::from_le_bytes(*len).into())
    }

    /// The key without the prefix.
    fn suffix(&self, index: usize) -> &[u8] {
        let number = |at: usize| usize::from(self.bytes[at]) | usize::from(self.bytes[at + 1]) << 8;
        let start = number(self.offsets + 2 * index);
        &self.bytes[start + 2..][..number(start)]
    }

    pub fn key(&self, index: usize) -> RawKey {
        let mut key = RawKey::from_slice(self.prefix());
        key.extend_from_slice(self.suffix(index));
        key
    }

    pub fn value(&self, index: usize) -> &[u8] {
        self.checked_cell(index).expect("the node is valid").1
    }

    /// The pages of a branch's child.
    pub fn pointer(&self, index: usize) -> Pointer {
        Pointer::from_iter(
            self.value(index)
                .as_chunks()
                .0
                .iter()
                .map(PageRef::from_bytes),
        )
    }

    /// The cell that has `key`, or else the first with a later one.
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let Some(wanted) = key.strip_prefix(self.prefix()) else {
            return Err(if key < self.prefix() { 0 } else { self.count });
        };
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = (low + high) / 2;
            match compare(self.suffix(middle), wanted) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// The child of a branch under which `key` belongs.
    pub fn child_for(&self, key: &[u8]) -> usize {
        self.search(key)
            .unwrap_or_else(|later| later.saturating_sub(1))
    }

    /// Whether `child` can be what a cell of this branch points to.
    pub fn is_parent_of(&self, index: usize, child: &Node) -> bool {
        child.level() + 1 == self.level() && child.key(0) == self.key(index)
    }
}

fn common_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// Keys differ within a few bytes, so this is quicker than a call to `memcmp`.
fn compare(a: &[u8], b: &[u8]) -> Ordering {
    let same = common_len(a, b);
    a.get(same).cmp(&b.get(same))
}

/// Cells in ascending order, from which nodes are cut.
#[derive(Default)]
pub struct Cells {
    bytes: Vec<u8>,
    /// Where each key begins, and its value.
    starts: Vec<(usize, usize)>,
}

impl Cells {
    pub fn len(&self) -> usize {
        self.starts.len()
    }

    /// The memory that they hold.
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Returns false, and adds nothing, unless `key` follows the last.
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> bool {
        let last = self.len().checked_sub(1);
        let ascends = last.is_none_or(|last| self.key(last) < key);
        if ascends {
            let start = self.bytes.len();
            self.starts.push((start, start + key.len()));
            self.bytes.extend_from_slice(key);
            self.bytes.extend_from_slice(value);
        }
        ascends
    }

    fn start(&self, index: usize) -> usize {
        self.starts.get(index).map_or(self.bytes.len(), |it| it.0)
    }

    pub fn key(&self, index: usize) -> &[u8] {
        &self.bytes[self.starts[index].0..self.starts[index].1]
    }

    pub fn value(&self, index: usize) -> &[u8] {
        &self.bytes[self.starts[index].1..self.start(index + 1)]
    }

    fn prefix_len(&self, cells: &Range<usize>) -> usize {
        common_len(self.key(cells.start), self.key(cells.end - 1))
    }

    /// The length of a node that has these of the cells, which are at least one.
    pub fn node_len(&self, cells: Range<usize>) -> usize {
        let bytes = self.start(cells.end) - self.start(cells.start);
        HEADER_LEN + cells.len() * CELL_OVERHEAD + bytes
            - (cells.len() - 1) * self.prefix_len(&cells)
    }

    /// `None` if a key or a value is too long.
    pub fn node(&self, level: u8, cells: Range<usize>) -> Option<Node> {
        let short = |number: usize| u16::try_from(number).ok().map(u16::to_le_bytes);
        let (len, prefix_len) = (self.node_len(cells.clone()), self.prefix_len(&cells));
        let mut out = Vec::with_capacity(len);
        out.push(level);
        out.extend(short(cells.len())?);
        out.extend(short(prefix_len)?);
        out.extend(u32::try_from(len).ok()?.to_le_bytes());
        out.extend_from_slice(&self.key(cells.start)[..prefix_len]);
        let offsets = out.len();
        out.resize(offsets + 2 * cells.len(), 0);
        for (number, index) in cells.enumerate() {
            let offset = short(out.len())?;
            out[offsets + 2 * number..][..2].copy_from_slice(&offset);
            out.extend(short(self.key(index).len() - prefix_len)?);
            out.extend_from_slice(
                &self.bytes[self.start(index) + prefix_len..self.start(index + 1)],
            );
        }
        Node::parse(&out)
    }

    pub fn remove_first(&mut self, count: usize) {
        let len = self.start(count);
        self.bytes.drain(..len);
        self.starts.drain(..count);
        for (key, value) in &mut self.starts {
            (*key, *value) = (*key - len, *value - len);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leaf_has_the_documented_bytes_and_finds_its_keys() {
        let mut cells = Cells::default();
        assert!(cells.push(b"ab", b"1") && cells.push(b"abd", b"") && !cells.push(b"abc", b""));
        let node = cells.node(0, 0..2).unwrap();
        assert_eq!(
            node.bytes(),
            b"\0\x02\0\x02\0\x15\0\0\0ab\x0f\0\x12\0\0\x001\x01\0d"
        );
        for (key, found) in [
            ("a", Err(0)),
            ("ab", Ok(0)),
            ("abc", Err(1)),
            ("abd", Ok(1)),
            ("b", Err(2)),
        ] {
            assert_eq!(node.search(key.as_bytes()), found, "{key}");
        }
        for len in 0..node.bytes().len() {
            assert!(Node::parse(&node.bytes()[..len]).is_none());
        }
        assert!(cells.node(1, 0..2).is_none(), "the values are no pointers");
    }
}
