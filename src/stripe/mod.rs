//! Stripes: n block files on n disks, written once and read with any r gone.

mod cache;
mod coding;
mod compress;
mod decoder;
mod encrypt;
mod fetch;
mod files;
mod layout;
mod read;
mod windows;
mod write;

pub use cache::{Ahead, ReadCache};
pub use coding::{Coding, payload_len, stored_len};
#[cfg(any(test, feature = "fuzzing"))]
pub use compress::expand;
pub use compress::{Wishes, compress};
pub use encrypt::encrypt;
pub use fetch::{Fetcher, Manner, Pieces};
pub use files::{BlockWrites, Install, Parts};
pub use layout::{MAX_STRIPE_BYTES, Stripe, capacity, split, sub_len};
pub use read::{Examined, examine};
pub use write::{encode, write_stripe};
