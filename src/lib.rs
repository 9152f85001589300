//! regenfs pools disks into one filesystem that survives the loss of any r of them.
//!
//! The filesystem is used through the `regenfs` command. The library offers its
//! erasure codes, in [`code`]. Items hidden from this documentation may change at any time.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("regenfs needs 64-bit Linux: with 32 bits, its metadata could not grow past 4 GiB");

mod buf;
#[doc(hidden)]
pub mod cli;
pub mod code;
mod control;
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
mod ids;
mod meta;
mod pool;
#[cfg(test)]
mod sim;
mod stripe;
mod text;
mod upkeep;

/// Starts a named thread.
fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::thread::JoinHandle<()> {
    let builder = std::thread::Builder::new().name(name.to_owned());
    builder.spawn(work).expect("the system can start a thread")
}
