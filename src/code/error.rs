//! What the codes can refuse.

/// Why a code could not be chosen, built or run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// No code has the requested parameters. The text says why, and names the nearest that work.
    #[error("{0}")]
    Impossible(String),
    /// A deserialised [`CodeSpec`](super::CodeSpec) describes no code.
    #[error("invalid code description: {0}")]
    InvalidSpec(String),
    /// Too many blocks are missing.
    #[error("too few blocks: {available} available, {needed} needed")]
    TooFewBlocks {
        /// The blocks at hand.
        available: usize,
        /// The blocks that decoding takes, k.
        needed: usize,
    },
    /// A name, an index, or the number or length of the buffers is wrong.
    #[error("{0}")]
    InvalidArgument(String),
}

/// Fails unless the caller passed the `expected` number of `things`.
pub(super) fn check_count(things: &str, expected: usize, given: usize) -> Result<(), CodeError> {
    if given == expected {
        return Ok(());
    }
    Err(CodeError::InvalidArgument(format!(
        "expected {expected} {things}, got {given}"
    )))
}

/// Fails unless `indices` are strictly ascending and all below `limit`.
pub(super) fn check_ascending(
    things: &str,
    indices: &[usize],
    limit: usize,
) -> Result<(), CodeError> {
    if indices.is_sorted_by(|a, b| a < b) && indices.last().is_none_or(|&last| last < limit) {
        return Ok(());
    }
    Err(CodeError::InvalidArgument(format!(
        "{things} must be ascending, distinct and below {limit}"
    )))
}

/// Cuts a buffer into `count` equal sub-blocks, or fails if its length does not divide.
pub(super) fn split<'a>(
    name: &str,
    bytes: &'a [u8],
    count: usize,
) -> Result<Vec<&'a [u8]>, CodeError> {
    let len = bytes.len() / count;
    if len * count != bytes.len() {
        return Err(CodeError::InvalidArgument(format!(
            "the length of {name} must be a multiple of {count}, not {}",
            bytes.len()
        )));
    }
    Ok((0..count).map(|i| &bytes[i * len..][..len]).collect())
}
