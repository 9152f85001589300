//! Beehive, from "Beehive: Erasure Codes for Fixing Multiple Failures in Distributed Storage
//! Systems": t newcomers are repaired together, and t·(d + t − 1) sub-blocks move in all.
//!
//! A block is a product-matrix block, its *head*, followed by a *tail* of t − 1 sub-blocks. Each
//! position of the tail is a Reed-Solomon code on the same points, with data in k − 1 blocks.
//!
//! Helper i sends newcomer j the symbol m(i, j) = headᵢ·φⱼ / (λᵢ − λⱼ) + tailᵢ·hⱼ, where
//! hⱼ = (1, xⱼ, …, xⱼ^(t−2)). The tails' part has the same form as the interference that a
//! product-matrix repair solves for anyway. So d symbols give j its head, and also m(j′, j) for
//! every other newcomer j′. It passes those on, and j′ gets its tail from the t − 1 it receives.

use super::generator::Generator;
use super::product_matrix::ProductMatrix;
use super::{Construction, Transfer, helpers, weighted};
use crate::code::circuit::{Circuit, Sum};
use crate::code::shape::Shape;
use crate::gf::{Matrix, div, pow};

pub(super) struct Beehive {
    shape: Shape,
    base: ProductMatrix,
    generator: Generator,
}

pub(super) fn new(shape: Shape) -> Beehive {
    Beehive::new(shape, shape.d, shape.k - 1)
}

impl Beehive {
    /// Heads from the code with `head_d` helpers; tails with data in the first `tail_k` blocks.
    pub fn new(shape: Shape, head_d: usize, tail_k: usize) -> Self {
        let Shape {
            n, k, alpha, data, ..
        } = shape;
        let base = ProductMatrix::new(n, k, head_d);
        let (head, heads) = (base.alpha, base.plain_parity());
        let mut parity = Matrix::zero(n * alpha - data, data);
        for index in data..n * alpha {
            let (block, j) = (index / alpha, index % alpha);
            let row = &mut parity[index - data];
            if j < head {
                for (source, weights) in heads[(block - k) * head + j].chunks(head).enumerate() {
                    row[source * alpha..][..head].copy_from_slice(weights);
                }
            } else {
                for (source, weight) in base
                    .extension_weights(tail_k, block)
                    .into_iter()
                    .enumerate()
                {
                    row[source * alpha + j] = weight;
                }
            }
        }
        Self {
            shape,
            base,
            generator: Generator { parity },
        }
    }

    /// m(helper, newcomer).
    fn symbol(&self, helper: usize, newcomer: usize) -> Sum {
        let gap = self.base.lambda(helper) ^ self.base.lambda(newcomer);
        let head = self
            .base
            .phi(newcomer)
            .into_iter()
            .map(|weight| div(weight, gap));
        let tail = (0..self.shape.t - 1).map(|i| pow(self.base.point(newcomer), i));
        weighted(helper, &head.chain(tail).collect::<Vec<u8>>())
    }
}

impl Construction for Beehive {
    fn solve(&self, known: &[Sum], wanted: &[Sum]) -> Option<Circuit> {
        self.generator.solve(known, wanted)
    }

    fn joint_hint(&self, lost: &[usize], available: &[bool]) -> Option<Vec<Transfer>> {
        if lost.len() != self.shape.t {
            return None;
        }
        let helpers = helpers(self.shape.d, 0..self.shape.n, available)?;
        let mut transfers = Vec::new();
        for &to in lost {
            for &from in &helpers {
                transfers.push(Transfer {
                    from,
                    to,
                    symbol: self.symbol(from, to),
                });
            }
            // A peer sends what this newcomer would have sent it as a helper.
            for &from in lost.iter().filter(|&&peer| peer != to) {
                transfers.push(Transfer {
                    from,
                    to,
                    symbol: self.symbol(to, from),
                });
            }
        }
        Some(transfers)
    }
}
