//! The coupled-layer code of "Clay Codes": any block is repaired from 1/r of each of the others.
//!
//! The nodes form a grid of t groups of q = r: the data, zero nodes that pad the grid, then the
//! parity. Node y·q + x is member x of group y. A row z has one base-q digit per group, which
//! *marks* one member. An unmarked (node, row) has a *partner*: the marked node of its group, in
//! the row that marks the first node instead. Stored symbols C define uncoupled symbols U:
//!
//! ```text
//! U = C                    where the node is marked
//! U = C + γ·C(partner)     elsewhere
//! ```
//!
//! and every row of U is a Reed-Solomon codeword. So all work has three stages: uncouple, decode
//! each row, couple. That needs far fewer products than the generator matrix, which is never built.

use super::generator::Generator;
use super::{Construction, only_loss, reed_solomon};
use crate::code::circuit::{Circuit, Sum, scaled, single};
use crate::code::shape::Shape;
use crate::gf::{inv, mul};

const GAMMA: u8 = 2;

pub(super) struct Clay {
    shape: Shape,
    q: usize,
    /// The number of zero nodes, which lie between data and parity.
    zeros: usize,
    /// The place value of each group's digit. The first group's is the largest, so that the rows
    /// read for a data block form longer runs than those read for parity.
    places: Vec<usize>,
    row_code: Generator,
}

impl Clay {
    pub fn new(shape: Shape) -> Self {
        let q = shape.n - shape.k;
        let groups = shape.n.div_ceil(q);
        let zeros = groups * q - shape.n;
        let places = (0..groups as u32).rev().map(|power| q.pow(power)).collect();
        Self {
            shape,
            q,
            zeros,
            places,
            row_code: reed_solomon::generator(shape.k + zeros, q),
        }
    }

    fn nodes(&self) -> usize {
        self.shape.n + self.zeros
    }

    /// The (node, row) of a sub-block.
    fn locate(&self, index: usize) -> (usize, usize) {
        let (block, row) = (index / self.shape.alpha, index % self.shape.alpha);
        (
            if block < self.shape.k {
                block
            } else {
                block + self.zeros
            },
            row,
        )
    }

    /// The partner of (node, row), or `None` if the row marks the node.
    fn partner(&self, node: usize, row: usize) -> Option<(usize, usize)> {
        let (member, place) = (node % self.q, self.places[node / self.q]);
        let marked = row / place % self.q;
        (marked != member).then(|| {
            (
                node - member + marked,
                row - marked * place + member * place,
            )
        })
    }
}

impl Construction for Clay {
    /// Decodes if k whole blocks are known, and otherwise repairs the block that is wanted.
    fn solve(&self, known: &[Sum], wanted: &[Sum]) -> Option<Circuit> {
        let Shape { k, alpha, .. } = self.shape;
        let locate = |symbol: &Sum| match symbol[..] {
            [(index, 1)] => Some(self.locate(index)),
            _ => None,
        };
        let wanted: Vec<(usize, usize)> = wanted.iter().map(locate).collect::<Option<_>>()?;
        let Some(&(first_wanted, _)) = wanted.first() else {
            return Some(Circuit::new(known.len()));
        };
        let mut stored = vec![vec![None; alpha]; self.nodes()];
        stored[k..k + self.zeros].fill(vec![Some(Sum::new()); alpha]);
        for (input, symbol) in known.iter().enumerate() {
            let (node, row) = locate(symbol)?;
            stored[node][row] = Some(single(input));
        }

        let whole = (0..self.nodes()).filter(|&node| stored[node].iter().all(Option::is_some));
        let mut sources: Vec<usize> = whole.take(self.nodes() - self.q).collect();
        let repairing = (sources.len() < self.nodes() - self.q).then_some(first_wanted);
        if let Some(lost) = repairing {
            sources = (0..self.nodes())
                .filter(|node| node / self.q != lost / self.q)
                .collect();
        }
        let erased: Vec<usize> = (0..self.nodes())
            .filter(|node| !sources.contains(node))
            .collect();
        let singles = |nodes: &[usize]| nodes.iter().copied().map(single).collect::<Vec<_>>();
        let mut solver = Solver {
            clay: self,
            row_decoder: self.row_code.solve(&singles(&sources), &singles(&erased))?,
            circuit: Circuit::new(known.len()),
            uncoupled: vec![vec![None; alpha]; self.nodes()],
            stored,
            sources,
            erased,
            repairing,
        };
        // Row by row, so that intermediate results are used soon after they are made.
        let mut by_row = wanted.clone();
        by_row.sort_by_key(|&(_, row)| row);
        for (node, row) in by_row {
            solver.stored(node, row)?;
        }
        for (node, row) in wanted {
            let sum = solver.stored(node, row)?;
            solver.circuit.output(sum);
        }
        Some(solver.circuit)
    }

