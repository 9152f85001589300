//! Hours of a pool's life in minutes, on small loop devices.
//!
//! A life is a series of episodes. Each finds the pool healthy and with all its disks, in whatever
//! state of wear and fullness the last one left, and leaves it healthy. A new feature adds one
//! function to [`EPISODES`]. docs/contributing.md says how to run a long life.

mod advice;
mod aio;
mod checks;
mod life;
mod mishaps;
mod model;
mod workloads;
mod writer;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use fastrand::Rng;

use life::{Layout, Life};

type Episode = (&'static str, fn(&mut Life));

/// A short life plays these in order.
const EPISODES: &[Episode] = &[
    ("images", workloads::images),
    ("torrents", workloads::torrents),
    ("shreds", workloads::shreds),
    ("crash", mishaps::crash),
    ("absence", mishaps::absence),
    ("neglect", mishaps::neglect),
    ("swap-disk", mishaps::swap_disk),
    ("reshape", mishaps::reshape),
    ("fast-disk", mishaps::fast_disk),
    ("snapshots", mishaps::snapshots),
    ("compression", mishaps::compression),
    ("whole-files", mishaps::whole_files),
    ("small-files", workloads::small_files),
    ("full-delete", workloads::full_delete),
    ("full-overwrite", workloads::full_overwrite),
    ("full-absence", mishaps::full_absence),
    ("fill", Life::fill_up),
    ("dead-disk", mishaps::dead_disk),
    ("scrub", mishaps::scrub),
    ("empty", workloads::empty),
];

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} is not a number: {text:?}")))
}

/// Those that `REGENFS_AGEING_EPISODES` names, or else all.
fn repertoire() -> Vec<Episode> {
    let Ok(names) = std::env::var("REGENFS_AGEING_EPISODES") else {
        return EPISODES.to_vec();
    };
    let named = |name| {
        let found = EPISODES.iter().find(|episode| episode.0 == name);
        *found.unwrap_or_else(|| panic!("there is no episode {name:?}"))
    };
    names.split(',').map(named).collect()
}

/// The repertoire once, or episodes drawn from it until the time is up.
fn schedule(mut rng: Rng, span: Option<Duration>) -> Box<dyn Iterator<Item = Episode>> {
    let (episodes, began) = (repertoire(), Instant::now());
    let Some(span) = span else {
        return Box::new(episodes.into_iter());
    };
    let drawn = std::iter::repeat_with(move || episodes[rng.usize(..episodes.len())]);
    let in_time = drawn.take_while(move |_| began.elapsed() < span);
    Box::new(in_time.chain([("empty", workloads::empty as _)]))
}

fn age(layout: Layout) {
    let seed = setting("REGENFS_AGEING_SEED").unwrap_or(1);
    let span = setting("REGENFS_AGEING_SECONDS").map(Duration::from_secs);
    let (title, mut rng) = (
        format!("{}, seed {seed}", layout.name),
        Rng::with_seed(seed),
    );
    // A long life has a pool that outgrows the daemon's caches.
    let scale = if span.is_some() { 4 } else { 1 };
    let (mut life, mut played) = (Life::begin(layout, scale), 0);
    for (name, episode) in schedule(rng.fork(), span) {
        played += 1;
        // How much a full pool took depends on timing, which must not change later episodes' luck.
        life.rng = rng.fork();
        let began = Instant::now();
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            episode(&mut life);
            checks::after_an_episode(&mut life);
        }));
        let place = format!("{title}, episode {played} ({name})");
        if outcome.is_err() {
            let status = life.pool.run("status", &[]);
            panic!("{place} failed\n{}{}", status.out, status.err);
        }
        eprintln!("{place}: {:.1?}", began.elapsed());
    }
    life.unmount();
    println!("{title}: {played} episodes; {}", life.worst);
}

#[test]
#[ignore = "needs root"]
fn four_and_two() {
    age(Layout {
        name: "4+2",
        disks_mib: &[40; 6],
        data: 4,
        parity: 2,
        other_data: 3,
        is_encrypted: false,
    });
}

#[test]
#[ignore = "needs root"]
fn three_and_three() {
    age(Layout {
        name: "3+3",
        disks_mib: &[48; 6],
        data: 3,
        parity: 3,
        other_data: 2,
        is_encrypted: false,
    });
}

#[test]
#[ignore = "needs root"]
fn mixed_disks_wider_than_the_stripes() {
    age(Layout {
        name: "3+2 on seven mixed disks",
        disks_mib: &[48, 48, 40, 40, 32, 32, 32],
        data: 3,
        parity: 2,
        other_data: 4,
        is_encrypted: false,
    });
}

#[test]
#[ignore = "needs root"]
fn compressed_and_encrypted() {
    age(Layout {
        name: "4+2, compressed and encrypted",
        disks_mib: &[40; 6],
        data: 4,
        parity: 2,
        other_data: 3,
        is_encrypted: true,
    });
}
