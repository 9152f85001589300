//! The plain product-matrix code. Any d helpers repair any block, each sending one sub-block's
//! worth, but each reads its whole block to compute it.

use super::generator::Generator;
use super::product_matrix::ProductMatrix;
use super::{Construction, helpers, weighted};
use crate::code::circuit::{Circuit, Sum};
use crate::code::shape::Shape;

pub(super) struct PmMsr {
    shape: Shape,
    base: ProductMatrix,
    generator: Generator,
}

impl PmMsr {
    pub fn new(shape: Shape) -> Self {
        let base = ProductMatrix::new(shape.n, shape.k, shape.d);
        Self {
            shape,
            generator: Generator {
                parity: base.plain_parity(),
            },
            base,
        }
    }
}

impl Construction for PmMsr {
    fn solve(&self, known: &[Sum], wanted: &[Sum]) -> Option<Circuit> {
        self.generator.solve(known, wanted)
    }

    fn hint(&self, lost: usize, available: &[bool]) -> Option<Vec<Sum>> {
        let phi = self.base.phi(lost);
        let helpers = helpers(self.shape.d, 0..self.shape.n, available)?;
        Some(
            helpers
                .into_iter()
                .map(|helper| weighted(helper, &phi))
                .collect(),
        )
    }
}
