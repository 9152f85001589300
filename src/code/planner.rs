//! Chooses what to read: the code's own repair where its helpers are present, or else k blocks.
//!
//! Both candidates are solved and trimmed to the sub-blocks that the answer depends on, and the
//! one with fewer reads wins. Wanted sub-blocks that are available are simply copied.

use super::circuit::{Sum, single};
use super::construction::Construction;
use super::shape::Shape;
use super::{CodeError, Plan};

/// The cheapest plan for `wanted`, which the caller has checked, as it has `available`.
pub(super) fn plan(
    construction: &dyn Construction,
    shape: &Shape,
    wanted: &[usize],
    available: &[bool],
) -> Result<Plan, CodeError> {
    let (present, missing): (Vec<usize>, Vec<usize>) = wanted
        .iter()
        .partition(|&&index| available[index / shape.alpha]);
    let missing_sums: Vec<Sum> = missing.iter().copied().map(single).collect();
    let solve = |mut known: Vec<usize>| {
        known.extend(&present);
        known.sort_unstable();
        known.dedup();
        let known_sums: Vec<Sum> = known.iter().copied().map(single).collect();
        let mut circuit = construction.solve(&known_sums, &missing_sums)?;
        let mut solved = std::mem::take(&mut circuit.outputs).into_iter();
        let outputs = wanted
            .iter()
            .map(|index| known.binary_search(index).ok().or_else(|| solved.next()));
        circuit.outputs = outputs.collect::<Option<_>>()?;
        Some(Plan::new(circuit, &known, wanted.to_vec()))
    };

    let by_transfer = hinted_reads(construction, &blocks_of(shape, &missing), available);
    let by_decoding = decoding_reads(shape, available).filter(|_| !missing.is_empty());
    [by_decoding, by_transfer]
        .into_iter()
        .flatten()
        .filter_map(solve)
        .min_by_key(|plan| (plan.inputs().len(), blocks_of(shape, plan.inputs()).len()))
        .ok_or(CodeError::TooFewBlocks {
            available: available.iter().filter(|&&up| up).count(),
            needed: shape.k,
        })
}

/// What [`plan`] reads when only `block` is lost, without the cost of solving for it.
pub(super) fn repair_reads(
    construction: &dyn Construction,
    shape: &Shape,
    block: usize,
) -> Vec<usize> {
    let available: Vec<bool> = (0..shape.n).map(|other| other != block).collect();
    let by_transfer = hinted_reads(construction, &[block], &available).map(|mut reads| {
        reads.sort_unstable();
        reads.dedup();
        reads
    });
    [decoding_reads(shape, &available), by_transfer]
        .into_iter()
        .flatten()
        .min_by_key(|reads| (reads.len(), blocks_of(shape, reads).len()))
        .expect("every code survives one loss")
}

/// The blocks that hold some ascending sub-blocks.
fn blocks_of(shape: &Shape, sub_blocks: &[usize]) -> Vec<usize> {
    let mut blocks: Vec<usize> = sub_blocks.iter().map(|index| index / shape.alpha).collect();
    blocks.dedup();
    blocks
}

/// What the helpers read to repair each of the `lost` blocks the code's own way.
fn hinted_reads(
    construction: &dyn Construction,
    lost: &[usize],
    available: &[bool],
) -> Option<Vec<usize>> {
    let mut reads = Vec::new();
    for &block in lost {
        let symbols = construction.hint(block, available)?;
        reads.extend(symbols.iter().flatten().map(|&(index, _)| index));
    }
    Some(reads)
}

/// All of the first k available blocks, which puts data before parity.
fn decoding_reads(shape: &Shape, available: &[bool]) -> Option<Vec<usize>> {
    let blocks: Vec<usize> = (0..shape.n)
        .filter(|&block| available[block])
        .take(shape.k)
        .collect();
    (blocks.len() == shape.k).then(|| {
        blocks
            .iter()
            .flat_map(|&block| shape.sub_blocks(block))
            .collect()
    })
}
