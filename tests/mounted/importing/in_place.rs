//! Nearly full disks become a pool, whatever is killed meanwhile.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use fastrand::Rng;

use super::{Description, content_hash, describe};
use crate::support::{LoopDevice, MIB, Pool, Scratch, noise, run};

fn used_share(disk: &Path) -> f64 {
    let stats = rustix::fs::statvfs(disk).unwrap();
    let used = stats.f_blocks - stats.f_bfree;
    used as f64 / (used + stats.f_bavail) as f64
}

/// Returns each file with its disk and its hash.
fn fill(disks: &[PathBuf], share: f64, rng: &mut Rng) -> BTreeMap<PathBuf, (PathBuf, u64)> {
    let mut files = BTreeMap::new();
    for (number, disk) in disks.iter().enumerate() {
        LoopDevice::under(disk);
        while used_share(disk) < share {
            let name = PathBuf::from(format!("photos/{}/{number}-{}", rng.u8(..20), files.len()));
            let longest = [5000, 200_000, 200_000, MIB][rng.usize(..4)];
            let path = disk.join(&name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, noise(rng.u64(..), rng.usize(..longest))).unwrap();
            let link = rng
                .u8(..10)
                .eq(&0)
                .then(|| PathBuf::from(format!("photos/link-{}", files.len())));
            link.iter()
                .for_each(|link| fs::hard_link(&path, disk.join(link)).unwrap());
            let found = (disk.clone(), content_hash(&path).unwrap());
            files.extend(link.into_iter().chain([name]).map(|it| (it, found.clone())));
        }
        // Of the directories of one name, the pool takes after the newest.
        run(
            "find",
            &[
                &disk.join("photos"),
                &"-type",
                &"d",
                &"-exec",
                &"touch",
                &format!("-d200{number}-01-01"),
                &"{}",
                &"+",
            ],
        )
        .ok();
        run("sync", &[&"-f", disk]).ok();
    }
    files
}

fn merged(disks: &[PathBuf]) -> Description {
    disks.iter().flat_map(|disk| describe(disk)).collect()
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs root"]
fn four_full_disks_and_an_empty_one_become_a_pool_through_kills_and_a_power_cut() {
    const ROUNDS: usize = 21;
    let (scratch, mut rng) = (Scratch::new(), Rng::with_seed(16));
    let disks = Vec::from_iter((0..5).map(|slot| scratch.loop_disk(&format!("disk{slot}"), 128)));
    let (sources, files) = (disks[..4].to_vec(), fill(&disks[..4], 0.89, &mut rng));
    let expected = merged(&sources);
    let mut pool = Pool::on(scratch, disks, "--parity 1");
    assert!(
        pool.status()["warnings"]
            .to_string()
            .contains("regenfs import --move")
    );
    let left = || {
        files
            .iter()
            .filter(|(name, (disk, _))| disk.join(name).exists())
            .count()
    };

    for round in 0..ROUNDS {
        let (before, mut command) = (left(), Command::new(&pool.program));
        command
            .args(["import", "--move"])
            .arg(&pool.mountpoint)
            .args(&sources);
        let mut import = Running(
            command
                .stdin(Stdio::null())
                .stderr(Stdio::null())
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
        );
        // Some strikes come while sources are being deleted, and the others at any moment.
        while left() + files.len() / (8 * ROUNDS) > before {
            assert_eq!(import.0.try_wait().unwrap(), None, "round {round}");
        }
        std::thread::sleep(Duration::from_micros(
            rng.u64(..60_000) * u64::from(rng.bool()),
        ));
        assert_eq!(
            import.0.try_wait().unwrap(),
            None,
            "round {round} has struck nothing"
        );
        if round == ROUNDS / 2 {
            let devices = Vec::from_iter(pool.disks.iter().map(|it| LoopDevice::under(it)));
            pool.paused(|| devices.iter().for_each(LoopDevice::cut_power));
            pool.kill();
            drop(import);
            devices.into_iter().for_each(LoopDevice::unmount);
            pool.disks
                .iter()
                .for_each(|disk| Scratch::mount_image(disk));
            pool.mount();
        } else if round % 2 == usize::from(round > ROUNDS / 2) {
            drop(import);
        } else {
            pool.kill();
            assert_eq!(import.0.wait().unwrap().code(), Some(2));
            pool.mount();
        }
        for (name, (disk, hash)) in &files {
            let places = [disk.join(name), pool.path(name)].map(|it| content_hash(&it).ok());
            let is_right = places.iter().flatten().all(|it| it == hash);
            assert!(
                is_right && places != [None; 2],
                "round {round}: {name:?} is {places:?}"
            );
        }
    }
    let pattern = pool.scratch.path().join("disk[0-3]");
    pool.run("import", &[&"--move", &pattern]).ok();
    assert!(merged(&sources).is_empty());
    assert_eq!(pool.status()["warnings"], serde_json::json!([]));
    assert!(pool.run("scrub", &[]).ok().contains(" 0 repaired, 0 not"));
    pool.unmount();
    LoopDevice::under(&pool.disks[1]).unmount();
    pool.mount();
    assert_eq!(describe(&pool.mountpoint), expected);
}

#[test]
#[ignore = "needs root"]
fn mixed_disks_move_in_although_the_large_ones_begin_fullest() {
    let (scratch, mut rng) = (Scratch::new(), Rng::with_seed(17));
    let disks = Vec::from_iter(
        [128, 128, 48, 48, 48]
            .iter()
            .enumerate()
            .map(|(slot, mib)| scratch.loop_disk(&format!("disk{slot}"), *mib)),
    );
    fill(&disks[..2], 0.85, &mut rng);
    let expected = merged(&disks);
    let pool = Pool::on(scratch, disks, "--data 2 --parity 1");
    pool.run("import", &[&"--move", &pool.disks[0], &pool.disks[1]])
        .ok();
    assert_eq!(describe(&pool.mountpoint), expected);
}
