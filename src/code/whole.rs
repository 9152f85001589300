//! Encoding and decoding of whole stripes, for callers who would rather not manage sub-blocks.

use super::error::{check_count, split};
use super::{Code, CodeError};

impl Code {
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
}
