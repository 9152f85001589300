//! The bytes of a disk image, in memory.
//!
//! A virtual machine may take longer to supply memory that it has never touched than a drive takes to
//! write as much. So chunks come from a stock that can be filled before the clock starts.

use std::collections::HashMap;
use std::ops::Range;

use parking_lot::Mutex;

const CHUNK: usize = 64 << 10;

static STOCK: Mutex<Vec<Box<[u8]>>> = Mutex::new(Vec::new());

fn touched_chunk() -> Box<[u8]> {
    let mut chunk = vec![1; CHUNK];
    std::hint::black_box(&mut chunk).fill(0);
    chunk.into()
}

/// Makes sure of so many bytes for all images together.
pub fn fill_stock(bytes: usize) {
    let mut stock = STOCK.lock();
    let count = stock.len().max(bytes / CHUNK);
    stock.resize_with(count, touched_chunk);
}

#[derive(Default)]
pub struct Platter(HashMap<u64, Box<[u8]>>);

/// Each chunk that `len` bytes at `offset` touch, with their range in it, and where those are among them.
fn cut(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, usize)> {
    let (start, end) = (offset as usize, offset as usize + len);
    (start / CHUNK..end.div_ceil(CHUNK)).map(move |number| {
        let base = number * CHUNK;
        let (from, to) = (start.max(base), end.min(base + CHUNK));
        (number as u64, from - base..to - base, from - start)
    })
}

impl Platter {
    pub fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        for (number, range, at) in cut(offset, len) {
            if let Some(chunk) = self.0.get(&number) {
                bytes[at..][..range.len()].copy_from_slice(&chunk[range]);
            }
        }
        bytes
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        for (number, range, at) in cut(offset, bytes.len()) {
            let new = || STOCK.lock().pop().unwrap_or_else(touched_chunk);
            let part = &bytes[at..][..range.len()];
            self.0.entry(number).or_insert_with(new)[range].copy_from_slice(part);
        }
    }

    pub fn zero(&mut self, offset: u64, len: usize) {
        for (number, range, _) in cut(offset, len) {
            self.0
                .entry(number)
                .and_modify(|chunk| chunk[range].fill(0));
        }
    }
}
