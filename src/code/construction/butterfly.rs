//! The Butterfly code, from "Opening the Chrysalis": two parities, XOR only, α = 2^(k−1).
//!
//! Blocks are columns and sub-blocks are rows. Parity H is the XOR of each row. Parity B is the
//! column itself when there is one. Otherwise let a and b be the top and bottom halves of the last
//! column, U and L those of the other columns, and `flip` reverse the rows:
//!
//! ```text
//! top of B    = flip(b) + B(U)
//! bottom of B = flip(a + H(U) + B(flip(L)))
//! ```
//!
//! Every repair transfers half of each survivor. Only B's has helpers that compute.

use super::generator::Generator;
use super::{Construction, only_loss};
use crate::code::circuit::{Circuit, Sum, single};
use crate::code::shape::Shape;
use crate::gf::Matrix;

pub(super) struct Butterfly {
    shape: Shape,
    generator: Generator,
}

/// The sub-blocks that each row of B sums, for data `columns` given as sub-block indices.
fn butterfly(columns: &[Vec<usize>]) -> Vec<Vec<usize>> {
    let (last, others) = columns.split_last().expect("there is a data column");
    if others.is_empty() {
        return vec![last.clone()];
    }
    let half = last.len() / 2;
    let upper: Vec<Vec<usize>> = others
        .iter()
        .map(|column| column[..half].to_vec())
        .collect();
    let flipped_lower: Vec<Vec<usize>> = others
        .iter()
        .map(|column| column[half..].iter().rev().copied().collect())
        .collect();
    let (mut top, mut bottom) = (butterfly(&upper), butterfly(&flipped_lower));
    for row in 0..half {
        top[row].push(last[2 * half - 1 - row]);
        bottom[row].extend(columns.iter().map(|column| column[row]));
    }
    top.extend(bottom.into_iter().rev());
    top
}

impl Butterfly {
    pub fn new(shape: Shape) -> Self {
        let Shape { k, alpha, data, .. } = shape;
        let columns: Vec<Vec<usize>> = (0..k)
            .map(|block| shape.sub_blocks(block).collect())
            .collect();
        let horizontal = (0..alpha).map(|row| columns.iter().map(|column| column[row]).collect());
        let mut parity = Matrix::zero(2 * alpha, data);
        for (row, terms) in horizontal.chain(butterfly(&columns)).enumerate() {
            terms.into_iter().for_each(|index| parity[row][index] ^= 1);
        }
        Self {
            shape,
            generator: Generator { parity },
        }
    }

    /// The α/2 symbols that `helper` sends to repair `lost`.
    fn symbols(&self, helper: usize, lost: usize) -> Vec<Sum> {
        let Shape { k, alpha, .. } = self.shape;
        let (h, b, half) = (k, k + 1, alpha / 2);
        if lost == b && helper < k - 1 {
            return (0..half).map(|row| self.share_of_b(helper, row)).collect();
        }
        let sent = |&row: &usize| match lost {
            0 => row % 2 == usize::from(helper == b),
            _ if lost < k => matches!((row >> (lost - 1)) % 4, 0 | 3),
            _ if lost == h || helper == h => row >= half,
            _ => row < half,
        };
        (0..alpha)
            .filter(sent)
            .map(|row| single(helper * alpha + row))
            .collect()
    }

    /// A column's share of a top row of B, once b is replaced by H + H(L): B(U) + flip(L).
    /// On one column B is its own inverse, so these also give the column's share of the bottom.
    fn share_of_b(&self, column: usize, row: usize) -> Sum {
        let weights = &self.generator.parity[self.shape.alpha + row];
        let rows = self.shape.sub_blocks(column);
        let flipped = rows.end - 1 - row;
        rows.filter(|&index| weights[index] == 1 || index == flipped)
            .map(|index| (index, 1))
            .collect()
    }
}

impl Construction for Butterfly {
    fn solve(&self, known: &[Sum], wanted: &[Sum]) -> Option<Circuit> {
        self.generator.solve(known, wanted)
    }

    fn hint(&self, lost: usize, available: &[bool]) -> Option<Vec<Sum>> {
        let helpers = (0..self.shape.n).filter(|&helper| helper != lost);
        only_loss(lost, available).then(|| {
            helpers
                .flat_map(|helper| self.symbols(helper, lost))
                .collect()
        })
    }
}
