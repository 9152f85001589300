//! What it costs to read a file that was written in random pieces.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::{audit, bytes_written, wait_for_silence};
use crate::support::{KIB, LoopDevice, MIB, Pool, eventually, noise};

/// Writes `bytes` to a new file in shuffled pieces, with `filler` going to another after each.
fn scatter(pool: &Pool, name: &str, bytes: &[u8], piece: usize, filler: &[u8]) {
    let [file, other] = [name, "filler"].map(|name| File::create(pool.path(name)).unwrap());
    let mut pieces: Vec<_> = bytes.chunks(piece).enumerate().collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    for (turn, (number, bytes)) in pieces.into_iter().enumerate() {
        file.write_all_at(bytes, (number * piece) as u64).unwrap();
        other
            .write_all_at(filler, (turn * filler.len()) as u64)
            .unwrap();
    }
}

/// Empties the caches. Nothing is put in order on such a mount.
fn remount_read_only(pool: &mut Pool) {
    pool.unmount();
    pool.mount_with("ro");
}

#[test]
fn a_small_file_of_many_extents_takes_little_memory() {
    let (mut pool, bytes) = (
        Pool::new(3, "--parity 1 --block-size 8M"),
        noise(1, 2 * MIB),
    );
    scatter(&pool, "small", &bytes, 512, &[1; 64 * KIB]);
    remount_read_only(&mut pool);
    assert!(fs::read(pool.path("small")).unwrap() == bytes);
    let peak_mib = pool.daemon_figure("status", "VmHWM:") >> 10;
    assert!(peak_mib < 100, "{peak_mib} MiB");
}

#[test]
#[ignore = "needs root"]
fn the_devices_read_at_most_twice_the_file() {
    let mut pool = Pool::on_loop_disks(&[128; 3], "--parity 1 --block-size 4M");
    let bytes = noise(1, 4 * MIB);
    for piece in [4 * KIB, 16 * KIB, 512 * KIB] {
        scatter(&pool, "image", &bytes, piece, &vec![1; 4 * piece]);
        remount_read_only(&mut pool);
        let devices: Vec<_> = pool
            .disks
            .iter()
            .map(|disk| LoopDevice::under(disk))
            .collect();
        let read = || devices.iter().map(LoopDevice::read_bytes).sum::<u64>() as usize;
        let before = read();
        assert!(fs::read(pool.path("image")).unwrap() == bytes);
        let cost = read() - before;
        assert!(
            (bytes.len()..=2 * bytes.len()).contains(&cost),
            "{cost} for pieces of {piece}"
        );
        pool.remount();
    }
}

#[test]
fn a_file_in_random_pieces_is_copied_once_and_then_lies_in_order() {
    let (mut pool, bytes) = (
        Pool::new(6, "--parity 2 --block-size 1M"),
        noise(1, 32 * MIB),
    );
    scatter(&pool, "torrent", &bytes, 16 * KIB, &[]);
    pool.sync();
    let (old, before) = (pool.block_files(0), bytes_written(&pool));
    eventually("its stripes have been replaced", || {
        old.iter().all(|file| !file.exists())
    });
    wait_for_silence(&pool);
    let copied = (bytes_written(&pool) - before) as f64 / (1.5 * bytes.len() as f64);
    assert!((1.0..1.3).contains(&copied), "{copied}");

    assert_eq!(pool.ranges_of("torrent").len(), 32, "one for each block");
    pool.kill();
    pool.mount();
    assert!(fs::read(pool.path("torrent")).unwrap() == bytes);
    audit(&pool);
}
