//! For tests: changes that no pool makes, and rows that none should leave.

#![cfg_attr(not(test), allow(dead_code))]

use std::ops::Bound::Unbounded;

use super::tables::{
    Backrefs, Changes, DiskUsage, Extents, Layouts, Listings, Names, Pasts, Prunings, Retained,
    Shares, Snapshots, Table, Worklists,
};
use super::transaction::{Transaction, View};
use crate::db::Database;
use crate::error::Result;

fn drop_a_row<T: Table>(txn: &mut Transaction) -> Result<()> {
    let (key, _) = T::all(txn)?.remove(0);
    T::remove(txn, &key);
    txn.view.layouts = Default::default();
    Ok(())
}

pub type Spoil = fn(&mut Transaction) -> Result<()>;

/// Each loses a row that follows from others.
pub const DERIVED_ROWS: [Spoil; 5] = [
    drop_a_row::<Backrefs>,
    drop_a_row::<Worklists>,
    drop_a_row::<Layouts>,
    drop_a_row::<DiskUsage>,
    drop_a_row::<Names>,
];

/// Each loses a row that nothing else can supply.
pub const SOURCE_ROWS: [Spoil; 2] = [drop_a_row::<Extents>, drop_a_row::<Listings>];

/// Loses the count of what points to some shared bytes.
pub const SHARE_COUNTS: Spoil = drop_a_row::<Shares>;

/// Writes every row again, so that the journal has them all.
pub fn rewrite_all(database: &Database) -> Result<()> {
    let (mut rows, all) = (database.view()?, (Unbounded, Unbounded));
    rows.clone().scan(all, &mut |key, value| {
        rows.stage(key.into(), Some(value));
        Ok(true)
    })?;
    database.lock().apply(rows);
    Ok(())
}

/// The rows that snapshots and clones have added.
pub fn rows_of_the_past(view: &View) -> Result<usize> {
    fn count<T: Table>(view: &View) -> Result<usize> {
        Ok(T::all(view)?.len())
    }
    let counts = [
        count::<Snapshots>,
        count::<Pasts>,
        count::<Changes>,
        count::<Shares>,
        count::<Retained>,
        count::<Prunings>,
    ];
    counts.iter().map(|count| count(view)).sum()
}
