//! A compiled recipe: which sub-blocks to read, and how to make the wanted ones from them.
//!
//! Byte i of an output depends only on byte i of the inputs. So a plan runs on any range of the
//! sub-blocks, and works through long ones in tiles that stay in cache from pass to pass.

use super::CodeError;
use super::circuit::Circuit;
use super::error::check_count;
use super::schedule::{Schedule, schedule};
use crate::gf::kernel::{Kernel, LINE, Pass, Workspace};

/// The cache that one tile of all the buffers may fill.
const TILE_BUDGET: usize = 256 << 10;

/// The same when the buffers come from main memory, which rewards long runs more than the inner
/// caches reward short ones.
const STREAM_TILE_BUDGET: usize = 4 << 20;

/// Below this, starting a pass costs about as much as running it.
const MIN_TILE: usize = 1 << 10;

/// A run that touches more bytes than this cannot keep its outputs in cache, so it does not try.
const STREAM_THRESHOLD: usize = 24 << 20;

/// Computes some sub-blocks from others. It holds no data, and any number of threads may run it.
#[derive(Debug)]
pub struct Plan {
    inputs: Vec<usize>,
    outputs: Vec<usize>,
    schedule: Schedule,
}

impl Plan {
    /// `known` and `outputs` name the circuit's inputs and outputs. Unread inputs are dropped.
    pub(super) fn new(circuit: Circuit, known: &[usize], outputs: Vec<usize>) -> Self {
        let (read, schedule) = schedule(circuit);
        Self {
            inputs: read.into_iter().map(|input| known[input]).collect(),
            outputs,
            schedule,
        }
    }

    /// The sub-blocks to read, ascending.
    pub fn inputs(&self) -> &[usize] {
        &self.inputs
    }

    /// The sub-blocks that are computed, ascending.
    pub fn outputs(&self) -> &[usize] {
        &self.outputs
    }

    /// Overwrites `outputs`, one buffer for each of [`outputs`](Self::outputs), given one buffer
    /// for each of [`inputs`](Self::inputs).
    ///
    /// The buffers hold the same range of bytes of each sub-block, so all must be equally long.
    /// Any length and alignment work; buffers aligned to 64 bytes are fastest.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), CodeError> {
        self.run_on(Kernel::best(), inputs, outputs)
    }

    /// [`run`](Self::run) on a chosen kernel, for benchmarks.
    #[doc(hidden)]
    pub fn run_on(
        &self,
        kernel: Kernel,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) -> Result<(), CodeError> {
        check_count("input buffers", self.inputs.len(), inputs.len())?;
        check_count("output buffers", self.outputs.len(), outputs.len())?;
        let Some(first) = outputs.first() else {
            return Ok(());
        };
        let len = first.len();
        for other in inputs
            .iter()
            .map(|b| b.len())
            .chain(outputs.iter().map(|b| b.len()))
        {
            check_count("bytes in every buffer", len, other)?;
        }

        let Schedule {
            passes,
            scratch_slots,
        } = &self.schedule;
        let buffers = inputs.len() + outputs.len();
        let stream = len.saturating_mul(buffers) > STREAM_THRESHOLD;
        let budget = if stream {
            STREAM_TILE_BUDGET
        } else {
            TILE_BUDGET
        };
        let share = || (budget / (buffers + scratch_slots)).max(MIN_TILE);
        let tile_len = match passes.len() {
            1 => len,
            _ => len.min(1 << share().ilog2()),
        };
        // A short first tile aligns the rest, if the buffers are all skewed alike.
        let skew = first.as_ptr().addr().wrapping_neg() % LINE;
        let mut end = if stream && skew != 0 {
            skew.min(tile_len)
        } else {
            tile_len
        };
        let mut start = 0;
        let mut workspace = Workspace::new(kernel, inputs, outputs, *scratch_slots, tile_len);
        while start < len {
            workspace.run(passes, start..end, stream);
            (start, end) = (end, len.min(end + tile_len));
        }
        Ok(())
    }

    /// Runs into one new buffer that holds the outputs end to end, `len` bytes each.
    pub(super) fn run_to_vec(&self, inputs: &[&[u8]], len: usize) -> Result<Vec<u8>, CodeError> {
        let mut bytes = vec![0; self.outputs.len() * len];
        if len > 0 {
            self.run(inputs, &mut bytes.chunks_mut(len).collect::<Vec<_>>())?;
        }
        Ok(bytes)
    }

    /// The non-zero coefficients applied per byte position, for benchmarks.
    #[doc(hidden)]
    pub fn products(&self) -> usize {
        self.schedule.passes.iter().map(Pass::products).sum()
    }

    /// The memory that the plan occupies.
    pub(super) fn size_bytes(&self) -> usize {
        let passes: usize = self.schedule.passes.iter().map(Pass::size_bytes).sum();
        size_of::<Self>() + size_of_val(&*self.inputs) + size_of_val(&*self.outputs) + passes
    }
}
