//! The erasure codes, tested through their public interface.

mod planning;
mod support;
