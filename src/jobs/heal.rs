use super::job::{Job, Step};
use crate::error::Result;

#[derive(Default)]
pub struct Heal {}

impl Job for Heal {
    fn step(&mut self, _: &Step<'_>) -> Result<bool> {
        Ok(false)
    }
}
