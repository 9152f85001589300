//! Reading and writing, on six drives.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::fs::{AtFlags, CWD, StatxFlags};

use crate::common::figures::Ratio;
use crate::common::machine::sh;
use crate::common::systems::{Peer, System};
use crate::common::workloads::{self, MIB, SMALL_FILES, rate, read, together, write};
use crate::images::SLOWDOWN;
use crate::rack::{Rack, print_drives};
use crate::support::{Scratch, noise};

const LARGE_MIB: u64 = 1024;
const PIECE: usize = 16 << 10;
/// Longer than a pool waits before it puts a file in order.
const SETTLED_AFTER: Duration = Duration::from_secs(45);
const PAGES: u64 = 200;
const PHOTOS: u64 = 200;
const SMALL: u64 = 10_000;
const NAMES: usize = 300_000;
const STATS: usize = 480;

/// Runs `script` on `path`, and counts that as so much.
fn scripted(amount: f64, script: &str, path: &Path) -> Result<f64> {
    rate(amount, || {
        sh(script, &[path]).ok();
        Ok(())
    })
}

pub fn bare_drive() -> Result<Vec<Ratio>> {
    let mut rack = Rack::new(1)?;
    let device = rack.devices()[0].path.clone();
    let stream = r#"dd if="$1" of=/dev/null iflag=direct bs=64M count=4"#;
    print_drives(&[
        (
            "one drive: read, MB/s".into(),
            rack.measure(|| scripted((256 * MIB) as f64 / 1e6, stream, &device))?,
        ),
        (
            "one drive: 4 KiB reads/s".into(),
            rack.measure(|| workloads::random_reads(&device, 8192, PAGES))?,
        ),
    ]);
    Ok(Vec::new())
}

/// `scrub` is a script that checks the filesystem at `$1`.
fn everything(rack: &mut Rack, system: &mut dyn System, name: &str, scrub: &str) -> Result<()> {
    let (root, scratch, mut rows) = (system.root().to_owned(), Scratch::new(), Vec::new());
    let mut cold = |work: &str, run: &dyn Fn(&dyn System) -> Result<f64>| {
        system.chill()?;
        rack.expect_writes(2 * LARGE_MIB)?;
        let measured = rack.measure(|| run(system))?;
        rows.push((format!("{name}: {work}"), measured));
        anyhow::Ok(())
    };
    let (file, megabytes) = (root.join("large"), (LARGE_MIB * MIB) as f64 / 1e6);
    cold("write, MB/s", &|_| write(&file, LARGE_MIB))?;
    cold("read, MB/s", &|_| read(&file, LARGE_MIB))?;
    if !scrub.is_empty() {
        cold("scrub, MB/s", &|_| scripted(megabytes, scrub, &root))?;
    }
    cold("4 KiB reads/s", &|_| {
        workloads::random_reads(&file, LARGE_MIB, PAGES)
    })?;
    cold("4 KiB write + fsync/s", &|_| {
        workloads::synced_writes(&file, LARGE_MIB, PAGES)
    })?;
    fs::remove_file(&file)?;
    for stream in workloads::streams_in(&root, 4) {
        write(&stream, LARGE_MIB / 4)?;
    }
    cold("four readers, MB/s", &|_| {
        together(&root, 4, LARGE_MIB, read)
    })?;
    workloads::streams_in(&root, 4).try_for_each(fs::remove_file)?;
    for (kind, files, sizes) in [
        ("photos", PHOTOS, 2 * MIB..=4 * MIB),
        ("small files", SMALL, SMALL_FILES),
    ] {
        let archive = workloads::archive(&scratch, files, sizes)?;
        cold(&format!("{kind} written/s"), &|it| {
            workloads::untar(it, &archive, files)
        })?;
        cold(&format!("{kind} read/s"), &|it| workloads::tar(it, files))?;
        fs::remove_dir_all(root.join("tree"))?;
    }
    print_drives(&rows);
    Ok(())
}

