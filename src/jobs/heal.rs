//! Giving [`healing`] its turns. The rebuild and the rebalance then move the blocks.

use std::time::Instant;

use super::job::{Job, Step};
use crate::error::Result;
use crate::pool::Pool;
use crate::pool::healing::{self, Turn};

#[derive(Default)]
pub struct Heal {
    wake_at: Option<Instant>,
    /// Of the search for disks that stand by, at the last turn.
    generation: u64,
}

impl Job for Heal {
    fn step(&mut self, Step { pool, lock, .. }: &Step<'_>) -> Result<bool> {
        self.generation = pool.monitor().vigil().generation();
        let Turn::Rest(until) = healing::take_turn(pool, lock)? else {
            return Ok(true);
        };
        self.wake_at = until;
        Ok(false)
    }

    fn is_due(&self, pool: &Pool) -> bool {
        self.wake_at.is_some_and(|at| at <= pool.disks().now())
            || self.generation != pool.monitor().vigil().generation()
    }
}
