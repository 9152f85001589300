//! Stripes: n block files on n disks, written once and read with any r gone.

mod cache;
mod fetch;
mod layout;
mod read;
mod write;

pub use cache::{Ahead, ReadCache};
pub use fetch::{Fetcher, Pieces};
pub use layout::{MAX_STRIPE_BYTES, Stripe, capacity, split, sub_len};
pub use read::read_whole;
pub use write::{BlockWrites, Install, encode, write_stripe};
