//! Getting files out of a pool that is not mounted.

mod choice;
mod copy;
mod inventory;
mod walk;

pub use choice::Choice;
pub use copy::copy_tree;
pub use inventory::list_tree;
