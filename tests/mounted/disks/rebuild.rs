//! Replacing disks while further things go wrong.

use std::fs;
use std::time::Duration;

use super::{Album, assert_says, filled, fingerprint, flip, on_dirs, walk};
use crate::support::faulty::FaultyDisk;
use crate::support::{KIB, MIB, Pool, Ran, eventually};

/// The most stripes that one step of a rebuild takes on.
const STEP: usize = 32;
const BLOCK: usize = 64 * KIB;

/// A 4+2 pool with many small stripes, so that a rebuild takes several steps.
fn many_stripes(stripes: usize) -> (Pool, Album) {
    let mut pool = Pool::new(6, "--parity 2 --code rs --block-size 64K");
    let mut album = Album::default();
    for number in 0..stripes / 16 {
        album.put(&pool, &format!("film{number}"), 16 * 4 * BLOCK);
    }
    pool.remount();
    (pool, album)
}

impl Pool {
    /// Pulls a disk for good, and names a new directory in its place.
    fn lose(&mut self, slot: usize) {
        self.pull(slot);
        self.disks[slot] = self.scratch.dir(&format!("new{slot}"));
    }

    fn replace(&self, slot: usize, options: &[&str]) -> Ran {
        let slot_text = slot.to_string();
        let words = [
            &["replace", self.mountpoint.to_str().unwrap()],
            options,
            &[&slot_text],
        ];
        on_dirs(&words.concat(), &self.disks[slot..=slot], None)
    }

    fn rebuild_figure(&self, field: &str) -> usize {
        self.status()["last_rebuild"][field].as_u64().unwrap() as usize
    }
}

#[test]
fn a_rebuild_that_is_killed_resumes_with_little_rework() {
    let (mut pool, mut album) = many_stripes(96);
    pool.lose(1);
    let (new, total) = (FaultyDisk::over(&pool.disks[1]), pool.block_files(0).len());
    // Each block has a page of trailer.
    let file_len = BLOCK + 4 * KIB;
    let hang_in_block = |number: usize| {
        let limit = Some((number * file_len + BLOCK) as u64);
        new.faults(|faults| (faults.block_bytes, faults.hang_after) = (0, limit));
    };
    let mut done = 0;
    for percent in [10, 50, 99] {
        let reached = total * percent / 100;
        hang_in_block(reached - done - 1);
        if pool.daemon.is_some() {
            pool.replace(1, &["--no-wait"]).ok();
        } else {
            pool.mount();
        }
        eventually("the rebuild hangs", || new.faults(|faults| faults.hung));
        // A write that the kill cuts off.
        fs::write(pool.path("unsynced"), "text").unwrap();
        pool.daemon.as_mut().unwrap().kill().unwrap();
        new.faults(|faults| (faults.hung, faults.read_only) = (false, true));
        pool.kill();
        new.faults(|faults| faults.read_only = false);

        let status = on_dirs(&["status", "--json"], &pool.disks, None).exits(1);
        let status: serde_json::Value = serde_json::from_str(&status).unwrap();
        done = status["last_rebuild"]["rebuilt_bytes"].as_u64().unwrap() as usize / BLOCK;
        assert!(
            (reached.saturating_sub(STEP + 1)..reached).contains(&done),
            "{done} of {reached}"
        );
    }
    new.faults(|faults| faults.block_bytes = 0);
    pool.mount();
    pool.wait_until_healthy();
    let written = new.faults(|faults| faults.block_bytes) as usize / file_len;
    // Perhaps one more, for the unsynced file.
    assert!(written <= total - done + 1, "{written} after {done}");
    album.put(&pool, "unsynced", MIB);
    assert!(
        pool.block_files(1)
            .iter()
            .all(|file| file.extension().is_none())
    );
    pool.assert_scrub_is_clean();
    pool.check_without(&[0, 2], &album);
}

#[test]
fn files_may_change_while_a_disk_is_rebuilt() {
    let (mut pool, mut album) = many_stripes(64);
    pool.lose(0);
    let new = FaultyDisk::over(&pool.disks[0]);
    new.faults(|faults| faults.delay = Duration::from_millis(2));
    pool.replace(0, &["--no-wait"]).ok();
    for number in 0..2 {
        album.remove(&pool, &format!("film{}", 2 * number));
        album.put(&pool, &format!("film{}", 2 * number + 1), MIB);
        if number == 0 {
            pool.kill();
            pool.mount();
        }
    }
    new.faults(|faults| faults.delay = Duration::ZERO);
    pool.wait_until_healthy();
    pool.assert_scrub_is_clean();
    pool.check_without(&[1, 2], &album);
}

#[test]
fn a_bad_helper_is_noticed_and_repaired() {
    let (mut pool, album) = filled("");
    pool.unmount();
    for file in pool.block_files(1) {
        let len = file.metadata().unwrap().len();
        (0..len - 4096).step_by(4096).for_each(|at| flip(&file, at));
    }
    pool.lose(0);
    pool.mount();
    pool.replace(0, &[]).ok();
    pool.wait_until_healthy();
    assert_ne!(pool.column("repaired")[1], 0);
    pool.check_without(&[1, 2, 3], &album);
}

