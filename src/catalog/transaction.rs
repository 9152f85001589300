//! The tables at one moment, and changes to them that nobody else sees yet.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::geometry::Geometry;
use super::layouts::{LayoutCache, LayoutCounts};
use crate::db;
use crate::error::Result;
use crate::format::snapshots::Era;
use crate::ids::{Members, StripeId};

#[derive(Clone)]
pub struct View {
    pub(super) rows: db::View,
    pub(super) geometry: Arc<Geometry>,
    pub(super) layouts: LayoutCache,
    pub(super) era: Era,
}

impl View {
    pub fn geometry(&self) -> &Arc<Geometry> {
        &self.geometry
    }

    /// In a view that a change has just overtaken, it may be that of the change.
    pub fn era(&self) -> Era {
        self.era
    }

    /// Stripes counted by shape, members and owed members.
    pub fn layouts(&self) -> Result<&LayoutCounts> {
        self.layouts.get(&self.rows)
    }
}

impl Deref for View {
    type Target = db::View;

    fn deref(&self) -> &db::View {
        &self.rows
    }
}

impl DerefMut for View {
    fn deref_mut(&mut self) -> &mut db::View {
        &mut self.rows
    }
}

/// It sees its own changes, and rolls back when it is dropped.
pub struct Transaction {
    pub(super) view: View,
    pub(super) released: Vec<Released>,
    /// It takes changes back, so snapshots need no copy of what it replaces.
    pub(super) is_undoing: bool,
}

/// Block files that the tables may have ceased to name.
#[derive(Clone, Copy)]
pub struct Released {
    pub stripe: StripeId,
    pub members: Members,
    /// The length of each, or 0 if they need not be garbage.
    pub file_len: u64,
}

impl Deref for Transaction {
    type Target = View;

    fn deref(&self) -> &View {
        &self.view
    }
}

impl DerefMut for Transaction {
    fn deref_mut(&mut self) -> &mut View {
        &mut self.view
    }
}
