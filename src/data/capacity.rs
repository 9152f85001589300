//! How much fits on disks of different sizes.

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
