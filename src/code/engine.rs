//! A code in working order: a checked spec, its construction, and the plans made so far.

use std::fmt;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::cache::PlanCache;
use super::circuit::{Sum, single};
use super::construction::{self, Construction};
use super::error::{check_ascending, check_count};
use super::shape::Shape;
use super::{CodeError, CodeSpec, Plan, planner};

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
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({})", self.spec)
    }
}
