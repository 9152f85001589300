use super::job::{Job, Step};
use crate::error::Result;

#[derive(Default)]
pub struct Defragment {}

impl Job for Defragment {
    fn step(&mut self, _: &Step<'_>) -> Result<bool> {
        Ok(false)
    }
}
