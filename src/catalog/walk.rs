//! Going through whole tables of one view, a few rows at a time.

use std::collections::VecDeque;

use super::tables::Table;
use super::transaction::View;
use crate::error::Result;
use crate::format::key::RawKey;

/// Visits some rows after the cursor. Returns whether there were any.
type Visit<S> = Box<dyn FnMut(&mut S, &View, &mut RawKey, usize) -> Result<bool> + Send>;

/// The tables that are left, each with what is done for its rows to a state `S`.
pub struct Walk<S> {
    view: View,
    tables: VecDeque<Visit<S>>,
    cursor: RawKey,
}

impl<S: 'static> Walk<S> {
    pub fn new(view: View) -> Walk<S> {
        Walk {
            view,
            tables: VecDeque::new(),
            cursor: RawKey::new(),
        }
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    /// Adds a table to the end.
    pub fn then<T: Table>(&mut self, visit: fn(&mut S, &View, T::Key, T::Value) -> Result<()>) {
        self.tables
            .push_back(Box::new(move |state, view, cursor, limit| {
                let rows = T::next(view, cursor, limit)?;
                let any = !rows.is_empty();
                for (key, value) in rows {
                    visit(state, view, key, value)?;
                }
                Ok(any)
            }));
    }

    /// Visits up to `limit` rows. Returns false once none is left. An error ends its table.
    pub fn step(&mut self, state: &mut S, limit: usize) -> Result<bool> {
        while let Some(visit) = self.tables.front_mut() {
            let visited = visit(state, &self.view, &mut self.cursor, limit);
            if visited == Ok(true) {
                return visited;
            }
            self.tables.pop_front();
            self.cursor.clear();
            visited?;
        }
        Ok(false)
    }
}
