//! Erasure codes that repair a lost block from a fraction of the others.

mod assignment;
mod cache;
mod choose;
mod circuit;
mod construction;
mod engine;
mod error;
mod kind;
pub(crate) mod model;
mod plan;
mod planner;
mod schedule;
mod shape;
mod spec;

pub use assignment::Assignment;
pub use choose::CodeRequest;
pub use engine::Code;
pub use error::CodeError;
pub use kind::CodeKind;
pub use plan::Plan;
pub use spec::CodeSpec;