    fn hint(&self, lost: usize, available: &[bool]) -> Option<Vec<Sum>> {
        let Shape { n, alpha, .. } = self.shape;
        let (node, _) = self.locate(lost * alpha);
        let sent =
            |index: &usize| index / alpha != lost && self.partner(node, index % alpha).is_none();
        only_loss(lost, available).then(|| (0..n * alpha).filter(sent).map(single).collect())
    }
}

/// Derives symbols on demand, each once, and records the work in a circuit.
///
/// The recursion ends: decoding a row needs another row only to recover the partner of a source,
/// and that row marks one erased node fewer. In a repair no source has an erased partner.
struct Solver<'a> {
    clay: &'a Clay,
    circuit: Circuit,
    /// C and U by node and row, where known so far.
    stored: Vec<Vec<Option<Sum>>>,
    uncoupled: Vec<Vec<Option<Sum>>>,
    /// In each row, `row_decoder` gives U of the q `erased` nodes from U of the `sources`.
    sources: Vec<usize>,
    erased: Vec<usize>,
    row_decoder: Circuit,
    /// The node under repair, whose whole group is erased; `None` when decoding.
    repairing: Option<usize>,
}

impl Solver<'_> {
    fn stored(&mut self, node: usize, row: usize) -> Option<Sum> {
        if let Some(sum) = &self.stored[node][row] {
            return Some(sum.clone());
        }
        if self.repairing.is_some_and(|lost| lost != node) {
            return None;
        }
        let sum = match self.clay.partner(node, row) {
            None => self.uncoupled(node, row)?,
            // This row was not read, but the partner's was: U′ = C′ + γC.
            Some((other, its_row)) if self.repairing.is_some() => {
                let sum = [
                    self.uncoupled(other, its_row)?,
                    self.stored(other, its_row)?,
                ]
                .concat();
                scaled(inv(GAMMA), &sum).collect()
            }
            // Both are unknown: U + γU′ = (1 + γ²)C.
            Some((other, its_row)) if self.erased.contains(&other) => {
                let sum = couple(self.uncoupled(node, row)?, &self.uncoupled(other, its_row)?);
                scaled(inv(1 ^ mul(GAMMA, GAMMA)), &sum).collect()
            }
            Some((other, its_row)) => {
                couple(self.uncoupled(node, row)?, &self.stored(other, its_row)?)
            }
        };
        let sum = single(self.circuit.define(sum));
        Some(self.stored[node][row].insert(sum).clone())
    }

    fn uncoupled(&mut self, node: usize, row: usize) -> Option<Sum> {
        if self.uncoupled[node][row].is_none() {
            self.decode_row(row)?;
        }
        self.uncoupled[node][row].clone()
    }

    /// Finds U of all the erased nodes in a row.
    fn decode_row(&mut self, row: usize) -> Option<()> {
        let mut inputs = Vec::new();
        for node in self.sources.clone() {
            let mut sum = self.stored(node, row)?;
            if let Some((other, its_row)) = self.clay.partner(node, row) {
                sum = couple(sum, &self.stored(other, its_row)?);
            }
            // For a few parities, the row's own pass takes both terms for less than a pass more.
            if sum.len() > 1 && self.clay.q > 3 {
                sum = single(self.circuit.define(sum));
            }
            inputs.push(sum);
        }
        for (&node, &output) in self.erased.iter().zip(&self.row_decoder.outputs) {
            let terms = self.row_decoder.sum(output).iter();
            let sum = terms
                .flat_map(|&(input, weight)| scaled(weight, &inputs[input]))
                .collect();
            self.uncoupled[node][row] = Some(single(self.circuit.define(sum)));
        }
        Some(())
    }
}

/// Returns `own + γ·partner`.
fn couple(mut own: Sum, partner: &Sum) -> Sum {
    own.extend(scaled(GAMMA, partner));
    own
}
