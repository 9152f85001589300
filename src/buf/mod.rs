//! Page-aligned buffers, as direct I/O needs them.
//!
//! Faulting in fresh memory costs more than encoding it, so large buffers are
//! recycled. A new buffer therefore holds arbitrary bytes.
//!
//! Large buffers lie on huge pages. A transfer then has one or two segments
//! instead of hundreds, and some devices take several times less for it.

mod mapping;

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::memory::Budget;
use mapping::Mapping;

/// The unit of alignment, of checksums and of metadata pages.
pub const PAGE: usize = 4096;

const LARGE: usize = 64 << 10;

/// Buffers up to a quarter of this share a mapping, and so can share a huge page.
const SHEET: usize = 32 << 20;

static MAPPINGS: Mutex<Mappings> = Mutex::new(Mappings {
    spare: Vec::new(),
    bytes: 0,
    limit: Budget::DEFAULT.data_bytes(),
});
/// What is left of the newest sheet.
static UNCUT: Mutex<Option<Mapping>> = Mutex::new(None);

struct Mappings {
    /// Oldest first.
    spare: Vec<Mapping>,
    /// Of those, and of all that are in use.
    bytes: usize,
    /// None is kept spare beyond this.
    limit: usize,
}

impl Mappings {
    /// Takes out the oldest spare ones, until all together are within `limit`.
    fn shed(&mut self, limit: usize) -> Vec<Mapping> {
        let mut count = 0;
        while self.bytes > limit && count < self.spare.len() {
            self.bytes -= self.spare[count].len();
            count += 1;
        }
        self.spare.drain(..count).collect()
    }
}

enum Memory {
    Heap { bytes: Vec<u8>, start: usize },
    Mapped(Mapping),
}

pub struct Buf {
    memory: Memory,
    len: usize,
}

impl Buf {
    pub fn new(len: usize) -> Buf {
        Buf::recycled(len, false)
    }

    /// A buffer that is soon dropped, and so may take up a spare one of a greater size.
    pub fn brief(len: usize) -> Buf {
        Buf::recycled(len, true)
    }

    fn recycled(len: usize, or_larger: bool) -> Buf {
        let mapped = (len >= LARGE).then(|| map(len, or_larger)).flatten();
        let memory = mapped.map(Memory::Mapped).unwrap_or_else(|| {
            let bytes = vec![0; len + PAGE];
            let start = bytes.as_ptr().addr().wrapping_neg() % PAGE;
            Memory::Heap { bytes, start }
        });
        Buf { memory, len }
    }

    /// A copy of `bytes`, with zeros up to the next page boundary.
    pub fn padded(bytes: &[u8]) -> Buf {
        let mut buf = Buf::new(bytes.len().next_multiple_of(PAGE));
        buf[..bytes.len()].copy_from_slice(bytes);
        buf[bytes.len()..].fill(0);
        buf
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

/// Copies `bytes`, into recycled memory if they are many.
pub fn copy_of(bytes: &[u8]) -> Bytes {
    if bytes.len() < LARGE {
        return Bytes::copy_from_slice(bytes);
    }
    Buf::padded(bytes).freeze().slice(..bytes.len())
}

/// Fills `into` from `parts`, taken end to end, less their first `skip` bytes.
pub fn copy_out(parts: &[impl AsRef<[u8]>], mut skip: usize, mut into: &mut [u8]) {
    for part in parts.iter().map(AsRef::as_ref) {
        let rest = part.get(skip..).unwrap_or_default();
        skip = skip.saturating_sub(part.len());
        let here;
        (here, into) = into.split_at_mut(rest.len().min(into.len()));
        here.copy_from_slice(&rest[..here.len()]);
    }
    assert!(into.is_empty(), "the parts fill the buffer");
}

/// Keeps no buffer for recycling while all together take more than `bytes`.
pub fn set_limit(bytes: usize) {
    MAPPINGS.lock().limit = bytes;
}

/// Gives the recycled buffers back to the system.
pub fn trim() {
    let spare = MAPPINGS.lock().shed(0);
    drop((spare, UNCUT.lock().take()));
}

fn map(len: usize, or_larger: bool) -> Option<Mapping> {
    let size = Mapping::rounded(len.next_multiple_of(len.next_power_of_two() / 8));
    let mut all = MAPPINGS.lock();
    let (spare, limit) = (&all.spare, all.limit);
    let sizes = size..=size.max(if or_larger { limit / 8 } else { 0 });
    let fitting = (0..spare.len())
        .rev()
        .filter(|&at| sizes.contains(&spare[at].len()));
    if let Some(found) = fitting.min_by_key(|&at| spare[at].len()) {
        return Some(all.spare.remove(found));
    }
    let shed = all.shed(limit.saturating_sub(size));
    drop(all);
    drop(shed);
    fresh(size).inspect(|_| MAPPINGS.lock().bytes += size)
}

fn fresh(size: usize) -> Option<Mapping> {
    if size > SHEET / 4 {
        return Mapping::new(size).ok();
    }
    let mut uncut = UNCUT.lock();
    if uncut.as_ref().is_none_or(|rest| rest.len() < size) {
        *uncut = Mapping::new(SHEET).ok();
    }
    uncut.as_mut().map(|rest| rest.split_to(size))
}

impl Drop for Buf {
    fn drop(&mut self) {
        let empty = Memory::Heap {
            bytes: Vec::new(),
            start: 0,
        };
        if let Memory::Mapped(map) = std::mem::replace(&mut self.memory, empty) {
            let mut all = MAPPINGS.lock();
            all.spare.push(map);
            let limit = all.limit;
            let _shed = all.shed(limit);
            drop(all);
        }
    }
}

impl Deref for Buf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Heap { bytes, start } => &bytes[*start..][..self.len],
            Memory::Mapped(map) => &map[..self.len],
        }
    }
}

impl DerefMut for Buf {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap { bytes, start } => &mut bytes[*start..][..self.len],
            Memory::Mapped(map) => &mut map[..self.len],
        }
    }
}

impl AsRef<[u8]> for Buf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
