//! How long reads take on a real mount while one data disk answers each call after 2 s,
//! and how far a scrub stands back for a reader.
//!
//! Fails unless 99% of the reads take under 200 ms. Run it with `cargo bench --bench slow_disk`.

#[allow(dead_code, unused_imports)]
#[path = "../tests/support/mod.rs"]
mod support;

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use support::faulty::FaultyDisk;
use support::{KIB, MIB, Pool, noise};

const DELAY: Duration = Duration::from_secs(2);
const LIMIT: Duration = Duration::from_millis(200);
const FILE_LEN: usize = 192 * MIB;
const READ_LEN: usize = 64 * KIB;
const READS: usize = 1000;
/// Without pauses, the quick reads between two slow ones would swamp the figures.
const PAUSE: Duration = Duration::from_millis(30);

/// Reads at random places, past the page cache, for as long as `go_on` says.
/// Returns the times in order.
fn read_at_random(pool: &Pool, content: &[u8], go_on: impl Fn(usize) -> bool) -> Vec<Duration> {
    let mut options = File::options();
    options.read(true).custom_flags(libc::O_DIRECT);
    let file = options.open(pool.path("file")).unwrap();
    let (mut rng, mut bytes, mut times) = (fastrand::Rng::with_seed(1), vec![0; READ_LEN], vec![]);
    while go_on(times.len()) {
        let (at, began) = (rng.usize(..FILE_LEN / READ_LEN) * READ_LEN, Instant::now());
        file.read_exact_at(&mut bytes, at as u64).unwrap();
        times.push(began.elapsed());
        assert!(bytes == content[at..][..READ_LEN], "wrong bytes at {at}");
        std::thread::sleep(PAUSE);
    }
    times.sort();
    times
}

/// Prints a row, and returns its 99th percentile.
fn row(name: &str, times: &[Duration]) -> Duration {
    let percentile = |percent: usize| times[(times.len() * percent).div_ceil(100) - 1];
    let [median, most, all] = [50, 99, 100].map(|percent| percentile(percent).as_secs_f64() * 1e3);
    let quick = times.iter().filter(|time| **time < LIMIT).count();
    println!(
        "| {name} | {quick} of {} | {median:.1} | {most:.1} | {all:.1} |",
        times.len()
    );
    percentile(99)
}

fn scrub(pool: &Pool) -> f64 {
    let began = Instant::now();
    pool.run("scrub", &[]).ok();
    began.elapsed().as_secs_f64()
}

fn main() -> ExitCode {
    let (mut pool, content) = (Pool::new(6, "--block-size 8M"), noise(0, FILE_LEN));
    fs::write(pool.path("file"), &content).unwrap();
    pool.unmount();
    let disk = FaultyDisk::over(&pool.disks[0]);
    pool.mount();

    println!("| pool | reads under 200 ms | median, ms | 99%, ms | longest, ms |");
    println!("|---|---|---|---|---|");
    let alone = scrub(&pool);
    row(
        "healthy",
        &read_at_random(&pool, &content, |done| done < READS),
    );
    let beside = std::thread::scope(|scope| {
        let scrub = scope.spawn(|| scrub(&pool));
        let go_on = |done| done == 0 || !scrub.is_finished();
        row("being scrubbed", &read_at_random(&pool, &content, go_on));
        scrub.join().unwrap()
    });
    pool.remount();
    disk.faults(|faults| faults.delay = DELAY);
    let slow = row(
        "one disk 2 s late",
        &read_at_random(&pool, &content, |done| done < READS),
    );
    println!(
        "\nA scrub took {:.1} times as long beside the reader as alone.",
        beside / alone
    );
    if slow < LIMIT {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
