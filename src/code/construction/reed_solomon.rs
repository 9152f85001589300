//! Reed-Solomon on a Cauchy matrix: α = 1, and a repair decodes from k blocks.
//!
//! Every square part of a Cauchy matrix is invertible, so any k blocks suffice. Scaling rows and
//! columns preserves that, and makes the first of each all ones: a single parity is plain XOR, and
//! with k = 1 every block is a copy.

use super::generator::Generator;
use crate::gf::{Matrix, div, mul};

/// The code with `k` data and `r` parity blocks, for k + r ≤ 256.
pub(super) fn generator(k: usize, r: usize) -> Generator {
    // The Cauchy entry is 1 / gap(i, j).
    let gap = |i: usize, j: usize| ((k + i) ^ j) as u8;
    let entry = |i, j| div(mul(gap(i, 0), gap(0, j)), mul(gap(i, j), gap(0, 0)));
    Generator {
        parity: Matrix::from_fn(r, k, entry),
    }
}
