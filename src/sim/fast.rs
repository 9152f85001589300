//! The fast disk: what befalls it in a schedule, and scenes of its own.

use super::admin::MINUTE;
use super::bench::{Bench, SECOND};
use super::run::Run;
use super::schedule::{FastEvent, Schedule};
use super::search::{assert_all_pass, seeds};
use super::{Verdict, must, require};
use crate::buf::PAGE;
use crate::catalog::settings;
use crate::data::Urgency;
use crate::format::files;
use crate::format::rows::ROOT;
use crate::pool::timers::TICK;
use crate::pool::{Flush, Pool, standby};
use crate::replica::OnFastDisk;
use crate::replica::tree::{self, Next, Source};
use crate::runtime::Runtime;
use crate::testing::{Fault, Volume};

#[derive(Default)]
pub struct FastBay {
    /// That of the last one that was added, or may have been.
    bay: Option<usize>,
    copy: Option<Volume>,
    /// It may lack pages that its mark vouches for.
    is_damaged: bool,
}

/// Whether the fast disk says that it has the published tree, and how many pages of that it lacks.
fn standing(pool: &Pool) -> Option<(bool, usize)> {
    let mirror = pool.replicas().mirror();
    let (fast, version, mut lacking) = (mirror.fast()?, mirror.published(), 0);
    let claims = fast.has(&version);
    tree::walk(&**mirror, version.index(), &[], |_, pages| {
        let is_lacking = |page: &&_| OnFastDisk(&fast, mirror.key()).page(**page).is_err();
        lacking += pages.iter().filter(is_lacking).count();
        Next::Enter
    });
    Some((claims, lacking))
}

impl Run {
    pub fn befall_fast(&mut self, event: FastEvent) -> Verdict {
        let (pool, now) = (self.daemon().pool.clone(), self.daemon().clock().now());
        let row = match pool.read(settings::fast_disk) {
            Ok(row) => row,
            Err(error) => return self.excuse(Err(error)),
        };
        match (event, row) {
            (FastEvent::Add, None) => {
                let bay = self.machine.lock().install(self.rig.disk_kib << 10);
                (self.fast.bay, self.fast.copy) = (Some(bay), None);
                return self.excuse_refusal(standby::add_fast(
                    &pool,
                    self.daemon().backing(bay),
                    false,
                ));
            }
            (FastEvent::Remove, Some((disk, _))) => {
                return self.excuse_refusal(standby::dismiss(&pool, disk));
            }
            _ => {}
        }
        let (machine, Some(bay)) = (&mut *self.machine.lock(), self.fast.bay) else {
            return Ok(());
        };
        let bay = &mut machine.bays[bay];
        match event {
            FastEvent::Add | FastEvent::Remove => {}
            FastEvent::Unplug => bay.unplug(&mut machine.rng),
            FastEvent::Restore => bay.restore(),
            FastEvent::Inject(fault, after, lasts) => {
                bay.arm(fault, after, lasts);
                self.fast.is_damaged |= fault.is_silent();
            }
            FastEvent::Hang(tenths) => bay.hung_until = Some(now + TICK * tenths.into()),
            FastEvent::Rot => {
                for name in Vec::from_iter(bay.volume.files().map(str::to_owned)) {
                    if self.rng.bool() {
                        bay.volume.rot(&name, &mut self.rng);
                    }
                }
                self.fast.is_damaged = true;
            }
            FastEvent::Swap => match self.fast.copy.take() {
                Some(copy) => (bay.volume, self.fast.is_damaged) = (copy, true),
                None => self.fast.copy = Some(bay.volume.clone()),
            },
        }
        Ok(())
    }

    fn excuse_refusal(&self, result: crate::error::Result<()>) -> Verdict {
        match result {
            Err(crate::error::Error::Refused(_)) => Ok(()),
            result => self.excuse(result),
        }
    }

    /// Once all faults have ended, the fast disk gets every page. Only damage needs a scrub for that,
    /// and only an error that is still to be reported needs a second try.
    pub fn check_fast(&mut self) -> Verdict {
        let (pool, jobs) = (self.daemon().pool.clone(), self.daemon().jobs.clone());
        if must("status", pool.read(settings::fast_disk))?.is_none() {
            return Ok(());
        }
        let is_damaged = std::mem::take(&mut self.fast.is_damaged);
        let catch_up = || {
            self.daemon().clock().block_for(61 * MINUTE);
            must("a look", pool.monitor().look(true))?;
            self.finish_jobs()
        };
        let owes_an_error = |bay: usize| self.machine.lock().bays[bay].owes_an_error();
        if self.fast.bay.is_some_and(owes_an_error) {
            catch_up()?;
        }
        catch_up()?;
        if is_damaged {
            must("starting a scrub", jobs.start_scrub())?;
            self.finish_jobs()?;
            catch_up()?;
        }
        must("a sync", pool.sync())?;
        let found = standing(&pool);
        require!(
            found == Some((true, 0)),
            "the fast disk stands at {found:?}"
        );
        Ok(())
    }
}

#[test]
fn seeded_faults_of_a_fast_disk() {
    assert_all_pass(seeds(100), Schedule::with_a_fast_disk);
}

const FAST: usize = 4;
const FILES: usize = 1500;

fn name(number: usize) -> String {
    format!("{number:0200}")
}

