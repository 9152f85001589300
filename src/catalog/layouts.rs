//! The table of layouts, kept in memory too.
//!
//! Views that see the same rows share one copy, and a transaction that changes a row makes its
//! own. So the copy is exact for every view, and the table is read once in a mount.

use std::sync::{Arc, OnceLock};

use imbl::OrdMap;

use super::tables::{Layouts, Table};
use crate::db;
use crate::error::Result;
use crate::format::rows::{Layout, Usage};

/// A clone costs nothing.
pub type LayoutCounts = OrdMap<Layout, Usage>;

/// It is filled by the first view that asks.
#[derive(Clone, Default)]
pub(super) struct LayoutCache(Arc<OnceLock<LayoutCounts>>);

impl LayoutCache {
    pub fn is_same(&self, other: &LayoutCache) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn get(&self, rows: &db::View) -> Result<&LayoutCounts> {
        if let Some(counts) = self.0.get() {
            return Ok(counts);
        }
        let counts = Layouts::all(rows)?.into_iter().collect();
        Ok(self.0.get_or_init(|| counts))
    }

    /// Changes a row, here and in the table.
    pub fn edit(
        &mut self,
        rows: &mut db::View,
        layout: Layout,
        edit: impl FnOnce(&mut Usage),
    ) -> Result<()> {
        let mut counts = self.get(rows)?.clone();
        let usage = Layouts::edit(rows, &layout, |usage| {
            edit(usage);
            *usage
        })?;
        match usage == Usage::default() {
            true => counts.remove(&layout),
            false => counts.insert(layout, usage),
        };
        self.0 = Arc::new(counts.into());
        Ok(())
    }
}
