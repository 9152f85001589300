//! Where large extents lie that have just been read, which spares a small read three look-ups.
//!
//! It holds for one version of the tables, so nothing has to keep it up to date.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::catalog::{Span, View};
use crate::ids::Ino;
use crate::stripe::Stripe;

const CAPACITY: usize = 4096;

/// A whole extent in a sealed stripe.
#[derive(Clone)]
pub struct Located {
    pub file_size: u64,
    pub span: Span,
    pub stripe: Arc<Stripe>,
}

#[derive(Default)]
pub struct ExtentCache(Mutex<Extents>);

#[derive(Default)]
struct Extents {
    version: u64,
    /// By file and end.
    located: BTreeMap<(Ino, u64), Located>,
}

impl ExtentCache {
    /// The extent that holds all of `range`, inside its file.
    pub fn get(&self, view: &View, ino: Ino, range: &Range<u64>) -> Option<Located> {
        let extents = self.0.lock();
        let (_, it) = (extents.located.range((ino, range.end)..=(ino, u64::MAX))).next()?;
        let holds = it.span.start <= range.start && range.end <= it.file_size;
        (holds && extents.version == view.version()).then(|| it.clone())
    }

    pub fn insert(&self, view: &View, it: Located) {
        let mut extents = self.0.lock();
        if extents.version != view.version() || extents.located.len() == CAPACITY {
            extents.version = view.version();
            extents.located.clear();
        }
        extents.located.insert((it.span.ino, it.span.end()), it);
    }
}
