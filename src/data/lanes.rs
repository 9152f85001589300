//! Loading windows ahead of readers. Each disk has a *lane*, a thread that reads one block after another.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::reclaimer::Lease;
use crate::ids::{MemberId, Members};
use crate::runtime::Runtime;
use crate::stripe::{Ahead, ReadCache, Stripe};
use crate::work_queue::WorkQueue;

/// A reader's position is the end of its last request, which may be waiting still.
const SLACK: u64 = 2 << 20;
const LANE_LENGTH: usize = 1024;
const RECONSTRUCTING_LANES: usize = 2;

pub struct Lanes {
    cache: Arc<ReadCache>,
    runtime: Arc<dyn Runtime>,
    lanes: Mutex<BTreeMap<MemberId, Arc<WorkQueue>>>,
}

/// Bytes of a stripe that a reader is heading for.
pub struct Stretch {
    pub stripe: Arc<Stripe>,
    pub range: Range<usize>,
    /// The range around them that it is likely to read too.
    pub useful: Range<usize>,
    /// Where they begin, as the reader counts.
    pub start: u64,
}

/// Where a reader is, unless that has gone elsewhere.
pub type Position = Weak<AtomicU64>;

impl Lanes {
    pub fn new(cache: Arc<ReadCache>, runtime: Arc<dyn Runtime>) -> Lanes {
        Lanes {
            cache,
            runtime,
            lanes: Mutex::default(),
        }
    }

    pub fn load(&self, stretch: &Stretch, lease: &Arc<Lease>, reader: &Position) {
        let Stretch {
            stripe,
            range,
            useful,
            start,
        } = stretch;
        let is_wanted = |last: &Ahead| {
            let (lease, reader, end) = (lease.clone(), reader.clone(), start + last.end as u64);
            move || {
                let _held = &lease;
                reader
                    .upgrade()
                    .is_some_and(|next| next.load(Relaxed) < end + SLACK)
            }
        };
        let ahead = self.cache.ahead(stripe, range.clone(), useful);
        for run in ahead.chunk_by(|a, b| a.source.is_some() && a.source == b.source) {
            let (
                is_wanted,
                Ahead {
                    source,
                    sub,
                    window,
                    ..
                },
            ) = (is_wanted(&run[run.len() - 1]), run[0]);
            if let Some(member) = source {
                let claimed = self.cache.claim(stripe.clone(), run);
                self.queue(member, move || {
                    if is_wanted() {
                        claimed.load()
                    }
                });
                continue;
            }
            let (cache, stripe, useful) = (self.cache.clone(), stripe.clone(), useful.clone());
            let lane = Members::LIMIT + (window % RECONSTRUCTING_LANES) as MemberId;
            self.queue(lane, move || {
                if is_wanted() {
                    cache.load(&stripe, sub, window, useful)
                }
            });
        }
    }

    fn queue(&self, lane: MemberId, work: impl FnOnce() + Send + 'static) {
        let new = || WorkQueue::new("prefetch", 1, self.runtime.clone());
        let lane = self.lanes.lock().entry(lane).or_insert_with(new).clone();
        // A full lane is far behind, and the reader will overtake it.
        if lane.waiting() < LANE_LENGTH {
            lane.push(work);
        }
    }
}
