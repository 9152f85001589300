//! How a pool is run.

use std::sync::Arc;

use crate::memory::Budget;
use crate::replica::Access;
use crate::runtime::{Runtime, System};

#[derive(Clone)]
pub struct Options {
    pub access: Access,
    pub runtime: Arc<dyn Runtime>,
    pub limits: Limits,
}

/// Where long work is cut into steps, and the memory that there is for it.
#[derive(Clone, Copy)]
pub struct Limits {
    /// That one transaction removes.
    pub extents: usize,
    /// Whose blocks one step of a job rewrites.
    pub stripes: usize,
    /// That an audit checks before it looks at the time.
    pub rows: usize,
    /// The pieces in which a broken extent is salvaged.
    pub piece_bytes: u64,
    pub memory: Budget,
}

impl Options {
    pub fn new(access: Access) -> Options {
        let limits = Limits {
            extents: 1024,
            stripes: 32,
            rows: 256,
            piece_bytes: 64 << 10,
            memory: Budget::DEFAULT,
        };
        Options {
            access,
            runtime: Arc::new(System),
            limits,
        }
    }
}
