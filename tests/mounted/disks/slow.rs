//! A disk that stops answering, within the deadline. `src/disk/deadline_tests.rs`
//! and `tests/suites/frozen-disk.sh` go past it.

use super::filled;
use crate::support::faulty::FaultyDisk;
use crate::support::{eventually, run};

#[test]
fn reads_and_status_go_around_a_disk_that_does_not_answer() {
    let (mut pool, mut album) = filled("");
    pool.unmount();
    let disk = FaultyDisk::over(&pool.disks[0]);
    pool.mount();
    disk.faults(|faults| faults.hung = true);
    album.check(&pool.mountpoint);
    run("df", &[&pool.mountpoint]).ok();
    // Had any of this waited for the deadline, the disk would count as hung by now.
    assert_eq!(pool.column("state"), ["ok"; 6]);
    assert_ne!(disk.faults(|faults| faults.waiting), 0);
    eventually("status names it", || {
        pool.run("status", &[]).out.contains("disk0 is far slower")
    });

    disk.faults(|faults| faults.hung = false);
    album.shoot(&pool, "second");
    for field in ["read_errors", "write_errors", "checksum_errors"] {
        assert_eq!(pool.column(field), [0; 6], "{field}");
    }
    pool.check_without(&[1, 2, 3], &album);
}

#[test]
fn a_pool_mounts_without_a_hung_disk_which_joins_when_it_answers() {
    let (mut pool, mut album) = filled("");
    pool.unmount();
    let disk = FaultyDisk::over(&pool.disks[0]);
    disk.faults(|faults| faults.hung = true);
    pool.mount();
    album.shoot(&pool, "second");
    assert_eq!(pool.status()["tolerates"], 2);
    disk.faults(|faults| faults.hung = false);
    pool.wait_until_healthy();
    pool.check_without(&[1, 2, 3], &album);
}

#[test]
fn the_pool_does_not_wait_for_a_replaced_disk_to_be_emptied() {
    let (mut pool, _) = filled("");
    pool.unmount();
    let (old, disk) = (pool.disks[0].clone(), FaultyDisk::over(&pool.disks[0]));
    pool.mount();
    disk.faults(|faults| faults.hang_on_removal = true);
    pool.run("replace", &[&"0", &pool.scratch.dir("new")]).ok();
    eventually("the old disk hangs", || disk.faults(|faults| faults.hung));
    pool.sync();
    // Had that waited for the deadline, the deletion would have been given up.
    disk.faults(|faults| faults.hung = false);
    eventually("the old disk is empty", || {
        std::fs::read_dir(&old).unwrap().next().is_none()
    });
}
