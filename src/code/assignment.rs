//! Helper assignment for `pm-rbt`: which block each stored sub-block helps to repair.
//!
//! Every block helps exactly α others, never itself. The optimal assignment is Algorithm 2 of
//! "Having Your Cake and Eating It Too". It uses floating point, so a spec stores its result.

use std::cmp::Reverse;
use std::str::FromStr;

use super::CodeError;
use super::model::at_least;
use super::shape::Shape;

/// How `pm-rbt` shares out its n·α chances to help a repair by reading one sub-block, not α.
///
/// Parses from `sys`, `cyc`, `optimal` and `optimal:DELTA,P`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Assignment {
    /// Every block helps the first α other blocks, so the data blocks come first.
    Sys,
    /// Every block helps the α blocks after it, cyclically, so all are treated alike.
    Cyc,
    /// Minimises the expected reads. The default, with `delta` = 0.25 and `p` = 0.03.
    Optimal {
        /// How much a parity block's repair matters beside a data block's, from 0 to 1.
        delta: f64,
        /// The chance that any one helper is absent, from 0 to 1.
        p: f64,
    },
}

impl Default for Assignment {
    fn default() -> Self {
        Self::Optimal {
            delta: 0.25,
            p: 0.03,
        }
    }
}

impl FromStr for Assignment {
    type Err = CodeError;

    fn from_str(text: &str) -> Result<Self, CodeError> {
        let weighted = |text: &str| {
            let (delta, p) = text.strip_prefix("optimal:")?.split_once(',')?;
            Some(Self::Optimal {
                delta: delta.trim().parse().ok()?,
                p: p.trim().parse().ok()?,
            })
        };
        let assignment = match text.to_ascii_lowercase().as_str() {
            "sys" => Self::Sys,
            "cyc" => Self::Cyc,
            "optimal" => Self::default(),
            other => weighted(other).ok_or_else(|| {
                CodeError::InvalidArgument(format!(
                    "unknown helper assignment '{text}'; use sys, cyc, optimal or optimal:DELTA,P"
                ))
            })?,
        };
        assignment.check().map(|()| assignment)
    }
}

impl Assignment {
    pub(super) fn check(self) -> Result<(), CodeError> {
        match self {
            Self::Optimal { delta, p } if ![delta, p].iter().all(|x| (0.0..=1.0).contains(x)) => {
                Err(CodeError::InvalidArgument(format!(
                    "DELTA and P must lie between 0 and 1, not {delta} and {p}"
                )))
            }
            _ => Ok(()),
        }
    }

    /// The block that each sub-block helps, ascending within each block.
    pub(super) fn assign(self, shape: &Shape) -> Vec<u8> {
        let Shape { n, alpha, .. } = *shape;
        let helped: Vec<Vec<usize>> = match self {
            Self::Sys => (0..n)
                .map(|h| (0..n).filter(|&f| f != h).take(alpha).collect())
                .collect(),
            Self::Cyc => (0..n)
                .map(|h| (1..=alpha).map(|i| (h + i) % n).collect())
                .collect(),
            Self::Optimal { delta, p } => realise(helper_counts(shape, delta, p), alpha),
        };
        let sorted = helped.into_iter().flat_map(|mut blocks| {
            blocks.sort_unstable();
            blocks
        });
        sorted.map(|block| block as u8).collect()
    }
}

/// How many helpers each block gets: each slot in turn goes where it saves most.
///
/// One more helper saves α − 1 reads exactly when it is present, d − 1 of the other n − 2 blocks
/// are too, and fewer than d of the earlier helpers are. That chance never grows with the number
/// of helpers, which is why greed is optimal. Factors common to all blocks are left out.
fn helper_counts(shape: &Shape, delta: f64, p: f64) -> Vec<usize> {
    let Shape { n, k, d, alpha, .. } = *shape;
    let savings: Vec<f64> = (0..n - 1)
        .map(|count| (at_least(d - 1, n - 2, 1.0 - p) - at_least(d, count, 1.0 - p)).max(0.0))
        .collect();
    let mut counts = vec![0; n];
    for _ in 0..n * alpha {
        let saving = |block: usize| savings[counts[block]] * if block < k { 1.0 } else { delta };
        // Ties go to the block that has most: a repair is as slow as its slowest helper.
        let best = (0..n)
            .filter(|&block| counts[block] < n - 1)
            .max_by(|&a, &b| {
                saving(a)
                    .total_cmp(&saving(b))
                    .then(counts[a].cmp(&counts[b]))
                    .then(b.cmp(&a))
            })
            .expect("α is below n, so there is room for every slot");
        counts[best] += 1;
    }
    counts
}

/// Kleitman-Wang: a digraph without loops with the given in-degrees and all out-degrees α.
///
/// Each helper in turn serves the blocks that still lack most; among equals, those that have not
/// yet had their own turn. In-degrees below n that sum to n·α can always be realised.
fn realise(mut lacking: Vec<usize>, alpha: usize) -> Vec<Vec<usize>> {
    let n = lacking.len();
    let serve = |helper: usize| {
        let mut blocks: Vec<usize> = (0..n).filter(|&block| block != helper).collect();
        blocks.sort_by_key(|&block| Reverse((lacking[block], block > helper)));
        blocks.truncate(alpha);
        for &block in &blocks {
            lacking[block] = lacking[block]
                .checked_sub(1)
                .expect("the degrees are realisable");
        }
        blocks
    };
    (0..n).map(serve).collect()
}
