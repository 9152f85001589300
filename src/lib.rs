//! regenfs pools disks into one filesystem that survives the loss of any r of them.
//!
//! The filesystem is used through the `regenfs` command. The library offers its
//! erasure codes, in [`code`]. Items hidden from this documentation may change at any time.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("regenfs needs 64-bit Linux: with 32 bits, its metadata could not grow past 4 GiB");

mod attributes;
mod buf;
mod catalog;
#[doc(hidden)]
pub mod cli;
pub mod code;
mod control;
mod crc;
mod crypto;
mod daemon;
mod data;
mod db;
mod digest;
mod disk;
mod error;
mod extract;
mod format;
mod fs;
mod fuse;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
#[doc(hidden)]
pub mod gf;
mod hash;
mod ids;
mod import;
mod jobs;
mod memory;
mod meter;
mod pool;
mod reasons;
mod replica;
mod runtime;
#[cfg(test)]
mod sim;
mod snapshots;
mod stripe;
#[cfg(any(test, feature = "fuzzing"))]
mod testing;
mod text;
mod work_queue;
