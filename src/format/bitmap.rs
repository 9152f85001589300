//! A set of places in the `pages` file. A clone shares the parts that neither changes.

use std::sync::Arc;

use crate::buf::PAGE;

const WORDS: usize = PAGE / 8;
/// The places that one page of a bitmap covers.
pub const PAGE_BITS: u32 = PAGE as u32 * 8;

type Chunk = [u64; WORDS];

#[derive(Clone, Default)]
pub struct Bitmap(Vec<Arc<Chunk>>);

impl Bitmap {
    /// All places before `end`.
    pub fn below(end: u32) -> Bitmap {
        let (whole, full) = ((end / PAGE_BITS) as usize, Arc::new([u64::MAX; WORDS]));
        let mut bitmap = Bitmap(vec![full; whole]);
        bitmap.extend(whole as u32 * PAGE_BITS..end);
        bitmap
    }

    pub fn push_page(&mut self, page: &[u8]) {
        let words = page.as_chunks().0;
        let chunk = std::array::from_fn(|at| u64::from_le_bytes(words[at]));
        self.0.push(Arc::new(chunk));
    }

    pub fn page(&self, number: usize) -> Vec<u8> {
        Vec::from_iter(self.0[number].iter().flat_map(|word| word.to_le_bytes()))
    }

    pub fn has_same_page(&self, other: &Bitmap, number: usize) -> bool {
        self.0.get(number) == other.0.get(number)
    }

    fn word(&self, place: u32) -> u64 {
        let chunk = self.0.get((place / PAGE_BITS) as usize);
        chunk.map_or(0, |chunk| chunk[place as usize / 64 % WORDS])
    }

    fn word_mut(&mut self, place: u32) -> &mut u64 {
        let number = (place / PAGE_BITS) as usize;
        if number >= self.0.len() {
            self.0.resize(number + 1, Arc::new([0; WORDS]));
        }
        &mut Arc::make_mut(&mut self.0[number])[place as usize / 64 % WORDS]
    }

    pub fn contains(&self, place: u32) -> bool {
        self.word(place) >> (place % 64) & 1 == 1
    }

    pub fn insert(&mut self, place: u32) {
        *self.word_mut(place) |= 1 << (place % 64);
    }

    pub fn remove(&mut self, place: u32) {
        *self.word_mut(place) &= !(1 << (place % 64));
    }

    pub fn add_all(&mut self, other: &Bitmap) {
        for (own, other) in self.0.iter_mut().zip(&other.0) {
            if !Arc::ptr_eq(own, other) {
                let words = Arc::make_mut(own).iter_mut().zip(other.iter());
                words.for_each(|(own, other)| *own |= other);
            }
        }
        self.0.extend(other.0.iter().skip(self.0.len()).cloned());
    }

    pub fn count(&self) -> u32 {
        let words = self.0.iter().flat_map(|chunk| chunk.iter());
        words.map(|word| word.count_ones()).sum()
    }

    /// One more than its last place.
    pub fn end(&self) -> u32 {
        let mut starts = (0..self.0.len() as u32 * PAGE_BITS).step_by(64).rev();
        let last = starts.find(|&start| self.word(start) != 0);
        last.map_or(0, |start| start + 64 - self.word(start).leading_zeros())
    }

    /// The first place from `from` on that begins `len` places which it lacks, and is a
    /// multiple of `len`. That is a power of two, up to 64.
    pub fn next_gap(&self, from: u32, len: u32) -> u32 {
        let (mut place, mask) = (from.next_multiple_of(len), u64::MAX >> (64 - len));
        loop {
            match self.word(place) {
                u64::MAX => place = (place + 1).next_multiple_of(64),
                word if word >> (place % 64) & mask == 0 => return place,
                _ => place += len,
            }
        }
    }
}

impl Extend<u32> for Bitmap {
    fn extend<T: IntoIterator<Item = u32>>(&mut self, places: T) {
        places.into_iter().for_each(|place| self.insert(place));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts_and_finds_gaps_across_pages() {
        let mut bitmap = Bitmap::below(PAGE_BITS + 70);
        let before = bitmap.clone();
        bitmap.remove(5);
        (40..64).for_each(|place| bitmap.remove(place));
        assert_eq!(
            (bitmap.count(), bitmap.end()),
            (PAGE_BITS + 45, PAGE_BITS + 70)
        );
        for (from, len, gap) in [(0, 1, 5), (6, 1, 40), (0, 16, 48), (49, 16, PAGE_BITS + 80)] {
            assert_eq!(bitmap.next_gap(from, len), gap);
        }
        assert!(!bitmap.has_same_page(&before, 0) && bitmap.has_same_page(&before, 1));

        let mut read = Bitmap::default();
        read.push_page(&bitmap.page(0));
        assert_eq!(read.count(), PAGE_BITS - 25);
        read.add_all(&before);
        assert_eq!(read.count(), before.count());
    }
}
