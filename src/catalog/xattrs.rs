//! Extended attributes, those that regenfs keeps for itself among them.

use serde_bytes::ByteBuf;

use super::pasts;
use super::tables::{Table, Xattrs};
use super::transaction::{Transaction, View};
use crate::error::Result;
use crate::ids::Ino;

/// Of a name in a directory, too.
pub const NAME_MAX: usize = 255;
/// More names than Linux can list.
const MOST: usize = 64 << 10;

pub fn get(view: &View, number: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
    let (ino, at) = pasts::resolve(view, number)?;
    Ok(pasts::get::<Xattrs>(view, at, &(ino, name.to_vec()))?.map(ByteBuf::into_vec))
}

/// A file's names and values.
pub fn all(view: &View, number: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let (ino, at) = pasts::resolve(view, number)?;
    let rows = pasts::scan::<Xattrs>(
        view,
        at,
        (ino, Vec::new())..=(ino, vec![0xff; NAME_MAX]),
        MOST,
    )?;
    Ok(rows
        .into_iter()
        .map(|((_, name), value)| (name, value.into_vec()))
        .collect())
}

pub fn put(txn: &mut Transaction, ino: Ino, name: &[u8], value: &[u8]) {
    Xattrs::put(txn, &(ino, name.to_vec()), &ByteBuf::from(value));
}

pub fn remove(txn: &mut Transaction, ino: Ino, name: &[u8]) {
    Xattrs::remove(txn, &(ino, name.to_vec()));
}
