//! Dense matrices over GF(256), stored by rows so that elimination runs on the SIMD kernels.

use std::ops::{Index, IndexMut};

use super::kernel::mul_add;
use super::{inv, mul};

/// A matrix; `matrix[i]` is row i. Mismatched dimensions are a bug in the caller, and panic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Matrix {
    rows: usize,
    columns: usize,
    cells: Vec<u8>,
}

impl Matrix {
    /// A matrix of zeros.
    pub fn zero(rows: usize, columns: usize) -> Self {
        Self {
            rows,
            columns,
            cells: vec![0; rows * columns],
        }
    }

    /// The matrix whose entries are `cell(row, column)`.
    pub fn from_fn(rows: usize, columns: usize, mut cell: impl FnMut(usize, usize) -> u8) -> Self {
        let mut cells = Vec::with_capacity(rows * columns);
        for row in 0..rows {
            cells.extend((0..columns).map(|column| cell(row, column)));
        }
        Self {
            rows,
            columns,
            cells,
        }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// Returns `self · right`.
    pub fn times(&self, right: &Self) -> Self {
        assert_eq!(self.columns, right.rows);
        let mut product = Self::zero(self.rows, right.columns);
        for row in 0..self.rows {
            for (inner, &factor) in self[row].iter().enumerate() {
                mul_add(&mut product[row], factor, &right[inner]);
            }
        }
        product
    }

    /// The inverse, or `None` if the matrix is singular.
    pub fn inverse(&self) -> Option<Self> {
        let size = self.rows;
        assert_eq!(size, self.columns);
        let mut work = Self::zero(size, 2 * size);
        for row in 0..size {
            work[row][..size].copy_from_slice(&self[row]);
            work[row][size + row] = 1;
        }
        let pivots = work.reduce(0..size);
        (pivots.len() == size)
            .then(|| Self::from_fn(size, size, |i, j| work[pivots[i].0][size + j]))
    }

    /// Gauss-Jordan elimination on the given columns, taking the earliest usable row for each.
    ///
    /// Returns the pivots as (row, column). Each is 1 and the only non-zero entry of its column.
    pub fn reduce(&mut self, columns: impl IntoIterator<Item = usize>) -> Vec<(usize, usize)> {
        let mut unused: Vec<usize> = (0..self.rows).collect();
        let mut pivots = Vec::new();
        for column in columns {
            let Some(found) = unused.iter().position(|&row| self[row][column] != 0) else {
                continue;
            };
            let pivot = unused.remove(found);
            let scale = inv(self[pivot][column]);
            let scaled: Vec<u8> = self[pivot].iter().map(|&cell| mul(scale, cell)).collect();
            for row in 0..self.rows {
                let factor = self[row][column];
                mul_add(&mut self[row], factor, &scaled);
            }
            self[pivot].copy_from_slice(&scaled);
            pivots.push((pivot, column));
        }
        pivots
    }
}

impl Index<usize> for Matrix {
    type Output = [u8];

    fn index(&self, row: usize) -> &[u8] {
        &self.cells[row * self.columns..][..self.columns]
    }
}

impl IndexMut<usize> for Matrix {
    fn index_mut(&mut self, row: usize) -> &mut [u8] {
        &mut self.cells[row * self.columns..][..self.columns]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gf::pow;

    #[test]
    fn a_matrix_times_its_inverse_is_the_identity() {
        for size in [1, 2, 7, 100] {
            // Highest power first, so that the first row starts with zeros and cannot be a pivot.
            let matrix = Matrix::from_fn(size, size, |i, j| pow(i as u8, size - 1 - j));
            let identity = Matrix::from_fn(size, size, |i, j| u8::from(i == j));
            assert_eq!(matrix.times(&matrix.inverse().unwrap()), identity);
        }
    }

    #[test]
    fn a_singular_matrix_has_no_inverse() {
        let repeated_row = Matrix::from_fn(3, 3, |i, j| pow([2, 3, 2][i], j));
        assert_eq!(repeated_row.inverse(), None);
    }
}
