//! regenfs pools disks into one filesystem that survives the loss of any r of them.

pub mod code;
#[doc(hidden)]
pub mod gf;
