//! Which hard disks a media server wakes.

use std::fs;
use std::path::Path;
use std::time::Duration;

use super::arranged;
use crate::support::faulty::FaultyDisk;
use crate::support::{MIB, Pool, RawDevice, Scratch, eventually, run};

const SPIN_UP: Duration = Duration::from_secs(10);

/// Reads, writes and flushes that it has completed, and the calls under way.
fn requests(device: &RawDevice) -> [u64; 4] {
    let stat = Path::new("/sys/block")
        .join(device.path.file_name().unwrap())
        .join("stat");
    let counters = Vec::from_iter(
        fs::read_to_string(stat)
            .unwrap()
            .split_whitespace()
            .map(|it| it.parse().unwrap()),
    );
    [0, 4, 15, 8].map(|column| counters[column])
}

fn count_files(dir: &Path) -> usize {
    let count = |entry: fs::DirEntry| match entry.metadata().unwrap().is_dir() {
        true => count_files(&entry.path()),
        false => 1,
    };
    fs::read_dir(dir)
        .unwrap()
        .map(Result::unwrap)
        .map(count)
        .sum()
}

#[test]
#[ignore = "needs root"]
fn a_cold_walk_wakes_no_hard_disk_and_a_film_wakes_one_however_slowly_that_spins_up() {
    let (rack, scratch) = (Scratch::new(), Scratch::new());
    let motors = [0, 1, 2, 3, 4, 5].map(|slot| {
        let dir = rack.dir(&format!("motor{slot}"));
        fs::File::create(dir.join("image"))
            .unwrap()
            .set_len(48 * MIB as u64)
            .unwrap();
        (FaultyDisk::over(&dir), dir.join("image"))
    });
    let devices = motors
        .each_ref()
        .map(|it| RawDevice::attach(&it.1, "--direct-io=on"));
    let disks = (0..6)
        .map(|slot| scratch.ext4_on(&format!("disk{slot}"), &devices[slot], &[]))
        .collect();
    let (mut pool, library) = arranged(Pool::on(scratch, disks, "--parity 2 --block-size 1M"), 4);
    pool.run("add", &[&"--fast", &pool.scratch.dir("ssd")]).ok();
    let (homes, film) = (library.assert_whole(&pool), "media/films/2.mkv");
    pool.remount();

    let count = || devices.each_ref().map(requests);
    eventually("the disks have come to rest", || {
        pool.disks
            .iter()
            .for_each(|it| rustix::fs::syncfs(fs::File::open(it).unwrap()).unwrap());
        let before = count();
        std::thread::sleep(Duration::from_secs(4));
        count() == before
    });
    // This empties the caches of those filesystems alone.
    pool.paused(|| {
        for (dir, device) in pool.disks.iter().zip(&devices) {
            run("mount", &[&"-oremount", dir]).ok();
            rustix::fs::syncfs(fs::File::open(dir).unwrap()).unwrap();
            run("blockdev", &[&"--flushbufs", &device.path]).ok();
        }
    });
    let before = count();
    assert_eq!(count_files(&pool.mountpoint), library.0.len());
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(count(), before);

    let set_hung = |hung| {
        motors
            .iter()
            .for_each(|it| it.0.faults(|faults| faults.hung = hung))
    };
    set_hung(true);
    let played = std::thread::scope(|scope| {
        let player = scope.spawn(|| fs::read(pool.path(film)));
        std::thread::sleep(SPIN_UP);
        set_hung(false);
        player.join().unwrap().unwrap()
    });
    assert!(played == library.bytes_of(film));
    std::thread::sleep(Duration::from_secs(2));
    let after = count();
    assert_eq!(
        Vec::from_iter((0..6).filter(|&slot| after[slot] != before[slot])),
        [homes[film]]
    );
    assert_eq!(pool.status()["state"], "healthy");
}
