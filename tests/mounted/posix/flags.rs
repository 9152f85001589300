//! The flags of `chattr`.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, PermissionsExt, chown};
use std::path::Path;

use rustix::fs::{FallocateFlags, IFlags, fallocate, ioctl_getflags, ioctl_setflags};
use rustix::io::Errno;

use super::degraded_pool;
use super::system::{User, create, fails, map, open, set_xattr, xattrs};
use crate::support::{eventually, run};

like_ext4! {
    as root:
    a_protected_file_keeps_its_bytes_names_and_attributes,
    a_protected_directory_keeps_its_entries,
}

fn chattr(change: &str, path: &Path) {
    run("chattr", &[&change, &path]).ok();
}

fn a_protected_file_keeps_its_bytes_names_and_attributes(dir: &Path) {
    let [path, other, new] = ["file", "other", "new"].map(|name| dir.join(name));
    let append = || open(&path, libc::O_APPEND)?.write_all(b"+");
    let owner = User {
        id: 4001,
        groups: &[],
        umask: 0,
    };
    fs::write(&path, "kept").unwrap();
    fs::write(&other, "").unwrap();
    chown(&path, Some(owner.id), None).unwrap();
    for flag in ["i", "a"] {
        chattr(&format!("+{flag}"), &path);
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        for change in [
            open(&path, 0).and_then(|file| file.write_all_at(b"x", 0)),
            open(&path, 0).and_then(|file| Ok(fallocate(file, punch, 0, 1)?)),
            open(&path, libc::O_TRUNC).map(drop),
            fs::remove_file(&path),
            fs::rename(&path, &new),
            fs::rename(&other, &path),
            fs::hard_link(&path, &new),
            fs::set_permissions(&path, Permissions::from_mode(0o600)),
            chown(&path, Some(0), None),
            File::open(&path).and_then(|file| file.set_modified(std::time::UNIX_EPOCH)),
            set_xattr(&path, "user.a", b"").map_err(Into::into),
        ] {
            fails(change, Errno::PERM);
        }
        assert_eq!(append().is_ok(), flag == "a");
        let file = File::open(&path).unwrap();
        fails(
            owner.does(|| ioctl_setflags(&file, IFlags::empty())),
            Errno::PERM,
        );
        assert!(xattrs(&path).is_empty());
        chattr(&format!("-{flag}"), &path);
    }
    assert_eq!(fs::read(&path).unwrap(), b"kept+");
    fs::remove_file(&path).unwrap();
}

fn a_protected_directory_keeps_its_entries(dir: &Path) {
    let inner = dir.join("inner");
    let (old, new) = (inner.join("old"), inner.join("new"));
    fs::create_dir(&inner).unwrap();
    fs::write(&old, "").unwrap();
    for flag in ["i", "a"] {
        chattr(&format!("+{flag}"), &inner);
        fails(fs::remove_file(&old), Errno::PERM);
        fails(fs::rename(&old, dir.join("out")), Errno::PERM);
        assert_eq!(fs::write(&new, "").is_ok(), flag == "a");
        fs::write(&old, flag).unwrap();
        chattr(&format!("-{flag}"), &inner);
    }
    fs::remove_dir_all(&inner).unwrap();
}

#[test]
#[ignore = "needs root"]
fn flags_last_and_hold_against_a_mapping() {
    let mut pool = degraded_pool();
    let path = pool.path("file");
    let file = create(&path);
    file.set_len(4).unwrap();
    let mut mapped = map(&file);
    mapped.copy_from_slice(b"kept");
    ioctl_setflags(&file, IFlags::IMMUTABLE | IFlags::NODUMP).unwrap();
    mapped.copy_from_slice(b"late");
    // The kernel may have reported the refusal to another flush.
    let _ = mapped.flush();
    eventually("the store is undone", || {
        fs::read(&path).unwrap() == b"kept"
    });
    fails(ioctl_setflags(&file, IFlags::COMPRESSED), Errno::OPNOTSUPP);
    drop((mapped, file));

    pool.remount();
    let flags = ioctl_getflags(File::open(&path).unwrap());
    assert_eq!(flags, Ok(IFlags::IMMUTABLE | IFlags::NODUMP));
    fails(fs::remove_file(&path), Errno::PERM);
    assert_eq!(fs::read(&path).unwrap(), b"kept");
    assert!(xattrs(&pool.mountpoint).is_empty());
}
