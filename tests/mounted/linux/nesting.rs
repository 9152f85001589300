//! A pool must not come to hold its own disks.

use std::fs;
use std::os::unix::fs::symlink;

use rustix::io::Errno;

use super::{mount_by, unmounted_pool};
use crate::posix::system::fails;
use crate::support::{Pool, Scratch, regenfs, run};

#[test]
fn moving_a_disks_files_into_the_pool_leaves_the_pools_own_directory() {
    let (pool, other) = (Pool::new(3, ""), unmounted_pool());
    let (own, file) = (pool.root_of(0), pool.path("file"));
    let inside = pool.path(own.file_name().unwrap());
    fs::write(&file, "").unwrap();
    fails(fs::create_dir(&inside), Errno::PERM);
    fails(fs::hard_link(&file, &inside), Errno::PERM);
    fails(fs::rename(&file, &inside), Errno::PERM);
    // A pool may hold a copy of another's disk.
    fs::create_dir(pool.path(other.root_of(0).file_name().unwrap())).unwrap();

    let photo = pool.disks[0].join("photo");
    fs::write(&photo, "kept").unwrap();
    run("mv", &[&own, &photo, &pool.mountpoint]).exits(1);
    assert_eq!(fs::read(pool.path("photo")).unwrap(), b"kept");
    assert!(own.join("label").exists() && file.exists() && !inside.exists());
}

#[test]
fn a_link_that_will_lead_into_the_pool_names_no_disk() {
    let mut pool = unmounted_pool();
    let link = pool.scratch.path().join("link");
    symlink("pool/inside", &link).unwrap();
    pool.disks.push(link);
    mount_by(&[], &pool, "").refused("lies inside the mount point");
}

#[test]
#[ignore = "needs root"]
fn a_new_disk_may_not_lie_in_the_pool_under_any_name() {
    let pool = Pool::new(3, "");
    let (bound, looped) = (pool.scratch.dir("bound"), pool.scratch.dir("looped"));
    fs::create_dir(pool.path("dir")).unwrap();
    run("mount", &[&"--bind", &pool.path("dir"), &bound]).ok();
    run("mkfs.ext4", &[&"-q", &pool.path("image"), &"8M"]).ok();
    run("mount", &[&"-oloop,ro", &pool.path("image"), &looped]).ok();
    for dir in [&bound, &looped] {
        pool.run("add", &[dir]).refused("inside the pool itself");
        pool.run("replace", &[&"0", dir])
            .refused("inside the pool itself");
        run("umount", &[&"-l", dir]).ok();
    }
}

#[test]
#[ignore = "needs root"]
fn a_mount_point_may_not_cover_the_disks_under_another_name() {
    let scratch = Scratch::new();
    let (top, alias) = (scratch.dir("top"), scratch.dir("alias"));
    let [a, b, c] = ["top/a", "top/b", "top/c"].map(|name| scratch.dir(name));
    regenfs(&[&"create", &"--block-size=64k", &a, &b, &c]).ok();
    run("mount", &[&"--bind", &top, &alias]).ok();
    regenfs(&[&"mount", &a, &b, &c, &alias]).refused("under another name");
}
