//! What a rebuild costs on hard disks, where a seek takes as long as reading 1.4 MB.
//!
//! A helper seeks once to its block. It then passes over each gap between the pieces that it
//! reads, or seeks across the gap if that is quicker. Checksums cost nothing.

use super::shape::Shape;
use super::{Code, planner};

const BYTES_PER_SECOND: f64 = 180e6;
const SEEK_SECONDS: f64 = 0.008;
/// What a disk sustains while it makes and syncs block files.
const WRITTEN_PER_SECOND: f64 = 150e6;

/// Whether a block takes longer to read than to find. Smaller ones suit only solid-state disks.
pub fn suits_hard_disks(block_size: u64) -> bool {
    block_size as f64 / BYTES_PER_SECOND >= SEEK_SECONDS
}

/// The busy time of each helper that reads some of the ascending sub-blocks in `reads`.
fn helper_seconds(reads: &[usize], alpha: usize, block_size: u64) -> impl Iterator<Item = f64> {
    let pass = block_size as f64 / alpha as f64 / BYTES_PER_SECOND;
    let helpers = reads.chunk_by(move |a, b| a / alpha == b / alpha);
    helpers.map(move |pieces| {
        let gap = |pair: &[usize]| ((pair[1] - pair[0] - 1) as f64 * pass).min(SEEK_SECONDS);
        SEEK_SECONDS + pieces.len() as f64 * pass + pieces.windows(2).map(gap).sum::<f64>()
    })
}

/// The cost of rebuilding the average data block.
#[derive(Clone, Copy, Debug)]
pub struct RebuildTime {
    /// The busy time of all helpers together, as a share of Reed-Solomon's.
    pub helpers_share: f64,
    /// The pace that the new disk and the busiest helper allow.
    pub bytes_per_second: f64,
}

impl RebuildTime {
    pub fn of(code: &Code, block_size: u64) -> RebuildTime {
        let shape @ Shape { k, alpha, .. } = &code.shape;
        let (mut busy, mut elapsed) = (0.0, 0.0);
        for block in 0..*k {
            let reads = planner::repair_reads(code.construction(), shape, block);
            let helpers = || helper_seconds(&reads, *alpha, block_size);
            busy += helpers().sum::<f64>();
            elapsed += helpers().fold(block_size as f64 / WRITTEN_PER_SECOND, f64::max);
        }
        let whole_block = SEEK_SECONDS + block_size as f64 / BYTES_PER_SECOND;
        let share = busy / ((k * k) as f64 * whole_block);
        RebuildTime {
            // Rounded, so that equal costs compare equal.
            helpers_share: (share * 1e6).round() / 1e6,
            bytes_per_second: *k as f64 * block_size as f64 / elapsed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{CodeKind, CodeRequest, CodeSpec};

    #[test]
    fn a_gap_costs_its_bytes_or_a_seek() {
        // Eight sub-blocks that take 5 ms each.
        let millis = |reads: &[usize]| {
            let seconds = helper_seconds(reads, 8, 7_200_000);
            Vec::from_iter(seconds.map(|it| (it * 1e3).round() as u32))
        };
        assert_eq!(millis(&[4, 5, 6, 7]), [28]);
        assert_eq!(millis(&[0, 2]), [23]);
        assert_eq!(millis(&[0, 7]), [26]);
        assert_eq!(millis(&[7, 8, 9]), [13, 18]);
    }

    #[test]
    fn the_model_counts_what_the_plans_read() {
        for (kind, (k, r)) in (CodeKind::ALL.into_iter())
            .flat_map(|kind| [(2, 2), (3, 2), (4, 2), (3, 4), (5, 3), (6, 6)].map(|it| (kind, it)))
        {
            let request = CodeRequest {
                kind: Some(kind),
                ..CodeRequest::new(k, r)
            };
            let Ok(code) = CodeSpec::choose(&request).and_then(|spec| Code::new(&spec)) else {
                continue;
            };
            for block in 0..k {
                let available = Vec::from_iter((0..k + r).map(|other| other != block));
                let wanted = Vec::from_iter(code.shape.sub_blocks(block));
                let plan = code.plan(&wanted, &available).unwrap();
                let counted = planner::repair_reads(code.construction(), &code.shape, block);
                if kind != CodeKind::Beehive && kind != CodeKind::BeehiveMds {
                    assert_eq!(counted, plan.inputs(), "{code:?}, block {block}");
                }
                assert!(counted.len() >= plan.inputs().len());
            }
        }
    }
}
