//! Following a reader through files that lie one after another, as those do that were written together.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::lanes::Position;
use crate::ids::{Ino, StripeId};

/// How far from the last read the next may lie.
const NEAR: u64 = 4 << 20;
/// A reader that has got to its third file is likely to go on.
const FILES: u32 = 3;

/// Bytes in a sealed stripe that a read begins with.
#[derive(Clone, Copy)]
pub struct Spot {
    pub stripe: StripeId,
    pub stripe_len: u64,
    pub at: u64,
    pub len: u64,
    pub begins_file: bool,
    /// What follows it in the stripe lies on other disks, and is of no use to its reader.
    pub is_in_a_column: bool,
}

/// Its offsets count through the stripes, laid end to end.
pub struct Trail {
    stripe: StripeId,
    stripe_len: u64,
    /// The offset of that stripe.
    base: u64,
    next: Arc<AtomicU64>,
    file: Ino,
    files: u32,
    /// The bytes that were read, less those that were passed over.
    streak: u64,
    loaded_to: u64,
}

impl Trail {
    pub fn new(file: Ino, spot: Spot) -> Trail {
        Trail {
            stripe: spot.stripe,
            stripe_len: spot.stripe_len,
            base: 0,
            next: Arc::new((spot.at + spot.len).into()),
            file,
            files: 1,
            streak: 0,
            loaded_to: 0,
        }
    }

    pub fn next(&self) -> u64 {
        self.next.load(Relaxed)
    }

    /// Moves on to `spot`, if that is near. Returns whether it is.
    pub fn follow(&mut self, file: Ino, spot: Spot) -> bool {
        let (next, end) = (self.next(), self.base + self.stripe_len);
        let base = match spot.stripe.0.wrapping_sub(self.stripe.0) as i64 {
            0 => self.base,
            // Ids in between may have died, or gone to a job.
            1..=8 => end,
            // The kernel's requests arrive slightly out of order.
            -8..0 => return next - self.base + spot.stripe_len - spot.at < NEAR,
            _ => return false,
        };
        let start = base + spot.at;
        if start.abs_diff(next) > NEAR {
            return false;
        }
        (self.stripe, self.stripe_len, self.base) = (spot.stripe, spot.stripe_len, base);
        self.streak = (self.streak + spot.len).saturating_sub(start.saturating_sub(next));
        if start + spot.len > next {
            self.next.store(start + spot.len, Relaxed);
            // Readers of files that were written at the same time pass each other in mid-file.
            let is_next = std::mem::replace(&mut self.file, file) != file && spot.begins_file;
            self.files = self.files.saturating_add(is_next.into());
        }
        true
    }

    /// What it has read in order, once that spans several files.
    pub fn streak(&self) -> u64 {
        if self.files >= FILES { self.streak } else { 0 }
    }

    /// The stripe that it is in, and the offset of that.
    pub fn stripe(&self) -> (StripeId, u64) {
        (self.stripe, self.base)
    }

    pub fn loaded_to(&mut self) -> &mut u64 {
        &mut self.loaded_to
    }

    pub fn position(&self) -> Position {
        Arc::downgrade(&self.next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_reader_that_begins_one_file_after_another_leaves_a_trail() {
        for (begins_file, streak) in [(true, 3 << 20), (false, 0)] {
            let spot = |number: u64| Spot {
                stripe: StripeId(1),
                stripe_len: 64 << 20,
                at: number << 20,
                len: 1 << 20,
                begins_file,
                is_in_a_column: false,
            };
            let mut trail = Trail::new(10, spot(0));
            assert!((1..4).all(|number| trail.follow(10 + number, spot(number))));
            assert_eq!(trail.streak(), streak);
        }
    }
}
