//! What the process lacks never counts against a disk or a block.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use super::{Album, assert_says, filled, walk};
use crate::support::{MIB, Pool, Ran, eventually, program, run};

#[test]
fn many_disks_work_within_a_low_limit_on_open_files() {
    const LIMIT: [&str; 2] = ["prlimit", "--nofile=200"];
    let (mut pool, mut album) = (
        Pool::new(12, "--parity 2 --block-size 16K"),
        Album::default(),
    );
    pool.unmount();
    pool.mount_under(&LIMIT, "");
    album.put(&pool, "film", 8 * MIB);
    pool.unmount();
    pool.mount_under(&LIMIT, "");
    album.check(&pool.mountpoint);
    pool.assert_scrub_is_clean();
    for field in ["read_errors", "write_errors", "checksum_errors"] {
        assert_eq!(pool.column(field), [0; 12], "{field}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_pool_stays_its_owners_after_root_has_mounted_it() {
    const NOBODY: u32 = 65534;
    let (mut pool, mut album) = (
        Pool::new(3, "--parity 1 --block-size 512K"),
        Album::default(),
    );
    pool.unmount();
    for disk in &pool.disks {
        run("chown", &[&"-R", &format!("{NOBODY}:{NOBODY}"), disk]).ok();
    }
    pool.mount();
    album.shoot(&pool, "first");
    pool.disks[0] = pool.scratch.dir("new");
    pool.run("replace", &[&"0", &pool.disks[0]]).ok();
    pool.unmount();
    for path in pool.disks.iter().flat_map(|disk| walk(disk)) {
        assert_eq!(path.metadata().unwrap().uid(), NOBODY, "{path:?}");
    }

    // What an earlier release left to root is named as such.
    for block in (0..3).flat_map(|disk| pool.block_files(disk)) {
        std::os::unix::fs::chown(block, Some(0), Some(0)).unwrap();
    }
    let (copy, out) = (pool.scratch.path().join("regenfs"), pool.scratch.dir("out"));
    run("install", &[&program(), &copy]).ok();
    std::os::unix::fs::chown(&out, Some(NOBODY), None).unwrap();
    for dir in pool
        .disks
        .iter()
        .map(|it| it.as_path())
        .chain([pool.scratch.path()])
    {
        fs::set_permissions(dir, fs::Permissions::from_mode(0o755)).unwrap();
    }
    let mut command = Command::new("setpriv");
    command.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]);
    command
        .arg("--clear-groups")
        .arg(copy)
        .args(["extract", "--to"])
        .arg(out);
    assert_says(
        &Ran::of(command.args(&pool.disks)).exits(1),
        "Permission denied",
    );
}

#[test]
fn replaced_disks_leave_no_threads_behind() {
    const ROUNDS: u64 = 12;
    let (pool, _) = filled("");
    let threads = || pool.daemon_figure("status", "Threads:");
    for round in 0..ROUNDS {
        pool.run(
            "replace",
            &[&"0", &pool.scratch.dir(&format!("new{round}"))],
        )
        .ok();
    }
    // Four for each of the six disks, and the daemon's own.
    eventually("the threads have ended", || threads() < 6 * 4 + 30);
}
