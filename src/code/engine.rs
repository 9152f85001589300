//! A code in working order: a checked spec, its construction, and the plans made so far.

use std::fmt;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::cache::PlanCache;
use super::circuit::{Sum, single};
use super::construction::{self, Construction};
use super::error::{check_ascending, check_count, split};
use super::shape::Shape;
use super::{CodeError, CodeSpec, Plan, Repair, planner, repair};

/// An erasure code. It does no I/O, and can be shared between threads.
///
/// A stripe has n blocks of α equal sub-blocks. Sub-block j of block i has the index i·α + j, and
/// the first [`data_sub_blocks`](Self::data_sub_blocks) indices hold the data, unencoded.
pub struct Code {
    spec: CodeSpec,
    pub(super) shape: Shape,
    // Both are built on first use: reading healthy data needs neither.
    construction: OnceLock<Box<dyn Construction>>,
    encoder: OnceLock<Arc<Plan>>,
    plans: Mutex<PlanCache>,
}

impl Code {
    /// Validates the spec and makes its code.
    pub fn new(spec: &CodeSpec) -> Result<Self, CodeError> {
        Ok(Self {
            shape: spec.check()?,
            spec: spec.clone(),
            construction: OnceLock::new(),
            encoder: OnceLock::new(),
            plans: Mutex::new(PlanCache::new()),
        })
    }

    /// The description from which the code was made.
    pub fn spec(&self) -> &CodeSpec {
        &self.spec
    }

    /// The number of blocks, k + r.
    pub fn n(&self) -> usize {
        self.shape.n
    }

    /// The number of data blocks, which is also how many blocks decoding takes.
    pub fn k(&self) -> usize {
        self.shape.k
    }

    /// The number of parity blocks.
    pub fn r(&self) -> usize {
        self.spec.r()
    }

    /// The number of sub-blocks in a block, α.
    pub fn alpha(&self) -> usize {
        self.shape.alpha
    }

    /// The number of sub-blocks that hold data, B: k·α, or t − 1 fewer for `beehive`.
    pub fn data_sub_blocks(&self) -> usize {
        self.shape.data
    }

    /// The plan whose inputs are the data sub-blocks and whose outputs are all the others.
    pub fn encoder(&self) -> Arc<Plan> {
        let build = || {
            let Shape { n, alpha, data, .. } = self.shape;
            let indices: Vec<usize> = (0..n * alpha).collect();
            let sums: Vec<Sum> = (0..n * alpha).map(single).collect();
            let circuit = self
                .construction()
                .solve(&sums[..data], &sums[data..])
                .expect("the data determines the stripe");
            Arc::new(Plan::new(
                circuit,
                &indices[..data],
                indices[data..].to_vec(),
            ))
        };
        self.encoder.get_or_init(build).clone()
    }

    /// The plan that reads least to produce the `wanted` sub-blocks, given in ascending order.
    /// `available` has a flag for each block. Recent plans are cached.
    ///
    /// The plan uses the code's own repair where its helpers are available and it is cheaper.
    /// Otherwise it reads what it needs of k blocks, and prefers data blocks.
    pub fn plan(&self, wanted: &[usize], available: &[bool]) -> Result<Arc<Plan>, CodeError> {
        check_ascending("wanted sub-blocks", wanted, self.n() * self.alpha())?;
        check_count("availability flags", self.n(), available.len())?;
        let key = (
            wanted.to_vec(),
            available
                .iter()
                .fold(0, |bits, &up| bits << 1 | u64::from(up)),
        );
        if let Some(plan) = self.plans.lock().get(&key) {
            return Ok(plan);
        }
        let plan = Arc::new(planner::plan(
            self.construction(),
            &self.shape,
            wanted,
            available,
        )?);
        self.plans.lock().insert(key, plan.clone());
        Ok(plan)
    }

    /// How many blocks' worth [`plan`](Self::plan) reads to rebuild `block` when all the others
    /// are available. NaN if there is no such block.
    pub fn repair_reads(&self, block: usize) -> f64 {
        if block >= self.n() {
            return f64::NAN;
        }
        let wanted: Vec<usize> = self.shape.sub_blocks(block).collect();
        let available: Vec<bool> = (0..self.n()).map(|other| other != block).collect();
        let plan = self
            .plan(&wanted, &available)
            .expect("every code survives one loss");
        plan.inputs().len() as f64 / self.alpha() as f64
    }

    pub(super) fn construction(&self) -> &dyn Construction {
        self.construction
            .get_or_init(|| construction::build(&self.spec, self.shape))
            .as_ref()
    }

    /// Returns the n blocks of the stripe that holds `data`, whose length must be a multiple of
    /// [`data_sub_blocks`](Self::data_sub_blocks). Laid end to end, the blocks start with `data`.
    pub fn encode(&self, data: &[u8]) -> Result<Vec<Vec<u8>>, CodeError> {
        let inputs = split("the data", data, self.data_sub_blocks())?;
        let encoder = self.encoder();
        let parity = encoder.run_to_vec(&inputs, inputs[0].len())?;
        let sub_blocks = [
            inputs,
            split("the parity", &parity, encoder.outputs().len())?,
        ]
        .concat();
        Ok(sub_blocks.chunks(self.alpha()).map(<[_]>::concat).collect())
    }

    /// Returns the data of a stripe. `blocks` has an entry for each of the n blocks, at least k of
    /// them present, and all of the length that [`encode`](Self::encode) gave them.
    pub fn decode(&self, blocks: &[Option<&[u8]>]) -> Result<Vec<u8>, CodeError> {
        let available: Vec<bool> = blocks.iter().map(Option::is_some).collect();
        let plan = self.plan(&Vec::from_iter(0..self.data_sub_blocks()), &available)?;
        let block_len = blocks
            .iter()
            .flatten()
            .next()
            .map_or(0, |block| block.len());
        let mut sub_blocks = Vec::new();
        for block in blocks {
            check_count(
                "bytes in every block",
                block_len,
                block.map_or(block_len, <[u8]>::len),
            )?;
            sub_blocks.extend(split("a block", block.unwrap_or_default(), self.alpha())?);
        }
        let inputs: Vec<&[u8]> = plan
            .inputs()
            .iter()
            .map(|&index| sub_blocks[index])
            .collect();
        plan.run_to_vec(&inputs, block_len / self.alpha())
    }

    /// Works out how to repair the `lost` blocks, given in ascending order, from those flagged in
    /// `available`. The flags of the lost blocks are ignored.
    ///
    /// A Beehive code repairs exactly t blocks together. In every other case each block is
    /// repaired separately: the code's own way if it has enough helpers, or else from k blocks.
    /// Unlike [`plan`](Self::plan), this has helpers read more if they can then send less.
    pub fn repair(&self, lost: &[usize], available: &[bool]) -> Result<Repair, CodeError> {
        repair::plan(self, lost, available)
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({})", self.spec)
    }
}
