//! What it costs to read a file that was written in random pieces.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::{KIB, LoopDevice, MIB, Pool, noise};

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

#[test]
fn a_small_file_of_many_extents_takes_little_memory() {
    let (mut pool, bytes) = (
        Pool::new(3, "--parity 1 --block-size 8M"),
        noise(1, 2 * MIB),
    );
    scatter(&pool, "small", &bytes, 512, &[1; 64 * KIB]);
    pool.remount();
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
        pool.remount();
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
    }
}
