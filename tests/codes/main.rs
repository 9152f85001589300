//! The erasure codes, tested through their public interface.

mod assignment;
mod choosing;
mod format;
mod plan_command;
mod planning;
mod repairing;
mod support;