pub fn pool() -> Result<Vec<Ratio>> {
    let mut rack = Rack::new(6)?;
    let mut pool = rack.pool(6, "--parity 2");
    let scrub = format!(r#"'{}' scrub "$1""#, pool.program);
    everything(&mut rack, &mut pool, "regenfs 4+2", &scrub).map(|()| Vec::new())
}

/// A file four times as long, where starting and the last commit count for less.
pub fn long() -> Result<Vec<Ratio>> {
    let mut rack = Rack::new(6)?;
    let mut pool = rack.pool(6, "--parity 2");
    let (file, mib) = (pool.path("long"), 4 * LARGE_MIB);
    rack.expect_writes(mib * 8 / 5)?;
    let written = rack.measure(|| write(&file, mib))?;
    pool.chill()?;
    let scrub = || Ok(_ = pool.run("scrub", &[]).ok());
    let scrubbed = rack.measure(|| rate((mib * MIB) as f64 / 1e6, scrub))?;
    print_drives(&[
        ("write 4 GiB, MB/s".into(), written),
        ("scrub it, MB/s".into(), scrubbed),
    ]);
    Ok(Vec::new())
}

/// A file that was written in random pieces and has settled, against one that was written in order.
pub fn pieces() -> Result<Vec<Ratio>> {
    let mut rack = Rack::new(6)?;
    let mut pool = rack.pool(6, "--parity 2");
    let (ordered, pieced) = (pool.path("ordered"), pool.path("pieced"));
    write(&ordered, LARGE_MIB)?;
    let (file, content) = (File::create(&pieced)?, noise(MIB, MIB as usize));
    let mut offsets = Vec::from_iter((0..LARGE_MIB * MIB).step_by(PIECE));
    fastrand::Rng::with_seed(1).shuffle(&mut offsets);
    (offsets.iter())
        .try_for_each(|&at| file.write_all_at(&content[(at % MIB) as usize..][..PIECE], at))?;
    file.sync_all()?;
    drop(file);
    let settling = rack.await_rest(SETTLED_AFTER, (LARGE_MIB * MIB) as f64 / 1e6)?;
    let mut rows = vec![("settling, MB/s".to_owned(), settling)];
    for (name, path) in [
        ("written in order", &ordered),
        ("written in pieces", &pieced),
    ] {
        pool.chill()?;
        rows.push((
            format!("{name}: read, MB/s"),
            rack.measure(|| read(path, LARGE_MIB))?,
        ));
    }
    print_drives(&rows);
    Ok(vec![Ratio::new(
        "Read: a file in pieces to one in order",
        rows[2].1.rate / rows[1].1.rate,
        0.8,
    )])
}

pub fn peers() -> Result<Vec<Ratio>> {
    let on_own_rack = |name, scrub, start: fn(&Rack, Scratch) -> Peer| {
        let mut rack = Rack::new(6)?;
        let mut peer = start(&rack, Scratch::new());
        everything(&mut rack, &mut peer, name, scrub)
    };
    on_own_rack(
        "btrfs raid6",
        r#"btrfs scrub start -B "$1""#,
        |rack, scratch| Peer::btrfs_on(rack.devices(), scratch),
    )?;
    on_own_rack("mergerfs", "", |rack, scratch| {
        Peer::mergerfs_on(&rack.format(&scratch), scratch)
    })?;
    Ok(Vec::new())
}

/// Runs `work`, and meanwhile asks the daemon for a file that it has cached. Returns the longest wait.
fn beside_cached_stats<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let stat = || rustix::fs::statx(CWD, path, AtFlags::STATX_FORCE_SYNC, StatxFlags::ALL);
    let (_, is_done) = (stat()?, AtomicBool::new(false));
    std::thread::scope(|scope| {
        let caller = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !is_done.load(SeqCst) {
                std::thread::sleep(Duration::from_millis(10));
                let began = Instant::now();
                longest = stat().map(|_| longest.max(began.elapsed()))?;
            }
            anyhow::Ok(longest / SLOWDOWN)
        });
        let result = work();
        is_done.store(true, SeqCst);
        Ok((result?, caller.join().expect("no panic")?))
    })
}

/// Cold `stat`s of files picked at random, by one caller and by twelve.
pub fn stat() -> Result<Vec<Ratio>> {
    let (mut rack, mut rng) = (Rack::new(6)?, fastrand::Rng::with_seed(1));
    let mut pool = rack.pool(6, "--parity 2");
    let name = |number| pool.path(format!("{}/{:x}", number % 300, rng.u128(..1 << 96)));
    let mut files: Vec<PathBuf> = (0..NAMES).map(name).collect();
    (0..300).try_for_each(|dir| fs::create_dir(pool.path(dir.to_string())))?;
    (files.iter()).try_for_each(|file| File::create(file).map(drop))?;
    let mut rows = Vec::new();
    for callers in [1, 12] {
        pool.chill()?;
        rng.shuffle(&mut files);
        let stat_all =
            |files: &[PathBuf]| Ok(files.iter().try_for_each(|it| it.metadata().map(drop))?);
        let work = || workloads::in_threads(files[..STATS].chunks(STATS / callers), stat_all);
        let (measured, longest) =
            beside_cached_stats(&files[STATS], || rack.measure(|| rate(STATS as f64, work)))?;
        let name = format!("cold stats/s by {callers}; a cached one waits {longest:.1?} at most");
        rows.push((name, measured));
    }
    print_drives(&rows);
    let gain = rows[1].1.rate / rows[0].1.rate;
    Ok(vec![Ratio::new(
        "Cold stat: twelve callers to one",
        gain,
        4.0,
    )])
}