#[test]
fn a_second_loss_and_a_hopeless_stripe_do_not_stop_a_rebuild() {
    let (mut pool, mut album) = many_stripes(48);
    // Of the last film, whose stripes are rebuilt last.
    let doomed = &pool.block_files(2)[pool.block_files(2).len() - 8];
    fs::write(doomed, "ruined").unwrap();
    pool.lose(0);
    let new = FaultyDisk::over(&pool.disks[0]);
    new.faults(|faults| faults.hang_after = Some(20 * BLOCK as u64));
    let printed = std::thread::scope(|scope| {
        let replace = scope.spawn(|| pool.replace(0, &[]));
        eventually("the rebuild is under way", || {
            new.faults(|faults| faults.hung)
        });
        pool.pull(1);
        new.faults(|faults| faults.hung = false);
        replace.join().unwrap().exits(1)
    });
    assert_says(&printed, "Parts of 1 file are lost");
    assert_says(&printed, &format!("  {}\n", pool.path("film2").display()));
    // The replaced disk might come back with what the stripe lacks.
    assert_eq!(pool.status()["leaving"][0]["role"], "leaving");

    // The second disk was only loose, and holds what the stripe lacked.
    pool.plug(1);
    pool.wait_until_healthy();
    album.put(&pool, "after", MIB);
    pool.check_without(&[4, 5], &album);
}

#[test]
fn old_disks_that_fail_their_reads_for_a_while_are_not_given_up() {
    let (mut pool, album) = many_stripes(16);
    pool.unmount();
    let old = [0, 1, 2].map(|slot| FaultyDisk::over(&pool.disks[slot]));
    let fail = |fails| {
        old.iter()
            .for_each(|disk| disk.faults(|faults| faults.unreadable = fails))
    };
    pool.mount();
    fail(true);
    for slot in 0..old.len() {
        pool.disks[slot] = pool.scratch.dir(&format!("new{slot}"));
        pool.replace(slot, &["--no-wait"]).ok();
    }
    eventually("the rebuild has tried everything", || {
        let job = &pool.status()["jobs"][0];
        job.is_null() || job["blocked"].is_string()
    });
    assert_ne!(pool.status()["lost_stripes"], 0);

    fail(false);
    pool.run("scrub", &[]).ok();
    pool.wait_until_healthy();
    pool.check_without(&[3, 4], &album);
}

#[test]
fn commits_go_on_while_a_new_disk_is_given_the_metadata() {
    let (mut pool, mut album) = filled("");
    pool.lose(0);
    let new = FaultyDisk::over(&pool.disks[0]);
    new.faults(|faults| faults.hang_on_pages = true);
    std::thread::scope(|scope| {
        let replace = scope.spawn(|| pool.replace(0, &[]));
        eventually("the copy hangs", || new.faults(|faults| faults.hung));
        // Enough for several checkpoints, which would reuse the pages being copied.
        for number in 0..40 {
            album.put(&pool, &format!("note{number}"), 30 * KIB);
            fs::File::open(&pool.mountpoint)
                .unwrap()
                .sync_all()
                .unwrap();
        }
        new.faults(|faults| faults.hung = false);
        replace.join().unwrap().ok();
    });
    pool.assert_scrub_is_clean();
    pool.check_without(&[1, 2, 3], &album);
}

#[test]
fn force_does_not_wipe_the_blocks_of_a_former_disk() {
    let (mut pool, _) = filled("");
    let former = [pool.disks[0].with_extension("away")];
    pool.lose(0);
    pool.replace(0, &[]).ok();
    let before = fingerprint(&former);
    pool.run("replace", &[&"--force", &"1", &former[0]])
        .refused("belongs to a pool");
    assert_eq!(fingerprint(&former), before);
}

/// A 4+2 pool that has lost slots 1 and 2 in the middle of rebuilding slot 0.
fn stranded_rebuild() -> (Pool, Album, FaultyDisk) {
    let (mut pool, album) = many_stripes(32);
    pool.lose(0);
    let new = FaultyDisk::over(&pool.disks[0]);
    new.faults(|faults| faults.hang_after = Some(20 * BLOCK as u64));
    pool.replace(0, &["--no-wait"]).ok();
    eventually("the rebuild is under way", || {
        new.faults(|faults| faults.hung)
    });
    pool.pull(1);
    pool.pull(2);
    new.faults(|faults| faults.hung = false);
    eventually("the rebuild waits", || {
        pool.status()["jobs"][0]["blocked"].is_string()
    });
    (pool, album, new)
}

#[test]
fn with_every_absent_disk_replaced_a_rebuild_ends_once_the_lost_files_are_deleted() {
    let (pool, album, _new) = stranded_rebuild();
    pool.replace(1, &["--no-wait"]).ok();
    let printed = pool.replace(2, &[]).exits(1);
    assert_says(&printed, "Restore from a backup");
    // Until then, the return of an old disk would still save them.
    assert_ne!(pool.status()["leaving"], serde_json::json!([]));
    for (name, bytes) in &album.files {
        let path = pool.path(name);
        match fs::read(&path) {
            Ok(read) => assert!(read == *bytes),
            Err(_) => {
                assert_says(&printed, &format!("  {}\n", path.display()));
                fs::remove_file(path).unwrap();
            }
        }
    }
    pool.wait_until_healthy();
    eventually("the old disks have left", || {
        pool.status()["leaving"] == serde_json::json!([])
    });
}

