//! The product-matrix code with reconstruct-by-transfer, from "Having Your Cake and Eating It Too".
//!
//! Instead of its α symbols, a block stores what it would send to each of the α blocks that it is
//! assigned to help. Any α of the φ vectors are independent, so nothing is lost, and an assigned
//! helper just reads one sub-block. Any other block can still help, by reading all of itself.

use super::generator::Generator;
use super::product_matrix::{ProductMatrix, interpolation_weights};
use super::{Construction, helpers, weighted};
use crate::code::circuit::{Circuit, Sum, single};
use crate::code::shape::Shape;

pub(super) struct PmRbt {
    shape: Shape,
    base: ProductMatrix,
    /// The block that each sub-block helps.
    helps: Vec<usize>,
    generator: Generator,
}

impl PmRbt {
    pub fn new(shape: Shape, helps: &[u8]) -> Self {
        let base = ProductMatrix::new(shape.n, shape.k, shape.d);
        let helps: Vec<usize> = helps.iter().map(|&block| block.into()).collect();
        let parity = base.parity(|block, j| base.phi(helps[block * shape.alpha + j]));
        Self {
            shape,
            base,
            helps,
            generator: Generator { parity },
        }
    }

    /// The sub-block of `helper` that is stored for `lost`, if it is assigned to it.
    fn stored_for(&self, helper: usize, lost: usize) -> Option<usize> {
        self.shape
            .sub_blocks(helper)
            .find(|&index| self.helps[index] == lost)
    }

    /// What `helper` sends to `lost`. The stored symbols are values of one polynomial of degree
    /// below α, at the points of the blocks helped, so any other value is an interpolation.
    fn symbol(&self, helper: usize, lost: usize) -> Sum {
        if let Some(index) = self.stored_for(helper, lost) {
            return single(index);
        }
        let helped = &self.helps[self.shape.sub_blocks(helper)];
        let points: Vec<u8> = helped.iter().map(|&block| self.base.point(block)).collect();
        weighted(
            helper,
            &interpolation_weights(&points, self.base.point(lost)),
        )
    }
}

impl Construction for PmRbt {
    fn solve(&self, known: &[Sum], wanted: &[Sum]) -> Option<Circuit> {
        self.generator.solve(known, wanted)
    }

    fn hint(&self, lost: usize, available: &[bool]) -> Option<Vec<Sum>> {
        let mut candidates: Vec<usize> = (0..self.shape.n).collect();
        candidates.sort_by_key(|&helper| self.stored_for(helper, lost).is_none());
        let helpers = helpers(self.shape.d, candidates, available)?;
        Some(
            helpers
                .into_iter()
                .map(|helper| self.symbol(helper, lost))
                .collect(),
        )
    }
}
