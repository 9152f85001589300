//! The description of a code that is stored with its data.
//!
//! The fields, their order and their widths are part of the disk format. A spec may have been
//! deserialised from anything, so only [`CodeSpec::check`] vouches for it.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::shape::{Parameters, Shape};
use super::{CodeError, CodeKind, CodeRequest, choose};

/// Everything that determines a code's bytes. Store it beside the blocks.
///
/// Equal specs encode identically in every release. [`Code::new`](super::Code::new) validates a
/// spec, so it is safe to deserialise one from untrusted input.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CodeSpec {
    kind: CodeKind,
    k: u8,
    r: u8,
    d: u8,
    t: u8,
    /// For `pm-rbt`, the block that each of the n·α sub-blocks helps to repair. Otherwise empty.
    helps: Vec<u8>,
}

impl CodeSpec {
    /// Picks the code for a request. If there is none, the error names the nearest that work.
    pub fn choose(request: &CodeRequest) -> Result<Self, CodeError> {
        choose::choose(request)
    }

    /// Reed-Solomon with `k` data and `r` parity blocks.
    pub fn reed_solomon(k: usize, r: usize) -> Result<Self, CodeError> {
        Self::choose(&CodeRequest {
            kind: Some(CodeKind::Rs),
            ..CodeRequest::new(k, r)
        })
    }

    /// The family of the code.
    pub fn kind(&self) -> CodeKind {
        self.kind
    }

    /// The number of data blocks.
    pub fn k(&self) -> usize {
        self.k.into()
    }

    /// The number of parity blocks.
    pub fn r(&self) -> usize {
        self.r.into()
    }

    /// The number of blocks, k + r.
    pub fn n(&self) -> usize {
        self.k() + self.r()
    }

    /// Takes parameters that passed their check, and so fit in bytes.
    pub(super) fn new(parameters: Parameters, helps: Vec<u8>) -> Self {
        let Parameters { kind, k, r, d, t } = parameters;
        let [k, r, d, t] = [k, r, d, t].map(|value| u8::try_from(value).expect("checked"));
        Self {
            kind,
            k,
            r,
            d,
            t,
            helps,
        }
    }

    pub(super) fn helps(&self) -> &[u8] {
        &self.helps
    }

    fn parameters(&self) -> Parameters {
        Parameters {
            kind: self.kind,
            k: self.k(),
            r: self.r(),
            d: self.d.into(),
            t: self.t.into(),
        }
    }

    pub(super) fn check(&self) -> Result<Shape, CodeError> {
        let invalid = |reason: &str| CodeError::InvalidSpec(format!("{self}: {reason}"));
        let shape = self
            .parameters()
            .check()
            .map_err(|reason| invalid(&reason))?;
        let assigned_blocks = if self.kind == CodeKind::PmRbt {
            shape.n
        } else {
            0
        };
        if self.helps.len() != assigned_blocks * shape.alpha {
            return Err(invalid("the helper assignment has the wrong length"));
        }
        for (helper, helped) in self.helps.chunks(shape.alpha).enumerate() {
            let is_other_block =
                |&block: &u8| usize::from(block) < shape.n && usize::from(block) != helper;
            if !helped.is_sorted_by(|a, b| a < b) || !helped.iter().all(is_other_block) {
                return Err(invalid(
                    "a block must help other blocks, in ascending order",
                ));
            }
        }
        Ok(shape)
    }
}

impl fmt::Display for CodeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.parameters().fmt(f)
    }
}
