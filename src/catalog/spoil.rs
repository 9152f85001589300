//! Changes that no pool makes, for tests of what notices them.

#![cfg_attr(not(test), allow(dead_code))]

use super::tables::{
    Backrefs, Config, DiskUsage, Extents, Layouts, Listings, Names, Shapes, Table, Worklists,
};
use super::transaction::Transaction;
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

/// Writes the settings and the codes again, so that the journal has them.
pub fn rewrite_geometry(txn: &mut Transaction) -> Result<()> {
    let settings = Config::get_or_default(txn, &())?;
    Config::put(txn, &(), &settings);
    for (shape, spec) in Shapes::all(txn)? {
        Shapes::put(txn, &shape, &spec);
    }
    Ok(())
}
