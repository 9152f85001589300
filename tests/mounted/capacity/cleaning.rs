//! What files take on the disks, once overwritten, when tiny, or written out of order.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Instant;

use rustix::fs::{FallocateFlags, fallocate};

use super::files::Files;
use super::{audit, available, bytes_written, mib, scaled, taken_by, wait_for_silence};
use crate::support::{KIB, MIB, Pool, eventually, noise};

/// 3+3, so n/k is 2.
fn pool() -> Pool {
    Pool::new(6, scaled("--block-size 256K", "--block-size 8M"))
}

#[test]
fn a_file_overwritten_ten_times_settles_near_its_size() {
    let (mut pool, len) = (pool(), scaled(32 * MIB, 1024 * MIB));
    let (mut model, source) = (noise(0, len), noise(1, MIB));
    let file = File::create(pool.path("file")).unwrap();
    file.write_all_at(&model, 0).unwrap();
    let (mut random, mut peak) = (fastrand::Rng::with_seed(3), 0);
    let ratio = |bytes: u64| bytes as f64 / (2 * len) as f64;
    for _ in 0..40 {
        let mut written = 0;
        while written < len / 4 {
            let part = &source[random.usize(..MIB / 2)..][..random.usize(4 * KIB..=64 * KIB)];
            let at = random.usize(..=len - part.len());
            file.write_all_at(part, at as u64).unwrap();
            model[at..][..part.len()].copy_from_slice(part);
            written += part.len();
        }
        peak = peak.max(taken_by(&pool, ""));
    }
    drop(file);
    wait_for_silence(&pool);
    let [all, blocks, pages] = ["", "blocks", "pages"].map(|name| ratio(taken_by(&pool, name)));
    let (peak, sent) = (ratio(peak), ratio(bytes_written(&pool)) / 11.0);
    println!(
        "times n/k: all {all:.3}, blocks {blocks:.3}, pages {pages:.3}, peak {peak:.2}, written per byte {sent:.2}"
    );
    // Metadata and the reserve weigh more beside a small file.
    assert!(blocks < 1.15 && all < scaled(1.5, 1.3));
    // With no cleaning beside the writer it would be 11. How far below depends on the load.
    assert!(peak < 9.0);
    pool.remount();
    assert!(fs::read(pool.path("file")).unwrap() == model);
    audit(&pool);
}

#[test]
fn tiny_files_share_stripes() {
    let (mut pool, count) = (pool(), scaled(3000, 100_000));
    let metadata = |pool: &Pool| -> u64 {
        ["pages", "state.0", "state.1"]
            .map(|name| taken_by(pool, name))
            .iter()
            .sum()
    };
    let (before, mut files) = (metadata(&pool), Files::new(&pool, KIB));
    files.write(count * KIB as u64);
    pool.remount();
    let ratio = taken_by(&pool, "blocks") as f64 / (2 * files.bytes()) as f64;
    let per_file = (metadata(&pool) - before) / 6 / count;
    println!("blocks: {ratio:.3} times n/k; metadata: {per_file} bytes per file and disk");
    assert!(ratio < 2.0 && per_file < 1024);
    files.check();
    audit(&pool);
    pool.remount();
    let emptied = metadata(&pool);
    Files::new(&pool, KIB).write(count * KIB as u64);
    pool.remount();
    let [emptied, again] = [emptied, metadata(&pool)].map(|bytes| (bytes - before) / 6 / count);
    println!("once deleted: {emptied}; once written again: {again}");
    assert!(again < 2 * per_file, "freed metadata pages are used again");
}

#[test]
fn a_pool_that_is_never_idle_merges_its_short_stripes() {
    let pool = Pool::new(3, "");
    let mut files = Files::new(&pool, KIB);
    for _ in 0..70 {
        files.write_one().unwrap();
        pool.sync();
    }
    eventually("they are merged", || {
        fs::write(pool.path("busy"), "").unwrap();
        pool.block_files(0).len() < 10
    });
    files.check();
}

#[test]
fn the_cleaner_waits_for_a_missing_disk() {
    let mut pool = Pool::new(6, "--parity 2 --block-size 256K");
    let mut files = Files::new(&pool, 128 * KIB);
    files.write(8 * MIB as u64);
    pool.sync();
    pool.pull(0);
    pool.sync();
    let before = pool.block_files(1);
    files.delete(|number| number % 4 != 0);
    wait_for_silence(&pool);
    assert_eq!(
        pool.block_files(1),
        before,
        "a copy would have been less safe"
    );
    pool.plug(0);
    eventually("it has cleaned", || {
        pool.block_files(1).len() <= before.len() / 4 + 1
    });
    pool.wait_until_healthy();
    files.check_without(&mut pool, 2);
    audit(&pool);
}

#[test]
fn a_torrent_is_allocated_and_then_filled_in_any_order() {
    const PIECE: usize = 16 * KIB;
    let (mut pool, len) = (pool(), scaled(32 * MIB, 2048 * MIB));
    let file = File::create_new(pool.path("torrent")).unwrap();
    let allocate = |len: u64| fallocate(&file, FallocateFlags::empty(), 0, len);
    assert_eq!(
        allocate(2 * available(&pool.mountpoint)),
        Err(rustix::io::Errno::NOSPC)
    );
    let began = Instant::now();
    allocate(len as u64).unwrap();
    println!("fallocate: {:?}", began.elapsed());
    pool.sync();
    let found = file.metadata().unwrap();
    assert_eq!((found.len(), found.blocks()), (len as u64, 0));
    assert!(pool.block_files(0).is_empty());

    let mut order: Vec<usize> = (0..len / PIECE).collect();
    fastrand::Rng::with_seed(5).shuffle(&mut order);
    let (late, early) = order.split_at(order.len() / 20);
    let (before, began) = (bytes_written(&pool), Instant::now());
    for &piece in early {
        file.write_all_at(&noise(piece as u64, PIECE), (piece * PIECE) as u64)
            .unwrap();
    }
    pool.sync();
    let payload = (early.len() * PIECE) as u64;
    let amplification = (bytes_written(&pool) - before) as f64 / (2 * payload) as f64;
    let memory = mib(pool.daemon_figure("status", "VmHWM:") * KIB as u64);
    let speed = mib(payload) / began.elapsed().as_secs_f64();
    println!("{speed:.0} MiB/s; written: {amplification:.3} times n/k; memory: {memory:.0} MiB");
    assert!(amplification < 1.5 && memory < 512.0);

    drop(file);
    pool.remount();
    let (file, mut found) = (File::open(pool.path("torrent")).unwrap(), vec![0; PIECE]);
    let late: std::collections::HashSet<_> = late.iter().collect();
    for piece in 0..len / PIECE {
        file.read_exact_at(&mut found, (piece * PIECE) as u64)
            .unwrap();
        let expected = match late.contains(&piece) {
            true => vec![0; PIECE],
            false => noise(piece as u64, PIECE),
        };
        assert!(found == expected, "piece {piece}");
    }
    drop(file);
    audit(&pool);
}