/// A pool with many pages of metadata, all of them on a fast disk too.
fn equipped() -> Bench {
    let bench = Bench::new();
    (0..FILES).for_each(|number| _ = bench.file(&name(number), 1));
    bench.daemon.pool.commit(Flush::Checkpoint).unwrap();
    bench.machine.lock().install(64 << 20);
    standby::add_fast(&bench.daemon.pool, bench.daemon.backing(FAST), false).unwrap();
    bench.finish_jobs();
    assert_eq!(standing(&bench.daemon.pool), Some((true, 0)));
    bench
}

/// The bytes that `work` moves to or from the members, and those of the fast disk.
fn traffic(bench: &Bench, work: impl FnOnce()) -> (usize, usize) {
    let count = || {
        let bays = &bench.machine.lock().bays;
        let moved = |at: usize| bays[at].volume.read_bytes + bays[at].volume.written_bytes;
        ((0..FAST).map(moved).sum::<usize>(), moved(FAST))
    };
    let before = count();
    work();
    let after = count();
    (after.0 - before.0, after.1 - before.1)
}

fn walk_cold(bench: &Bench) {
    bench.daemon.pool.replicas().mirror().limit_cache(8 << 20);
    let mut found = 0;
    let listed = bench.daemon.fs.list(ROOT, 0, false, |_, _, _| {
        found += 1;
        true
    });
    assert!(listed.is_ok() && found >= FILES, "{listed:?} after {found}");
}

fn change(bench: &Bench, name: &str) {
    bench.file(name, 1);
    bench.daemon.pool.commit(Flush::Checkpoint).unwrap();
}

fn look_and_work(bench: &Bench) {
    bench.daemon.pool.monitor().look(false).unwrap();
    bench.finish_jobs();
}

#[test]
fn checkpoints_keep_it_up_to_date_and_a_walk_reads_nothing_else() {
    let bench = equipped();
    change(&bench, "later");
    assert_eq!(standing(&bench.daemon.pool), Some((true, 0)));
    let (members, fast) = traffic(&bench, || walk_cold(&bench));
    assert!(members == 0 && fast > FILES * 200, "{members} and {fast}");
}

#[test]
fn one_that_was_away_is_asked_only_about_what_changed_and_a_scrub_checks_the_rest() {
    let bench = equipped();
    bench.machine.lock().bays[FAST].unplugged = true;
    look_and_work(&bench);
    change(&bench, "missed");
    bench.finish_jobs();
    bench.machine.lock().bays[FAST].restore();
    // Most of these pages are in use, and a look at them would mend them.
    let garble = |bytes: &mut Vec<u8>| bytes[40 * PAGE..60 * PAGE].fill(0x5a);
    (bench.machine.lock().bays[FAST].volume).rewrite(files::PAGES, garble);
    look_and_work(&bench);
    let found = standing(&bench.daemon.pool);
    assert!(matches!(found, Some((true, 10..))), "{found:?}");
    bench.daemon.jobs.start_scrub().unwrap();
    bench.finish_jobs();
    bench.daemon.clock().block_for(2 * SECOND);
    look_and_work(&bench);
    assert_eq!(standing(&bench.daemon.pool), Some((true, 0)));
}

#[test]
fn one_that_hangs_holds_up_no_commit_and_a_single_read() {
    let bench = equipped();
    bench.hang(FAST, 10 * MINUTE);
    let commits = || (0..20).for_each(|it| change(&bench, &it.to_string()));
    assert!(bench.timed(commits).is_zero());
    assert!(bench.timed(|| walk_cold(&bench)) < 2 * SECOND);
    bench.daemon.clock().block_for(10 * MINUTE);
    look_and_work(&bench);
    assert_eq!(standing(&bench.daemon.pool), Some((true, 0)));
}

#[test]
fn garbage_on_it_is_no_error_of_a_member_and_is_replaced() {
    let bench = equipped();
    let garble = |bytes: &mut Vec<u8>| bytes.fill(0x5a);
    (bench.machine.lock().bays[FAST].volume).rewrite(files::PAGES, garble);
    walk_cold(&bench);
    let pool = &bench.daemon.pool;
    assert!(pool.replicas().mirror().suspects().is_empty());
    assert!(standing(pool).is_some_and(|(claims, _)| !claims));
    bench.daemon.clock().block_for(2 * SECOND);
    look_and_work(&bench);
    assert_eq!(standing(pool), Some((true, 0)));
}

#[test]
fn one_that_takes_no_writes_wakes_no_member_when_it_is_tried_again() {
    let bench = equipped();
    bench.machine.lock().bays[FAST].arm(Fault::ReadOnly, 0, u32::MAX);
    (FILES..2 * FILES).for_each(|number| _ = bench.file(&name(number), 1));
    change(&bench, "missed");
    bench.finish_jobs();
    bench.daemon.pool.replicas().mirror().limit_cache(8 << 20);
    // Another urgency has the other jobs read their rows again, which an idle pool has cached.
    bench.daemon.jobs.step(Urgency::Busy).unwrap();
    look_and_work(&bench);
    let (members, _) = traffic(&bench, || {
        for _ in 0..5 {
            bench.daemon.clock().block_for(61 * MINUTE);
            look_and_work(&bench);
        }
    });
    assert_eq!(members, 0);
    assert!(standing(&bench.daemon.pool).is_some_and(|(claims, _)| !claims));
}
