//! The entries of directories, by name and in the order of a listing.

use super::pasts;
use super::tables::{Listings, Names, Table};
use super::transaction::{Transaction, View};
use crate::error::Result;
use crate::format::rows::{Entry, Link};
use crate::ids::{Dated, Ino};

pub fn find(view: &View, number: Ino, name: &[u8]) -> Result<Option<Link>> {
    let (dir, at) = pasts::resolve(view, number)?;
    let dated = |link: Link| Link {
        ino: Dated::number_in(link.ino, at.map(|it| it.generation)),
        ..link
    };
    Ok(pasts::get::<Names>(view, at, &(dir, name.to_vec()))?.map(dated))
}

/// Up to `limit` entries from cookie `first` on, each with its cookie.
pub fn list(view: &View, number: Ino, first: u64, limit: usize) -> Result<Vec<(u64, Entry)>> {
    let (dir, at) = pasts::resolve(view, number)?;
    let dated = |entry: Entry| Entry {
        ino: Dated::number_in(entry.ino, at.map(|it| it.generation)),
        ..entry
    };
    let rows = pasts::scan::<Listings>(view, at, (dir, first)..=(dir, u64::MAX), limit)?;
    Ok(Vec::from_iter(
        rows.into_iter()
            .map(|((_, cookie), entry)| (cookie, dated(entry))),
    ))
}

pub fn insert(txn: &mut Transaction, dir: Ino, name: &[u8], link: Link) {
    Names::put(txn, &(dir, name.to_vec()), &link);
    let (ino, name) = (link.ino, name.to_vec());
    Listings::put(txn, &(dir, link.cookie), &Entry { ino, name });
}

pub fn remove(txn: &mut Transaction, dir: Ino, name: &[u8], link: Link) {
    Names::remove(txn, &(dir, name.to_vec()));
    Listings::remove(txn, &(dir, link.cookie));
}
