//! A [`Runtime`] with no threads, whose time passes only when something waits.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::runtime::{Location, Runtime, Work};

type Hold = Arc<dyn Fn() -> bool + Send + Sync>;

pub struct Simulated {
    seed: u64,
    timeline: Arc<Mutex<Timeline>>,
    /// While this says so, work does not start.
    hold: Hold,
}

struct Timeline {
    began: Instant,
    now: Instant,
    held: Vec<(Hold, Work)>,
}

impl Simulated {
    pub fn new(seed: u64) -> Arc<Simulated> {
        let (now, held) = (Instant::now(), Vec::new());
        Arc::new(Simulated {
            seed,
            timeline: Arc::new(Mutex::new(Timeline {
                began: now,
                now,
                held,
            })),
            hold: Arc::new(|| false),
        })
    }

    /// A runtime on the same clock, whose threads make no progress while `hold` is true.
    pub fn held_while(&self, hold: impl Fn() -> bool + Send + Sync + 'static) -> Arc<Simulated> {
        Arc::new(Simulated {
            seed: self.seed,
            timeline: self.timeline.clone(),
            hold: Arc::new(hold),
        })
    }

    /// Drops the work that is held, as the end of a process does.
    pub fn abandon(&self) {
        let held = std::mem::take(&mut self.timeline.lock().held);
        drop(held);
    }

    fn start(&self, hold: Hold, work: Work) {
        match hold() {
            true => self.timeline.lock().held.push((hold, work)),
            false => work(),
        }
    }
}

impl Runtime for Simulated {
    fn now(&self) -> Instant {
        self.timeline.lock().now
    }

    fn block_for(&self, span: Duration) -> Duration {
        let mut timeline = self.timeline.lock();
        timeline.now += span;
        let held = std::mem::take(&mut timeline.held);
        drop(timeline);
        held.into_iter()
            .for_each(|(hold, work)| self.start(hold, work));
        Duration::ZERO
    }

    fn spawn(&self, _: &str, work: Work) -> io::Result<()> {
        self.start(self.hold.clone(), work);
        Ok(())
    }

    fn linger(&self) -> Duration {
        Duration::ZERO
    }

    fn date(&self) -> Duration {
        let timeline = self.timeline.lock();
        timeline.now - timeline.began
    }

    fn random(&self, purpose: &str) -> u128 {
        twox_hash::XxHash3_128::oneshot_with_seed(self.seed, purpose.as_bytes())
    }

    fn location(&self) -> Location {
        Location::default()
    }
}
