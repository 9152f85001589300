//! A linear computation as a list of sums: what a construction hands to the planner.
//!
//! Values are numbered, the inputs first. A sum refers only to earlier values, so the list is
//! already in an order in which it can be computed.

use crate::gf::mul;

/// A linear combination as (index, coefficient) pairs. The empty sum is zero.
pub(super) type Sum = Vec<(usize, u8)>;

/// The sum that is just one value.
pub(super) fn single(index: usize) -> Sum {
    vec![(index, 1)]
}

/// The terms of `factor · sum`.
pub(super) fn scaled(factor: u8, sum: &[(usize, u8)]) -> impl Iterator<Item = (usize, u8)> {
    sum.iter()
        .map(move |&(index, coefficient)| (index, mul(factor, coefficient)))
}

/// Sums over inputs and earlier sums, some of which are the outputs.
#[derive(Debug)]
pub(super) struct Circuit {
    inputs: usize,
    /// Value `inputs + i` is `sums[i]`, whose terms are ascending, distinct and non-zero.
    sums: Vec<Sum>,
    pub outputs: Vec<usize>,
}

impl Circuit {
    pub fn new(inputs: usize) -> Self {
        Self {
            inputs,
            sums: Vec::new(),
            outputs: Vec::new(),
        }
    }

    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// The number of values, inputs included.
    pub fn values(&self) -> usize {
        self.inputs + self.sums.len()
    }

    /// The terms of a value that is not an input.
    pub fn sum(&self, value: usize) -> &Sum {
        &self.sums[value - self.inputs]
    }

    /// Returns a value equal to `sum`: a new one, unless the sum is just an existing value.
    pub fn define(&mut self, mut sum: Sum) -> usize {
        sum.sort_unstable();
        sum.dedup_by(|next, kept| {
            let same = next.0 == kept.0;
            if same {
                kept.1 ^= next.1;
            }
            same
        });
        sum.retain(|&(_, coefficient)| coefficient != 0);
        match sum[..] {
            [(value, 1)] => value,
            _ => self.push(sum),
        }
    }

    /// Appends `sum` to the outputs.
    pub fn output(&mut self, sum: Sum) {
        let value = self.define(sum);
        self.outputs.push(value);
    }

    /// Copies values as needed to make each output a sum of its own, with a buffer of its own.
    pub fn separate_outputs(&mut self) {
        let mut taken: Vec<bool> = (0..self.values())
            .map(|value| value < self.inputs)
            .collect();
        for i in 0..self.outputs.len() {
            if std::mem::replace(&mut taken[self.outputs[i]], true) {
                self.outputs[i] = self.push(single(self.outputs[i]));
            }
        }
    }

    /// For each value, whether an output depends on it.
    pub fn needed(&self) -> Vec<bool> {
        let mut needed = vec![false; self.values()];
        for &output in &self.outputs {
            needed[output] = true;
        }
        for value in (self.inputs..self.values()).rev() {
            if needed[value] {
                self.sum(value)
                    .iter()
                    .for_each(|&(source, _)| needed[source] = true);
            }
        }
        needed
    }

    fn push(&mut self, sum: Sum) -> usize {
        self.sums.push(sum);
        self.values() - 1
    }
}
