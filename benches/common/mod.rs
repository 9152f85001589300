//! What the benchmarks of mounted filesystems share.

pub mod figures;
pub mod machine;
pub mod parts;
pub mod systems;
pub mod workloads;
