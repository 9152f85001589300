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

/// Spreads `bytes` over `rooms`, the roomiest first. Returns what does not fit.
pub fn pour(rooms: &mut [&mut u64], bytes: u64) -> u64 {
    let above = |level: u64| {
        rooms.iter().fold(0u64, |sum, room| {
            sum.saturating_add(room.saturating_sub(level))
        })
    };
    let overflow = bytes.saturating_sub(above(0));
    let (mut low, mut high) = (0, rooms.iter().map(|room| **room).max().unwrap_or(0));
    while low < high {
        let middle = low + (high - low).div_ceil(2);
        if above(middle) >= bytes {
            low = middle
        } else {
            high = middle - 1
        }
    }
    rooms.iter_mut().for_each(|room| **room = low.min(**room));
    overflow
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
    fn pouring_levels_the_roomiest() {
        let (mut a, mut b) = (10, 4);
        assert_eq!(pour(&mut [&mut a, &mut b], 8), 0);
        assert_eq!((a, b), (3, 3));
        assert_eq!(pour(&mut [&mut a, &mut b], 7), 1);
        assert_eq!((a, b), (0, 0));
    }
}