#[test]
fn a_rebuild_waits_while_too_many_disks_are_away() {
    let (mut pool, album, _new) = stranded_rebuild();
    assert_eq!(pool.status()["lost_stripes"], 0);
    let old = pool.scratch.path().join("disk0");

    // The replaced disk still works, and now it is needed.
    fs::rename(old.with_extension("away"), &old).unwrap();
    eventually("the rebuild ends", || {
        pool.status()["leaving"] == serde_json::json!([])
    });
    pool.remount();
    album.check(&pool.mountpoint);
}

#[test]
fn a_disk_that_still_reads_is_copied_and_its_bad_blocks_are_rebuilt() {
    let (mut pool, album) = many_stripes(48);
    flip(&pool.block_files(3)[7], 100);
    let (old, blocks) = (pool.disks[3].clone(), pool.block_files(3).len());
    pool.disks[3] = pool.scratch.dir("new");
    assert_says(&pool.replace(3, &[]).ok(), "from the old disk");
    assert_eq!(pool.rebuild_figure("rebuilt_bytes"), BLOCK);
    assert_eq!(pool.rebuild_figure("copied_bytes"), (blocks - 1) * BLOCK);
    eventually("the old disk is emptied", || {
        fs::read_dir(&old).unwrap().next().is_none()
    });
    pool.check_without(&[0, 1], &album);
}

#[test]
fn the_survivors_are_read_once_for_several_lost_disks() {
    let (mut pool, album) = many_stripes(96);
    let stripes = pool.block_files(5).len();
    pool.lose(0);
    pool.lose(1);
    let first = FaultyDisk::over(&pool.disks[0]);
    first.faults(|faults| faults.delay = Duration::from_millis(5));
    pool.replace(0, &["--no-wait"]).ok();
    pool.replace(1, &["--no-wait"]).ok();
    // What was rebuilt before the second command is read again.
    let early = first.faults(|faults| faults.block_bytes) as usize / BLOCK;
    first.faults(|faults| faults.delay = Duration::ZERO);
    pool.wait_until_healthy();
    assert_eq!(pool.rebuild_figure("rebuilt_bytes"), 2 * stripes * BLOCK);
    let read = pool.rebuild_figure("read_bytes");
    assert!(read <= (stripes + early) * 4 * BLOCK && early < stripes);
    pool.check_without(&[2, 3], &album);
}

#[test]
fn force_brings_a_read_only_pool_back_on_blank_disks_at_the_old_paths() {
    let (mut pool, mut album) = filled("");
    pool.pull(0);
    pool.unmount();
    pool.pull(1);
    pool.pull(5);
    pool.mount();
    pool.replace(0, &[]).refused("replace --force");
    assert_eq!(walk(&pool.disks[0]).len(), 0);
    pool.replace(0, &["--force"]).ok();
    album.shoot(&pool, "second");
    pool.replace(1, &[]).ok();
    pool.run("replace", &[&pool.disks[5], &pool.disks[5]]).ok();
    pool.run("status", &[]).ok();

    let retired = [pool.disks[0].with_extension("away")];
    let before = fingerprint(&retired);
    pool.disks.extend(retired.clone());
    pool.check_without(&[2, 3, 4], &album);
    assert_says(&pool.run("status", &[]).ok(), "no longer part of the pool");
    assert_eq!(fingerprint(&retired), before);
}

#[test]
fn a_new_disk_that_dies_in_its_rebuild_can_be_replaced_in_turn() {
    let (mut pool, album) = many_stripes(48);
    pool.lose(2);
    let new = FaultyDisk::over(&pool.disks[2]);
    new.faults(|faults| faults.hang_after = Some(10 * BLOCK as u64));
    pool.replace(2, &["--no-wait"]).ok();
    eventually("the rebuild is under way", || {
        new.faults(|faults| faults.hung)
    });
    new.faults(|faults| (faults.hung, faults.read_only, faults.unreadable) = (false, true, true));
    pool.wait_for_disk(2, "read-only");
    pool.disks[2] = pool.scratch.dir("newer");
    pool.replace(2, &[]).ok();
    pool.run("status", &[]).ok();
    pool.check_without(&[0, 1], &album);
}

#[test]
fn a_replaced_disks_share_of_a_lost_stripe_is_kept() {
    let (mut pool, album) = filled("--parity 2");
    pool.unmount();
    pool.pull(1);
    for disk in [2, 3] {
        fs::write(&pool.block_files(disk)[0], "ruined").unwrap();
    }
    pool.mount();
    assert_says(&pool.run("scrub", &[]).exits(1), "first try to bring back");
    pool.disks[0] = pool.scratch.dir("new");
    pool.replace(0, &[]).exits(1);
    pool.plug(1);
    pool.wait_until_healthy();
    pool.check_without(&[4, 5], &album);
}
