//! The product-matrix construction, on which `pm-msr`, `pm-rbt` and both Beehive codes are built.
//!
//! Node i has a point xᵢ, φᵢ = (1, xᵢ, …, xᵢ^(α−1)) and λᵢ = xᵢ^α. It holds φᵢS₁ + λᵢφᵢS₂, where the
//! symmetric α×α matrices S₁ and S₂ are the message. Any α + 1 nodes determine both.
//!
//! To repair node f, helper h supplies its symbols times φ_f. That is the value at x_h of the
//! polynomial with coefficients S₁φ_f and S₂φ_f. Any 2α helpers determine it, and by symmetry
//! those coefficients give φ_f S₁ + λ_f φ_f S₂.
//!
//! For k < α + 1 the code is shortened: the first α + 1 − k nodes are fixed at zero and not stored.
//! They help for free, which leaves d = α + k − 1 real helpers.

use crate::gf::{Matrix, div, mul, pow};

/// The points 1, 2, 3, …, skipping those whose λ an earlier one already has.
pub(in crate::code) fn points(alpha: usize) -> impl Iterator<Item = u8> {
    let mut seen = [false; 256];
    (1..=255).filter(move |&x| !std::mem::replace(&mut seen[usize::from(pow(x, alpha))], true))
}

/// Lagrange's weights: a polynomial's value at `x` from its values at the distinct `points`.
pub(super) fn interpolation_weights(points: &[u8], x: u8) -> Vec<u8> {
    let weight = |&own: &u8| {
        let others = points.iter().filter(|&&other| other != own);
        others.fold(1, |weight, &other| mul(weight, div(x ^ other, own ^ other)))
    };
    points.iter().map(weight).collect()
}

pub(super) struct ProductMatrix {
    pub alpha: usize,
    /// The number of zero nodes. Block i is node `zeros + i`.
    zeros: usize,
    points: Vec<u8>,
}

impl ProductMatrix {
    pub fn new(n: usize, k: usize, d: usize) -> Self {
        let alpha = d - k + 1;
        let zeros = alpha + 1 - k;
        Self {
            alpha,
            zeros,
            points: points(alpha).take(zeros + n).collect(),
        }
    }

    pub fn point(&self, block: usize) -> u8 {
        self.points[self.zeros + block]
    }

    pub fn lambda(&self, block: usize) -> u8 {
        pow(self.point(block), self.alpha)
    }

    pub fn phi(&self, block: usize) -> Vec<u8> {
        (0..self.alpha).map(|i| pow(self.point(block), i)).collect()
    }

    /// The parity rows of the systematic code in which each block holds its own α symbols.
    pub fn plain_parity(&self) -> Matrix {
        self.parity(|_, j| self.unit(j))
    }

    /// The parity rows of the systematic code in which sub-block j of a block is the block's
    /// symbols times `stored(block, j)`. A block's α vectors must be independent.
    pub fn parity(&self, stored: impl Fn(usize, usize) -> Vec<u8>) -> Matrix {
        let alpha = self.alpha;
        let message = alpha * (alpha + 1);
        let rows = |nodes: std::ops::Range<usize>| {
            let mut rows = Matrix::zero(nodes.len() * alpha, message);
            for (i, node) in nodes.enumerate() {
                for j in 0..alpha {
                    let weights = node
                        .checked_sub(self.zeros)
                        .map_or_else(|| self.unit(j), |block| stored(block, j));
                    self.expand(self.points[node], &weights, &mut rows[i * alpha + j]);
                }
            }
            rows
        };
        let inverse = rows(0..alpha + 1)
            .inverse()
            .expect("α + 1 nodes determine the message");
        let skipped = self.zeros * alpha;
        let message_from_data =
            Matrix::from_fn(message, message - skipped, |i, j| inverse[i][skipped + j]);
        rows(alpha + 1..self.points.len()).times(&message_from_data)
    }

    /// The weights that give a polynomial's value at `block` from its values at the first `width`
    /// blocks, if it vanishes at the zero nodes and has the least degree that those values allow.
    pub fn extension_weights(&self, width: usize, block: usize) -> Vec<u8> {
        interpolation_weights(&self.points[..self.zeros + width], self.point(block))
            .split_off(self.zeros)
    }

    fn unit(&self, j: usize) -> Vec<u8> {
        (0..self.alpha).map(|i| u8::from(i == j)).collect()
    }

    /// Adds to `row` the coefficients of (φS₁ + λφS₂)·weights on the message, which lists the
    /// lower triangle of S₁ and then that of S₂.
    fn expand(&self, x: u8, weights: &[u8], row: &mut [u8]) {
        let mut power = 1;
        for triangle in row.chunks_mut(self.alpha * (self.alpha + 1) / 2) {
            for i in 0..self.alpha {
                for (j, &weight) in weights.iter().enumerate() {
                    let (low, high) = (i.min(j), i.max(j));
                    triangle[high * (high + 1) / 2 + low] ^= mul(power, weight);
                }
                power = mul(power, x);
            }
        }
    }
}
