//! The codes themselves, one to a file, behind one small trait.
//!
//! A *symbol* is a [`Sum`] over sub-block indices: a stored sub-block, or something that a helper
//! computes from its own. What each construction stores is part of the disk format, specified in
//! `docs/format-codes.md` and frozen by golden tests.

mod beehive;
mod beehive_mds;
mod butterfly;
mod clay;
mod generator;
mod pm_msr;
mod pm_rbt;
pub(super) mod product_matrix;
mod reed_solomon;

use super::circuit::{Circuit, Sum};
use super::shape::Shape;
use super::{CodeKind, CodeSpec};

/// What the planner needs to know about a code.
pub(super) trait Construction: Send + Sync {
    /// A circuit from the `known` symbols to the `wanted` ones, or `None` if it finds none. It
    /// must find one from the data, from any k blocks, and from a hint or all that a hint reads.
    fn solve(&self, known: &[Sum], wanted: &[Sum]) -> Option<Circuit>;

    /// The symbols that the code's own repair of `lost` transfers, each from one available block.
    /// `None` if the code has no such repair or too few helpers are available.
    fn hint(&self, _lost: usize, _available: &[bool]) -> Option<Vec<Sum>> {
        None
    }

    /// All that moves when the `lost` blocks are repaired together, from helpers and between the
    /// newcomers. `None` if the code has no such repair for them.
    fn joint_hint(&self, _lost: &[usize], _available: &[bool]) -> Option<Vec<Transfer>> {
        None
    }
}

/// A symbol on its way from the holder of one block to the holder of another.
pub(super) struct Transfer {
    pub from: usize,
    pub to: usize,
    pub symbol: Sum,
}

pub(super) fn build(spec: &CodeSpec, shape: Shape) -> Box<dyn Construction> {
    match spec.kind() {
        CodeKind::Rs => Box::new(reed_solomon::generator(shape.k, spec.r())),
        CodeKind::PmRbt => Box::new(pm_rbt::PmRbt::new(shape, spec.helps())),
        CodeKind::PmMsr => Box::new(pm_msr::PmMsr::new(shape)),
        CodeKind::Clay => Box::new(clay::Clay::new(shape)),
        CodeKind::Butterfly => Box::new(butterfly::Butterfly::new(shape)),
        CodeKind::Beehive => Box::new(beehive::new(shape)),
        CodeKind::BeehiveMds => Box::new(beehive_mds::new(shape)),
    }
}

/// The symbol that weights the sub-blocks of `block`, one weight each.
fn weighted(block: usize, weights: &[u8]) -> Sum {
    let indices = block * weights.len()..;
    indices
        .zip(weights.iter().copied())
        .filter(|&(_, weight)| weight != 0)
        .collect()
}

/// The first `d` of the `candidates` that are available, if there are that many.
fn helpers(
    d: usize,
    candidates: impl IntoIterator<Item = usize>,
    available: &[bool],
) -> Option<Vec<usize>> {
    let helpers: Vec<usize> = candidates
        .into_iter()
        .filter(|&block| available[block])
        .take(d)
        .collect();
    (helpers.len() == d).then_some(helpers)
}

/// Whether `lost` is the only block missing.
fn only_loss(lost: usize, available: &[bool]) -> bool {
    available
        .iter()
        .enumerate()
        .all(|(block, &up)| up || block == lost)
}
