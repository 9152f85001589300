//! The erasure codes, tested through their public interface.

mod assignment;
mod choosing;
mod format;
mod planning;
mod repairing;
mod support;
