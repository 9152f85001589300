//! `regenfs extract`: getting the files out without a mount.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};

use super::{Album, assert_says, filled, fingerprint, on_dirs, walk};
use crate::support::{KIB, MIB, Pool, Ran, run};

fn extract(dirs: &[PathBuf], to: &Path) -> Ran {
    on_dirs(&["extract", "--to", to.to_str().unwrap()], dirs, None)
}

fn xattrs(path: &Path) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut names = vec![0; 4096];
    let len = rustix::fs::llistxattr(path, &mut names[..]).unwrap();
    let names = names[..len].split(|byte| *byte == 0);
    let with_value = |name: &[u8]| {
        let mut value = vec![0; 4096];
        let len = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.to_vec(), value[..len].to_vec())
    };
    names
        .filter(|name| name.starts_with(b"user."))
        .map(with_value)
        .collect()
}

/// All that a copy should keep, for each path below `root`.
fn describe(root: &Path) -> Vec<String> {
    let one = |path: PathBuf| {
        let found = path.symlink_metadata().unwrap();
        let content = match found.is_file() {
            true => (
                xxhash_rust::xxh3::xxh3_64(&fs::read(&path).unwrap()),
                found.nlink(),
            ),
            false => (0, 0),
        };
        format!(
            "{:?} {:o} {:?} {content:?} {:?} {:?}",
            path.strip_prefix(root).unwrap(),
            found.mode(),
            (found.uid(), found.gid(), found.mtime(), found.mtime_nsec()),
            path.read_link().ok(),
            xattrs(&path),
        )
    };
    walk(root)
        .into_iter()
        .chain([root.to_owned()])
        .map(one)
        .collect()
}

#[test]
fn links_modes_times_xattrs_holes_and_odd_names_come_out() {
    let (mut pool, _) = filled("");
    let victim = pool.scratch.dir("victim");
    let long = "x".repeat(255);
    for name in [
        &b"new\nline"[..],
        b"\xff\xfe",
        b"-rf",
        b" ",
        b"...",
        long.as_bytes(),
    ] {
        fs::write(pool.path(OsStr::from_bytes(name)), name).unwrap();
    }
    fs::create_dir_all(pool.path("locked/empty")).unwrap();
    fs::create_dir(pool.path("lost+found")).unwrap();
    fs::hard_link(pool.path("first/5000"), pool.path("locked/alias")).unwrap();
    symlink(&victim, pool.path("outward")).unwrap();
    symlink("../victim/dangling", pool.path("dangling")).unwrap();
    rustix::fs::mknodat(CWD, pool.path("fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    let sparse = File::create(pool.path("sparse")).unwrap();
    sparse.write_all_at(b"island", 9 * MIB as u64).unwrap();
    sparse.set_len(20 * MIB as u64).unwrap();
    drop(sparse);
    for (name, mode) in [
        ("first/1", 0o4555),
        ("first/5000", 0o400),
        ("locked", 0o1500),
        ("", 0o750),
    ] {
        let path = pool.path(name);
        rustix::fs::setxattr(&path, "user.tag", b"a\0b", XattrFlags::empty()).unwrap();
        rustix::fs::setxattr(&path, "user.empty", b"", XattrFlags::empty()).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    }
    for (name, tv_sec) in [
        ("outward", 1),
        ("locked", -86_400),
        ("sparse", 2_000_000_000),
    ] {
        let time = Timespec {
            tv_sec,
            tv_nsec: 123_456_789,
        };
        let times = Timestamps {
            last_access: time,
            last_modification: time,
        };
        rustix::fs::utimensat(CWD, pool.path(name), &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }
    let expected = describe(&pool.mountpoint);
    pool.unmount();

    let untouched = [&pool.disks[..], &[victim]].concat();
    let (before, out) = (fingerprint(&untouched), pool.scratch.path().join("out"));
    extract(&pool.disks, &out).ok();
    assert_eq!(describe(&out), expected);
    assert!(out.join("sparse").metadata().unwrap().blocks() * 512 < MIB as u64);
    assert_eq!(fingerprint(&untouched), before);
    run("chmod", &[&"u+w", &out.join("locked")]).ok();
}

#[test]
fn any_k_disks_give_all_that_was_fsynced_and_are_not_written() {
    let (mut pool, mut album) = filled("");
    album.put(&pool, "only in the journal", 3000);
    pool.kill();
    let before = fingerprint(&pool.disks);
    for set in (0u32..64).filter(|set| set.count_ones() == 3) {
        let disks = (0..6).filter(|disk| set >> disk & 1 == 1);
        let disks: Vec<_> = disks.map(|disk| pool.disks[disk].clone()).collect();
        let out = pool.scratch.path().join("out");
        assert_says(&extract(&disks, &out).ok(), "Extracted 6 files");
        album.check(&out);
        fs::remove_dir_all(out).unwrap();
    }
    assert_eq!(fingerprint(&pool.disks), before);
}

#[test]
fn with_fewer_disks_whole_files_are_saved_and_the_rest_are_listed() {
    let (mut pool, mut album) = (Pool::new(6, ""), Album::default());
    (0..40).for_each(|number| album.put(&pool, &format!("photos/{number}"), 3 * KIB));
    pool.sync();
    let on_first_disk = |name: &PathBuf| {
        let ranges = crate::support::regenfs(&[&"locate", &"--json", &pool.path(name)]).ok();
        !ranges.contains("/disk1/") && !ranges.contains("/disk2/")
    };
    let (whole, broken): (Vec<_>, Vec<_>) = album.files.keys().cloned().partition(on_first_disk);
    assert!(!whole.is_empty() && !broken.is_empty());
    pool.unmount();

    let out = pool.scratch.path().join("out");
    let ran = extract(&pool.disks[..1], &out);
    assert_says(&ran.err, "without slots 1, 2, 3, 4, 5");
    let printed = ran.exits(1);
    for name in broken {
        assert_says(&printed, &format!("./{}: not saved", name.display()));
        album.files.remove(&name);
    }
    album.check(&out);
}

#[test]
fn extract_refuses_a_target_that_is_in_use_and_a_pool_that_is() {
    let (mut pool, _) = filled("");
    let out = pool.scratch.dir("out");
    extract(&pool.disks, &out).refused("the pool is mounted");
    pool.unmount();
    let before = fingerprint(&pool.disks);
    // Through this, `first/1` would land in a disk.
    symlink(&pool.disks[0], out.join("first")).unwrap();
    extract(&pool.disks, &out).refused("is not empty");
    extract(&pool.disks, &out.join("first/inside")).refused("lies inside the disk");
    extract(&pool.disks, &out.join("absent/../first/inside")).exits(2);
    assert_eq!(fingerprint(&pool.disks), before);
}

#[test]
fn a_link_in_the_target_leads_no_write_outside() {
    let (mut pool, mut album) = (Pool::new(3, ""), Album::default());
    album.put(&pool, "lost+found/file", 10);
    pool.unmount();
    let (out, victim) = (pool.scratch.dir("out"), [pool.scratch.dir("victim")]);
    symlink(&victim[0], out.join("lost+found")).unwrap();
    let before = fingerprint(&victim);
    assert_says(
        &extract(&pool.disks, &out).exits(1),
        "./lost+found: not saved",
    );
    assert_eq!(fingerprint(&victim), before);
}
