//! How much fits on disks of different sizes.

use crate::format::block;

/// The room of each disk for block files, and the size of a block.
#[derive(Clone, Debug)]
pub struct Capacity {
    pub budgets: Vec<u64>,
    pub block_size: u64,
}

impl Capacity {
    /// What files can take as `data` + `parity`. Codes differ by far less than a thousandth.
    pub fn holds(&self, data: usize, parity: usize) -> u64 {
        let full = self.block_size * data as u64;
        let file_len = block::file_len(self.block_size as usize) as u128;
        let each = stripe_bytes(self.budgets.clone(), data + parity);
        let gross = (u128::from(each) * u128::from(full) / file_len) as u64;
        gross.saturating_sub(kept_back(gross, full))
    }

    /// The data blocks with which that parity holds most, and how much. A narrower stripe wins a
    /// near tie, since it leaves room to heal.
    pub fn best(&self, parity: usize) -> Option<(usize, u64)> {
        let widths = 1..=self.budgets.len().saturating_sub(parity);
        let all = Vec::from_iter(widths.map(|data| (data, self.holds(data, parity))));
        let most = all.iter().map(|it| it.1).max()?;
        all.into_iter().find(|it| it.1 >= most - most / 1000)
    }

    /// The same, if that is worth a word beside `data` + `parity`.
    pub fn better_than(&self, data: usize, parity: usize) -> Option<(usize, u64)> {
        let now = self.holds(data, parity);
        self.best(parity).filter(|it| it.1 > now + now / 50)
    }
}

/// The part of `capacity` that only overwrites may use. It is more than the dead
/// bytes that can hide from the cleaner, so once it is used up there is some to clean.
pub(super) fn kept_back(capacity: u64, stripe_capacity: u64) -> u64 {
    capacity / 100 + stripe_capacity
}

/// The bytes of each block of stripes `width` blocks wide that fit in `rooms`.
///
/// No disk can take two blocks of a stripe, so the answer is the greatest S with
/// Σ min(room, S) ≥ width·S. Always choosing the roomiest disks reaches it.
pub fn stripe_bytes(mut rooms: Vec<u64>, width: usize) -> u64 {
    rooms.sort_unstable_by(|a, b| b.cmp(a));
    // With the `capped` largest disks taking a block of every stripe, the rest share the other blocks.
    let bound = |capped: usize| {
        rooms
            .iter()
            .skip(capped)
            .fold(0u64, |sum, &room| sum.saturating_add(room))
            / (width - capped) as u64
    };
    (0..width).map(bound).min().unwrap_or(0)
}

/// By how many bytes `budgets` fall short of holding `stripes`, each given as
/// its width and the bytes of one block.
///
/// Apart from any `spared` disks, a stripe still puts `width − spared` blocks on
/// the others. If those fit even where the largest disks are the spared ones,
/// some placement exists (Gale and Ryser).
pub fn shortfall(mut budgets: Vec<u64>, stripes: &[(usize, u64)]) -> u64 {
    budgets.sort_unstable_by(|a, b| b.cmp(a));
    let lacking = |spared: usize| {
        let blocks = |&(width, bytes): &(usize, u64)| {
            width.saturating_sub(spared) as u128 * u128::from(bytes)
        };
        let offered: u128 = budgets[spared..].iter().copied().map(u128::from).sum();
        let lacking = stripes
            .iter()
            .map(blocks)
            .sum::<u128>()
            .saturating_sub(offered);
        u64::try_from(lacking).unwrap_or(u64::MAX)
    };
    (0..=budgets.len()).map(lacking).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn capacity_follows_the_disks_that_run_out() {
        for (rooms, width, expected) in [
            (vec![4, 4, 2, 2, 2, 2], 4, 4),
            (vec![8, 8, 2], 3, 2),
            (vec![100, 10, 10, 10], 3, 15),
            (vec![5, 5], 3, 0),
            (vec![0, 0, 0, 9], 3, 0),
        ] {
            assert_eq!(stripe_bytes(rooms.clone(), width), expected, "{rooms:?}");
        }
    }

    #[test]
    fn the_best_width_for_mixed_disks_is_not_the_widest() {
        let capacity = |terabytes: &[u64]| Capacity {
            budgets: terabytes.iter().map(|it| it * 1_000_000_000_000).collect(),
            block_size: 16 << 20,
        };
        let in_tenths = |(data, bytes): (usize, u64)| (data, bytes / 100_000_000_000);
        let mixed = capacity(&[16, 12, 8, 8, 4, 2]);
        assert_eq!(mixed.better_than(4, 2).map(in_tenths), Some((2, 217)));
        assert_eq!(mixed.better_than(2, 2), None);
        assert_eq!(mixed.best(1).map(in_tenths), Some((2, 329)));
        assert_eq!(mixed.best(6), None);
        assert_eq!(capacity(&[8; 6]).best(2).map(in_tenths), Some((4, 316)));
    }

    #[test]
    fn a_shortfall_counts_the_blocks_without_a_disk() {
        for (budgets, stripes, expected) in [
            (vec![4, 4, 2, 2, 2, 2], vec![(4, 4)], 0),
            (vec![4, 4, 2, 2, 2], vec![(4, 4)], 2),
            (vec![100, 100, 3], vec![(3, 5)], 2),
            (vec![9, 9, 9, 1], vec![(3, 7), (4, 2)], 1),
            (vec![9, 9], vec![(3, 1)], 1),
            (vec![9, 9], vec![], 0),
        ] {
            assert_eq!(
                shortfall(budgets.clone(), &stripes),
                expected,
                "{budgets:?}"
            );
        }
    }
}
