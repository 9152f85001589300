//! Keys as bytes that sort as their values do: integers are big-endian, and a
//! byte string, always last, runs to the end.

use smallvec::SmallVec;

use crate::ids::{Members, StripeId};

/// Long enough for most keys, which then need no allocation.
pub type RawKey = SmallVec<[u8; 32]>;

pub trait Key: Sized {
    fn put(&self, out: &mut RawKey);
    fn take(input: &mut &[u8]) -> Option<Self>;
}

macro_rules! integer_keys {
    ($($int:ty),*) => {$(
        impl Key for $int {
            fn put(&self, out: &mut RawKey) {
                out.extend_from_slice(&self.to_be_bytes());
            }
            fn take(input: &mut &[u8]) -> Option<Self> {
                let (bytes, rest) = input.split_first_chunk()?;
                *input = rest;
                Some(<$int>::from_be_bytes(*bytes))
            }
        }
    )*};
}
integer_keys!(u8, u32, u64);

macro_rules! newtype_keys {
    ($($name:ident),*) => {$(
        impl Key for $name {
            fn put(&self, out: &mut RawKey) {
                self.0.put(out);
            }
            fn take(input: &mut &[u8]) -> Option<Self> {
                u64::take(input).map($name)
            }
        }
    )*};
}
newtype_keys!(StripeId, Members);

macro_rules! tuple_keys {
    ($(($($part:ident $index:tt),*))*) => {$(
        impl<$($part: Key),*> Key for ($($part,)*) {
            fn put(&self, _out: &mut RawKey) {
                $(self.$index.put(_out);)*
            }
            fn take(_input: &mut &[u8]) -> Option<Self> {
                Some(($($part::take(_input)?,)*))
            }
        }
    )*};
}
tuple_keys!(() (A 0, B 1) (A 0, B 1, C 2));

impl Key for Vec<u8> {
    fn put(&self, out: &mut RawKey) {
        out.extend_from_slice(self);
    }
    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(std::mem::take(input).to_vec())
    }
}
