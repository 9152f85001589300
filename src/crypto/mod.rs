//! Keys, and the ciphers that go by them. No I/O but for asking the system for random bytes.

mod key;
mod slot;

pub use key::{Key, PAGE_PAYLOAD, Purpose, StripeKey, TAG_LEN, random};
pub use slot::{Cost, KeySlot};
