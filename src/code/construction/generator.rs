//! Any systematic linear code, solved by elimination on its generator matrix.
//!
//! Only the unknowns are eliminated: data that is known as it stands never becomes an equation.
//! Losing one block therefore costs a system of about α equations, however wide the stripe.

use super::Construction;
use crate::code::circuit::{Circuit, Sum};
use crate::gf::Matrix;
use crate::gf::kernel::mul_add;

/// A generator matrix without the identity on top: with B columns, row i gives sub-block B + i.
pub(super) struct Generator {
    pub parity: Matrix,
}

impl Generator {
    /// Adds a symbol's coefficients on the data to the start of `row`.
    fn expand(&self, symbol: &Sum, row: &mut [u8]) {
        let data = self.parity.columns();
        for &(index, weight) in symbol {
            match index.checked_sub(data) {
                None => row[index] ^= weight,
                Some(parity) => mul_add(&mut row[..data], weight, &self.parity[parity]),
            }
        }
    }
}

impl Construction for Generator {
    fn solve(&self, known: &[Sum], wanted: &[Sum]) -> Option<Circuit> {
        // A column stands for a data sub-block or, after those, for an equation's symbol.
        let data = self.parity.columns();
        let mut input_of_column = vec![None; data];
        let mut equations = Vec::new();
        for (input, symbol) in known.iter().enumerate() {
            match symbol[..] {
                [(index, 1)] if index < data => input_of_column[index] = Some(input),
                _ => {
                    equations.push(symbol);
                    input_of_column.push(Some(input));
                }
            }
        }

        // Each row sums to zero: a symbol's expansion, plus the symbol.
        let mut system = Matrix::zero(equations.len(), input_of_column.len());
        for (i, symbol) in equations.into_iter().enumerate() {
            self.expand(symbol, &mut system[i]);
            system[i][data + i] = 1;
        }
        let pivots = system.reduce((0..data).filter(|&column| input_of_column[column].is_none()));

        let mut circuit = Circuit::new(known.len());
        for symbol in wanted {
            let mut row = vec![0; system.columns()];
            self.expand(symbol, &mut row);
            for &(pivot, column) in &pivots {
                let factor = row[column];
                mul_add(&mut row, factor, &system[pivot]);
            }
            let terms = row
                .iter()
                .zip(&input_of_column)
                .filter(|&(&weight, _)| weight != 0);
            circuit.output(
                terms
                    .map(|(&weight, &input)| Some((input?, weight)))
                    .collect::<Option<_>>()?,
            );
        }
        Some(circuit)
    }
}
