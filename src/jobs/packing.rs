use super::job::{Job, Step};
use crate::error::Result;

#[derive(Default)]
pub struct PackPages {}

impl Job for PackPages {
    fn step(&mut self, _: &Step<'_>) -> Result<bool> {
        Ok(false)
    }
}
