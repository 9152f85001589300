//! Playing many schedules, and making a failure small.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::schedule::{Crash, Mishap, Schedule, Step};
use super::{Verdict, run};
use crate::testing::SyncOf;

fn setting(name: &str) -> Option<u64> {
    let value = std::env::var(name).ok()?;
    Some((value.parse()).unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// `count` seeds from 0 on, unless the environment asks for others.
pub fn seeds(count: u64) -> Range<u64> {
    let (first, asked) = (setting("REGENFS_SIM_SEED"), setting("REGENFS_SIM_COUNT"));
    let count = asked.unwrap_or(first.map_or(count, |_| 1));
    first.unwrap_or(0)..first.unwrap_or(0) + count
}

/// Plays a schedule. A panic is a failure like any other.
pub fn attempt(schedule: &Schedule, ignored: Option<SyncOf>) -> Verdict<u32> {
    let played = catch_unwind(AssertUnwindSafe(|| run::play(schedule, ignored)));
    played.unwrap_or_else(|_| Err("a panic".to_owned()))
}

/// Leaves out steps for as long as the schedule still fails.
fn shrink(mut schedule: Schedule) -> Schedule {
    let mut width = schedule.steps.len();
    while width > 0 {
        let before = schedule.steps.len();
        for start in (0..before).step_by(width).rev() {
            let mut shorter = schedule.clone();
            shorter
                .steps
                .drain(start..shorter.steps.len().min(start + width));
            if attempt(&shorter, None).is_err() {
                schedule = shorter;
            }
        }
        if width > 1 || schedule.steps.len() == before {
            width /= 2;
        }
    }
    schedule
}

/// Panics with the shrunk schedule if it fails. Returns its number of crash points.
pub fn assert_passes(schedule: &Schedule) -> u32 {
    attempt(schedule, None).unwrap_or_else(|problem| {
        let small = shrink(schedule.clone());
        // Only now, so that the log shows just the shrunk schedule.
        let asked = env_logger::Env::new().default_filter_or("off");
        let _ = env_logger::Builder::from_env(asked)
            .format_timestamp(None)
            .is_test(true)
            .try_init();
        let shrunk = attempt(&small, None).expect_err("a schedule is repeatable");
        panic!(
            "seed {} fails {problem}\nshrunk, it fails {shrunk}\n{small:?}",
            schedule.seed
        )
    })
}

/// Plays the schedule of each seed. All that fail are listed, and the first is shrunk.
pub fn assert_all_pass(seeds: Range<u64>, schedule: fn(u64) -> Schedule) {
    let (mut failed, mut calls) = (Vec::new(), 0);
    for seed in seeds.clone() {
        match attempt(&schedule(seed), None) {
            Ok(count) => calls += u64::from(count),
            Err(problem) => {
                println!("seed {seed} fails {problem}");
                failed.push(seed);
            }
        }
    }
    println!(
        "seeds {seeds:?}: {} failed, {calls} changes to disks",
        failed.len()
    );
    if let Some(&seed) = failed.first() {
        assert_passes(&schedule(seed));
        panic!("seed {seed} is not repeatable");
    }
}

/// Plays `setup`, then `workload` with a crash at each of its calls that change
/// a disk, then a power cut and the audit. Returns the number of crash points.
pub fn visit_every_crash_point(setup: &Schedule, workload: &[Step]) -> u32 {
    let with = |seed, steps: &[&[Step]]| Schedule {
        seed,
        steps: [&setup.steps[..], &steps.concat()].concat(),
        ..setup.clone()
    };
    let points = assert_passes(&with(0, &[workload])) - assert_passes(&with(0, &[]));
    for round in seeds(1) {
        for point in 0..points {
            let crash = match (u64::from(point) + round) % 4 {
                3 => Crash::Kill,
                _ => Crash::PowerCut,
            };
            let end = [Step::CrashNow(Crash::PowerCut), Step::Heal];
            let steps = [
                &[Step::Suffer(Mishap::CrashAfter(point, crash))],
                workload,
                &end,
            ];
            assert_passes(&with(round << 32 | u64::from(point), &steps));
        }
    }
    points
}
