//! Small disks that fill up while they hold many files.

use rustix::io::Errno;

use super::ops::{self, Kind, Op, Pick, SHORT_NAMES};
use super::run::Run;
use super::schedule::Step;
use super::{Verdict, require};
use crate::pool::Flush;

/// No small pool takes this many appends.
const APPENDS: usize = 400;

impl Run {
    /// Makes files with long names, so that the metadata has many pages.
    pub fn crowd(&mut self, count: u8) -> Verdict {
        let make = |name| self.step(Step::Do(Op::Make((0, name), Kind::Regular)));
        (SHORT_NAMES..count).try_for_each(make)
    }

    /// Deletes every `nth` of them, which changes most of those pages.
    pub fn thin(&mut self, nth: u8) -> Verdict {
        let places = self.model.names.keys().filter(|(_, name)| name.len() > 1);
        let ops = places
            .step_by(nth.into())
            .map(|it| ops::removal(&self.model, it));
        let ops: Vec<_> = ops.collect();
        ops.into_iter().try_for_each(|op| self.step(Step::Do(op)))
    }

    /// Appends to a file until that is refused.
    pub fn fill(&mut self, file: Pick) -> Verdict {
        for len in [120_000, 9000] {
            for _ in 0..APPENDS {
                let before = self.model.bytes();
                self.step(Step::Do(Op::Append(file, len)))?;
                if self.model.bytes() <= before {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Another program takes all that is free on every disk.
    pub fn squeeze(&mut self, kib: u64) {
        for bay in &mut self.machine.lock().bays {
            bay.volume.capacity_bytes = bay.volume.used_bytes().saturating_sub(kib << 10);
        }
        self.cramped = true;
    }

    /// Deletes everything on the disks as they are. Only failing disks excuse a failure.
    pub fn purge(&mut self) -> Verdict {
        let pool = self.daemon().pool.clone();
        self.machine.lock().doom = None;

        self.close_files();
        self.delete_snapshots()?;
        loop {
            let names = &self.model.names;
            let is_leaf = |ino| {
                names
                    .range((ino, Vec::new())..(ino + 1, Vec::new()))
                    .next()
                    .is_none()
            };
            let Some((place, _)) = names.iter().find(|(_, ino)| is_leaf(**ino)) else {
                break;
            };
            let count = names.len();
            self.perform(ops::removal(&self.model, place))?;
            if self.model.names.len() == count {
                return Ok(());
            }
        }
        let committed = pool.commit(Flush::Changes);
        let is_full = committed
            .as_ref()
            .is_err_and(|it| it.errno() == Errno::NOSPC);
        require!(!is_full, "there is no room to commit an empty pool");
        self.acknowledge(committed)
    }
}
